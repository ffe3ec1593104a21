"""A reaction as users give it, a start and products in any numbering, and the coordinate that drives it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase import Atoms

from ase_aff.data.consistency import formula_of
from ase_aff.errors import AFFError, WrongMoleculeError
from ase_aff.molecule.bonds import stretches
from ase_aff.molecule.electrons import state_of
from ase_aff.molecule.mapping import changed_bonds, fewest_changes, with_same_hands
from ase_aff.molecule.matching import check_apart, check_finite, order_by_element, same_formula
from ase_aff.molecule.periodic import unwrap
from ase_aff.molecule.states import State
from ase_aff.sampling.coordinates import Coordinate, named

HYDROGEN_BOND = 2.1  # the stretch within which a hydrogen is ready to move to an acceptor
FRONT = 0.6  # eV/Å: the force uncertainty at which a driven molecule leaves what a model knows
# Å beyond the end of a reaction. A well in which a changing bond is broken is soft, and heat carries far.
_SOFT_MARGIN, _STIFF_MARGIN = 0.4, 0.1


def in_order_of(start: Atoms, product: Atoms, origin: str) -> np.ndarray:
    """The positions (N, 3) of a product, numbered as the unwrapped `start` is.

    Its own numbering stands if no other changes fewer bonds, or if it shows like atoms trading places.
    """
    numbers = start.numbers
    if not same_formula(product.numbers, numbers):
        raise WrongMoleculeError(
            f"The product, {origin}, is {formula_of(product)}, but the start is {formula_of(start)}. Give "
            "every atom on both sides: put all the fragments in one geometry."
        )
    ours = state_of(start)
    if (theirs := state_of(product, origin, likely_charge=ours.charge)).contradicts(ours):
        raise WrongMoleculeError(
            f"The product, {origin}, has {theirs}, but the start has {ours}. One energy surface has one "
            "charge and spin: correct whichever is wrong."
        )
    check_finite(product, origin)
    check_apart(unwrap(product), origin)
    known = State.of(numbers, start.positions)
    other = State.of(numbers, unwrap(product)[order_by_element(product.numbers, numbers)])
    given = with_same_hands(numbers, known, other, np.arange(len(numbers)))
    best = fewest_changes(numbers, known, other)
    as_given, fewest = changed_bonds(known, other, given), changed_bonds(known, other, best)
    is_meant = len(as_given) <= max(len(fewest), 2) or _are_proton_transfers(numbers, known, other, as_given)
    return other.positions[given if is_meant and np.array_equal(product.numbers, numbers) else best]


def reaction_coordinate(
    numbers: np.ndarray, start: np.ndarray, end: np.ndarray, origin: str = "the product"
) -> Coordinate:
    """The lengths of the bonds that break less those of the bonds that form, spanning the two (N, 3)."""
    before, after = (State.of(numbers, positions).adjacency for positions in (start, end))
    broken, made = (
        list(map(tuple, np.argwhere(np.triu(one)).tolist())) for one in (before & ~after, after & ~before)
    )
    if not broken + made:
        raise AFFError(
            f"No bond is made or broken between the start and {origin}: it is the same molecule. For another "
            "conformer, name a dihedral with --coordinate, or use --conformers of `learn`. If like atoms are "
            "to trade places, as in a proton transfer, list the atoms of both in the same order."
        )
    coordinate = Coordinate("distance", (*broken, *made), (1,) * len(broken) + (-1,) * len(made))
    first, last = coordinate.values(np.array([start, end])).tolist()
    return Coordinate("distance", coordinate.terms, coordinate.signs, (first, last))


def with_margins(reaction: Coordinate) -> Coordinate:
    """A reaction's coordinate, with a span that takes in the far side of each well."""
    assert reaction.span is not None
    low, high = (_SOFT_MARGIN if sign in reaction.signs else _STIFF_MARGIN for sign in (-1, 1))
    return replace(reaction, span=(reaction.span[0] - low, reaction.span[1] + high))


def bond_changes(numbers: np.ndarray, coordinate: Coordinate) -> str:
    """As in "breaks C2–O3 and makes C0–C5"."""
    parts = []
    for verb, sign in (("breaks", 1), ("makes", -1)):
        bonds: Sequence[str] = [
            named(numbers, pair)
            for pair, own in zip(coordinate.terms, coordinate.signs, strict=True)
            if own == sign
        ]
        parts += [f"{verb} {', '.join(bonds)}"] if bonds else []
    return " and ".join(parts)


def _are_proton_transfers(numbers: np.ndarray, known: State, other: State, changes: np.ndarray) -> bool:
    """Whether each change is of a hydrogen that lies in a hydrogen bond on both sides."""
    elements = np.sort(numbers[changes], axis=1)
    return bool(
        ((elements[:, 0] == 1) & (elements[:, 1] > 6)).all()
        and all(
            (stretches(numbers, one.positions)[tuple(changes.T)] < HYDROGEN_BOND).all()
            for one in (known, other)
        )
    )
