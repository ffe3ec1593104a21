"""Large matrix algebra in place, on the package's own threads.

BLAS's threads spin while they wait, so two jobs that share cores slow each other fourfold. Ours sleep, and
each gives a strip of rows to serial BLAS. SciPy's wrappers would hold the GIL and copy each strip, so the
routines are called by address.

A `lower` is a C-ordered square of which only the lower triangle counts. Other matrices are float64 slices
of an array of either order.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cython_blas, cython_lapack

from ase_aff.resources import in_parallel, serial_blas

_PANEL = 384  # columns factored at a time
_ROWS_PER_THREAD = 400


def cholesky(lower: np.ndarray) -> np.ndarray:
    """Overwrite a `lower` K with L, and return Fortran-ordered U = Lᵀ, so that K = UᵀU."""
    failed = np.zeros(1, np.intc)
    for first in range(0, len(lower), _PANEL):
        last = first + _PANEL
        corner, panel = lower[first:last, first:last], lower[last:, first:last]
        with serial_blas():
            _call("dpotrf", "U", len(corner), corner, ctypes.c_void_p(failed.ctypes.data))
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        whiten(panel, corner)
        add_gram(lower[last:, last:], panel, -1.0)
    return lower.T


def cholesky_solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """K⁻¹ right, from the U of `cholesky`."""
    return cho_solve((factor, False), right, check_finite=False)


def invert(lower: np.ndarray) -> np.ndarray:
    """Overwrite the L of `cholesky` with L⁻¹, with zeros above the diagonal."""
    with serial_blas():
        _call("dtrtri", "U", "N", len(lower), lower, ctypes.byref(ctypes.c_int()))
    for index, row in enumerate(lower):
        row[index + 1 :] = 0
    return lower


def whiten(rows: np.ndarray, lower: np.ndarray) -> None:
    """Replace each of the rows (m, n) by L⁻¹ times it."""

    def strip(first: int, last: int) -> None:
        part = rows[first:last]
        if _is_by_rows(part):
            _call("dtrsm", "L", "U", "T", "N", len(lower), len(part), 1.0, lower, part)
        else:
            _call("dtrsm", "R", "U", "N", "N", len(part), len(lower), 1.0, lower, part)

    _in_strips(strip, len(rows), 1.0)


def add_gram(lower: np.ndarray, rows: np.ndarray, sign: float) -> None:
    """Add `sign` times the products of the rows (n, k) with each other. Both may be float32."""
    precision = "s" if lower.dtype == np.float32 else "d"
    across, along = ("T", "N") if _is_by_rows(rows) else ("N", "T")

    def strip(first: int, last: int) -> None:
        part, target, depth = rows[first:last], lower[first:last], rows.shape[1]
        _call(f"{precision}gemm", across, along, first, len(part), depth, sign, rows, part, 1.0, target)
        _call(f"{precision}syrk", "U", across, len(part), depth, sign, part, 1.0, target[:, first:])

    if rows.size:
        _in_strips(strip, len(rows), 0.5)


def _in_strips(work: Callable[[int, int], None], n_rows: int, power: float) -> None:
    """Share out equal areas: of a rectangle if `power` is 1, and of a triangle if it is a half."""

    def strip(part: int, parts: int) -> None:
        work(*(round(n_rows * (bound / parts) ** power) for bound in (part, part + 1)))

    if n_rows:
        with serial_blas():
            in_parallel(strip, n_rows // _ROWS_PER_THREAD)


def _is_by_rows(matrix: np.ndarray) -> bool:
    """Whether Fortran sees the transpose."""
    return matrix.strides[1] == matrix.itemsize and matrix.strides[0] >= matrix.itemsize * matrix.shape[1]


def _call(name: str, *arguments: Any) -> None:
    """Pass everything by reference, and each matrix with its leading dimension."""
    passed: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            by_rows = _is_by_rows(argument)
            leading = max(argument.strides[not by_rows] // argument.itemsize, argument.shape[by_rows])
            passed += [ctypes.c_void_p(argument.ctypes.data), ctypes.byref(ctypes.c_int(leading))]
        elif isinstance(argument, str):
            passed.append(argument.encode())
        elif isinstance(argument, int):
            passed.append(ctypes.byref(ctypes.c_int(argument)))
        elif isinstance(argument, float):
            passed.append(ctypes.byref((ctypes.c_float if name[0] == "s" else ctypes.c_double)(argument)))
        else:
            passed.append(argument)
    _routine(name)(*passed)


@cache
def _routine(name: str) -> Callable[..., None]:
    from numba.extending import get_cython_function_address

    module = cython_lapack if name in ("dpotrf", "dtrtri") else cython_blas
    return ctypes.CFUNCTYPE(None)(get_cython_function_address(module.__name__, name))
