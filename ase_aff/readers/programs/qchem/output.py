"""A streaming parser of Q-Chem output.

A frame is a geometry, then an energy, then a gradient. Nothing carries over from one geometry to the next,
so whatever is missing costs one frame and cannot shift the others.
"""

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr, Debye

from ase_aff.readers.programs.lines import vector_in
from ase_aff.readers.programs.parser import Parser, Unusable
from ase_aff.readers.programs.qchem import tables
from ase_aff.readers.programs.qchem.job import Job
from ase_aff.readers.programs.qchem.pairing import CORRELATED, MP2, RELAXED, SCF, Kind, Step, method_key
from ase_aff.readers.programs.steps import UNCONVERGED
from ase_aff.readers.text import number

# Ordinary jobs apply about 1e-10 a.u. to orient degenerate orbitals; Raman jobs apply about 1e-3.
_NEGLIGIBLE_FIELD = 1e-7

_METHOD = r"\S*mp[234]\S*|q?c[ci]s?d\S*|cc2|xyg\S+|b2\S*plyp\S*|dsd\S+|wb97\S*2\S*"
_MARKERS = {
    "banner": r"welcome to q-chem|.*\swelcome to q-chem$",
    "input": r"user input:$",
    "section": r"\$(?!end)(\w+)|@@@",
    "geometry": r"standard nuclear orientation \((\w+)\)",
    "electrons": r"there are (\d+) alpha and (\d+) beta",
    "fragments": r"scf on fragment \d+ out of|cp correction for fragment",
    "field": r"applying cartesian multipole field",
    "solvent": r"\S+ solvent model|\*+ final pcm free energy|citation of the sm",
    "scf_row": r"\d+ (\S+) .*convergence (criterion met|failure)",
    "scf_energy": r"total energy( in the final basis set)?\s*=\s*(\S+)$",
    "correlated_energy": rf"(?:total )?(?:local )?({_METHOD}) (?:total )?energy\s*=\s*(\S+)",
    "perturbation_energy": r"e(mp[234]\w*)\s*=\s*(\S+)",
    "repeated_energy": r"(?:\S+ )?energy read as (\S+)",
    "adc_state": r"excited state \d+ \((.*)\)",
    "state_energy": r"\S+ (\d+) state energy is\s*(\S+)",
    "scf_dipole": r"dipole moment \(debye\)$",
    "relaxed_dipole": r"(?:\S+ relaxed|correlated) dipole moment$",
    "gradient": r"gradient of (?:the )?(scf|mp2|state|dual-basis) energy|full analytical gradient( of mp2)?",
    "total_gradient": r"-*\s*total gradient after adding (\S+)",
    "tensor": r"final tensor result",
    "fatal_error": r"q-chem fatal error",
    "farewell": r"\*?\s*thank you very much for using q-chem",
}


class QChemParser(Parser[Job]):
    program = "Q-Chem"
    markers = _MARKERS

    def _begin(self) -> None:
        self._finite_differences = False
        self._job_before: Job | None = None
        self._start_job(Job(0))

    def _spoil(self, cause: str) -> None:
        self._step.fault = cause

    def _why_no_frame(self) -> str:
        if self._finite_differences:
            return (
                "its derivatives come from finite differences of energies, and none of those energies is of "
                "the gradient's own geometry. Run a method that has an analytic gradient"
            )
        return self._job.obstacle or "no nuclear gradient is printed. Run it with JOBTYPE force"

    def _start_job(self, job: Job) -> None:
        self._job = job
        self._in_input = False
        self._n_geometries = 0
        self._next_field = False
        self._set_geometry(None)

    def _set_geometry(self, geometry: Atoms | None) -> None:
        self._geometry = geometry
        self._step = Step()
        self._used = False  # whether the geometry has given a frame
        self._had_gradient = False
        self._own_energy: float | None = None  # its SCF energy, with no field

    def _end_job(self) -> None:
        job = self._job
        unfinished = self._geometry is not None and not self._used and not self._step.gradients
        # Finite differences print displaced geometries, or none for their energies.
        alone = self._n_geometries == 1 and not (self._had_gradient or self._finite_differences)
        if self._geometry is not None and unfinished and alone and job.single_point and job.finished:
            self._add_single_point(self._geometry)
        else:
            self._end_step()
        self._report_job(unfinished)

    def _add_single_point(self, geometry: Atoms) -> None:
        job = self._job
        try:
            state, energy = self._step.single_point(job)
            dipole = self._step.dipoles.get(SCF) if job.ends_with_scf and not state else None
            self._keep(geometry, job.theory(state), energy, None, dipole)
        except Unusable as cause:
            self._dropped[str(cause)] += 1
            return
        if job.double_hybrid:
            self.notes.append(
                f"its energy, {energy} hartree, is the last total printed, but the reading of Q-Chem's "
                "double hybrids has not been checked on a real output"
            )

    def _end_step(self) -> None:
        step, self._step = self._step, Step()
        if not step.gradients:
            if step.fault and not self._job.fatal_error:
                self._dropped[step.fault] += 1
            return
        try:
            self._add_frames(step)
        except Unusable as cause:
            self._dropped[str(cause)] += 1
        self._had_gradient = True

    def _add_frames(self, step: Step) -> None:
        if self._geometry is None:
            raise Unusable("the geometry is missing or unreadable")
        labels = step.labels(self._job, len(self._geometry))
        # A further gradient with no geometry of its own is of the last one only if the energy shows it.
        if self._had_gradient and not abs((step.scf_energy or 0) - (self._own_energy or np.inf)) < 1e-6:
            raise Unusable("no geometry is printed for the gradient")
        if not self._used:
            for state, energy, gradient, dipole in labels:
                self._keep(self._geometry, self._job.theory(state), energy, gradient, dipole)
        self._used = True

    def _begin_scf(self) -> None:
        # A field outlasts a first SCF in a smaller basis, but not a gradient.
        field = self._step.field_applied and not self._step.gradients
        if self._step.gradients:
            self._end_step()
        self._step = Step(field_applied=field or self._next_field)
        self._next_field = False

    def _set_scf_energy(self, key: str, text: str) -> None:
        self._step.energies[key] = number(text)
        if not (self._step.field_applied or self._had_gradient):
            self._own_energy = self._step.scf_energy

    def _on_banner(self) -> None:
        self._end_job()
        self._job_before = self._job
        self._start_job(Job(self._job.number + 1))

    def _on_input(self) -> None:
        self._in_input = True

    def _on_section(self, name: str | None) -> None:
        if name is None:
            self._in_input = False
        elif self._in_input:
            self._job.read_section(name, self._lines)

    def _on_geometry(self, unit: str) -> None:
        self._end_step()
        self._set_geometry(None)
        self._in_input = self._job.finished = False
        self._n_geometries += 1
        numbers, positions = tables.read_geometry(self._lines)
        if np.isfinite(positions).all() and unit.startswith(("angstrom", "bohr")):
            self._geometry = Atoms(numbers, positions * (Bohr if unit.startswith("bohr") else 1))

    def _on_electrons(self, alpha: str, beta: str) -> None:
        if self._geometry is not None:
            self._job.count_electrons(int(alpha), int(beta), self._geometry.numbers, self._job_before)

    def _on_fragments(self) -> None:
        """Pass over the sub-jobs, each of which has one banner: a second is a new job after a crash."""
        banners = 0
        for line in self._lines:
            if re.match(r"done\s+with\s+(scf\s+on\s+isolated|counterpoise)", line):
                return
            marker = self._any_marker.match(line)
            name = marker.lastgroup if marker else None
            banners = 0 if name == "fragments" else banners + (name == "banner")
            if banners > 1:
                self._lines.undo()
                return

    def _on_field(self) -> None:
        self._next_field = True  # should its table be unreadable
        self._next_field = tables.read_field(self._lines) > _NEGLIGIBLE_FIELD

    def _on_solvent(self) -> None:
        self._job.solvated = True

    def _on_scf_row(self, energy: str, outcome: str) -> None:
        self._begin_scf()
        self._set_scf_energy("row", energy)
        if outcome == "failure":
            self._step.fault = UNCONVERGED

    def _on_scf_energy(self, final_basis: str | None, energy: str) -> None:
        if final_basis and (self._step.gradients or SCF in self._step.energies or not self._step.energies):
            self._begin_scf()
        # Other modules print a bare "Total energy" too, later on.
        if SCF not in self._step.energies and not self._step.gradients:
            self._set_scf_energy(SCF, energy)

    def _on_correlated_energy(self, method: str, energy: str) -> None:
        # The correlation energy alone goes by much the same words.
        if not number(energy) > (self._step.scf_energy or 0) / 2:
            self._step.energies[method_key(method)] = number(energy)

    _on_perturbation_energy = _on_correlated_energy

    def _on_repeated_energy(self, energy: str) -> None:
        self._step.energies["read as"] = number(energy)

    def _on_adc_state(self, symmetry: str) -> None:
        for line in self._lines:
            if found := re.match(r"total\s+energy:\s*(\S+)", line):
                self._step.adc_states.append((symmetry, number(found[1])))
            if found or not line.startswith(("-", "term")):
                self._lines.undo()
                return

    def _on_state_energy(self, state: str, energy: str) -> None:
        self._step.energies.pop(int(state), None)  # the last one printed stays last
        self._step.energies[int(state)] = number(energy)

    def _on_scf_dipole(self) -> None:
        """Later ones are of excited states or of fragments."""
        self._step.dipoles.setdefault(
            SCF, vector_in(self._lines, r"x\s*(\S+)\s+y\s*(\S+)\s+z\s*(\S+)", Debye)
        )

    def _on_relaxed_dipole(self) -> None:
        self._step.dipoles[RELAXED] = vector_in(self._lines, r"[123]\s+(\S+)", Bohr, "1$")

    def _on_gradient(self, of: str | None, full_mp2: str | None) -> None:
        kind: Kind = MP2 if full_mp2 or of == "mp2" else SCF if of == "scf" else CORRELATED
        if of == "state":
            kind = next((key for key in reversed(self._step.energies) if isinstance(key, int)), -1)
        self._step.add_gradient(kind, tables.read_gradient_blocks(self._lines))

    def _on_total_gradient(self, part: str) -> None:
        if part != "pcm":
            self._step.fault = f"the gradient has a {part.upper()} part from outside the molecule"
        self._job.solvated = True
        self._step.add_solvent(tables.read_gradient_rows(self._lines))

    def _on_tensor(self) -> None:
        self._finite_differences = True

    def _on_fatal_error(self) -> None:
        next(self._lines, "")
        self._job.fatal_error = self._job.fatal_error or self._lines.last[:200] or "fatal error"
        self._job.finished = False
        self._lines.undo()
