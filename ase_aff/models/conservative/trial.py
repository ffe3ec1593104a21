"""How well a fit to a batch of frames predicts others, and the gradient of that: "Trials" in docs/methods.md.

The likelihood learns from a batch's own labels. For the same Cholesky factor a trial learns from several
times as many, and judges the kernel at the batch's full size, not over all the sizes up to it.
"""

import numpy as np

from ase_aff.models.algebra import cholesky, cholesky_solve
from ase_aff.models.conservative.covariance import Plan, label_covariance
from ase_aff.models.conservative.derivatives import Gradient, bilinear_gradient
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations

_LEAST_ERROR = 1e-12  # in eV or eV/Å, so that an exact prediction has a logarithm


class Trial:
    """Fit the first `n_fitted` of the frames, and predict the rest.

    Attributes:
        batch: The fitted frames.
        factor: The U of their K.
        log_error: The loss over the number of labels: the log of their typical error.
        misfit: yᵀ K⁻¹ y over the batch's labels. K times this is the likeliest multiple of K.
    """

    def __init__(self, kernel: Kernel, plan: Plan, frames: Observations, n_fitted: int) -> None:
        self._kernel, self._frames = kernel, frames
        self.batch, self._others = frames.take(slice(n_fitted)), frames.take(slice(n_fitted, None))
        self.factor = cholesky(label_covariance(kernel, plan, self.batch))
        self._duals = self._solve(self.batch.labels)
        self.misfit = float((self._duals * self.batch.labels).sum() / len(self.factor))
        predicted = self._others.predicted_by(self.batch.posterior_mean(kernel, self._duals))
        self.log_error, self._slopes = _loss(self._others, self._others.labels - predicted)

    def gradient(self) -> Gradient:
        """That of minus the loss."""
        carried_back = self.batch.predicted_by(self._others.posterior_mean(self._kernel, self._slopes))
        left = np.vstack([-self._solve(carried_back), self._slopes])
        return bilinear_gradient(self._kernel, self._frames, left, self._duals)

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        return self.batch.expand(cholesky_solve(self.factor, vectors[self.batch.independent]))


def _loss(frames: Observations, residuals: np.ndarray) -> tuple[float, np.ndarray]:
    """The loss over the number of labels, and the loss's derivatives ψ (n, C) by the residuals (n, C)."""
    slopes, counts = np.zeros(residuals.shape), frames.independent.sum(axis=0)
    with_forces, with_energy, total = frames.has_forces, frames.has_energy, 0.0
    if with_forces.any():
        log_error, by_atom = _log_mean_length(residuals[with_forces, :-1].reshape(-1, 3))
        slopes[with_forces, :-1] = counts[:-1].sum() * by_atom.reshape(with_forces.sum(), -1)
        total += counts[:-1].sum() * log_error
    if with_energy.sum() > 1:  # the energy's constant is refitted, so it is free
        energies = residuals[with_energy, -1:]
        log_error, by_frame = _log_mean_length(energies - energies.mean())
        slopes[with_energy, -1:] = counts[-1] * (by_frame - by_frame.mean())
        total += counts[-1] * log_error
    return total / max(counts.sum(), 1), slopes


def _log_mean_length(vectors: np.ndarray) -> tuple[float, np.ndarray]:
    """That of the vectors (n, k), and its derivatives (n, k) by them."""
    lengths = np.hypot(np.linalg.norm(vectors, axis=1, keepdims=True), _LEAST_ERROR)
    return float(np.log(lengths.mean())), vectors / (lengths * lengths.sum())
