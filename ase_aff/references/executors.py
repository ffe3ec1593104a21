"""Where reference calls run: local processes, a Dask cluster, or the user's own executor."""

import sys
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle
from ase import Atoms

from ase_aff.errors import AFFError
from ase_aff.references.base import Reference, require_extra
from ase_aff.references.worker import Call, Outcome, end_session, run_call
from ase_aff.resources import thread_count

DEFAULT_TIMEOUT_S = 86_400.0
_CALLS_ON_A_CLUSTER = 256  # submitted at once, unless `workers` says otherwise
_CONNECT_S = 20


@dataclass(frozen=True)
class Workers:
    """Sends calls of one reference to an executor."""

    executor: Executor
    capacity: int  # calls in flight at once
    reference: bytes
    threads: int | None
    timeout_s: float
    session: str = field(default_factory=lambda: uuid.uuid4().hex)

    def submit(self, atoms: Atoms, stem: Path | None) -> Future[Outcome]:
        search_path = tuple(str(Path(entry).resolve()) for entry in sys.path)
        call = Call(self.session, self.reference, search_path, self.threads, self.timeout_s, atoms, stem)
        try:
            return self.executor.submit(run_call, call)
        except Exception as error:
            raise executor_lost(error) from error


def executor_lost(error: BaseException) -> AFFError:
    return AFFError(
        f"The workers cannot be reached any more ({type(error).__name__}: {error}). Every label so far is "
        "saved. Start them again and repeat the command."
    )


@contextmanager
def open_workers(
    reference: Reference,
    *,
    workers: int | None,
    scheduler: str | None,
    executor: Executor | None,
    timeout_s: float,
) -> Iterator[Workers]:
    if scheduler is not None and executor is not None:
        raise AFFError("Give either a scheduler or an executor, not both.")
    try:
        serialised = cloudpickle.dumps(reference)
    except Exception as error:
        raise AFFError(
            f"The reference cannot be sent to a worker process ({error}). "
            "Let the factory build its calculator itself, not return one that exists already."
        ) from error
    with ExitStack() as stack:
        if scheduler is not None:
            executor = stack.enter_context(_dask_executor(scheduler))
        if executor is not None:
            pool = Workers(executor, workers or _CALLS_ON_A_CLUSTER, serialised, None, timeout_s)
        else:
            count = workers or 1
            # Each of these threads only waits for a process of its own.
            executor = stack.enter_context(ThreadPoolExecutor(count))
            pool = Workers(executor, count, serialised, max(1, thread_count() // count), timeout_s)
        stack.callback(end_session, pool.session)
        yield pool


@contextmanager
def _dask_executor(scheduler: str) -> Iterator[Executor]:
    distributed = require_extra("distributed", "dask")
    is_file = scheduler.endswith(".json")
    try:
        if is_file:
            Path(scheduler).stat()  # Dask would wait for it for ever
        where = {"scheduler_file" if is_file else "address": scheduler}
        client = distributed.Client(**where, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AFFError(
            f"Cannot reach the Dask scheduler {scheduler}: {error}. "
            "Start it, and give its address (tcp://HOST:PORT) or its scheduler file."
        ) from error
    with client:
        yield client.get_executor(pure=False)
