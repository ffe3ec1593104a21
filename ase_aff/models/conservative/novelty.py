"""How far each piece of a frame is from the training data, cheaply enough for every step.

Each term keeps a few of its training images as *landmarks*. An image's novelty v is the relative variance
of the term's GP there, given its values at the landmarks.
"""

from collections.abc import Sequence

import numpy as np

from ase_aff.models.conservative.kernel import INDEX, Kernel
from ase_aff.models.conservative.lanes import WIDE, load_wide, store, total, wide_zeros
from ase_aff.resources import compiled, in_parallel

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
        points, roots = [], []
        for term, weights, chosen in zip(terms, kernel.term_weights, landmarks, strict=True):
            scaled = values[chosen[:, :1], term.images[chosen[:, 1]]] * np.sqrt(weights)
            covariance = 1 / (1 + np.square(scaled[:, None] - scaled).sum(axis=2) / 2)
            root = np.linalg.inv(np.linalg.cholesky(covariance + 1e-3 * _LEAST_GAIN * np.eye(len(chosen))))
            padding = (0, -len(chosen) % WIDE)
            points.append(np.pad(scaled, (padding, (0, 0))).reshape(-1, WIDE, term.size).swapaxes(1, 2))
            root = np.pad(np.tril(root), padding)
            roots += [root[first : first + WIDE, : first + WIDE].T for first in range(0, len(root), WIDE)]
        self._shapes = np.array(
            [(len(term.images), term.size, len(blocks)) for term, blocks in zip(terms, points, strict=True)]
        )
        self._points = np.concatenate([blocks.ravel() for blocks in points])
        self._roots = np.concatenate([block.ravel() for block in roots])
        self._images = np.concatenate([term.images.ravel() for term in terms]).astype(INDEX)
        self._scales = np.sqrt(kernel.weights)
        self.families = sorted({term.family for term in terms})
        self._family_of = np.array([self.families.index(term.family) for term in terms])

    def exposures(self, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Σ_images amplitude · v · Σ_features λ |J_atom|², as (n, N, families)."""
        structure = self._kernel.structure
        result = np.zeros((len(values), structure.n_atoms, len(self.families)))

        def share(part: int, parts: int) -> None:
            frames = slice(part * len(values) // parts, (part + 1) * len(values) // parts)
            _exposures(
                values[frames],
                jacobian[frames],
                (structure.features.entry_starts, structure.features.entry_atoms),
                (self._shapes, self._family_of, self._kernel.amplitudes, self._scales, self._images),
                self._points,
                self._roots,
                result[frames],
            )

        in_parallel(share, len(values) // 4)
        return result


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
    terms: tuple[np.ndarray, ...],
    points: np.ndarray,
    roots: np.ndarray,
    result: np.ndarray,
) -> None:
    """Each lane takes one landmark."""
    entry_starts, entry_atoms = entries
    shapes, family_of, amplitudes, scales, images = terms
    by_feature = np.empty((values.shape[1], result.shape[2]))
    query, similarities = np.empty(shapes[:, 1].max()), np.empty(shapes[:, 2].max() * WIDE)
    for n in range(len(values)):
        by_feature[:] = 0.0
        first_scale = first_feature = first_point = first_root = 0
        for term in range(len(shapes)):
            n_images, size, n_blocks = shapes[term, 0], shapes[term, 1], shapes[term, 2]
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
                    by_feature[image[k], family_of[term]] += variance * scale[k] ** 2
                first_feature += size
            first_scale += size
            first_point += n_blocks * size
            first_root += WIDE * n_blocks * (n_blocks + 1) // 2
        for feature in range(len(by_feature)):
            for entry in range(entry_starts[feature], entry_starts[feature + 1]):
                squared = jacobian[n, entry, 0] ** 2 + jacobian[n, entry, 1] ** 2 + jacobian[n, entry, 2] ** 2
                for family in range(result.shape[2]):
                    result[n, entry_atoms[entry], family] += squared * by_feature[feature, family]
