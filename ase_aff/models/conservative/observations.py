"""Training frames in the form that the GP sees.

A frame has 3N + 1 *components*: the energy's gradient, then the energy.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.linalg import qr

from ase_aff.data.dataset import Dataset
from ase_aff.models.conservative.kernel import Kernel
from ase_aff.models.conservative.surface import Surface
from ase_aff.molecule.features import Features


@dataclass(frozen=True, eq=False)
class Observations:
    values: np.ndarray  # (frames, features)
    jacobian: np.ndarray  # (frames, entries, 3)
    labels: np.ndarray  # (frames, components), without rigid motion; energies less their mean, or 0
    rigid: np.ndarray  # (frames, 3N, 5 or 6): orthonormal translations and rotations
    # (frames, components). Forces have no rigid part, so all but 5 or 6 of them fix the rest: dense
    # matrices leave those out, and missing energies too.
    independent: np.ndarray

    @classmethod
    def of(cls, data: Dataset, features: Features) -> Self:
        rigid = _rigid_motions(data.positions)
        known = np.isfinite(data.energies)
        independent = np.column_stack([np.ones(rigid.shape[:2], bool), known])
        for frame, modes in zip(independent, rigid, strict=True):
            frame[qr(modes.T, mode="r", pivoting=True)[1][: modes.shape[1]]] = False
        energies = data.energies - (data.energies[known].mean() if known.any() else 0)
        labels = np.column_stack([-data.forces.reshape(len(data), -1), np.nan_to_num(energies)])
        observations = cls(*features.evaluate(data.positions), labels, rigid, independent)
        labels[:] = observations.project(labels)
        return observations

    def __len__(self) -> int:
        return len(self.values)

    @property
    def has_energy(self) -> np.ndarray:
        return self.independent[:, -1]

    def take(self, frames: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[frames] for field in fields(self)))

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Remove rigid motion and missing energies from (frames, components)."""
        gradients = vectors[:, :-1]
        rigid_part = np.einsum("fck,fk->fc", self.rigid, np.einsum("fck,fc->fk", self.rigid, gradients))
        return np.column_stack([gradients - rigid_part, vectors[:, -1] * self.has_energy])

    def expand(self, vector: np.ndarray) -> np.ndarray:
        """A vector over the independent components as (frames, components), zero elsewhere."""
        full = np.zeros(self.labels.shape)
        full[self.independent] = vector
        return full

    def surface(self, kernel: Kernel, weights: np.ndarray) -> Surface:
        return Surface.from_weights(kernel, self.values, self.jacobian, weights)

    def predicted_by(self, surface: Surface) -> np.ndarray:
        """The surface's (frames, components) at these frames."""
        structure = surface.kernel.structure
        energies, slopes = surface.evaluate(self.values)
        gradients = structure.features.to_atoms(self.jacobian, slopes, structure.n_atoms)
        return np.column_stack([gradients.reshape(len(self), -1), energies + surface.offset])


def _rigid_motions(positions: np.ndarray) -> np.ndarray:
    n_frames, n_atoms = positions.shape[:2]
    centred = positions - positions.mean(axis=1, keepdims=True)
    motions = [np.broadcast_to(axis, positions.shape) for axis in np.eye(3)]
    motions += [np.cross(axis, centred) for axis in np.eye(3)]
    basis, sizes, _ = np.linalg.svd(np.stack(motions, axis=-1).reshape(n_frames, 3 * n_atoms, 6), False)
    any_linear = (sizes[:, 5] < 1e-6 * sizes[:, 0]).any()
    return np.ascontiguousarray(basis[:, :, : 5 if any_linear else 6])
