"""The matrix-free solver: preconditioned conjugate gradients."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_aff.errors import AFFWarning
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.krylov import ENERGY_LENGTH, KrylovSpace
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.preconditioner import BLOCK_ROWS, Preconditioner
from ase_aff.models.conservative.solver import Problem, Solver, blocks_to_reach, independent_components
from ase_aff.progress import Progress
from ase_aff.resources import serial_blas

MAX_ITERATIONS = 250
# Stop when the force residual is this share of the error on held-out frames.
TOLERANCE = 0.08
_HELD_OUT_TOLERANCE = 0.25
# The same for the final energies. The offset between two wells hardly shows in the forces.
_ENERGY_TOLERANCE = 0.15
_MOST_RANK = 4000  # of the preconditioner


@dataclass(frozen=True)
class IterativeSolver(Solver):
    """Never forms K: a product with it is a prediction at the training frames, eq. 6 and 7.

    Each set of frames left out costs a solve, so the held-out blocks are left out all at once.

    Attributes:
        spare_memory: The bytes beyond `memory` that it may spend on a better preconditioner.
    """

    spare_memory: float = 0.0
    name = "iterative"
    tunes_on_held_out = False

    def memory(self, n_atoms: int, n_frames: int) -> float:
        rows = (3 * n_atoms + 1) * n_frames
        rank, block = _least_rank(n_atoms, n_frames), min(rows, BLOCK_ROWS)
        return 8 * (rows * (rank + block / 2 + 2 * MAX_ITERATIONS) + 3 * rank**2 + 2 * block**2)

    def blocks_to_hold_out(self, sizes: Sequence[int]) -> int:
        wanted = min(sum(sizes) // 6, max(60, sum(sizes) // 20))
        return min(blocks_to_reach(wanted, sizes), len(sizes) - 1)

    def solve(self, problem: Problem, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
        kernel, _, frames, _, held_out = problem
        preconditioner = Preconditioner(problem, self._rank(kernel, frames), progress)
        with serial_blas():
            space = KrylovSpace(kernel, frames, preconditioner, MAX_ITERATIONS)
            return _solve_in(space, kernel, frames, sum(held_out), progress)

    def _rank(self, kernel: Kernel, frames: Observations) -> int:
        """Iterations fall as one over the rank, so it grows with the cost of a product beside the set-up."""
        least, rows = _least_rank(kernel.structure.n_atoms, len(frames)), frames.independent.sum()
        quickest = 11 * len(frames) * (kernel.structure.shared.work / rows) ** 0.5
        affordable = least + self.spare_memory / (8 * (frames.labels.size + 6 * _MOST_RANK))
        return int(max(least, min(quickest, affordable, rows / 5, _MOST_RANK)))


def _least_rank(n_atoms: int, n_frames: int) -> int:
    """The preconditioner's, which suits a kernel of little work."""
    return min(3000, 600 + independent_components(n_atoms) * n_frames // 40)


def _solve_in(
    space: KrylovSpace, kernel: Kernel, frames: Observations, n_held_out: int, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """Solve without the held-out frames, which gives their residuals, then go on from there with them."""
    n_fitted = len(frames) - n_held_out
    for n_used, tolerance, most, stage in (
        (n_fitted, _HELD_OUT_TOLERANCE, MAX_ITERATIONS // 2, "Solving without held-out frames"),
        (len(frames), TOLERANCE, MAX_ITERATIONS, "Solving"),
    ):
        space.use(n_used)
        is_used, start = np.arange(len(frames)) < n_used, None
        with_forces, with_energy = is_used & frames.has_forces, is_used & frames.has_energy
        # Where every frame has forces, the energies follow from them closely enough for the first solve.
        judges_energies = with_energy.any() and (is_used.all() or not frames.has_forces.all())
        while True:
            space.extend()
            duals, residuals = space.best()
            if n_used == n_fitted:
                held_out = _held_out(frames, residuals, n_fitted)
                error, energy_error = _errors(kernel, frames, held_out)
            ratio = _rms(residuals[with_forces, :-1]) / (tolerance * error)
            if judges_energies:
                ratio = max(ratio, residuals[with_energy, -1].std() / (_ENERGY_TOLERANCE * energy_error))
            if ratio <= 1 or len(space) == most:
                break
            start = max(start or 0, ratio)
            progress(stage, int(99 * (1 - np.log(ratio) / np.log(start))), 100)
        progress(stage, 100, 100)
    if ratio > 1:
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
    of_forces = _rms(held_out[frames.has_forces[last], :-1]) or of_energies / ENERGY_LENGTH
    of_forces = max(of_forces, kernel.force_noise)
    # In case a few frames flatter the energies.
    floor = ENERGY_LENGTH * of_forces if frames.has_forces.any() else 0.0
    return of_forces, max(of_energies, kernel.energy_noise, floor)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.square(values).mean())) if values.size else 0.0
