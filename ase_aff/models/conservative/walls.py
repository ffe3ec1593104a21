"""Soft limits on distances, eq. 14, which keep a molecule whole where the GP has nothing to say."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import pdist

from ase_aff.molecule.bonds import radius_sums
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import pair_orbit_labels
from ase_aff.resources import compiled

STIFFNESS = 100.0  # eV/Å³, times the cube of the overshoot
_CLEARANCE = 0.05  # Å, the least gap between a bond's wall and the data
_BOND_DEVIATIONS = 6.0  # hot data gets wider walls


@dataclass(frozen=True, eq=False)
class Walls:
    """The limits lie beyond every training frame, so they leave the fit alone.

    Attributes:
        pairs: (pairs, 2) atoms.
        limits: (pairs, 2) the least and the greatest free distance, in Å.
        stiffness: In eV/Å³.
    """

    pairs: np.ndarray
    limits: np.ndarray
    stiffness: float = STIFFNESS

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros((0, 2), int), np.zeros((0, 2)))

    @classmethod
    def around(cls, molecule: Molecule, positions: np.ndarray) -> Self:
        """Limits that clear the frames (M, N, 3), the same for equivalent pairs."""
        first, second = np.triu_indices(len(molecule.numbers), 1)
        orbits = pair_orbit_labels(np.vstack([molecule.generators, *molecule.state_generators]))
        classes = np.minimum(orbits, orbits.T)[first, second]
        distances = np.array([pdist(frame) for frame in positions])
        bonded, radii = molecule.bonded_fraction[first, second], radius_sums(molecule.numbers)[first, second]
        lasting = (molecule.adjacency & ~molecule.changing)[first, second]
        limits = np.empty((len(classes), 2))
        for label in np.unique(classes):
            members = np.flatnonzero(classes == label)
            seen = distances[:, members]
            # A bond that changes, or that heat often stretches, gets no upper wall.
            if lasting[members].all() and bonded[members].mean() > 0.99:
                reach = max(0.2 * seen.mean(), _BOND_DEVIATIONS * seen.std())
                limits[members] = (
                    min(0.8 * seen.mean(), seen.min() - _CLEARANCE),
                    max(seen.mean() + reach, seen.max() + _CLEARANCE),
                )
            else:
                # A bond that is to form must be free to, before any frame has shown it.
                radius, may_form = radii[members[0]], molecule.changing[first, second][members].any()
                limits[members] = min(0.9 * seen.min(), 0.85 * radius if may_form else radius + 0.5), np.inf
        return cls(np.column_stack([first, second]), limits)

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Energies (n,) and forces (n, N, 3) at positions (n, N, 3)."""
        return _evaluate(positions, self.pairs, self.limits, self.stiffness)

    def hessian(self, positions: np.ndarray) -> np.ndarray:
        """Second derivatives (3N, 3N) of one frame."""
        result = np.zeros((len(positions), 3) * 2)
        for (i, j), limits in zip(self.pairs, self.limits, strict=True):
            vector = positions[j] - positions[i]
            distance = np.linalg.norm(vector)
            if overshoot := distance - np.clip(distance, *limits):
                along = np.outer(vector, vector) / distance**2
                shape = 2 * along + overshoot / distance * (np.eye(3) - along)
                block = 3 * self.stiffness * abs(overshoot) * shape
                for row, column, sign in ((i, i, 1), (j, j, 1), (i, j, -1), (j, i, -1)):
                    result[row, :, column] += sign * block
        return result.reshape(positions.size, -1)


@compiled
def _evaluate(
    positions: np.ndarray, pairs: np.ndarray, limits: np.ndarray, stiffness: float
) -> tuple[np.ndarray, np.ndarray]:
    energies, forces = np.zeros(len(positions)), np.zeros(positions.shape)
    for n in range(len(positions)):
        for pair in range(len(pairs)):
            i, j = pairs[pair, 0], pairs[pair, 1]
            squared = 0.0
            for x in range(3):
                squared += (positions[n, j, x] - positions[n, i, x]) ** 2
            distance = np.sqrt(squared)
            overshoot = distance - min(max(distance, limits[pair, 0]), limits[pair, 1])
            if overshoot != 0:
                energies[n] += stiffness * abs(overshoot) ** 3
                for x in range(3):
                    pull = 3 * stiffness * abs(overshoot) * overshoot / distance
                    forces[n, i, x] += pull * (positions[n, j, x] - positions[n, i, x])
                    forces[n, j, x] -= pull * (positions[n, j, x] - positions[n, i, x])
    return energies, forces
