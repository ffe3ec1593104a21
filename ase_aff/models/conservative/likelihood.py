"""The gradient of the log marginal likelihood.

It is ½ αᵀ ∂K α - ½ tr(K⁻¹ ∂K). With K = UᵀU and z = U⁻¹ r for random signs r, zᵀ ∂K z estimates the
trace. The data is itself one such sample, so a few probes add little noise, and they spare both the
inverse of K and ∂K itself: each is one more lane in a sum over pairs of frames.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ase_aff.models.conservative.covariance import Plan, label_covariance
from ase_aff.models.conservative.dense import cholesky, solve
from ase_aff.models.conservative.kernel import Kernel, Sparsity
from ase_aff.models.conservative.lanes import WIDE, load_wide, store, wide_zeros
from ase_aff.models.conservative.observations import Observations
from ase_aff.resources import compiled, in_parallel


class Gradient(NamedTuple):
    """Derivatives by the logarithms of a kernel's numbers."""

    weights: np.ndarray
    amplitudes: np.ndarray
    noises: np.ndarray  # force, energy


def likelihood_gradient(kernel: Kernel, plan: Plan, frames: Observations, probes: np.ndarray) -> Gradient:
    """Exact if `probes` (independent components, k) has probes @ probes.T == k I."""
    factor = cholesky(label_covariance(kernel, plan, frames))
    vectors = [solve(factor, frames.labels[frames.independent])]
    vectors += list(solve_triangular(factor, probes, check_finite=False).T)
    shares = np.r_[0.5, np.full(probes.shape[1], -0.5 / probes.shape[1])]
    return quadratic_gradient(kernel, frames, np.stack([frames.expand(vector) for vector in vectors]), shares)


def quadratic_gradient(
    kernel: Kernel, frames: Observations, vectors: np.ndarray, shares: np.ndarray
) -> Gradient:
    """The gradient of Σ share · vᵀ K v over `vectors` (k, frames, components)."""
    structure = kernel.structure
    folded = np.zeros((len(frames), len(structure.features) + 1, len(vectors) + -len(vectors) % WIDE))
    noises = np.zeros(2)
    for k, vector in enumerate(vectors):
        folded[:, :-1, k] = structure.features.from_atoms(
            frames.jacobian, vector[:, :-1].reshape(len(frames), -1, 3)
        )
        folded[:, -1, k] = vector[:, -1]
        squares = np.square(frames.project(vector))
        noises += shares[k] * np.array([squares[:, :-1].sum(), squares[:, -1].sum()])
    shares = np.r_[shares, np.zeros(-len(shares) % WIDE)]
    pairs = np.column_stack(np.tril_indices(len(frames)))
    parts = in_parallel(
        lambda part, parts: _accumulate(
            np.array_split(pairs, parts)[part],
            frames.values,
            folded,
            shares,
            kernel.weights[structure.sparsity.cell_weight],
            kernel.pairing_amplitudes,
            structure.sparsity,
        ),
        len(frames),
    )
    by_cell, by_pairing = (sum(arrays).sum(axis=1) for arrays in zip(*parts, strict=True))
    return Gradient(
        kernel.weights * np.bincount(structure.sparsity.cell_weight, by_cell),
        np.bincount(structure.pairing_term, by_pairing),
        2 * noises * np.square([kernel.force_noise, kernel.energy_noise]),
    )


@compiled
def _accumulate(
    pairs: np.ndarray,
    values: np.ndarray,
    folded: np.ndarray,
    shares: np.ndarray,
    cell_weights: np.ndarray,
    amplitudes: np.ndarray,
    sparsity: Sparsity,
) -> tuple[np.ndarray, np.ndarray]:
    """For weights w of the gradients and β of the energies, a pairing's part of vᵀ K v is

    u² h - 2 u³ p_a p_b + u² (β_a p_b - p_a β_b) + u β_a β_b,   h = Σ Λ w_a w_b,   p_a = Σ Λ Δ w_a.
    """
    link_a, link_b, pairing_starts, cell_link = sparsity[:4]
    n_rows, n_groups = folded.shape[1], folded.shape[2] // WIDE
    by_cell, by_pairing = np.zeros((len(cell_link), WIDE)), np.zeros((len(amplitudes), WIDE))
    squares, by_link = np.empty(len(link_a)), np.empty((3 * len(link_a), WIDE))
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        for group in range(n_groups):
            share = load_wide(shares, group) * (1.0 if a == b else 2.0)
            first_a, first_b = a * n_rows * n_groups + group, b * n_rows * n_groups + group
            for link in range(len(link_a)):
                delta = values[a, link_a[link]] - values[b, link_b[link]]
                w_a = load_wide(folded, first_a + link_a[link] * n_groups)
                w_b = load_wide(folded, first_b + link_b[link] * n_groups)
                squares[link] = delta * delta
                store(by_link, 3 * link, w_a * w_b)
                store(by_link, 3 * link + 1, delta * w_a)
                store(by_link, 3 * link + 2, delta * w_b)
            beta_a = load_wide(folded, first_a + (n_rows - 1) * n_groups)
            beta_b = load_wide(folded, first_b + (n_rows - 1) * n_groups)
            for pairing in range(len(amplitudes)):
                s, h, p_a, p_b = 0.0, wide_zeros(), wide_zeros(), wide_zeros()
                for cell in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                    weight, row = cell_weights[cell], 3 * cell_link[cell]
                    s += weight * squares[cell_link[cell]]
                    h += weight * load_wide(by_link, row)
                    p_a += weight * load_wide(by_link, row + 1)
                    p_b += weight * load_wide(by_link, row + 2)
                u = 1.0 / (1.0 + 0.5 * s)
                scale = share * (amplitudes[pairing] * u)
                first, second, third = (
                    beta_a * beta_b,
                    u * (h + beta_a * p_b - p_a * beta_b),
                    u * u * p_a * p_b,
                )
                store(
                    by_pairing,
                    pairing,
                    load_wide(by_pairing, pairing) + scale * (first + second - 2.0 * third),
                )
                of_h = scale * u
                of_s = of_h * (3.0 * third - second - 0.5 * first)
                of_p_a, of_p_b = of_h * (-2.0 * u * p_b - beta_b), of_h * (beta_a - 2.0 * u * p_a)
                for cell in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                    row = 3 * cell_link[cell]
                    change = load_wide(by_cell, cell) + of_s * squares[cell_link[cell]]
                    change += of_h * load_wide(by_link, row)
                    change += of_p_a * load_wide(by_link, row + 1)
                    store(by_cell, cell, change + of_p_b * load_wide(by_link, row + 2))
    return by_cell, by_pairing
