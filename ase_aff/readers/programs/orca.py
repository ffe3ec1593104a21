"""A streaming parser of ORCA's output."""

import re
from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.units import Bohr

from ase_aff.readers.programs.lines import rows_matching, vector_in, vectors_in
from ase_aff.readers.programs.orca_job import UNKNOWN_LEVEL, OrcaJob
from ase_aff.readers.programs.parser import Unusable
from ase_aff.readers.programs.steps import UNCONVERGED, Step, StepParser
from ase_aff.readers.text import number

_NUMBERS = r"([-.\d].*|nan.*)"


class OrcaParser(StepParser[OrcaJob]):
    program = "ORCA"
    no_frame = (
        "no energy with a nuclear gradient is printed. For dynamics, dump the positions and the forces "
        "to xyz files, and give those"
    )
    markers = {
        "banner": r"\* o r c a \*",
        "input": r"\|\s*1>",
        "next_job": r"\$+ job number (\d+)|compound job (\d+)$",
        "geometry": r"cartesian coordinates \(angstroem\)",
        "nuclei": r"cartesian coordinates \(a\.u\.\)",
        "charge": r"total charge charge \.+ (-?\d+)",
        "unconverged": r"\* scf not converged after|.{0,20}wavefunction is not (?:yet |fully )?converged",
        "correction": r"(?:dispersion|gcp(?:\+bas)?) correction (-?\d\S*)",
        "scf_energy": r"total energy : (-?\d+\.\d+) eh",
        "density": r"electron density file(?:.*\.(scfp|pmp2re)\b)?",
        "origin": r"(?:the origin for moment calculation .*= \(|position of electric origin \.+)(.*)",
        "dipole": r"dipole moment$",
        "move": r"\W*(?:orca geometry relaxation step|the optimization did not converge)",
        "energy": r"final single point energy (-?\d+\.\d{9,}\S*|\S*nan)(.*)",
        "gradient": r"cartesian gradient(?: \(numerical\))?$|the (final mp2|cartesian numerical) gradient",
        "fatal_error": r"orca finished (?:by|with) error|\.* ?aborting the run",
        "farewell": r"\*+orca terminated normally",
    }

    def _begin(self) -> None:
        self._inputs: list[list[str]] = []  # of the jobs that `$new_job` divides
        self._start_job(OrcaJob(0, obstacle=UNKNOWN_LEVEL))

    def _start_job(self, job: OrcaJob) -> None:
        super()._start_job(job)
        self._started = self._mp2_gradient = self._corrected = self._moved = False
        self._scf_parts: list[float] = []  # which add up to the final energy, unless a method went further
        self._density = ""
        self._origin: np.ndarray | None = None  # of the dipole, in Å

    def _energy(self, step: Step) -> float | None:
        if self._mp2_gradient and self._corrected:
            raise Unusable("the total gradient, with the dispersion, is not printed. Give its .engrad file")
        return super()._energy(step)

    def _on_banner(self) -> None:
        self._end_job()
        self._inputs = []
        self._start_job(OrcaJob(self._job.number + 1, obstacle=UNKNOWN_LEVEL))

    def _on_input(self) -> None:
        self._lines.undo()
        self._inputs = [[]]
        for (row,) in rows_matching(self._lines, r"\|\s*\d+>\s*(.*)"):
            if row.startswith("$new_job"):
                self._inputs.append([])
            else:
                self._inputs[-1].append(row)
        self._job = OrcaJob(self._job.number, self._job.charge_and_spin)
        self._job.read_input(self._inputs[0])

    def _on_next_job(self, plain: str | None, compound: str | None) -> None:
        """The first such heading stands above a job that has its input already."""
        before = self._job
        if self._started:
            before.finished = not before.fatal_error
            self._end_job()
        job = OrcaJob(before.number + self._started, before.charge_and_spin)
        if plain and 0 < int(plain) <= len(self._inputs):
            job.read_input(self._inputs[int(plain) - 1], before if self._started else None)
        else:  # a compound job's own input follows
            job.obstacle = UNKNOWN_LEVEL
        self._start_job(job)

    def _on_geometry(self) -> None:
        self._start_step()
        self._started, self._mp2_gradient, self._scf_parts, self._origin = True, False, [], None
        self._moved = False
        rows = rows_matching(self._lines, rf"([a-z]\S*)\s+{_NUMBERS}")
        symbols = [re.sub(r"\(\d+\)$", "", label).capitalize() for label, _ in rows]
        numbers = [atomic_numbers.get(symbol, 0) for symbol in symbols]
        self._step.geometry = Atoms(numbers, vectors_in(row for _, row in rows))

    def _on_nuclei(self) -> None:
        """Only this table shows which atoms are ghosts."""
        rows = rows_matching(self._lines, r"\d+\s+\S+\s+(-?\d+\.\d+)\S*\s.*", r"-+$|no\s+lb")
        if self._step.geometry is not None and len(rows) == len(self._step.geometry):
            self._step.geometry.numbers[[number(charge) == 0 for (charge,) in rows]] = 0

    def _on_charge(self, charge: str) -> None:
        ((multiplicity,),) = rows_matching(self._lines, r"multiplicity\s+mult\s+\.+\s+(\d+)")
        self._job.charge_and_spin = int(charge), int(multiplicity)

    def _on_correction(self, energy: str) -> None:
        self._corrected = True
        with suppress(ValueError):
            if number(energy) not in self._scf_parts:
                self._scf_parts.append(number(energy))

    def _on_scf_energy(self, energy: str) -> None:
        self._scf_parts = [number(energy)]

    def _on_density(self, ending: str | None) -> None:
        self._density = {"scfp": "scf", "pmp2re": "relaxed mp2"}.get(ending or "", "other")

    def _on_origin(self, text: str) -> None:
        values = re.findall(r"-?\d+\.\d+", text)
        self._origin = np.array(values, dtype=float) * Bohr if len(values) == 3 else None

    def _on_move(self) -> None:
        """A dipole that follows is of the last density and the next geometry's nuclei."""
        self._moved = True

    def _on_dipole(self) -> None:
        """One for each density, about the centre of mass. Since ORCA 6 a heading names the density."""
        heading, density, self._density = dict[str, str](), self._density, ""
        with suppress(ValueError):
            heading = dict(rows_matching(self._lines, r"(?!electronic)(\w[\w ]*?)\s*:\s*(.*)"))  # type: ignore[arg-type]
        if "method" in heading:
            density = "relaxed " * heading.get("level", "").startswith("relaxed") + heading["method"]
        total = r"total dipole moment\s*:\s*(\S+)\s+(\S+)\s+(\S+)"
        dipole = vector_in(self._lines, total, Bohr, r"-+$|x\s|electronic|nuclear")
        is_scf = abs(self._step.energies.get("final", np.inf) - sum(self._scf_parts)) < 1e-6
        wanted = ("scf", "") if is_scf else ("relaxed mp2",) if self._mp2_gradient else ()
        has_origin = self._origin is not None or not self._job.charge
        if dipole is not None and density in wanted and has_origin and not self._moved:
            self._step.dipole = dipole + (0 if self._origin is None else self._job.charge * self._origin)

    def _on_energy(self, text: str, remark: str) -> None:
        energy = number(text)
        if self._step.energies and abs(energy - self._step.energies["final"]) > 1e-6:
            if self._step.gradient is not None:
                self._start_step()
            else:
                self._step.fault = "several final energies follow one geometry"
        if "not" in remark:
            self._step.fault = UNCONVERGED
        self._step.energies["final"] = energy

    def _on_gradient(self, kind: str | None) -> None:
        if self._step.gradient is not None and not self._mp2_gradient:
            self._start_step()
        self._step.gradient, self._mp2_gradient = None, kind == "final mp2"
        rows = rows_matching(self._lines, rf"\d+\s*(?:[a-z]\S*\s*)?:\s*{_NUMBERS}", r"-+$|warning: there are")
        self._step.gradient = vectors_in(row for (row,) in rows)

    def _on_fatal_error(self) -> None:
        self._job.fatal_error = self._job.fatal_error or self._lines.last.strip(". ")[:200]
        self._job.finished = False
