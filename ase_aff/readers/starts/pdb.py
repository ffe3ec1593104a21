"""PDB files, of which each model is a frame."""

import re
from pathlib import Path

from ase import Atoms
from ase.data import atomic_numbers

from ase_aff.readers.elements import atoms_of, nuclei_of_names
from ase_aff.readers.starts.sanity import check_molecule
from ase_aff.readers.text import number

_ATOM = re.compile(r"(?im)^(?:ATOM  |HETATM).*")
_CELL = re.compile(r"(?im)^CRYST1.*")
SIGNATURE = re.compile(r"(?im)^(ATOM  |HETATM).{24}([ \d-]{4}\.\d{3}){3}")
_PLACEHOLDER_EDGE = 1.0  # Å: what the format prescribes where there is no crystal


def records(text: str, path: Path) -> list[str]:
    """Each with the last cell that was given before it."""
    models, cell = [], ""
    for part in re.split(r"(?im)^(?:END|ENDMDL|MODEL)\b.*", text):
        cell = next(iter(_CELL.findall(part)), cell)
        if _ATOM.search(part):
            models.append(f"{cell}\n{part}")
    return models


def parse(record: str) -> Atoms:
    lines = _ATOM.findall(record)
    if any(len(line) < 54 for line in lines):
        raise ValueError("the row of an atom ends before column 54, and may be cut off")
    # Of the places that a disordered atom has, the first.
    places: dict[str, str] = {}
    lines = [
        line for line in lines if line[16] == " " or places.setdefault(line[21:27], line[16]) == line[16]
    ]
    positions = [[number(line[start : start + 8]) for start in (30, 38, 46)] for line in lines]
    atoms = atoms_of(nuclei_of_names(list(map(_name, lines)), positions), positions)
    check_molecule(atoms)
    if charges := [found for line in lines if (found := re.fullmatch(r"(\d)([-+])|([-+]\d)", line[78:80]))]:
        atoms.info["charge"] = sum(int(found[3] or found[2] + found[1]) for found in charges)
    if cell := _CELL.match(record):
        edges = [number(cell[0][start : start + 9]) for start in (6, 15, 24)]
        if min(edges) > _PLACEHOLDER_EDGE:
            atoms.cell = [*edges, *(number(cell[0][start : start + 7]) for start in (33, 40, 47))]
            atoms.pbc = True
    return atoms


def _name(line: str) -> str:
    """The element column, where it holds an element, or else the atom's name."""
    element = line[76:78].strip().capitalize()
    is_element = (element in atomic_numbers or element == "D") and not line[78:79].isalpha()
    return element if is_element else line[12:16].strip().upper()
