"""How a model did on training frames that were left out of its fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

# Half the width of a normal distribution's 95% interval, in standard deviations.
Z_95 = 1.959964
# eV/Å. This is as large as thermal forces themselves, so a model that unsure is never to be trusted.
_HIGHEST_THRESHOLD = 0.8


@dataclass(frozen=True)
class Validation:
    """A model's figures on training frames that were left out of the solve.

    The same frames calibrated the uncertainty, so the coverages show that the calibration took, and
    only other frames can show that it holds.

    Attributes:
        n_frames: How many frames were left out.
        force_mae: The mean absolute error of a force component, in eV/Å.
        force_rmse: Its root mean square error, in eV/Å.
        force_coverage: The share of force components inside their 95% interval.
        energy_mae: The mean absolute error of a frame's energy in eV, or NaN if no frame had one.
        energy_coverage: The share of energies inside their 95% interval, or NaN likewise.
        threshold: A force uncertainty in eV/Å that frames like the training data rarely exceed.
    """

    n_frames: int
    force_mae: float
    force_rmse: float
    force_coverage: float
    energy_mae: float
    energy_coverage: float
    threshold: float

    @classmethod
    def from_residuals(
        cls,
        force_errors: np.ndarray,
        force_sigmas: np.ndarray,
        energy_errors: np.ndarray,
        energy_sigmas: np.ndarray,
    ) -> Self:
        """Summarise (n, N, 3) and (n,) arrays; an energy error is NaN where there is no label."""
        known = np.isfinite(energy_errors)
        energy_misses = np.abs(energy_errors[known])
        return cls(
            n_frames=len(force_errors),
            force_mae=float(np.abs(force_errors).mean()),
            force_rmse=float(np.sqrt(np.square(force_errors).mean())),
            force_coverage=float((np.abs(force_errors) <= Z_95 * force_sigmas).mean()),
            energy_mae=float(energy_misses.mean()) if known.any() else np.nan,
            energy_coverage=float((energy_misses <= Z_95 * energy_sigmas[known]).mean())
            if known.any()
            else np.nan,
            threshold=_threshold(force_sigmas.max(axis=(1, 2))),
        )


def _threshold(largest_sigmas: np.ndarray) -> float:
    """Well beyond most held-out frames, since a run has many more steps than there are of those.

    The last tenth is no guide: in reactive or actively learnt data it holds frames far from all others.
    """
    median, upper = np.quantile(largest_sigmas, [0.5, 0.9])
    return float(min(max(3 * median, 2.5 * upper), _HIGHEST_THRESHOLD))
