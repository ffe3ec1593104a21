"""How a model did on training frames that were left out of its fit."""

from dataclasses import dataclass, replace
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
        force_mae: The mean absolute error of a force component in eV/Å, or NaN if no frame had forces.
        force_rmse: Its root mean square error in eV/Å, or NaN likewise.
        force_coverage: The share of force components inside their 95% interval, or NaN likewise.
        energy_mae: The mean absolute error of a frame's energy in eV, or NaN if no frame had one.
        energy_coverage: The share of energies inside their 95% interval, or NaN likewise.
        threshold: A force uncertainty in eV/Å that frames like the training data rarely exceed.
        dipole_mae: The mean absolute error of a dipole's component in e·Å, or None if it learnt none.
        atom_energy_mae: For a local model, that of the energy in eV/atom, or NaN; otherwise None.
        stress_mae: For a local model, that of a stress's component in eV/Å³, or NaN; otherwise None.
    """

    n_frames: int
    force_mae: float
    force_rmse: float
    force_coverage: float
    energy_mae: float
    energy_coverage: float
    threshold: float
    dipole_mae: float | None = None
    atom_energy_mae: float | None = None
    stress_mae: float | None = None

    @classmethod
    def from_residuals(
        cls,
        force_errors: np.ndarray,
        force_sigmas: np.ndarray,
        energy_errors: np.ndarray,
        energy_sigmas: np.ndarray,
    ) -> Self:
        """Summarise (n, N, 3) and (n,) arrays; an error is NaN where there is no label."""
        force_mae, force_rmse, force_coverage = _summary(force_errors, force_sigmas)
        energy_mae, _, energy_coverage = _summary(energy_errors, energy_sigmas)
        threshold = _threshold(force_sigmas.max(axis=(1, 2)))
        return cls(
            len(force_errors), force_mae, force_rmse, force_coverage, energy_mae, energy_coverage, threshold
        )

    @classmethod
    def from_sites(
        cls,
        force_errors: np.ndarray,
        force_sigmas: np.ndarray,
        energy_errors: np.ndarray,
        energy_sigmas: np.ndarray,
        sizes: np.ndarray,
        stress_errors: np.ndarray,
    ) -> Self:
        """The same for frames of any sizes, from arrays (atoms, 3), (atoms,), (n,), (n,), (n,), (n, 6)."""
        energy_mae, _, energy_coverage = _summary(energy_errors, energy_sigmas)
        # Over atoms, so that it does not depend on the size of the training cells.
        median, upper = np.quantile(force_sigmas, [0.5, 0.99])
        return cls(
            len(sizes),
            *_summary(force_errors, force_sigmas[:, None]),
            energy_mae,
            energy_coverage,
            threshold=float(min(max(4 * median, 2 * upper), _HIGHEST_THRESHOLD)),
            atom_energy_mae=_summary(energy_errors / sizes, np.zeros(1))[0],
            stress_mae=_summary(stress_errors, np.zeros(1))[0],
        )

    def widened(self, threshold: float) -> Self:
        """With room in the threshold for a second, independent uncertainty that has this one."""
        return replace(self, threshold=min(float(np.hypot(self.threshold, threshold)), _HIGHEST_THRESHOLD))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """What a fit shows on n frames that it left out. An error is NaN where there is no label.

    Attributes:
        frames: (n,) their indices in the training data.
        raw: (n, N, families) their raw variances.
        force_errors: (n, N, 3)
        energy_errors: (n,)
    """

    frames: np.ndarray
    raw: np.ndarray
    force_errors: np.ndarray
    energy_errors: np.ndarray

    def summed_with(self, other: Self) -> Self:
        """With the errors of the sum of the two models, on the frames that both left out."""
        frames, ours, theirs = np.intersect1d(self.frames, other.frames, return_indices=True)
        return replace(
            self,
            frames=frames,
            raw=self.raw[ours],
            force_errors=self.force_errors[ours] + other.force_errors[theirs],
            energy_errors=self.energy_errors[ours] + other.energy_errors[theirs],
        )


def _summary(errors: np.ndarray, sigmas: np.ndarray) -> tuple[float, float, float]:
    """The MAE, RMSE and coverage of the errors that are known."""
    known = np.isfinite(errors)
    if not known.any():
        return np.nan, np.nan, np.nan
    misses, is_covered = np.abs(errors[known]), (np.abs(errors) <= Z_95 * sigmas)[known]
    return float(misses.mean()), float(np.sqrt(np.square(misses).mean())), float(is_covered.mean())


def _threshold(largest_sigmas: np.ndarray) -> float:
    """Well beyond most held-out frames, since a run has many more steps than there are of those.

    The last tenth is no guide: in reactive or actively learnt data it holds frames far from all others.
    """
    median, upper = np.quantile(largest_sigmas, [0.5, 0.9])
    return float(min(max(3 * median, 2.5 * upper), _HIGHEST_THRESHOLD))
