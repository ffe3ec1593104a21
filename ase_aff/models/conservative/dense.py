"""The direct solver: one Cholesky factor of the whole covariance."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve, lapack

from ase_aff.models.conservative.covariance import Plan, label_covariance
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations


def cholesky(lower: np.ndarray) -> np.ndarray:
    """Overwrite the lower triangle of a C-ordered K, and return Fortran-ordered U with K = UᵀU."""
    factor, failed = lapack.dpotrf(lower.T, lower=False, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return factor


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return cho_solve((factor, False), right, check_finite=False)


def solve_dense(
    kernel: Kernel, plan: Plan, frames: Observations, held_out: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The weights (frames, components), and the last frames' residuals when left out a block at a time.

    `held_out` gives the sizes of those blocks. They come last because the trailing corner of K⁻¹, which
    is all that leaving out needs, follows from the same corner of the factor.
    """
    factor = cholesky(label_covariance(kernel, plan, frames))
    weights = solve(factor, frames.labels[frames.independent])

    last = frames.take(slice(len(frames) - sum(held_out), None))
    size = int(last.independent.sum())
    inverse_root = np.triu(lapack.dtrtri(factor[-size:, -size:])[0])
    bounds = np.cumsum(last.independent.sum(axis=1))[np.cumsum(held_out) - 1][:-1]
    misses = [
        np.linalg.solve(rows @ rows.T, part)
        for rows, part in zip(np.split(inverse_root, bounds), np.split(weights[-size:], bounds), strict=True)
    ]
    residuals = last.expand(np.concatenate(misses))
    for residual, rigid, independent in zip(
        residuals[:, :-1], last.rigid, last.independent[:, :-1], strict=True
    ):
        residual[~independent] = -np.linalg.solve(rigid[~independent].T, rigid.T @ residual)
    return frames.expand(weights), residuals
