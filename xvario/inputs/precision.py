"""The type of a result's numbers. Arithmetic is float64 whatever it is."""

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xvario.runtime.types import Array


def as_precision(dtype: DTypeLike | None) -> np.dtype:
    try:
        found = np.dtype(dtype)
    except TypeError:
        found = np.dtype(object)
    if found not in (np.float32, np.float64):
        raise ValueError(f"dtype={dtype!r} must be 'float32' or 'float64'.")
    return found


def rounded(values: xr.Variable, dtype: np.dtype) -> xr.Variable:
    if values.dtype.kind != "f" or values.dtype == dtype:
        return values
    data = values.data
    found = data.map_blocks(_cast, dtype, dtype=dtype) if values.chunks else _cast(data, dtype)
    return xr.Variable(values.dims, found, values.attrs)


def in_precision(result: xr.Dataset, dtype: np.dtype) -> xr.Dataset:
    """The labels of classes are no measurements, and keep every digit."""
    names = [name for name in result.data_vars if f"{name}_probability" not in result]
    if dtype == np.float64:
        return result
    return result.assign({name: rounded(result.variables[name], dtype) for name in names})


def _cast(values: Array, dtype: np.dtype) -> Array:
    try:
        with np.errstate(over="raise", under="ignore"):
            return np.asarray(values).astype(dtype)
    except FloatingPointError:
        raise ValueError(f"The result has values too large for {dtype}. Leave dtype out.") from None
