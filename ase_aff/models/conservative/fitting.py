"""Training a conservative model."""

from dataclasses import dataclass, replace

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.errors import AFFError
from ase_aff.models.base import Model
from ase_aff.models.conservative.covariance import Plan, make_plan
from ase_aff.models.conservative.dense import solve_dense
from ase_aff.models.conservative.holdout import calibrate, held_out_last, optimism
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.iterative import solve_iterative
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.model import ConservativeModel, Solution
from ase_aff.models.conservative.novelty import choose_landmarks
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.preconditioner import Preconditioner
from ase_aff.models.conservative.sizing import choose_solver, nystroem_rank
from ase_aff.models.conservative.terms import build_structure
from ase_aff.models.conservative.tuning import schedule, tune
from ase_aff.models.conservative.walls import Walls
from ase_aff.molecule import Molecule
from ase_aff.progress import Progress
from ase_aff.resources import serial_blas

_NOISE_DOUBLINGS = 8
# With fewer frames, the hyperparameters learn enough of each one to flatter its leave-out error.
_FRAMES_THAT_OVERFIT = 100


def fit(
    molecule: Molecule,
    data: Dataset,
    *,
    rng: np.random.Generator,
    progress: Progress,
    memory_limit: int,
    warm_start: Model | None = None,
    walls: bool = True,
    solver: str = "auto",
) -> ConservativeModel:
    """Fit the hyperparameters, solve for the weights, and calibrate on frames left out of the solve."""
    solver = choose_solver(solver, len(molecule.numbers), len(data), memory_limit)
    structure = build_structure(molecule)
    order, held_out = held_out_last(data.positions, solver, rng)
    frames = Observations.of(data.take(order), structure.features)
    space = Hyperparameters(molecule, structure, frames.values)
    job = _Job(molecule, frames, space, make_plan(structure), solver, rng, progress)

    corrections = job.tune(0 if solver == "dense" else sum(held_out), _earlier_corrections(warm_start, space))
    kernel, weights, residuals = job.solve(corrections, held_out)
    if solver == "dense" and len(data) < _FRAMES_THAT_OVERFIT:
        unseen = held_out[-max(1, len(held_out) // 5) :]
        check = replace(job, progress=lambda stage, done, total: progress(f"{stage} (check)", done, total))
        honest = check.solve(check.tune(sum(unseen), None), unseen)[2]
        residuals = residuals * optimism(residuals[-len(honest) :], honest)
    calibration, validation = calibrate(kernel, frames, molecule, held_out, residuals, progress)

    # Refitted, since the constant is what an iterative solve gets right last.
    known = frames.has_energy
    offsets = data.energies[order] - frames.surface(kernel, weights).evaluate(frames.values)[0]
    restore = np.argsort(order)
    solution = Solution(
        kernel,
        corrections,
        weights[restore],
        float(offsets[known].mean()) if known.any() else 0.0,
        Walls.around(molecule, data.positions) if walls else Walls.none(),
        choose_landmarks(kernel, frames.values[restore]),
        calibration,
        solver,
    )
    return ConservativeModel(molecule, data, validation, solution)


@dataclass(frozen=True)
class _Job:
    molecule: Molecule
    frames: Observations
    space: Hyperparameters
    plan: Plan
    solver: str
    rng: np.random.Generator
    progress: Progress

    def tune(self, n_unseen: int, start: np.ndarray | None) -> np.ndarray:
        """Corrections fitted to all but the last `n_unseen` frames."""
        frames = self.frames.take(slice(len(self.frames) - n_unseen))
        stages = schedule(len(frames), len(self.molecule.numbers), warm=start is not None)
        corrections = np.zeros(len(self.space.rates)) if start is None else start
        return tune(self.space, self.plan, frames, corrections, stages, self.rng, self.progress)

    def solve(self, corrections: np.ndarray, held_out: list[int]) -> tuple[Kernel, np.ndarray, np.ndarray]:
        """The kernel that could be solved, its weights, and the held-out residuals."""
        for _ in range(_NOISE_DOUBLINGS):
            kernel = self.space.kernel(corrections)
            try:
                return kernel, *self._solve_with(kernel, held_out)
            except np.linalg.LinAlgError:
                corrections = self.space.noisier(corrections)
        raise AFFError(
            "The labels could not be fitted. Check their units, and that they suit the geometries."
        )

    def _solve_with(self, kernel: Kernel, held_out: list[int]) -> tuple[np.ndarray, np.ndarray]:
        frames, progress = self.frames, self.progress
        if self.solver == "dense":
            progress("Solving", 0, 1)
            result = solve_dense(kernel, self.plan, frames, held_out)
            progress("Solving", 1, 1)
            return result
        rank = nystroem_rank(len(self.molecule.numbers), len(frames))
        approximate = Preconditioner(
            kernel, self.plan, frames, self.molecule.pe_sets, rank, sum(held_out), progress
        )
        with serial_blas():
            return solve_iterative(kernel, frames, approximate, sum(held_out), progress)


def _earlier_corrections(earlier: Model | None, space: Hyperparameters) -> np.ndarray | None:
    """Those of an earlier model, unless new frames have changed the bonds and so the terms."""
    if not isinstance(earlier, ConservativeModel):
        return None
    corrections, features = earlier._solution.corrections, earlier._solution.kernel.structure.features
    same = np.array_equal(features.primitives, space.structure.features.primitives)
    return corrections if same and len(corrections) == len(space.rates) else None
