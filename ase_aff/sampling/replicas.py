"""Langevin dynamics of many replicas, with one prediction for all of them at each step."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms, units

from ase_aff.geometry.geometries import copy_geometry
from ase_aff.models.system import System
from ase_aff.sampling.barostat import Barostat
from ase_aff.sampling.coordinates import Restraint
from ase_aff.sampling.sphere import Sphere

# The pace, by the root of the lightest mass: carbon monoxide's stretch then takes seven steps.
_PACE_BY_MASS, _SLOWEST_PACE = 0.6, 5.0


def pace_of(atoms: Atoms) -> float:
    """How many times as slowly as a molecule's hydrogens the quickest of these atoms vibrate."""
    return round(float(np.clip(_PACE_BY_MASS * np.sqrt(atoms.get_masses().min()), 1, _SLOWEST_PACE)), 1)


class Replicas:
    """The BAOAB integrator, whose positions are distributed rightly even at long time steps.

    Replicas stay in the system's cell unless they are given `cells`, and are never wrapped into one.

    Attributes:
        positions, velocities: (n, N, 3) in Å and ASE's units.
        cells: (n, 3, 3) in Å, which `strain` changes; or None.
        restraints: Their centres and stiffnesses may be changed between steps.
        prediction: The model's at `positions`, without the restraints.
        checkpoints: For each replica, the positions and cells that `guard` may go back to, the latest last.
    """

    def __init__(
        self,
        system: System,
        positions: np.ndarray,
        *,
        temperature_K: float | np.ndarray,
        rng: np.random.Generator,
        timestep_fs: float = 1.0,
        friction_per_ps: float = 10.0,
        restraints: Sequence[Restraint] = (),
        sphere: Sphere | None = None,
        cells: np.ndarray | None = None,
    ) -> None:
        self.positions = np.array(positions, dtype=float)
        self.cells = None if cells is None else np.array(cells, dtype=float)
        self.restraints = restraints
        self._system, self._rng, self._sphere = system, rng, sphere
        self._masses = system.atoms.get_masses()[:, None]
        self._half_step = timestep_fs * units.fs / 2
        kT = units.kB * np.reshape(temperature_K, (-1, 1, 1))
        self._kT = kT.ravel()
        self._speeds = np.broadcast_to(np.sqrt(kT / self._masses), self.positions.shape)
        self._kept = np.exp(-friction_per_ps * timestep_fs / 1000)
        self._kicks = np.sqrt(1 - self._kept**2) * self._speeds
        # ASE's constraints work on one Atoms at a time.
        self._held = [
            copy_geometry(system.atoms, one, motion=True) for one in positions if system.atoms.constraints
        ]
        self.velocities = np.zeros_like(self.positions)
        self.checkpoints = [[self._checkpoint(row)] for row in range(len(positions))]
        self.restart(self.positions)

    def guard(self, lost: np.ndarray, rewind: float = 0) -> None:
        """Send the replicas that are lost (n,) back to a checkpoint, and give the others a new one.

        rewind: how many of its latest checkpoints a lost replica gives up. It always keeps its first.
        """
        for row, own in enumerate(self.checkpoints):
            if lost[row]:
                del own[int(max(1, len(own) - rewind)) :]
                self.positions[row], cell = own[-1]
                if self.cells is not None:
                    self.cells[row] = cell
            else:
                self.checkpoints[row] = [*(own if rewind else ()), self._checkpoint(row)]
        if lost.any():
            for restraint in self.restraints:
                if restraint.goals is not None:  # it sets out again with its replica
                    restraint.centres[lost] = restraint.coordinate.values(self.positions[lost])
            self.restart(self.positions, lost)

    def _checkpoint(self, row: int) -> tuple[np.ndarray, np.ndarray | None]:
        return self.positions[row].copy(), None if self.cells is None else self.cells[row].copy()

    def strain(self, barostat: Barostat) -> None:
        """Let each replica's cell try one move."""
        assert self.cells is not None
        if barostat.move(self.positions, self.cells, self.prediction.energy, self._kT, self._rng):
            self._update(uncertainty=False)

    def restart(self, positions: np.ndarray, rows: np.ndarray | slice = slice(None)) -> None:
        """Put all replicas, or some, at their `positions` (n, N, 3) with new velocities."""
        self.positions[rows] = positions[rows]
        self.velocities[rows] = self._speeds[rows] * self._rng.standard_normal(self.positions[rows].shape)
        for atoms, own in zip(self._held, self.positions, strict=False):
            atoms.positions = own
        self._hold_velocities()
        self._update(uncertainty=True)

    def run(self, steps: int, uncertainty: bool = True) -> None:
        """Take some steps. Only the prediction at the last one has an uncertainty, and only if asked."""
        with np.errstate(all="ignore"):  # a replica that blows up is told by its prediction
            for step in range(steps):
                self.velocities += self._boosts
                self._drift()
                self.velocities *= self._kept
                self.velocities += self._kicks * self._rng.standard_normal(self.positions.shape)
                self._drift()
                self._update(uncertainty and step == steps - 1)
                self.velocities += self._boosts
        self._hold_velocities()

    def _drift(self) -> None:
        self._hold_velocities()
        self.positions += self._half_step * self.velocities
        for atoms, positions, velocities in zip(self._held, self.positions, self.velocities, strict=False):
            try:
                atoms.set_positions(positions)
            except (RuntimeError, ValueError):  # a constraint's iteration fails on a replica that blew up
                atoms.positions = np.nan
            velocities += (atoms.positions - positions) / self._half_step
            positions[:] = atoms.positions

    def _hold_velocities(self) -> None:
        for atoms, velocities in zip(self._held, self.velocities, strict=False):
            if np.isfinite(velocities).all():
                atoms.set_momenta(velocities * self._masses)
                velocities[:] = atoms.get_velocities()

    def _update(self, uncertainty: bool) -> None:
        self.prediction = self._system.predict(self.positions, uncertainty, self.cells)
        forces = self.prediction.forces.copy()
        for restraint in self.restraints:
            forces += restraint.evaluate(self.positions)[1]
        if self._sphere:
            forces += self._sphere.evaluate(self.positions)[1]
        for atoms, own in zip(self._held, forces, strict=False):
            for constraint in atoms.constraints:
                if hasattr(constraint, "adjust_potential_energy"):  # a spring, which adds a force
                    constraint.adjust_forces(atoms, own)
        self._boosts = forces * (self._half_step / self._masses)
