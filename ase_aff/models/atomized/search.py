"""Searching for a range and a nugget."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import minimize

# Given a range, the mean diagonal of the correlation matrices and a function, to be called once, from the
# nugget to a loss. A change of 0.01 in the loss should mean about 1% in the model's error.
Objective = Callable[[float], tuple[float, Callable[[float], float]]]

# The axes are the decimal logarithms of the range and of the nugget over the mean diagonal.
_BOUNDS = ((-2.0, 3.0), (-15.0, 0.0))
_STARTS = ((-0.5, 0.6, 1.6), (-4.0, -8.0, -12.0))
_STEPS = (0.4, 1.5)
_EVALUATIONS = 50
_UNFACTORISABLE = 1e30


def search(
    objective: Objective,
    *,
    gamma: float | None,
    nugget: float | None,
    start: tuple[float, float] | None,
    report: Callable[[int, int], None],
) -> tuple[float, float]:
    """The range and nugget of least loss, keeping either that is given. `start` replaces the opening scan."""
    free = [axis for axis, given in enumerate((gamma, nugget)) if given is None]
    if gamma is not None and nugget is not None:
        return gamma, nugget
    low, high = np.array([_BOUNDS[axis] for axis in free]).T
    tried: list[tuple[float, float, float]] = []

    def loss_at(point: np.ndarray) -> float:
        report(min(len(tried), _EVALUATIONS - 1), _EVALUATIONS)
        inside = np.clip(point, low, high)
        trial_gamma = gamma or 10 ** inside[0]
        diagonal, loss = objective(trial_gamma)
        trial_nugget = nugget or 10 ** inside[-1] * diagonal
        try:
            value = loss(trial_nugget)
        except np.linalg.LinAlgError:
            value = _UNFACTORISABLE
        tried.append((value, trial_gamma, trial_nugget))
        # A penalty, since clipping alone would flatten the simplex against a bound.
        return value + np.abs(point - inside).sum()

    starts = np.array(list(product(*(_STARTS[axis] for axis in free))))
    if start is not None:
        starts = np.clip(np.log10([[start[0], start[1] / objective(start[0])[0]]])[:, free], low, high)
    best = min(starts, key=loss_at)
    steps = np.diag([_STEPS[axis] for axis in free]) * np.where(best > (low + high) / 2, -1, 1)
    options = {"initial_simplex": [best, *(best + steps)], "xatol": 0.3, "fatol": 1e-3}
    minimize(loss_at, best, method="Nelder-Mead", options={**options, "maxfev": _EVALUATIONS - len(starts)})
    report(_EVALUATIONS, _EVALUATIONS)
    _, best_gamma, best_nugget = min(tried)
    return float(best_gamma), float(best_nugget)
