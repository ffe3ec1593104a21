"""What we need of a Dask cluster beyond its executor: whether it has workers, and ending calls on them."""

import asyncio
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ase_aff.errors import ReferenceFailedError
from ase_aff.references.base import require_extra

_ANSWER_S = 20  # for the scheduler to answer


def connect(scheduler: str) -> Any:
    """A client of the scheduler with this address or scheduler file."""
    distributed = require_extra("distributed", "dask")
    is_file = scheduler.endswith(".json")
    try:
        if is_file:
            Path(scheduler).stat()  # Dask would wait for it for ever
        where = {"scheduler_file" if is_file else "address": scheduler}
        return distributed.Client(**where, timeout=_ANSWER_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ReferenceFailedError(
            f"Cannot reach the Dask scheduler {scheduler}: {error}. "
            "Start it, and give its address (tcp://HOST:PORT) or its scheduler file."
        ) from error


def has_workers(client: Any) -> bool:
    """False also if the scheduler does not answer."""
    with suppress(Exception):
        return bool(client.nthreads(callback_timeout=_ANSWER_S))
    return False


def run_everywhere(client: Any, function: Callable[..., None], *arguments: Any) -> None:
    """Run a function on every worker that can be reached, busy or not."""
    with suppress(Exception):
        client.run(_in_thread, function, *arguments, on_error="ignore", callback_timeout=_ANSWER_S)


def withdrawal_test() -> Callable[[], bool]:
    """A test of whether this thread runs a Dask task that nobody wants any more.

    The scheduler withdraws the tasks of a client that has gone, even by SIGKILL, but cannot interrupt them.
    """
    try:
        worker = sys.modules["distributed"].get_worker()
        task = worker.state.tasks[worker.get_current_task()]
    except (KeyError, ValueError, AttributeError):  # not on a Dask worker
        return lambda: False
    return lambda: task.state == "cancelled"


async def _in_thread(function: Callable[..., None], *arguments: Any) -> None:
    """Dask would run a plain function in the worker's event loop, and hold that up."""
    await asyncio.to_thread(function, *arguments)
