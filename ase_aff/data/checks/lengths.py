"""Positions in the wrong unit, judged by covalent radii."""

from collections.abc import Iterator, Sequence

import numpy as np
from ase.data import covalent_radii

from ase_aff.data.checks.finding import SOME_FRAMES, WIDESPREAD, Finding, by_file, name_frames
from ase_aff.data.dataset import Dataset
from ase_aff.data.units import LENGTH_UNITS
from ase_aff.molecule.bonds import bond_ratios

NOBLE_GASES = (2, 10, 18, 36, 54, 86)
# Over the sum of covalent radii. N2 in bohr gives 1.46, and an organic molecule wrongly read as bohr 0.54.
_LONGEST, _SHORTEST = 1.42, 0.585
# Atoms this close lie on top of each other, which no unit explains. Positions in nm give 0.1.
_COINCIDENT = 0.02
# In a molecule of up to three atoms, scanning one bond can stretch half of the nearest neighbours.
_DIATOMIC, _TRIATOMIC = 2, 3
# Bond lengths, over the sum of covalent radii, by which a unit is recognised as the right one.
_SHORT_BOND, _LONG_BOND = 0.7, 1.3
_SAMPLE = 500  # frames, to bound the time
_FAR = 2.6  # over the sum of covalent radii: further than any bond in bohr


def check_lengths(
    numbers: Sequence[np.ndarray], positions: Sequence[np.ndarray] | np.ndarray, origins: Sequence[str]
) -> Iterator[Finding]:
    """Each frame has its own atomic numbers, so that frames which could not be aligned can be checked."""
    bonding = ~np.isin(numbers[0], NOBLE_GASES)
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
                _too_far(ratio, where),
            )


def check_packing(data: Dataset) -> Iterator[Finding]:
    """The same for any frames. Scans of the volume go far, so nearly all of a file's frames must be wrong."""
    sample = data.take(np.arange(0, len(data), 1 + len(data) // _SAMPLE))
    ratios, origins = [], []
    for stack in sample.stacks:
        radii, bonding = covalent_radii[stack.numbers], ~np.isin(stack.numbers, NOBLE_GASES)
        if not bonding.any() or (stack.pbc is None and len(bonding) <= _TRIATOMIC):
            continue
        for pairs, origin in zip(stack.pairs(2 * _FAR * radii.max()), stack.origins, strict=True):
            nearest = np.full(len(radii), _FAR)
            np.minimum.at(nearest, pairs.first, pairs.distances / (radii[pairs.first] + radii[pairs.second]))
            if (ratio := np.median(nearest[bonding])) < _FAR:
                ratios.append(ratio)
                origins.append(origin)
    files = {f" in {name}": rows for name, rows in by_file(origins).items() if len(rows) >= SOME_FRAMES}
    for where, rows in {"": list(range(len(ratios))), **files}.items():
        own = np.take(ratios, rows)
        low, ratio, high = np.quantile(own, [WIDESPREAD, 0.5, 1 - WIDESPREAD]) if rows else np.ones(3)
        if (ratio > _LONGEST and low > _LONG_BOND) or (ratio < _SHORTEST and high < _SHORT_BOND):
            yield Finding(not where, _too_far(ratio, where))
            return


def _too_far(ratio: float, where: str) -> str:
    found = f"Neighbouring atoms are {ratio:.2f} times as far apart as bonded atoms should be{where}."
    return f"{found} {_advice(ratio)}"


def _typical_ratio(numbers: np.ndarray, positions: np.ndarray) -> float:
    return float(np.median(bond_ratios(numbers, positions).min(axis=1)[~np.isin(numbers, NOBLE_GASES)]))


def _advice(ratio: float) -> str:
    for unit in ("bohr", "nm"):
        if _SHORT_BOND < ratio * LENGTH_UNITS[unit] < _LONG_BOND:
            return (
                f"The positions seem to be in {unit}: set --length-unit {unit} (length_unit= of read_frames)."
            )
    if _SHORT_BOND < ratio / LENGTH_UNITS["bohr"] < _LONG_BOND:
        return "The positions seem to have been in Å already: set --length-unit angstrom, not bohr."
    return "Check the unit of the positions, and --length-unit (length_unit= of read_frames)."
