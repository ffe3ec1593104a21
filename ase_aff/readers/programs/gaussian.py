"""A streaming parser of Gaussian's logs.

Forces are printed in the axes of the input, not in the standard orientation; dipoles the other way round.
"""

import re
from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.units import Bohr, Debye
from scipy.spatial.transform import Rotation

from ase_aff.readers.programs.gaussian_job import NO_ANALYTIC_GRADIENT, GaussianJob
from ase_aff.readers.programs.lines import rows_matching, vector_in, vectors_in
from ase_aff.readers.programs.parser import Unusable
from ase_aff.readers.programs.steps import FINITE_DIFFERENCES, IN_A_FIELD, UNCONVERGED, Step, StepParser
from ase_aff.readers.text import number

_ROUTE_WIDTH = 70
_HEADING = r"-+$|center\s|number\s"
_DUMMY, _CELL_VECTOR, _GHOST_TYPE = -1, -2, "1000"
_SAME_GEOMETRY = 0.02  # Å, which allows for Gaussian's rounding of a geometry to its symmetry
_NO_AXES = "the axes of its forces are not printed. Add Geom=PrintInputOrient or NoSymm to the route"


class GaussianParser(StepParser[GaussianJob]):
    program = "Gaussian"
    markers = {
        "banner": r"gaussian (?:\d\d|dv): |link1: proceeding",
        "route": r"#",
        "charge": r"charge\s*=\s*(-?\d+) multiplicity\s*=\s*(\d+)",
        "geometry": r"(input|z-matrix|standard) orientation:",
        "basis": r"standard basis: (\S+)|(?:general )?basis read from",
        "basis_size": r"(\d+) basis functions,",
        "solvent_model": r"model : ([\w-]+)|atomic radii : (smd)",
        "solvent": r"solvent\s*: (\S+?),? eps\s*=\s*(\S+)",
        "other_solvent_energy": r"after pcm corrections|with all non electrostatic terms",
        "field": r"an electric field of",
        "unconverged": r">+ convergence criterion not met|convergence failure",
        "scf_energy": r"scf done: e\((\S+)\)\s*=\s*(\S+) a\.u\.",
        "semiempirical_energy": r"energy=\s*(\S+) niter=",
        "mp_energy": r"(?:d?e|r)\S*\s*=\s*\S+ (?:e?[ur]?|e\((?:ro)?)(mp[2-5](?:\(\w+\))?)\)?\s*=\s*(\S+)$",
        "double_hybrid_energy": r"e2\(\S+\)\s*=\s*\S+ e\(\S+\)\s*=\s*(\S+)",
        "iterated_energy": r"(?:de\((?:corr|ci)\)\s*=\s*\S+|wavefunction amplitudes converged\.) "
        r"e\((?:corr|ci)\)\s*=\s*(\S+)",
        "triples_energy": r"((?:ccsd|qcisd|bd)\(t\))\s*= (\S+)$",
        "state_energy": r"total energy, e\(\S+\)\s*=\s*(\S+)",
        "counterpoise_energy": r"counterpoise:? corrected energy\s*=\s*(\S+)",
        "scf_dipole": r"dipole moment \(field-independent basis, debye\):",
        "dipole": r"dipole =(.*)",
        "turned_forces": r"forces in standard orientation",
        "forces": r"center atomic forces \(hartrees/bohr\)",
        "fatal_error": r"error termination",
        "farewell": r"normal termination of gaussian",
    }

    def _begin(self) -> None:
        self._job_before: GaussianJob | None = None
        self._start_job(GaussianJob(0))

    def _start_job(self, job: GaussianJob) -> None:
        super()._start_job(job)
        self._in_input_axes: np.ndarray | None = None  # the latest positions known in them
        self._standard_only = False  # whether the step has no other geometry
        self._turned_forces = self._size_wanted = False
        self._gradients: list[np.ndarray] = []

    def _energy(self, step: Step) -> float | None:
        job = self._job
        if job.energy_name == "SCF" and len(step.energies) > 1:
            if "double hybrid" in step.energies:
                return step.energies["double hybrid"]
            raise Unusable("its route names no method that we know, yet more than an SCF energy is printed")
        if job.energy_name not in step.energies:
            raise Unusable(f"its {job.energy_name} energy is not printed")
        return step.energies[job.energy_name]

    def _on_banner(self) -> None:
        self._end_job()
        self._job_before = self._job
        self._start_job(GaussianJob(self._job.number + 1))

    def _on_route(self) -> None:
        if self._job.finished:
            self._on_banner()
        if self._job.route:  # a title, or a line of the archive
            return
        # It is wrapped in the middle of words, after a margin of one column.
        text = self._lines.last.ljust(_ROUTE_WIDTH)
        for line in self._lines:
            if line.startswith("--"):
                self._job.number = self._job.number or 1
                self._job.read_route(text, self._job_before)
                return
            if len(text) > 50 * _ROUTE_WIDTH:
                break
            text += self._lines.raw.rstrip().removeprefix(" ").ljust(_ROUTE_WIDTH)

    def _on_charge(self, charge: str, multiplicity: str) -> None:
        if self._job.charge_and_spin is not None:  # that of a fragment
            return
        self._job.charge_and_spin = int(charge), int(multiplicity)
        # Beyond 50 atoms, this echo of Cartesian input is the only sight of its axes.
        echo = r"(?!x[\s,])\w\S*?(?:\(.*\))?[\s,]+(?:-?\d[\s,]+)?((?:-?\d*\.\d*[\s,]*){3})[a-z]?"
        try:
            rows = rows_matching(self._lines, echo, r"charge\s*=|redundant internal")
            positions = np.array([list(map(number, re.findall(r"[^\s,]+", row))) for (row,) in rows])
        except ValueError:
            return
        in_bohr = any(
            name.startswith("unit") and {"au", "bohr"} & set(options)
            for name, options in self._job.route.items()
        )
        self._in_input_axes = positions * (Bohr if in_bohr else 1)

    def _on_geometry(self, orientation: str) -> None:
        step, standard = self._step, orientation == "standard"
        if standard and step.geometry is not None and not (self._standard_only or step.energies):
            step.dipole_axes = np.zeros((0, 3))  # should the table be unreadable
            with suppress(ValueError):
                step.dipole_axes = self._geometry().positions
            return
        self._start_step()
        self._standard_only = standard
        self._step.geometry = geometry = self._geometry()
        if standard:
            self._step.dipole_axes = geometry.get_positions()

    def _geometry(self) -> Atoms:
        rows = rows_matching(self._lines, r"\d+\s+(-?\d+)\s+(?:(-?\d+)\s+)?(\S*\..*)", _HEADING)
        if not next(self._lines, "").startswith("--"):
            self._lines.undo()
            raise ValueError("a row is missing")
        rows = [row for row in rows if int(row[0]) != _DUMMY]
        numbers = [0 if kind == _GHOST_TYPE else int(element) for element, kind, _ in rows]
        if _CELL_VECTOR in numbers:
            self._job.obstacle = "it is periodic, and a model is for one molecule"
        return Atoms(np.maximum(numbers, 0), vectors_in(row[2] for row in rows))

    def _on_basis(self, name: str | None) -> None:
        if not self._job.basis:
            self._job.basis, self._size_wanted = name or "gen", name is None

    def _on_basis_size(self, size: str) -> None:
        """A basis from the input is not echoed, so its size has to tell it from others."""
        if self._size_wanted:
            self._job.basis, self._size_wanted = f"gen of {size} functions", False

    def _on_solvent_model(self, model: str | None, smd: str | None) -> None:
        self._job.solvent_model = (model or smd or "").upper()

    def _on_solvent(self, name: str, permittivity: str) -> None:
        self._job.solvent = f"{name}, dielectric {number(permittivity):g}"

    def _on_other_solvent_energy(self) -> None:
        self._spoil("its solvent model corrects the energy afterwards, in a way that is not read")

    def _on_field(self) -> None:
        self._after_forces().fault = IN_A_FIELD

    def _on_unconverged(self) -> None:
        step = self._after_forces()
        step.fault = step.fault or UNCONVERGED
        if "terminated" in self._lines.last.lower():
            self._job.fatal_error = self._lines.last.rstrip(".")

    def _on_scf_energy(self, method: str, text: str) -> None:
        job, step, energy = self._job, self._after_forces(), number(text)
        job.scf = method.upper()
        if "SCF" in step.energies and job.energy_name != "counterpoise":
            if step.fault == UNCONVERGED and any("qc" in option for option in job.route.get("scf", [])):
                step.fault = ""  # the second algorithm ends the job if it fails too
            elif abs(energy - step.energies["SCF"]) > 1e-6 and "stable" not in job.route:
                step.fault = step.fault or "several SCF energies follow one geometry"
        step.energies["SCF"] = energy

    def _on_semiempirical_energy(self, energy: str) -> None:
        if self._job.scf:  # or it is only the first guess of another method
            self._after_forces().energies.setdefault("SCF", number(energy))

    def _on_mp_energy(self, method: str, energy: str) -> None:
        self._set_energy(method.upper(), energy)

    _on_triples_energy = _on_mp_energy

    def _on_double_hybrid_energy(self, energy: str) -> None:
        self._set_energy("double hybrid", energy)

    def _on_iterated_energy(self, energy: str) -> None:
        self._set_energy(self._job.correlation.removesuffix("(T)"), energy)

    def _on_state_energy(self, energy: str) -> None:
        self._set_energy("excited state", energy)

    def _on_counterpoise_energy(self, energy: str) -> None:
        self._set_energy("counterpoise", energy)

    def _set_energy(self, name: str, text: str) -> None:
        if self._step.gradient is None:
            self._step.energies[name] = number(text)

    def _on_scf_dipole(self) -> None:
        dipole = vector_in(self._lines, r"x=\s*(\S+)\s+y=\s*(\S+)\s+z=\s*(\S+)\s+tot.*", Debye)
        step = self._step
        if self._job.energy_name == "SCF" and step.energies.keys() <= {"SCF"} and step.gradient is None:
            step.dipole = dipole

    def _on_dipole(self, text: str) -> None:
        """The gradient code prints the dipole of its own method, just before the forces."""
        values = re.findall(r"-?\d\.\d+d[-+]\d\d", text)
        if len(values) == 3 and self._step.gradient is None:
            self._step.dipole = np.array(list(map(number, values))) * Bohr

    def _on_turned_forces(self) -> None:
        self._turned_forces = True

    def _on_forces(self) -> None:
        turned, self._turned_forces = self._turned_forces, False
        rows = rows_matching(self._lines, r"\d+\s+(-?\d+)\s+(.*)", _HEADING)
        if not next(self._lines, "").startswith("--"):
            raise ValueError("a row is missing")
        gradient = -vectors_in(row for element, row in rows if int(element) != _DUMMY)
        if turned:
            return
        step = self._after_forces()
        # Dynamics and finite fields end by printing earlier forces again, with no energy.
        if not step.energies and any(np.array_equal(gradient, other) for other in self._gradients):
            step.geometry = None
            return
        step.gradient = gradient
        self._gradients.append(gradient)
        job = self._job
        energies_only = any("enonly" in options for options in job.route.values())
        if job.correlation in NO_ANALYTIC_GRADIENT or energies_only:
            step.fault = FINITE_DIFFERENCES
        if step.geometry is not None and len(step.geometry) == len(gradient):
            if self._standard_only and not self._turn_to_input_axes(step.geometry, gradient):
                step.fault = step.fault or _NO_AXES
            else:
                self._in_input_axes = step.geometry.positions

    def _turn_to_input_axes(self, geometry: Atoms, gradient: np.ndarray) -> bool:
        """An optimiser's step does not turn the molecule, so each geometry lies over the one before."""
        known = self._in_input_axes
        if known is None or known.shape != gradient.shape:
            return False
        centre, printed = known.mean(axis=0), geometry.positions - geometry.positions.mean(axis=0)
        turned = Rotation.align_vectors(known - centre, printed)[0].apply(printed)
        geometry.positions = turned + centre
        if not self._had_gradient:
            return bool(np.abs(geometry.positions - known).max() < _SAME_GEOMETRY)
        # In the right axes the forces exert no torque, but for the noise of the integration grid.
        torques = np.cross(turned / Bohr, gradient)
        return bool(np.linalg.norm(torques.sum(axis=0)) < 0.01 * np.linalg.norm(torques) + 1e-3)

    def _on_fatal_error(self) -> None:
        self._job.fatal_error = self._job.fatal_error or self._lines.last.rstrip(".")[:200]
        self._job.finished = False
