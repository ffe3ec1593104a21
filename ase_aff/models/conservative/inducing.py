"""How far each piece of a frame is from the training data, cheaply enough for every step.

The GP's own variance would take a solve with K. Instead each term keeps a few of its copies in the training
frames as inducing points, and asks what variance it would have if it knew only its values there, eq. 15.
"""

from collections.abc import Sequence

import numpy as np

from ase_aff.models.conservative.kernel import INDEX, Kernel, KernelStructure, starts_of
from ase_aff.models.lanes import WIDE, aligned, load_wide, store, total, wide_zeros
from ase_aff.resources import compiled

USUAL_POINTS = 128  # of a term, at most
# A small reaction's frames fill its few dimensions. More points tell its crowded parts from its edges, and
# with so few copies they cost little.
_MORE_POINTS, _FEW_COPIES = 512, 32
# An inducing point must add this much variance, or rounding would decide eq. 15.
_LEAST_GAIN = 1e-10


def points_for_a_reaction(structure: KernelStructure) -> int:
    """The most inducing points that a term should have where bonds change."""
    return _MORE_POINTS if sum(len(term.copies) for term in structure.terms) <= _FEW_COPIES else USUAL_POINTS


def choose_inducing_points(
    kernel: Kernel, values: np.ndarray, has_forces: np.ndarray, most: int = USUAL_POINTS
) -> list[np.ndarray]:
    """For each term, rows (points, 2) of a frame of `values` (M, F) and a copy, by pivoted Cholesky.

    An energy alone says little of the forces there, so only frames with forces (M,) count, if there are any.
    """
    chosen, frames = [], np.flatnonzero(has_forces | ~has_forces.any())
    for term, relevances in zip(kernel.structure.terms, kernel.term_relevances, strict=True):
        points = (values[frames][:, term.copies] * np.sqrt(relevances)).reshape(-1, term.size)
        pivots = _pivots(np.ascontiguousarray(points.T), most)
        rows, copies = np.divmod(pivots, len(term.copies))
        chosen.append(np.column_stack([frames[rows], copies]))
    return chosen


class RawVariance:
    """Eq. 16, for inducing points chosen among the frames `values` (M, F).

    Attributes:
        families: The names along the last axis of the result.
    """

    def __init__(self, kernel: Kernel, values: np.ndarray, inducing_points: Sequence[np.ndarray]) -> None:
        self._kernel, terms = kernel, kernel.structure.terms
        self.families = sorted({term.family for term in terms})
        points, roots, shapes = [], [], []
        for number, (term, relevances, chosen) in enumerate(
            zip(terms, kernel.term_relevances, inducing_points, strict=True)
        ):
            scaled = values[chosen[:, :1], term.copies[chosen[:, 1]]] * np.sqrt(relevances)
            padding = (0, -len(chosen) % WIDE)
            bundles = np.pad(scaled, (padding, (0, 0))).reshape(-1, WIDE, term.size).swapaxes(1, 2)
            root = np.pad(_inverse_root(np.ascontiguousarray(scaled)), padding)
            points.append(bundles.ravel())
            rows = [
                root[first : first + WIDE, : first + WIDE].T.ravel() for first in range(0, len(root), WIDE)
            ]
            roots.append(np.concatenate(rows))
            shapes.append((number, self.families.index(term.family), *term.copies.shape, len(bundles)))
        copies = [term.copies.ravel() for term in terms]
        firsts = [starts_of([len(array) for array in arrays])[:-1] for arrays in (copies, points, roots)]
        # A row per term: its shape, then where its relevances, copies, points and roots begin.
        self._layout = np.column_stack(
            [shapes, kernel.structure.relevance_starts[:-1], firsts[0], firsts[1] // WIDE, firsts[2] // WIDE]
        )
        self._points, self._roots = aligned(np.concatenate(points)), aligned(np.concatenate(roots))
        self._copies, self._inverse_lengths = np.concatenate(copies).astype(INDEX), np.sqrt(kernel.relevances)

    def evaluate(self, values: np.ndarray, jacobian: np.ndarray, part: int = 0, parts: int = 1) -> np.ndarray:
        """Raw variances (n, N, families) at values (n, F), summed over one of `parts` parts of the terms."""
        structure = self._kernel.structure
        result = np.zeros((len(values), structure.n_atoms, len(self.families)))
        _raw_variances(
            values,
            jacobian,
            (structure.features.entry_starts, structure.features.entry_atoms),
            self._layout[part::parts].copy(),
            (self._kernel.amplitudes, self._inverse_lengths, self._copies, self._points, self._roots),
            result,
        )
        return result


@compiled
def _inverse_root(points: np.ndarray) -> np.ndarray:
    """L⁻¹, for L Lᵀ the covariance of points (points, size). BLAS would wake its threads for too little."""
    factor, inverse = np.zeros((len(points), len(points))), np.eye(len(points))
    for i in range(len(points)):
        for j in range(i + 1):
            s = 0.0
            for k in range(points.shape[1]):
                s += (points[i, k] - points[j, k]) ** 2
            left = 1 / (1 + s / 2)
            for k in range(j):
                left -= factor[i, k] * factor[j, k]
            factor[i, j] = left / factor[j, j] if j < i else np.sqrt(left + 1e-3 * _LEAST_GAIN)
            if j < i:
                for k in range(j + 1):
                    inverse[i, k] -= factor[i, j] * inverse[j, k]
        for k in range(i + 1):
            inverse[i, k] /= factor[i, i]
    return inverse


@compiled
def _pivots(points: np.ndarray, most: int) -> np.ndarray:
    """Indices into points (size, candidates): each has the most variance left, given those before it."""
    size, count = points.shape
    factor, left, pivots = np.zeros((most, count)), np.ones(count), np.zeros(most, np.int64)
    for rank in range(most):
        pivot = pivots[rank] = np.argmax(left)
        if left[pivot] < _LEAST_GAIN:
            return pivots[:rank]
        column, norm = factor[rank], 1 / np.sqrt(left[pivot])
        for k in range(size):
            origin = points[k, pivot]
            for n in range(count):
                column[n] += (points[k, n] - origin) ** 2
        for n in range(count):
            column[n] = 1 / (1 + column[n] / 2)
        for k in range(rank):
            overlap = factor[k, pivot]
            for n in range(count):
                column[n] -= overlap * factor[k, n]
        for n in range(count):
            column[n] *= norm
            left[n] -= column[n] ** 2
    return pivots


@compiled
def _raw_variances(
    values: np.ndarray,
    jacobian: np.ndarray,
    entries: tuple[np.ndarray, np.ndarray],
    layout: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    result: np.ndarray,
) -> None:
    """Eq. 15 as v = 1 - |L⁻¹ k|², summed into eq. 16. Each lane takes one inducing point."""
    entry_starts, entry_atoms = entries
    amplitudes, inverse_lengths, copies, points, roots = arrays
    by_feature = np.empty((values.shape[1], result.shape[2]))
    query = np.empty(values.shape[1])
    for n in range(len(values)):
        by_feature[:] = 0.0
        for row in layout:
            term, family, n_copies, size, n_bundles = row[:5]
            first_relevance, first_feature, first_point, first_root = row[5:]
            covariances = np.empty(n_bundles * WIDE)
            inverse_length = inverse_lengths[first_relevance : first_relevance + size]
            for _ in range(n_copies):
                copy = copies[first_feature : first_feature + size]
                for k in range(size):
                    query[k] = inverse_length[k] * values[n, copy[k]]
                explained, root = wide_zeros(), first_root
                for bundle in range(n_bundles):
                    s = wide_zeros()
                    for k in range(size):
                        delta = query[k] - load_wide(points, first_point + bundle * size + k)
                        s += delta * delta
                    store(covariances, bundle, 1.0 / (1.0 + 0.5 * s))
                    even, odd = wide_zeros(), wide_zeros()
                    for k in range(0, (bundle + 1) * WIDE, 2):
                        even += covariances[k] * load_wide(roots, root + k)
                        odd += covariances[k + 1] * load_wide(roots, root + k + 1)
                    explained += (even + odd) * (even + odd)
                    root += (bundle + 1) * WIDE
                variance = amplitudes[term] * max(1.0 - total(explained), 0.0)
                for k in range(size):
                    by_feature[copy[k], family] += variance * inverse_length[k] ** 2
                first_feature += size
        for feature in range(len(by_feature)):
            for entry in range(entry_starts[feature], entry_starts[feature + 1]):
                squared = jacobian[n, entry, 0] ** 2 + jacobian[n, entry, 1] ** 2 + jacobian[n, entry, 2] ** 2
                for family in range(result.shape[2]):
                    result[n, entry_atoms[entry], family] += squared * by_feature[feature, family]
