"""What every program's parser does: find marked lines, count jobs, keep frames and say what was lost."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from scipy.spatial.distance import pdist

from ase_aff.data.consistency import theory_of
from ase_aff.data.labels import Labels, labels_of
from ase_aff.errors import UnreadableInputError
from ase_aff.geometry.electrons import ElectronicState, set_state
from ase_aff.readers.programs.lines import Lines
from ase_aff.readers.text import open_text
from ase_aff.wording import counted, listed

# Most lines hold only numbers, which this rules out far sooner than the markers do.
_WORD = re.compile(r"[a-z$@][a-z@(]|[#|*]")
# An optimisation's last move, after its last gradient, is shorter than this.
_NO_MOVE = 0.01  # Å


class Unusable(Exception):
    """Why a step gives no frame."""


@dataclass
class BaseJob:
    number: int  # from 1; 0 is whatever stands above the first job
    charge_and_spin: tuple[int, int] | None = None  # the spin as a multiplicity
    finished: bool = False
    fatal_error: str = ""

    @property
    def charge(self) -> int:
        return (self.charge_and_spin or (0, 1))[0]

    @property
    def open_shell(self) -> bool:
        return self.charge_and_spin is not None and self.charge_and_spin[1] > 1

    @property
    def state_in_words(self) -> list[str]:
        """The part of a level of theory that names the charge and spin: none for a neutral singlet."""
        charge, multiplicity = self.charge_and_spin or (0, 1)
        return [] if (charge, multiplicity) == (0, 1) else [str(ElectronicState(charge, multiplicity - 1))]


JobType = TypeVar("JobType", bound=BaseJob)


class Parser(ABC, Generic[JobType]):
    """Reads a file as it is made. A line that matches `markers[name]` goes to the method `_on_name`.

    Lines are in lower case, and a space in a marker stands for any white space. A method raises ValueError
    for a table or a number that it cannot read.
    """

    program: ClassVar[str]
    markers: ClassVar[dict[str, str]]
    _job: JobType

    def __init__(self, path: Path) -> None:
        self.path = path
        self.frames: list[Atoms] = []  # in eV and Å, with `job`, `theory`, charge and spin in `info`
        self.notes: list[str] = []
        self._dropped: Counter[str] = Counter()
        patterns = {name: pattern.replace(" ", r"\s+") for name, pattern in self.markers.items()}
        self._any_marker = re.compile("|".join(f"(?P<{name}>{text})" for name, text in patterns.items()))
        with open_text(path) as stream:
            self._lines = Lines(stream)
            self._begin()
            for line in self._lines:
                if _WORD.search(line) and (marker := self._any_marker.match(line)):
                    name = str(marker.lastgroup)
                    groups = re.match(patterns[name], line).groups()  # type: ignore[union-attr]
                    try:
                        getattr(self, f"_on_{name}")(*groups)
                    except ValueError:
                        if self._lines.last.lower() != line:
                            self._lines.undo()
                        self._spoil("a table or a number is cut off or unreadable")
            self._end_job()

    @property
    def has_ended(self) -> bool:
        """Whether the program got to its last words, for better or worse."""
        return self._job.finished or bool(self._job.fatal_error)

    @property
    def has_free_energies(self) -> bool:
        return False

    def result(self, choosing: bool = False) -> tuple[list[Atoms], list[str]]:
        """The complete frames, and what was dropped.

        Single points that merely follow up a job with forces are left out, unless the user is `choosing`
        among levels.
        """
        if not self.frames:
            raise UnreadableInputError(
                f"The {self.program} output {self.path} has no complete frame: "
                f"{listed(self.notes) or self._why_no_frame()}."
            )
        with_forces = [atoms for atoms in self.frames if labels_of(atoms).forces is not None]
        if len(with_forces) in (0, len(self.frames)):
            return self.frames, self.notes
        levels = set(map(theory_of, with_forces))
        shapes: dict[tuple[str, str], list[np.ndarray]] = {}
        for atoms in with_forces:
            kind = atoms.get_chemical_formula(), theory_of(atoms)
            shapes.setdefault(kind, []).append(pdist(atoms.positions))
        frames, others = [], {}
        for atoms in self.frames:
            if labels_of(atoms).forces is None:
                if theory_of(atoms) not in levels and not choosing:
                    others[atoms.info["job"]] = theory_of(atoms)
                    continue
                known = shapes.get((atoms.get_chemical_formula(), theory_of(atoms)))
                if known and np.abs(known - pdist(atoms.positions)).max(axis=1, initial=0).min() < _NO_MOVE:
                    continue
            frames.append(atoms)
        return frames, self.notes + [
            f"job {job}, with energies alone at {theory}, was left out; choose it with --job (job=)"
            for job, theory in others.items()
        ]

    @abstractmethod
    def _begin(self) -> None:
        """Set up, before the first line."""

    @abstractmethod
    def _spoil(self, cause: str) -> None:
        """Mark the present step as unusable."""

    @abstractmethod
    def _end_job(self) -> None:
        """Keep the last step if it is complete, and call `_report_job`."""

    @abstractmethod
    def _why_no_frame(self) -> str:
        """For a file that gave nothing and lost nothing."""

    def _keep(
        self,
        geometry: Atoms,
        theory: str,
        energy: float,
        gradient: np.ndarray | None,
        dipole: np.ndarray | None,
        stress: np.ndarray | None = None,
    ) -> None:
        """Add a frame, from an energy and a gradient in atomic units, and the rest in eV and Å."""
        if not geometry.numbers.all():
            raise Unusable("there are ghost atoms")
        atoms = geometry.copy()
        atoms.info.update(job=max(self._job.number, 1), theory=theory)
        if self._job.charge_and_spin is not None:
            charge, multiplicity = self._job.charge_and_spin
            set_state(atoms, ElectronicState(charge, multiplicity - 1))
        forces = None if gradient is None else -gradient * (Hartree / Bohr)
        self.frames.append(Labels(energy * Hartree, forces, dipole, stress).attach(atoms))

    def _on_farewell(self) -> None:
        self._job.finished = not self._job.fatal_error

    def _report_job(self, unfinished: bool) -> None:
        """Note what the job lost, and how it ended. It is `unfinished` if its last geometry gave nothing."""
        job = self._job
        where = f"job {job.number}" if job.number > 1 else "the job" if not self._lines.last else "job 1"
        for cause, count in self._dropped.items():
            self.notes.append(f"{where} lost {counted(count, 'frame')} because {cause}")
        self._dropped.clear()
        if not job.finished and (job.number or unfinished or self.frames):
            ending = f'stopped with the error "{job.fatal_error}"' if job.fatal_error else "was cut off"
            loss = ", and its last geometry, which has no gradient, was dropped" if unfinished else ""
            self.notes.append(f"{where} {ending}{loss}")


def check_labels(energy: float | None, gradient: np.ndarray | None = None, n_atoms: int = 0) -> float:
    """The energy, if it and any gradient are complete."""
    if gradient is not None and len(gradient) != n_atoms:
        raise Unusable(f"the gradient covers {len(gradient)} of {n_atoms} atoms")
    if energy is None:
        raise Unusable("the energy that belongs to the gradient is not printed")
    if not np.isfinite(energy) or gradient is not None and not np.isfinite(gradient).all():
        raise Unusable("the energy or the gradient is NaN")
    return energy
