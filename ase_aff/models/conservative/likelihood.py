"""The gradient of the log marginal likelihood, eq. 10.

With K = UᵀU and z = U⁻¹ r for random signs r, zᵀ ∂K z estimates tr(K⁻¹ ∂K). The data is itself one such
sample, so a few of these *probes* add little noise. They spare both the inverse of K and ∂K itself: every
part of the gradient is then that of a quadratic form, eq. 11.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ase_aff.models.conservative.algebra import cholesky, cholesky_solve
from ase_aff.models.conservative.covariance import Plan, label_covariance
from ase_aff.models.conservative.kernel import Kernel, Sparsity
from ase_aff.models.conservative.lanes import WIDE, load_wide, store, wide_zeros
from ase_aff.models.conservative.observations import Observations
from ase_aff.resources import compiled, in_parallel


class Gradient(NamedTuple):
    """Derivatives by the logarithms of a kernel's numbers.

    Attributes:
        relevances: (relevances,)
        amplitudes: (terms,)
        noises: (2,) of the forces, then of the energies.
    """

    relevances: np.ndarray
    amplitudes: np.ndarray
    noises: np.ndarray


def likelihood_gradient(kernel: Kernel, plan: Plan, frames: Observations, probes: np.ndarray) -> Gradient:
    """Eq. 10, from random signs `probes` (independent, k). It is exact if probes @ probes.T == k I."""
    factor = cholesky(label_covariance(kernel, plan, frames))
    vectors = [cholesky_solve(factor, frames.labels[frames.independent])]
    vectors += list(solve_triangular(factor, probes, check_finite=False).T)
    factors = np.r_[0.5, np.full(probes.shape[1], -0.5 / probes.shape[1])]
    return quadratic_gradient(
        kernel, frames, np.stack([frames.expand(vector) for vector in vectors]), factors
    )


def scores(kernel: Kernel, frames: Observations, factor: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """zᵀ (∂K/∂log λ) z (k, relevances) for z = U⁻¹ times each of the `draws` (independent, k).

    k is a multiple of `WIDE`. For normal draws, their variance goes as the Fisher information on log λ.
    """
    vectors = np.stack([frames.expand(one) for one in solve_triangular(factor, draws, check_finite=False).T])
    return np.vstack(
        [
            _by_lane(kernel, frames, bundle, np.ones(WIDE))[0]
            for bundle in np.split(vectors, len(vectors) // WIDE)
        ]
    )


def surprise(frames: Observations, factor: np.ndarray) -> float:
    """The log of the typical error with which each label of the later half follows from all before it."""
    later = slice(len(factor) // 2, None)
    whitened = solve_triangular(factor, frames.labels[frames.independent], trans="T", check_finite=False)
    return float(
        np.log(factor.diagonal()[later]).mean() + np.log(np.square(whitened[later]).mean() + 1e-30) / 2
    )


def quadratic_gradient(
    kernel: Kernel, frames: Observations, vectors: np.ndarray, factors: np.ndarray
) -> Gradient:
    """The gradient of Σ factor · zᵀ K z, over `vectors` (k, M, C) and their `factors` (k,)."""
    relevances, amplitudes = _by_lane(kernel, frames, vectors, factors)
    squares = factors @ [np.square(frames.project(vector)).sum(axis=0) for vector in vectors]
    noises = np.array([squares[:-1].sum(), squares[-1]])
    return Gradient(
        relevances.sum(axis=0),
        amplitudes.sum(axis=0),
        2 * noises * np.square([kernel.force_noise, kernel.energy_noise]),
    )


def _by_lane(
    kernel: Kernel, frames: Observations, vectors: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Its parts (lanes, relevances) and (lanes, terms), with the vectors dealt out to the lanes in turn."""
    structure = kernel.structure
    by_feature = np.zeros((len(frames), len(structure.features) + 1, len(vectors) + -len(vectors) % WIDE))
    for k, vector in enumerate(vectors):
        by_feature[:, :-1, k] = structure.features.from_atoms(
            frames.jacobian, vector[:, :-1].reshape(len(frames), -1, 3)
        )
        by_feature[:, -1, k] = vector[:, -1]
    factors = np.r_[factors, np.zeros(-len(factors) % WIDE)]
    pairs = np.column_stack(np.tril_indices(len(frames)))
    parts = in_parallel(
        lambda part, parts: _accumulate(
            np.array_split(pairs, parts)[part],
            frames.values,
            by_feature,
            factors,
            kernel.relevances[structure.sparsity.row_relevance],
            kernel.pairing_amplitudes,
            structure.sparsity,
        ),
        len(frames),
    )
    by_nonzero, by_pairing = (np.sum(arrays, axis=0).T for arrays in zip(*parts, strict=True))
    return (
        kernel.relevances * [np.bincount(structure.sparsity.row_relevance, lane) for lane in by_nonzero],
        np.array([np.bincount(structure.pairing_term, lane) for lane in by_pairing]),
    )


@compiled
def _accumulate(
    pairs: np.ndarray,
    values: np.ndarray,
    by_feature: np.ndarray,
    factors: np.ndarray,
    row_relevances: np.ndarray,
    amplitudes: np.ndarray,
    sparsity: Sparsity,
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of eq. 11 by each non-zero of Λ, and by each pairing's log amplitude.

    `by_feature` (M, F + 1, k) holds each vector's w, then its β. Each lane takes one vector.
    """
    link_a, link_b, pairing_starts, row_link = sparsity[:4]
    n_rows, n_bundles = by_feature.shape[1], by_feature.shape[2] // WIDE
    by_nonzero, by_pairing = np.zeros((len(row_link), WIDE)), np.zeros((len(amplitudes), WIDE))
    squares, by_link = np.empty(len(link_a)), np.empty((3 * len(link_a), WIDE))
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        for bundle in range(n_bundles):
            factor = load_wide(factors, bundle) * (1.0 if a == b else 2.0)
            first_a, first_b = a * n_rows * n_bundles + bundle, b * n_rows * n_bundles + bundle
            for link in range(len(link_a)):
                delta = values[a, link_a[link]] - values[b, link_b[link]]
                w_a = load_wide(by_feature, first_a + link_a[link] * n_bundles)
                w_b = load_wide(by_feature, first_b + link_b[link] * n_bundles)
                squares[link] = delta * delta
                store(by_link, 3 * link, w_a * w_b)
                store(by_link, 3 * link + 1, delta * w_a)
                store(by_link, 3 * link + 2, delta * w_b)
            beta_a = load_wide(by_feature, first_a + (n_rows - 1) * n_bundles)
            beta_b = load_wide(by_feature, first_b + (n_rows - 1) * n_bundles)
            for pairing in range(len(amplitudes)):
                s, h, q_a, q_b = 0.0, wide_zeros(), wide_zeros(), wide_zeros()
                for nonzero in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                    relevance, row = row_relevances[nonzero], 3 * row_link[nonzero]
                    s += relevance * squares[row_link[nonzero]]
                    h += relevance * load_wide(by_link, row)
                    q_a += relevance * load_wide(by_link, row + 1)
                    q_b += relevance * load_wide(by_link, row + 2)
                u = 1.0 / (1.0 + 0.5 * s)
                scale = factor * (amplitudes[pairing] * u)
                first, second, third = (
                    beta_a * beta_b,
                    u * (h + beta_a * q_b - q_a * beta_b),
                    u * u * q_a * q_b,
                )
                store(
                    by_pairing,
                    pairing,
                    load_wide(by_pairing, pairing) + scale * (first + second - 2.0 * third),
                )
                of_h = scale * u
                of_s = of_h * (3.0 * third - second - 0.5 * first)
                of_q_a, of_q_b = of_h * (-2.0 * u * q_b - beta_b), of_h * (beta_a - 2.0 * u * q_a)
                for nonzero in range(pairing_starts[pairing], pairing_starts[pairing + 1]):
                    row = 3 * row_link[nonzero]
                    change = load_wide(by_nonzero, nonzero) + of_s * squares[row_link[nonzero]]
                    change += of_h * load_wide(by_link, row)
                    change += of_q_a * load_wide(by_link, row + 1)
                    store(by_nonzero, nonzero, change + of_q_b * load_wide(by_link, row + 2))
    return by_nonzero, by_pairing
