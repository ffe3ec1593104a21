"""The check of a start's shape, whatever its source, before any call of the reference.

A start may be a saddle, a complex or a strained ring. So only what no chemistry gives is refused, and
what is likely to be a slip is warned of.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ase_aff.errors import AFFError, AFFWarning
from ase_aff.molecule.bonds import bond_ratios, covalent_pairs, is_distorted
from ase_aff.molecule.periodic import unwrap
from ase_aff.molecule.thresholds import BONDED, CRUSHED, FORMED
from ase_aff.readers.starts.sanity import NotAMolecule, check_molecule, pauling_orders

# An atom's bond orders keep their sum through a reaction. These limits are far above those of hot frames.
_MOST_BONDS = {1: 3.0, 6: 7.5, 7: 7.0, 8: 5.0, 9: 3.0}
_HALOGENS = [9, 17, 35, 53]
_FLAT = 0.15  # the sine of an angle out of a plane


def check_shapes(frames: Sequence[Atoms], origins: Sequence[str]) -> None:
    """Refuse an impossible geometry, and warn of the first doubtful one."""
    doubts = []
    for frame, origin in zip(frames, origins, strict=True):
        atoms = Atoms(frame.numbers, unwrap(frame))
        if fault := _fault(atoms):
            raise AFFError(f"Cannot start from {origin}: {fault}.")
        if doubt := _doubt(atoms):
            doubts.append(f"Check {origin}: {doubt}. Unless that is meant, stop and correct it.")
    if doubts:
        warnings.warn(doubts[0], AFFWarning, stacklevel=4)


def _fault(atoms: Atoms) -> str | None:
    numbers, ratios = atoms.numbers, bond_ratios(atoms.numbers, atoms.positions)
    if len(atoms) > 2 and _is_in_bohr(atoms):
        return "no two atoms are bonded, as if it were in bohr. Give --length-unit bohr (length_unit=)"
    covalent, halogens = covalent_pairs(numbers), np.isin(numbers, _HALOGENS)
    most = np.array([_MOST_BONDS.get(number, np.inf) for number in numbers])
    is_crowded = (pauling_orders(atoms) * covalent).sum(axis=1) > most
    bonded = (ratios < FORMED).astype(float)
    # Two halogens on one atom never close a ring.
    is_crowded[halogens] |= ((bonded[halogens] @ bonded) * bonded[halogens])[:, halogens].any(axis=1)
    clashes = covalent & ((ratios < CRUSHED) | is_crowded[:, None])
    if not clashes.any():
        return None
    a, b = np.unravel_index(np.where(clashes, ratios, np.inf).argmin(), ratios.shape)
    return (
        f"{_named(atoms, a)} is too near its neighbours, {atoms.get_distance(a, b):.2f} Å from "
        f"{_named(atoms, b)}. Correct the geometry, or relax it first"
    )


def _doubt(atoms: Atoms) -> str | None:
    try:
        check_molecule(atoms, is_xyz=True)
    except NotAMolecule as error:
        return error.cause
    bonded = (bond_ratios(atoms.numbers, atoms.positions) < FORMED) & covalent_pairs(atoms.numbers)
    counts, is_carbon = bonded.sum(axis=1), atoms.numbers == 6
    for carbon in np.flatnonzero(is_carbon):
        around = np.flatnonzero(bonded[carbon])
        if len(around) == 4 and _is_flat(atoms.positions[around] - atoms.positions[carbon]):
            return f"the four bonds of {_named(atoms, carbon)} lie in one plane"
        if len(around) == 2 and (is_carbon & (counts == 3))[around].all():
            bonds = atoms.positions[bonded[around].any(axis=0)] - atoms.positions[carbon]
            is_straight = atoms.get_angle(around[0], carbon, around[1]) > 160
            if is_straight and _is_flat(bonds[bonds.any(axis=1)]):
                return (
                    f"the allene at {_named(atoms, carbon)} is flat, where its ends should be at right angles"
                )
    return None


def _is_in_bohr(atoms: Atoms) -> bool:
    return bool(
        np.isin(atoms.numbers, list(_MOST_BONDS)).any()  # a cluster of argon has no bonds in any unit
        and bond_ratios(atoms.numbers, atoms.positions).min() > BONDED
        and not is_distorted(atoms.numbers, atoms.positions * Bohr)
    )


def _is_flat(vectors: np.ndarray) -> bool:
    directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return bool(np.abs(directions @ np.linalg.svd(directions)[2][-1]).max() < _FLAT)


def _named(atoms: Atoms, index: int | np.integer) -> str:
    return f"atom {index} ({atoms.symbols[int(index)]})"
