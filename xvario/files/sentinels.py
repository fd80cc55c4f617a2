"""Noticing numbers that stand for gaps, in a file that does not say so."""

import numpy as np

from xvario.runtime.types import Array

SENTINELS = (
    -999999,
    -99999,
    -32768,
    -32767,
    -9999.9,
    -9999,
    -999.99,
    -999.9,
    -999.25,
    -999,
    -99.99,
    -99.9,
    999.9,
    9999,
    99999,
)
_HUGE = 1e20  # fill values such as 1e20, 9.97e36 and -3.4e38 start here


def _is_sentinel(values: Array) -> Array:
    is_huge = (np.abs(values) >= _HUGE) & np.isfinite(values)
    is_single = values.dtype == np.float32  # in which -9999.9 is another number
    return is_huge | np.isin(values, np.array(SENTINELS, np.float32 if is_single else np.float64))


def outlying_sentinel(values: Array) -> float | None:
    """Find the first usual mark of a gap that lies beyond all the other floats."""
    lowest = np.fmin.reduce(values, initial=np.nan)
    highest = np.fmax.reduce(values, initial=np.nan)
    ends = np.array([lowest, highest])
    if not (_is_sentinel(ends) | np.isinf(ends)).any():
        return None
    is_suspect = _is_sentinel(values)
    others = values[~is_suspect & ~np.isnan(values)]
    is_beyond = (values < others.min(initial=np.inf)) | (values > others.max(initial=-np.inf))
    outlying = values[is_suspect & is_beyond]
    return float(outlying[0]) if outlying.size else None


def void_value(cells: Array) -> float | None:
    """Find the value that marks the voids among a raster's stored cells, if one seems to.

    A raster has so many cells that its lowest or highest may be a sentinel by chance. So the value
    must also lie apart from the others: a little for a usual sentinel, and far for the limit of an
    integer type, at which sensors saturate.
    """
    cells = cells[np.isfinite(cells)]
    if not cells.size:
        return None
    is_suspect = _is_sentinel(cells)
    is_limit = np.zeros(cells.shape, bool)
    if cells.dtype.kind in "iu":
        limits = np.iinfo(cells.dtype)
        is_limit = (cells == limits.max) | ((cells == limits.min) & (limits.min < 0))
    others = cells[~is_suspect & ~is_limit]
    if not others.size:
        return float(cells[is_suspect][0]) if is_suspect.any() else None

    low = float(others.min())
    high = float(others.max())
    for end in (cells.argmin(), cells.argmax()):
        value = float(cells[end])
        distance = max(low - value, value - high)
        if is_suspect[end] and distance > (high - low) / 20:
            return value
        if is_limit[end] and distance > high - low > 0:
            return value
    return None
