"""The run folder: labels in an ASE database, and all else that resuming needs in one JSON file."""

import fcntl
import logging
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ase.db
import numpy as np
from ase import Atoms
from ase.io.jsonio import decode, encode

from ase_aff.data.labels import labels_of
from ase_aff.errors import AFFError, UnreadableInputError
from ase_aff.files import PathLike, atomic_write, make_folder, require_whole_database, writing
from ase_aff.models.model import Model, load, parts_of

FORMAT_VERSION = 2
PERIODIC_VERSION = 3  # of a folder with periodic frames, which earlier releases would take for molecules
# What a label's row can be searched by. The rest of a frame's info goes into the row's data.
_ROW_KEYS = ("call", "round", "source", "theory", "uncertainty", "threshold")
_OUR_FILES = ("labels.db", "model.aff", "progress.png", "calls", "queue")
_QUEUE_INPUTS = (".in", ".xyz")

_logger = logging.getLogger(__name__)
_locked: set[Path] = set()  # a POSIX lock does not keep out its own process


@dataclass
class RunState:
    """The contents of run.json."""

    command: str
    format: int = FORMAT_VERSION
    start: list[Atoms] = field(default_factory=list)  # geometries that fix the molecule and its atom order
    reference: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    requested: int = 0  # calls numbered so far
    pending: list[Atoms] = field(default_factory=list)  # may include some that have been answered since
    failures: list[dict[str, Any]] = field(default_factory=list)
    rounds: list[dict[str, Any]] = field(default_factory=list)
    fitted: int = 0  # labels in model.aff
    is_draft: bool = False  # whether that was fitted in haste, to choose the next labels
    walkers: list = field(default_factory=list)  # positions (N, 3), or in a periodic run Atoms
    drive: dict[str, Any] = field(default_factory=dict)  # what is driven; format 1 had nothing


class RunFolder:
    """An open, locked run folder. Every change is on disk when its method returns."""

    def __init__(self, path: Path, command: str, prefix: str = "") -> None:
        self.path, self._prefix = path, prefix
        self.model_path = path / "model.aff"
        self.state = _read_state(path, command)
        database = path / "labels.db"
        if not database.exists():
            if self.state.requested:
                raise UnreadableInputError(
                    f"{database} is missing. Put it back, or start again in another folder."
                )
            self.save()
            with atomic_write(database) as scratch:  # a kill must not leave half of the tables
                ase.db.connect(scratch, use_lock_file=False).count()
        require_whole_database(database)
        # ASE's lock file would outlive a kill, and the folder's lock does its job.
        self._database = ase.db.connect(database, use_lock_file=False)
        self.labels = [_frame_of(row) for row in self._database.select(sort="id")]
        self._n_removed = self._account_for_calls()

    @property
    def n_computed(self) -> int:
        """The number of labels that this folder's own reference calls gave, even if removed since."""
        return self._n_removed + sum("call" in frame.info for frame in self.labels)

    def _account_for_calls(self) -> int:
        """Refuse a database that has lost its last labels, or all. Count those removed from among others."""
        kept = {frame.info.get("call", 0) for frame in self.labels}
        last = max(kept, default=0)
        self.state.requested = max(self.state.requested, last)  # run.json may be the older copy
        outstanding = {request.info["call"] for request in self.outstanding()}
        # A worker's result is taken up again while its request is at hand. The queue's has been put away.
        answered = _numbers(self.path.glob("calls/*.json")) - outstanding
        answered |= _numbers(
            one.parent for one in self.path.glob("calls/*/*") if one.suffix not in _QUEUE_INPUTS
        )
        missing = answered - kept - {failure["call"] for failure in self.state.failures}
        lost = sorted(call for call in missing if call > last)
        if lost or (self.state.fitted and not self.labels):
            rest = self.model_path if self.model_path.exists() else "the labels written out so far"
            raise UnreadableInputError(
                f"{self.path / 'labels.db'} has lost labels that the run computed"
                + (f", from call {lost[0]} on" if lost else "")
                + f". Put the whole file back, or start in another folder from {rest}. If you removed the "
                f"last labels on purpose, remove their files in {self.path / 'calls'} too."
            )
        return len(missing)

    def own_model(self) -> Model | None:
        """model.aff if it is the run's last fit, and to labels that are still here. Any other is lost."""
        if not self.state.fitted:
            return None
        with suppress(AFFError):
            model = load(self.model_path)
            data, error = parts_of(model).data, model.validation.force_mae
            recorded = {one["n_labels"]: one["validation_error"] for one in self.state.rounds}
            # The held-out error tells one fit from another. It is NaN if no label has forces.
            is_last = error == recorded.get(self.state.fitted) or np.isnan(error)
            fitted = {_label_key(data.frame(index)) for index in range(len(data))}
            if is_last and fitted <= set(map(_label_key, self.labels)):
                return model
        self.log(f"{self.model_path} is lost or was not fitted to the run's labels, and is fitted anew.")
        return None

    def outstanding(self) -> list[Atoms]:
        """The requests that have neither a label nor a failure."""
        answered = {frame.info.get("call") for frame in self.labels}
        answered |= {failure["call"] for failure in self.state.failures}
        return [request for request in self.state.pending if request.info["call"] not in answered]

    def request(self, geometries: Iterable[Atoms]) -> None:
        self.state.pending = self.outstanding()
        for atoms in geometries:
            self.state.requested += 1
            atoms.info["call"] = self.state.requested
            self.state.pending.append(atoms)
        self.save()

    def withdraw(self, requests: Iterable[Atoms]) -> None:
        """Record that no label is wanted for these any more, so that none is missed later."""
        for request in requests:
            self.state.failures.append(
                {"call": request.info["call"], "message": "Withdrawn.", "geometry": request}
            )

    def add_labels(self, frames: Iterable[Atoms]) -> None:
        """Commit the frames, all or none."""
        with self._database as transaction:
            for frame in frames:
                keys = {key: frame.info[key] for key in _ROW_KEYS if frame.info.get(key, "") != ""}
                rest = {key: value for key, value in frame.info.items() if key not in _ROW_KEYS}
                transaction.write(frame, key_value_pairs=keys, data=rest)
                self.labels.append(frame)

    def save(self) -> None:
        if any(atoms.pbc.any() for atoms in (*self.state.start, *self.state.pending)):
            self.state.format = PERIODIC_VERSION
        with atomic_write(self.path / "run.json") as scratch:
            scratch.write_text(encode(vars(self.state)), encoding="utf-8")

    def log(self, message: str, level: int = logging.INFO) -> None:
        """Add a line to run.log, and pass it on to the package's logger."""
        path = self.path / "run.log"
        with writing(path), path.open("a", encoding="utf-8", errors="backslashreplace") as log:
            warning = "Warning: " if level == logging.WARNING else ""
            log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {warning}{message}\n")
        _logger.log(level, self._prefix + message)


@contextmanager
def open_folder(directory: PathLike, command: str, prefix: str = "") -> Iterator[RunFolder]:
    """Make or reopen the folder of `ase-aff learn` or `ase-aff label`, for this process alone.

    Its lines reach the package's logger after `prefix`.
    """
    path = Path(directory)
    strangers = [name for name in _OUR_FILES if (path / name).exists()]
    if strangers and not (path / "run.json").exists():
        raise AFFError(f"{path} holds {strangers[0]}, but is not a run folder. Choose another folder.")
    make_folder(path)
    with _lock(path):
        try:
            folder = RunFolder(path, command, prefix)
            for scratch in path.glob("." + "[0-9a-f]" * 12 + ".*"):  # left by a kill in `atomic_write`
                scratch.unlink()
            try:
                yield folder
            except (AFFError, KeyboardInterrupt) as error:
                with suppress(AFFError):  # the cause may be a full disk
                    folder.log(f"Ended early: {str(error) or 'interrupted'}", logging.DEBUG)
                raise
        except sqlite3.Error as error:
            # SQLite's other errors are about the disk or a lock, not about what the file holds.
            kind = UnreadableInputError if type(error) is sqlite3.DatabaseError else AFFError
            raise kind(
                f"Cannot use {path / 'labels.db'}: {error}. Check that the disk has room, that no other "
                "program is writing to the file, and that it is not damaged."
            ) from error


@contextmanager
def _lock(path: Path) -> Iterator[None]:
    """The system releases this lock when the process dies, and no child inherits it."""
    busy = AFFError(f"{path} is in use by another run. Wait for it, stop it, or choose another folder.")
    lock = path.resolve() / "lock"
    if lock in _locked:
        raise busy
    try:
        handle = lock.open("a")
    except OSError as error:
        raise AFFError(f"Cannot write in {path}: {error.strerror}. Choose another folder.") from error
    with handle:
        try:
            fcntl.lockf(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise busy from None
        except OSError as error:  # SQLite needs the same locks, so there is no going on without
            raise AFFError(
                f"Cannot lock {path}: its file system has no working file locks ({error.strerror}), which "
                "the database of labels needs. Choose a folder on another file system, or have locks "
                "turned on (the mount option `flock` on Lustre, the lock service on NFS)."
            ) from error
        _locked.add(lock)
        try:
            yield
        finally:
            _locked.remove(lock)


def _read_state(path: Path, command: str) -> RunState:
    file = path / "run.json"
    if not file.exists():
        return RunState(command)
    try:
        stored = decode(file.read_text(encoding="utf-8"), always_array=False)
        if stored["format"] > PERIODIC_VERSION:
            raise UnreadableInputError(
                f"{path} has format version {stored['format']}, and this ase-aff reads up to "
                f"{PERIODIC_VERSION}. Upgrade ase-aff."
            )
        state = RunState(**stored | {"format": max(stored["format"], FORMAT_VERSION)})
    except OSError as error:
        raise UnreadableInputError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise UnreadableInputError(
            f"{file} is damaged or is not ours ({error}). To keep the labels, start a run in another folder "
            f"from {path / 'labels.db'}."
        ) from error
    if state.command != command:
        raise AFFError(f"{path} belongs to `ase-aff {state.command}`. Choose another folder.")
    return state


def _numbers(paths: Iterable[Path]) -> set[int]:
    """The calls after which these are named."""
    return {int(name) for path in paths if (name := path.name.partition(".")[0]).isdecimal()}


def _label_key(frame: Atoms) -> tuple[float | None, bytes]:
    """Equal for copies of a label, however their atoms are numbered."""
    labels = labels_of(frame)
    return labels.energy, b"" if labels.forces is None else np.sort(labels.forces, axis=None).tobytes()


def _frame_of(row: Any) -> Atoms:
    frame = row.toatoms()
    frame.info = {**row.data, **row.key_value_pairs}
    return frame
