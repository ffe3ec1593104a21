"""Tripos mol2 files, with Sybyl's atom types or a force field's."""

import re
from pathlib import Path

from ase import Atoms

from ase_aff.data.elements import atoms_of, nuclei_of_names
from ase_aff.data.starts.sanity import check_molecule
from ase_aff.data.text import number

SIGNATURE = re.compile(r"(?im)^[ \t]*@<TRIPOS>MOLECULE")
_NO_NUCLEUS = ("du", "lp", "ep")


def records(text: str, path: Path) -> list[str]:
    return SIGNATURE.split(text)[1:]


def parse(record: str) -> Atoms:
    counts = re.match(r".*\n.*\n\s*(\d+)", record)
    rows = _section(record, "ATOM")
    if not counts or int(counts[1]) != len(rows) or any(len(row) < 6 for row in rows):
        raise ValueError("its ATOM section should have a full row for each atom that its third line counts")
    partial_charge = sum(number(row[8]) for row in rows if len(row) > 8)
    rows = [row for row in rows if row[5].partition(".")[0].lower() not in _NO_NUCLEUS]
    positions = [[number(word) for word in row[2:5]] for row in rows]
    atoms = atoms_of(nuclei_of_names([row[5] for row in rows], positions) if rows else [], positions)
    check_molecule(atoms)
    # Many programs make the partial charges of an ion sum to zero, so zero says nothing.
    if formal := [int(row[1]) for row in _section(record, "UNITY_ATOM_ATTR") if row[0].lower() == "charge"]:
        atoms.info["charge"] = sum(formal)
    elif round(partial_charge) and abs(partial_charge - round(partial_charge)) < 0.05:
        atoms.info["charge"] = round(partial_charge)
    return atoms


def _section(record: str, name: str) -> list[list[str]]:
    found = re.search(rf"(?i)@<TRIPOS>{name}\s([^@]*)", record)
    rows = map(str.split, found[1].splitlines() if found else [])
    return [row for row in rows if row and not row[0].startswith("#")]
