"""Turns new steps into the numbers that a stored array holds, or refuses to alter them."""

from functools import partial

import numpy as np
import xarray as xr

from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Array

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_REMEDY = "Store the result anew with xv.write."


def as_stored(variable: xr.Variable, stored: xr.Variable, name: str) -> xr.Variable:
    """Encode a variable as the `stored` one is: in its order of dimensions, its units and its type.

    A value that the stored array cannot hold raises `ValueError`; a lazy one when it is computed.
    """
    variable = variable.to_base_variable().transpose(*stored.dims)
    encoding = stored.encoding
    if any(key in encoding for key in _PACKING):
        raise ValueError(f"The stored {name!r} is packed. Store it with xv.write to append to it.")
    if "units" in encoding:
        return _as_counted_times(variable, stored, name)
    if stored.dtype.kind not in "iuf":
        variable = variable.compute()
        if stored.dtype.kind == "U" and variable.astype(str).dtype.itemsize > stored.dtype.itemsize:
            raise ValueError(
                f"The new texts in {name!r} are longer than the stored ones may be. {_REMEDY}"
            )
        return variable
    dtype = np.dtype(encoding.get("dtype", stored.dtype))
    gap = _gap_value(stored)
    if variable.dtype == dtype and gap is None:
        return variable
    convert = partial(_as_numbers, dtype=dtype, gap=gap, name=name)
    if is_lazy(variable):
        meta = np.empty((0,) * variable.ndim, dtype)
        return xr.Variable(variable.dims, variable.data.map_blocks(convert, meta=meta))
    return xr.Variable(variable.dims, convert(variable.values))


def _gap_value(stored: xr.Variable) -> float | None:
    """Return the number that stands for a gap in the stored array, unless that is NaN."""
    for key in ("_FillValue", "missing_value"):
        value = stored.encoding.get(key)
        if value is not None and not np.isnan(value).all():
            return np.ravel(value)[0]
    return None


def _as_numbers(values: Array, dtype: np.dtype, gap: float | None, name: str) -> Array:
    """Convert values to `dtype`, with `gap` for NaN, and check that they will read back alike."""
    is_gap = np.isnan(values)
    if gap is None and dtype.kind != "f" and is_gap.any():
        raise ValueError(
            f"The stored {name!r} holds whole numbers and has no fill value, but the new steps "
            f"have gaps. {_REMEDY}"
        )
    with np.errstate(invalid="ignore", over="ignore"):
        numbers = values.astype(dtype)
    is_altered = (numbers != values) & ~is_gap
    if dtype.kind != "f" and is_altered.any():
        raise ValueError(
            f"The stored {name!r} has the type {dtype}, which cannot hold the new value "
            f"{values[is_altered][0]}. {_REMEDY}"
        )
    if gap is not None:
        if (numbers[~is_gap] == gap).any():
            raise ValueError(
                f"The new steps hold the value {gap}, which marks a gap in the stored {name!r}. "
                f"{_REMEDY}"
            )
        numbers[is_gap] = gap
    return numbers


def _as_counted_times(variable: xr.Variable, stored: xr.Variable, name: str) -> xr.Variable:
    """Count dates or durations in the stored unit, from the stored origin."""
    encoding = stored.encoding
    clock = {key: encoding[key] for key in ("units", "calendar") if key in encoding}
    if np.dtype(encoding["dtype"]).kind == "f":  # or xarray warns of fractions
        clock["dtype"] = np.dtype("float64")
    coder = xr.coders.CFDatetimeCoder() if "calendar" in clock else xr.coders.CFTimedeltaCoder()
    counts = coder.encode(xr.Variable(variable.dims, variable.values, encoding=clock))
    try:
        numbers = _as_numbers(counts.values, np.dtype(encoding["dtype"]), _gap_value(stored), name)
        is_exact = (numbers == counts.values)[~np.isnan(counts.values)].all()
    except ValueError:
        is_exact = False
    if not is_exact:
        raise ValueError(
            f"The stored {name!r} counts whole {encoding['units']}, and the new steps fall "
            f"between those. {_REMEDY}"
        )
    return xr.Variable(variable.dims, numbers)
