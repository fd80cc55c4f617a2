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
_MOST_STEPS_IN_SHORTEST_GAP = 4

# Stamps have a usual step if this share of at least so many gaps is within a fifth of it.
_USUAL_SHARE = 0.6
_FEWEST_GAPS = 4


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
        """Read the argument `time_lags` for data with these stamps.

        One number or duration means all steps up to it. A list gives exact lags if the stamps are
        evenly spaced, and bin edges otherwise; `Bins` always give edges. Where the stamps keep to a
        step only roughly, elapsed times are rounded to whole steps.
        """
        is_binned = isinstance(time_lags, Bins)
        given: Numeric = time_lags.bins if isinstance(time_lags, Bins) else time_lags
        is_single = not np.ndim(given)
        entries = [given] if is_single else list(given)
        has_durations = any(map(is_duration, entries))
        clock = Clock.of(time, calendar_steps=not has_durations)
        has_dates = clock.stamps.dtype.kind not in "iuf"
        times, tolerance = _times_and_tolerance(clock, time)
        step = _common_step(times, tolerance)
        usual_step = _usual_step(times, step, tolerance)

        counts_steps = has_dates and all(map(is_integer, entries))
        if usual_step and not is_binned and (is_single or counts_steps):
            if is_single:
                last = given if is_integer(given) else round(clock.duration(given) / usual_step)
                steps = _steps_up_to(last)
            else:
                steps = np.array(entries)
            checked_edges([*steps, steps[-1] + 1])
            lower = np.where(steps > 0, steps - 0.5, 0) * usual_step
            upper = np.where(steps > 0, steps + 0.5, 0) * usual_step
            return cls(clock, lower, upper, tolerance)

        if is_single:
            if step is None:
                raise ValueError(
                    f"time_lags={time_lags!r} needs evenly spaced stamps, gaps allowed, and these "
                    "are not. Give bin edges, as in time_lags=xv.Bins(['0h', '6h', '12h'])."
                )
            last = given if is_integer(given) else int(clock.duration(given) / step + 1e-9)
            lags = _steps_up_to(last) * step
            return cls(clock, lags, lags, tolerance)

        lags = np.array([clock.duration(entry) for entry in entries])
        if step and has_dates and not has_durations:  # beside dates, plain numbers count steps
            lags = lags * step
        checked_edges(lags if len(lags) != 1 else [*lags, lags[0] + 1])
        if step is not None and not is_binned:
            return cls(clock, lags, lags, tolerance)
        closed = time_lags.closed if isinstance(time_lags, Bins) else "right"
        return cls(clock, np.append(0.0, lags[:-1]), np.append(0.0, lags[1:]), tolerance, closed)

    @classmethod
    def simultaneous(cls, time: xr.Variable) -> Self:
        """Make the one class of time lag 0, which pairs only observations of the same time."""
        clock = Clock.of(time)
        return cls(clock, np.zeros(1), np.zeros(1), _times_and_tolerance(clock, time)[1])

    @property
    def limits(self) -> Array:
        """Give half-open intervals, over (class, lower or upper), that allow for rounding."""
        shift = self.tolerance if self.closed == "right" else -self.tolerance
        binned = np.column_stack(
            [np.maximum(self.lower + shift, self.tolerance), self.upper + shift]
        )
        exact = np.column_stack([self.lower - self.tolerance, self.upper + self.tolerance])
        return np.where((self.lower == self.upper)[:, None], exact, binned)

    def labels(self) -> dict[str, xr.Variable]:
        """Make the result's coordinates: timedeltas for dates with a fixed unit, else numbers."""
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
    """Return the distinct times as numbers, and the rounding error of a difference of two.

    That error is never taken to be more than a quarter of the shortest gap.
    """
    times = clock.read(clock.stamps)
    magnitude = np.abs(clock.stamps).max() if clock.stamps.dtype.kind == "f" else times[-1]
    precision = np.finfo(time.dtype if time.dtype.kind == "f" else np.float64).eps
    shortest_gap = np.diff(times).min(initial=np.inf)
    rounding = max(8 * precision * magnitude, 1e-12 * min(shortest_gap, 1))
    return times, float(min(rounding, shortest_gap / 4))


def _steps_up_to(last: object) -> Array:
    return np.arange(whole_number("time_lags", last, 0) + 1)


def _common_step(times: Array, tolerance: float) -> float | None:
    """Find the step that all stamps are multiples of, if they fill that lattice well enough."""
    if len(times) < 2:
        return 1.0
    gaps = np.diff(times)
    for divisor in range(1, _MOST_STEPS_IN_SHORTEST_GAP + 1):
        counts = np.rint(gaps / gaps.min() * divisor)
        step = times[-1] / counts.sum()
        if np.abs(gaps - counts * step).max() <= tolerance and np.median(counts) <= _SPARSEST:
            return float(step)
    return None


def _usual_step(times: Array, common_step: float | None, tolerance: float) -> float | None:
    """Find the step that most stamps roughly keep to, if a few spoil any exact one.

    An exact `common_step` counts as spoilt if hardly any gap is that short.
    """
    gaps = np.diff(times)
    if len(gaps) < _FEWEST_GAPS:
        return None
    if common_step is not None:
        single_steps = (np.abs(gaps - common_step) <= tolerance).sum()
        if single_steps > max(2, len(gaps) / 10):
            return None
    median_gap = float(np.quantile(gaps, 0.5, method="lower"))
    is_near_median = np.abs(gaps - median_gap) <= median_gap / 5
    return median_gap if is_near_median.mean() >= _USUAL_SHARE else None
