"""The GP's mean: a weighted sum of kernels centred on the training frames."""

from functools import partial, reduce
from typing import Self

import numpy as np

from ase_aff.models.conservative.kernel import Kernel, Sparsity
from ase_aff.models.conservative.lanes import WIDE, load_wide, store, total, wide_zeros
from ase_aff.resources import compiled, in_parallel

# Cells times frames that repay waking a thread.
_WORK_PER_THREAD = 250_000


class Surface:
    """Energy and gradient in feature space.

    `values` (frames, features) are the centres, `slopes` (frames, features) the weights of their
    gradients folded through their Jacobians, and `heights` (frames,) the weights of their energies.
    """

    def __init__(self, kernel: Kernel, values: np.ndarray, slopes: np.ndarray, heights: np.ndarray) -> None:
        self.kernel, self.values, self.slopes, self.heights = kernel, values, slopes, heights
        self._blocks = _in_blocks(np.stack([values, slopes], axis=2))
        self._height_blocks = _in_blocks(heights)
        # Kept out of `evaluate`: at long ranges its huge parts would drown the energy in rounding.
        self.offset = kernel.pairing_amplitudes.sum() * heights.sum()
        sparsity, parents, terms = kernel.structure.shared
        amplitudes = np.where(terms < 0, 0, kernel.amplitudes[terms])
        self._matrix = (*kernel.entries(sparsity), amplitudes, parents, sparsity)
        self._work = len(values) * len(sparsity.cell_link)

    @classmethod
    def from_weights(
        cls, kernel: Kernel, values: np.ndarray, jacobian: np.ndarray, weights: np.ndarray
    ) -> Self:
        """From the weights (frames, 3N + 1) of each frame's gradient and energy."""
        slopes = kernel.structure.features.from_atoms(jacobian, weights[:, :-1].reshape(len(values), -1, 3))
        return cls(kernel, values, slopes, weights[:, -1])

    def threads_worth_using(self, n_queries: int) -> int:
        return n_queries * self._work // _WORK_PER_THREAD

    def share(self, queries: np.ndarray, part: int, parts: int) -> np.ndarray:
        """One thread's part of the sum, in rows of gradient then energy.

        Threads take blocks of centres, not queries, so that a single step is shared too.
        """
        blocks = slice(part * len(self._blocks) // parts, (part + 1) * len(self._blocks) // parts)
        return _evaluate(queries, self._blocks[blocks], self._height_blocks[blocks], *self._matrix)

    def evaluate(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Energies less `offset` (n,) and their gradients (n, features) at feature values (n, features)."""
        rows = reduce(
            np.add, in_parallel(partial(self.share, queries), self.threads_worth_using(len(queries)))
        )
        return rows[:, -1], rows[:, :-1]

    def curvature(self, query: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Jᵀ H J, for H the second derivatives at `query` (features,) and a dense J (features, 3N)."""
        result = np.zeros((jacobian.shape[1],) * 2)
        kernel = self.kernel
        for term, weights, amplitude in zip(
            kernel.structure.terms, kernel.term_weights, kernel.amplitudes, strict=True
        ):
            representatives = term.images[: term.n_representatives]
            centres = self.values[:, representatives].reshape(-1, term.size)
            slopes = weights * self.slopes[:, representatives].reshape(-1, term.size)
            heights = np.repeat(self.heights, term.n_representatives)
            for image in term.images:
                delta, rows = query[image] - centres, jacobian[image]
                u, p = 1 / (1 + delta**2 @ weights / 2), (delta * slopes).sum(axis=1)
                e = (weights * delta) @ rows
                mixed = (e.T * u**3) @ (slopes @ rows)
                result += amplitude * (
                    (e.T * (2 * u**3 * heights + 6 * u**4 * p)) @ e
                    - 2 * (mixed + mixed.T)
                    - (u**2 * heights + 2 * u**3 * p).sum() * (rows.T * weights) @ rows
                )
        return result


def _in_blocks(array: np.ndarray) -> np.ndarray:
    """(frames, ...) as (blocks, ..., lanes). The padding has no weight."""
    padded = np.concatenate([array, np.zeros((-len(array) % WIDE, *array.shape[1:]))])
    return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, WIDE, *array.shape[1:]), 1, -1))


@compiled
def _evaluate(
    queries: np.ndarray,
    blocks: np.ndarray,
    heights: np.ndarray,
    cell_weights: np.ndarray,
    column_weights: np.ndarray,
    amplitudes: np.ndarray,
    parents: np.ndarray,
    sparsity: Sparsity,
) -> np.ndarray:
    """Rows of gradient then energy. A pairing adds (u - 1) β + u² p to the energy, with p = Σ Λ Δ slope."""
    link_a, link_b, pairing_starts, cell_link, _, _, link_starts, column_pairing, _ = sparsity
    n_features = queries.shape[1]
    result = np.empty((len(queries), n_features + 1))
    by_link = np.empty((2 * len(link_a), WIDE))
    by_pairing = np.empty((2 * len(amplitudes), WIDE))
    gradient = np.empty((n_features, WIDE))
    for n in range(len(queries)):
        query = queries[n]
        energy = wide_zeros()
        gradient[:] = 0.0
        for block in range(len(blocks)):
            first = 2 * n_features * block
            for link in range(len(link_a)):
                row = first + 2 * link_b[link]
                delta = query[link_a[link]] - load_wide(blocks, row)
                store(by_link, 2 * link, delta * delta)
                store(by_link, 2 * link + 1, delta * load_wide(blocks, row + 1))
            height = load_wide(heights, block)
            common_s, common_p = wide_zeros(), wide_zeros()
            for pairing in range(len(amplitudes)):
                parent = parents[pairing]
                s, p = (common_s, common_p) if parent >= 0 else (wide_zeros(), wide_zeros())
                for cell in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                    s += cell_weights[cell] * load_wide(by_link, 2 * cell_link[cell])
                    p += cell_weights[cell] * load_wide(by_link, 2 * cell_link[cell] + 1)
                if amplitudes[pairing] == 0:  # a parent, whose children follow at once
                    common_s, common_p = s, p
                    store(by_pairing, 2 * pairing, wide_zeros())
                    store(by_pairing, 2 * pairing + 1, wide_zeros())
                    continue
                u = 1.0 / (1.0 + 0.5 * s)
                scaled, up = amplitudes[pairing] * u, u * p
                energy += scaled * (up - 0.5 * s * height)
                of_slope, of_delta = scaled * u, scaled * u * (height + 2.0 * up)
                store(by_pairing, 2 * pairing, of_slope)
                store(by_pairing, 2 * pairing + 1, of_delta)
                if parent >= 0:
                    store(by_pairing, 2 * parent, load_wide(by_pairing, 2 * parent) + of_slope)
                    store(by_pairing, 2 * parent + 1, load_wide(by_pairing, 2 * parent + 1) + of_delta)
            for link in range(len(link_a)):
                of_slope, of_delta = wide_zeros(), wide_zeros()
                for cell in range(link_starts[link], link_starts[link + 1]):
                    of_slope += column_weights[cell] * load_wide(by_pairing, 2 * column_pairing[cell])
                    of_delta += column_weights[cell] * load_wide(by_pairing, 2 * column_pairing[cell] + 1)
                feature, row = link_a[link], first + 2 * link_b[link]
                change = of_slope * load_wide(blocks, row + 1) - of_delta * (
                    query[feature] - load_wide(blocks, row)
                )
                store(gradient, feature, load_wide(gradient, feature) + change)
        for feature in range(n_features):
            result[n, feature] = total(load_wide(gradient, feature))
        result[n, n_features] = total(energy)
    return result
