"""CP2K's log, and its trajectory files with it.

The log has only the first geometry, and the trajectory says nothing of the level, the convergence or the
stress, so each is read with the other. Their steps are matched by energy, and in dynamics by number too.
The .stress file is never read, since it includes the kinetic part.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import cellpar_to_cell
from ase.units import Bohr, Hartree
from scipy.linalg import orthogonal_procrustes

from ase_aff.data.consistency import NOT_PRINTED, theory_of
from ase_aff.data.labels import labels_of
from ase_aff.data.units import CONVERTED, Units
from ase_aff.errors import AFFError
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.programs.cells import SPIN_POLARISED, CellJob, CellParser
from ase_aff.readers.programs.lines import numbers_in, rows_matching, vectors_in
from ase_aff.readers.programs.steps import EMBEDDED, UNCONVERGED
from ase_aff.readers.programs.xyz_pairs import Half, half_in, read_pair
from ase_aff.readers.text import beside, encoding_of, head_of, number, open_text
from ase_aff.wording import listed

_PROJECT = r"global\| project name (\S+)"
_NO_CELL = "its cell is not printed. Ask for MOTION/PRINT/CELL"
_AS_MOLECULE = "no cell is printed in it or beside it, so the atoms are taken to be an isolated molecule"
_NO_LOG = "without a log, and so with no stress and no sign of a failed SCF"
_ATOMIC_UNITS = Units("hartree", "angstrom", ("hartree", "bohr")).factors()


@dataclass
class _Run(CellJob):
    kpoints: int = 1
    project: str = ""
    motion: str = ""  # the run's type, or the ensemble of dynamics
    pbc: tuple[bool, ...] = (True,) * 3
    multiplicity: int = 1
    kinds: list[list[str]] = field(default_factory=list)  # the basis, the potential and any U of each
    elements: dict[int, int] = field(default_factory=dict)  # by the kind's number
    start: Atoms | None = None  # until its step has come
    converged: bool = True  # the latest SCF
    step_number: int | None = None

    @property
    def cell_moves(self) -> bool:
        return self.motion.startswith(("np", "msst", "cell_opt"))

    def details(self) -> list[str]:
        return super().details() + [f"settings {NOT_PRINTED}"] * (not self.kinds)

    def potentials(self) -> list[tuple[str, str]]:
        kinds = enumerate(self.kinds, 1)
        return [
            (chemical_symbols[self.elements[n]], " ".join(kind)) for n, kind in kinds if n in self.elements
        ]


class CP2KParser(CellParser[_Run]):
    program = "CP2K"
    no_frame = "no energy with forces is printed. Ask for FORCE_EVAL/PRINT/FORCES"
    markers = {
        "banner": r"cp2k\| version string",
        "project": _PROJECT,
        "motion": r"(?:global\| run type|md(?:_par)?\| ensemble type) (\S+)",
        "cell": r"cell\| vector a",
        "periodicity": r"(?:cell|poisson)\| periodicity (\w+)$",
        "kpoints": r"brillouin\| k-point grid (.*)",
        "state": r"dft\| (charge|multiplicity) (-?\d+)$",
        "spin": r"dft\| spin (?:unrestricted|restricted open)",
        "functional": r"functional\| (.*)",
        "cutoff": r"qs\| density cutoff \[a\.u\.\]: (\S+)",
        "setting": r"(?:qs\| (?=method:\s++(?!gpw))|hfx_info\| (?=fraction|interaction pot|omega|cutoff rad)"
        r"|vdw potential\| (?=dft-d|s\d scaling|bj damp|non-local f)|(?=sccs\| dielectric const))(.*)",
        "smearing": r"(?:smear method|electronic temperature \[k\]|energy window \[a\.u\.\]): (\S+)",
        "kind": r"\d+\. atomic kind:",
        "of_kind": r"(?:orbital basis set|(?:\S+ )?potential information for|(u)\(eff\) =.*:) (\S+)$",
        "ghosts": r"the atoms of this atomic kind are ghost",
        "coordinates": r"module quickstep: atomic coordinates in (\w+)",
        "convergence": r"(?:\*\*\*.*scf run|outer scf loop) (not |failed to )?converge",
        "energy": r"energy\| total force_eval \(\s*(\w+)\s*\) energy [\[(](\S+)[\])]:? (\S+)$",
        "forces": r"(?:forces\| atomic forces|atomic forces in) \[(\S+)\]",
        "stress": r"(?:stress\| )?(?:analytical |numerical )?stress tensor \[(\S+)\]",
        "step_number": r"(?:md\| step number|step number =) (\d+)",
        "lengths": r"(?:md\| cell lengths |cell lnths)\[bohr\]\s*=?(.*)",
        "fatal_error": r"\* \[abort\] (.*?)\s*\*$",
        "farewell": r"\*.*program ended at",
    }

    def _begin(self) -> None:
        self._start_job(_Run(0))
        # By energy, the frames that no step has taken yet, each with its step's number.
        self.trajectory: dict[str, list[tuple[Atoms, int]]] = {}
        self.shared: set[str] = set()  # the energies that both have
        self._projects: set[str] = set()

    def result(self, choosing: bool = False) -> tuple[list[Atoms], list[str]]:
        frames, notes = super().result(choosing)
        if others := len(self.trajectory.keys() - self.shared):
            notes = [*notes, f"its trajectory has {others} more, which naming that file gives too"]
        return frames, notes

    def _on_banner(self) -> None:
        self._end_job()
        self._start_job(_Run(self._job.number + 1))

    def _on_project(self, _: str) -> None:
        self._job.project = project = self._lines.last.split()[-1]
        if project in self._projects:
            return
        self._projects.add(project)
        paths = [path for path in self.path.parent.iterdir() if path.name.startswith(f"{project}-pos-")]
        for half in filter(None, map(half_in, sorted(paths)[:1])):
            pair = read_pair(half, slice(None))
            for frame, atoms in pair.frames.items():
                labels = labels_of(atoms)
                entry = labels.scaled(_ATOMIC_UNITS).attach(atoms), pair.step_numbers[frame]
                self.trajectory.setdefault(_key(labels.energy or 0), []).append(entry)

    def _on_motion(self, name: str) -> None:
        self._job.motion = name

    def _on_cell(self) -> None:
        """Vectors have three decimals, so they only orient the cell of the lengths and angles."""
        self._start_step()
        self._job.cell = None
        self._lines.undo()
        rows = rows_matching(self._lines, r"cell\|\s+vector.*\]:(.*?)\s*\|\w\|\s*=\s*(\S+)")
        angles = [number(angle) for (angle,) in rows_matching(self._lines, r"cell\|\s+angle.*\s(\S+)")]
        printed = np.reshape([numbers_in(row, 3) for row, _ in rows], (3, 3))
        cell = cellpar_to_cell(np.reshape([*(number(length) for _, length in rows), *angles], 6))
        is_upright = np.abs(cell - printed).max() < 1e-3
        self._job.cell = cell if is_upright else cell @ orthogonal_procrustes(cell, printed)[0]

    def _on_periodicity(self, axes: str) -> None:
        self._job.pbc = tuple(axis in axes for axis in "xyz")

    def _on_kpoints(self, text: str) -> None:
        self._job.kpoints = int(np.prod(numbers_in(text, 3)))

    def _on_state(self, name: str, value: str) -> None:
        setattr(self._job, "net_charge" if name == "charge" else name, int(value))

    def _on_spin(self) -> None:
        self._job.settings[SPIN_POLARISED] = ""

    def _on_functional(self, text: str) -> None:
        """Its name, and the variants and weights in the citation that follows."""
        for words in re.findall(r"^\w+(?=:$)|revpbe|pbesol|\bs(?:cale_?)?[xc]?\s*=\s*[\d.]+", text):
            self._job.settings[re.sub(r"\s*=\s*", " ", words).upper()] = ""

    def _on_cutoff(self, cutoff: str) -> None:
        self._job.settings["cutoff"] = f"{2 * number(cutoff):g} Ry"

    def _on_setting(self, text: str) -> None:
        self._job.settings[" ".join(re.sub(r"\(version.*|s\. grimme.*|[\[\]:]", "", text).split())] = ""

    def _on_smearing(self, value: str) -> None:
        self._job.settings["smearing"] = f"{self._job.settings.get('smearing', '')} {value}".strip()

    def _on_kind(self) -> None:
        self._job.kinds.append([])

    def _on_of_kind(self, hubbard: str | None, value: str) -> None:
        if self._job.kinds:
            self._job.kinds[-1].append(f"U {number(value):g}" if hubbard else value.upper())

    def _on_ghosts(self) -> None:
        self._job.obstacle = "there are ghost atoms"

    def _on_coordinates(self, unit: str) -> None:
        rows = rows_matching(self._lines, r"\d+\s+(\d+)\s+\S+\s+(\d+)\s+(.*\d)\s+\S+\s+\S+", r"atom\s")
        positions = vectors_in(row for *_, row in rows) * Units.parse(length=unit).factors()["length"]
        self._job.elements = {int(kind): int(element) for kind, element, _ in rows}
        self._job.start = self._geometry([int(element) for _, element, _ in rows], positions, False)

    def _on_convergence(self, failure: str | None) -> None:
        self._job.converged = not failure

    def _on_energy(self, method: str, unit: str, energy: str) -> None:
        self._start_step()
        job = self._job
        self._step.energies["free"] = number(energy) * Units.parse(unit).factors()["energy"] / Hartree
        if method != "qs":
            job.settings[f"method {method.upper()}"] = ""
        if method in ("qmmm", "mixed"):
            job.obstacle = EMBEDDED
        if not job.converged:
            self._spoil(UNCONVERGED)
        job.converged = True

    def _on_forces(self, unit: str) -> None:
        row = r"(?:forces\|\s+\d+((?:\s+\S+){3})\s+\S+|\d+\s+\d+\s+\S+(\s.*))"
        rows = rows_matching(self._lines, row, r"(?:#|forces\|)\s*atom\s")
        forces = vectors_in(new or old for new, old in rows) * Units.parse(forces=unit).factors()["forces"]
        self._step.gradient = -forces * (Bohr / Hartree)

    def _on_stress(self, unit: str) -> None:
        rows = rows_matching(self._lines, r"(?:stress\|\s+)?[xyz]\s+(-?\d.*)", r"(?:stress\|\s+)?x\s+y\s")
        scale = Units.parse(stress=unit).stress_scale()
        self._set_pressure(vectors_in(row for (row,) in rows).reshape(3, 3), scale)

    def _on_step_number(self, count: str) -> None:
        self._job.step_number = int(count)

    def _on_lengths(self, text: str) -> None:
        job = self._job
        if job.motion.endswith("_i") and job.cell is not None:  # any other cell turns as it changes
            job.cell = job.cell * (numbers_in(text, 3) / np.linalg.norm(job.cell, axis=1) * Bohr)[:, None]
            self._step.geometry = Atoms(cell=job.cell)  # which shows that this step has its own cell

    def _on_fatal_error(self, words: str) -> None:
        self._job.fatal_error = " ".join(words.split())

    def _end_step(self, complete: bool) -> None:
        if self._step.energies:
            self._find_geometry()
        super()._end_step(complete)

    def _find_geometry(self) -> None:
        job, step = self._job, self._step
        written = self._take(_key(step.energies["free"]))
        starts_there = re.match(r"energy|geo|cell_opt|md|nv|np|langevin", job.motion)
        start, job.start, job.step_number = job.start if starts_there else None, None, None
        has_own_cell = start is not None or step.geometry is not None or job.motion == "cell_opt"
        cell = job.cell if has_own_cell or not job.cell_moves else None
        step.geometry = atoms = start if written is None else written.copy()
        if atoms is None:
            step.fault = step.fault or f"its positions are neither in the log nor in {job.project}-pos-1.xyz"
            return
        if written is not None:
            cell = written.cell.array if written.cell.any() else cell
            if step.gradient is None and (forces := labels_of(written).forces) is not None:
                step.gradient = -forces * (Bohr / Hartree)
            if start is not None and len(start) == len(atoms) and _differ_in_unit(start, atoms):
                job.obstacle = "its trajectory is not in Å"
        if cell is None and not job.cell_moves:
            cell = job.cell = self._cell_in_restart()
        if cell is not None:
            atoms.cell, atoms.pbc = cell, job.pbc
        elif job.cell_moves or step.stress is not None:
            step.fault = step.fault or _NO_CELL
        elif _AS_MOLECULE not in self.notes:
            self.notes.append(_AS_MOLECULE)
        if not atoms.pbc.any() and job.kinds:
            job.charge_and_spin = round(job.net_charge), job.multiplicity

    def _take(self, key: str) -> Atoms | None:
        """In a long run, two steps have the same energy by chance."""
        for place, (_, step_number) in enumerate(self.trajectory.get(key, [])):
            if self._job.step_number in (None, step_number):
                self.shared.add(key)
                return self.trajectory[key].pop(place)[0]
        return None

    def _cell_in_restart(self) -> np.ndarray | None:
        """With PRINT_LEVEL LOW it is nowhere else."""
        if not (path := beside(self.path, f"{Path(self._job.project).name}-1.restart")):
            return None
        with open_text(path) as stream:
            found = re.search(r"&CELL\s+A(.*)\s+B(.*)\s+C(.*)\s+(?:PERIODIC\s+(\w+))?", stream.read())
        if found is None:
            return None
        self._on_periodicity((found[4] or "xyz").lower())
        return np.array([numbers_in(row, 3) for row in found.groups()[:3]])


def _differ_in_unit(start: Atoms, written: Atoms) -> bool:
    return not np.allclose(start.positions, written.positions, atol=1e-3) and any(
        np.allclose(start.positions, written.positions * unit, atol=1e-3) for unit in (Bohr, 10, 0.01)
    )


def _key(hartrees: float) -> str:
    """An energy as the trajectory prints it."""
    return f"{hartrees:.10f}"


def logs_of(half: Half) -> list[Path]:
    """The logs beside a trajectory file that are of its project."""
    project = re.sub(r"-(pos|frc)-.*", "", half.path.name).lower()
    logs = []
    for path in sorted(half.path.parent.iterdir()):
        try:
            head = head_of(path) if path.is_file() else b""
        except (OSError, EOFError):
            continue
        text = head.decode(encoding_of(head), errors="replace").lower()
        if (found := re.search(_PROJECT.replace(" ", r"\s+"), text)) and found[1] == project:
            logs.append(path)
    return logs


def read_trajectory(half: Half, index: slice) -> Contents:
    """The frames as their logs give them, after any whose log was overwritten. With no log, as they stand."""
    logs = [log for log in map(CP2KParser, logs_of(half)) if log.shared]
    frames = [atoms for log in logs for atoms in log.frames]
    if not logs or not frames and half.partner() is None:
        pair = read_pair(half, index)
        has_cell = any(atoms.cell.any() for atoms in pair.frames.values())
        pair.notes.append(f"it was read {_NO_LOG}" if has_cell else _AS_MOLECULE)
        return pair
    notes = [note for log in logs for note in log.notes]
    if not frames:
        raise AFFError(f"The CP2K run of {half.path} has no complete frame: {listed(notes)}.")
    shared = set().union(*(log.shared for log in logs))
    unlogged = [one for key, same in logs[0].trajectory.items() if key not in shared for one, _ in same]
    is_fixed = all(np.array_equal(atoms.cell, frames[0].cell) for atoms in frames)
    kept = []
    for atoms in unlogged:
        labels = replace(labels_of(atoms), theory=theory_of(frames[0]))
        if labels.forces is not None and (atoms.cell.any() or is_fixed):
            atoms.cell, atoms.pbc = atoms.cell if atoms.cell.any() else frames[0].cell, frames[0].pbc
            kept.append(labels.attach(atoms))
    if kept:
        notes.append(f"{len(kept)} of them came {_NO_LOG}")
    if len(unlogged) > len(kept):
        notes.append(f"{len(unlogged) - len(kept)} more are in no log, and lack a cell or forces")
    contents = Contents("CP2K", dict(list(enumerate(kept + frames))[index]), CONVERTED, notes=notes)
    contents.keys_applied = contents.holds_forces = True
    contents.free_energies = logs[0].has_free_energies
    return contents
