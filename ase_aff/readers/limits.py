"""How large an input may be. Each limit is far above real use, and spares the user a wait with no end."""

import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from ase_aff.errors import TooLargeError
from ase_aff.readers.text import is_compressed, open_bytes

MAX_ATOMS = 1000
MAX_ATOMS_IN_CELL = 100_000
MAX_FRAMES = 1_000_000
# The characters and lines of a frame, by whether it is periodic.
_FRAME_TEXT = {False: (10_000_000, 20_000), True: (50_000_000, 500_000)}
# Real data shrink by a factor of 3 to 20. Any file may unpack to the first size, and none past the second.
_MAX_RATIO = 100
_UNPACKED_BYTES = (10_000_000, 2_000_000_000)


def check_atoms(count: int, origin: str, periodic: bool | np.bool_ = False) -> None:
    limit = MAX_ATOMS_IN_CELL if periodic else MAX_ATOMS
    if count > limit:
        advice = (
            "Take a smaller cell."
            if periodic
            else "A molecular model is for up to about 300 atoms: cut out the part that matters. For a local "
            f"model, give the atoms a periodic cell, which may hold {MAX_ATOMS_IN_CELL:,}."
        )
        raise TooLargeError(f"There are {count} atoms in {origin}, and the limit is {limit}. {advice}")


def check_text(text: str, origin: str, periodic: bool = False) -> None:
    """Refuse a frame before it is parsed, which takes many times the memory of its text."""
    characters, lines = _FRAME_TEXT[periodic]
    if len(text) > characters or text.count("\n") > lines:
        raise TooLargeError(
            f"The text of {origin} is over the limit of {lines:,} lines or {characters / 1e6:.0f} MB, and a "
            f"frame may have {MAX_ATOMS_IN_CELL if periodic else MAX_ATOMS} atoms at most. Check the file, "
            "and take out what is not the frame."
        )


def chosen_frames(count: int, index: slice, path: Path) -> range:
    """The frames that a slice picks, unless they would fill the memory."""
    chosen = range(count)[index]
    if len(chosen) > MAX_FRAMES:
        raise TooLargeError(
            f"{path} would give more than {MAX_FRAMES:,} frames, the limit for one file. Read a slice of it, "
            f"such as {path}@:100000 or {path}@::100."
        )
    return chosen


def check_unpacked_size(path: Path) -> None:
    """Measure a compressed file or an archive before any of it is kept in memory or on disk."""
    if not path.is_file():
        return
    least, most = _UNPACKED_BYTES
    limit = min(max(_MAX_RATIO * path.stat().st_size, least), most)
    if _unpacked_size(path, limit) > limit:
        raise TooLargeError(
            f"{path} unpacks to more than {limit / 1e6:.0f} MB, the limit for a compressed file of its size. "
            "If it is sound, unpack it yourself, or save its arrays with numpy.savez, and give the result."
        )


def _unpacked_size(path: Path, enough: int) -> int:
    size = 0
    # The reader decides what a cut archive is still good for.
    with suppress(EOFError, zipfile.BadZipFile), open_bytes(path) as stream:
        is_archive = stream.read(4) == b"PK\x03\x04"
        if is_compressed(path):  # the size that it states cannot be trusted
            while size <= enough and (piece := stream.read(1 << 20)):
                size += len(piece)
        if is_archive and size <= enough:
            with zipfile.ZipFile(stream) as archive:
                stored = sum(member.compress_size for member in archive.infolist())
                unpacked = sum(member.file_size for member in archive.infolist())
            size = max(size, unpacked if unpacked > stored else 0)
    return size
