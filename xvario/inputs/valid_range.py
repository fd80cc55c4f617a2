"""CF's valid range, outside which a value is missing.

A file states the range for the numbers that it stores, which may be packed or unsigned. xarray
decodes the numbers but not the range, and forgets the packing in most operations. So the range is
restated for the decoded values once, as the data come in.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import is_integer, is_number, warn
from xvario.runtime.types import Array, Attrs

_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
# A limit may have been rounded to single precision, which changes it by less than this share.
_ROUNDING = 1e-6


def has_valid_range(variable: xr.Variable) -> bool:
    return any(key in variable.attrs for key in _RANGE_ATTRS)


def without_valid_range(attrs: Mapping[Any, object]) -> Attrs:
    return {key: value for key, value in attrs.items() if key not in _RANGE_ATTRS}


def _stated_limits(variable: xr.Variable) -> list[float | None]:
    """Return the lower and the upper limit with the types that they are stored in, or None."""
    attrs = variable.attrs
    pair = attrs.get("valid_range", ())
    if not isinstance(pair, list | tuple):
        pair = np.ravel(pair)
    lower, upper = pair if len(pair) == 2 else (None, None)
    limits: list[Any] = [attrs.get("valid_min", lower), attrs.get("valid_max", upper)]
    scalars = [np.ravel(limit)[0] if np.ndim(limit) else limit for limit in limits]
    return [limit if is_number(limit) else None for limit in scalars]


def with_decoded_range(variable: xr.Variable) -> xr.Variable:
    """Restate the valid range for the decoded values. A variable that needs none is returned.

    Integer limits, and those of the stored type, are for the stored numbers. Others are for the
    decoded values already, as many producers write them.
    """
    encoding = variable.encoding
    scale = float(np.ravel(encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(encoding.get("add_offset", 0))[0])
    is_packed = (scale, offset) != (1, 0)
    if not has_valid_range(variable) or not (is_packed or "_Unsigned" in encoding):
        return variable
    stored_type = np.dtype(encoding.get("dtype", variable.dtype))
    stores_integers = stored_type.kind in "iu"
    limits = {}
    for direction, limit in zip((-1, 1), _stated_limits(variable), strict=True):
        if limit is None:
            continue
        if is_integer(limit) or getattr(limit, "dtype", None) == stored_type:
            if stores_integers:
                limit = _with_true_sign(int(limit), stored_type, encoding.get("_Unsigned"))
                limit += direction / 2  # half a step, so that rounding loses no valid value
            limit = float(limit) * scale + offset
            direction = direction if scale > 0 else -direction
        limits["valid_min" if direction < 0 else "valid_max"] = float(limit)
    restated = variable.copy(deep=False)
    restated.attrs = without_valid_range(variable.attrs) | limits
    if not stores_integers:  # or the restated limits would pass for stored numbers again
        restated.encoding.pop("scale_factor", None)
        restated.encoding.pop("add_offset", None)
    return restated


def _with_true_sign(number: int, stored_type: np.dtype, unsigned: object) -> int:
    """Reinterpret an integer as the attribute ``_Unsigned`` says: in 8 bits, -6 is 250."""
    modulus = 2 ** (8 * stored_type.itemsize)
    if str(unsigned).lower() == "true" and number < 0:
        return number + modulus
    if str(unsigned).lower() == "false" and number >= modulus // 2:
        return number - modulus
    return number


def outside_valid_range(
    variable: xr.Variable,
    name: str,
    *,
    is_missing: Array | bool = False,
    is_longitude: bool = False,
) -> Array:
    """Flag the values outside the valid range, apart from those missing anyway, with a warning.

    Arithmetic keeps attributes, so a range that holds none of several values is one of other
    numbers, and is ignored. For the same reason a longitude is valid in either convention. Lazy
    values are flagged lazily, without that test and without the warning.
    """
    values = variable.data
    lower, upper = _stated_limits(variable)
    low = -np.inf if lower is None else float(lower) - _ROUNDING * abs(float(lower))
    high = np.inf if upper is None else float(upper) + _ROUNDING * abs(float(upper))
    is_outside = ((values < low) | (values > high)) & np.logical_not(is_missing)
    if is_longitude:
        respelt = np.where(values < 0, values + 360.0, values - 360.0)
        is_outside &= (respelt < low) | (respelt > high) | (values < -180) | (values > 360)
    if is_lazy(values) or not is_outside.any():
        return is_outside
    count = int(is_outside.sum())
    if count == np.count_nonzero(~np.isnan(values)) and np.ptp(values[is_outside]) > 0:
        return np.zeros_like(is_outside)
    warn(
        f"{count:,} values of {name!r} lie outside its valid range, {low:.5g} to {high:.5g}, and "
        "are taken as missing. If that range is out of date, delete the attribute."
    )
    return is_outside


def with_valid_dates(variable: xr.Variable, name: str) -> xr.Variable:
    """Make NaT of decoded dates outside their valid range, which is in the file's numbers."""
    if variable.dtype.kind != "M" or not has_valid_range(variable):
        return variable
    if " since " not in str(variable.encoding.get("units")):
        return variable
    bare = xr.Variable(variable.dims, variable.data)
    bare.encoding = {"units": variable.encoding["units"], "dtype": np.dtype(np.float64)}
    numbers = xr.coders.CFDatetimeCoder().encode(bare).data
    is_outside = outside_valid_range(xr.Variable(variable.dims, numbers, variable.attrs), name)
    if not is_lazy(is_outside) and not is_outside.any():
        return variable
    dates = np.where(is_outside, np.datetime64("NaT"), variable.data)
    return xr.Variable(variable.dims, dates, variable.attrs, variable.encoding)
