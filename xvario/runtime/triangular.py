"""BLAS's triangular product. SciPy's wrapper holds the GIL, so threads would take turns."""

import ctypes
import functools
from collections.abc import Callable

import numpy as np

from xvario.runtime.types import Array


@functools.cache
def _dtrmm() -> Callable[..., None]:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", "dtrmm")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)


def multiply_lower(lower: Array, columns: Array, *, transpose: bool = False) -> Array:
    """``lower @ columns``, or ``lower.T @ columns``. It may overwrite `columns` with the result."""
    lower = np.ascontiguousarray(lower, np.float64)
    result = np.require(columns, np.float64, ("C", "A", "W"))
    if result.ndim != 2 or lower.shape != (len(result), len(result)):
        raise ValueError(f"Shapes {lower.shape} and {result.shape} cannot be multiplied.")
    if result.size:
        # Fortran sees both transposed. On little-endian CPUs, int64 serves as either integer.
        rows, width = (ctypes.byref(ctypes.c_int64(size)) for size in result.shape)
        one, form = ctypes.byref(ctypes.c_double(1.0)), b"T" if transpose else b"N"
        matrices = lower.ctypes.data, rows, result.ctypes.data, width
        _dtrmm()(b"R", b"U", form, b"N", width, rows, one, *matrices)
    return result
