"""Time stamps of any kind as plain numbers."""

import datetime
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xvario.runtime.errors import listing
from xvario.runtime.types import Array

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
    "year",
    "season",
    "quarter",
    "month",
    "week",
    "day",
    "dayofyear",
    "day_of_year",
    "dayofweek",
    "day_of_week",
    "weekday",
    "hour",
    "minute",
    "second",
)

# Stamps that are closer than the shortest month, in days, cannot be monthly.
_SHORTEST_MONTH = 28
# A stamp on the 15th or 16th is within so many days of the middle of any month.
_ABOUT_MID_MONTH = 1.5


def time_unit(unit: str | None) -> str | None:
    """Return the one spelling of a unit of time. None stands for plain numbers."""
    if unit is not None and unit not in _SPELLINGS:
        raise ValueError(
            f"time_unit={unit!r} is unknown. Choose from {listing([*SECONDS, *MONTHS])}, "
            "or None for times that are plain numbers."
        )
    return None if unit is None else _SPELLINGS[unit]


def unit_ratio(source: str | None, destination: str | None) -> float:
    """Tell how many of `destination` make one `source`. Plain numbers are in any unit."""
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
    """Tell whether the values are dates: NumPy's, or objects of any calendar."""
    if values.dtype.kind == "O" and values.size:
        return hasattr(np.asarray(values[(0,) * values.ndim]).item(), "year")
    return bool(values.dtype.kind == "M")


def find_time(dataset: xr.Dataset, name: str | None = None) -> str | None:
    """Name the time coordinate of the variable `name`, or of a target, if there is one.

    CF's attributes count most, then a usual name, then holding dates.
    """
    dims = set(dataset.variables[name].dims if name else dataset.dims)
    ranks = {}
    for key, variable in dataset.variables.items():
        if key == name or not set(variable.dims) <= dims:
            continue
        if name and variable.ndim == 0:  # one time for all observations tells nothing apart
            continue
        if str(key).lower() == "t" and key not in dataset.coords:  # a temperature
            continue
        attrs = variable.attrs
        is_declared = attrs.get("standard_name") == "time" or attrs.get("axis") == "T"
        rank = (is_declared, str(key).lower() in _NAMES, is_calendar(variable))
        if any(rank):
            ranks[key] = rank
    best = [key for key, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise ValueError(f"The time coordinate is ambiguous: {listing(best)}. Name one 'time'.")
    return str(best[0]) if best else None


def target_time(dataset: xr.Dataset) -> xr.Variable:
    """Return the times of a target, and refuse one that has none."""
    name = find_time(dataset)
    if name is None:
        raise ValueError("A space-time model needs a target with times: xv.grid(..., time=...).")
    return dataset.variables[name]


def wall_clock(stamps: Array, zone: str | None) -> Array:
    """Convert dates in UTC to what the clocks of a time zone show."""
    if zone is None or stamps.dtype.kind != "M":
        return stamps
    local = pd.DatetimeIndex(stamps.ravel(), tz="UTC").tz_convert(zone).tz_localize(None)
    return local.to_numpy().reshape(stamps.shape)


def spelt_like(time: xr.Variable, like: xr.Variable) -> xr.Variable:
    """Express a target's times as the data's, `like`, where either are numbers with a unit.

    Times that need no change are returned themselves.
    """
    data_unit = _numeric_unit(like)
    target_unit = _numeric_unit(time)
    if data_unit == target_unit:
        return time
    if " since " not in data_unit and " since " not in target_unit:  # both are durations
        ratio = unit_ratio(_SPELLINGS.get(target_unit), _SPELLINGS.get(data_unit))
        return time if ratio == 1 else xr.Variable(time.dims, time.values * ratio, like.attrs)
    if not (_are_dates(like) and _are_dates(time)):  # numbers without an epoch take the other's
        if data_unit and target_unit and _step_of(data_unit) != _step_of(target_unit):
            raise ValueError(
                f"The data's times are in {data_unit!r}, but the target's in {target_unit!r}."
            )
        return time
    dates = xr.decode_cf(xr.Dataset({"dates": time.to_base_variable()})).variables["dates"]
    if not data_unit:
        return dates
    import cftime

    stamps = dates.values
    if stamps.dtype != object:
        stamps = stamps.astype("datetime64[us]").astype(object)
    numbers = cftime.date2num(stamps, data_unit, like.attrs.get("calendar", "standard"))
    return xr.Variable(time.dims, np.asarray(numbers, dtype=np.float64), like.attrs)


def _numeric_unit(time: xr.Variable) -> str:
    """Return the unit of times that are numbers; an empty text for others, or if none is stated."""
    return str(time.attrs.get("units", "")) if time.dtype.kind in "iuf" else ""


def _are_dates(time: xr.Variable) -> bool:
    """Tell whether times are dates, either decoded or as numbers since an epoch."""
    return " since " in _numeric_unit(time) or is_calendar(time)


def _step_of(unit: str) -> str | None:
    """Return "D" for a unit such as "days since 2000-01-01"."""
    return _SPELLINGS.get(unit.split()[0])


def is_duration(value: object) -> bool:
    return isinstance(value, str | np.timedelta64 | datetime.timedelta)


def _seconds(stamps: Array, origin: np.datetime64) -> Array:
    """Return the seconds from `origin`, a stamp of the same kind, to each stamp."""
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
    """Return each stamp's month as a running number, the days since it began, and its length."""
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
    """Find where in their month monthly or yearly stamps lie; None if they are neither.

    They keep a fixed distance from the month's start or end, or lie about its middle. `distinct`
    are sorted.
    """
    if len(distinct) < 2:
        return None
    if np.diff(_seconds(distinct, distinct[0])).min() < _SHORTEST_MONTH * SECONDS["D"]:
        return None
    month, day, length = _calendar_months(distinct)
    if not np.diff(month).all():  # two stamps in one month
        return None
    is_yearly = not (np.diff(month) % 12).any()
    unit = "years" if is_yearly else "months"
    allowed_scatter = 1 if is_yearly else 0  # a leap day
    for share in (0.0, 1.0, 0.5):
        days = day - share * length
        if share == 0.5:
            fits = np.abs(days).max() <= _ABOUT_MID_MONTH
        else:
            fits = np.ptp(days) <= allowed_scatter
        if fits:
            scatter = np.ptp(days) / 2
            return _Anchor(unit, share, days.min() + scatter, scatter)
    return None


@dataclass(frozen=True, eq=False)
class Clock:
    """Reads stamps as the number of `unit` since the first of `stamps`, the data's own.

    Stamps at one time of day in their `zone` are whole days apart, daylight saving or not.
    """

    unit: str | None
    stamps: Array  # distinct and sorted
    numeric_unit: str | None = None  # of stamps that are numbers
    zone: str | None = None

    @classmethod
    def of(cls, time: xr.Variable, *, calendar_steps: bool = True) -> Self:
        """Make the clock with the longest unit in which the data's stamps are whole.

        That is months or years only with `calendar_steps`.
        """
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
        zone = time.attrs.get("time_zone")
        if zone and stamps.dtype.kind == "M" and len(stamps) > 1:
            local = wall_clock(stamps, zone)
            times_of_day = np.unique(local - local.astype("datetime64[D]"))
            if len(times_of_day) == 1:
                unit = cls.of(xr.Variable("time", local), calendar_steps=calendar_steps).unit
                return cls(unit, stamps, zone=zone)
        anchor = _calendar_anchor(stamps) if calendar_steps and is_calendar(stamps) else None
        if anchor:
            return cls(anchor.unit, stamps)
        seconds = _seconds(stamps, stamps[0])
        whole_units = (unit for unit in ("D", "h", "min") if not (seconds % SECONDS[unit]).any())
        return cls(next(whole_units, "s"), stamps)

    def in_unit(self, unit: str | None) -> Self:
        """Make it count in a model's unit, which dates cannot do without."""
        if unit is None and self.stamps.dtype.kind not in "iuf":
            raise ValueError(
                "The data have dates, but the model has no time unit. Give it one, "
                "such as time_unit='D'."
            )
        return replace(self, unit=unit)

    def read(self, stamps: ArrayLike) -> Array:
        """Convert stamps to numbers of `unit` since the first. Missing ones become NaN."""
        stamps = np.asarray(stamps)
        if self.zone:
            local = replace(self, zone=None, stamps=wall_clock(self.stamps, self.zone))
            return local.read(wall_clock(stamps, self.zone))
        is_present = ~pd.isna(stamps)
        numbers = np.full(stamps.shape, np.nan)
        if is_present.any():
            numbers[is_present] = self._read(stamps[is_present])
        return numbers

    def labelled(self, stamps: xr.Variable) -> xr.Variable:
        """Read stamps, keeping their dimensions."""
        return xr.Variable(stamps.dims, self.read(stamps.values))

    def _read(self, stamps: Array) -> Array:
        """Read a flat array of stamps, none of which is missing."""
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
        """Count months, so that monthly data are whole ones apart wherever each is stamped."""
        anchor = _calendar_anchor(self.stamps) or _Anchor("months", 0.0, 0.0, 0.0)
        month, day, length = _calendar_months(np.append(self.stamps[:1], stamps))
        days_late = day - anchor.share * length - anchor.days
        is_on_time = np.abs(days_late) <= anchor.scatter + 1e-9
        position = month + np.where(is_on_time, 0.0, days_late / length)
        return position[1:] - position[0]

    def duration(self, value: Duration) -> float:
        """Convert a duration to this clock's unit. A number is in it already."""
        if not is_duration(value):
            return float(cast(float, value))
        if self.unit is None:
            raise ValueError(
                f"The duration {value!r} cannot be compared with times that are plain numbers. "
                "Give a number, or give the time coordinate a units attribute."
            )
        return float(pd.Timedelta(value) / pd.Timedelta(1, "s")) * unit_ratio("s", self.unit)


def check_distinct(name: str, stamps: Array) -> None:
    """Refuse a time coordinate that repeats a stamp."""
    index = pd.Index(stamps[~pd.isna(stamps)])
    if index.has_duplicates:
        raise ValueError(
            f"The time coordinate {name!r} has duplicate stamps, such as "
            f"{index[index.duplicated()][0]}. Remove them with drop_duplicates, or average them "
            f"with groupby({name!r}).mean()."
        )
