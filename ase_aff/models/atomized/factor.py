"""Cholesky factors of nearly singular covariances, and the left-out predictions that they give cheaply."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack


class Factor:
    """L such that L Lᵀ = matrix + nugget I, packed into half the memory of a square."""

    def __init__(self, matrix: np.ndarray, nugget: float, *, corner: int = 0) -> None:
        """Factorise from the lower triangle, destroying `matrix`; raise LinAlgError if rounding forbids it.

        `left_out` can reach the last `corner` rows.
        """
        size = len(matrix)
        matrix.flat[:: size + 1] += nugget
        upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("the nugget is lost in rounding")
        self.log_determinant = 2 * float(np.log(upper.diagonal()).sum())
        self._corner = np.triu(upper[size - corner :, size - corner :])
        self._packed = lapack.dtrttf(upper)[0]

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """L⁻¹ columns."""
        return self._substitute(columns, "T")

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """(L Lᵀ)⁻¹ columns."""
        return self._substitute(self.whiten(columns), "N")

    def left_out(self, weights: np.ndarray, sizes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Residuals and their variances in the corner, predicting each run of rows from all other rows.

        `weights` is `solve(labels)`, and the runs' `sizes` add up to the corner. With Q the inverse
        covariance, a run B has covariance (Q_BB)⁻¹ and residual (Q_BB)⁻¹ weights_B. The corner of Q
        depends on the corner of L alone.
        """
        root = lapack.dtrtri(self._corner)[0]  # Q = root rootᵀ
        self._corner = np.empty((0, 0))
        residuals, variances = [], []
        cuts = np.cumsum(sizes)[:-1]
        for rows, weight in zip(np.split(root, cuts), np.split(weights[-len(root) :], cuts), strict=True):
            covariance = np.linalg.inv(rows @ rows.T)
            residuals.append(covariance @ weight)
            variances.append(covariance.diagonal())
        return np.concatenate(residuals), np.concatenate(variances)

    def _substitute(self, columns: np.ndarray, transpose: str) -> np.ndarray:
        solved = lapack.dtfsm(1.0, self._packed, columns.reshape(len(columns), -1), trans=transpose)
        return solved.reshape(columns.shape)


def factorise_again(matrix: Callable[[], np.ndarray], nugget: float) -> Factor:
    """Repeat a factorisation that worked in training, perhaps under a BLAS that rounds differently."""
    for _ in range(3):
        with suppress(np.linalg.LinAlgError):
            return Factor(matrix(), nugget)
        nugget *= 4
    return Factor(matrix(), nugget)
