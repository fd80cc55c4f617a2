"""From ``time_lags=`` to classes of elapsed time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import xarray as xr

from xvario.inputs.times import LONG_NAMES, SECONDS, Clock, Duration, is_duration
from xvario.runtime.errors import is_integer, whole_number
from xvario.runtime.types import Array, Numeric
from xvario.variogram.lags.bins import Bins, checked_edges

TimeLagsLike: TypeAlias = Duration | Sequence[Duration] | Bins | None

# Stamps with more than this many empty steps between neighbours, on average, are irregular.
_SPARSEST = 20


@dataclass(frozen=True, eq=False)
class TimeLags:
    """Class k holds the elapsed times in (lower[k], upper[k]], or that one if they are equal."""

    clock: Clock
    lower: Array
    upper: Array
    tolerance: float
    closed: str = "right"

    @classmethod
    def parse(cls, time_lags: TimeLagsLike, time: xr.Variable) -> Self:
        given: Numeric = time_lags.bins if isinstance(time_lags, Bins) else time_lags
        entries = list(given) if np.ndim(given) else [given]
        clock = Clock.of(time, calendar_steps=not any(map(is_duration, entries)))
        times, tolerance = _times_and_tolerance(clock, time)
        step = _common_step(times, tolerance)
        usual = _usual_step(times, step, tolerance)
        counts_steps = clock.stamps.dtype.kind not in "iuf" and all(map(is_integer, entries))
        if usual and not isinstance(time_lags, Bins) and (counts_steps or not np.ndim(given)):
            last = given if all(map(is_integer, entries)) else round(clock.duration(given) / usual)
            steps = (
                np.array(entries)
                if np.ndim(given)
                else np.arange(whole_number("time_lags", last, 0) + 1)
            )
            checked_edges([*steps, steps[-1] + 1])
            lower, upper = (np.where(steps > 0, steps + half, 0) * usual for half in (-0.5, 0.5))
            return cls(clock, lower, upper, tolerance)
        if not np.ndim(given):
            if step is None:
                raise ValueError(
                    f"time_lags={time_lags!r} needs evenly spaced stamps, gaps allowed, and these "
                    "are not. Give bin edges, as in time_lags=xv.Bins(['0h', '6h', '12h'])."
                )
            last = given if is_integer(given) else int(clock.duration(given) / step + 1e-9)
            lags = np.arange(whole_number("time_lags", last, 0) + 1) * step
            return cls(clock, lags, lags, tolerance)
        in_steps = (
            step and clock.stamps.dtype.kind not in "iuf" and not any(map(is_duration, entries))
        )
        lags = np.array([clock.duration(entry) for entry in entries]) * (step if in_steps else 1)
        checked_edges(lags if len(lags) != 1 else [*lags, lags[0] + 1])
        if step is not None and not isinstance(time_lags, Bins):
            return cls(clock, lags, lags, tolerance)
        closed = time_lags.closed if isinstance(time_lags, Bins) else "right"
        return cls(clock, np.append(0.0, lags[:-1]), np.append(0.0, lags[1:]), tolerance, closed)

    @classmethod
    def simultaneous(cls, time: xr.Variable) -> Self:
        clock = Clock.of(time)
        return cls(clock, np.zeros(1), np.zeros(1), _times_and_tolerance(clock, time)[1])

    @property
    def limits(self) -> Array:
        """Half-open intervals, over (class, lower or upper), that allow for rounding."""
        shift = self.tolerance if self.closed == "right" else -self.tolerance
        binned = np.column_stack(
            [np.maximum(self.lower + shift, self.tolerance), self.upper + shift]
        )
        exact = np.column_stack([self.lower - self.tolerance, self.upper + self.tolerance])
        return np.where((self.lower == self.upper)[:, None], exact, binned)

    def labels(self) -> dict[str, xr.Variable]:
        unit = self.clock.unit
        centres = (self.lower + self.upper) / 2
        values = {"time_lag": centres, "time_lag_lower": self.lower, "time_lag_upper": self.upper}
        attrs = {"long_name": "time lag"}
        if self.clock.stamps.dtype.kind not in "iuf" and unit in SECONDS:
            nanoseconds = {
                name: np.rint(lags * SECONDS[unit] * 1e9) for name, lags in values.items()
            }
            values = {name: lags.astype("timedelta64[ns]") for name, lags in nanoseconds.items()}
        elif unit and unit not in LONG_NAMES:  # xarray would read "hours" back as a timedelta
            attrs["units"] = unit
        return {name: xr.Variable("time_lag", lags, attrs) for name, lags in values.items()}


def _times_and_tolerance(clock: Clock, time: xr.Variable) -> tuple[Array, float]:
    times = clock.read(clock.stamps)
    size = np.abs(clock.stamps).max() if clock.stamps.dtype.kind == "f" else times[-1]
    precision = np.finfo(time.dtype if time.dtype.kind == "f" else np.float64).eps
    gap = np.diff(times).min(initial=np.inf)
    return times, float(min(max(8 * precision * size, 1e-12 * min(gap, 1)), gap / 4))


def _common_step(times: Array, tolerance: float) -> float | None:
    """The step that all stamps are whole multiples of, if they fill that lattice well enough."""
    if len(times) < 2:
        return 1.0
    gaps = np.diff(times)
    for divisor in range(1, 5):
        counts = np.rint(gaps / gaps.min() * divisor)
        step = times[-1] / counts.sum()
        if np.abs(gaps - counts * step).max() <= tolerance and np.median(counts) <= _SPARSEST:
            return float(step)
    return None


def _usual_step(times: Array, common: float | None, tolerance: float) -> float | None:
    """The step that most stamps keep to within a fifth, if a few spoil any exact one.

    Elapsed times are then rounded to whole steps.
    """
    gaps = np.diff(times)
    if len(gaps) < 4:
        return None
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    is_rare = common is None or (np.abs(gaps - common) <= tolerance).sum() <= max(2, len(gaps) / 10)
    is_usual = np.mean(np.abs(gaps - usual) <= usual / 5) >= 0.6
    return usual if is_usual and is_rare else None
