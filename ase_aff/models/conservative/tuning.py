"""Fitting the hyperparameters: Adam on random batches of frames, by their likelihood and then by trials."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ase_aff.models.ascent import Adam
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.likelihood import likelihood_gradient, scores
from ase_aff.models.conservative.observations import Observations
from ase_aff.models.conservative.trial import Trial
from ase_aff.models.job import Effort
from ase_aff.progress import Progress
from ase_aff.resources import serial_blas

_PROBES, _PRUNING_DRAWS = 15, 48
_FIRST_BATCH, _LATER_BATCH, _LAST_BATCH = 1900, 3800, 7600  # force components
_FEWEST_FRAMES = 20  # in a batch, however large the molecule
_PREDICTED = 7  # frames that a trial predicts, for each that it fits
# Of the Fisher information, by pruning. Ample data loses several times what a trial shows.
_SHARES_LOST, _SHARES_LOST_IF_AMPLE = (0.03, 0.014, 0.006, 0.002), (0.002,)
_ERROR_GAINED = 0.015  # by pruning, at most
_COSTLY_NONZEROS = 4000  # of Λ: with fewer, pruning would save too little time to pay any error for


class Stage(NamedTuple):
    """A run of Adam steps, with the frames of a kind in each batch and the learning rate.

    It begins with pruning, if there are `shares_lost` to try.
    """

    steps: int
    batch_frames: int
    rate: float
    by_trials: bool = False
    shares_lost: tuple[float, ...] = ()


def is_ample(n_frames: int, n_atoms: int) -> bool:
    """Whether the frames fill the largest batch."""
    return _fills(_LAST_BATCH, n_frames, n_atoms)


def schedule(n_frames: int, n_atoms: int, warm: bool, effort: Effort = "usual") -> list[Stage]:
    """Ever larger batches, as far as the data allows.

    A small batch cannot see the fine structure that a large data set resolves, and would tune it away.
    """
    first, later, last = (
        min(n_frames, _frames_in(components, n_atoms))
        for components in (_FIRST_BATCH, _LATER_BATCH, _LAST_BATCH)
    )
    if effort == "after drafts" and warm:  # which have tuned the small batches already
        return [Stage(16, later, 0.2)]
    if effort == "draft":
        return [Stage(6 if warm else 20, first, 0.15 if warm else 0.27)]
    has_trials = _fills(_LATER_BATCH, n_frames, n_atoms)
    start = Stage(16, first, 0.15) if warm else Stage(20 if has_trials else 36, first, 0.27)
    if not has_trials:
        return [start]
    if is_ample(n_frames, n_atoms):
        end = Stage(10, last, 0.15, by_trials=True, shares_lost=_SHARES_LOST_IF_AMPLE)
        return [start, Stage(16, later, 0.2, by_trials=True), end]
    end = Stage(8, later, 0.12, by_trials=True, shares_lost=_SHARES_LOST)
    return [start, Stage(10, later, 0.2, by_trials=True), end]


def tune(
    hyperparameters: Hyperparameters,
    frames: Observations,
    corrections: np.ndarray,
    stages: list[Stage],
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Hyperparameters, np.ndarray]:
    """The hyperparameters as pruned, and better corrections (corrections,).

    Pruning comes before the last stage of trials, in which what is left makes up for what went.
    """
    done, total = 0, sum(stage.steps for stage in stages)
    for stage in stages:
        adam = Adam(stage.steps, stage.rate * hyperparameters.rates)
        shares = stage.shares_lost  # until a step gets that far
        for step in range(1, stage.steps + 1):
            progress("Fitting hyperparameters", done, total)
            done += 1
            try:
                with serial_blas():
                    if shares:
                        hyperparameters = _pruned(hyperparameters, frames, corrections, shares, rng)
                        shares = ()
                    corrections, gradient = _look(hyperparameters, frames, corrections, stage, rng)
            except np.linalg.LinAlgError:
                corrections = hyperparameters.noisier(corrections)
            else:
                corrections = corrections + adam.move(step, gradient)
    progress("Fitting hyperparameters", total, total)
    return hyperparameters, corrections


def _look(
    hyperparameters: Hyperparameters,
    frames: Observations,
    corrections: np.ndarray,
    stage: Stage,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The corrections to go on from, and the way uphill (corrections,) by one batch and the prior."""
    kernel, start = hyperparameters.kernel(corrections), corrections
    if stage.by_trials:
        trial = Trial(kernel, hyperparameters.plan, *_split(frames, stage.batch_frames, rng))
        # Predictions are blind to the size of K, which would otherwise drift. Labels of zero have none.
        start, gradient = hyperparameters.scaled(corrections, max(trial.misfit, 0.1)), trial.gradient()
    else:
        batch = frames.take(_batch(frames, stage.batch_frames, rng))
        probes = rng.choice([-1.0, 1.0], (batch.independent.sum(), _PROBES))
        gradient = likelihood_gradient(kernel, hyperparameters.plan, batch, probes)
    return start, hyperparameters.chain(corrections, gradient) - hyperparameters.precisions * corrections


def _pruned(
    full: Hyperparameters,
    frames: Observations,
    corrections: np.ndarray,
    shares: tuple[float, ...],
    rng: np.random.Generator,
) -> Hyperparameters:
    """The smallest of a few prunings that does nearly as well in a trial.

    Features that can stand in for each other all look cheap to lose, so only a trial shows what may go.
    """
    if len(full.structure.sparsity.row_link) < _COSTLY_NONZEROS:
        return full
    split = _split(frames, _frames_in(_LATER_BATCH, full.structure.n_atoms), rng)
    kernel = full.kernel(corrections)
    trial = Trial(kernel, full.plan, *split)
    samples = scores(kernel, trial.batch, trial.factor, rng.normal(size=(len(trial.factor), _PRUNING_DRAWS)))
    for share in shares:
        fewer = full.pruned(samples, share)
        if Trial(fewer.kernel(corrections), fewer.plan, *split).log_error <= trial.log_error + _ERROR_GAINED:
            return fewer
    return full


def _frames_in(components: int, n_atoms: int) -> int:
    return max(_FEWEST_FRAMES, components // (3 * n_atoms))


def _fills(components: int, n_frames: int, n_atoms: int) -> bool:
    """Whether a batch of that size leaves enough frames to vary it, and to predict."""
    return n_frames >= 2.5 * _frames_in(components, n_atoms)


def _batch(frames: Observations, size: int, rng: np.random.Generator, taken: ArrayLike = ()) -> np.ndarray:
    """Up to `size` frames with forces, and as many without, so that neither kind crowds out the other."""
    kinds = np.flatnonzero(frames.has_forces), np.flatnonzero(frames.has_energy & ~frames.has_forces)
    left = [np.setdiff1d(kind, taken) for kind in kinds]
    return np.concatenate(
        [rng.choice(kind, min(size, len(kind)), replace=False) for kind in left if len(kind)]
    )


def _split(frames: Observations, size: int, rng: np.random.Generator) -> tuple[Observations, int]:
    """The frames of a trial, a batch and then others, and how many are in the batch."""
    fitted = _batch(frames, size, rng)
    return frames.take(np.r_[fitted, _batch(frames, _PREDICTED * size, rng, taken=fitted)]), len(fitted)
