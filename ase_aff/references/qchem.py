"""Q-Chem as a reference: inputs from the user's template, and outputs turned back to our axes."""

import re
from collections.abc import Sequence
from pathlib import Path

from ase import Atoms

from ase_aff.data.labels import Labels
from ase_aff.errors import AFFError
from ase_aff.files import PathLike
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.readers.programs.qchem.job import Job
from ase_aff.readers.programs.qchem.output import QChemParser
from ase_aff.references.axes import label_in_our_axes
from ase_aff.references.base import RunnableReference, agreed_state, refuse_cell, wants_forces
from ase_aff.references.programs import INPUT, OUTPUT, Command, read_template
from ase_aff.resources import thread_count

_SECTION = re.compile(r"^[ \t]*\$(\w+)[^\n]*\n(.*?)^[ \t]*\$end\b", re.DOTALL | re.IGNORECASE | re.MULTILINE)
_SET_BY_US = {"jobtype", "job_type", "input_bohr"}
# $rem variables that change how a job runs, but not its energy surface.
_INCIDENTAL = {"mem_total", "mem_static", "cc_memory", "max_scf_cycles", "scf_max_cycles", "scf_algorithm"}
_INCIDENTAL |= {"scf_guess", "sym_ignore", "symmetry", "point_group_symmetry", "integral_symmetry"}


class Template:
    """A user's Q-Chem input, of which we replace the geometry and the job type."""

    def __init__(self, path: PathLike, charge: int | None, spin: int | None) -> None:
        text = read_template(path)
        if "@@@" in text:
            raise AFFError(f"The template {path} holds several jobs (@@@). Give one.")
        self._sections = [(name.lower(), body.splitlines()) for name, body in _SECTION.findall(text)]
        names = [name for name, _ in self._sections]
        if names.count("rem") != 1 or len(re.findall(r"(?im)^[ \t]*\$(?!end\b)\w", text)) != len(names):
            raise AFFError(
                f"The template {path} needs one $rem section, with the method and the basis, and each "
                "section must close with $end."
            )
        if obstacle := Job.from_sections(self._sections).foreseen_obstacle:
            raise AFFError(
                f"No output of the template {path} could be trained on, because {obstacle}. "
                "Take that out of the template."
            )
        self._asked = self._asked_state(path, ElectronicState(charge, spin))
        self._asker = f"the template {path} (its $molecule section, or --charge and --spin)"

    def state(self, atoms: Atoms, origin: str = "the geometry") -> ElectronicState:
        return agreed_state(self._asked, atoms, origin, asker=self._asker)

    def admit(self, atoms: Atoms, origin: str) -> None:
        refuse_cell(atoms, origin, "Q-Chem")

    def describe(self, atoms: Atoms) -> str:
        parts = []
        for name, lines in sorted(self._sections):
            rows = [words for words in map(_words, lines) if words]
            if name == "rem":
                rows = sorted(words for words in rows if words[0] not in _SET_BY_US | _INCIDENTAL)
            if name not in ("molecule", "comment"):
                parts.append(f"${name} {', '.join(map(' '.join, rows))}")
        return f"Q-Chem {'; '.join(parts)}; {self.state(atoms)}"

    def input_for(self, atoms: Atoms) -> str:
        rows = [f"{atom.symbol:2} {atom.x:16.10f} {atom.y:16.10f} {atom.z:16.10f}" for atom in atoms]
        state = self.state(atoms)
        sections = [("molecule", [f"{state.charge} {(state.spin or 0) + 1}", *rows])]
        for name, lines in self._sections:
            if name == "rem":
                kept = [line for line in lines if _SET_BY_US.isdisjoint(_words(line)[:1])]
                sections.append((name, [f"JOBTYPE {'force' if wants_forces(atoms) else 'sp'}", *kept]))
            elif name != "molecule":
                sections.append((name, lines))
        return "\n".join("\n".join([f"${name}", *lines, "$end\n"]) for name, lines in sections)

    def _asked_state(self, path: PathLike, asked: ElectronicState) -> ElectronicState:
        rows = [words for words in map(_words, dict(self._sections).get("molecule", [])) if words]
        if not rows:
            return asked
        first = re.fullmatch(r"([+-]?\d+),? (\d+)", " ".join(rows[0]))
        if not first or any(words[0].startswith("--") for words in rows):
            raise AFFError(
                f"The $molecule section of {path} must start with the charge and multiplicity, and have no "
                "fragments. Or leave it out, and use --charge and --spin."
            )
        stated = ElectronicState(int(first[1]), int(first[2]) - 1)
        if stated.contradicts(asked):
            raise AFFError(
                f"The template {path} has {stated}, but {asked} was asked for. "
                "Give the charge and spin in one place only."
            )
        return stated


class QChemReference(RunnableReference):
    """Q-Chem, run as `command -nt THREADS job.in job.out` on inputs made from a template file.

    Args:
        template: A Q-Chem input with a `$rem` section. Each job gets its own geometry and job type.
        command: The program, as a path, a line to split into words, or a list of words.
        charge: The net charge. By default the template's or the geometry's, or 0 if neither states it.
        spin: The number of unpaired electrons, with the same default.
    """

    def __init__(
        self,
        template: PathLike,
        *,
        command: PathLike | Sequence[str] = "qchem",
        charge: int | None = None,
        spin: int | None = None,
    ) -> None:
        self._template = Template(template, charge, spin)
        self._command = Command(command, "Q-Chem", "--qchem-command (command= of QChemReference)")

    def _state(self, atoms: Atoms, origin: str = "the geometry") -> ElectronicState:
        return self._template.state(atoms, origin)

    def _admit(self, atoms: Atoms, origin: str) -> None:
        self._template.admit(atoms, origin)

    def _check(self, atoms: Atoms) -> str:
        self._command.check()
        return self._template.describe(atoms)

    def _calculate(self, atoms: Atoms, folder: Path) -> Labels:
        arguments = ["-nt", str(thread_count()), INPUT, OUTPUT]
        frames = self._command.run(folder, self._template.input_for(atoms), arguments, QChemParser)
        return label_in_our_axes(atoms, frames)


def _words(line: str) -> list[str]:
    return line.partition("!")[0].replace("=", " ").lower().split()
