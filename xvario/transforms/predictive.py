"""Predictive distribution: a normal, and a rising map back to the data's units.

Kriging gives Y ~ N(m, v) in the space of a transform, and the variable is g(Y), where g is the
transform's inverse. A rising map keeps the order of values, so every quantile maps through it:

    quantile(p) = g(m + Φ⁻¹(p) √v),   and the median is g(m).

A mean does not map through, except where g is linear. For g = exp it is exp(m + v / 2), less a
correction if the mean of Y was estimated (Chilès and Delfiner 2012, on lognormal kriging).
"""

from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.field import elementwise
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Array
from xvario.transforms.normalizers import Indicator, Transform


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictiveDistribution:
    """`centre` and `variance` are those of the normal."""

    centre: xr.Variable
    variance: xr.Variable
    transform: Transform | None

    def quantiles(self, levels: xr.Variable) -> xr.Variable:
        deviations = levels.copy(data=scipy.special.ndtri(levels.values)) * self.variance**0.5
        return in_data_units(deviations + self.centre, self.transform)

    def lognormal_mean(self, lagrange: xr.Variable) -> xr.Variable:
        return in_data_units(self.centre + self.variance / 2 - lagrange, self.transform)

    def zscores(self, transformed: xr.Variable, errors: xr.Variable) -> xr.Variable:
        """Of values that were observed with these error variances."""
        spread = (self.variance + errors) ** 0.5
        return (transformed - self.centre) / spread.where(spread > 0)


def in_data_units(values: xr.Variable, transform: Transform | None) -> xr.Variable:
    """g: for a kriged value, the median. Kriged indicators are probabilities already."""
    if transform is None:
        return values
    if not isinstance(transform, Indicator):
        return elementwise(transform.inverse, values)
    if not transform.ordered or "threshold" not in values.dims:
        return values.clip(0.0, 1.0) if transform.ordered else values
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
