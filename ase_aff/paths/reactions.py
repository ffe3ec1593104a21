"""The coordinate that drives a reaction, and the bonds that change in it."""

from dataclasses import replace

import numpy as np

from ase_aff.errors import AFFError
from ase_aff.molecule.states import BondGraph
from ase_aff.sampling.coordinates import Coordinate
from ase_aff.wording import named

# Å beyond the end of a reaction. A well in which a changing bond is broken is soft, and heat carries far.
_SOFT_MARGIN, _STIFF_MARGIN = 0.4, 0.1


def reaction_coordinate(
    numbers: np.ndarray, start: np.ndarray, end: np.ndarray, origin: str = "the product"
) -> Coordinate:
    """The lengths of the bonds that break less those of the bonds that form, spanning the two (N, 3)."""
    broken, made = _broken_and_made(BondGraph.of(numbers, start), BondGraph.of(numbers, end))
    if not broken + made:
        raise AFFError(
            f"No bond is made or broken between the start and {origin}: it is the same molecule. For another "
            "conformer, name a dihedral with --coordinate, or use --conformers of `learn`. If like atoms are "
            "to trade places, as in a proton transfer, list the atoms of both in the same order and add "
            "--keep-order."
        )
    coordinate = Coordinate("distance", (*broken, *made), (1,) * len(broken) + (-1,) * len(made))
    first, last = coordinate.values(np.array([start, end])).tolist()
    return replace(coordinate, span=(first, last))


def with_margins(reaction: Coordinate) -> Coordinate:
    """A reaction's coordinate, with a span that takes in the far side of each well."""
    assert reaction.span is not None
    low, high = (_SOFT_MARGIN if sign in reaction.signs else _STIFF_MARGIN for sign in (-1, 1))
    return replace(reaction, span=(reaction.span[0] - low, reaction.span[1] + high))


def bond_changes(numbers: np.ndarray, start: BondGraph, end: BondGraph) -> str:
    """As in "breaks C2–O3 and makes C0–C5"."""
    parts = [
        f"{verb} {', '.join(named(numbers, pair) for pair in pairs)}"
        for verb, pairs in zip(("breaks", "makes"), _broken_and_made(start, end), strict=True)
        if pairs
    ]
    return " and ".join(parts) or "changes no bond"


def _broken_and_made(start: BondGraph, end: BondGraph) -> list[list[tuple[int, ...]]]:
    changes = start.adjacency & ~end.adjacency, end.adjacency & ~start.adjacency
    return [list(map(tuple, np.argwhere(np.triu(one)).tolist())) for one in changes]
