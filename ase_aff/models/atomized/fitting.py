"""Training the atomized model: permutations, then forces, then the energy."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ase_aff.arguments import require_positive
from ase_aff.data.dataset import Dataset, Stack
from ase_aff.data.selection import validation_blocks
from ase_aff.domains.assembly import MIN_FRAMES
from ase_aff.domains.base import Domain
from ase_aff.errors import AFFError
from ase_aff.models.atomized.energy import EnergyProcess, Fold
from ase_aff.models.atomized.estimators import (
    CROSS_VALIDATION,
    ESTIMATORS,
    LIKELIHOOD,
    energy_objective,
    force_objective,
)
from ase_aff.models.atomized.forces import ForceProcesses
from ase_aff.models.atomized.kernel import KERNELS, Descriptors, Kernel
from ase_aff.models.atomized.permutations import LARGEST_GROUP, sets_of, visited_group
from ase_aff.models.atomized.potential import SLICE_ENTRIES, AtomizedPotential
from ase_aff.models.atomized.search import search
from ase_aff.models.job import TrainingJob
from ase_aff.models.validation import Validation
from ase_aff.molecule.fingerprints import fingerprints, freedoms

Fitted = TypeVar("Fitted")

_HELD_OUT_FRAMES = 100
# For the forces and for the energy; `python -m benchmarks.atomized estimators` is the comparison.
_BEST_ESTIMATORS = (LIKELIHOOD, CROSS_VALIDATION)
# Frames that each trial of the energy's cross-validation predicts: fewer where a prediction is dear.
_TRIAL_FRAMES = (12, 40)
_TRIAL_WORK = 200_000_000


def fit(
    domain: Domain,
    dataset: Dataset,
    job: TrainingJob,
    rng: np.random.Generator,
    *,
    kernel: str = "matern",
    estimator: str = "auto",
    kernel_range: float | None = None,
    nugget: float | None = None,
    energy_range: float | None = None,
    energy_nugget: float | None = None,
) -> tuple[AtomizedPotential, Validation, None]:
    """Fit the model, estimating each range and nugget that is not given."""
    data = dataset.only_stack()
    _check_choice("kernel", kernel, list(KERNELS))
    _check_choice("estimator", estimator, ["auto", *ESTIMATORS])
    require_positive(
        kernel_range=kernel_range, nugget=nugget, energy_range=energy_range, energy_nugget=energy_nugget
    )
    known = np.flatnonzero(np.isfinite(data.energies))
    if len(known) < MIN_FRAMES:
        raise AFFError(
            f"The atomized method needs energies on at least {MIN_FRAMES} frames, and {len(known)} have one. "
            "Add them, or train with the conservative method, which can do with forces alone."
        )
    shape = Kernel(kernel, 1.0, visited_group(domain.molecule, data.positions))
    for_forces, for_energy = _BEST_ESTIMATORS if estimator == "auto" else (estimator, estimator)
    force_start = energy_start = None
    earlier = job.warm_start
    if isinstance(earlier, AtomizedPotential) and earlier.forces.kernel.name == kernel:
        force_start = earlier.forces.kernel.gamma, earlier.forces.nugget
        energy_start = earlier.energy.kernel.gamma, earlier.energy.nugget
    # Drawn first, so that the same frames are held out whether or not there is a search.
    held_out = _held_out_blocks(data, rng)
    tested = np.concatenate(held_out)
    order = np.concatenate([np.setdiff1d(np.arange(len(data)), tested), tested])

    gamma, added = search(
        force_objective(for_forces, data, shape, rng),
        gamma=kernel_range,
        nugget=nugget,
        start=force_start,
        report=partial(job.progress, "Force range and nugget"),
    )
    fit_forces = partial(
        ForceProcesses.fit,
        replace(shape, gamma=gamma),
        frames=Descriptors.from_positions(data.positions[order]),
        forces=data.forces[order],
        held_out=[len(block) for block in held_out],
        progress=job.progress,
    )
    forces, errors, sigmas = _with_enough_nugget(fit_forces, added, "nugget", given=nugget is not None)

    guessed = replace(data, forces=data.forces.copy())
    guessed.forces[tested] += errors
    frames, energies = Descriptors.from_positions(data.positions[known]), data.energies[known]
    cost_per_frame = len(shape.group) * domain.n_atoms**2 * len(known)
    trial_folds = _folds(guessed, held_out, most=int(np.clip(_TRIAL_WORK // cost_per_frame, *_TRIAL_FRAMES)))
    gamma, added = search(
        energy_objective(for_energy, frames, energies, shape, trial_folds),
        gamma=energy_range,
        nugget=energy_nugget,
        start=energy_start,
        report=partial(job.progress, "Energy range and nugget"),
    )
    fit_energy = partial(EnergyProcess.fit, replace(shape, gamma=gamma), frames=frames, energies=energies)
    energy = _with_enough_nugget(fit_energy, added, "energy_nugget", given=energy_nugget is not None)
    validation = Validation.from_residuals(
        errors, sigmas, *energy.test(_folds(guessed, held_out, _HELD_OUT_FRAMES))
    )
    return AtomizedPotential(forces, energy, order, estimator), validation, None


def memory_needed(domain: Domain, n_frames: int) -> int:
    """Bytes at the peak of training, if the data visits every permutation."""
    group = domain.molecule.small_group(LARGEST_GROUP)
    squares = sorted(((3 * len(atoms) * n_frames) ** 2 for atoms in sets_of(group)), reverse=True)
    # Each set in turn holds its square beside its packed factor and those of the sets before it.
    factors = np.max(np.cumsum(squares) / 2 + squares)
    pairs = 4 * len(group) * n_frames**2
    descriptors = 16 * domain.n_atoms**2 * n_frames
    return int(8 * (factors + pairs + descriptors + min(4 * SLICE_ENTRIES, 100 * squares[0])))


def _held_out_blocks(data: Stack, rng: np.random.Generator) -> list[np.ndarray]:
    """Five or more blocks in random order, those with an energy first."""
    blocks = validation_blocks(fingerprints(data.positions), freedoms(len(data.numbers)))
    shuffled = [blocks[index] for index in rng.permutation(len(blocks))]
    shuffled.sort(key=lambda block: bool(np.isnan(data.energies[block]).all()))
    enough = np.searchsorted(np.cumsum([len(block) for block in shuffled]), _HELD_OUT_FRAMES) + 1
    return shuffled[: max(int(enough), 5)]


def _folds(data: Stack, blocks: list[np.ndarray], most: int) -> list[Fold]:
    """Leave the blocks' energies out a twentieth of the data at a time, and test about `most` of them."""
    known = np.flatnonzero(np.isfinite(data.energies))
    blocks = [kept for block in blocks if len(kept := np.intersect1d(block, known))]
    size = sum(map(len, blocks))
    count = int(np.clip(20 * size // len(known), 1, min(len(blocks), most)))
    folds = []
    for start in range(count):
        left_out = np.concatenate(blocks[start::count])
        tested = left_out[:: math.ceil(size / most)]
        queries = Descriptors.from_positions(data.positions[tested])
        without = np.searchsorted(known, left_out)
        folds.append(Fold(queries, data.forces[tested], data.energies[tested], without))
    return folds


def _with_enough_nugget(
    fit_with: Callable[[float], Fitted], nugget: float, option: str, *, given: bool
) -> Fitted:
    """Rounding grows with the matrix, so a nugget found on a patch can be too small for the whole."""
    for _ in range(1 if given else 12):
        with suppress(np.linalg.LinAlgError):
            return fit_with(nugget)
        nugget *= 5
    raise AFFError(
        f"The covariance is singular to rounding. Give a larger {option} (--{option.replace('_', '-')}) or "
        "a shorter range, or leave both out to have them estimated."
    )


def _check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise AFFError(f"There is no {option} {value!r}. Choose from {', '.join(choices)}.")
