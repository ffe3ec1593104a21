"""The symmetrised kernel on inverse distances, and the covariances of energies and forces that follow.

Axes: a and b are frames, s is a permutation, i, j and k are atoms, x and y are Cartesian. Image s of a
frame has atom group[s, i] in place i. The permutations form a group, so the paper's average over pairs
of images equals an average over the images of one frame alone, and it is always frame a that is permuted.
"""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import combinations
from typing import Self

import numpy as np

from ase_aff.molecule.features import DISTANCE, Features
from ase_aff.resources import compiled, in_parallel


def _matern(squared: np.ndarray, gamma: float) -> np.ndarray:
    t = np.sqrt(squared * (5 / gamma**2))
    return (1 + t * (1 + t / 3)) * np.exp(-t)


def _matern_derivatives(squared: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    t = np.sqrt(squared * (5 / gamma**2))
    decay = np.exp(-t)
    return 5 / (3 * gamma**2) * (1 + t) * decay, 25 / (3 * gamma**4) * decay


def _gaussian(squared: np.ndarray, gamma: float) -> np.ndarray:
    return np.exp(squared / (-2 * gamma**2))


def _gaussian_derivatives(squared: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    value = _gaussian(squared, gamma)
    return value / gamma**2, value / gamma**4


# Functions of the squared distance δ·δ between descriptors: the value k, and a slope and a curvature such
# that k's gradient is -slope δ and the covariance of two gradients is slope I - curvature δδᵀ.
KERNELS = {"matern": (_matern, _matern_derivatives), "gaussian": (_gaussian, _gaussian_derivatives)}

_CACHED_ENTRIES = 8192  # NumPy's temporaries are several times faster while they stay in cache
_CHUNK = 128  # frames b taken at once, so that one atom's descriptors stay in cache


@cache
def _inverse_distances(n_atoms: int) -> Features:
    return Features.from_list([((DISTANCE, i, k),) for i, k in combinations(range(n_atoms), 2)])


@dataclass(frozen=True, eq=False)
class Descriptors:
    """Inverse distances of frames, with the frames along the last axis so that loops vectorise."""

    values: np.ndarray  # (i, k, frames), zero where i = k
    gradients: np.ndarray  # (i, k, x, frames), with respect to the position of atom i

    @classmethod
    def from_positions(cls, positions: np.ndarray) -> Self:
        """Describe positions (frames, atoms, 3)."""
        n_frames, n_atoms, _ = positions.shape
        i, k = np.triu_indices(n_atoms, 1)
        inverse, jacobian = _inverse_distances(n_atoms).evaluate(positions)
        values, gradients = np.zeros((n_atoms, n_atoms, n_frames)), np.zeros((n_atoms, n_atoms, 3, n_frames))
        values[i, k] = values[k, i] = inverse.T
        gradients[i, k], gradients[k, i] = jacobian.reshape(n_frames, -1, 2, 3).transpose(2, 1, 3, 0)
        return cls(values, gradients)

    def __len__(self) -> int:
        return self.values.shape[-1]

    def take(self, frames: np.ndarray | list[int]) -> "Descriptors":
        """The given frames, in the given order."""
        return Descriptors(self.values.take(frames, axis=-1), self.gradients.take(frames, axis=-1))

    @cached_property
    def centred(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flat descriptors' mean, their offsets from it, and the offsets' squared lengths."""
        flat = self.values.reshape(-1, len(self))
        mean = flat.mean(axis=1, keepdims=True)
        return mean, flat - mean, np.square(flat - mean).sum(axis=0)


def squared_distances(a: Descriptors, b: Descriptors, group: np.ndarray) -> np.ndarray:
    """Squared distances (a, s, b) between descriptors, counting each pair of atoms once."""
    mean, offsets, lengths = b.centred
    squared = np.empty((len(a), len(group), len(b)))
    step = max(1, _CHUNK // len(a))
    for start in range(0, len(group), step):
        some = group[start : start + step]
        images = a.values[some[:, :, None], some[:, None, :]].reshape(len(some), -1, len(a)) - mean
        rows = images.transpose(2, 0, 1).reshape(-1, len(mean))
        block = np.square(rows).sum(axis=1)[:, None] + lengths - 2 * (rows @ offsets)
        squared[:, start : start + step] = block.reshape(len(a), len(some), len(b))
    return np.maximum(squared, 0, out=squared) / 2


@dataclass(frozen=True, eq=False)
class Kernel:
    """A correlation function with its range in 1/Å, averaged over a group of permutations (s, atoms)."""

    name: str
    gamma: float
    group: np.ndarray

    def with_itself(self, frames: Descriptors) -> "Covariances":
        """The covariances within one set of frames."""
        return self.between(frames, frames)

    def between(self, a: Descriptors, b: Descriptors, squared: np.ndarray | None = None) -> "Covariances":
        """The covariances of two sets of frames. `squared` saves recomputing `squared_distances`."""
        if squared is None:
            squared = squared_distances(a, b, self.group)
        return Covariances(self, a, b, squared)


@dataclass(frozen=True, eq=False)
class Covariances:
    """Correlations between the energies and forces of frames a and those of frames b."""

    kernel: Kernel
    a: Descriptors
    b: Descriptors
    squared: np.ndarray  # (a, s, b)

    def energies(self) -> np.ndarray:
        """The matrix (a, b) of the energies."""
        value, out = KERNELS[self.kernel.name][0], np.empty((len(self.a), len(self.b)))
        for rows in self._row_slices():
            out[rows] = value(self.squared[rows], self.kernel.gamma).mean(axis=1)
        return out

    def forces(self, atoms: np.ndarray, *, lower: bool = False) -> np.ndarray:
        """The matrix (a i x, b j y) of the forces on atoms that the group maps among themselves.

        With `lower`, a and b are the same frames and only the lower triangle is sure to be filled.
        """
        place = np.zeros(self.kernel.group.shape[1], dtype=np.int64)
        place[atoms] = np.arange(len(atoms))
        width = 3 * len(atoms)
        out = np.zeros((len(self.a), width, len(self.b), width))
        arrays = (self.a.values, self.a.gradients, self.b.values, self.b.gradients)
        fill = partial(_fill_forces, out, arrays, *self._derivatives, self.kernel.group, atoms, place, lower)
        in_parallel(fill, len(self.a) // 16)
        return out.reshape(len(self.a) * width, -1)

    def forces_with_energies(self) -> np.ndarray:
        """The matrix (a i x, b) between the forces on all atoms of a and the energies of b."""
        out = np.zeros((len(self.a), self.kernel.group.shape[1], 3, len(self.b)))
        _fill_forces_with_energies(
            out, self.a.values, self.a.gradients, self.b.values, self._derivatives[0], self.kernel.group
        )
        return out.reshape(-1, len(self.b))

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        slope, curvature = np.empty_like(self.squared), np.empty_like(self.squared)
        for rows in self._row_slices():
            slope[rows], curvature[rows] = KERNELS[self.kernel.name][1](self.squared[rows], self.kernel.gamma)
        return slope, curvature

    def _row_slices(self) -> list[slice]:
        step = max(1, _CACHED_ENTRIES // self.squared[0].size)
        return [slice(start, start + step) for start in range(0, len(self.a), step)]


@compiled
def _fill_forces_with_energies(
    out: np.ndarray,
    values_a: np.ndarray,
    gradients_a: np.ndarray,
    values_b: np.ndarray,
    slope: np.ndarray,
    group: np.ndarray,
) -> None:
    for a in range(len(out)):
        for s, image in enumerate(group):
            for i in range(len(image)):
                for k in range(len(image)):
                    value = values_a[image[i], image[k], a]
                    for x in range(3):
                        gradient = gradients_a[image[i], image[k], x, a] / len(group)
                        row, slopes, others = out[a, image[i], x], slope[a, s], values_b[i, k]
                        for b in range(len(row)):
                            row[b] += slopes[b] * gradient * (value - others[b])


@compiled
def _fill_forces(
    out: np.ndarray,
    descriptors: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    slope: np.ndarray,
    curvature: np.ndarray,
    group: np.ndarray,
    atoms: np.ndarray,
    place: np.ndarray,
    lower: bool,
    part: int,
    parts: int,
) -> None:
    """Average slope JaᵀJb - curvature (Jaᵀδ)(δᵀJb) over images, using only the non-zeros of each J."""
    values_a, gradients_a, values_b, gradients_b = descriptors
    n_a, width, n_b, _ = out.shape
    chunk = min(_CHUNK, n_b)
    block = np.empty((width, width, chunk))
    left, right = np.empty((width, chunk)), np.empty((width, chunk))  # Jaᵀδ and δᵀJb
    products = np.empty((3, 3, chunk))
    for start in range(0, n_b, chunk):
        for a in range(part + (start if lower else 0), n_a, parts):
            stop = min(start + chunk, a + 1 if lower else n_b)
            n = stop - start
            block[:] = 0
            for s, image in enumerate(group):
                slopes, curvatures = slope[a, s, start:stop], curvature[a, s, start:stop]
                left[:], right[:] = 0, 0
                for column, i in enumerate(atoms):
                    row = place[image[i]]
                    products[:] = 0
                    for k in range(len(image)):
                        value, others = values_a[image[i], image[k], a], values_b[i, k, start:stop]
                        g0, g1, g2 = gradients_a[image[i], image[k], :, a]
                        for y in range(3):
                            mine = gradients_a[image[i], image[k], y, a]
                            theirs = gradients_b[i, k, y, start:stop]
                            u, v = left[3 * row + y], right[3 * column + y]
                            p0, p1, p2 = products[0, y], products[1, y], products[2, y]
                            for b in range(n):
                                delta, gradient = value - others[b], theirs[b]
                                u[b] += mine * delta
                                v[b] += gradient * delta
                                p0[b] += g0 * gradient
                                p1[b] += g1 * gradient
                                p2[b] += g2 * gradient
                    for other, j in enumerate(atoms):
                        for x in range(3):
                            # Two different atoms share one inverse distance, their own.
                            mine = gradients_a[image[i], image[j], x, a] if j != i else 1.0
                            for y in range(3):
                                theirs = gradients_b[j, i, y, start:stop] if j != i else products[x, y]
                                target = block[3 * row + x, 3 * other + y]
                                for b in range(n):
                                    target[b] += slopes[b] * mine * theirs[b]
                for row in range(width):
                    for column in range(width):
                        target, u, v = block[row, column], left[row], right[column]
                        for b in range(n):
                            target[b] -= curvatures[b] * u[b] * v[b]
            for row in range(width):
                for b in range(n):
                    for column in range(width):
                        out[a, row, start + b, column] = block[row, column, b] / len(group)
