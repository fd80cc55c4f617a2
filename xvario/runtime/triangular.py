"""Calls BLAS's triangular product directly. SciPy's wrapper holds the GIL, and stalls threads."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from xvario.runtime.types import Array


@functools.cache
def _dtrmm() -> Callable[..., None]:
    """Return the routine from SciPy's BLAS as a C function of eleven pointers."""
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", "dtrmm")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)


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
    _dtrmm()(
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
