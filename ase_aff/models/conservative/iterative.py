"""The matrix-free solver: preconditioned conjugate gradients."""

import warnings
from collections.abc import Iterator

import numpy as np

from ase_aff.errors import AFFWarning
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.preconditioner import Preconditioner
from ase_aff.progress import Progress

MAX_ITERATIONS = 500
# Stop when the force residual is this share of the error on held-out frames.
TOLERANCE = 0.1
_HELD_OUT_TOLERANCE = 0.25


def solve_iterative(
    kernel: Kernel, frames: Observations, preconditioner: Preconditioner, n_held_out: int, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """The weights (frames, components), and the last frames' residuals in a first solve without them."""
    n_fitted = len(frames) - n_held_out
    weights, residuals = np.zeros(frames.labels.shape), frames.labels
    for n_used, tolerance, stage in (
        (n_fitted, _HELD_OUT_TOLERANCE, "Solving without held-out frames"),
        (len(frames), TOLERANCE, "Solving"),
    ):
        best, start = np.inf, None
        iterates = _iterate(kernel, frames, preconditioner, n_used, weights, residuals)
        for count, (new_weights, new_residuals) in enumerate(iterates, 1):
            if n_used == n_fitted:
                error = max(_force_rms(new_residuals[n_fitted:]), kernel.force_noise)
            # The residual does not fall monotonically.
            if (ratio := _force_rms(new_residuals[:n_used]) / (tolerance * error)) < best:
                best, weights, residuals = ratio, new_weights, new_residuals
            start = start or ratio
            if best <= 1 or count == MAX_ITERATIONS:
                break
            progress(stage, int(99 * (1 - np.log(best) / np.log(start))), 100)
        progress(stage, 100, 100)
        if n_used == n_fitted:
            held_out = residuals[n_fitted:].copy()
            error = max(_force_rms(held_out), kernel.force_noise)
            # The energy's constant converges last, so it is refitted, here as in the final model.
            if (known := frames.has_energy[:n_fitted]).any():
                held_out[:, -1] -= residuals[:n_fitted, -1][known].mean()
    if best > 1:
        warnings.warn(
            f"The solver stopped after {MAX_ITERATIONS} iterations with a force residual of "
            f"{1000 * best * TOLERANCE * error:.2g} meV/Å, beside a model error of {1000 * error:.2g} meV/Å. "
            "The model works, but could be more accurate: allow more memory, or use fewer frames.",
            AFFWarning,
            stacklevel=2,
        )
    return weights, held_out


def _force_rms(residuals: np.ndarray) -> float:
    return float(np.sqrt(np.square(residuals[:, :-1]).mean()))


def _iterate(
    kernel: Kernel,
    frames: Observations,
    preconditioner: Preconditioner,
    n_used: int,
    weights: np.ndarray,
    residuals: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Fit the first `n_used` frames. The others' residuals follow along, and so are their errors."""
    used = frames.take(slice(n_used))
    noises = np.square([*[kernel.force_noise] * (frames.labels.shape[1] - 1), kernel.energy_noise])
    direction, previous = np.zeros(weights.shape), np.inf
    while True:
        preconditioned = frames.project(preconditioner.apply(residuals, hold_out=n_used < len(frames)))
        alignment = (preconditioned * residuals).sum()
        direction, previous = preconditioned + alignment / previous * direction, alignment
        response = frames.project(frames.predicted_by(used.surface(kernel, direction[:n_used])))
        response += noises * direction
        step = alignment / (direction * response).sum()
        weights, residuals = weights + step * direction, residuals - step * response
        yield weights, residuals
