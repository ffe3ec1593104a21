"""A monitored run that keeps its settings in its trajectory, so that it can be continued from there."""

import warnings
from contextlib import nullcontext
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md.langevinbaoab import LangevinBAOAB

from ase_aff.calculator import AFFCalculator
from ase_aff.data.consistency import level_key
from ase_aff.data.placeholders import PREDICTED_ENERGY
from ase_aff.dynamics.history import History
from ase_aff.dynamics.thermal import start_dynamics
from ase_aff.dynamics.trajectory import appending_to, recover
from ase_aff.errors import AFFError, AFFWarning
from ase_aff.geometry.cells import why_no_pressure
from ase_aff.geometry.geometries import copy_geometry
from ase_aff.models.model import Model, parts_of
from ase_aff.monitor import UncertaintyMonitor
from ase_aff.progress import Progress
from ase_aff.sampling.sphere import Sphere

_LEVEL = "model_theory"  # not "theory", which would make the frames look labelled
_BAROSTAT = "barostat_state"  # its momentum, and the force on it, which is of the middle of the last step
_SIGMAS = 6


@dataclass(frozen=True)
class MDSettings:
    ensemble: str = "nvt"
    temperature_K: float = 300.0
    timestep_fs: float = 0.5
    friction_per_ps: float = 10.0
    total_steps: int = 10_000
    interval: int = 10
    confine: float = 0.0  # the sphere's radius in Å, or 0 for none
    pressure_GPa: float = 0.0


@dataclass
class MDRun:
    """A run that is ready to start or to continue."""

    atoms: Atoms
    settings: MDSettings
    rng: np.random.Generator
    history: History
    keep_momenta: bool

    @classmethod
    def new(cls, model: Model, start: Atoms | None, given: dict[str, Any], seed: int) -> Self:
        """A run from `start`, or from a training frame. Its velocities stay unless a temperature is given."""
        parts = parts_of(model)
        if start is None:
            atoms = parts.domain.example()
        else:
            atoms = copy_geometry(start, state=parts.data.state, motion=True)
        keep_momenta = "temperature_K" not in given and bool(atoms.get_momenta().any())
        _attach(model, atoms)
        history = History(_is_periodic(model, atoms))
        return cls(atoms, _settings({}, given, atoms), np.random.default_rng(seed), history, keep_momenta)

    @classmethod
    def resumed(cls, model: Model, trajectory: Path, given: dict[str, Any]) -> Self | None:
        """The run in `trajectory`, with its own settings but for those given. None if it has no frame yet."""
        if not (trajectory.exists() and trajectory.stat().st_size):
            return None
        history, last = History(), None
        for last in recover(trajectory):
            if "rng_state" not in last.info:
                raise AFFError(
                    f"Cannot continue {trajectory}: `ase-aff md` did not write it. To go on from its last "
                    "frame, give it as the starting geometry and choose another output."
                )
            history.periodic = _is_periodic(model, last)
            history.add(last)
        if last is None:
            return None
        stored = {one.name: last.info.get(one.name, one.default) for one in fields(MDSettings)}
        if stored["confine"] and (given.get("confine") is True or given.get("confine") == stored["confine"]):
            given = {name: value for name, value in given.items() if name != "confine"}  # the same sphere
        rng = _rng_from_text(last.info["rng_state"])
        before = last.calc.results
        _attach(model, last)
        if difference := _difference_of_level(last, before):
            warnings.warn(
                f"{trajectory} seems to have been run at another level of theory: {difference}. Its frames "
                "from here on are of another surface. To keep the two apart, give it as the starting "
                "geometry of a run with another output.",
                AFFWarning,
                stacklevel=2,
            )
        return cls(last, _settings(stored, given, last), rng, history, keep_momenta=True)

    @property
    def steps_done(self) -> int:
        return self.history.steps[-1] if self.history.steps else 0

    def run(
        self,
        progress: Progress,
        trajectory: Path | None = None,
        flagged: Path | None = None,
        threshold: float | None = None,
        stop: bool = False,
    ) -> UncertaintyMonitor:
        """Run up to the total number of steps. Every `interval`-th and the last are recorded."""
        settings, history = self.settings, self.history
        dyn = start_dynamics(
            self.atoms,
            temperature_K=settings.temperature_K,
            timestep_fs=settings.timestep_fs,
            rng=self.rng,
            ensemble=settings.ensemble,
            friction_per_ps=settings.friction_per_ps,
            keep_momenta=self.keep_momenta,
            pressure_GPa=settings.pressure_GPa,
            periodic=history.periodic,
        )
        if isinstance(dyn, LangevinBAOAB) and _BAROSTAT in self.atoms.info:
            dyn.p_eps, dyn.force_eps = self.atoms.info[_BAROSTAT]
        if settings.confine:
            self.atoms.constraints = [*self.atoms.constraints, Sphere(settings.confine)]
        dyn.nsteps = self.steps_done
        monitor = UncertaintyMonitor(dyn, threshold, flagged, stop)
        first_step, first_time_ps = self.steps_done, history.time_ps[-1] if history.steps else 0.0
        steps = 0 if monitor.stopped else max(settings.total_steps - first_step, 0)
        with appending_to(trajectory) if trajectory else nullcontext() as write:
            for finished in dyn.irun(steps):
                is_recorded = dyn.nsteps == first_step and history.steps
                if is_recorded or (dyn.nsteps % settings.interval and not finished):
                    continue
                time_ps = first_time_ps + (dyn.nsteps - first_step) * dyn.dt / (1000 * units.fs)
                frame = self._snapshot(dyn.nsteps, round(time_ps, 9))
                if isinstance(dyn, LangevinBAOAB):
                    frame.info[_BAROSTAT] = np.array([dyn.p_eps, dyn.force_eps])
                if write:
                    write(frame)
                history.add(frame)
                progress("Dynamics", dyn.nsteps, dyn.nsteps if finished else first_step + steps)
        return monitor

    def _snapshot(self, step: int, time_ps: float) -> Atoms:
        """A copy with the model's results, and in `info` its uncertainties and all it takes to resume."""
        calculator = self.atoms.calc
        frame = copy_geometry(self.atoms, state=parts_of(calculator.model).data.state, motion=True)
        # ASE could not read a file that listed the sphere among its constraints.
        for sphere in [one for one in frame.constraints if isinstance(one, Sphere)]:
            frame.constraints.remove(sphere)
            frame.info["sphere_energy"] = sphere.adjust_potential_energy(frame)
        sigmas, results = calculator.get_property("forces_uncertainty", self.atoms), calculator.results
        frame.info |= {"step": step, "time_ps": time_ps, **asdict(self.settings)}
        if self.settings.ensemble != "npt":
            del frame.info["pressure_GPa"]
        if calculator.model.theory:
            frame.info[_LEVEL] = calculator.model.theory
        frame.info |= {
            "rng_state": _rng_as_text(self.rng),
            PREDICTED_ENERGY: results["energy"],
            "uncertainty": float(sigmas.max()),
            "energy_uncertainty": results["energy_uncertainty"],
            "forces_uncertainty": sigmas,
        }
        kept = {name: results.get(name) for name in ("energy", "forces", "stress")}
        frame.calc = SinglePointCalculator(frame, **kept)
        return frame


def _is_periodic(model: Model, atoms: Atoms) -> bool:
    return parts_of(model).domain.keeps_cell and bool(atoms.pbc.any())


def _settings(stored: dict[str, Any], given: dict[str, Any], atoms: Atoms) -> MDSettings:
    """Checked against the atoms, and with a sphere's radius chosen. They are put in one piece for that."""
    model, periodic = atoms.calc.model, _is_periodic(atoms.calc.model, atoms)
    if "pressure_GPa" in given:
        given = {"ensemble": "npt"} | given
        if given["ensemble"] != "npt":
            raise AFFError(f"An {given['ensemble'].upper()} run has no pressure to set. Give --ensemble npt.")
    if given.get("confine"):
        if not periodic:
            atoms.positions = parts_of(model).domain.unwrap(atoms)
        given = given | {"confine": Sphere.around(atoms.positions, given["confine"], periodic).radius}
    settings = MDSettings(**stored | given)
    if settings.ensemble == "npt":
        if "stress" not in atoms.calc.implemented_properties:
            raise AFFError("The model is for an isolated molecule, which has no pressure. Use NVT or NVE.")
        if fault := why_no_pressure(atoms):
            raise AFFError(f"NPT scales the whole cell, but these atoms {fault}. Use NVT, which keeps it.")
    if len(atoms) == 1:
        raise AFFError("A single atom feels no force, even in a cell. Repeat the cell, and run that.")
    return settings


def _attach(model: Model, atoms: Atoms) -> None:
    atoms.calc = AFFCalculator(model)
    atoms.get_forces()  # the wrong molecule is refused here, before any file is touched


def _difference_of_level(last: Atoms, before: dict[str, Any]) -> str:
    """How the model on a run's last frame differs from the one that gave the results `before`, or "".

    One that was only trained further agrees within the uncertainties of the two.
    """
    calculator = last.calc
    then, now = str(last.info.get(_LEVEL, "")), calculator.model.theory
    if then and now and level_key(then) != level_key(now):
        return f"its model was of {then}, and this one is of {now}"
    force_sigma = np.hypot(
        last.info["uncertainty"], calculator.get_property("forces_uncertainty", last).max()
    )
    energy_sigma = np.hypot(last.info["energy_uncertainty"], calculator.results["energy_uncertainty"])
    energy, force = (np.abs(calculator.results[key] - before[key]).max() for key in ("energy", "forces"))
    if energy > _SIGMAS * energy_sigma or force > _SIGMAS * force_sigma:
        return (
            f"at its last frame this model's energy differs by {energy:.3g} eV and its forces by up to "
            f"{force:.3g} eV/Å, far beyond the uncertainty"
        )
    return ""


def _rng_as_text(rng: np.random.Generator) -> str:
    return "pcg64:{state:x}:{inc:x}".format(**rng.bit_generator.state["state"])


def _rng_from_text(text: str) -> np.random.Generator:
    state, increment = (int(part, 16) for part in text.split(":")[1:])
    generator = np.random.PCG64()
    generator.state = {**generator.state, "state": {"state": state, "inc": increment}}
    return np.random.Generator(generator)
