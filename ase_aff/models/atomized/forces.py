"""One Gaussian process for the forces on each PE set."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ase_aff.models.atomized.factor import Factor, factorise_again
from ase_aff.models.atomized.kernel import Covariances, Descriptors, Kernel
from ase_aff.models.atomized.permutations import sets_of
from ase_aff.progress import Progress

# R* - RᵀA⁻¹R is a difference of nearly equal numbers, so a variance below this share of R* is rounding.
RESOLUTION = 1e-16


@dataclass(eq=False)
class ForceProcesses:
    """The fitted processes. They share the kernel and the nugget, and each has its own variance."""

    kernel: Kernel
    nugget: float
    frames: Descriptors
    weights: np.ndarray  # (frames, atoms, 3): (R + λI)⁻¹ F of each set, at that set's atoms
    variances: np.ndarray  # (sets,)
    factors: list[Factor] = field(default_factory=list)  # empty after loading, until a covariance is wanted

    def __post_init__(self) -> None:
        self.sets = sets_of(self.kernel.group)
        self._set_weights = [self.weights[:, atoms].ravel() for atoms in self.sets]

    @classmethod
    def fit(
        cls,
        kernel: Kernel,
        nugget: float,
        frames: Descriptors,
        forces: np.ndarray,
        held_out: Sequence[int],
        progress: Progress,
    ) -> tuple[Self, np.ndarray, np.ndarray]:
        """Fit all frames, and predict the last ones, in runs of the sizes `held_out`, each from the rest.

        Returns the processes, and the errors and standard deviations (frames, atoms, 3) of those predictions.
        """
        sets, count = sets_of(kernel.group), sum(held_out)
        covariances = kernel.with_itself(frames)
        weights, variances = np.empty_like(forces), np.empty(len(sets))
        errors, sigmas = np.empty_like(forces[:count]), np.empty_like(forces[:count])
        factors: dict[int, Factor] = {}
        for index in _largest_first(sets):
            progress("Fitting PE sets", len(factors), len(sets))
            atoms, width = sets[index], 3 * len(sets[index])
            labels = forces[:, atoms].ravel()
            matrix = covariances.forces(atoms, lower=True)
            floor = RESOLUTION * matrix.diagonal().mean()
            factor = factors[index] = Factor(matrix, nugget, corner=width * count)
            del matrix
            solved = factor.solve(labels)
            weights[:, atoms] = solved.reshape(len(forces), -1, 3)
            variances[index] = max(labels @ solved / len(labels), np.finfo(float).eps)
            residuals, spreads = factor.left_out(solved, [width * size for size in held_out])
            errors[:, atoms] = -residuals.reshape(count, -1, 3)
            # A prediction's variance is that of the force itself, without a label's nugget.
            spreads = np.maximum(spreads - nugget, floor).reshape(count, -1, 3)
            sigmas[:, atoms] = np.sqrt(variances[index] * spreads)
        progress("Fitting PE sets", len(sets), len(sets))
        in_order = [factors[index] for index in range(len(sets))]
        return cls(kernel, nugget, frames, weights, variances, in_order), errors, sigmas

    def predict(self, queries: Descriptors, covariance: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        """The forces (n, atoms, 3) and, if asked for, each set's covariance (n, 3l, 3l)."""
        n, n_atoms = len(queries), self.weights.shape[1]
        cross = self.kernel.between(queries, self.frames)
        forces, blocks = np.empty((n, n_atoms, 3)), []
        if covariance:
            self._restore_factors()
            each = (self.kernel.with_itself(queries.take([index])) for index in range(n))
            priors = np.array([own.forces(np.arange(n_atoms)) for own in each])
        for index, atoms in enumerate(self.sets):
            matrix = cross.forces(atoms)
            forces[:, atoms] = (matrix @ self._set_weights[index]).reshape(n, -1, 3)
            if covariance:
                rows = (3 * atoms[:, None] + np.arange(3)).ravel()
                whitened = self.factors[index].whiten(matrix.T).T.reshape(n, len(rows), -1)
                prior = priors[:, rows[:, None], rows]
                blocks.append(self.variances[index] * _without_rounding(prior, whitened))
        return forces, blocks

    def _restore_factors(self) -> None:
        if not self.factors:
            covariances = self.kernel.with_itself(self.frames)
            factors = {index: self._factor_of(covariances, index) for index in _largest_first(self.sets)}
            self.factors = [factors[index] for index in range(len(self.sets))]

    def _factor_of(self, covariances: Covariances, index: int) -> Factor:
        return factorise_again(lambda: covariances.forces(self.sets[index], lower=True), self.nugget)


def _without_rounding(prior: np.ndarray, whitened: np.ndarray) -> np.ndarray:
    """prior - whitened whitenedᵀ, kept positive definite."""
    values, vectors = np.linalg.eigh(prior - whitened @ whitened.transpose(0, 2, 1))
    floor = RESOLUTION * prior.trace(axis1=1, axis2=2) / prior.shape[1]
    return (vectors * np.maximum(values, floor[:, None])[:, None]) @ vectors.transpose(0, 2, 1)


def _largest_first(sets: list[np.ndarray]) -> list[int]:
    """The order of least peak memory: the largest square is held while no other factor is."""
    return sorted(range(len(sets)), key=lambda index: -len(sets[index]))
