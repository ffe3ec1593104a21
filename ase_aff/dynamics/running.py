"""Setting up ASE's integrators and running them."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.langevin import Langevin
from ase.md.md import MolecularDynamics
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet

from ase_aff.data.placeholders import PREDICTED_ENERGY
from ase_aff.dynamics.history import History
from ase_aff.dynamics.thermal import vibrational_part
from ase_aff.dynamics.trajectory import appending_to
from ase_aff.files import PathLike
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.models.model import parts_of
from ase_aff.progress import Progress, silent
from ase_aff.sampling.sphere import Sphere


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


def run_dynamics(
    dyn: MolecularDynamics,
    steps: int,
    *,
    trajectory: PathLike | None = None,
    interval: int = 10,
    progress: Progress = silent,
    history: History | None = None,
    notes: Callable[[], dict[str, Any]] = dict,
) -> History:
    """Take `steps` more steps, and record every `interval`-th and the last.

    Recorded frames are appended to `trajectory`, with what `notes` returns in their `info`, and to
    `history`, which holds the run so far if this continues one.
    """
    history = History() if history is None else history
    first_step, last_step = dyn.nsteps, dyn.nsteps + steps
    first_time_ps = history.time_ps[-1] if history.time_ps else 0.0
    with ExitStack() as stack:
        write = None if trajectory is None else stack.enter_context(appending_to(trajectory))
        for finished in dyn.irun(steps):
            is_recorded = dyn.nsteps == first_step and history.time_ps
            if is_recorded or (dyn.nsteps % interval and not finished):
                continue
            time_ps = first_time_ps + (dyn.nsteps - first_step) * dyn.dt / (1000 * units.fs)
            frame = _snapshot(dyn.atoms, {"step": dyn.nsteps, "time_ps": round(time_ps, 9), **notes()})
            if write is not None:
                write(frame)
            history.add(frame)
            progress("Dynamics", dyn.nsteps, dyn.nsteps if finished else last_step)
    return history


def _snapshot(atoms: Atoms, info: dict[str, Any]) -> Atoms:
    """A copy with the model's results, and its uncertainties in `info`."""
    calculator = atoms.calc
    frame = copy_geometry(atoms, state=parts_of(calculator.model).data.state, motion=True)
    # ASE could not read a file that listed the sphere among its constraints.
    for sphere in [one for one in frame.constraints if isinstance(one, Sphere)]:
        frame.constraints.remove(sphere)
        frame.info["sphere_energy"] = sphere.adjust_potential_energy(frame)
    sigmas = calculator.get_property("forces_uncertainty", atoms)
    frame.info |= {
        **info,
        PREDICTED_ENERGY: calculator.results["energy"],
        "uncertainty": float(sigmas.max()),
        "energy_uncertainty": calculator.results["energy_uncertainty"],
        "forces_uncertainty": sigmas,
    }
    frame.calc = SinglePointCalculator(
        frame, energy=calculator.results["energy"], forces=calculator.results["forces"]
    )
    return frame
