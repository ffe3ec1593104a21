"""Conjugate gradients that keep every direction, so as to take the best sum of them."""

import numpy as np

from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.preconditioner import Preconditioner

ENERGY_LENGTH = 0.1  # Å: an energy's error over the error of one force component that counts the same


class KrylovSpace:
    """Up to `most` directions for the duals, conjugate under K, with K times each.

    The iterate of conjugate gradients is a poor answer: its residual swings by a factor of a hundred, along
    what the data fixes best. The sum with the least residual gets there in a fraction of the products.
    """

    def __init__(
        self, kernel: Kernel, frames: Observations, preconditioner: Preconditioner, most: int
    ) -> None:
        self._kernel, self._frames, self._preconditioner = kernel, frames, preconditioner
        self._noises = np.square([*[kernel.force_noise] * (frames.labels.shape[1] - 1), kernel.energy_noise])
        self._directions, self._responses = np.zeros((2, most, *frames.labels.shape))
        self._gram = np.zeros((most, most))
        self._residuals, self._size, self._n_used = frames.labels, 0, 0

    def __len__(self) -> int:
        return self._size

    def use(self, n_frames: int) -> None:
        """Fit the first `n_frames` from now on, no fewer than before. The directions so far still serve."""
        self._n_used = n_frames
        for index in range(self._size):
            self._measure(index)

    def extend(self) -> None:
        """Add a direction, for one product with K."""
        frames, size, n_used = self._frames, self._size, self._n_used
        direction = frames.project(self._preconditioner.apply(self._residuals, hold_out=n_used < len(frames)))
        direction -= np.tensordot(np.tensordot(self._responses[:size], direction), self._directions[:size], 1)
        mean = frames.take(slice(n_used)).posterior_mean(self._kernel, direction[:n_used])
        response = frames.project(frames.predicted_by(mean)) + self._noises * direction
        # With nothing left to fit, there is no direction.
        if (square := (direction * response).sum()) > 0:
            self._directions[size], self._responses[size] = direction / square**0.5, response / square**0.5
        self._residuals = (
            self._residuals - (self._directions[size] * self._residuals).sum() * self._responses[size]
        )
        self._measure(size)
        self._size += 1

    def best(self) -> tuple[np.ndarray, np.ndarray]:
        """Duals (M, C) and residuals y - K α (M, C). Those of the frames not in use are their errors."""
        size = self._size
        scales = 1 / np.sqrt(self._gram.diagonal()[:size] + 1e-300)
        scaling = np.outer(scales, scales)
        inverse = np.linalg.pinv(self._gram[:size, :size] * scaling, 1e-15, hermitian=True) * scaling
        weights, residuals = np.zeros(size), self._frames.labels
        for _ in range(2):  # normal equations lose half the digits, which a second pass wins back
            weights += inverse @ np.tensordot(self._responses[:size], self._weighted(residuals))
            residuals = self._frames.labels - np.tensordot(weights, self._responses[:size], 1)
        return np.tensordot(weights, self._directions[:size], 1), residuals

    def _measure(self, index: int) -> None:
        products = np.tensordot(self._responses[: index + 1], self._weighted(self._responses[index]))
        self._gram[index, : index + 1] = self._gram[: index + 1, index] = products

    def _weighted(self, vectors: np.ndarray) -> np.ndarray:
        """(M, C) times the weights of the squared residual. The energy's constant is refitted, so is free."""
        weighted = vectors.copy()
        weighted[self._n_used :] = 0
        if (known := np.flatnonzero(self._frames.has_energy[: self._n_used])).size:
            weighted[known, -1] = (vectors[known, -1] - vectors[known, -1].mean()) / ENERGY_LENGTH**2
        return weighted
