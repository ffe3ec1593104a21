"""Writing frames with their labels and constraints."""

import csv
import json
from collections.abc import Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms
from ase.constraints import dict2constraint
from ase.io.jsonio import decode, encode

from ase_aff.errors import AFFError
from ase_aff.files import PathLike, atomic_write, make_folder

_FORMATS = {".xyz": "extxyz", ".extxyz": "extxyz", ".traj": "traj"}
_CONSTRAINTS = "ase_constraints"  # in `info`, as extended XYZ by itself has room for fixed atoms only


def format_for(path: PathLike) -> str:
    """ASE's name for the format that a path's suffix asks for."""
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise AFFError(f"Cannot write frames to {path}. End its name in {', '.join(_FORMATS)}.")
    return _FORMATS[suffix]


def write_frames(path: PathLike, frames: Sequence[Atoms]) -> None:
    with atomic_write(path) as scratch:
        if format_for(path) == "traj":
            ase.io.write(scratch, frames, format="traj")
        else:
            # A frame's origin may hold a file name that is not UTF-8.
            with scratch.open("w", encoding="utf-8", errors="backslashreplace") as text:
                ase.io.write(text, [_fit_for_a_comment_line(atoms) for atoms in frames], format="extxyz")


def _fit_for_a_comment_line(atoms: Atoms) -> Atoms:
    """ASE writes text as it is: an empty value swallows the next key, and a line break ends the comment."""
    frame = with_constraints_in_info(atoms)
    frame.info = {
        key: " ".join(value.split()).replace("\\", "/") if isinstance(value, str) else value
        for key, value in frame.info.items()
        if not isinstance(value, str) or value.strip()
    }
    return frame


def with_constraints_in_info(atoms: Atoms) -> Atoms:
    """A shallow copy to write, whose `info` lists the constraints."""
    frame = copy(atoms)
    frame.info = dict(atoms.info)
    if atoms.constraints:
        frame.info[_CONSTRAINTS] = {
            "constraints": json.loads(encode([one.todict() for one in atoms.constraints]))
        }
    return frame


def restore_constraints(atoms: Atoms) -> Atoms:
    """Give a frame that was read the constraints that its `info` lists, and return it."""
    if _CONSTRAINTS in atoms.info:
        listed = decode(encode(atoms.info.pop(_CONSTRAINTS)["constraints"]), always_array=False)
        atoms.constraints = [dict2constraint(one) for one in listed]
    return atoms


def write_results(folder: Path, contents: Mapping[str, Sequence[Atoms] | dict[str, Any] | None]) -> None:
    """Write frames, or named columns as CSV, under each name. An earlier file goes if there are none."""
    make_folder(folder)
    for name, content in contents.items():
        if not content:
            (folder / name).unlink(missing_ok=True)
        elif isinstance(content, dict):
            with (
                atomic_write(folder / name) as scratch,
                scratch.open("w", newline="", encoding="utf-8") as file,
            ):
                rows = ([f"{value:.6g}" for value in row] for row in zip(*content.values(), strict=True))
                csv.writer(file).writerows([list(content), *rows])
        else:
            write_frames(folder / name, content)
