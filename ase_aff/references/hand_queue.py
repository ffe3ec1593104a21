"""A reference for calculations that the user submits by hand: we write inputs and read outputs."""

from dataclasses import dataclass
from pathlib import Path

import ase.io
from ase import Atoms

from ase_aff.data.labels import Labels
from ase_aff.errors import AFFError
from ase_aff.files import PathLike, atomic_write
from ase_aff.geometry.electrons import ElectronicState, set_state
from ase_aff.readers.programs.signatures import has_ended
from ase_aff.readers.reading import read_frames
from ase_aff.references.axes import label_in_our_axes
from ase_aff.references.base import Reference, agreed_state
from ase_aff.references.espresso_template import SIGNATURE, EspressoTemplate
from ase_aff.references.programs import read_template
from ase_aff.references.qchem import Template

_OUTPUT_ENDINGS: tuple[str, ...] = (
    ".out",
    ".out.*",
    ".in.out",
    ".xyz.out",
    ".qcout",
    ".log",
    ".engrad",
    ".fchk",
)
_OUTPUT_ENDINGS += (".pwo", "/OUTCAR*", "/vasprun.xml*", "/*.out")  # VASP needs a folder for each job


@dataclass(frozen=True)
class Waiting:
    """A calculation that has no usable output yet."""

    trouble: str = ""  # what is wrong with the output, if there is one


class QueueReference(Reference):
    """Calculations that you run yourself, between one run of `learn` or `label` and the next.

    With a template the inputs are NAME.in; without, they are geometries NAME.xyz, with any cell, for any
    program. Save each output beside its input as NAME.out, in any format that `read_frames` takes; or run
    VASP in a folder NAME there.

    Args:
        template: A Q-Chem input with a `$rem` section, or an input for Quantum ESPRESSO's pw.x.
        charge: The net charge. By default the template's or the geometry's.
        spin: The number of unpaired electrons, with the same default. A NAME.xyz has both in its comment
            line, as `charge` and `multiplicity`.
    """

    def __init__(
        self, template: PathLike | None = None, *, charge: int | None = None, spin: int | None = None
    ) -> None:
        self._asked = ElectronicState(charge, spin)
        self._template: Template | EspressoTemplate | None = None
        if template is not None and SIGNATURE.search(read_template(template)):
            self._template, self._needs_cell = EspressoTemplate(template), True
        elif template is not None:
            self._template = Template(template, charge, spin)

    def _state(self, atoms: Atoms, origin: str = "the geometry") -> ElectronicState:
        if self._template is not None:
            return self._template.state(atoms, origin)
        return agreed_state(self._asked, atoms, origin, default=ElectronicState())

    def _admit(self, atoms: Atoms, origin: str) -> None:
        if self._template is not None:
            self._template.admit(atoms, origin)
        if atoms.pbc.any() and (self._asked.charge or self._asked.spin):
            raise AFFError(
                f"--charge and --spin are for molecules, and {origin} is periodic. Leave them out."
            )

    def _prepare(self, frames: list[Atoms], labelled: list[Atoms]) -> None:
        if isinstance(self._template, EspressoTemplate):
            self._template.prepare(frames, labelled)

    def _check(self, atoms: Atoms) -> str:
        if self._template is not None:
            return self._template.describe(atoms)
        state = None if atoms.pbc.any() else self._state(atoms)
        return "a queue of geometries" + (f", {state}" if state else "")


def write_input(queue: QueueReference, atoms: Atoms, stem: Path) -> Path:
    """Write the input for `atoms` under the name `stem`, and return its path."""
    path = stem.with_suffix(".xyz" if queue._template is None else ".in")
    with atomic_write(path) as scratch:
        if queue._template is not None:
            scratch.write_text(queue._template.input_for(atoms), encoding="utf-8")
        elif atoms.pbc.any():
            plain = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
            plain.set_array("initial_magmoms", atoms.arrays.get("initial_magmoms"))
            ase.io.write(scratch, plain, format="extxyz")
        else:
            # Four plain columns, which any program reads.
            keys = set_state(Atoms(atoms.numbers), queue._state(atoms)).info
            comment = " ".join(f"{key}={value}" for key, value in keys.items())
            ase.io.write(scratch, atoms, format="xyz", comment=comment)
    return path


def collect(atoms: Atoms, stem: Path) -> Labels | Waiting:
    """The label in an output named like `stem`. Raises if the calculation has failed for good."""
    trouble = ""
    for output in (path for ending in _OUTPUT_ENDINGS for path in stem.parent.glob(stem.name + ending)):
        try:
            frames = read_frames(output)
        except AFFError as error:
            if output.is_file() and has_ended(output):
                raise
            trouble = trouble or str(error)
            continue
        try:
            return label_in_our_axes(atoms, frames)
        except AFFError as error:  # perhaps saved under another input's name, and costly all the same
            trouble = f"{output}: {error}"
    return Waiting(trouble)
