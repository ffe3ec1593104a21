"""Errors, and the paper's measures of its 95% intervals."""

from dataclasses import asdict, dataclass

import numpy as np
from ase import units

from ase_aff.errors import AFFError
from ase_aff.models.validation import Z_95

PER_EV = {"meV": 1000.0, "eV": 1.0, "kcal/mol": units.mol / units.kcal}


def per_ev(unit: str) -> float:
    """How many of the unit make one eV."""
    if unit not in PER_EV:
        raise AFFError(f"Cannot report in {unit!r}. Choose from {', '.join(PER_EV)}.")
    return PER_EV[unit]


@dataclass(frozen=True)
class Scores:
    """How well energies or force components were predicted.

    A 95% interval reaches 1.96 uncertainties to each side of the prediction. Where a field has a
    unit, it is eV/Å for forces and eV for energies, which are per molecule, or per atom for a local model.

    Attributes:
        count: How many labels were compared: one a frame for energies, three an atom for forces.
        mae: The mean absolute error, in eV or eV/Å.
        rmse: The root mean square error, in eV or eV/Å.
        mean_error: The mean of predicted minus reference, in eV or eV/Å. No such offset is removed
            from the other scores.
        coverage: The share of labels inside their 95% interval, from 0 to 1. The paper's P_CI.
        interval_length: Those intervals' mean width, in eV or eV/Å. The paper's L_CI.
        normalised_length: That width over the range of the labels, with no unit; or None if they are
            all equal. The paper's L_norm.
        coverage_gap: 0.95 less the coverage: positive when the model is too sure.
    """

    count: int
    mae: float
    rmse: float
    mean_error: float
    coverage: float
    interval_length: float
    normalised_length: float | None
    coverage_gap: float


def score(labels: np.ndarray, predicted: np.ndarray, sigmas: np.ndarray) -> Scores | None:
    """Score the labels that are not NaN; None if there are none."""
    known = np.isfinite(labels)
    if not known.any():
        return None
    errors, sigmas, span = (predicted - labels)[known], sigmas[known], float(np.ptp(labels[known]))
    coverage = float(np.mean(np.abs(errors) <= Z_95 * sigmas))
    length = float(2 * Z_95 * sigmas.mean())
    return Scores(
        *plain_scores(errors),
        mean_error=float(errors.mean()),
        coverage=coverage,
        interval_length=length,
        normalised_length=length / span if span else None,
        coverage_gap=0.95 - coverage,
    )


@dataclass(frozen=True)
class DipoleScores:
    """How well the components of dipoles were predicted. They have no intervals.

    Attributes:
        count: How many were compared, three a frame.
        mae: The mean absolute error, in e·Å.
        rmse: The root mean square error, in e·Å.
    """

    count: int
    mae: float
    rmse: float


@dataclass(frozen=True)
class StressScores:
    """How well the components of stresses were predicted. They have no intervals.

    Attributes:
        count: How many were compared, six a frame.
        mae: The mean absolute error, in eV/Å³.
        rmse: The root mean square error, in eV/Å³.
        mean_error: The mean of predicted minus reference along the diagonal, in eV/Å³.
    """

    count: int
    mae: float
    rmse: float
    mean_error: float


def plain_scores(errors: np.ndarray) -> tuple[int, float, float]:
    """The count, MAE and RMSE."""
    return errors.size, float(np.abs(errors).mean()), float(np.sqrt(np.square(errors).mean()))


def scores_in(scores: Scores | StressScores | None, unit: str) -> dict | None:
    """Scores as a dictionary, with energies in the given unit."""
    if scores is None:
        return None
    scaled = ("mae", "rmse", "mean_error", "interval_length")
    return {name: value * per_ev(unit) if name in scaled else value for name, value in asdict(scores).items()}
