"""The energy, given the training energies and the predicted force (the paper's appendices B and C)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ase_aff.models.atomized.factor import Factor, factorise_again
from ase_aff.models.atomized.forces import RESOLUTION
from ase_aff.models.atomized.kernel import Descriptors, Kernel


def estimate_mean(factor: Factor, energies: np.ndarray) -> tuple[float, float]:
    """The constant mean of greatest likelihood, and its precision 1ᵀA⁻¹1."""
    # Total energies are a million times their spread, which the factor could not resolve.
    offset = energies.mean()
    ones, whitened = factor.whiten(np.column_stack([np.ones(len(energies)), energies - offset])).T
    return float(offset + ones @ whitened / (ones @ ones)), float(ones @ ones)


@dataclass(frozen=True, eq=False)
class Fold:
    """Frames to predict as if some training frames had never been seen."""

    queries: Descriptors
    forces: np.ndarray  # as predicted without each frame's own block
    energies: np.ndarray  # the labels, NaN where there are none
    without: np.ndarray  # indices among the training energies


@dataclass(eq=False)
class EnergyProcess:
    """The fitted process. A = K + λI is factorised once and serves every batch."""

    kernel: Kernel
    nugget: float
    frames: Descriptors
    energies: np.ndarray
    mean: float
    variance: float

    @classmethod
    def fit(
        cls,
        kernel: Kernel,
        nugget: float,
        frames: Descriptors,
        energies: np.ndarray,
        squared: np.ndarray | None = None,
    ) -> Self:
        """Estimate the mean and the variance by maximum likelihood."""
        factor = Factor(kernel.between(frames, frames, squared).energies(), nugget)
        mean, _ = estimate_mean(factor, energies)
        variance = max(np.square(factor.whiten(energies - mean)).mean(), np.finfo(float).eps)
        process = cls(kernel, nugget, frames, energies, mean, float(variance))
        process._factor = factor
        return process

    @cached_property
    def _factor(self) -> Factor:
        return factorise_again(lambda: self.kernel.with_itself(self.frames).energies(), self.nugget)

    def test(self, folds: Sequence[Fold]) -> tuple[np.ndarray, np.ndarray]:
        """The errors and standard deviations of the folds' energies."""
        parts = [self.predict(fold.queries, fold.forces, without=fold.without) for fold in folds]
        means, sigmas = map(np.concatenate, zip(*parts, strict=True))
        return means - np.concatenate([fold.energies for fold in folds]), sigmas

    def predict(
        self,
        queries: Descriptors,
        forces: np.ndarray,
        *,
        batch_size: int = 1,
        without: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Energies and standard deviations, each given the forces (n, atoms, 3) on every frame of its batch.

        The training frames listed in `without` are ignored.
        """
        n, width = len(queries), forces[0].size
        cross = self.kernel.between(queries, self.frames)
        rows = np.vstack([self.energies - self.mean, cross.energies(), cross.forces_with_energies()])
        whitened = self._factor.whiten(rows.T)
        if without is not None and len(without):
            # Forgetting a label removes its direction from the whitened space.
            units = np.zeros((len(self.frames), len(without)))
            units[without, np.arange(len(without))] = 1
            basis = np.linalg.qr(self._factor.whiten(units))[0]
            whitened -= basis @ (basis.T @ whitened)
        labels, by_energy, by_force = whitened[:, 0], whitened[:, 1 : n + 1], whitened[:, n + 1 :]

        means, variances = np.empty(n), np.empty(n)
        for start in range(0, n, batch_size):
            batch = np.arange(start, min(start + batch_size, n))
            own = self.kernel.with_itself(queries.take(batch))
            k, b = by_energy[:, batch], by_force[:, start * width : (batch[-1] + 1) * width]
            # The block inverse needs only D* = D - C A⁻¹ B. Its eigenvalues are at least λ, but for rounding.
            values, vectors = np.linalg.eigh(own.forces(np.arange(width // 3)) - b.T @ b)
            root = vectors / np.sqrt(np.maximum(values, 0) + self.nugget)
            gain = root.T @ (own.forces_with_energies() - b.T @ k)
            surprise = root.T @ (forces[batch].ravel() - b.T @ labels)
            means[batch] = self.mean + labels @ k + surprise @ gain
            variances[batch] = (
                own.energies().diagonal() - np.square(k).sum(axis=0) - np.square(gain).sum(axis=0)
            )
        return means, np.sqrt(self.variance * np.maximum(variances, RESOLUTION))
