"""Recognising a geometry file or a program's input by its content, and reading each of its records."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ase import Atoms

from ase_aff.data.units import Units
from ase_aff.errors import AFFError
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.limits import MAX_ATOMS, MAX_ATOMS_IN_MOLECULE, check_atoms, check_text, chosen_frames
from ase_aff.readers.starts import crystals, inputs, mol2, molfile, pdb
from ase_aff.readers.text import open_text


class _Format(NamedTuple):
    name: str
    signature: re.Pattern
    records: Callable[[str, Path], list[str]]  # splits a file into the text of each geometry
    parse: Callable[[str], Atoms]  # raises ValueError with the cause
    stated: Units = Units(length="angstrom")
    most_atoms: int = MAX_ATOMS_IN_MOLECULE


# The comments of those above Gaussian's input look like its route.
_FORMATS = (
    _Format("POSCAR", crystals.POSCAR, crystals.whole, crystals.parse_poscar, most_atoms=MAX_ATOMS),
    _Format("CIF", crystals.CIF, crystals.cif_records, crystals.parse_cif, most_atoms=MAX_ATOMS),
    _Format("LAMMPS data", crystals.LAMMPS, crystals.whole, crystals.parse_lammps, most_atoms=MAX_ATOMS),
    _Format("pw.x input", crystals.ESPRESSO, crystals.whole, crystals.parse_espresso, most_atoms=MAX_ATOMS),
    _Format("SDF", molfile.SIGNATURE, molfile.records, molfile.parse),
    _Format("mol2", mol2.SIGNATURE, mol2.records, mol2.parse),
    _Format("PDB", pdb.SIGNATURE, pdb.records, pdb.parse),
    _Format("Q-Chem input", inputs.QCHEM, inputs.qchem_records, inputs.parse_qchem),
    _Format("ORCA input", inputs.ORCA, inputs.orca_records, inputs.parse_orca),
    _Format("Gaussian input", inputs.GAUSSIAN, inputs.gaussian_records, inputs.parse_gaussian),
    _Format("xyz with no header", inputs.BARE_ROWS, inputs.bare_records, inputs.parse_bare, Units()),
)
_TIDY = str.maketrans({"\r": "\n", "\xa0": " ", "−": "-", "\ufeff": None, "\x1a": None, "\0": None})


def read_start(path: Path, head: str, index: slice) -> Contents:
    format = start_format(head)
    assert format is not None
    with open_text(path) as stream:
        records = format.records(stream.read().translate(_TIDY), path)
    if not records:
        raise AFFError(
            f"{path} is a {format.name} with no geometry of its own. Give the output of that job, or the "
            "file from which it takes its geometry."
        )
    contents = Contents(format.name, stated=format.stated)
    for frame in chosen_frames(len(records), index, path):
        origin = f"frame {frame} of {path}"
        check_text(records[frame], origin, format.most_atoms)
        try:
            contents.frames[frame] = format.parse(records[frame])
            check_atoms(len(contents.frames[frame]), origin, format.most_atoms)
        except ValueError as error:
            contents.damaged[frame] = str(error)
        except LookupError:
            contents.damaged[frame] = f"a row has too few fields for {format.name}, or names an unknown atom"
    return contents


def start_format(head: str) -> _Format | None:
    head = head.replace("\r\n", "\n").translate(_TIDY)
    return next((format for format in _FORMATS if format.signature.search(head)), None)
