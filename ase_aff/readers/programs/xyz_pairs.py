"""The dynamics of CP2K and ORCA, whose positions and forces are in two xyz files."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from ase_aff.data.labels import Labels
from ase_aff.data.units import Units
from ase_aff.errors import AFFError
from ase_aff.readers.elements import nucleus_of
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.limits import check_atoms, check_unpacked_size
from ase_aff.readers.programs.lines import Lines, numbers_in, vectors_in
from ase_aff.readers.text import beside, number, open_text

_TITLES = {
    "CP2K": re.compile(r"i\s*=\s*(?P<step>\d+),.*\be\s*=\s*(?P<energy>\S+)$"),
    "ORCA": re.compile(
        r"#\s*orca\s+aimd\s+(?P<holds>\w+)\s+step\s+(?P<step>\d+),.*e_pot=\s*(?P<energy>\S+)\s+hartree"
        r"(?:.*unit\s+is\s+(?P<unit>\S+))?"
    ),
}
_CP2K_NAMES = {"pos": "position", "frc": "force", "vel": "velocity"}
_PROJECT = re.compile(r"(.*)-(?:pos|frc)-\d")
_CLOSEST_ATOMS = 0.4  # Å


@dataclass(frozen=True)
class Half:
    """One file of a pair, as its first frame shows it."""

    path: Path
    program: str
    holds: str  # "position", "force" or something else
    unit: str | None
    start: tuple[str, str]  # the first step and its energy

    def partner(self) -> "Half | None":
        """The file beside it that starts at the same step and energy. The most alike in name comes first."""
        wanted = {"position": "force", "force": "position"}.get(self.holds)
        others = sorted(path for path in self.path.parent.iterdir() if ".xyz" in path.name.lower())
        others.sort(key=lambda path: -len(os.path.commonprefix([path.name, self.path.name])))
        if project := _PROJECT.match(self.path.name):  # another run may start from the same geometry
            others = [path for path in others if (_PROJECT.match(path.name) or project)[1] == project[1]]
        halves = filter(None, map(half_in, others))
        return next((half for half in halves if (half.holds, half.start) == (wanted, self.start)), None)


def half_in(path: Path) -> Half | None:
    try:
        with open_text(path) as stream:
            count, title = (stream.readline(300).strip().lower() for _ in range(2))
    except Exception:  # reading it says why
        return None
    for program, pattern in _TITLES.items():
        if count.isdecimal() and (found := pattern.match(title)):
            named = re.findall(r"(?<![a-z])(pos|frc|vel)(?![a-z])", path.name.lower().replace("force", "frc"))
            holds = found.groupdict().get("holds") or _CP2K_NAMES[named[-1] if named else "pos"]
            return Half(path, program, holds, found.groupdict().get("unit"), (found["step"], found["energy"]))
    return None


def read_pair(half: Half, index: slice) -> Contents:
    """Either file stands for both."""
    partner = half.partner()
    positions, forces = (half, partner) if half.holds == "position" else (partner, half)
    if positions is None:
        raise AFFError(
            f"{half.path} holds the {half.holds} of each atom in a {half.program} run, and no positions. "
            "Give the run's file of positions, with its file of forces in the same folder."
        )
    contents = Contents(f"{half.program} dynamics", keys_applied=True, holds_forces=True)
    contents.stated = Units.parse("hartree", positions.unit, forces.unit if forces else None)
    contents.usual = Units("hartree", "angstrom", ("hartree", "bohr"))
    if partner is not None:
        check_unpacked_size(partner.path)
    on_atoms = dict(_blocks(forces, contents.notes)) if forces else {}
    blocks = [block for block in _blocks(positions, contents.notes) if not forces or block[0] in on_atoms]
    cells = _cells(positions, [int(step) for (step, _), _ in blocks])
    if cells is not None:
        contents.stated = contents.stated.with_defaults(Units(length="angstrom"))
    for frame in range(len(blocks))[index]:
        key, rows = blocks[frame]
        contents.step_numbers[frame] = int(key[0])
        if cells is not None and cells[frame] is None:
            continue
        try:
            atoms = Atoms([nucleus_of(row.split()[0])[0] for row in rows], _vectors(rows))
            if KDTree(atoms.positions).query(atoms.positions, k=2)[0][:, 1].min() < _CLOSEST_ATOMS:
                raise ValueError("its atoms overlap, as in a file of forces. Give it CP2K's own name")
            if cells is not None:
                atoms.cell, atoms.pbc = cells[frame], True
            on_these = _vectors(on_atoms[key]) if forces else None
            contents.frames[frame] = Labels(number(key[1]), on_these).attach(atoms)
        except ValueError as error:
            contents.damaged[frame] = str(error)
    if forces is None:
        contents.notes.append("no file of forces lies beside it, so its frames have energies alone")
    elif unpaired := sum(1 for _ in _blocks(positions, [])) - len(blocks):
        contents.notes.append(f"{unpaired} more have no forces in {forces.path.name}, and were dropped")
    if cells is not None and (lost := sum(cell is None for cell in cells)):
        contents.notes.append(f"{lost} more have no row in the .cell file, and were dropped")
    if half.program == "ORCA":
        contents.notes.append("the xyz files of ORCA's dynamics have not been checked on a real run")
    return contents


def _cells(half: Half, steps: list[int]) -> list[np.ndarray | None] | None:
    """Each step's, if CP2K wrote a .cell file. A rerun appends to it, so a step may come again."""
    project = _PROJECT.match(half.path.name)
    if not (project and (path := beside(half.path, f"{project[1]}-1.cell"))):
        return None
    cells: dict[int, list[np.ndarray]] = {}
    with open_text(path) as stream:
        for line in Lines(stream):
            with suppress(ValueError):
                step, _, *vectors, _ = numbers_in(line, 12)
                cells.setdefault(int(step), []).append(np.reshape(vectors, (3, 3)))
    return [cells[step].pop(0) if cells.get(step) else None for step in steps] if cells else None


def _blocks(half: Half, notes: list[str]) -> Iterator[tuple[tuple[str, str], list[str]]]:
    """Each frame's step and energy, and its rows."""
    with open_text(half.path) as stream:
        lines = Lines(stream)
        for count in lines:
            title = _TITLES[half.program].match(next(lines, ""))
            size = int(count) if count.isdecimal() else 0
            check_atoms(size, str(half.path))
            rows = list(islice(lines, size))
            if not title or not rows or len(rows) < size:
                notes.append(f"{half.path.name} is cut off or garbled, and was read up to there")
                return
            yield (title["step"], title["energy"]), rows


def _vectors(rows: list[str]) -> np.ndarray:
    return vectors_in(row.split(maxsplit=1)[-1] for row in rows)
