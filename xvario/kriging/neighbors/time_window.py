"""The stretch of a series that a target may be kriged from."""

from dataclasses import dataclass

import numpy as np

from xvario.runtime.types import Array


@dataclass(frozen=True, kw_only=True)
class TimeWindow:
    """The observed times that a target may use: within `radius`, or else `steps` to each side."""

    radius: float | None
    steps: int | None

    def indices(self, observed: Array, times: Array) -> tuple[Array, Array]:
        """For each target time, the first observed time and the one after the last."""
        if self.radius is not None:
            first = observed.searchsorted(times - self.radius)
            return first, observed.searchsorted(times + self.radius, "right")
        steps, slack = self.steps or len(observed), 1e-9 * np.diff(observed).min(initial=1.0)
        first, last = (
            observed.searchsorted(times - slack),
            observed.searchsorted(times + slack, "right"),
        )
        return np.maximum(first - steps, 0), np.minimum(last + steps, len(observed))

    def spans(self, observed: Array | None, times: Array) -> Array | None:
        """Over (target, first or last usable time). Without series, only a radius limits them."""
        if observed is None:
            return None if self.radius is None else times[:, None] + [-self.radius, self.radius]
        (first, last), padded = self.indices(observed, times), np.r_[-np.inf, observed, np.inf]
        return np.column_stack([padded[first + 1], padded[last]])
