"""What an atomized model offers beyond any other."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
from ase import Atoms

from ase_aff.errors import AFFError
from ase_aff.models.atomized.kernel import Descriptors
from ase_aff.models.atomized.potential import AtomizedPotential
from ase_aff.models.model import Model


class AtomizedModel(Model):
    """The atomized force field of Li, Zhou, Sebastian, Wu and Gu. Its forces do not conserve energy."""

    @property
    def _potential(self) -> AtomizedPotential:
        assert isinstance(self._parts.potential, AtomizedPotential)
        return self._parts.potential

    @property
    def hyperparameters(self) -> dict[str, str | float]:
        """The kernel, ranges and nuggets, as options with which `train` skips its search."""
        return self._potential.hyperparameters

    def forces_covariance(self, atoms: Atoms) -> np.ndarray:
        """The predictive covariance (3N, 3N) of one frame's flattened forces, in (eV/Å)².

        Rows follow the frame's own atom order. Atoms of different PE sets have zero covariance.
        """
        if not isinstance(atoms, Atoms):
            raise AFFError(f"forces_covariance takes one Atoms, not a {type(atoms).__name__}.")
        positions, (order,) = self._parts.domain.match(atoms)
        _, blocks = self._potential.forces.predict(Descriptors.from_positions(positions), covariance=True)
        covariance = np.zeros((positions.size, positions.size))
        for members, (block,) in zip(self._potential.forces.sets, blocks, strict=True):
            rows = (3 * order[members, None] + np.arange(3)).ravel()
            covariance[np.ix_(rows, rows)] = block
        return covariance

    def predict_energy_in_batches(
        self, frames: Atoms | Iterable[Atoms], *, batch_size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Energies and uncertainties, each given the predicted forces on all frames of its batch.

        `predict` is the case of size 1, in which a frame's energy does not depend on its company.
        """
        if not isinstance(batch_size, Integral) or batch_size < 1:
            raise AFFError(f"batch_size must be a whole number above zero, not {batch_size!r}.")
        potential, positions = self._potential, self._parts.domain.match(frames)[0]
        parts = [
            potential.energy.predict(
                queries, potential.forces.predict(queries, False)[0], batch_size=batch_size
            )
            for queries in potential.slices(positions, batch_size)
        ]
        energies, sigmas = map(np.concatenate, zip(*parts, strict=True))
        return energies, sigmas
