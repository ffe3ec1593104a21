"""Writing files so that a failure never damages what was there."""

import os
import shutil
import sqlite3
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ase_aff.errors import AFFError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]

# A POSIX lock does not keep out its own process. Keyed by process too, as a fork copies a held lock.
_thread_locks: dict[tuple[int, Path], threading.Lock] = {}


def check_writable(path: PathLike, *, overwrite: bool = True) -> None:
    """Refuse an output path now, before the work whose result it is to hold."""
    with _scratch_beside(Path(path)):
        if not overwrite and Path(path).exists():
            raise AFFError(f"{path} exists already. Choose another name, or replace it with --overwrite.")


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Name `path` in any failure of the block to write, as the error of a full disk does not."""
    try:
        yield
    except BrokenPipeError:  # of whatever shows the progress
        raise
    except OSError as error:
        raise AFFError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Choose a folder that exists, is writable and has room."
        ) from error


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` only if the block succeeds.

    A file that is replaced keeps its permissions and its group, where the file system allows.
    """
    target = Path(path)
    with _scratch_beside(target) as scratch:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):
            if hasattr(os, "chown"):
                os.chown(scratch, -1, target.stat().st_gid)
        with suppress(OSError):
            shutil.copymode(target, scratch)
        scratch.replace(target.resolve())


@contextmanager
def exclusive(path: PathLike) -> Iterator[None]:
    """Wait until no other thread or process is in such a block for `path`, which need not exist.

    Where the system or the file system has no locks, only this process's threads are kept out.
    Blocks for one path cannot be nested.
    """
    target = Path(path).resolve()
    with _thread_locks.setdefault((os.getpid(), target), threading.Lock()), ExitStack() as stack:
        with suppress(ImportError, OSError):
            # The file itself cannot hold the lock, since `atomic_write` replaces it.
            stack.enter_context(_passing_lock(target.with_name(f".{target.name}.lock")))
        yield


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AFFError(f"Cannot make the folder {path}: {error.strerror}. Choose another.") from error


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a picture in the format that its suffix names, or as PNG if it has none."""
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise AFFError(f"Cannot write {path}: .{kind} is no picture format. Use .png, .pdf or .svg.")
    with atomic_write(path) as scratch:
        figure.savefig(scratch, dpi=150, format=kind)


@contextmanager
def _passing_lock(path: Path) -> Iterator[None]:
    """Hold a lock on a file that exists only meanwhile."""
    import fcntl

    while True:
        with path.open("a") as handle:
            try:
                fcntl.lockf(handle, fcntl.LOCK_EX)
            except OSError:
                path.unlink()
                raise
            try:
                if not os.path.samestat(os.fstat(handle.fileno()), path.stat()):
                    continue
            except FileNotFoundError:  # the last holder removed it while we waited
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
            return


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    with writing(target):
        if target.is_dir():
            raise AFFError(f"Cannot write {target}: it is a folder. Give a file name.")
        # Renaming would replace even a device or a write-protected file.
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise AFFError(f"Cannot write {target}: it is read-only or not a plain file. Give another name.")
        scratch = target.resolve().with_name(f".{uuid.uuid4().hex[:12]}{''.join(target.suffixes[-2:])}")
        scratch.touch(exist_ok=False)
        try:
            yield scratch
        finally:
            scratch.unlink(missing_ok=True)


def require_whole_database(database: PathLike) -> None:
    """SQLite would fill a last page that was cut short with zeros, and give them as labels."""
    with closing(sqlite3.connect(database)) as connection:
        (page_size,) = connection.execute("PRAGMA page_size").fetchone()
    if Path(database).stat().st_size % page_size:
        raise sqlite3.DatabaseError("it has been cut short")
