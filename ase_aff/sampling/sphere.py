"""A soft sphere that holds a cluster together. It acts on dynamics alone, and never on a label."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from ase import Atoms

from ase_aff.arguments import require_positive
from ase_aff.errors import AFFError

_STIFFNESS = 0.5  # eV/Å²: at 300 K an atom strays about a quarter of an ångström beyond the radius
_ROOM = 1.5  # Å beyond the furthest atom, enough for a molecule to change its place
_SQUEEZE = 0.5  # Å by which a start may stick out


@dataclass(frozen=True)
class Sphere:
    """½ k (d − radius)² on each atom whose distance d from the atoms' mean position is over `radius`, in Å.

    It moves with the cluster, and so exerts no net force. It also serves as an ASE constraint.
    """

    radius: float

    @classmethod
    def around(cls, positions: np.ndarray, confine: bool | float, periodic: bool = False) -> Self:
        """For starting positions (..., N, 3): of the given radius, or for True of one that leaves room."""
        if periodic:
            raise AFFError("A sphere holds a cluster, but these atoms are periodic. Leave out --confine.")
        furthest = float(np.linalg.norm(positions - positions.mean(axis=-2, keepdims=True), axis=-1).max())
        if confine is True:
            return cls(round(furthest + _ROOM, 1))
        require_positive(confine=confine)
        if furthest > confine + _SQUEEZE:
            raise AFFError(
                f"A sphere of radius {confine:g} Å would crush the start, which reaches {furthest:.1f} Å "
                "from its centre. Give a larger radius, or --confine alone (confine=True) to have one "
                "chosen."
            )
        return cls(float(confine))

    def evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Energies (...) and forces (..., N, 3) at positions (..., N, 3)."""
        arms = positions - positions.mean(axis=-2, keepdims=True)
        distances = np.maximum(np.linalg.norm(arms, axis=-1, keepdims=True), self.radius)
        overshoots = distances - self.radius
        pulls = -_STIFFNESS * overshoots / distances * arms
        energies = _STIFFNESS / 2 * np.square(overshoots).sum(axis=(-2, -1))
        return energies, pulls - pulls.mean(axis=-2, keepdims=True)

    def adjust_forces(self, atoms: Atoms, forces: np.ndarray) -> None:
        forces += self.evaluate(atoms.positions)[1]

    def adjust_potential_energy(self, atoms: Atoms) -> float:
        return float(self.evaluate(atoms.positions)[0])

    def adjust_positions(self, atoms: Atoms, positions: np.ndarray) -> None:
        """Nothing is fixed."""

    def get_removed_dof(self, atoms: Atoms) -> int:
        return 0
