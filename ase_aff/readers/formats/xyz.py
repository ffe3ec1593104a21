"""XYZ files: extended, plain, and sGDML's with the energy alone on the comment line.

We find the frames and convert their columns ourselves, because ASE's reader stops at a blank line without a
word, ignores columns that it has no name for, is strict about letter case and exponents, and is slow.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.io.extxyz import REV_PROPERTY_NAME_MAP, set_calc_and_arrays

from ase_aff.data.units import Units
from ase_aff.data.writing import restore_constraints
from ase_aff.errors import AFFError
from ase_aff.geometry.electrons import ElectronicState, set_state
from ase_aff.readers.elements import atoms_of, nucleus_of
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.formats.xyz_title import bare_state, parse_title
from ase_aff.readers.limits import MAX_ATOMS_IN_MOLECULE, MAX_FRAMES, check_atoms, check_text, chosen_frames
from ase_aff.readers.starts.coordinates import without_flags
from ase_aff.readers.starts.sanity import check_molecule
from ase_aff.readers.text import is_cut_short, number, open_text

_PLAIN = "species:S:1:pos:R:3"
_COLUMNS = {key.lower(): key for key in ("species", "pos", "Z", "move_mask", "momenta", "masses")}
_PADDING = " \t\ufeff\x1a\x00\xa0"
# A count of atoms and its title, which may itself be a number.
_HEADER = re.compile(rf"\n[{_PADDING}]*+\d++[{_PADDING}]*+(?:\n.*|\Z)")
_STRAY = re.compile(rf"(?m)^[{_PADDING}]*+([^#\n].*)")
_ROW = r"\s*\w\S*(\s+[-+−.\d]\S*){3}"
_CHUNK = 1 << 20  # characters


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
    states: list[ElectronicState | None] = []
    for frame, (line_number, text) in enumerate(islice(_blocks(path), count)):
        states.append(bare_state(f"{text}\n".split("\n", 2)[1]))
        if frame in chosen:
            try:
                atoms = _frame(text, contents)
                check_atoms(len(atoms), f"frame {frame} of {path}")
                if count == 1 and not states[0] and _is_bare(atoms, text):
                    check_molecule(atoms, is_xyz=True)
                parsed[frame] = atoms
            except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
                contents.damaged[frame] = f"{error} (the frame starts at line {line_number})"
    contents.frames = {frame: parsed[frame] for frame in chosen if frame in parsed}
    if all(states):  # else they count steps, or the like
        _take_bare_state({states[frame] for frame in parsed}, contents)
    return contents


def _take_bare_state(states: set, contents: Contents) -> None:
    """From titles of just two numbers, if they are one state that the frames can have."""
    frames = contents.frames.values()
    if states <= {ElectronicState(0, -1)}:  # "0 0" means nothing, or else what is assumed anyway
        return
    state, *others = states
    if not others and all(state.is_possible(atoms.numbers) for atoms in frames):
        for atoms in frames:
            set_state(atoms, state)
    else:
        contents.notes.append(
            "the two numbers in a title were not used, as they are not one possible charge and multiplicity "
            "for these frames. If they are meant so, write them like charge=0 multiplicity=3"
        )


def _frames_to_count(index: slice) -> int | None:
    """Enough to settle a slice or to pass the limit, and to tell one frame from many. None is all."""
    start, stop, step = index.start or 0, index.stop, index.step or 1
    if min(start, stop or 0, step) < 0:
        return None
    too_many = start + step * (MAX_FRAMES + 1)
    return too_many if stop is None else min(stop + 1, too_many)


def _is_bare(atoms: Atoms, text: str) -> bool:
    """Whether nothing shows that a frame was calculated, or that it is meant as it is."""
    keys = {key.lower() for key in atoms.info}
    is_marked = keys & {"energy", "multiplicity", "spin"} or "properties=" in text.lower()
    return not is_marked and not atoms.pbc.any() and len(atoms) <= MAX_ATOMS_IN_MOLECULE


def _blocks(path: Path) -> Iterator[tuple[int, str]]:
    """Each frame's first line number and text. It ends at the next count, whatever its own says."""
    line_number = 1
    for text in _pieces(path):
        if line_number > 1 or _HEADER.match(f"\n{text}"):
            yield line_number, text
        elif stray := _STRAY.search(text):
            line_number += text.count("\n", 0, stray.end())
            raise AFFError(
                f"Line {line_number} of {path} is {stray[1][:40]!r}, but an XYZ file starts with the number "
                "of atoms alone on a line. Correct or remove that line."
            )
        line_number += text.count("\n")


def _pieces(path: Path) -> Iterator[str]:
    """The file's text, cut before each count of atoms."""
    rest = "\n"  # from the line end before the last count that was seen
    with open_text(path) as stream:
        while more := stream.read(_CHUNK) + stream.readline(_CHUNK):
            rest += more
            cuts = [0, *(header.start() for header in _HEADER.finditer(rest))]
            yield from (rest[start + 1 : end + 1] for start, end in pairwise(cuts) if end > start)
            rest = rest[cuts[-1] :]
            check_text(rest, f"a frame of {path}")
    yield rest[1:]


def _frame(text: str, contents: Contents) -> Atoms:
    first, title, *lines = [line.strip(_PADDING) for line in f"{text}\n".split("\n")]
    count, rows = int(first), [line.split() for line in lines if line and line[0] != "#"]
    vectors: list = []
    while rows and rows[-1][0].startswith("VEC"):
        vectors.insert(0, [number(word) for word in rows.pop()[1:]])
    if len(rows) == count - 1 and re.fullmatch(_ROW, title):  # the title's line was left out
        rows, title = [title.split(), *rows], ""
    if len(rows) != count or not rows:
        raise ValueError(f"it announces {count} atoms but has {len(rows)} rows")
    if not text.endswith("\n") and is_cut_short(rows[-1][-1], (row[-1] for row in rows[:-1])):
        raise ValueError("the file ends in the middle of a number")
    info = parse_title(title)
    if "Properties" not in info:
        rows = without_flags(rows)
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
    # A calculator is slow to make, and the labels get a new one once they are converted.
    labels_in_title = {name: info.pop(name, None) for name in ("energy", "dipole", "stress")}
    forces = arrays.pop("forces", None)
    set_calc_and_arrays(atoms, arrays)
    info.update({name: value for name, value in labels_in_title.items() if value is not None})
    if forces is not None:
        atoms.arrays["forces"] = forces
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
