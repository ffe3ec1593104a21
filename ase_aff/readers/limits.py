"""How large an input may be. Each limit is far above real use, and spares the user a wait with no end."""

import zipfile
from contextlib import suppress
from pathlib import Path

from ase_aff.errors import TooLargeError
from ase_aff.molecule import matching
from ase_aff.readers.text import is_compressed, open_bytes

MAX_ATOMS = 100_000
MAX_ATOMS_IN_MOLECULE = matching.MAX_ATOMS  # for formats whose bonds are checked as they are read
MAX_FRAMES = 1_000_000
# The lines and characters of a frame, by the limit of its atoms.
_FRAME_TEXT = {MAX_ATOMS: (500_000, 50_000_000), MAX_ATOMS_IN_MOLECULE: (20_000, 10_000_000)}
# Real data shrink by a factor of 3 to 20. Any file may unpack to the first size, and none past the second.
_MAX_RATIO = 100
_UNPACKED_BYTES = (10_000_000, 2_000_000_000)


def check_atoms(count: int, origin: str, limit: int = MAX_ATOMS) -> None:
    if count > limit:
        raise TooLargeError(
            f"There are {count} atoms in {origin}, and the limit is {limit}. Cut out the part that matters"
            + ("." if limit == MAX_ATOMS else f", or save it as xyz, which may hold {MAX_ATOMS}.")
        )


def check_text(text: str, origin: str, atoms: int = MAX_ATOMS) -> None:
    """Refuse a frame before it is parsed, which takes many times the memory of its text."""
    lines, characters = _FRAME_TEXT[atoms]
    if len(text) > characters or text.count("\n") > lines:
        raise TooLargeError(
            f"The text of {origin} is over the limit of {lines:,} lines or {characters / 1e6:.0f} MB, and a "
            f"frame may have {atoms} atoms at most. Check the file, and take out what is not the frame."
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
