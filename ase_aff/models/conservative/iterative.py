"""The matrix-free solver: preconditioned conjugate gradients."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ase_aff.errors import AFFWarning
from ase_aff.models.conservative.covariance import Plan
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.preconditioner import BLOCK_ROWS, Preconditioner
from ase_aff.models.conservative.solver import Solver, blocks_to_reach, independent_components
from ase_aff.progress import Progress
from ase_aff.resources import serial_blas

MAX_ITERATIONS = 500
# Stop when the force residual is this share of the error on held-out frames.
TOLERANCE = 0.1
_HELD_OUT_TOLERANCE = 0.25
# The same for the final energies. The offset between two wells hardly shows in the forces.
_ENERGY_TOLERANCE = 0.15
_ENERGY_LENGTH = 0.1  # Å: times the force error, a floor for the energy's, in case a few frames flatter it


class IterativeSolver(Solver):
    """Never forms K: a product with it is a prediction at the training frames, eq. 6 and 7.

    Each set of frames left out costs a solve, so the held-out blocks are left out all at once.
    """

    name = "iterative"
    tunes_on_held_out = False

    def memory(self, n_atoms: int, n_frames: int) -> float:
        rows = (3 * n_atoms + 1) * n_frames
        rank, block = _nystroem_rank(n_atoms, n_frames), min(rows, BLOCK_ROWS)
        return 8 * (rows * (rank + block / 2) + 3 * rank**2 + 2 * block**2)

    def blocks_to_hold_out(self, sizes: Sequence[int]) -> int:
        wanted = min(sum(sizes) // 6, max(60, sum(sizes) // 20))
        return min(blocks_to_reach(wanted, sizes), len(sizes) - 1)

    def solve(
        self,
        kernel: Kernel,
        plan: Plan,
        frames: Observations,
        pe_sets: Sequence[Sequence[int]],
        held_out: Sequence[int],
        progress: Progress,
    ) -> tuple[np.ndarray, np.ndarray]:
        rank = _nystroem_rank(kernel.structure.n_atoms, len(frames))
        preconditioner = Preconditioner(kernel, plan, frames, pe_sets, rank, sum(held_out), progress)
        with serial_blas():
            return _solve_twice(kernel, frames, preconditioner, sum(held_out), progress)


def _nystroem_rank(n_atoms: int, n_frames: int) -> int:
    """Balances the preconditioner's set-up against the iterations that it saves."""
    return min(3000, 1000 + independent_components(n_atoms) * n_frames // 20)


def _solve_twice(
    kernel: Kernel, frames: Observations, preconditioner: Preconditioner, n_held_out: int, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Solve without the held-out frames, which gives their residuals, then go on from there with them."""
    n_fitted = len(frames) - n_held_out
    duals, residuals = np.zeros(frames.labels.shape), frames.labels
    for n_used, tolerance, stage in (
        (n_fitted, _HELD_OUT_TOLERANCE, "Solving without held-out frames"),
        (len(frames), TOLERANCE, "Solving"),
    ):
        best, start = np.inf, None
        is_used = np.arange(len(frames)) < n_used
        with_forces, with_energy = is_used & frames.has_forces, is_used & frames.has_energy
        # Where every frame has forces, the energies follow from them closely enough for the first solve.
        judges_energies = with_energy.any() and (is_used.all() or not frames.has_forces.all())
        iterates = _iterate(kernel, frames, preconditioner, n_used, duals, residuals)
        for count, (new_duals, new_residuals) in enumerate(iterates, 1):
            if n_used == n_fitted:
                error, energy_error = _errors(kernel, frames, _held_out(frames, new_residuals, n_fitted))
            ratio = _rms(new_residuals[with_forces, :-1]) / (tolerance * error)
            if judges_energies:
                ratio = max(ratio, new_residuals[with_energy, -1].std() / (_ENERGY_TOLERANCE * energy_error))
            if ratio < best:  # the residual does not fall monotonically
                best, duals, residuals = ratio, new_duals, new_residuals
            start = start or ratio
            if best <= 1 or count == MAX_ITERATIONS:
                break
            progress(stage, int(99 * (1 - np.log(best) / np.log(start))), 100)
        progress(stage, 100, 100)
        if n_used == n_fitted:
            held_out = _held_out(frames, residuals, n_fitted)
            error, energy_error = _errors(kernel, frames, held_out)
    if best > 1:
        warnings.warn(
            f"The solver stopped after {MAX_ITERATIONS} iterations with a force residual of "
            f"{1000 * _rms(residuals[with_forces, :-1]):.2g} meV/Å, beside a model error of "
            f"{1000 * error:.2g} meV/Å. The model works, but could be more accurate: allow more memory, or "
            "use fewer frames.",
            AFFWarning,
            stacklevel=2,
        )
    return duals, held_out


def _held_out(frames: Observations, residuals: np.ndarray, n_fitted: int) -> np.ndarray:
    """The last frames' residuals. The energy's constant converges last, so it is refitted."""
    held_out = residuals[n_fitted:].copy()
    if (known := frames.has_energy[:n_fitted]).any():
        held_out[:, -1] -= residuals[:n_fitted, -1][known].mean()
    return held_out


def _errors(kernel: Kernel, frames: Observations, held_out: np.ndarray) -> tuple[float, float]:
    """The model's error in forces and in energies, by the residuals (n, C) of the last frames."""
    last = slice(len(frames) - len(held_out), None)
    of_energies = _rms(held_out[frames.has_energy[last], -1])
    of_forces = _rms(held_out[frames.has_forces[last], :-1]) or of_energies / _ENERGY_LENGTH
    of_forces = max(of_forces, kernel.force_noise)
    floor = _ENERGY_LENGTH * of_forces if frames.has_forces.any() else 0.0
    return of_forces, max(of_energies, kernel.energy_noise, floor)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).mean())) if values.size else 0.0


def _iterate(
    kernel: Kernel,
    frames: Observations,
    preconditioner: Preconditioner,
    n_used: int,
    duals: np.ndarray,
    residuals: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Conjugate gradients on the first `n_used` frames, yielding duals (M, C) and residuals y - K α (M, C).

    The other frames' residuals follow along, and so are their errors.
    """
    used = frames.take(slice(n_used))
    noises = np.square([*[kernel.force_noise] * (frames.labels.shape[1] - 1), kernel.energy_noise])
    direction, previous = np.zeros(duals.shape), np.inf
    while True:
        preconditioned = frames.project(preconditioner.apply(residuals, hold_out=n_used < len(frames)))
        alignment = (preconditioned * residuals).sum()
        direction, previous = preconditioned + alignment / previous * direction, alignment
        response = frames.project(frames.predicted_by(used.posterior_mean(kernel, direction[:n_used])))
        response += noises * direction
        step = alignment / (direction * response).sum()
        duals, residuals = duals + step * direction, residuals - step * response
        yield duals, residuals
