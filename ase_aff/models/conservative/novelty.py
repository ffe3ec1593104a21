"""How far each piece of a frame is from the training data, cheaply enough for every step.

Each term keeps a few of its training images as *landmarks*. An image's novelty v is the relative variance
of the term's GP there, given its values at the landmarks.
"""

from collections.abc import Sequence

import numpy as np

from ase_aff.models.conservative.kernel import INDEX, Kernel, starts_of
from ase_aff.models.conservative.lanes import WIDE, load_wide, store, total, wide_zeros
from ase_aff.resources import compiled

LANDMARKS = 128
# A landmark must add this much variance, or rounding would decide the novelty.
_LEAST_GAIN = 1e-10


def choose_landmarks(kernel: Kernel, values: np.ndarray) -> list[np.ndarray]:
    """For each term, rows of (frame, image), picked by pivoted Cholesky."""
    chosen = []
    for term, weights in zip(kernel.structure.terms, kernel.term_weights, strict=True):
        points = (values[:, term.images] * np.sqrt(weights)).reshape(-1, term.size)
        pivots = _pivots(np.ascontiguousarray(points.T), LANDMARKS)
        chosen.append(np.column_stack(np.divmod(pivots, len(term.images))))
    return chosen


class Novelty:
    def __init__(self, kernel: Kernel, values: np.ndarray, landmarks: Sequence[np.ndarray]) -> None:
        self._kernel, terms = kernel, kernel.structure.terms
        self.families = sorted({term.family for term in terms})
        points, roots, shapes = [], [], []
        for number, (term, weights, chosen) in enumerate(
            zip(terms, kernel.term_weights, landmarks, strict=True)
        ):
            scaled = values[chosen[:, :1], term.images[chosen[:, 1]]] * np.sqrt(weights)
            padding = (0, -len(chosen) % WIDE)
            blocks = np.pad(scaled, (padding, (0, 0))).reshape(-1, WIDE, term.size).swapaxes(1, 2)
            root = np.pad(_inverse_root(np.ascontiguousarray(scaled)), padding)
            points.append(blocks.ravel())
            rows = [
                root[first : first + WIDE, : first + WIDE].T.ravel() for first in range(0, len(root), WIDE)
            ]
            roots.append(np.concatenate(rows))
            shapes.append((number, self.families.index(term.family), *term.images.shape, len(blocks)))
        images = [term.images.ravel() for term in terms]
        firsts = [starts_of([len(array) for array in arrays])[:-1] for arrays in (images, points, roots)]
        # A row per term: its shape, then where its weights, images, points and roots begin.
        self._layout = np.column_stack(
            [shapes, kernel.structure.weight_starts[:-1], firsts[0], firsts[1] // WIDE, firsts[2] // WIDE]
        )
        self._points, self._roots = np.concatenate(points), np.concatenate(roots)
        self._images, self._scales = np.concatenate(images).astype(INDEX), np.sqrt(kernel.weights)

    def exposures(
        self, values: np.ndarray, jacobian: np.ndarray, part: int = 0, parts: int = 1
    ) -> np.ndarray:
        """Σ_images amplitude · v · Σ_features λ |J_atom|², as (n, N, families), over a part of the terms."""
        structure = self._kernel.structure
        result = np.zeros((len(values), structure.n_atoms, len(self.families)))
        _exposures(
            values,
            jacobian,
            (structure.features.entry_starts, structure.features.entry_atoms),
            self._layout[part::parts].copy(),
            (self._kernel.amplitudes, self._scales, self._images, self._points, self._roots),
            result,
        )
        return result


@compiled
def _inverse_root(points: np.ndarray) -> np.ndarray:
    """L⁻¹, for L Lᵀ the landmarks' covariance. BLAS would be slower, waking its threads for so little."""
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
    size, count = points.shape
    factor, left, pivots = np.zeros((most, count)), np.ones(count), np.zeros(most, np.int64)
    for rank in range(most):
        pivot = pivots[rank] = np.argmax(left)
        if left[pivot] < _LEAST_GAIN:
            return pivots[:rank]
        column, scale = factor[rank], 1 / np.sqrt(left[pivot])
        for k in range(size):
            centre = points[k, pivot]
            for n in range(count):
                column[n] += (points[k, n] - centre) ** 2
        for n in range(count):
            column[n] = 1 / (1 + column[n] / 2)
        for k in range(rank):
            overlap = factor[k, pivot]
            for n in range(count):
                column[n] -= overlap * factor[k, n]
        for n in range(count):
            column[n] *= scale
            left[n] -= column[n] ** 2
    return pivots


@compiled
def _exposures(
    values: np.ndarray,
    jacobian: np.ndarray,
    entries: tuple[np.ndarray, np.ndarray],
    layout: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    result: np.ndarray,
) -> None:
    """Each lane takes one landmark."""
    entry_starts, entry_atoms = entries
    amplitudes, scales, images, points, roots = arrays
    by_feature = np.empty((values.shape[1], result.shape[2]))
    query = np.empty(values.shape[1])
    for n in range(len(values)):
        by_feature[:] = 0.0
        for row in layout:
            term, family, n_images, size, n_blocks, first_scale, first_feature, first_point, first_root = row
            similarities = np.empty(n_blocks * WIDE)
            scale = scales[first_scale : first_scale + size]
            for _ in range(n_images):
                image = images[first_feature : first_feature + size]
                for k in range(size):
                    query[k] = scale[k] * values[n, image[k]]
                explained, root = wide_zeros(), first_root
                for block in range(n_blocks):
                    s = wide_zeros()
                    for k in range(size):
                        delta = query[k] - load_wide(points, first_point + block * size + k)
                        s += delta * delta
                    store(similarities, block, 1.0 / (1.0 + 0.5 * s))
                    even, odd = wide_zeros(), wide_zeros()
                    for k in range(0, (block + 1) * WIDE, 2):
                        even += similarities[k] * load_wide(roots, root + k)
                        odd += similarities[k + 1] * load_wide(roots, root + k + 1)
                    explained += (even + odd) * (even + odd)
                    root += (block + 1) * WIDE
                variance = amplitudes[term] * max(1.0 - total(explained), 0.0)
                for k in range(size):
                    by_feature[image[k], family] += variance * scale[k] ** 2
                first_feature += size
        for feature in range(len(by_feature)):
            for entry in range(entry_starts[feature], entry_starts[feature + 1]):
                squared = jacobian[n, entry, 0] ** 2 + jacobian[n, entry, 1] ** 2 + jacobian[n, entry, 2] ** 2
                for family in range(result.shape[2]):
                    result[n, entry_atoms[entry], family] += squared * by_feature[feature, family]
