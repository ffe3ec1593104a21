"""The tables of a Q-Chem output. Each reader raises ValueError for one that is cut off or garbled."""

import numpy as np
from ase.data import atomic_numbers

from ase_aff.readers.programs.lines import Lines, numbers_in
from ase_aff.readers.text import number


def read_geometry(lines: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Atomic numbers, zero for a ghost atom, and positions in the table's own unit."""
    rows = _atom_rows(lines)
    symbols = [row.split()[1].capitalize() for row in rows]
    positions = [numbers_in(row.split(maxsplit=2)[-1], 3) for row in rows]
    return np.array([atomic_numbers.get(symbol, 0) for symbol in symbols]), np.array(positions)


def read_gradient_rows(lines: Lines) -> np.ndarray:
    """A gradient with a row for each atom."""
    rows = _atom_rows(lines)
    return np.array([numbers_in(row.removeprefix(str(index)), 3) for index, row in enumerate(rows, start=1)])


def read_gradient_blocks(lines: Lines) -> np.ndarray:
    """A gradient in blocks: a line of atom numbers, then a row each for x, y and z."""
    atoms: list[tuple[float, ...]] = []
    while True:
        heading = next(lines, "").split()
        if not heading or heading != [str(len(atoms) + 1 + column) for column in range(len(heading))]:
            lines.undo()
            return np.array(atoms).reshape(-1, 3)
        components = []
        for label in "123":
            row = next(lines, "")
            if not row.startswith(label):
                raise ValueError("a row is missing")
            components.append(numbers_in(row[1:], len(heading)))
        atoms += zip(*components, strict=True)


def read_field(lines: Lines) -> float:
    """The largest component of an applied multipole field."""
    largest = 0.0
    for line in lines:
        if line.startswith("("):
            largest = max(largest, abs(number(line.rpartition(")")[2].strip())))
        elif not line.startswith(("component", "-")):
            lines.undo()
            break
    return largest


def _atom_rows(lines: Lines) -> list[str]:
    """The numbered rows between the rule under a table's heading and the rule that closes it."""
    rows: list[str] = []
    for line in lines:
        if line.startswith(str(len(rows) + 1)) and len(line.split()) > 1:
            rows.append(line)
        elif rows and line.startswith("--"):
            return rows
        elif rows or not (line.startswith("--") or "atom" in line):
            break
    raise ValueError("a row is missing")
