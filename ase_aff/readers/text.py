"""Opening text however it was saved, and reading numbers however they were typed."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A queueing system may print a long preamble above a program's own output.
_HEAD_BYTES = 1 << 18
_NUMBER_SPELLINGS = str.maketrans({"d": "e", "D": "e", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"})


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file, undoing any compression that its first bytes show."""
    return _opener(path)(path, "rb")


def is_compressed(path: Path) -> bool:
    return _opener(path) is not open


def _opener(path: Path) -> Any:
    with path.open("rb") as raw:
        start = raw.read(6)
    return next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)


def beside(path: Path, name: str) -> Path | None:
    """The file of this name in the same folder, which may have been compressed."""
    candidates = (path.with_name(name + suffix) for suffix in ("", ".gz", ".bz2", ".xz"))
    return next(filter(Path.is_file, candidates), None)


def head_of(path: Path) -> bytes:
    head = b""
    with open_bytes(path) as stream:
        try:
            while len(head) < _HEAD_BYTES and (piece := stream.read1(_HEAD_BYTES)):  # type: ignore[attr-defined]
                head += piece
        except EOFError:  # the reader decides what a cut archive is still good for
            if not head:
                raise
    return head


def encoding_of(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes, low_bytes in (
        ("utf-16-le", head[1:64:2], head[:64:2]),
        ("utf-16-be", head[:64:2], head[1:64:2]),
    ):
        if not any(high_bytes) and all(low_bytes) and len(head) > 1:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def open_text(path: Path) -> IO[str]:
    """Open text in any common encoding, line ending and compression."""
    # An undecodable byte can spoil a comment, but never turns into a digit.
    return io.TextIOWrapper(open_bytes(path), encoding=encoding_of(head_of(path)), errors="replace")


def is_cut_short(last: str, others: Iterable[str]) -> bool:
    """Whether the number that ends a file with no line end is shorter than those above it in its column."""
    tails = {len(other.partition(".")[2]) for other in others}
    return len(tails) == 1 and len(last.partition(".")[2]) < min(tails) and min(tails) > 3


def number(text: str) -> float:
    """A float, which may have a Fortran exponent or a typographic minus."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        return float(text.translate(_NUMBER_SPELLINGS))
    except ValueError:
        raise ValueError(f"{text[:30]!r} is not a number") from None
