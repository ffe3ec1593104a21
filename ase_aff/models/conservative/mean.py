"""The GP's posterior mean, eq. 6, with its gradient and Hessian."""

from functools import partial, reduce
from typing import Self

import numpy as np

from ase_aff.models.conservative.kernel import Kernel, Sparsity
from ase_aff.models.conservative.lanes import WIDE, in_bundles, load_wide, store, total, wide_zeros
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
        self._bundles = in_bundles(np.stack([values, gradient_duals], axis=2))
        self._energy_bundles = in_bundles(energy_duals)
        # Kept out of `evaluate`: at long length scales its huge parts would drown the energy in rounding.
        self.offset = kernel.pairing_amplitudes.sum() * energy_duals.sum()
        sparsity, parents, terms = kernel.structure.shared
        amplitudes = np.where(terms < 0, 0, kernel.amplitudes[terms])
        self._matrix = (*kernel.nonzeros(sparsity), amplitudes, parents, sparsity)
        self._work = len(values) * len(sparsity.row_link)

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

        Threads divide the training frames, not the queries, so that a single step is shared too.
        """
        bundles = slice(part * len(self._bundles) // parts, (part + 1) * len(self._bundles) // parts)
        return _evaluate(queries, self._bundles[bundles], self._energy_bundles[bundles], *self._matrix)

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
    row_relevances: np.ndarray,
    column_relevances: np.ndarray,
    amplitudes: np.ndarray,
    parents: np.ndarray,
    sparsity: Sparsity,
) -> np.ndarray:
    """Eq. 6 less the offset, and eq. 7. Each lane takes one training frame.

    Three passes: Δ² and Δ w for each link; s and q, and so the energy, for each pairing; then back to the
    links for the gradient. The rows are those of `KernelStructure.shared`.
    """
    link_a, link_b, pairing_starts, row_link, _, _, link_starts, column_pairing, _ = sparsity
    n_features = queries.shape[1]
    result = np.empty((len(queries), n_features + 1))
    by_link = np.empty((2 * len(link_a), WIDE))
    by_pairing = np.empty((2 * len(amplitudes), WIDE))
    gradient, banked = np.empty((n_features, WIDE)), np.empty((1, WIDE))
    for n in range(len(queries)):
        query = queries[n]
        energy = wide_zeros()
        gradient[:] = banked[:] = 0.0
        for bundle in range(len(bundles)):
            first = 2 * n_features * bundle
            for link in range(len(link_a)):
                row = first + 2 * link_b[link]
                delta = query[link_a[link]] - load_wide(bundles, row)
                store(by_link, 2 * link, delta * delta)
                store(by_link, 2 * link + 1, delta * load_wide(bundles, row + 1))
            beta = load_wide(energy_duals, bundle)
            common_s, common_q = wide_zeros(), wide_zeros()
            for pairing in range(len(amplitudes)):
                parent = parents[pairing]
                s, q = (common_s, common_q) if parent >= 0 else (wide_zeros(), wide_zeros())
                for nonzero in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                    s += row_relevances[nonzero] * load_wide(by_link, 2 * row_link[nonzero])
                    q += row_relevances[nonzero] * load_wide(by_link, 2 * row_link[nonzero] + 1)
                if amplitudes[pairing] == 0:  # a parent, whose children follow at once
                    common_s, common_q = s, q
                    store(by_pairing, 2 * pairing, wide_zeros())
                    store(by_pairing, 2 * pairing + 1, wide_zeros())
                    continue
                u = 1.0 / (1.0 + 0.5 * s)
                scaled, uq = amplitudes[pairing] * u, u * q
                energy += scaled * (uq - 0.5 * s * beta)
                if pairing % 32 == 31:
                    # Kahan's sum, or a cluster's many pairings would leave rounding in its symmetry.
                    before = load_wide(banked, 0)
                    store(banked, 0, before + energy)
                    energy = energy - (load_wide(banked, 0) - before)
                of_w, of_delta = scaled * u, scaled * u * (beta + 2.0 * uq)
                store(by_pairing, 2 * pairing, of_w)
                store(by_pairing, 2 * pairing + 1, of_delta)
                if parent >= 0:
                    store(by_pairing, 2 * parent, load_wide(by_pairing, 2 * parent) + of_w)
                    store(by_pairing, 2 * parent + 1, load_wide(by_pairing, 2 * parent + 1) + of_delta)
            for link in range(len(link_a)):
                of_w, of_delta = wide_zeros(), wide_zeros()
                for nonzero in range(link_starts[link], link_starts[link + 1]):
                    of_w += column_relevances[nonzero] * load_wide(by_pairing, 2 * column_pairing[nonzero])
                    of_delta += column_relevances[nonzero] * load_wide(
                        by_pairing, 2 * column_pairing[nonzero] + 1
                    )
                feature, row = link_a[link], first + 2 * link_b[link]
                change = of_w * load_wide(bundles, row + 1) - of_delta * (
                    query[feature] - load_wide(bundles, row)
                )
                store(gradient, feature, load_wide(gradient, feature) + change)
        for feature in range(n_features):
            result[n, feature] = total(load_wide(gradient, feature))
        result[n, n_features] = total(load_wide(banked, 0) + energy)
    return result
