"""The type of a result's numbers. Arithmetic is float64 whatever it is."""

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xvario.runtime.types import Array


def as_precision(dtype: DTypeLike | None) -> np.dtype:
    """Read the argument ``dtype``, for which None means float64."""
    try:
        precision = np.dtype(dtype)
    except TypeError:
        precision = np.dtype(object)
    if precision not in (np.float32, np.float64):
        raise ValueError(f"dtype={dtype!r} must be 'float32' or 'float64'.")
    return precision


def rounded(values: xr.Variable, dtype: np.dtype) -> xr.Variable:
    """Cast floats to `dtype`, lazily if they are lazy. Other variables stay as they are."""
    if values.dtype.kind != "f" or values.dtype == dtype:
        return values
    data = values.data
    cast = data.map_blocks(_cast, dtype, dtype=dtype) if values.chunks else _cast(data, dtype)
    return xr.Variable(values.dims, cast, values.attrs)


def in_precision(result: xr.Dataset, dtype: np.dtype) -> xr.Dataset:
    """Cast a result's floats to `dtype`. The labels of classes keep every digit."""
    names = [name for name in result.data_vars if f"{name}_probability" not in result]
    if dtype == np.float64:
        return result
    return result.assign({name: rounded(result.variables[name], dtype) for name in names})


def _cast(values: Array, dtype: np.dtype) -> Array:
    """Cast to `dtype`, refusing values that would become infinite."""
    try:
        with np.errstate(over="raise", under="ignore"):
            return np.asarray(values).astype(dtype)
    except FloatingPointError:
        raise ValueError(f"The result has values too large for {dtype}. Leave dtype out.") from None
