"""Tripos mol2 files."""

import re

from ase import Atoms

from ase_aff.data.elements import nucleus_of, with_isotopes
from ase_aff.data.text import number

SIGNATURE = re.compile(r"(?im)^[ \t]*@<TRIPOS>MOLECULE")


def records(text: str) -> list[str]:
    return SIGNATURE.split(text)[1:]


def parse(record: str) -> Atoms:
    table = re.split(r"(?i)@<TRIPOS>ATOM", record)[-1].partition("@")[0]
    rows = [line.split() for line in table.splitlines() if line.strip()]
    nuclei = [nucleus_of(row[5].partition(".")[0]) for row in rows]
    positions = [[number(word) for word in row[2:5]] for row in rows]
    return with_isotopes(Atoms([element for element, _ in nuclei], positions), nuclei)
