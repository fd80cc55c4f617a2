"""Predictive distribution: a normal, and a rising map back to the data's units.

Kriging gives Y ~ N(m, v) in the space of a transform, and the variable is g(Y), where g is the
transform's inverse. A rising map keeps the order of values, so every quantile maps through it:

    quantile(p) = g(m + Φ⁻¹(p) √v),   and the median is g(m).

A mean does not map through, except where g is linear. For g = exp it is exp(m + v / 2), less a
correction if the mean of Y was estimated (Chilès and Delfiner 2012, on lognormal kriging).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.field import elementwise
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Array, Numeric
from xvario.transforms.normalizers import Indicator, NormalScore, Transform

# Some inverses reach infinity at a finite y, which the tail of a normal passes. They are capped
# this many times the span of the data beyond its ends.
_SPANS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class BackTransform:
    """g, which takes a kriged value to the median. It is held between `floor` and `ceiling`."""

    transform: Transform | None = None
    floor: Numeric = -np.inf
    ceiling: Numeric = np.inf

    @classmethod
    def of(cls, transform: Transform | None, observed: xr.Variable) -> Self:
        if transform is None or not transform.has_pole:
            return cls(transform=transform)
        low, high = observed.min().astype(np.float64), observed.max().astype(np.float64)
        margin = _SPANS * (high - low).where(high > low, np.inf)
        return cls(transform=transform, floor=low - margin, ceiling=high + margin)

    @property
    def may_overflow(self) -> bool:
        return not isinstance(self.transform, NormalScore | Indicator | None)

    def has_overflowed(self, mapped: xr.Variable) -> xr.Variable:
        return (mapped <= self.floor) | (mapped >= self.ceiling)

    def __call__(self, values: xr.Variable) -> xr.Variable:
        if self.transform is None:
            return values
        if isinstance(self.transform, Indicator):
            return _as_probabilities(values) if self.transform.ordered else values
        return elementwise(_inverse, values, self.floor, self.ceiling, transform=self.transform)


def _inverse(values: Array, floor: Array, ceiling: Array, transform: Transform) -> Array:
    with np.errstate(over="ignore"):
        return np.clip(transform.inverse(values), floor, ceiling)


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictiveDistribution:
    """`centre` and `variance` are those of the normal."""

    centre: xr.Variable
    variance: xr.Variable
    back: BackTransform

    def quantiles(self, levels: xr.Variable) -> xr.Variable:
        deviations = levels.copy(data=scipy.special.ndtri(levels.values)) * self.variance**0.5
        return self.back(deviations + self.centre)

    def lognormal_mean(self, lagrange: xr.Variable) -> xr.Variable:
        return self.back(self.centre + self.variance / 2 - lagrange)

    def zscores(self, transformed: xr.Variable, errors: xr.Variable) -> xr.Variable:
        """Of values that were observed with these error variances."""
        spread = (self.variance + errors) ** 0.5
        return (transformed - self.centre) / spread.where(spread > 0)


def _as_probabilities(values: xr.Variable) -> xr.Variable:
    if "threshold" not in values.dims:
        return values.clip(0.0, 1.0)
    ordered = xr.apply_ufunc(
        _order_probabilities,
        values.chunk({"threshold": -1}) if is_lazy(values) else values,
        input_core_dims=[["threshold"]],
        output_core_dims=[["threshold"]],
        dask="parallelized",
        output_dtypes=[np.float64],
    )
    return ordered.transpose(*values.dims)


def _order_probabilities(probabilities: Array) -> Array:
    """The mean of an upward and a downward correction (Deutsch and Journel 1998)."""
    clipped = np.clip(probabilities, 0.0, 1.0)
    downward = np.fmin.accumulate(clipped[..., ::-1], axis=-1)[..., ::-1]
    return np.where(
        np.isnan(clipped), np.nan, (np.fmax.accumulate(clipped, axis=-1) + downward) / 2
    )
