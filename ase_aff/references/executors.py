"""Where reference calls run: local processes, a Dask cluster, or the user's own executor."""

import logging
import math
import re
import sys
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import cloudpickle
from ase import Atoms

from ase_aff.arguments import require_positive
from ase_aff.data.labels import Labels
from ase_aff.errors import AFFError, AFFWarning, ReferenceFailedError
from ase_aff.references.base import Outcome, Question, Reference
from ase_aff.references.cluster import connect, has_workers, run_everywhere
from ase_aff.references.worker import Call, end_session, run_call, saved_outcome
from ase_aff.resources import thread_count

DEFAULT_TIMEOUT_S = 86_400.0
_CALLS_ON_A_CLUSTER = 256  # submitted at once, unless `workers` says otherwise
_TRIES = 3  # of a call that is lost with its worker
_POLL_S = 2.0
_PATIENCE_S = 15.0  # before a wait for workers is worth a word
_RESUME = "Every label so far is saved. Start workers again and repeat the command."


@dataclass(frozen=True)
class Execution:
    """Where calls run, how many at once and for how long, as the keywords of `label` and `learn` say."""

    workers: int | None = None
    scheduler: str | None = None
    executor: Executor | None = None
    timeout_s: float = DEFAULT_TIMEOUT_S

    def __post_init__(self) -> None:
        require_positive(workers=self.workers, whole=True)
        require_positive(timeout_s=self.timeout_s)


class Workers(ExitStack):
    """A context that sends calls of one reference to an executor, and sees that each gets an outcome.

    The calls end with the context. `log` is told of long waits.
    """

    def __init__(
        self, reference: Reference, execution: Execution, log: Callable[[str, int], None] = lambda *_: None
    ) -> None:
        super().__init__()
        if execution.scheduler is not None and execution.executor is not None:
            raise AFFError("Give either a scheduler or an executor, not both.")
        try:
            self._reference = cloudpickle.dumps(reference)
        except Exception as error:
            raise ReferenceFailedError(
                f"The reference cannot be sent to a worker process ({error}). "
                "Let the factory build its calculator itself, not return one that exists already."
            ) from error
        self._timeout_s, self._log = execution.timeout_s, log
        self._session = uuid.uuid4().hex
        self._running: dict[Future[Outcome], tuple[Call, int]] = {}  # with the number of the try
        self._had_workers = False
        self._warned: set[str] = set()
        self._capacity = execution.workers or _CALLS_ON_A_CLUSTER
        self._client, self._threads = None, None
        if execution.scheduler is not None:
            self._client = self.enter_context(connect(execution.scheduler))
            self._executor = self._client.get_executor(pure=False)
        elif execution.executor is not None:
            self._executor = execution.executor
        else:
            self._capacity = execution.workers or 1
            self._threads = max(1, thread_count() // self._capacity)
            # Each of these threads only waits for a process of its own.
            self._executor = self.enter_context(ThreadPoolExecutor(self._capacity))
        self.callback(self._end_calls)

    def ask(self, question: Question, atoms: Atoms) -> Outcome:
        """Have a worker answer a question about the reference, such as `check`, while no call runs."""
        self._start(replace(self._call(atoms, None), question=question), 1)
        if not wait(self._running, _PATIENCE_S).done:
            self._log("Waiting for a worker to check the reference.", logging.INFO)
        ((_, outcome),) = self._finished()
        return outcome

    def dispatch(
        self, requests: Iterable[tuple[Atoms, Path]], wanted: Callable[[], float] = lambda: math.inf
    ) -> Iterator[tuple[Atoms, Labels | str]]:
        """Yield each geometry with its labels, or else why its call failed, as the calls end.

        requests: the geometries, each with the name that its files are to have.
        wanted: how many more labels are wanted by now. No more calls than that are started.
        """
        queued = deque(requests)
        running: dict[Call, Atoms] = {}
        while True:
            while queued and len(running) < min(self._capacity, wanted()):
                atoms, stem = queued.popleft()
                call = self._call(atoms, stem)
                running[call] = atoms
                self._start(call, 1)
            if not running:
                return
            for call, outcome in self._finished():
                yield running.pop(call), outcome["error"] if "error" in outcome else Labels.from_json(outcome)

    def _call(self, atoms: Atoms, stem: Path | None) -> Call:
        path = tuple(str(Path(entry).resolve()) for entry in sys.path)
        return Call(self._session, self._reference, path, self._threads, self._timeout_s, atoms.copy(), stem)

    def _finished(self) -> Iterator[tuple[Call, Outcome]]:
        """Yield the outcomes of the next calls to end, at least one. A lost call is started again."""
        answered = False
        while not answered:
            again = []
            # A cancelled call ends the run, so the labels that came with it go first.
            for future in sorted(self._wait(), key=Future.cancelled):
                call, tries = self._running.pop(future)
                outcome = _outcome_of(future, call)
                if outcome.get("lost") and tries < _TRIES:
                    again.append((call, tries + 1))
                else:
                    answered = self._had_workers = True
                    self._pass_on(outcome.get("warnings", ()))
                    yield call, outcome
            for call, tries in again:
                self._start(call, tries)

    def _end_calls(self) -> None:
        """Withdraw the calls that wait, and end those that run."""
        for future in self._running:
            future.cancel()
        end_session(self._session)
        if self._client is not None:
            run_everywhere(self._client, end_session, self._session)

    def _pass_on(self, messages: Iterable[str]) -> None:
        """Give each of the reference's warnings once, whatever figures it has from call to call."""
        for message in messages:
            if (wording := re.sub(r"[-+]?[\d.]+(e[-+]?\d+)?", "", message)) not in self._warned:
                self._warned.add(wording)
                self._log(f"Warning: The reference warns: {message}", logging.DEBUG)
                warnings.warn(f"The reference warns: {message}", AFFWarning, stacklevel=2)

    def _start(self, call: Call, tries: int) -> None:
        try:
            self._running[self._executor.submit(run_call, call)] = call, tries
        except Exception as error:
            raise _executor_lost(error) from error

    def _wait(self) -> set[Future[Outcome]]:
        staffed_at, warned = time.monotonic(), False
        while not (done := wait(self._running, _POLL_S, FIRST_COMPLETED).done):
            # A label whose worker has gone would otherwise have to wait for another.
            if done := {future for future, (call, _) in self._running.items() if _saved(call)}:
                break
            if self._client is None or has_workers(self._client):
                staffed_at, warned, self._had_workers = time.monotonic(), False, True
                continue
            # The first workers may spend hours in a batch queue, however short the calls are.
            limit_s = self._timeout_s if self._had_workers else max(self._timeout_s, DEFAULT_TIMEOUT_S)
            waited_s = time.monotonic() - staffed_at
            if waited_s > _PATIENCE_S and not warned:
                self._log(
                    f"The Dask cluster has no workers. Waiting up to {limit_s:g} s for one.", logging.WARNING
                )
                warned = True
            if waited_s > _PATIENCE_S + limit_s:
                raise ReferenceFailedError(
                    f"The Dask cluster has had no workers for over {limit_s:g} s, which --timeout sets. "
                    + _RESUME
                )
        return done


def _saved(call: Call) -> Outcome | None:
    return None if call.stem is None else saved_outcome(call.stem)


def _outcome_of(future: Future[Outcome], call: Call) -> Outcome:
    """The label on disk counts for more than whatever became of its worker."""
    if saved := _saved(call):
        return saved
    try:
        return future.result(timeout=0)
    except CancelledError as error:
        raise _executor_lost(error) from error
    except Exception as error:  # Dask reports a result lost on its way to us as an error of any kind
        cause = f"{type(error).__name__}: {error}"
        return {"error": f"Its worker was lost, or could not run ase_aff. {cause}", "lost": True}


def _executor_lost(error: BaseException) -> ReferenceFailedError:
    return ReferenceFailedError(
        f"The workers cannot be reached any more ({type(error).__name__}: {error}). {_RESUME}"
    )
