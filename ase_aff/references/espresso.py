"""Quantum ESPRESSO's pw.x as a reference."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from ase import Atoms

from ase_aff.data.labels import Labels
from ase_aff.errors import ReferenceFailedError
from ase_aff.files import PathLike
from ase_aff.readers.programs.espresso import EspressoParser
from ase_aff.references.axes import label_in_our_axes
from ase_aff.references.base import RunnableReference
from ase_aff.references.espresso_template import EspressoTemplate
from ase_aff.references.programs import INPUT, Command

_USUAL_FOLDERS = ("~/espresso/pseudo", "/usr/share/espresso/pseudo")  # pw.x's own, and Debian's


class EspressoReference(RunnableReference):
    """Quantum ESPRESSO, run as `command -in job.in` on inputs made from a template file.

    Args:
        template: An input for pw.x. Each job gets its own structure, and k-points as dense as the template's.
        command: The program, as a path, a line to split into words, or a list of words; such as
            "mpirun -np 4 pw.x -nk 2".
    """

    _needs_cell = True

    def __init__(self, template: PathLike, *, command: PathLike | Sequence[str] = "pw.x") -> None:
        self._template = EspressoTemplate(template)
        self._command = Command(
            command, "Quantum ESPRESSO", "--espresso-command (command= of EspressoReference)"
        )
        self._homes = list(dict.fromkeys([self._template.path.absolute().parent, Path.cwd()]))

    def _admit(self, atoms: Atoms, origin: str) -> None:
        self._template.admit(atoms, origin)

    def _prepare(self, frames: list[Atoms], labelled: list[Atoms]) -> None:
        self._template.prepare(frames, labelled)

    def _check(self, atoms: Atoms) -> str:
        self._command.check()
        self._pseudo_dir()
        return self._template.describe(atoms)

    def _calculate(self, atoms: Atoms, folder: Path) -> Labels:
        text = self._template.input_for(atoms, self._pseudo_dir())
        try:
            return label_in_our_axes(atoms, self._command.run(folder, text, ["-in", INPUT], EspressoParser))
        finally:
            for saved in folder.glob("job*.save"):  # the density and the orbitals are large
                shutil.rmtree(saved, ignore_errors=True)

    def _pseudo_dir(self) -> Path:
        """The first folder with all the pseudopotentials. A relative one starts at the template, or here."""
        given, potentials = self._template.pseudo_dir, self._template.potentials
        names = [given] if given else [os.environ.get("ESPRESSO_PSEUDO", "."), *_USUAL_FOLDERS]
        folders = list(
            dict.fromkeys(home / Path(name).expanduser() for name in names for home in self._homes)
        )
        missing = [[name for name in potentials if not (folder / name).is_file()] for folder in folders]
        if all(missing):
            raise ReferenceFailedError(
                f"The pseudopotential {min(missing, key=len)[0]} is not in {' or '.join(map(str, folders))}. "
                f"Put all those of {self._template.path} in one folder, and name that in its pseudo_dir."
            )
        return folders[missing.index([])]
