"""The GP's posterior mean, eq. 6, with its gradient and Hessian."""

from functools import partial, reduce
from typing import Any, Self

import numpy as np

from ase_aff.models.conservative.kernel import IndexLists, Kernel, SharedRows
from ase_aff.models.lanes import (
    BROAD,
    NARROW,
    broad_zeros,
    fold,
    in_bundles,
    load_broad,
    load_narrow,
    narrow_zeros,
    prefetch,
    store,
    total,
)
from ase_aff.resources import compiled, in_parallel

# Non-zeros times frames that repay waking a thread.
_WORK_PER_THREAD = 150_000


class PosteriorMean:
    """The energy as a function of the features.

    Attributes:
        values: (M, F) the features of the training frames.
        gradient_duals: (M, F) w = J α, the duals of their gradients, taken into feature space.
        energy_duals: (M,) β, the duals of their energies.
        offset: Σ A Σ β, the part of eq. 6 that is the same everywhere.
    """

    def __init__(
        self, kernel: Kernel, values: np.ndarray, gradient_duals: np.ndarray, energy_duals: np.ndarray
    ) -> None:
        self.kernel, self.values = kernel, values
        self.gradient_duals, self.energy_duals = gradient_duals, energy_duals
        # Kept out of `evaluate`: at long length scales its huge parts would drown the energy in rounding.
        self.offset = kernel.pairing_amplitudes.sum() * energy_duals.sum()
        rows = kernel.structure.shared
        self._bundles = in_bundles(np.stack([values, gradient_duals], axis=2)[:, rows.used_b], BROAD)
        self._energy_bundles = in_bundles(energy_duals, BROAD)
        self._matrix = (kernel.relevances[rows.relevance], kernel.amplitudes[rows.term], rows)
        self._work = len(values) * rows.work

    @classmethod
    def from_duals(cls, kernel: Kernel, values: np.ndarray, jacobian: np.ndarray, duals: np.ndarray) -> Self:
        """From the training frames' values (M, F), Jacobian (M, entries, 3) and duals (M, C)."""
        gradient_duals = kernel.structure.features.from_atoms(
            jacobian, duals[:, :-1].reshape(len(values), -1, 3)
        )
        return cls(kernel, values, gradient_duals, duals[:, -1])

    def threads_worth_using(self, n_queries: int) -> int:
        return n_queries * self._work // _WORK_PER_THREAD

    def partial_sum(self, queries: np.ndarray, part: int, parts: int) -> np.ndarray:
        """One thread's part of the sum at values (n, F), as rows (n, F + 1) of gradient then energy.

        Threads divide the training frames, not the queries, so that a single step is shared too. The first
        takes more, for the time that the others need to wake and to report back.
        """
        count = len(self._bundles)
        head_start = count * _WORK_PER_THREAD // max(len(queries) * self._work, _WORK_PER_THREAD)
        first, last = (head_start + bound * (count - head_start) // parts for bound in (part, part + 1))
        bundles = slice(first if part else 0, last)
        result = np.empty((len(queries), queries.shape[1] + 1))
        _evaluate(queries, self._bundles[bundles], self._energy_bundles[bundles], *self._matrix, result)
        return result

    def evaluate(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Energies less `offset` (n,) and their gradients (n, F), at values (n, F)."""
        rows = reduce(
            np.add, in_parallel(partial(self.partial_sum, queries), self.threads_worth_using(len(queries)))
        )
        return rows[:, -1], rows[:, :-1]

    def hessian(self, query: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Jᵀ H J (3N, 3N), for H of eq. 8 at the values `query` (F,) and a dense J (F, 3N)."""
        result = np.zeros((jacobian.shape[1],) * 2)
        kernel = self.kernel
        for term, relevances, amplitude in zip(
            kernel.structure.terms, kernel.term_relevances, kernel.amplitudes, strict=True
        ):
            representatives = term.copies[: term.n_representatives]
            training = self.values[:, representatives].reshape(-1, term.size)
            scaled_duals = relevances * self.gradient_duals[:, representatives].reshape(-1, term.size)
            beta = np.repeat(self.energy_duals, term.n_representatives)
            for copy in term.copies:
                delta, rows = query[copy] - training, jacobian[copy]
                u, q = 1 / (1 + delta**2 @ relevances / 2), (delta * scaled_duals).sum(axis=1)
                e = (relevances * delta) @ rows
                mixed = (e.T * u**3) @ (scaled_duals @ rows)
                result += amplitude * (
                    (e.T * (2 * u**3 * beta + 6 * u**4 * q)) @ e
                    - 2 * (mixed + mixed.T)
                    - (u**2 * beta + 2 * u**3 * q).sum() * (rows.T * relevances) @ rows
                )
        return result


@compiled
def _evaluate(
    queries: np.ndarray,
    bundles: np.ndarray,
    energy_duals: np.ndarray,
    relevances: np.ndarray,
    amplitudes: np.ndarray,
    rows: SharedRows,
    result: np.ndarray,
) -> None:
    """Eq. 6 less the offset, and eq. 7. Each lane takes one training frame.

    A bunch's gradient follows its sums at once, while its features are still in the nearest cache.
    """
    _, first_rows, first_pairings, row_starts, feature_a, feature_b, _, _, rows_of, pairings_of = rows
    n_features, most = queries.shape[1], max(np.diff(first_rows).max(), np.diff(first_pairings).max())
    gradient = np.empty((n_features, NARROW))
    # For each row of a bunch, s and q; for each pairing, the factors on w and on δ in the gradient.
    sums, factors = np.empty((most, 2, BROAD)), np.empty((most, 2, BROAD))
    # The next bundle is fetched a little with each non-zero, so that memory and arithmetic overlap.
    bundle_size = bundles.size // max(len(bundles), 1)
    stride = bundle_size // len(relevances) + 1

    def sums_of(query: np.ndarray, frames: np.ndarray, row: int) -> tuple[Any, Any]:
        s = q = broad_zeros()
        for k in range(row_starts[row], row_starts[row + 1]):
            delta = query[feature_a[k]] - load_broad(frames, 2 * feature_b[k])
            e = relevances[k] * delta
            s, q = s + e * delta, q + e * load_broad(frames, 2 * feature_b[k] + 1)
        return s, q

    def add_gradient(query: np.ndarray, frames: np.ndarray, row: int, of_w: Any, of_delta: Any) -> None:
        for k in range(row_starts[row], row_starts[row + 1]):
            prefetch(frames, bundle_size + k * stride)
            feature = feature_a[k]
            delta = query[feature] - load_broad(frames, 2 * feature_b[k])
            change = fold(of_w * load_broad(frames, 2 * feature_b[k] + 1) - of_delta * delta)
            store(gradient, feature, load_narrow(gradient, feature) + relevances[k] * change)

    def put(pairs: np.ndarray, index: int, pair: tuple[Any, Any]) -> None:
        store(pairs, 2 * index, pair[0])
        store(pairs, 2 * index + 1, pair[1])

    def gather(pairs: np.ndarray, lists: IndexLists, which: int) -> tuple[Any, Any]:
        starts, indices = lists
        first = second = broad_zeros()
        for k in range(starts[which], starts[which + 1]):
            first += load_broad(pairs, 2 * indices[k])
            second += load_broad(pairs, 2 * indices[k] + 1)
        return first, second

    for n in range(len(queries)):
        query = queries[n]
        energy = lost = narrow_zeros()
        gradient[:] = 0.0
        for bundle in range(len(bundles)):
            frames, beta = bundles[bundle], load_broad(energy_duals, bundle)
            for bunch, amplitude in enumerate(amplitudes):
                own_rows = range(first_rows[bunch], first_rows[bunch + 1])
                for index, row in enumerate(own_rows):
                    put(sums, index, sums_of(query, frames, row))
                for index, pairing in enumerate(range(first_pairings[bunch], first_pairings[bunch + 1])):
                    s, q = gather(sums, rows_of, pairing)
                    u = 1.0 / (1.0 + 0.5 * s)
                    scaled, uq = amplitude * u, u * q
                    # Kahan's sum, or a cluster's many pairings would leave rounding in its symmetry.
                    before, more = energy, lost + fold(scaled * (uq - 0.5 * s * beta))
                    energy = before + more
                    lost = more - (energy - before)
                    put(factors, index, (scaled * u, scaled * u * (beta + 2.0 * uq)))
                for row in own_rows:
                    of_w, of_delta = gather(factors, pairings_of, row)
                    add_gradient(query, frames, row, of_w, of_delta)
        for feature in range(n_features):
            result[n, feature] = total(load_narrow(gradient, feature))
        result[n, n_features] = total(energy + lost)
