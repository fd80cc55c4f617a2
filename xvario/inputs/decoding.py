"""What the labels say about a number, settled once for every verb.

Afterwards values are unpacked plain arrays. A unit is an attribute, a time is a date in UTC, and a
numbered class has CF's ``flag_values``.
"""

import datetime
import re
import sys

import numpy as np
import pandas as pd
import xarray as xr

from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import is_default_fill, is_integer, is_number, warn
from xvario.runtime.types import Array, Attrs, Numeric

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_INTEGER_FILLS = {"int16": -32767, "int32": -2147483647}


def decoded(dataset: xr.Dataset) -> xr.Dataset:
    plain = {name: _plain(variable) for name, variable in dataset.variables.items()}
    changed = {name: each for name, each in plain.items() if each is not None}
    if changed:
        labels = {name: each for name, each in changed.items() if name in dataset.coords}
        dataset = dataset.drop_vars(labels).assign(changed).set_coords(labels)
    return _unpacked(dataset)


def _plain(variable: xr.Variable) -> xr.Variable | None:
    """None if it is plain already."""
    if "pint" in sys.modules and hasattr(variable._data, "magnitude"):
        attrs = {**variable.attrs, "units": f"{variable.data.units:~}" or "1"}
        return xr.Variable(variable.dims, variable.data.magnitude, attrs, variable.encoding)
    if variable.ndim > 1 or variable.chunks or not variable.size:
        return None
    is_typed = isinstance(variable.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype | pd.PeriodDtype)
    first = variable.values.flat[0] if variable.dtype == object else None
    if not (is_typed or isinstance(first, pd.Period) or getattr(first, "tzinfo", None)):
        return None
    values, attrs = from_pandas(variable.to_index() if variable.ndim else pd.Index([first]))
    return xr.Variable(variable.dims, values.reshape(variable.shape), {**variable.attrs, **attrs})


def from_pandas(column: pd.Index | pd.Series) -> tuple[Array, Attrs]:
    """A NumPy array, and the attributes that keep what only the pandas type knew."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        classes = column.dtype.categories
        return np.asarray(column), {
            "flag_values": [*classes]
        } if classes.dtype.kind in "iuf" else {}
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp().to_numpy(), {}
    first = next(iter(column), None) if column.dtype.kind in "MO" else None
    if isinstance(first, datetime.datetime) and first.tzinfo:
        stamps = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
        zone = str(first.tzinfo) if re.fullmatch(r"[\w/+:-]+", str(first.tzinfo)) else "UTC"
        return stamps.to_numpy(), {"time_zone": zone}
    return np.asarray(column), {}


def _unpacked(dataset: xr.Dataset) -> xr.Dataset:
    packed = {
        name: xr.Variable(variable.dims, variable.data, variable.attrs)
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf" and any(key in variable.attrs for key in _PACKING)
    }
    if not packed:
        return dataset
    found = xr.decode_cf(
        xr.Dataset(packed), decode_times=False, decode_timedelta=False, decode_coords=False
    )
    for name in packed:
        found[name].encoding.update(dataset[name].encoding)
    return dataset.assign({name: found.variables[name] for name in packed})


def valid_only(variable: xr.Variable, name: str) -> xr.Variable:
    """With NaN for netCDF's default fill value, and for what lies outside CF's valid range."""
    low, high = _valid_range(variable)
    has_range, encoding = np.isfinite([low, high]).any(), variable.encoding
    may_be_unwritten = "source" in encoding and "_FillValue" not in encoding
    if variable.dtype.kind not in "iuf" or (
        is_lazy(variable) and not (has_range or may_be_unwritten)
    ):
        return variable
    values = variable.data
    fill = _INTEGER_FILLS.get(np.dtype(encoding.get("dtype", variable.dtype)).name, np.nan)
    if variable.dtype.kind == "f":
        missing = is_default_fill(values)
        if may_be_unwritten and np.isfinite(fill):  # it has been unpacked like any value
            scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
            missing = missing | (abs(values - (fill * scale + offset)) < abs(scale) / 2)
    else:
        missing = values == _INTEGER_FILLS.get(variable.dtype.name, np.nan)
    if has_range:
        outside = ((values < low) | (values > high)) & ~missing
        if is_lazy(values) or _is_range_current(values, outside, name, f"{low:.5g} to {high:.5g}"):
            missing = missing | outside
    if not is_lazy(values) and not missing.any():
        return variable
    return variable.copy(deep=False, data=np.where(missing, np.nan, values))


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    """Limits of the packed type apply to the packed values, as the netCDF conventions have it."""
    attrs, encoding = variable.attrs, variable.encoding
    given: list[Numeric] = [*np.ravel(attrs.get("valid_range", [])), None, None]
    limits: list[Numeric] = [attrs.get("valid_min", given[0]), attrs.get("valid_max", given[1])]
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    found = [-np.inf, np.inf]
    for side, limit in enumerate(np.ravel(each)[0] for each in limits):
        if is_integer(limit) and (scale, offset) != (1, 0):
            wrap = 2 ** (8 * np.asarray(limit).itemsize) * ("_Unsigned" in encoding and limit < 0)
            found[side ^ int(scale < 0)] = (int(limit) + wrap + side - 0.5) * scale + offset
        elif is_number(limit):
            found[side] = float(limit) + (2 * side - 1) * 1e-6 * abs(float(limit))  # float32
    return found[0], found[1]


def _is_range_current(values: Array, outside: Array, name: str, limits: str) -> bool:
    """Arithmetic keeps attributes, so a range that holds no value is one of other numbers."""
    count = int(outside.sum())
    if count == np.count_nonzero(~np.isnan(values)) and count and np.ptp(values[outside]) > 0:
        return False
    if count:
        warn(
            f"{count:,} values of {name!r} lie outside its valid range, {limits}, and are taken as "
            "missing. If that range is out of date, delete the attribute."
        )
    return True
