"""Energies that were calculated in two different ways: of lone atoms, and along a scan of the volume."""

from collections.abc import Iterator

import numpy as np
from ase.data import chemical_symbols

from ase_aff.data.checks.finding import Finding, name_frames
from ase_aff.data.dataset import Dataset, Stack

_ALONE = 5.0  # Å: an atom with no image this near is a free one
# In eV/atom. Tungsten is bound by 9, or by 13 against an atom with no spin. Most frames are bound at all.
_STRONGEST_BINDING, _LEAST_BINDING = -16.0, 3.0
# A scan is fitted by a cubic across this many frames on each side of a gap.
_SIDE = 4
_LEAST_STEP, _CLEAR_STEP = 0.005, 30  # in eV/atom, and as a multiple of what the fit then misses


def check_binding(data: Dataset) -> Iterator[Finding]:
    """An element with no lone atom may have any energy from zero to that of all its electrons."""
    lone, origins = {}, []
    for stack in (one for one in data.stacks if len(one.numbers) == 1):
        for pairs, energy, origin in zip(stack.pairs(_ALONE), stack.energies, stack.origins, strict=True):
            if not len(pairs.first) and np.isfinite(energy):
                lone[int(stack.numbers[0])] = energy
                origins.append(origin)
    for number in lone:
        least, most = [], []
        for stack in (one for one in data.stacks if number in one.numbers):
            atoms = np.array([lone.get(z, np.nan) for z in stack.numbers.tolist()])
            is_bound = np.isfinite(stack.energies) & ~np.isin(stack.origins, origins)
            binding = (stack.energies[is_bound] - np.nansum(atoms)) / len(atoms)
            least += binding.tolist()
            most += (binding + 16 * (stack.numbers[np.isnan(atoms)] ** 2.4).sum() / len(atoms)).tolist()
        if least and (np.quantile(least, 0.1) > _LEAST_BINDING or np.median(most) < _STRONGEST_BINDING):
            yield Finding(
                True,
                f"Against the lone atoms ({name_frames(origins, range(len(origins)))}), the frames with "
                f"{chemical_symbols[number]} have a binding energy of {np.median(least):+.3g} eV/atom, which "
                "is absurd. The atoms seem to be of another program, pseudopotential or unit. Calculate them "
                "as the other frames were, or leave them out.",
            )
            return


def check_volume_scans(data: Dataset) -> Iterator[Finding]:
    for stack in data.stacks:
        for rows, volumes in _scans(stack):
            steps = [
                _step(volumes, stack.energies[rows] / len(stack.numbers), gap) for gap in range(len(rows))
            ]
            gap = int(np.argmax([clearness for _, clearness in steps]))
            step, clearness = steps[gap]
            if abs(step) > _LEAST_STEP and clearness > _CLEAR_STEP:
                yield Finding(
                    False,
                    f"The energy steps by {1000 * step:+.0f} meV/atom in a scan of the volume, between "
                    f"{stack.origins[rows[gap - 1]]} and {stack.origins[rows[gap]]}. The k-point mesh, the "
                    "grid or the magnetic state may change there. Use one mesh for the whole scan.",
                )
                return


def _scans(stack: Stack) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The frames that differ in size alone, and their volumes, in rising order."""
    if stack.cells is None or not np.all(stack.pbc):
        return
    volumes = np.abs(np.linalg.det(stack.cells))
    shapes = np.concatenate([stack.positions, stack.cells], axis=1) / np.cbrt(volumes)[:, None, None]
    scans: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(np.isfinite(stack.energies)).tolist():
        # Shifted, so that no simple fraction lies where rounding could go either way.
        scans.setdefault(np.floor(1000 * shapes[row] + 0.318).astype(int).tobytes(), []).append(row)
    for rows in scans.values():
        sizes, first = np.unique(volumes[rows].round(4), return_index=True)
        if len(first) >= 2 * _SIDE:
            yield np.array(rows)[first], sizes


def _step(volumes: np.ndarray, energies: np.ndarray, gap: int) -> tuple[float, float]:
    """The jump of a Birch–Murnaghan curve just before this frame, and that over the curve's misfit."""
    if not _SIDE <= gap <= len(volumes) - _SIDE:
        return 0.0, 0.0
    near = slice(gap - _SIDE, gap + _SIDE)
    strains = (volumes[near] / volumes[gap]) ** (-2 / 3) - 1
    rows = np.column_stack([np.vander(strains / np.ptp(strains), 4), np.repeat([0, 1], _SIDE)])
    fit = np.linalg.lstsq(rows, energies[near])[0]
    return fit[-1], abs(fit[-1]) / (np.abs(rows @ fit - energies[near]).max() + 1e-6)
