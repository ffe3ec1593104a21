"""XYZ files: extended, plain, and sGDML's with the energy alone on the comment line.

ASE parses each frame. We find the frames and tidy them first, because ASE stops at a blank line without a
word, ignores columns that it has no name for, and is strict about letter case and exponents.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from ase.io.extxyz import key_val_str_to_dict
from ase.io.extxyz import read_xyz as parse_frame

from ase_aff.data.constraints import restore_constraints
from ase_aff.data.formats.contents import Contents
from ase_aff.data.text import is_cut_short, number, open_text
from ase_aff.data.units import Units
from ase_aff.errors import AFFError
from ase_aff.molecule.electrons import STATE_KEYS

_PLAIN = "species:S:1:pos:R:3"
_KEYS = {key.lower(): key for key in ("Properties", "Lattice", "pbc", "theory", *STATE_KEYS)}
_COLUMNS = {key.lower(): key for key in ("species", "pos", "Z", "move_mask", "momenta", "masses")}
_FORTRAN_NUMBER = re.compile(r"(?<![\w.])[-+]?(\d+\.\d*|\.\d+)[dD][-+]?\d+(?![\w.])")
_PADDING = " \t\n\ufeff\x1a\x00\xa0"


def looks_like_xyz(text: str) -> bool:
    return bool(
        re.match(
            r"\s*\d+[^\S\n]*\n.*\n\s*\w+(\s+[-+−.\d]\S*){3}", text.replace("\r\n", "\n").replace("\r", "\n")
        )
    )


def read_xyz(path: Path, index: slice) -> Contents:
    contents = Contents("extxyz")
    # Counting first costs a pass, but only the chosen frames are then parsed and kept.
    chosen = range(sum(1 for _ in _blocks(path)))[index]
    parsed: dict[int, Atoms] = {}
    for frame, (line_number, lines) in enumerate(_blocks(path)):
        if frame in chosen:
            try:
                parsed[frame] = _frame(lines, contents)
            except (ValueError, KeyError, OSError, IndexError, TypeError, AttributeError) as error:
                contents.damaged[frame] = f"{error} (the frame starts at line {line_number})"
    contents.frames = {frame: parsed[frame] for frame in chosen if frame in parsed}
    return contents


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
    count = int(lines[0])
    cell_rows = [line for line in lines[2:] if line.lstrip().startswith("VEC")]
    rows = [line.strip(_PADDING).split() for line in lines[2 : len(lines) - len(cell_rows)]]
    if len(rows) != count or not rows:
        raise ValueError(f"it announces {count} atoms but has {len(rows)} rows")
    if not lines[-1].endswith("\n") and is_cut_short(rows[-1][-1], (row[-1] for row in rows[:-1])):
        raise ValueError("the file ends in the middle of a number")
    info = _comment(lines[1].strip())
    if "Properties" not in info:
        _name_columns(info, lines[1].strip(), len(rows[0]), contents)
    fields = str(info["Properties"]).split(":")
    if len(fields) % 3 or not all(width.isdecimal() for width in fields[2::3]):
        raise ValueError(f"Properties={info['Properties']} is not a list of name:type:columns")
    fields[::3] = [_COLUMNS.get(name.lower(), name) for name in fields[::3]]
    fields[1::3] = [kind.upper() for kind in fields[1::3]]
    if "pos" not in fields[::3] and "positions" not in fields[::3]:
        raise ValueError(f"Properties={info['Properties']} has no column named pos")
    info["Properties"] = ":".join(fields)
    kinds = [
        "symbol" if name == "species" else kind
        for name, kind, width in zip(fields[::3], fields[1::3], fields[2::3], strict=True)
        for _ in range(int(width))
    ]
    body = "".join(_tidy_row(row, kinds, atom) for atom, row in enumerate(rows))
    text = io.StringIO(f"{count}\nparsed\n{body}{''.join(cell_rows)}")
    return restore_constraints(next(parse_frame(text, 0, properties_parser=lambda _: info)))


def _comment(line: str) -> dict[str, Any]:
    line = line.translate(str.maketrans("−“”", '-""'))
    line = _FORTRAN_NUMBER.sub(lambda found: found[0].lower().replace("d", "e"), line)
    # ASE reshapes Lattice as it parses, so the case is mended in the text.
    line = re.sub(rf"(?i)(?<!\S)({'|'.join(_KEYS)})(?=\s*=)", lambda found: _KEYS[found[0].lower()], line)
    if len(re.findall(r"(?<!\S)energy\s*=", re.sub(r'".*?"', "", line))) > 1:
        raise ValueError("its comment line gives energy twice")
    if "=" not in line:
        return {"comment": line} if line else {}
    info = key_val_str_to_dict(line)
    if isinstance(info.get("pbc"), str):
        info["pbc"] = [word.lower().startswith("t") for word in info["pbc"].split()]
    # As in "energy=-76.4 hartree".
    found = re.search(r"(?i)energy\s*=\s*\S+\s+([^\s=]+)(?!\S|\s*=)", line)
    if found and Units.parse_any(found[1]).energy:
        info.pop(found[1], None)
        info.setdefault("energy_unit", found[1])
    return info


def _name_columns(info: dict[str, Any], comment: str, width: int, contents: Contents) -> None:
    """Without Properties, three more columns are forces only if an energy goes with them."""
    if width == 7:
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


def _tidy_row(row: list[str], kinds: list[str], atom: int) -> str:
    if len(row) != len(kinds):
        raise ValueError(f"the row of atom {atom} has {len(row)} columns in place of {len(kinds)}")
    tidy = []
    for text, kind in zip(row, kinds, strict=True):
        if kind == "symbol":
            text = chemical_symbols[int(text)] if text.isdecimal() else text.capitalize()
            if text not in atomic_numbers:
                raise ValueError(f"{text!r} is not an element")
        tidy.append(repr(number(text)) if kind == "R" else text.capitalize() if kind == "L" else text)
    return " ".join(tidy) + "\n"
