"""Positions in the wrong unit, judged by covalent radii."""

from collections.abc import Iterator, Sequence

import numpy as np

from ase_aff.data.checks.finding import WIDESPREAD, Finding, name_frames
from ase_aff.data.units import LENGTH_UNITS
from ase_aff.molecule.bonds import bond_ratios

_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
# Over the sum of covalent radii. N2 in bohr gives 1.46, and an organic molecule wrongly read as bohr 0.54.
_LONGEST, _SHORTEST = 1.42, 0.585
# Atoms this close lie on top of each other, which no unit explains. Positions in nm give 0.1.
_COINCIDENT = 0.02
# In a molecule of up to three atoms, scanning one bond can stretch half of the nearest neighbours.
_DIATOMIC, _TRIATOMIC = 2, 3
# Bond lengths, over the sum of covalent radii, by which a unit is recognised as the right one.
_SHORT_BOND, _LONG_BOND = 0.7, 1.3
_SAMPLE = 500  # frames, to bound the time


def check_lengths(
    numbers: Sequence[np.ndarray], positions: Sequence[np.ndarray] | np.ndarray, origins: Sequence[str]
) -> Iterator[Finding]:
    """Each frame has its own atomic numbers, so that frames which could not be aligned can be checked."""
    bonding = ~np.isin(numbers[0], _NOBLE_GASES)
    if bonding.sum() < _DIATOMIC:
        return
    sample = np.arange(0, len(positions), 1 + len(positions) // _SAMPLE)
    nearest = np.array([_typical_ratio(numbers[index], positions[index]) for index in sample.tolist()])
    for wrong in (nearest > _LONGEST, (nearest < _SHORTEST) & (nearest > _COINCIDENT)):
        # One bond may be scanned to any length, but no scan stretches most bonds of a larger molecule.
        if wrong.all() or wrong.any() and bonding.sum() > _TRIATOMIC:
            ratio = float(np.median(nearest[wrong]))
            where = "" if wrong.all() else f" in {name_frames(origins, sample[wrong])}"
            yield Finding(
                bool(wrong.mean() > WIDESPREAD and bonding.sum() > _DIATOMIC),
                f"Neighbouring atoms are {ratio:.2f} times as far apart as bonded atoms should be{where}. "
                + _advice(ratio),
            )


def _typical_ratio(numbers: np.ndarray, positions: np.ndarray) -> float:
    return float(np.median(bond_ratios(numbers, positions).min(axis=1)[~np.isin(numbers, _NOBLE_GASES)]))


def _advice(ratio: float) -> str:
    for unit in ("bohr", "nm"):
        if _SHORT_BOND < ratio * LENGTH_UNITS[unit] < _LONG_BOND:
            return (
                f"The positions seem to be in {unit}: set --length-unit {unit} (length_unit= of read_frames)."
            )
    if _SHORT_BOND < ratio / LENGTH_UNITS["bohr"] < _LONG_BOND:
        return "The positions seem to have been in Å already: set --length-unit angstrom, not bohr."
    return "Check the unit of the positions, and --length-unit (length_unit= of read_frames)."
