"""Fitting the hyperparameters: Adam on the marginal likelihood of random batches of frames."""

from bisect import bisect_left
from typing import Literal, NamedTuple

import numpy as np

from ase_aff.models.ascent import Adam
from ase_aff.models.conservative.algebra import cholesky
from ase_aff.models.conservative.covariance import label_covariance
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.likelihood import likelihood_gradient, scores, surprise
from ase_aff.models.conservative.observations import Observations
from ase_aff.progress import Progress
from ase_aff.resources import serial_blas

_PROBES, _PRUNING_DRAWS = 15, 48
_FIRST_BATCH, _LATER_BATCHES = 1900, (3800, 7600)  # force components
_SHARES_LOST = (0.002, 0.006, 0.014)  # of the Fisher information, by pruning
_ERROR_GAINED = 0.015  # by pruning, at most
_COSTLY_NONZEROS = 4000  # of Λ: with fewer, pruning would save too little time to pay any error for
_FEWEST_FRAMES = 20  # in a batch, however large the molecule


# A draft chooses the next labels and is then replaced. A run of drafts has tuned the small batches already.
Effort = Literal["usual", "draft", "after drafts"]


class Stage(NamedTuple):
    """A run of Adam steps, with the frames of a kind in each batch and the learning rate."""

    steps: int
    batch_frames: int
    rate: float


def is_ample(n_frames: int, n_atoms: int) -> bool:
    """Whether the frames fill every stage."""
    return len(schedule(n_frames, n_atoms, warm=False)) > len(_LATER_BATCHES)


def schedule(n_frames: int, n_atoms: int, warm: bool, effort: Effort = "usual") -> list[Stage]:
    """Ever larger batches, as far as the data allows.

    A small batch cannot see the fine structure that a large data set resolves, and would tune it away.
    """

    def batch(components: int) -> int:
        return min(n_frames, max(_FEWEST_FRAMES, components // (3 * n_atoms)))

    if effort == "after drafts" and warm:
        return [Stage(16, batch(_LATER_BATCHES[0]), 0.2)]
    if effort == "draft":
        return [Stage(6 if warm else 20, batch(_FIRST_BATCH), 0.15 if warm else 0.27)]
    later = [
        Stage(16, batch(components), 0.2)
        for components in _LATER_BATCHES
        if n_frames >= 2.5 * batch(components)
    ]
    first = (
        Stage(16, batch(_FIRST_BATCH), 0.15)
        if warm
        else Stage(20 if later else 36, batch(_FIRST_BATCH), 0.27)
    )
    return [first, *later]


def tune(
    hyperparameters: Hyperparameters,
    frames: Observations,
    corrections: np.ndarray,
    stages: list[Stage],
    rng: np.random.Generator,
    progress: Progress,
) -> np.ndarray:
    """Better corrections (corrections,), by climbing eq. 10."""
    done, total = 0, sum(stage.steps for stage in stages)
    for steps, batch_frames, rate in stages:
        adam = Adam(steps, rate * hyperparameters.rates)
        for step in range(1, steps + 1):
            progress("Fitting hyperparameters", done, total)
            done += 1
            batch = frames.take(_batch(frames, batch_frames, rng))
            kernel = hyperparameters.kernel(corrections)
            probes = rng.choice([-1.0, 1.0], (batch.independent.sum(), _PROBES))
            try:
                with serial_blas():
                    likelihood = likelihood_gradient(kernel, hyperparameters.plan, batch, probes)
            except np.linalg.LinAlgError:
                corrections = hyperparameters.noisier(corrections)
                continue
            gradient = (
                hyperparameters.chain(corrections, likelihood) - hyperparameters.precisions * corrections
            )
            corrections = corrections + adam.move(step, gradient)
    progress("Fitting hyperparameters", total, total)
    return corrections


def prune(
    full: Hyperparameters,
    frames: Observations,
    corrections: np.ndarray,
    stage: Stage,
    rng: np.random.Generator,
) -> Hyperparameters:
    """The smallest of a few prunings that predicts a batch of that stage nearly as well.

    Features that can stand in for each other all look cheap to lose, so only a trial shows what may go.
    """
    if len(full.structure.sparsity.row_link) < _COSTLY_NONZEROS:
        return full
    batch = frames.take(_batch(frames, stage.batch_frames, rng))

    def factor(candidate: Hyperparameters) -> np.ndarray:
        return cholesky(label_covariance(candidate.kernel(corrections), candidate.plan, batch))

    def is_too_much(share: float) -> bool:
        return surprise(batch, factor(full.pruned(samples, share))) > limit

    try:
        with serial_blas():
            root, kernel = factor(full), full.kernel(corrections)
            limit = surprise(batch, root) + _ERROR_GAINED
            samples = scores(kernel, batch, root, rng.normal(size=(len(root), _PRUNING_DRAWS)))
            del root
            count = bisect_left(_SHARES_LOST, True, key=is_too_much)
    except np.linalg.LinAlgError:
        return full
    return full.pruned(samples, _SHARES_LOST[count - 1]) if count else full


def _batch(frames: Observations, size: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `size` frames with forces, and as many without, so that neither kind crowds out the other."""
    kinds = np.flatnonzero(frames.has_forces), np.flatnonzero(frames.has_energy & ~frames.has_forces)
    return np.concatenate(
        [rng.choice(kind, min(size, len(kind)), replace=False) for kind in kinds if len(kind)]
    )
