"""Training a conservative model."""

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.data.selection import validation_blocks
from ase_aff.errors import AFFError
from ase_aff.models.base import Model
from ase_aff.models.conservative.calibration import Calibration
from ase_aff.models.conservative.covariance import Plan, make_plan
from ase_aff.models.conservative.dense import solve_dense
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.iterative import solve_iterative
from ase_aff.models.conservative.kernel import Kernel, Structure
from ase_aff.models.conservative.model import ConservativeModel, Solution
from ase_aff.models.conservative.novelty import Novelty, choose_landmarks
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.preconditioner import Preconditioner
from ase_aff.models.conservative.sizing import choose_solver, nystroem_rank
from ase_aff.models.conservative.terms import build_structure
from ase_aff.models.conservative.tuning import schedule, tune
from ase_aff.models.conservative.walls import Walls
from ase_aff.models.validation import Validation
from ase_aff.molecule import Molecule
from ase_aff.progress import Progress

_NOISE_DOUBLINGS = 8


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
    plan = make_plan(structure)
    order, held_out = _held_out_last(data, solver, rng)
    frames = Observations.of(data.take(order), structure.features)

    space = Hyperparameters(molecule, structure, frames.values)
    earlier = _earlier_corrections(warm_start, structure, len(space.rates))
    stages = schedule(len(data), structure.n_atoms, warm=earlier is not None)
    start = np.zeros(len(space.rates)) if earlier is None else earlier
    corrections = tune(space, plan, frames, start, stages, rng, progress)

    for _ in range(_NOISE_DOUBLINGS):
        kernel = space.kernel(corrections)
        try:
            weights, residuals = _solve(solver, kernel, plan, frames, molecule, held_out, progress)
            break
        except np.linalg.LinAlgError:
            corrections = space.noisier(corrections)
    else:
        raise AFFError(
            "The labels could not be fitted. Check their units, and that they suit the geometries."
        )

    # Refitted, since the constant is what an iterative solve gets right last.
    offsets = data.energies[order] - frames.surface(kernel, weights).evaluate(frames.values)[0]
    constant = float(offsets[frames.has_energy].mean()) if frames.has_energy.any() else 0.0
    calibration, validation = _calibrate(kernel, frames, molecule, held_out, residuals, progress)
    restore = np.argsort(order)
    solution = Solution(
        kernel,
        corrections,
        weights[restore],
        constant,
        Walls.around(molecule, data.positions) if walls else Walls.none(),
        choose_landmarks(kernel, frames.values[restore]),
        calibration,
        solver,
    )
    return ConservativeModel(molecule, data, validation, solution)


def _held_out_last(data: Dataset, solver: str, rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """A random order of the frames, and the sizes of the blocks at its end that are to be held out."""
    blocks = validation_blocks(data.positions)
    blocks = [blocks[index] for index in rng.permutation(len(blocks))]
    # The dense solver leaves out one block at a time, the iterative one all at once.
    wanted = 100 if solver == "dense" else min(len(data) // 6, max(50, len(data) // 20))
    count = int(np.searchsorted(np.cumsum([len(block) for block in blocks]), wanted)) + 1
    if solver == "iterative":
        count = min(count, len(blocks) - 1)
    fitted = rng.permutation(np.concatenate([np.zeros(0, int), *blocks[count:]]))
    return np.concatenate([fitted, *blocks[:count]]), [len(block) for block in blocks[:count]]


def _earlier_corrections(earlier: Model | None, structure: Structure, size: int) -> np.ndarray | None:
    """Those of an earlier model, unless new frames have changed the bonds and so the terms."""
    if not isinstance(earlier, ConservativeModel):
        return None
    solution = earlier._solution
    same = np.array_equal(solution.kernel.structure.features.primitives, structure.features.primitives)
    return solution.corrections if same and len(solution.corrections) == size else None


def _solve(
    solver: str,
    kernel: Kernel,
    plan: Plan,
    frames: Observations,
    molecule: Molecule,
    held_out: list[int],
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    if solver == "dense":
        progress("Solving", 0, 1)
        result = solve_dense(kernel, plan, frames, held_out)
        progress("Solving", 1, 1)
        return result
    rank = nystroem_rank(len(molecule.numbers), len(frames))
    preconditioner = Preconditioner(kernel, plan, frames, molecule.pe_sets, rank, sum(held_out), progress)
    return solve_iterative(kernel, frames, preconditioner, sum(held_out), progress)


def _calibrate(
    kernel: Kernel,
    frames: Observations,
    molecule: Molecule,
    held_out: list[int],
    residuals: np.ndarray,
    progress: Progress,
) -> tuple[Calibration, Validation]:
    first = len(frames) - len(residuals)
    # A landmark has no novelty, so a frame is judged by landmarks chosen without it: in folds small
    # enough that those are much like the final ones.
    n_folds = min(len(held_out), -(-10 * len(residuals) // len(frames)))
    ends = first + np.cumsum(held_out)[[part[-1] for part in np.array_split(range(len(held_out)), n_folds)]]
    exposures = []
    for done, (start, end) in enumerate(zip([first, *ends], ends, strict=False)):
        progress("Calibrating", done, n_folds)
        others = np.delete(frames.values, slice(start, end), axis=0)
        novelty = Novelty(kernel, others, choose_landmarks(kernel, others))
        exposures.append(novelty.exposures(frames.values[start:end], frames.jacobian[start:end]))
    force_errors = residuals[:, :-1].reshape(len(residuals), -1, 3)
    energy_errors = np.where(frames.has_energy[first:], residuals[:, -1], np.nan)
    calibration = Calibration.fit(np.concatenate(exposures), force_errors, energy_errors, molecule.pe_sets)
    of_energy, of_atoms = calibration.variances(np.concatenate(exposures))
    progress("Calibrating", n_folds, n_folds)
    sigmas = np.sqrt(of_atoms)[:, :, None]
    return calibration, Validation.from_residuals(force_errors, sigmas, energy_errors, np.sqrt(of_energy))
