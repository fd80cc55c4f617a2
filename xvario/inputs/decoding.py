"""What the labels say about a number, settled once for every verb.

Afterwards values are unpacked plain arrays, and a valid range is one of those values. A unit is an
attribute, a time is a date in UTC, and a numbered class has CF's ``flag_values``.
"""

import datetime
import re
import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.valid_range import (
    has_valid_range,
    outside_valid_range,
    with_decoded_range,
    with_valid_dates,
)
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import is_default_fill
from xvario.runtime.types import Array, Attrs

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
# What netCDF stores in cells of these types that were never written.
_INTEGER_FILLS = {"int16": -32767, "int32": -2147483647}


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with plain, unpacked arrays, and with valid ranges that apply to them."""
    dataset = _mapped(dataset, lambda _, variable: _as_plain_array(variable))
    dataset = _unpacked(dataset)
    dataset = _mapped(dataset, lambda _, variable: with_decoded_range(variable))
    return _mapped(dataset, lambda name, variable: with_valid_dates(variable, name))


def _mapped(dataset: xr.Dataset, change: Callable[[str, xr.Variable], xr.Variable]) -> xr.Dataset:
    """Apply `change` to each name and variable. What it returns as it is stays untouched."""
    changed = {}
    for name, variable in dataset.variables.items():
        replacement = change(str(name), variable)
        if replacement is not variable:
            changed[name] = replacement
    if not changed:
        return dataset
    labels = [name for name in changed if name in dataset.coords]
    return dataset.drop_vars(labels).assign(changed).set_coords(labels)


def _as_plain_array(variable: xr.Variable) -> xr.Variable:
    """Turn a pint quantity or a pandas type into a NumPy or dask array with attributes."""
    if "pint" in sys.modules and hasattr(variable._data, "magnitude"):  # `data` would load a file
        attrs = {**variable.attrs, "units": f"{variable.data.units:~}" or "1"}
        return xr.Variable(variable.dims, variable.data.magnitude, attrs, variable.encoding)
    if variable.ndim > 1 or variable.chunks or not variable.size:
        return variable
    is_typed = isinstance(variable.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype | pd.PeriodDtype)
    first = variable.values.flat[0] if variable.dtype == object else None
    holds_pandas_times = isinstance(first, pd.Period) or getattr(first, "tzinfo", None)
    if not (is_typed or holds_pandas_times):
        return variable
    values, attrs = from_pandas(variable.to_index() if variable.ndim else pd.Index([first]))
    return xr.Variable(variable.dims, values.reshape(variable.shape), {**variable.attrs, **attrs})


def from_pandas(column: pd.Index | pd.Series) -> tuple[Array, Attrs]:
    """Return a NumPy array, and the attributes that keep what only the pandas type knew."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        classes = column.dtype.categories
        attrs = {"flag_values": list(classes)} if classes.dtype.kind in "iuf" else {}
        return np.asarray(column), attrs
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp().to_numpy(), {}
    first = next(iter(column), None) if column.dtype.kind in "MO" else None
    if isinstance(first, datetime.datetime) and first.tzinfo:
        stamps = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
        zone = str(first.tzinfo)
        is_zone_name = re.fullmatch(r"[\w/+:-]+", zone)
        return stamps.to_numpy(), {"time_zone": zone if is_zone_name else "UTC"}
    return np.asarray(column), {}


def _unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """Mask and scale the variables of a file that was opened without doing so."""
    packed = {
        name: xr.Variable(variable.dims, variable.data, variable.attrs)
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf" and any(key in variable.attrs for key in _PACKING)
    }
    if not packed:
        return dataset
    unpacked = xr.decode_cf(
        xr.Dataset(packed), decode_times=False, decode_timedelta=False, decode_coords=False
    )
    for name in packed:
        unpacked[name].encoding.update(dataset[name].encoding)
    return dataset.assign({name: unpacked.variables[name] for name in packed})


def valid_only(variable: xr.Variable, name: str) -> xr.Variable:
    """Put NaN for netCDF's default fill value, and for what lies outside CF's valid range.

    If nothing can be missing, the variable itself is returned.
    """
    if variable.dtype.kind not in "iuf":
        return variable
    if is_lazy(variable) and not (has_valid_range(variable) or _may_be_unwritten(variable)):
        return variable
    is_missing = _is_unwritten(variable)
    if has_valid_range(variable):
        is_missing = is_missing | outside_valid_range(variable, name, is_missing=is_missing)
    if not is_lazy(variable) and not is_missing.any():
        return variable
    return variable.copy(deep=False, data=np.where(is_missing, np.nan, variable.data))


def _may_be_unwritten(variable: xr.Variable) -> bool:
    """Tell whether it comes from a file that gives it no fill value of its own."""
    return "source" in variable.encoding and "_FillValue" not in variable.encoding


def _is_unwritten(variable: xr.Variable) -> Array:
    """Flag netCDF's default fill value, also where it has been unpacked like any value."""
    values = variable.data
    if variable.dtype.kind != "f":
        return values == _INTEGER_FILLS.get(variable.dtype.name, np.nan)
    encoding = variable.encoding
    stored_type = np.dtype(encoding.get("dtype", variable.dtype)).name
    if not _may_be_unwritten(variable) or stored_type not in _INTEGER_FILLS:
        return is_default_fill(values)
    scale = encoding.get("scale_factor", 1)
    unpacked_fill = _INTEGER_FILLS[stored_type] * scale + encoding.get("add_offset", 0)
    return is_default_fill(values) | (abs(values - unpacked_fill) < abs(scale) / 2)
