"""Threads, memory and compiled code: what the package takes from the machine."""

import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any, TypeVar

from ase_aff.errors import AFFError
from ase_aff.resources import limits

Result = TypeVar("Result")

_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SET_BY_DASK = ("MALLOC_TRIM_THRESHOLD_", "PYTHONHASHSEED")  # along with the thread variables
# The address space that one thread reserves, used or not: a stack, a malloc arena and BLAS's buffers.
_THREAD_BYTES = 150_000_000
_chosen_threads: int | None = None


def set_threads(count: int) -> None:
    """Set the number of threads of this process, for the package's own code and for BLAS.

    Without it, the package follows the first of `NUMBA_NUM_THREADS`, `OMP_NUM_THREADS`,
    `OPENBLAS_NUM_THREADS` and `MKL_NUM_THREADS` that is set, or uses the cores that its job is allowed.

    Args:
        count: The number of threads, 1 or more.
    """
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
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Under `ulimit -v`, most of the address space is kept for the work itself.
    allowed = min(cores, limits.cpu_quota(), limits.address_space_left() / 4 // _THREAD_BYTES)
    not_the_users = _variables_set_by_dask()
    values = [os.environ.get(name, "") for name in _THREAD_VARIABLES if name not in not_the_users]
    asked = [
        int(first) for value in values if (first := value.split(",")[0].strip()).isdigit() and int(first)
    ]
    count = asked[0] if asked else max(1, math.ceil(allowed))
    if not_the_users or (not asked and count < cores):  # BLAS has come to another count by itself
        _native_pools().limit(limits=count, user_api="blas")
    return count


def _variables_set_by_dask() -> set[str]:
    """A LocalCluster sets its workers' thread variables to 1 in our own environment, where they are unset."""
    if "distributed" not in sys.modules:
        return set()
    import psutil

    at_start = psutil.Process().environ()
    if all(os.environ.get(name) == at_start.get(name) for name in _SET_BY_DASK):
        return set()
    return {name for name in _THREAD_VARIABLES[1:] if name not in at_start and os.environ.get(name) == "1"}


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


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS on one thread, since its threads spin against ours and other jobs'."""
    thread_count()  # settles the count that BLAS returns to
    return _native_pools().limit(limits=1, user_api="blas")


@cache
def _native_pools() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, free of the GIL, and cache the code if Numba finds somewhere to write it."""
    from numba import njit

    dispatcher: Any = njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _forgiving_cache()(function)  # as `cache=True` does with Numba's own class
    return dispatcher


@cache
def _forgiving_cache() -> type:
    from numba.core.caching import FunctionCache

    class ForgivingCache(FunctionCache):
        """Numba tries its folder only with an empty file, which a full quota still allows."""

        def load_overload(self, *arguments: Any) -> Any:
            with suppress(OSError):
                return super().load_overload(*arguments)

        def save_overload(self, *arguments: Any) -> None:
            try:
                super().save_overload(*arguments)
            except OSError:
                # The index is written first, and may now point at an earlier release's code.
                with suppress(OSError):
                    self.flush()

    return ForgivingCache


def available_memory() -> int:
    """Bytes that a job may plan to use, within what is free, its cgroups, SLURM and `ulimit -v`."""
    import psutil

    address_space = limits.address_space_left() - thread_count() * _THREAD_BYTES
    allowed = min(limits.memory_left(), limits.slurm_memory_left(), address_space)
    return int(0.8 * max(0, min(psutil.virtual_memory().available, allowed)))
