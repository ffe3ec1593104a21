"""Recognising a geometry file or a program's input by its content, and reading each of its records."""

from pathlib import Path

from ase_aff.data.formats.contents import Contents
from ase_aff.data.starts import mol2
from ase_aff.data.text import open_text
from ase_aff.data.units import CONVERTED


def looks_like_start(head: str) -> bool:
    return bool(mol2.SIGNATURE.search(head))


def read_start(path: Path, index: slice) -> Contents:
    with open_text(path) as stream:
        records = mol2.records(stream.read())
    contents = Contents("mol2", stated=CONVERTED)
    for frame in range(len(records))[index]:
        try:
            contents.frames[frame] = mol2.parse(records[frame])
        except ValueError as error:
            contents.damaged[frame] = str(error)
    return contents
