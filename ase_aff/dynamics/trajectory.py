"""Trajectory files that grow frame by frame and survive being cut short."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path

import ase.io
from ase import Atoms
from ase.io.trajectory import TrajectoryReader, TrajectoryWriter

from ase_aff.data.writing import restore_constraints, with_constraints_in_info
from ase_aff.errors import AFFError
from ase_aff.files import PathLike, atomic_write, writing


def check_format(path: PathLike) -> None:
    if Path(path).suffix not in (".traj", ".xyz", ".extxyz"):
        raise AFFError(f"Cannot write a trajectory to {path}. Give a name that ends in .traj or .xyz.")


@contextmanager
def appending_to(path: PathLike) -> Iterator[Callable[[Atoms], None]]:
    """Yield a function that appends one frame and flushes it."""
    check_format(path)
    if Path(path).suffix == ".traj":
        with writing(path):
            writer = TrajectoryWriter(path, "a")
            # Not writer.close(): after Ctrl-C it would enter a half-written frame in the file's index.
            with closing(writer.backend.fd):
                yield writer.write
        return
    with writing(path), Path(path).open("a", encoding="utf-8") as file:

        def write(frame: Atoms) -> None:
            # Extended xyz has columns for values per atom; a .traj keeps only what is in info.
            frame.arrays["forces_uncertainty"] = frame.info.pop("forces_uncertainty")
            ase.io.write(file, with_constraints_in_info(frame), format="extxyz")
            file.flush()

        yield write


def recover(path: Path) -> Iterator[Atoms]:
    """Yield the whole frames. Once all have been taken, a last one that was cut short is removed."""
    try:
        yield from _recover_traj(path) if path.suffix == ".traj" else _recover_xyz(path)
    except Exception as error:  # ASE's readers raise many kinds
        raise AFFError(
            f"Cannot continue {path}: it is damaged or not a trajectory ({error}). "
            "Give another output, or start again with --overwrite."
        ) from error


def _recover_traj(path: Path) -> Iterator[Atoms]:
    with TrajectoryReader(path) as reader:
        for index in range(len(reader)):
            try:
                frame = reader[index]
            except (ValueError, OSError, IndexError, AssertionError):
                if index < len(reader) - 1 or index == 0:
                    raise
                with atomic_write(path) as scratch, TrajectoryWriter(scratch) as writer:
                    for earlier in range(index):
                        writer.write(reader[earlier])
            else:
                yield frame


def _recover_xyz(path: Path) -> Iterator[Atoms]:
    with path.open("rb") as file:
        n_lines = int(file.readline()) + 2
        whole = file.seek(0)
        while len(lines := list(islice(file, n_lines))) == n_lines and lines[-1].endswith(b"\n"):
            whole = file.tell()
            text = io.StringIO(b"".join(lines).decode())
            yield from map(restore_constraints, ase.io.iread(text, format="extxyz"))
    if not whole:
        raise ValueError("it has no whole frame")
    os.truncate(path, whole)
