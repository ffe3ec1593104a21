"""What each way of estimating a range and a nugget minimises."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ase_aff.data.dataset import Stack
from ase_aff.data.selection import validation_blocks
from ase_aff.models.atomized.energy import EnergyProcess, Fold, estimate_mean
from ase_aff.models.atomized.factor import Factor
from ase_aff.models.atomized.kernel import Covariances, Descriptors, Kernel, squared_distances
from ase_aff.models.atomized.permutations import sets_of
from ase_aff.models.atomized.search import Objective
from ase_aff.molecule.fingerprints import fingerprints, freedoms

LIKELIHOOD, CROSS_VALIDATION, POSTERIOR = ESTIMATORS = ("likelihood", "cross-validation", "posterior")

# The search for the forces sees at most this many labels of one PE set, and stops adding sets at the second.
_ROWS_PER_SET = 900
_ROWS_IN_ALL = 4500
_PRIOR_POWER = 0.2  # a in the jointly robust prior (Gu, Bayesian Analysis 14, 857)
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class _Frames:
    """Frames whose distances are kept from one trial range to the next."""

    descriptors: Descriptors
    kernel: Kernel

    @cached_property
    def squared(self) -> np.ndarray:
        return squared_distances(self.descriptors, self.descriptors, self.kernel.group)

    def covariances(self, gamma: float) -> Covariances:
        return replace(self.kernel, gamma=gamma).between(self.descriptors, self.descriptors, self.squared)

    def log_prior(self, gamma: float, nugget: float) -> float:
        """The jointly robust prior of the inverse range and the nugget, for a kernel with one range."""
        count = len(self.descriptors)
        roughness = np.sqrt(self.squared.max()) / count / gamma + nugget
        return float(_PRIOR_POWER * np.log(roughness) - (_PRIOR_POWER + 1) / count * roughness)


@dataclass(frozen=True, eq=False)
class _Patch:
    """One PE set's forces on some frames, sorted into runs of rows that are left out together."""

    frames: _Frames
    atoms: np.ndarray
    labels: np.ndarray
    runs: list[int]


def force_objective(estimator: str, data: Stack, kernel: Kernel, rng: np.random.Generator) -> Objective:
    """All the forces count if they are few; else PE sets in random order, each on a patch of frames."""
    sets, patches = sets_of(kernel.group), list[_Patch]()
    descriptors = Descriptors.from_positions(data.positions)
    for index in rng.permutation(len(sets)):
        if sum(len(patch.labels) for patch in patches) < _ROWS_IN_ALL:
            patches.append(_draw_patch(data, descriptors, kernel, sets[index], rng))

    def objective(gamma: float) -> tuple[float, Callable[[float], float]]:
        matrices = [patch.frames.covariances(gamma).forces(patch.atoms, lower=True) for patch in patches]
        diagonal = float(np.mean([matrix.diagonal().mean() for matrix in matrices]))
        return diagonal, partial(_force_loss, estimator, patches, matrices, gamma)

    return objective


def _draw_patch(
    data: Stack, descriptors: Descriptors, kernel: Kernel, atoms: np.ndarray, rng: np.random.Generator
) -> _Patch:
    """The frames nearest a random one. Unlike a random subset, they lie as densely as the whole."""
    centre, width = descriptors.take([int(rng.integers(len(data)))]), 3 * len(atoms)
    remoteness = squared_distances(centre, descriptors, kernel.group)[0].min(axis=0)
    near = np.sort(np.argsort(remoteness, kind="stable")[: max(_ROWS_PER_SET // width, 10)])
    blocks = validation_blocks(fingerprints(data.positions[near]), freedoms(len(data.numbers)))
    chosen = near[np.concatenate(blocks)]
    labels, runs = data.forces[chosen][:, atoms].ravel(), [width * len(block) for block in blocks]
    return _Patch(_Frames(descriptors.take(chosen), kernel), atoms, labels, runs)


def _force_loss(
    estimator: str, patches: Sequence[_Patch], matrices: Sequence[np.ndarray], gamma: float, nugget: float
) -> float:
    total = 0.0
    for patch, matrix in zip(patches, matrices, strict=True):
        if estimator == CROSS_VALIDATION:
            factor = Factor(matrix, nugget, corner=len(matrix))
            total += np.square(factor.left_out(factor.solve(patch.labels), patch.runs)[0]).sum()
        else:
            # Integrating the variance out under its 1/σ² prior gives the same function as profiling it.
            total += _profile_loss(Factor(matrix, nugget), patch.labels, len(matrix))
    if estimator == CROSS_VALIDATION:
        return float(np.log(total + _TINY) / 2)
    if estimator == POSTERIOR:
        total -= patches[0].frames.log_prior(gamma, nugget)
    return float(total / sum(map(len, matrices)))


def _profile_loss(factor: Factor, labels: np.ndarray, freedoms: int) -> float:
    """Minus the log likelihood at the best variance, up to a constant."""
    return (
        float(factor.log_determinant + freedoms * np.log(np.square(factor.whiten(labels)).sum() + _TINY)) / 2
    )


def energy_objective(
    estimator: str, descriptors: Descriptors, energies: np.ndarray, kernel: Kernel, folds: Sequence[Fold]
) -> Objective:
    """Likelihood and posterior see the energies alone. Cross-validation scores the predictor on `folds`."""
    frames, count = _Frames(descriptors, kernel), len(energies)

    def loss(gamma: float, nugget: float) -> float:
        if estimator == CROSS_VALIDATION:
            trial = replace(kernel, gamma=gamma)
            errors, sigmas = EnergyProcess.fit(trial, nugget, descriptors, energies, frames.squared).test(
                folds
            )
            # The mean log density, since squared error alone would accept intervals that hold nothing.
            # Where that is flat, the slight tilt settles on the better conditioned matrix.
            tilt = 0.02 * np.log10(gamma) - 0.003 * np.log10(nugget)
            return float(np.mean(np.log(sigmas) + np.square(errors / sigmas) / 2) + tilt)
        factor = Factor(frames.covariances(gamma).energies(), nugget)
        mean, precision = estimate_mean(factor, energies)
        if estimator == LIKELIHOOD:
            return _profile_loss(factor, energies - mean, count) / count
        marginal = _profile_loss(factor, energies - mean, count - 1) + np.log(precision) / 2
        return float(marginal - frames.log_prior(gamma, nugget)) / count

    return lambda gamma: (1.0, partial(loss, gamma))
