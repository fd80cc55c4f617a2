"""The stretch of a series that a target may be kriged from."""

from dataclasses import dataclass

import numpy as np

from xvario.runtime.types import Array

_ROUNDING = 1e-9  # of the shortest step: a target this close to an observed time is at it


@dataclass(frozen=True, kw_only=True)
class TimeWindow:
    """Limits the observed times that a target may use: to `radius`, or to `steps` on each side."""

    radius: float | None
    steps: int | None

    def indices(self, observed: Array, times: Array) -> tuple[Array, Array]:
        """Find for each target time the first usable observed time, and the one after the last."""
        if self.radius is not None:
            first = observed.searchsorted(times - self.radius)
            return first, observed.searchsorted(times + self.radius, "right")
        steps = self.steps or len(observed)
        slack = _ROUNDING * np.diff(observed).min(initial=1.0)
        first = observed.searchsorted(times - slack) - steps
        last = observed.searchsorted(times + slack, "right") + steps
        return np.maximum(first, 0), np.minimum(last, len(observed))

    def spans(self, observed: Array | None, times: Array) -> Array | None:
        """Return the usable times over (target, first or last), or None if all are usable.

        Observations that are not series have no steps, so only a radius limits them.
        """
        if observed is None:
            return None if self.radius is None else times[:, None] + [-self.radius, self.radius]
        first, last = self.indices(observed, times)
        padded = np.r_[-np.inf, observed, np.inf]
        return np.column_stack([padded[first + 1], padded[last]])
