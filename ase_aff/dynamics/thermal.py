"""Setting up ASE's integrators, and the vibrations of a free molecule apart from its rigid motion."""

import numpy as np
from ase import Atoms, units
from ase.md.langevin import Langevin
from ase.md.md import MolecularDynamics
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet

from ase_aff.geometry.geometries import rigid_motions


def start_dynamics(
    atoms: Atoms,
    *,
    temperature_K: float,
    timestep_fs: float,
    rng: np.random.Generator,
    ensemble: str = "nvt",
    friction_per_ps: float = 10.0,
    keep_momenta: bool = False,
) -> MolecularDynamics:
    """Langevin ("nvt") or velocity Verlet ("nve") dynamics, by default with fresh thermal momenta."""
    if not keep_momenta:
        thermalize_momenta(atoms, temperature_K=temperature_K, rng=rng)
        if ensemble == "nve" and not atoms.constraints:
            momenta, drawn_K = vibrational_part(atoms)
            # With no thermostat this draw fixes the run's energy, so it is not left to chance.
            atoms.set_momenta(momenta * np.sqrt(temperature_K / drawn_K))
    if ensemble == "nve":
        return VelocityVerlet(atoms, timestep_fs * units.fs)
    friction = friction_per_ps / (1000 * units.fs)
    return Langevin(
        atoms, timestep_fs * units.fs, temperature_K=temperature_K, friction=friction, fixcm=False, rng=rng
    )


def vibrational_part(atoms: Atoms) -> tuple[np.ndarray, float]:
    """The momenta (N, 3) less any rigid motion, and the kinetic temperature of those in K."""
    roots = np.sqrt(atoms.get_masses())[:, None]
    rigid = rigid_motions(atoms.get_masses(), atoms.positions)
    weighted = (atoms.get_momenta() / roots).ravel()
    weighted -= rigid @ (rigid.T @ weighted)
    temperature_K = weighted @ weighted / (len(rigid) - rigid.shape[1]) / units.kB
    return weighted.reshape(-1, 3) * roots, float(temperature_K)
