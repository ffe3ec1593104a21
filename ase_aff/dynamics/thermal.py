"""Setting up ASE's integrators, and the vibrations of free atoms apart from their rigid motion."""

import numpy as np
from ase import Atoms, units
from ase.md.langevin import Langevin
from ase.md.langevinbaoab import LangevinBAOAB
from ase.md.md import MolecularDynamics
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet

from ase_aff.geometry.geometries import rigid_motions

# The barostat's mass gives the volume this period in a solid whose bulk modulus times its volume per atom
# is that in eV, as in copper or silicon. Water's is ten times as long.
_VOLUME_PERIOD, _STIFFNESS = 300 * units.fs, 10.0


def start_dynamics(
    atoms: Atoms,
    *,
    temperature_K: float,
    timestep_fs: float,
    rng: np.random.Generator,
    ensemble: str = "nvt",
    friction_per_ps: float = 10.0,
    keep_momenta: bool = False,
    pressure_GPa: float = 0.0,
    periodic: bool = False,
) -> MolecularDynamics:
    """Langevin ("nvt", "npt") or velocity Verlet ("nve") dynamics, by default with fresh thermal momenta.

    Under "npt" the cell keeps its shape, since nothing would hold that of a liquid.
    """
    if not keep_momenta:
        thermalize_momenta(atoms, temperature_K=temperature_K, rng=rng)
        if ensemble == "nve" and not atoms.constraints:
            momenta, drawn_K = vibrational_part(atoms, periodic)
            # With no thermostat this draw fixes the run's energy, so it is not left to chance.
            atoms.set_momenta(momenta * np.sqrt(temperature_K / drawn_K))
    if ensemble == "nve":
        return VelocityVerlet(atoms, timestep_fs * units.fs)
    friction = friction_per_ps / (1000 * units.fs)
    if ensemble == "npt":
        return LangevinBAOAB(
            atoms,
            timestep_fs * units.fs,
            temperature_K=temperature_K,
            externalstress=-pressure_GPa * units.GPa,
            hydrostatic=True,
            T_tau=1 / friction,
            P_tau=_VOLUME_PERIOD,
            P_mass=9 * len(atoms) * _STIFFNESS * (_VOLUME_PERIOD / (2 * np.pi)) ** 2,
            rng=rng,
        )
    return Langevin(
        atoms, timestep_fs * units.fs, temperature_K=temperature_K, friction=friction, fixcm=False, rng=rng
    )


def vibrational_part(atoms: Atoms, periodic: bool = False) -> tuple[np.ndarray, float]:
    """The momenta (N, 3) less any rigid motion, and the kinetic temperature of those in K."""
    roots = np.sqrt(atoms.get_masses())[:, None]
    rigid = rigid_motions(atoms.get_masses(), atoms.positions, periodic)
    weighted = (atoms.get_momenta() / roots).ravel()
    weighted -= rigid @ (rigid.T @ weighted)
    temperature_K = weighted @ weighted / (len(rigid) - rigid.shape[1]) / units.kB
    return weighted.reshape(-1, 3) * roots, float(temperature_K)
