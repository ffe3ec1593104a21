"""Telling a molecule from a flat drawing of it, or from its skeleton without the hydrogens."""

import numpy as np
from ase import Atoms

from ase_aff.molecule.bonds import bond_ratios, covalent_pairs, radius_sums
from ase_aff.molecule.thresholds import BONDED, UNSTABLE
from ase_aff.readers.limits import MAX_ATOMS

_FIX = "Give a 3D structure with all its hydrogens, such as PubChem's 3D conformer, or use `learn --smiles`"
_VALENCES = {6: 4, 7: 3, 8: 1}  # the fewest bonds: an oxygen of ozone or of an anion has one
_PAULING_LENGTH = 0.3  # Å, by which a bond shortens as its order grows by a factor of e
_ONE_BOND = 0.85  # a carbon of benzene without its hydrogen is short of 0.92
_DIATOMIC_ORDER, _DIATOMIC_ORDER_AT_CARBON = 1.5, 2.15  # NO has 2.1, CO 2.6, and formaldehyde's C=O 2.0
_CARBENE = 2.5  # CF2 is short of fewer bonds than this


class NotAMolecule(ValueError):
    """The file is sound, but what it shows cannot be calculated."""

    def __init__(self, cause: str, *, is_xyz: bool = False) -> None:
        self.cause = cause
        where = "its title line" if is_xyz else "the title line of an xyz file"
        super().__init__(f"{cause}. {_FIX}. If it is meant as it is, state multiplicity= on {where}")


def is_flat(atoms: Atoms) -> bool:
    return len(atoms) > 2 and bool(np.ptp(atoms.positions, axis=0).min() < 1e-3)


def check_molecule(atoms: Atoms, *, is_xyz: bool = False) -> None:
    """Judge by the positions alone. An xyz file rarely leaves out hydrogens, and may be in another unit."""
    if len(atoms) > MAX_ATOMS or not np.isfinite(atoms.positions).all():  # it is refused for that
        return
    if not is_xyz or 0.4 < bond_ratios(atoms.numbers, atoms.positions).min() < BONDED:
        check_drawing(atoms, is_xyz=is_xyz)
        _check_hydrogens(atoms, is_xyz)


def check_drawing(atoms: Atoms, *, is_xyz: bool = False) -> None:
    """A drawing has bonds of one arbitrary length, and lays four of a carbon's in one plane."""
    if len(atoms) > MAX_ATOMS or not is_flat(atoms):
        return
    numbers, ratios = atoms.numbers, bond_ratios(atoms.numbers, atoms.positions)
    bonded, covalent = ratios < BONDED, covalent_pairs(numbers)
    if (
        (ratios[covalent] < UNSTABLE).any()
        or ((numbers == 1).sum() > 1 and not bonded[numbers == 1].any())
        or ((bonded & covalent)[numbers == 6].sum(axis=1) > 3).any()
    ):
        raise NotAMolecule("it is a flat drawing", is_xyz=is_xyz)


def _check_hydrogens(atoms: Atoms, is_xyz: bool) -> None:
    numbers, ratios = atoms.numbers, bond_ratios(atoms.numbers, atoms.positions)
    bonded, hydrogens, carbons = ratios < BONDED, numbers == 1, numbers == 6
    if bonded[np.ix_(carbons, hydrogens)].any():
        return
    # Docking programs keep the hydrogens of nitrogen and oxygen, and only those.
    judged = carbons if hydrogens.any() else np.isin(numbers, list(_VALENCES))
    orders = bonded * np.maximum(pauling_orders(atoms), 1)
    short = np.array([_VALENCES.get(number, 0) for number in numbers]) - orders.sum(axis=1)
    lacking = np.flatnonzero(judged & (short > _ONE_BOND) & ~in_stable_diatomic(atoms))
    if is_xyz and len(atoms) == 2 and not carbons.any():  # it may be any point of a bond's curve
        return
    if short[lacking].sum() > (_CARBENE if is_xyz else 0):
        raise NotAMolecule(lacks_hydrogens(atoms, lacking[0]), is_xyz=is_xyz)


def pauling_orders(atoms: Atoms) -> np.ndarray:
    """The bond order (N, N) of every pair, from its distance."""
    shortening = (1 - bond_ratios(atoms.numbers, atoms.positions)) * radius_sums(atoms.numbers)
    return np.exp(shortening / _PAULING_LENGTH)


def in_stable_diatomic(atoms: Atoms) -> np.ndarray:
    """Which atoms (N,) are in CO, NO, CN or their like: shorter than they would be with hydrogens."""
    numbers = atoms.numbers
    bonded = (bond_ratios(numbers, atoms.positions) < BONDED) & covalent_pairs(numbers)
    alone, carbons = bonded.sum(axis=1) == 1, numbers == 6
    least = np.where(carbons[:, None] | carbons, _DIATOMIC_ORDER_AT_CARBON, _DIATOMIC_ORDER)
    pairs = bonded & np.outer(alone, alone) & ~np.outer(carbons, carbons) & (pauling_orders(atoms) > least)
    return (pairs & np.outer(numbers > 1, numbers > 1)).any(axis=1)


def lacks_hydrogens(atoms: Atoms, index: int) -> str:
    return f"its hydrogens seem to be left out, as atom {index} ({atoms.symbols[index]}) has too few bonds"
