"""Training frames in the form that the GP sees: the labels y of eq. 5, and where they were taken."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import qr

from ase_aff.data.dataset import Stack
from ase_aff.geometry.geometries import shifts_and_turns
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.mean import PosteriorMean
from ase_aff.molecule.features import Features


@dataclass(frozen=True, eq=False)
class Observations:
    """Labelled frames.

    Attributes:
        values: (M, F) the features.
        jacobian: (M, entries, 3) their derivatives.
        labels: (M, C) gradients without rigid motion, and energies less their mean; 0 where missing.
        rigid: (M, 3N, 5 or 6) orthonormal translations and rotations.
        independent: (M, C) which components are rows of a dense K. Forces have no rigid part, so all but
            5 or 6 of a frame's fix the rest. Those are left out, as are missing labels.
    """

    values: np.ndarray
    jacobian: np.ndarray
    labels: np.ndarray
    rigid: np.ndarray
    independent: np.ndarray

    @classmethod
    def from_data(cls, data: Stack, features: Features) -> Self:
        rigid = _rigid_motions(data.positions)
        known = np.isfinite(data.energies)
        independent = np.column_stack([np.repeat(data.has_forces[:, None], rigid.shape[1], axis=1), known])
        for frame, modes in zip(independent, rigid, strict=True):
            frame[_redundant_components(modes)] = False
        energies = data.energies - (data.energies[known].mean() if known.any() else 0)
        labels = np.nan_to_num(np.column_stack([-data.forces.reshape(len(data), -1), energies]))
        observations = cls(*features.evaluate(data.positions), labels, rigid, independent)
        labels[:] = observations.project(labels)
        return observations

    def __len__(self) -> int:
        return len(self.values)

    @property
    def has_energy(self) -> np.ndarray:
        return self.independent[:, -1]

    @cached_property
    def has_forces(self) -> np.ndarray:
        return self.independent[:, :-1].sum(axis=1) > 0

    def take(self, frames: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[frames] for field in fields(self)))

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Remove rigid motion and missing labels from (M, C)."""
        gradients = vectors[:, :-1]
        rigid_part = np.einsum("fck,fk->fc", self.rigid, np.einsum("fck,fc->fk", self.rigid, gradients))
        return np.column_stack(
            [(gradients - rigid_part) * self.has_forces[:, None], vectors[:, -1] * self.has_energy]
        )

    def expand(self, vector: np.ndarray) -> np.ndarray:
        """A vector over the independent components as (M, C), zero elsewhere."""
        full = np.zeros(self.labels.shape)
        full[self.independent] = vector
        return full

    def posterior_mean(self, kernel: Kernel, duals: np.ndarray) -> PosteriorMean:
        """Eq. 6, for duals (M, C) on these frames."""
        return PosteriorMean.from_duals(kernel, self.values, self.jacobian, duals)

    def predicted_by(self, mean: PosteriorMean) -> np.ndarray:
        """A mean's components (M, C) at these frames. With its own frames, that is K α without the noise."""
        structure = mean.kernel.structure
        energies, feature_gradients = mean.evaluate(self.values)
        gradients = structure.features.to_atoms(self.jacobian, feature_gradients, structure.n_atoms)
        return np.column_stack([gradients.reshape(len(self), -1), energies + mean.offset])


def _rigid_motions(positions: np.ndarray) -> np.ndarray:
    """An orthonormal basis (M, 3N, 5 or 6) for each of the frames (M, N, 3), all of one width."""
    motions = shifts_and_turns(positions - positions.mean(axis=1, keepdims=True))
    basis, sizes, _ = np.linalg.svd(motions.reshape(len(positions), -1, 6), False)
    any_linear = (sizes[:, 5] < 1e-6 * sizes[:, 0]).any()
    return np.ascontiguousarray(basis[:, :, : 5 if any_linear else 6])


def _redundant_components(modes: np.ndarray) -> np.ndarray:
    """One force component for each rigid mode (3N, 5 or 6), such that the others fix these stably.

    Pivoting meets exact ties, as when only a translation is left and every atom would do. The choice leaves
    the GP alone, but it decides what a random probe means, and so the path that tuning takes. A slight
    preference for early components keeps it from resting on rounding.
    """
    preference = np.linspace(1.0, 0.9, len(modes))
    return qr(modes.T * preference, mode="r", pivoting=True)[1][: modes.shape[1]]
