"""Whatever else ASE reads: its trajectories and databases, and other programs' outputs."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import ase.db
import ase.io
from ase import Atoms
from ase.io.formats import filetype, get_compression, ioformats

from ase_aff.data.formats.contents import Contents
from ase_aff.data.text import encoding_of, open_bytes, open_text
from ase_aff.data.units import CONVERTED, Units
from ase_aff.errors import AFFError

# These hold whatever numbers were put in them. ASE converts the other formats to eV and Å itself.
_CONTAINERS = ("traj", "db", "json", "bundletrajectory")
BINARY_FORMATS = {
    b"- of UlmASE-Trajectory": "traj",
    b"AFFormatASE-Trajectory": "traj",
    b"SQLite format 3": "db",
}


def read_through_ase(path: Path, head: bytes, index: slice | str) -> Contents:
    """`index` may also be a query, for a database."""
    with _plain_copy(path, head) as plain:
        # An absolute path, or ASE takes a name that starts with "postgres" or "mysql" for a server.
        name = str(plain.absolute())
        try:
            format = next((kind for magic, kind in BINARY_FORMATS.items() if head.startswith(magic)), None)
            format = format or filetype(name)
        except ase.io.formats.UnknownFileTypeError:
            format = ""
        if format not in ioformats:
            raise AFFError(
                f"{path} is not in a format that can be recognised. Give Q-Chem output, extxyz, .traj, "
                ".db, .npz, or another file that ase.io.read takes."
            )
        if format in ("db", "json"):
            frames = _database_frames(name, format, index)
        elif isinstance(index, str):
            raise AFFError(f"@{index} after {path} is not a slice. Write it like @::10 or @0:500.")
        elif format == "traj":
            with ase.io.Trajectory(name) as trajectory:
                frames = {frame: trajectory[frame] for frame in range(len(trajectory))[index]}
        else:
            everything = ase.io.iread(name, ":", format, do_not_split_by_at_sign=True)
            frames = dict(list(enumerate(everything))[index])
    fixed = Units() if format in _CONTAINERS else CONVERTED
    return Contents(format, frames, stated=fixed)


def _database_frames(name: str, format: str, index: slice | str) -> dict[int, Atoms]:
    database = ase.db.connect(name, type=format, use_lock_file=False)
    rows = list(enumerate(database.select(index if isinstance(index, str) else None)))
    frames = {}
    for frame, row in rows if isinstance(index, str) else rows[index]:
        frames[frame] = row.toatoms()
        frames[frame].info.update({**row.data, **row.key_value_pairs})
    return frames


@contextmanager
def _plain_copy(path: Path, head: bytes) -> Iterator[Path]:
    """The file itself if ASE can open it, or else a copy, uncompressed and in UTF-8."""
    recode = encoding_of(head) != "utf-8" and (b"\0" not in head or encoding_of(head) != "cp1252")
    if path.is_file():
        with path.open("rb") as raw:
            compressed = raw.read(6) != head[:6]
    if path.is_dir() or not (recode or compressed):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, get_compression(path.name)[0])
        if recode:
            with open_text(path) as text, copy.open("w", encoding="utf-8") as text_copy:
                shutil.copyfileobj(text, text_copy)
        else:
            with open_bytes(path) as data, copy.open("wb") as data_copy:
                shutil.copyfileobj(data, data_copy)
        yield copy
