"""The gradient of the log marginal likelihood, eq. 10.

With K = UᵀU and z = U⁻¹ r for random signs r, zᵀ ∂K z estimates tr(K⁻¹ ∂K). The data is itself one such
sample, so a few of these *probes* add little noise. They spare both the inverse of K and ∂K itself: every
part of the gradient is then that of a quadratic form, eq. 11.
"""

import numpy as np
from scipy.linalg import solve_triangular

from ase_aff.models.algebra import cholesky, cholesky_solve
from ase_aff.models.conservative.covariance import Plan, label_covariance
from ase_aff.models.conservative.derivatives import Gradient, quadratic_gradient, quadratic_parts
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.lanes import WIDE


def likelihood_gradient(kernel: Kernel, plan: Plan, frames: Observations, probes: np.ndarray) -> Gradient:
    """Eq. 10, from random signs `probes` (independent, k). It is exact if probes @ probes.T == k I."""
    factor = cholesky(label_covariance(kernel, plan, frames))
    duals = frames.expand(cholesky_solve(factor, frames.labels[frames.independent]))
    factors = np.r_[0.5, np.full(probes.shape[1], -0.5 / probes.shape[1])]
    return quadratic_gradient(kernel, frames, np.r_[[duals], _vectors(frames, factor, probes)], factors)


def scores(kernel: Kernel, frames: Observations, factor: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """zᵀ (∂K/∂log λ) z (k, relevances) for z = U⁻¹ times each of the `draws` (independent, k).

    k is a multiple of `WIDE`. For normal draws, their variance goes as the Fisher information on log λ.
    """
    bundles = np.split(_vectors(frames, factor, draws), draws.shape[1] // WIDE)
    return np.vstack([quadratic_parts(kernel, frames, bundle, np.ones(WIDE))[0] for bundle in bundles])


def _vectors(frames: Observations, factor: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """U⁻¹ times each of the draws (independent, k), as (k, M, C)."""
    return np.stack([frames.expand(one) for one in solve_triangular(factor, draws, check_finite=False).T])
