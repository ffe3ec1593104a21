"""XYZ files: extended, plain, and sGDML's with the energy alone on the comment line.

We find the frames and convert their columns ourselves, because ASE's reader stops at a blank line without a
word, ignores columns that it has no name for, is strict about letter case and exponents, and is slow.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.io.extxyz import REV_PROPERTY_NAME_MAP, set_calc_and_arrays

from ase_aff.data.constraints import restore_constraints
from ase_aff.data.elements import atoms_of, nucleus_of
from ase_aff.data.formats.contents import Contents
from ase_aff.data.formats.xyz_title import parse_title
from ase_aff.data.limits import MAX_ATOMS, MAX_FRAMES, check_atoms, check_text, chosen_frames
from ase_aff.data.starts.sanity import check_molecule
from ase_aff.data.text import is_cut_short, number, open_text
from ase_aff.data.units import Units
from ase_aff.errors import AFFError
from ase_aff.molecule.electrons import STATE_KEYS

_PLAIN = "species:S:1:pos:R:3"
_COLUMNS = {key.lower(): key for key in ("species", "pos", "Z", "move_mask", "momenta", "masses")}
_PADDING = " \t\n\ufeff\x1a\x00\xa0"
_ROW = r"\s*\w\S*(\s+[-+−.\d]\S*){3}"
_MOST_LINES = 100 * MAX_ATOMS  # from one count of atoms to the next


def looks_like_xyz(text: str) -> bool:
    # An SDF file from PubChem also starts with a number.
    pattern = rf"\s*\d+[^\S\n]*\n.*\n(?!\s*.*[vV][23]000){_ROW}"
    return bool(re.match(pattern, text.replace("\r\n", "\n").replace("\r", "\n")))


def read_xyz(path: Path, index: slice) -> Contents:
    contents = Contents("extxyz")
    # Counting first costs a pass, but only the chosen frames are then parsed and kept.
    count = sum(1 for _ in islice(_blocks(path), _frames_to_count(index)))
    chosen = chosen_frames(count, index, path)
    parsed: dict[int, Atoms] = {}
    for frame, (line_number, lines) in enumerate(islice(_blocks(path), count)):
        if frame in chosen:
            origin = f"frame {frame} of {path}"
            check_text(sum(map(len, lines)), origin)
            try:
                atoms = _frame(lines, contents)
                check_atoms(len(atoms), origin)
                if count == 1 and _is_bare(atoms, lines[1]):
                    check_molecule(atoms, is_xyz=True)
                parsed[frame] = atoms
            except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
                contents.damaged[frame] = f"{error} (the frame starts at line {line_number})"
    contents.frames = {frame: parsed[frame] for frame in chosen if frame in parsed}
    return contents


def _frames_to_count(index: slice) -> int | None:
    """Enough to settle a slice or to pass the limit, and to tell one frame from many. None is all."""
    start, stop, step = index.start or 0, index.stop, index.step or 1
    if min(start, stop or 0, step) < 0:
        return None
    too_many = start + step * (MAX_FRAMES + 1)
    return too_many if stop is None else min(stop + 1, too_many)


def _is_bare(atoms: Atoms, title: str) -> bool:
    """Whether nothing shows that a frame was calculated, or that it is meant as it is."""
    is_stated = any(key in atoms.info for key in STATE_KEYS if "charge" not in key)
    return atoms.calc is None and not is_stated and "properties=" not in title.lower()


def _blocks(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each frame's first line number and lines. It ends at the next count, whatever its own says."""
    start, lines = 0, list[str]()
    with open_text(path) as stream:
        for line_number, line in enumerate(stream, start=1):
            text = line.strip(_PADDING)
            if len(lines) == 1:
                lines.append(line)
            elif text.isdecimal():
                if lines:
                    yield start, lines
                start, lines = line_number, [text]
            elif line_number - start > _MOST_LINES:
                check_atoms(int(lines[0]) if lines else 0, f"the frame at line {start} of {path}")
                raise AFFError(
                    f"The frame at line {start} of {path} runs on for more than {_MOST_LINES:,} lines. Start "
                    "each frame with its number of atoms, and remove what belongs to none."
                )
            elif text and not text.startswith("#"):
                if not lines:
                    raise AFFError(
                        f"Line {line_number} of {path} is {text[:40]!r}, but an XYZ file starts with the "
                        "number of atoms alone on a line. Correct or remove that line."
                    )
                lines.append(line)
    if lines:
        yield start, lines


def _frame(lines: list[str], contents: Contents) -> Atoms:
    count, title = int(lines[0]), "".join(lines[1:2]).strip()
    rows = [line.strip(_PADDING).split() for line in lines[2:]]
    vectors: list = []
    while rows and rows[-1][0].startswith("VEC"):
        vectors.insert(0, [number(word) for word in rows.pop()[1:]])
    if len(rows) == count - 1 and re.fullmatch(_ROW, title):  # the title's line was left out
        rows, title = [title.split(), *rows], ""
    if len(rows) != count or not rows:
        raise ValueError(f"it announces {count} atoms but has {len(rows)} rows")
    if not lines[-1].endswith("\n") and is_cut_short(rows[-1][-1], (row[-1] for row in rows[:-1])):
        raise ValueError("the file ends in the middle of a number")
    info = parse_title(title)
    if "Properties" not in info:
        _name_columns(info, title, len(rows[0]), contents)
    arrays = _columns(rows, str(info.pop("Properties")))
    labels = arrays.pop("symbols", None)
    if "numbers" in arrays:
        labels = arrays.pop("numbers").astype(str)
    atoms = atoms_of(list(map(nucleus_of, labels)), arrays.pop("positions"))
    if "Lattice" in info or vectors:
        vectors = vectors or list(info.pop("Lattice").T)
        atoms.cell[: len(vectors)], atoms.pbc[: len(vectors)] = vectors, True
    atoms.pbc, atoms.info = info.pop("pbc", atoms.pbc), info
    if "masses" in arrays:
        atoms.set_masses(arrays.pop("masses"))
    if "move_mask" in arrays:
        fixed = ~arrays.pop("move_mask").astype(bool)
        atoms.constraints = (
            [FixAtoms(mask=fixed)] if fixed.ndim == 1 else [FixCartesian(*each) for each in enumerate(fixed)]
        )
    set_calc_and_arrays(atoms, arrays)
    return restore_constraints(atoms)


def _columns(rows: list[list[str]], properties: str) -> dict[str, Any]:
    """An array for each property, under ASE's name for it."""
    layout = _layout(properties)
    width = sum(size for *_, size in layout)
    if set(map(len, rows)) != {width}:
        atom = next(atom for atom, row in enumerate(rows) if len(row) != width)
        raise ValueError(f"the row of atom {atom} has {len(rows[atom])} columns in place of {width}")
    columns, arrays = zip(*rows, strict=True), {}
    for name, kind, size in layout:
        values = _converted(list(islice(columns, size)), kind)
        arrays[name] = values[0] if size == 1 else values.T.copy()
    return arrays


def _converted(columns: list[Sequence[str]], kind: str) -> np.ndarray:
    if kind == "L":
        return np.array([[word.lower() in ("t", "true") for word in column] for column in columns])
    if kind != "R":
        return np.array(columns, dtype=object if kind == "S" else int)
    try:
        return np.array(columns, dtype=float)
    except ValueError:
        return np.array([[number(word) for word in column] for column in columns])


@lru_cache(maxsize=16)
def _layout(properties: str) -> list[tuple[str, str, int]]:
    """The name, type and number of columns of each property."""
    if not re.fullmatch(r"(?i)([^:]+:[RISL]:[1-9]\d*(:(?!$)|$))+", properties):
        raise ValueError(f"Properties={properties} is not a list of name:type:columns")
    fields = properties.split(":")
    names = [_COLUMNS.get(name.lower(), name) for name in fields[::3]]
    names = [REV_PROPERTY_NAME_MAP.get(name, name) for name in names]
    if "positions" not in names or not {"symbols", "numbers"} & set(names):
        raise ValueError(f"Properties={properties} has no column named pos, or none named species")
    if len(set(names)) < len(names):
        raise ValueError(f"Properties={properties} names a column twice")
    return list(zip(names, map(str.upper, fields[1::3]), map(int, fields[2::3]), strict=True))


def _name_columns(info: dict[str, Any], comment: str, width: int, contents: Contents) -> None:
    """Without Properties, three more columns are forces only if an energy goes with them."""
    if width == 7 and "comment" in info:
        try:
            info.update(energy=number(comment))
            info.pop("comment")
            contents.format, contents.usual = "sGDML xyz", Units("kcal/mol")
            contents.unit_is_a_guess = True
        except ValueError:
            pass
    if width == 7 and any(key.lower() == "energy" for key in info):
        info["Properties"] = f"{_PLAIN}:forces:R:3"
    else:
        info["Properties"] = _PLAIN + (f":unnamed_columns:R:{width - 4}" if width > 4 else "")
