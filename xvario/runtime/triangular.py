"""Calls triangular routines of BLAS and LAPACK directly, since SciPy's wrappers hold the GIL."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from xvario.runtime.types import Array


@functools.cache
def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    """Return a routine from SciPy's "blas" or "lapack", as a C function of so many pointers."""
    from numba.extending import get_cython_function_address

    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def factorise_lower(matrix: Array) -> Array | None:
    """Return Cholesky's factor from a lower triangle, or None if that is not positive definite."""
    lower = np.require(np.tril(matrix), np.float64, ("C", "A", "W"))
    if lower.shape != (len(lower), len(lower)):
        raise ValueError(f"A matrix of shape {lower.shape} cannot be factorised.")
    rows = ctypes.byref(ctypes.c_int64(len(lower)))
    failed_row = ctypes.c_int64(0)
    # Fortran sees the matrix transposed, and so as an upper triangle.
    _routine("lapack", "dpotrf", 5)(b"U", rows, lower.ctypes.data, rows, ctypes.byref(failed_row))
    return None if failed_row.value else lower


def multiply_lower(lower: Array, columns: Array, *, transpose: bool = False) -> Array:
    """Compute ``lower @ columns``, or ``lower.T @ columns``. This may overwrite `columns`."""
    lower = np.ascontiguousarray(lower, np.float64)
    result = np.require(columns, np.float64, ("C", "A", "W"))
    if result.ndim != 2 or lower.shape != (len(result), len(result)):
        raise ValueError(f"Shapes {lower.shape} and {result.shape} cannot be multiplied.")
    if not result.size:
        return result
    # On little-endian CPUs, int64 serves as either of BLAS's integer types.
    rows = ctypes.byref(ctypes.c_int64(result.shape[0]))
    width = ctypes.byref(ctypes.c_int64(result.shape[1]))
    factor = ctypes.byref(ctypes.c_double(1.0))
    # Fortran sees both matrices transposed, so it multiplies from the right by an upper triangle.
    side = b"R"
    triangle = b"U"
    operation = b"T" if transpose else b"N"
    unit_diagonal = b"N"
    _routine("blas", "dtrmm", 11)(
        side,
        triangle,
        operation,
        unit_diagonal,
        width,
        rows,
        factor,
        lower.ctypes.data,
        rows,
        result.ctypes.data,
        width,
    )
    return result
