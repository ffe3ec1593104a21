"""Training the local model, from frames to a calibrated potential."""

from dataclasses import replace
from numbers import Real

import numpy as np

from ase_aff.data.dataset import Dataset
from ase_aff.domains.base import Domain
from ase_aff.errors import AFFError
from ase_aff.models.algebra import add_gram
from ase_aff.models.job import TrainingJob
from ase_aff.models.local.channels import first_surface
from ase_aff.models.local.descent import Estimate, descend, solve_weights
from ase_aff.models.local.examples import ENERGY, GRADIENT, STRAIN, Example, examples_of
from ase_aff.models.local.holdout import split
from ase_aff.models.local.offsets import Offsets
from ase_aff.models.local.potential import LocalPotential, Solution, sum_sites
from ase_aff.models.local.sizing import choose_basis, choose_cutoff
from ase_aff.models.local.surface import Surface
from ase_aff.models.local.uncertainty import Calibration, Trial, sketches_of
from ase_aff.models.local.walls import Walls, closest_approach, density_limit
from ase_aff.models.validation import Validation
from ase_aff.progress import Progress
from ase_aff.resources import serial_blas

_CUTOFF_LIMITS = 2.0, 12.0  # Å
_MOST_STEPS, _DRAFT_STEPS = 12, 2
_PATIENCE, _LEAST_GAIN = 4, 0.01  # the fit stops once that many steps have gained less than this share
# The first steps are rough, so they take this many labels, and each takes more than the last.
_FIRST_LABELS, _GROWTH = 15_000, 1.2
_CHANCE = 1.4  # held-out errors may be this many times the fitted ones merely because their frames are harder


def fit(
    domain: Domain, data: Dataset, job: TrainingJob, rng: np.random.Generator, cutoff: float | None = None
) -> tuple[LocalPotential, Validation, None]:
    """Fit without a tenth of the frames, which say when to stop and calibrate; and then with all."""
    with serial_blas():  # the large products have threads of their own
        solution, validation = _solution(domain, data, job, rng, None if cutoff is None else _checked(cutoff))
    return LocalPotential(solution), validation, None


def _solution(
    domain: Domain, data: Dataset, job: TrainingJob, rng: np.random.Generator, cutoff: float | None
) -> tuple[Solution, Validation]:
    earlier = job.warm_start.solution.surface if isinstance(job.warm_start, LocalPotential) else None
    examples = examples_of(data, domain.numbers)
    cutoff = cutoff or (earlier.basis.cutoff if earlier else choose_cutoff(examples))
    offsets = Offsets.of(examples, len(domain.numbers))
    examples = [offsets.removed_from(example) for example in examples]
    closest = closest_approach(domain.numbers, examples)
    basis = choose_basis(domain.numbers, closest, cutoff, sum(example.n_labels for example in examples))
    fitted, held_out = split(data, examples, rng)

    # Earlier channels have seen the held-out frames, which only a draft can afford.
    surface = first_surface(basis, fitted, earlier if job.is_draft else None)
    most_steps = _DRAFT_STEPS if job.is_draft else _MOST_STEPS
    estimate, n_steps = _descend(surface, fitted, held_out, most_steps, job.progress)
    job.progress("Fitting all frames", 0, 2)
    calibration, validation = _calibrated(estimate, fitted, held_out, rng)
    job.progress("Fitting all frames", 1, 2)
    if n_steps and not job.is_draft:
        estimate, n_steps = descend(estimate, examples), n_steps + 1
    else:
        estimate = solve_weights(estimate, examples, 2)

    moments, elements, energies = _survey(estimate.surface, examples)
    solution = Solution(
        domain.numbers,
        estimate.surface,
        replace(offsets, energies=offsets.energies + estimate.offsets[:-1]),
        Walls.around(closest, density_limit(examples, cutoff), elements, energies),
        sketches_of(moments, rng),
        calibration,
        float(estimate.offsets[-1]) if estimate.has_stress_offset else 0.0,
        n_steps,
    )
    job.progress("Fitting all frames", 2, 2)
    return solution, validation


def _checked(cutoff: float) -> float:
    least, most = _CUTOFF_LIMITS
    if not (isinstance(cutoff, Real) and least <= cutoff <= most):
        raise AFFError(f"The cutoff must be from {least:g} to {most:g} Å, not {cutoff!r}. Or leave it out.")
    return float(cutoff)


def _descend(
    surface: Surface, fitted: list[Example], held_out: list[Example], most_steps: int, progress: Progress
) -> tuple[Estimate, int]:
    """The estimate that does best on the held-out frames, and the steps that led to it."""
    ends = np.cumsum([example.n_labels for example in fitted])

    def frames_of(step: int) -> list[Example]:
        n_labels = np.inf if step >= most_steps - 2 else _FIRST_LABELS * _GROWTH**step
        return fitted[: ends.searchsorted(n_labels) + 1]

    progress("Fitting", 0, most_steps + 1)
    best = estimate = solve_weights(Estimate.first(surface), frames_of(0), 10)
    errors = [estimate.error(held_out)]
    for step in range(most_steps):
        progress("Fitting", step + 1, most_steps + 1)
        frames = frames_of(step)
        # The noise is what the held-out frames show: half way there each step, since the errors follow it.
        excess = errors[-1] / estimate.error(frames) / _CHANCE
        estimate = descend(estimate.with_optimism(max(1, estimate.optimism**0.5 * excess)), frames)
        errors.append(estimate.error(held_out))
        if errors[-1] == min(errors):
            best = estimate
        has_stalled = step >= _PATIENCE and min(errors) > (1 - _LEAST_GAIN) * min(errors[:-_PATIENCE])
        if has_stalled and len(frames) == len(fitted):
            break
    progress("Fitting", most_steps + 1, most_steps + 1)
    return best, int(np.argmin(errors))


def _survey(surface: Surface, examples: list[Example]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moments for `sketches_of`, and every site's element and energy (S,)."""
    basis, energies = surface.basis, []
    moments = np.zeros((basis.n_elements, basis.n_features + 1, basis.n_features + 1))
    for example in examples:
        for sites in basis.sites(example.pairs(basis.cutoff), example.elements):
            features = surface.features(sites)[1]
            energies.append(surface.energies(sites, features))
            for element in np.unique(sites.elements):
                own = features[sites.elements == element]
                add_gram(moments[element], np.c_[own, np.ones(len(own))].T, 1.0)
    moments += np.tril(moments, -1).transpose(0, 2, 1)
    elements = np.concatenate([example.elements for example in examples])
    counts = np.bincount(elements, minlength=basis.n_elements)
    return moments / np.maximum(counts, 1)[:, None, None], elements, np.concatenate(energies)


def _calibrated(
    estimate: Estimate, fitted: list[Example], held_out: list[Example], rng: np.random.Generator
) -> tuple[Calibration, Validation]:
    surface = estimate.surface
    sketches = sketches_of(_survey(surface, fitted)[0], rng)

    def trial_of(example: Example) -> Trial:
        sums = sum_sites(surface, example.pairs(surface.basis.cutoff), example.elements, sketches=sketches)
        missed = estimate.residuals(example, sums)
        errors = missed[GRADIENT].reshape(-1, 3), missed[ENERGY], missed[STRAIN] / example.volume
        return Trial(example.elements, sums.leverages, sums.by_position, *errors)

    trials = list(map(trial_of, held_out))
    calibration = Calibration.fit(trials, surface.basis.n_elements)
    calibration = calibration.with_energies(trials, list(map(trial_of, fitted)))
    variances = [calibration.of_forces(one.elements, one.leverages, one.forces) for one in trials]
    return calibration, Validation.from_sites(
        np.concatenate([trial.force_errors for trial in trials]),
        np.sqrt(np.concatenate(variances)),
        np.array([trial.energy_error for trial in trials]),
        np.sqrt([calibration.of_energy(one) for one in variances]),
        np.array([len(example) for example in held_out]),
        np.array([trial.stress_errors for trial in trials]),
    )
