"""What the searches for hyperparameters share: Adam's steps, and shared corrections."""

import numpy as np
from scipy.sparse import csr_array

_BETA_1, _BETA_2 = 0.6, 0.8  # the decay rates: short memories, since there are few steps


class Adam:
    """A run of `steps` uphill, at learning rates (corrections,) that fade over its second half."""

    def __init__(self, steps: int, rates: np.ndarray) -> None:
        self._steps, self._rates = steps, rates
        self._mean = self._square = np.zeros(len(rates))

    def move(self, step: int, gradient: np.ndarray) -> np.ndarray:
        """The change (corrections,) to make at a step, counted from 1."""
        self._mean = _BETA_1 * self._mean + (1 - _BETA_1) * gradient
        self._square = _BETA_2 * self._square + (1 - _BETA_2) * gradient**2
        direction = self._mean / (1 - _BETA_1**step) / (np.sqrt(self._square / (1 - _BETA_2**step)) + 1e-6)
        return min(1, 2 * (self._steps - step + 1) / self._steps) * self._rates * direction


def membership(labels: np.ndarray) -> csr_array:
    """The matrix (items, distinct labels) with a one where an item has that label."""
    columns = np.unique(labels, return_inverse=True)[1]
    return csr_array((np.ones(len(labels)), (np.arange(len(labels)), columns)))
