"""Running a reference call in a child process, which can be killed if it hangs.

An executor's task is `run_call`. It hands the call to a child of its own, so that a time limit and a
crash mean the same on every executor. Children are reused, and die with their parent.
"""

import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_aff.errors import AFFError
from ase_aff.files import atomic_write
from ase_aff.references import termination
from ase_aff.references.base import Outcome, Question, calculate, check
from ase_aff.references.cluster import withdrawal_test

_START_UP_S = 300
_THREADED = ("OMP", "OPENBLAS", "MKL", "NUMBA")
# The child gets our `sys.path` as arguments. In PYTHONPATH it would reach every other Python below it.
_BOOTSTRAP = f"""
import sys
sys.path[:], sys.argv[3:] = sys.argv[3:], []
from {__name__} import serve
serve(int(sys.argv[1]), int(sys.argv[2]))
"""


@dataclass(frozen=True, eq=False)
class Call:
    """One request to a reference. It holds nothing of the user's that an executor would have to import."""

    session: str  # children serve one session, so that none runs a stale copy of the user's code
    reference: bytes
    search_path: tuple[str, ...]
    threads: int | None
    timeout_s: float
    atoms: Atoms
    stem: Path | None  # where its files go; None asks only the question
    question: Question = check


def run_call(call: Call) -> Outcome:
    """Make the call. An error that is no fault of the reference's is marked by the key "lost"."""
    folder = None
    try:
        if call.stem is not None:
            if saved := saved_outcome(call.stem):
                return saved
            # Dask reruns the task of a lost worker, so each attempt has its own folder.
            folder = call.stem.with_name(f"{call.stem.name}-{uuid.uuid4().hex[:6]}")
            folder.mkdir(parents=True)
        outcome = _children.take(call).ask(call, folder)
    except OSError as error:
        return {"error": f"The call could not be started: {error}"}
    if folder is not None and "error" not in outcome:
        with suppress(OSError):
            if not (folder / "output.log").stat().st_size:
                (folder / "output.log").unlink()
            folder.rmdir()
    elif folder is not None:
        outcome["error"] += f" (see {folder})"
    return outcome


def saved_outcome(stem: Path) -> Outcome | None:
    """The label that a child left on disk. It stays, since Dask may rerun even a finished task."""
    path = stem.with_suffix(".json")
    return json.loads(path.read_text()) if path.exists() else None


def end_session(session: str) -> None:
    """End this process's children of that session, busy or not."""
    _children.end(session)


class _Child:
    def __init__(self, call: Call) -> None:
        self.session = call.session
        self.busy = True
        self._started = False
        self._pipe, theirs = Pipe()
        environment = dict(os.environ)
        if call.threads is not None:
            environment |= {f"{name}_NUM_THREADS": str(call.threads) for name in _THREADED}
        search_path = [str(Path(entry).absolute()) for entry in sys.path if entry]
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _BOOTSTRAP, str(theirs.fileno()), str(os.getpid()), *search_path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                env=environment,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # so that one signal also reaches the programs that it starts
            )

    def ask(self, call: Call, folder: Path | None) -> Outcome:
        withdrawn = withdrawal_test()
        try:
            if not self._started:
                self._started = self._receive(_START_UP_S, withdrawn)
            self._pipe.send((call, folder))
            outcome = self._receive(call.timeout_s if folder else _START_UP_S, withdrawn)
        except TimeoutError:
            _end([self])
            return {
                "error": f"No result within the time limit of {call.timeout_s:g} s, which --timeout sets."
            }
        except InterruptedError:
            _end([self])
            return {"error": "The scheduler withdrew the call.", "lost": True}
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(5)
            _end([self])
            status = self.process.returncode
            # A batch system sends SIGTERM to every process of a job whose time is up.
            lost = status == -signal.SIGTERM
            return {"error": f"The reference's process died with status {status}.", "lost": lost}
        except BaseException:  # Ctrl-C reaches the processes of a user's pool too
            _end([self])
            raise
        self.busy = False
        return outcome

    def _receive(self, timeout_s: float, withdrawn: Callable[[], bool]) -> Any:
        deadline = time.monotonic() + timeout_s
        while not self._pipe.poll(min(timeout_s, 0.5)):
            if self.process.poll() is not None:
                raise EOFError
            if withdrawn():
                raise InterruptedError
            if time.monotonic() >= deadline:
                raise TimeoutError
        return self._pipe.recv()


def _end(children: list[_Child]) -> None:
    processes = [child.process for child in children]
    termination.end_groups([one.pid for one in processes], lambda: [one.poll() for one in processes])
    for process in processes:
        process.wait()


class _Children:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._alive: list[_Child] = []
        self._ended: set[str] = set()

    def take(self, call: Call) -> _Child:
        with self._lock:
            if call.session in self._ended:
                raise InterruptedError("the run has ended")
            self._alive = [child for child in self._alive if child.process.poll() is None]
            for child in self._alive:
                if not child.busy and child.session == call.session:
                    child.busy = True
                    return child
                if not child.busy:
                    _end([child])
            self._alive.append(_Child(call))
            return self._alive[-1]

    def end(self, session: str) -> None:
        with self._lock:
            self._ended.add(session)
            ours = [child for child in self._alive if child.session == session]
        _end([child for child in ours if child.process.poll() is None])


_children = _Children()
os.register_at_fork(after_in_child=_children.__init__)  # type: ignore[misc]


def serve(descriptor: int, parent: int) -> None:
    """The child's whole life: answer the calls that come through the pipe with this file descriptor."""
    # It must die before its programs do, or it might take what they leave behind for a label.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    pipe = Connection(descriptor)
    threading.Thread(target=_die_with, args=[parent], daemon=True).start()
    with suppress(EOFError, OSError):
        pipe.send(True)
        while True:
            pipe.send(_answer(*pipe.recv()))


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.1)
    try:  # only a process outside the group can follow SIGTERM with SIGKILL
        command = [sys.executable, "-I", "-S", termination.__file__, str(os.getpid())]
        subprocess.run(command, start_new_session=True, check=False)
    finally:
        os.killpg(0, signal.SIGKILL)


def _answer(call: Call, folder: Path | None) -> Outcome:
    """The outcome, with any warnings that the reference gave under the key "warnings"."""
    sys.path.extend(entry for entry in call.search_path if entry not in sys.path)
    with warnings.catch_warnings(record=True) as caught:
        outcome = _attempt(call, folder)
    if caught:
        outcome["warnings"] = list(dict.fromkeys(" ".join(str(one.message).split()) for one in caught))
    if call.stem is not None and "error" not in outcome:
        with _undisturbed(), suppress(AFFError), atomic_write(call.stem.with_suffix(".json")) as scratch:
            scratch.write_text(json.dumps(outcome))
    return outcome


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Put off SIGTERM, since a busy disk may take long over a label that is paid for."""
    received: list[int] = []
    earlier = signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
        if received:
            signal.raise_signal(signal.SIGTERM)


def _attempt(call: Call, folder: Path | None) -> Outcome:
    try:
        with (Path(os.devnull) if folder is None else folder / "output.log").open("w") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        reference = pickle.loads(call.reference)  # from the user's own process, never from a file
        if folder is None:
            return call.question(reference, call.atoms)
        return calculate(reference, call.atoms, folder)
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        return {"error": str(error) if isinstance(error, AFFError) else f"{type(error).__name__}: {error}"}
    finally:
        sys.stdout.flush()
