"""Classes of the difference in a third coordinate, such as depth or pressure."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.inputs.metadata import storable
from xvario.runtime.types import Array, Attrs
from xvario.variogram.lags.bins import Bins


@dataclass(frozen=True, eq=False, kw_only=True)
class VerticalLags:
    """Vertical classes, by the rules of bins: a first one from 0 holds the pairs on one level."""

    edges: Array
    bins: Bins
    tolerance: float
    units: str | None

    @property
    def lower(self) -> Array:
        return self.edges[:-1]

    @property
    def upper(self) -> Array:
        return self.edges[1:]

    @property
    def limits(self) -> Array:
        """Give half-open intervals, over (class, lower or upper), that allow for rounding."""
        shifted = self.bins.limits(self.edges, self.tolerance)
        if self.edges[0] == 0:
            shifted[0] = -self.tolerance
        return np.column_stack([shifted[:-1], shifted[1:]])

    def attrs(self, long_name: str) -> Attrs:
        return storable({"long_name": long_name, "units": self.units})

    def labels(self) -> dict[str, xr.Variable]:
        values = {"": (self.lower + self.upper) / 2, "_lower": self.lower, "_upper": self.upper}
        return {
            f"vertical_lag{part}": xr.Variable("vertical_lag", lags, self.attrs("vertical lag"))
            for part, lags in values.items()
        }
