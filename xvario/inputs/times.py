"""Time stamps of any kind as plain numbers."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xvario.runtime.errors import listing
from xvario.runtime.types import Array, Numeric

Duration: TypeAlias = float | str | np.timedelta64 | datetime.timedelta

SECONDS = {
    "W": 604800,
    "D": 86400,
    "h": 3600,
    "min": 60,
    "s": 1,
    "ms": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
}
MONTHS = {"years": 12, "months": 1}
LONG_NAMES = {"W": "weeks", "D": "days", "h": "hours", "min": "minutes", "s": "seconds"}
_SPELLINGS = {
    **{unit: unit for unit in SECONDS},
    **{word: unit for unit, long in LONG_NAMES.items() for word in (long, long[:-1])},
    **dict.fromkeys(("M", "MS", "ME", "month", "months"), "months"),
    **dict.fromkeys(("Y", "YS", "YE", "year", "years"), "years"),
    "d": "D",
    "H": "h",
}
_NAMES = ("time", "t", "date", "datetime", "timestamp")
CALENDAR_FIELDS = (
    "year", "season", "quarter", "month", "week", "day", "dayofyear", "day_of_year", "dayofweek",
    "day_of_week", "weekday", "hour", "minute", "second",
)  # fmt: skip


def time_unit(unit: str | None) -> str | None:
    if unit is not None and unit not in _SPELLINGS:
        raise ValueError(
            f"time_unit={unit!r} is unknown. Choose from {listing([*SECONDS, *MONTHS])}, "
            "or None for times that are plain numbers."
        )
    return None if unit is None else _SPELLINGS[unit]


def unit_ratio(source: str | None, destination: str | None) -> float:
    """How many of `destination` make one `source`. Plain numbers are in any unit."""
    if source is None or destination is None:
        return 1.0
    for table in (SECONDS, MONTHS):
        if source in table and destination in table:
            return float(table[source] / table[destination])
    raise ValueError(
        f"Times in {source!r} cannot be converted to {destination!r}, because months differ in "
        f"length. Use time_unit={source!r}."
    )


def is_calendar(values: Array | xr.Variable) -> bool:
    if values.dtype.kind == "O" and values.size:
        return hasattr(np.asarray(values[(0,) * values.ndim]).item(), "year")
    return bool(values.dtype.kind == "M")


def find_time(dataset: xr.Dataset, name: str | None = None) -> str | None:
    """The time coordinate of the variable `name`, or of a target."""

    def rank(key: Hashable) -> tuple[bool, bool, bool]:
        variable = dataset.variables[key]
        declared = (
            variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"
        )
        return declared, str(key).lower() in _NAMES, is_calendar(variable)

    dims = set(dataset.variables[name].dims if name else dataset.dims)
    found = [
        key
        for key, variable in dataset.variables.items()
        if key != name and (variable.ndim or not name) and set(variable.dims) <= dims
        if any(rank(key)) and (key in dataset.coords or str(key).lower() != "t")
    ]
    best = [key for key in found if rank(key) == max(map(rank, found))]
    if len(best) > 1:
        raise ValueError(f"The time coordinate is ambiguous: {listing(best)}. Name one 'time'.")
    return str(best[0]) if best else None


def target_time(dataset: xr.Dataset) -> xr.Variable:
    name = find_time(dataset)
    if name is None:
        raise ValueError("A space-time model needs a target with times: xv.grid(..., time=...).")
    return dataset.variables[name]


def wall_clock(stamps: Array, zone: str | None) -> Array:
    """Dates in UTC as the clocks of a time zone show them."""
    if zone is None or stamps.dtype.kind != "M":
        return stamps
    local = pd.DatetimeIndex(stamps.ravel(), tz="UTC").tz_convert(zone).tz_localize(None)
    return local.to_numpy().reshape(stamps.shape)


def spelt_like(time: xr.Variable, like: xr.Variable) -> xr.Variable:
    """A target's times in the data's terms, where either are numbers with a unit."""
    ours, theirs = (str(v.attrs.get("units", "")) * (v.dtype.kind in "iuf") for v in (like, time))
    if ours == theirs:
        return time
    if " since " not in ours + theirs:
        ratio = unit_ratio(_SPELLINGS.get(theirs), _SPELLINGS.get(ours))
        return time if ratio == 1 else xr.Variable(time.dims, time.values * ratio, like.attrs)
    if not all(" since " in unit or is_calendar(v) for unit, v in ((ours, like), (theirs, time))):
        if ours and theirs and _SPELLINGS.get(ours.split()[0]) != _SPELLINGS.get(theirs.split()[0]):
            raise ValueError(f"The data's times are in {ours!r}, but the target's in {theirs!r}.")
        return time
    dates = xr.decode_cf(xr.Dataset({"dates": time.to_base_variable()})).variables["dates"]
    if not ours:
        return dates
    import cftime

    stamps = (
        dates.values
        if dates.dtype == object
        else dates.values.astype("datetime64[us]").astype(object)
    )
    numbers = cftime.date2num(stamps, ours, like.attrs.get("calendar", "standard"))
    return xr.Variable(time.dims, np.asarray(numbers, dtype=np.float64), like.attrs)


def is_duration(value: object) -> bool:
    return isinstance(value, str | np.timedelta64 | datetime.timedelta)


def _seconds(stamps: Array, origin: Numeric) -> Array:
    try:
        elapsed = stamps - origin
    except TypeError as error:
        raise ValueError(
            f"The times {stamps.flat[0]!r} and {origin!r} are in different calendars. "
            "Convert one with convert_calendar."
        ) from error
    if elapsed.dtype.kind == "O":
        elapsed = elapsed.astype("timedelta64[us]")
    return elapsed / np.timedelta64(1, "s")


def _calendar_months(stamps: Array) -> tuple[Array, Array, Array]:
    """For each stamp: its month's number, the days since that began, and its length in days."""
    fields = xr.DataArray(stamps.ravel()).dt
    day = fields.day - 1 + (fields.hour + fields.minute / 60) / 24
    return (fields.year * 12 + fields.month).values, day.values, fields.days_in_month.values


class _Anchor(NamedTuple):
    """Monthly stamps lie `days` after the `share` of their month, give or take `scatter` days."""

    unit: str
    share: float
    days: float
    scatter: float


def _calendar_anchor(distinct: Array) -> _Anchor | None:
    """Whether the stamps mark months or years: at their start, their end or their middle."""
    if len(distinct) < 2 or np.diff(_seconds(distinct, distinct[0])).min() < 28 * SECONDS["D"]:
        return None
    month, day, length = _calendar_months(distinct)
    yearly = not (np.diff(month) % 12).any()
    for share in (0.0, 1.0, 0.5) if np.diff(month).all() else ():
        days = day - share * length
        if np.abs(days).max() <= 1.5 if share == 0.5 else np.ptp(days) <= yearly:
            unit = "years" if yearly else "months"
            return _Anchor(unit, share, days.min() + np.ptp(days) / 2, np.ptp(days) / 2)
    return None


@dataclass(frozen=True, eq=False)
class Clock:
    """Reads stamps as the number of `unit` since the first of `stamps`, the data's own.

    Stamps at one time of day in their `zone` are whole days apart, daylight saving or not.
    """

    unit: str | None
    stamps: Array  # distinct and sorted
    numeric_unit: str | None = None
    zone: str | None = None

    @classmethod
    def of(cls, time: xr.Variable, *, calendar_steps: bool = True) -> Self:
        """The clock with the longest unit in which the data's stamps are whole."""
        values = np.asarray(time.values).ravel()
        if values.dtype.kind not in "iufmM" and not is_calendar(values):
            raise ValueError(
                f"The times, such as {values[0]!r}, are neither dates nor numbers. "
                "Convert them with pandas.to_datetime."
            )
        stamps = np.unique(values[~pd.isna(values)])
        if not len(stamps):
            raise ValueError("All time stamps are missing.")
        if stamps.dtype.kind in "iuf":
            unit = _SPELLINGS.get(str(time.attrs.get("units", "")).partition(" since ")[0])
            return cls(unit, stamps, unit)
        if (zone := time.attrs.get("time_zone")) and stamps.dtype.kind == "M":
            local = wall_clock(stamps, zone)
            if len(np.unique(local - local.astype("datetime64[D]"))) == 1 < len(stamps):
                unit = cls.of(xr.Variable("time", local), calendar_steps=calendar_steps).unit
                return cls(unit, stamps, zone=zone)
        if calendar_steps and is_calendar(stamps) and (anchor := _calendar_anchor(stamps)):
            return cls(anchor.unit, stamps)
        seconds = _seconds(stamps, stamps[0])
        whole = (u for u in ("D", "h", "min") if not (seconds % SECONDS[u]).any())
        return cls(next(whole, "s"), stamps)

    def in_unit(self, unit: str | None) -> Self:
        if unit is None and self.stamps.dtype.kind not in "iuf":
            raise ValueError(
                "The data have dates, but the model has no time unit. Give it one, "
                "such as time_unit='D'."
            )
        return replace(self, unit=unit)

    def read(self, stamps: ArrayLike) -> Array:
        """Missing stamps are read as NaN."""
        stamps = np.asarray(stamps)
        if self.zone:
            local = replace(self, zone=None, stamps=wall_clock(self.stamps, self.zone))
            return local.read(wall_clock(stamps, self.zone))
        known = ~pd.isna(stamps)
        numbers = np.full(stamps.shape, np.nan)
        if known.any():
            numbers[known] = self._read(stamps[known])
        return numbers

    def labelled(self, stamps: xr.Variable) -> xr.Variable:
        return xr.Variable(stamps.dims, self.read(stamps.values))

    def _read(self, stamps: Array) -> Array:
        if (stamps.dtype.kind in "iuf") != (self.stamps.dtype.kind in "iuf"):
            raise ValueError(
                f"The times {stamps[0]!r} and {self.stamps[0]!r} are of different kinds. "
                "Give the target the same kind of time as the data."
            )
        if stamps.dtype.kind in "iuf":
            elapsed = stamps.astype(np.float64) - float(self.stamps[0])
            return elapsed * unit_ratio(self.numeric_unit, self.unit)
        seconds = _seconds(stamps, self.stamps[0])
        if self.unit in MONTHS and is_calendar(stamps):
            return self._months(stamps) / MONTHS[self.unit]
        return seconds / unit_ratio(self.unit, "s")

    def _months(self, stamps: Array) -> Array:
        """Monthly data are whole months apart, wherever in its month each is stamped."""
        anchor = _calendar_anchor(self.stamps) or _Anchor("months", 0.0, 0.0, 0.0)
        month, day, length = _calendar_months(np.append(self.stamps[:1], stamps))
        late = day - anchor.share * length - anchor.days
        position = month + np.where(np.abs(late) <= anchor.scatter + 1e-9, 0.0, late / length)
        return position[1:] - position[0]

    def duration(self, value: Duration) -> float:
        """A duration, or a number that is already in this clock's unit."""
        if not is_duration(value):
            return float(cast(float, value))
        if self.unit is None:
            raise ValueError(
                f"The duration {value!r} cannot be compared with times that are plain numbers. "
                "Give a number, or give the time coordinate a units attribute."
            )
        return float(pd.Timedelta(value) / pd.Timedelta(1, "s")) * unit_ratio("s", self.unit)


def check_distinct(name: str, stamps: Array) -> None:
    index = pd.Index(stamps[~pd.isna(stamps)])
    if index.has_duplicates:
        raise ValueError(
            f"The time coordinate {name!r} has duplicate stamps, such as "
            f"{index[index.duplicated()][0]}. Remove them with drop_duplicates, or average them "
            f"with groupby({name!r}).mean()."
        )
