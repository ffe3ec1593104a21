"""Fitting the hyperparameters: Adam on the marginal likelihood of random batches of frames."""

from typing import Literal, NamedTuple

import numpy as np

from ase_aff.models.ascent import Adam
from ase_aff.models.conservative.covariance import Plan
from ase_aff.models.conservative.hyperparameters import Hyperparameters
from ase_aff.models.conservative.likelihood import likelihood_gradient
from ase_aff.models.conservative.observations import Observations
from ase_aff.progress import Progress
from ase_aff.resources import serial_blas

_THREADED_ROWS = 2800  # of the smallest matrix that BLAS factors on several threads
_PROBES = 15
_FIRST_BATCH, _LATER_BATCHES = 1900, (3800, 7600)  # force components
_FEWEST_FRAMES = 20  # in a batch, however large the molecule


# A draft chooses the next labels and is then replaced. A run of drafts has tuned the small batches already.
Effort = Literal["usual", "draft", "after drafts"]


class Stage(NamedTuple):
    """A run of Adam steps, with the frames of a kind in each batch and the learning rate."""

    steps: int
    batch_frames: int
    rate: float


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
    plan: Plan,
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
            probes = rng.choice([-1.0, 1.0], (batch.independent.sum(), _PROBES))
            try:
                with serial_blas(len(probes) < _THREADED_ROWS):
                    likelihood = likelihood_gradient(hyperparameters.kernel(corrections), plan, batch, probes)
            except np.linalg.LinAlgError:
                corrections = hyperparameters.noisier(corrections)
                continue
            gradient = (
                hyperparameters.chain(corrections, likelihood) - hyperparameters.precisions * corrections
            )
            corrections = corrections + adam.move(step, gradient)
    progress("Fitting hyperparameters", total, total)
    return corrections


def _batch(frames: Observations, size: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `size` frames with forces, and as many without, so that neither kind crowds out the other."""
    kinds = np.flatnonzero(frames.has_forces), np.flatnonzero(frames.has_energy & ~frames.has_forces)
    return np.concatenate(
        [rng.choice(kind, min(size, len(kind)), replace=False) for kind in kinds if len(kind)]
    )
