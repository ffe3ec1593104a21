"""Threads, memory and compiled code: what the package takes from the machine."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from ase_aff.errors import AFFError

Result = TypeVar("Result")

_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_chosen_threads: int | None = None


def set_threads(count: int) -> None:
    """Use `count` threads in this process, for the package's own code and for BLAS."""
    global _chosen_threads
    if count < 1:
        raise AFFError(f"Cannot run on {count} threads. Give a count of 1 or more.")
    _native_pools().limit(limits=count)
    _chosen_threads = count


def thread_count() -> int:
    """What `set_threads` chose, else the first usual variable that is set, else the usable cores."""
    return _chosen_threads or _default_threads()


@cache
def _default_threads() -> int:
    for name in _THREAD_VARIABLES:
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdigit() and int(value) > 0:
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(work: Callable[[int, int], Result], most: int) -> list[Result]:
    """Run `work(part, parts)` on up to `most` threads.

    These threads sleep when idle. Numba's own would spin against BLAS's and against other jobs,
    and do not survive a fork.
    """
    parts = max(1, min(most, thread_count()))
    others = [_pool(os.getpid(), thread_count()).submit(work, part, parts) for part in range(1, parts)]
    return [work(0, parts), *(other.result() for other in others)]


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits a pool but not its threads."""
    return ThreadPoolExecutor(threads - 1, thread_name_prefix="ase_aff")


def serial_blas(wanted: bool = True) -> AbstractContextManager[Any]:
    """Keep BLAS on one thread, for work too small to repay threads that spin against ours and other jobs'."""
    return _native_pools().limit(limits=1, user_api="blas") if wanted else nullcontext()


@cache
def _native_pools() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, free of the GIL, and cache the code wherever Numba finds a writable folder."""
    from numba import njit

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def available_memory() -> int:
    """Bytes that a job may plan to use."""
    import psutil

    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return int(0.8 * min(limits))
