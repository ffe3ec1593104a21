"""Files that hold labels and little else: `.engrad`, Turbomole's `gradient` and Gaussian's `.fchk`."""

import re
from itertools import islice

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ase_aff.readers.elements import nucleus_of
from ase_aff.readers.programs.gaussian_job import GaussianJob
from ase_aff.readers.programs.lines import rows_matching, vectors_in
from ase_aff.readers.programs.steps import EMBEDDED, IN_A_FIELD, Job, StepParser
from ase_aff.readers.text import number


class EngradParser(StepParser[Job]):
    """ORCA's layout, which xtb writes too."""

    program = ".engrad"
    markers = {
        "energy": r"# the current total energy in eh",
        "gradient": r"# the current gradient in eh/bohr",
        "geometry": r"# the atomic numbers and current coordinates in bohr",
        "other": r"# (?!number of atoms)(\w.*)",
    }

    def _begin(self) -> None:
        self._start_job(Job(1, finished=True))

    def _on_other(self, heading: str) -> None:
        self.notes.append(f'its section "{heading}" is not known, and was not read')

    def _column(self) -> list[float]:
        return [number(text) for (text,) in rows_matching(self._lines, r"([^#\s]+)", "#$")]

    def _on_energy(self) -> None:
        self._end_step(complete=True)
        (self._step.energies["total"],) = self._column()

    def _on_gradient(self) -> None:
        self._step.gradient = np.reshape(self._column(), (-1, 3))

    def _on_geometry(self) -> None:
        rows = rows_matching(self._lines, r"(\d+)\s+(.*)", "#$")
        self._step.geometry = Atoms([int(row[0]) for row in rows], vectors_in(row[1] for row in rows) * Bohr)


class TurbomoleParser(StepParser[Job]):
    """The `$grad` group, which xtb writes too."""

    program = "Turbomole gradient"
    markers = {
        "cycle": r"cycle\s*=\s*\S+ (.*?)\s*energy\s*=\s*(\S+)",
        "farewell": r"\$end",
        "other": r"(\$(?!grad(?:ient)?\b)\w+)",
    }

    def _begin(self) -> None:
        self._methods: list[str] = []
        self._start_job(Job(1))

    def _theory(self) -> str:
        return f"Turbomole {self._methods[-1].upper()}"

    def _on_other(self, group: str) -> None:
        self.notes.append(f"its group {group} is not known, and was not read")

    def _on_cycle(self, method: str, energy: str) -> None:
        self._start_step()
        self._methods.append(method)
        rows = rows_matching(self._lines, r"((?:\S+\s+){3})([a-z]+)(?:\s+f)?")
        numbers = [0 if symbol == "q" else nucleus_of(symbol)[0] for _, symbol in rows]
        self._step.geometry = Atoms(numbers, vectors_in(row for row, _ in rows) * Bohr)
        self._step.energies[method] = number(energy)
        self._step.gradient = vectors_in(row for (row,) in rows_matching(self._lines, r"([-+.\d].*)"))

    def _end_job(self) -> None:
        """The file names no level, but it does show a change of method."""
        super()._end_job()
        if len(set(self._methods)) == 1:
            for atoms in self.frames:
                atoms.info["theory"] = ""


class CheckpointParser(StepParser[GaussianJob]):
    """The last geometry of a Gaussian job, in the axes of its gradient."""

    program = "Gaussian"
    no_frame = "this checkpoint holds no total energy, or lacks the gradient that its job was for"
    markers = {
        "kind": r"(sp|[fp]opt|[fp]ts|[fp]saddle|force|freq|scan|irc\S*|stability|mixed) (\S+)(?: (\S+))?$",
        "route": r"route c n=\s*(\d+)",
        "value": r"(charge|multiplicity|total energy) [ir] (\S+)$",
        "array": r"(atomic numbers|nuclear charges|current cartesian coordinates|cartesian gradient"
        r"|dipole moment|external e-field|opt point \d+ geometries) [ir] n=\s*(\d+)",
    }

    def _begin(self) -> None:
        self._fields: dict[str, np.ndarray] = {}
        self._kind = self._method = ""
        self._start_job(GaussianJob(1, finished=True))

    def _on_kind(self, kind: str, method: str, basis: str | None) -> None:
        if not self._fields:
            self._kind, self._method, self._job.basis = kind, method, basis or ""

    def _on_route(self, n_words: str) -> None:
        """It is cut into lines of five words of twelve letters."""
        lines = islice(self._lines, (int(n_words) + 4) // 5)
        self._job.read_route("".join(self._lines.raw.rstrip().ljust(60) for _ in lines))

    def _on_value(self, name: str, text: str) -> None:
        self._fields[" ".join(name.split())] = np.array(number(text))

    def _on_array(self, name: str, size: str) -> None:
        rows = rows_matching(self._lines, r"([-\d].*)")
        values = [number(text) for (row,) in rows for text in row.split()]
        if len(values) != int(size):
            raise ValueError("an array is cut off")
        self._fields["optimisation" if name.startswith("opt") else " ".join(name.split())] = np.array(values)

    def _end_job(self) -> None:
        job, step, fields = self._job, self._step, self._fields
        if {"atomic numbers", "current cartesian coordinates", "total energy"} <= fields.keys():
            positions = fields["current cartesian coordinates"]
            numbers = fields["atomic numbers"].astype(int) * (fields.get("nuclear charges", 1) != 0)
            step.geometry = Atoms(numbers, positions.reshape(-1, 3) * Bohr)
            step.energies["total"] = float(fields["total energy"])
            if "multiplicity" in fields:
                job.charge_and_spin = int(fields.get("charge", 0)), int(fields["multiplicity"])
            job.scf = re.sub(r"td[a]?-|-fc$", "", self._method).upper()
            job.energies_only = self._kind in ("sp", "scan", "stability")
            if not job.energies_only and "cartesian gradient" in fields:
                step.gradient = fields["cartesian gradient"].reshape(-1, 3)
            if "dipole moment" in fields and (
                step.gradient is not None or job.route and job.energy_name == "SCF"
            ):
                step.dipole = fields["dipole moment"] * Bohr
            last = fields.get("optimisation", positions)[-len(positions) :]
            if np.abs(last - positions).max() > 1e-5:
                step.fault = "its geometry is a step ahead of its energy. Give the job's log"
            if "oniom" in self._method:
                job.obstacle = EMBEDDED
            elif np.any(fields.get("external e-field", 0)):
                job.obstacle = IN_A_FIELD
            elif not job.functional:
                job.obstacle = "it names no method, as when another program wrote it. Give the job's output"
        super()._end_job()
