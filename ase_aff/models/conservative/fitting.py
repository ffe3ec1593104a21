"""Training a conservative model."""

from dataclasses import dataclass, replace

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.domains.base import Domain
from ase_aff.errors import AFFError
from ase_aff.models.conservative.holdout import calibrated, held_out_errors, held_out_last, optimism
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.inducing import USUAL_POINTS, choose_inducing_points, points_for_a_reaction
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.numberings import Numberings
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.potential import ConservativePotential
from ase_aff.models.conservative.sizing import choose_solver
from ase_aff.models.conservative.solution import Solution, fitted_frames
from ase_aff.models.conservative.solver import Problem, Solver
from ase_aff.models.conservative.terms import build_structure
from ase_aff.models.conservative.tuning import is_ample, schedule, tune
from ase_aff.models.conservative.walls import Walls
from ase_aff.models.job import Effort, TrainingJob
from ase_aff.models.potential import Potential
from ase_aff.models.validation import HeldOut, Validation
from ase_aff.molecule.structure import Molecule
from ase_aff.progress import Progress, for_part

_NOISE_DOUBLINGS = 8
# With fewer frames of forces, the hyperparameters learn enough of each one to flatter its leave-out error.
_FRAMES_THAT_OVERFIT = 100
# Unless each has this many labels, as in a cluster of like molecules.
_LABELS_PER_CORRECTION = 20


def fit(
    domain: Domain,
    dataset: Dataset,
    job: TrainingJob,
    rng: np.random.Generator,
    *,
    walls: bool = True,
    solver: str = "auto",
) -> tuple[ConservativePotential, Validation, HeldOut]:
    """Tune the hyperparameters (eq. 10), solve for the duals (eq. 5), and calibrate (eq. 17).

    `rng` draws the held-out frames, the batches and the probes. `walls` says whether to add eq. 14, and
    `solver` is a name in `sizing.SOLVERS`, or "auto".
    """
    data = dataset.only_stack()
    molecule, effort, hold_out = domain.molecule, job.effort, job.hold_out
    chosen = choose_solver(solver, molecule, data.has_forces, job.memory_limit)
    numberings, learnt = Numberings.for_molecule(molecule), molecule.one_way
    if hold_out is None:  # frames with forces calibrate best, but only one solver can spare them all
        hold_out = data.has_forces & chosen.tunes_on_held_out
    order, held_out = held_out_last(data.positions, chosen, hold_out, rng)
    n_unseen = 0 if chosen.tunes_on_held_out else sum(held_out)
    n_seen = int(data.has_forces[order[: len(order) - n_unseen]].sum())
    structure = build_structure(learnt, ample=effort == "usual" and is_ample(n_seen, domain.n_atoms))
    frames = Observations.from_data(
        data.renumbered(numberings.best(data.positions)).take(order), structure.features
    )
    hyperparameters = Hyperparameters(learnt, structure, frames.values)
    fitter = _Fitter(learnt, frames, hyperparameters, chosen, rng, job.progress)

    tuned, corrections = fitter.tune(n_unseen, _earlier_corrections(job.warm_start, hyperparameters), effort)
    kernel, duals, residuals = fitter.solve(tuned, corrections, held_out)
    is_scarce = frames.independent.sum() < _LABELS_PER_CORRECTION * len(corrections)
    overfits = is_scarce and data.has_forces.sum() < _FRAMES_THAT_OVERFIT
    if chosen.tunes_on_held_out and overfits and not job.is_draft:
        # Measure the flattery by tuning afresh without a fifth of the held-out blocks.
        unseen = held_out[-max(1, len(held_out) // 5) :]
        check = replace(fitter, progress=for_part(job.progress, "check"))
        honest = check.solve(*check.tune(sum(unseen), None), unseen)[2]
        residuals = residuals * optimism(residuals[-len(honest) :], honest)
    most_points = (
        points_for_a_reaction(structure) if molecule.is_reactive and not job.is_draft else USUAL_POINTS
    )
    errors = held_out_errors(kernel, frames, order, held_out, residuals, most_points, job.progress)
    calibration, validation = calibrated(errors, molecule)

    # The held-out errors above are honest only since no frame had a repeat of itself in the fit.
    repeats = np.column_stack(numberings.runners_up(data.positions))
    fitted = fitted_frames(data, numberings, repeats)
    if len(repeats):
        order = np.r_[len(data) + np.arange(len(repeats)), order]
        frames = Observations.from_data(fitted.take(order), structure.features)
        fitter = replace(
            fitter, frames=frames, solver=choose_solver("auto", molecule, fitted.has_forces, job.memory_limit)
        )
        kernel, duals, _ = fitter.solve(tuned, corrections, held_out[-max(1, len(held_out) // 5) :])

    # Refitted, since the constant of eq. 1 is what an iterative solve gets right last.
    known = frames.has_energy
    offsets = fitted.energies[order] - frames.posterior_mean(kernel, duals).evaluate(frames.values)[0]
    restore = np.argsort(order)
    solution = Solution(
        kernel,
        corrections,
        duals[restore],
        float(offsets[known].mean()) if known.any() else 0.0,
        Walls.around(molecule, data.positions) if walls else Walls.none(),
        choose_inducing_points(kernel, frames.values[restore], fitted.has_forces, most_points),
        calibration,
        chosen.name,
        numberings,
        repeats,
    )
    return ConservativePotential(data, solution), validation, errors


@dataclass(frozen=True)
class _Fitter:
    """What tuning and solving share. The frames are shuffled, with the held-out ones last."""

    molecule: Molecule
    frames: Observations
    hyperparameters: Hyperparameters
    solver: Solver
    rng: np.random.Generator
    progress: Progress

    def tune(
        self, n_unseen: int, start: np.ndarray | None, effort: Effort = "usual"
    ) -> tuple[Hyperparameters, np.ndarray]:
        """The hyperparameters as pruned, and their corrections, from all but the last `n_unseen` frames."""
        frames = self.frames.take(slice(len(self.frames) - n_unseen))
        n_of_a_kind = int(frames.has_forces.sum()) or len(frames)
        stages = schedule(n_of_a_kind, len(self.molecule.numbers), warm=start is not None, effort=effort)
        corrections = np.zeros(len(self.hyperparameters.rates)) if start is None else start
        return tune(self.hyperparameters, frames, corrections, stages, self.rng, self.progress)

    def solve(
        self, tuned: Hyperparameters, corrections: np.ndarray, held_out: list[int]
    ) -> tuple[Kernel, np.ndarray, np.ndarray]:
        """The kernel, with more noise if it took that, and the duals and residuals of `Solver.solve`."""
        for _ in range(_NOISE_DOUBLINGS):
            kernel = tuned.kernel(corrections)
            problem = Problem(kernel, tuned.plan, self.frames, self.molecule.pe_sets, held_out)
            try:
                return kernel, *self.solver.solve(problem, self.progress)
            except np.linalg.LinAlgError:
                corrections = tuned.noisier(corrections)
        raise AFFError(
            "The labels could not be fitted. Check their units, and that they suit the geometries."
        )


def _earlier_corrections(earlier: Potential | None, hyperparameters: Hyperparameters) -> np.ndarray | None:
    """Those of an earlier model, unless new frames have changed the bonds and so the terms."""
    if not isinstance(earlier, ConservativePotential):
        return None
    corrections, features = earlier.solution.corrections, earlier.solution.kernel.structure.features
    same = np.array_equal(features.primitives, hyperparameters.structure.features.primitives)
    return corrections if same and len(corrections) == len(hyperparameters.rates) else None
