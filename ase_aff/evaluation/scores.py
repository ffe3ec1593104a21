"""Errors, and the paper's measures of its 95% intervals."""

from dataclasses import asdict, dataclass
from typing import Self

import numpy as np
from ase import units

from ase_aff.errors import AFFError
from ase_aff.models.validation import Z_95

PER_EV = {"eV": 1.0, "kcal/mol": units.mol / units.kcal}


def per_ev(unit: str) -> float:
    """How many of the unit make one eV."""
    if unit not in PER_EV:
        raise AFFError(f"Cannot report in {unit!r}. Choose from {', '.join(PER_EV)}.")
    return PER_EV[unit]


@dataclass(frozen=True)
class Scores:
    """How well energies (eV) or force components (eV/Å) were predicted."""

    count: int
    mae: float
    rmse: float
    mean_error: float  # predicted minus reference
    coverage: float  # P_CI: the share of labels inside their 95% interval
    interval_length: float  # L_CI: those intervals' mean length
    normalised_length: float | None  # L_CI over the range of the labels; None if they are all equal
    coverage_gap: float  # 0.95 - P_CI

    @classmethod
    def _of(cls, labels: np.ndarray, predicted: np.ndarray, sigmas: np.ndarray) -> Self | None:
        """Score the labels that are not NaN; None if there are none."""
        known = np.isfinite(labels)
        if not known.any():
            return None
        errors, sigmas, span = (predicted - labels)[known], sigmas[known], float(np.ptp(labels[known]))
        coverage = float(np.mean(np.abs(errors) <= Z_95 * sigmas))
        length = float(2 * Z_95 * sigmas.mean())
        return cls(
            count=errors.size,
            mae=float(np.abs(errors).mean()),
            rmse=float(np.sqrt(np.square(errors).mean())),
            mean_error=float(errors.mean()),
            coverage=coverage,
            interval_length=length,
            normalised_length=length / span if span else None,
            coverage_gap=0.95 - coverage,
        )


def scores_in(scores: Scores | None, unit: str) -> dict | None:
    """Scores as a dictionary, with energies in the given unit."""
    if scores is None:
        return None
    scaled = ("mae", "rmse", "mean_error", "interval_length")
    return {name: value * per_ev(unit) if name in scaled else value for name, value in asdict(scores).items()}
