"""A pair potential, linear and fitted in a second or two, to hold the labels of any frames against.

It misses a third of the forces, but it is too stiff to follow a wrong label, and it never sees a stress.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from ase.data import covalent_radii
from scipy.spatial.distance import cdist

from ase_aff.data.checks.lengths import NOBLE_GASES
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.geometry.neighbours import Pairs

_BELLS = 10  # for each pair of elements, evenly spaced in the logarithm of the distance
_INNERMOST = 0.7  # of the sum of covalent radii: where the first bell stands
_CUTOFF, _CUTOFF_IN_RADII = 5.0, 3.0  # Å, or this many of the largest covalent radius
_DIFFERENCE = 1e-3  # Å, for derivatives
# These bound the time and the memory.
_MOST_FRAMES, _MOST_ATOMS, _ATOMS_OF_A_FRAME = 2000, 100_000, 8
_COLLISION = 0.92  # of the usual distance to the nearest atom. A few nearer pairs would rule the stiffness
_ALIKE = 7  # frames that each is compared with
_RIDGE = 1e-7
_PASSES = 5  # of weighting each frame by how well it fits
_LEAST_ENERGY_NOISE, _LEAST_FORCE_NOISE = 1e-3, 5e-3  # in eV/atom and eV/Å
_LEAST_MISFIT = 0.05  # as a share of the forces: a few symmetric frames can be fitted exactly by any form
_VOIGT = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


class Fit(NamedTuple):
    """Coefficients (B,) and their covariance (B, B), which shows what the labels leave open."""

    coefficients: np.ndarray
    covariance: np.ndarray

    def values(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.coefficients

    def sigmas(self, rows: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs((rows @ self.covariance * rows).sum(axis=-1)))


@dataclass(frozen=True)
class Sample:
    """The labels of n frames, NaN where there are none, and what each of B pair functions gives for them.

    Attributes:
        origins: (n,)
        stacks: (n,) equal for frames of one formula.
        shares: (n, E) of each element among a frame's atoms.
        nearest: (n,) in Å, the median distance from an atom to its nearest neighbour.
        is_inert: (n,) booleans: whether it has a noble gas.
        energies, energy_rows: (n,) and (n, B), per atom.
        forces, force_rows: (n, C) and (n, C, B), of a few of each frame's atoms.
        stresses, stress_rows: (n, 6) and (n, 6, B).
        stiffness_rows: (n, B) the mean curvature of the energy as one atom moves.
    """

    origins: np.ndarray
    stacks: np.ndarray
    shares: np.ndarray
    nearest: np.ndarray
    is_inert: np.ndarray
    energies: np.ndarray
    energy_rows: np.ndarray
    forces: np.ndarray
    force_rows: np.ndarray
    stresses: np.ndarray
    stress_rows: np.ndarray
    stiffness_rows: np.ndarray

    @classmethod
    def of(cls, data: Dataset) -> Self:
        rng = np.random.default_rng(0)
        order = rng.permutation(len(data))[:_MOST_FRAMES]
        data = data.take(np.sort(order[data.sizes[order].cumsum() - data.sizes[order] < _MOST_ATOMS]))
        elements = np.unique(np.concatenate([stack.numbers for stack in data.stacks]))
        cutoff = max(_CUTOFF, _CUTOFF_IN_RADII * covalent_radii[elements].max())
        frames = [
            (stack.origins[row], index, *_frame(stack, row, pairs, elements, cutoff, rng))
            for index, stack in enumerate(data.stacks)
            for row, pairs in enumerate(stack.pairs(cutoff))
        ]
        return cls(*map(np.array, zip(*frames, strict=True)))

    def __len__(self) -> int:
        return len(self.origins)

    def take(self, rows: np.ndarray | list[int] | slice) -> Self:
        return type(self)(*(getattr(self, one.name)[rows] for one in fields(self)))

    def most_alike(self) -> tuple[np.ndarray, np.ndarray]:
        """For each frame, the few others (n, k) with the most similar neighbours, and their distances."""
        distances = cdist(self.energy_rows, self.energy_rows)
        np.fill_diagonal(distances, np.inf)
        others = np.argsort(distances, axis=1)[:, : min(_ALIKE, len(self) - 1)]
        return others, np.take_along_axis(distances, others, axis=1)

    @property
    def force_sizes(self) -> np.ndarray:
        """(n,) root mean squares."""
        return rms(self.forces)

    def fit_forces(self) -> Fit:
        """To the forces alone, which every frame must have, in whatever unit."""
        noises = self.force_sizes
        for _ in range(_PASSES):
            noises = np.hypot(noises, np.median(noises))
            fit = _solve(self.force_rows / noises[:, None, None], self.forces / noises[:, None])
            noises = rms(fit.values(self.force_rows) - self.forces) + _LEAST_MISFIT * self.force_sizes
        return fit

    def fit(self) -> tuple[Fit, np.ndarray]:
        """To the energies and forces; and each frame's excess energy (n,) in eV/atom."""
        known, count = np.isfinite(self.energies), self.force_rows.shape[2]
        # The offsets are left free by taking what composition can explain out of both sides.
        both = np.column_stack([self.energy_rows, self.energies])
        energy_noises, force_noises = np.ones(len(self)), self.force_sizes
        for _ in range(_PASSES):
            weights = 1 / _widened(energy_noises, known, _LEAST_ENERGY_NOISE)[:, None]
            offsets = np.linalg.lstsq((weights * self.shares)[known], (weights * both)[known], rcond=1e-9)[0]
            rest = both - self.shares @ offsets
            noises = _widened(force_noises, self.force_sizes > 0, _LEAST_FORCE_NOISE)
            of_forces = np.dstack([self.force_rows, self.forces]) / noises[:, None, None]
            rows = np.concatenate([weights * rest, of_forces.reshape(-1, count + 1)])
            rows = rows[np.isfinite(rows[:, -1])]
            fit = _solve(rows[:, :-1], rows[:, -1])
            energy_noises = rest[:, -1] - fit.values(rest[:, :-1])
            force_noises = rms(fit.values(self.force_rows) - self.forces)
        return fit, energy_noises


def rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(values).mean(axis=-1))


def _widened(misfits: np.ndarray, typical: np.ndarray, least: float) -> np.ndarray:
    """The noise to credit each frame with: its own misfit, and that of the `typical` ones besides."""
    return np.hypot(misfits, max(np.median(np.abs(misfits[typical])) if typical.any() else 0, least))


def _solve(rows: np.ndarray, values: np.ndarray) -> Fit:
    """For rows and values that are divided by their noise."""
    rows = rows.reshape(-1, rows.shape[-1])
    normal = rows.T @ rows
    ridge = _RIDGE * np.trace(normal) / len(normal) + 1e-12
    covariance = np.linalg.inv(normal + ridge * np.eye(len(normal)))
    return Fit(covariance @ (rows.T @ values.ravel()), covariance)


def _frame(
    stack: Stack, row: int, pairs: Pairs, elements: np.ndarray, cutoff: float, rng: np.random.Generator
) -> tuple:
    """The fields of a `Sample` for one frame, from `shares` on."""
    size, kinds, distances = len(stack.numbers), elements.searchsorted(stack.numbers), pairs.distances
    atoms = np.resize(rng.permutation(size), _ATOMS_OF_A_FRAME)
    volume = abs(np.linalg.det(stack.cells[row])) if stack.cells is not None and stack.has_stress[row] else 1
    ends = np.sort([kinds[pairs.first], kinds[pairs.second]], axis=0)
    to_nearest = np.full(size, cutoff)
    np.minimum.at(to_nearest, pairs.first, distances)
    nearest, blocks = np.median(to_nearest), []
    for first, second in zip(*np.triu_indices(len(elements)), strict=True):
        own = (ends[0] == first) & (ends[1] == second)
        lengths, bond = distances[own], covalent_radii[elements[[first, second]]].sum()
        below, values, above = (_functions(lengths + step * _DIFFERENCE, bond, cutoff) for step in (-1, 0, 1))
        slopes, curvatures = (
            (above - below) / (2 * _DIFFERENCE),
            (above + below - 2 * values) / _DIFFERENCE**2,
        )
        units = pairs.vectors[own].T / lengths
        pulls = ((pairs.first[own] == atoms[:, None])[:, None] * units).reshape(3 * len(atoms), len(lengths))
        strains = units[_VOIGT[0]] * units[_VOIGT[1]] * lengths / (2 * volume)
        stiffness = (
            (lengths > _COLLISION * nearest) @ (curvatures + 2 * slopes / lengths[:, None]) / (3 * size)
        )
        blocks.append((values.sum(axis=0) / (2 * size), pulls @ slopes, strains @ slopes, stiffness))
    energy_rows, force_rows, stress_rows, stiffness_rows = map(np.hstack, zip(*blocks, strict=True))
    return (
        np.bincount(kinds, minlength=len(elements)) / size,
        nearest,
        np.isin(stack.numbers, NOBLE_GASES).any(),
        stack.energies[row] / size,
        energy_rows,
        stack.forces[row, atoms].ravel(),
        force_rows,
        np.full(6, np.nan) if stack.stresses is None else stack.stresses[row],
        stress_rows,
        stiffness_rows,
    )


def _functions(distances: np.ndarray, bond: float, cutoff: float) -> np.ndarray:
    """(P, 1 + bells): a repulsive core and the bells, all of which fade to nothing at the cutoff."""
    inner = _INNERMOST * bond
    places = np.log(distances / inner) / np.log(cutoff / inner) * _BELLS
    bells = np.exp(-0.5 * np.square(places[:, None] - np.arange(_BELLS)))
    return (
        np.column_stack([(inner / distances) ** 4, bells]) * np.square(1 - (distances / cutoff) ** 2)[:, None]
    )
