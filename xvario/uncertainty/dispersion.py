"""Dispersion functions: variograms of a window that moves through time (Mälicke et al. 2020).

Each location's series is averaged over the window, and the variogram of those means describes the
spatial pattern of that period. An error ε of each mean is one of √2 ε in each increment dᵢ, so to
first order the estimate γ̂ has the error √2 ε √Σ(∂γ̂/∂dᵢ)².
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.inputs.coordinates import Names
from xvario.inputs.field import Data, Field, read_field
from xvario.kriging.setup.matching import in_time_order
from xvario.runtime.errors import positive_number, whole_number
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike
from xvario.variogram.estimators.catalogue import (
    Estimator,
    EstimatorLike,
    as_estimator,
    statistic_for,
)
from xvario.variogram.estimators.means import cressie_bias
from xvario.variogram.lags.bins import Bins, BinsLike
from xvario.variogram.paired_data import PairedData
from xvario.variogram.pairing_up import pair_up
from xvario.variogram.setup.options import VariogramOptions

_EQUAL_COUNTS = Bins(10, "uniform")

# An increment below this share of the largest is a tie: it is zero but for round-off.
_TIE = 1e-9


def dispersion(
    data: Data,
    var: str | None = None,
    *,
    window: int = 30,
    stride: int = 1,
    min_steps: int | None = None,
    error: float | None = None,
    bins: BinsLike = _EQUAL_COUNTS,
    max_lag: float | str | None = None,
    estimator: EstimatorLike = "cressie",
    transform: TransformLike = None,
    coords: Names = None,
) -> xr.Dataset:
    """Estimate a variogram of the moving mean at each position of a window, labelled by its start.

    It shows how a spatial pattern changes with time: γ(h, t) is the variogram of each location's
    mean over the steps t to t + window - 1. `cluster_variograms` finds the patterns that recur.

    Parameters
    ----------
    window, stride
        The window's length, and how far it moves, in steps.
    min_steps
        A location needs this many values in a window; by default half of it.
    error
        The standard error of each mean, in the data's units. It is propagated, to first order,
        into ``uncertainty``; the estimator must be Cressie's or Matheron's.
    data, var, bins, max_lag, estimator, transform, coords
        As for `estimate`. By default there are ten bins of equal counts, so that none is empty.

    Returns
    -------
    Dataset
        As from `estimate`, over time and ``lag``, in the data's units squared.

    References
    ----------
    Mälicke et al. (2020), Soil moisture: variable in space but redundant in time, HESS 24.

    Examples
    --------
    >>> import xvario as xv
    >>> network = xv.datasets.sensor_network(stations=20, days=12)
    >>> xv.dispersion(network, "pm10", window=6, stride=3, bins=4).sizes["time"]
    3
    """
    field = read_field(data, var, coords=coords)
    time_dim = _time_dimension(field)
    if field.time:
        field = in_time_order(field)
    windows = _moving_means(field, time_dim, window, stride, min_steps)
    options = VariogramOptions(bins=bins, max_lag=max_lag, transform=transform, coords=coords)
    paired = pair_up(windows, field.name, options)
    chosen = as_estimator(estimator)
    result = paired.measure(statistic_for(chosen, paired.classes.size)).assign_attrs(window=window)
    if error is not None:
        if transform is not None:
            raise ValueError("error is propagated only without a transform. Leave out one of them.")
        result["uncertainty"] = _propagated_error(paired, chosen, error)
        label = {"long_name": "propagated measurement error"}
        result["uncertainty"].attrs = result["semivariance"].attrs | label
    return result


def _time_dimension(field: Field) -> Hashable:
    """Find the dimension of the series: that of their times, or else the only one beside space."""
    dims = field.dataset.variables[field.time].dims if field.time else field.kept
    if len(dims) != 1 or dims[0] not in field.kept:
        raise ValueError(
            f"dispersion needs series over a time dimension, but {field.name!r} has "
            f"{field.values.dims}."
        )
    return dims[0]


def _moving_means(
    field: Field, dim: Hashable, window: int, stride: int, min_steps: int | None
) -> xr.Dataset:
    """Average the field over each position of a window along `dim`, labelled by its first step.

    A mean of fewer than `min_steps` values is NaN. By default that is half of the window.
    """
    steps = field.values.sizes[dim]
    if whole_number("window", window) > steps:
        raise ValueError(f"window={window} exceeds the {steps} steps that there are.")
    if min_steps is None:
        min_steps = math.ceil(window / 2)
    min_steps = whole_number("min_steps", min_steps)
    stride = whole_number("stride", stride)

    series = xr.DataArray(field.values.astype(np.float64))
    if field.is_lazy:  # dask needs chunks that are at least as long as the window
        series = series.chunk({dim: max(window, *series.chunksizes[dim])})
    trailing_means = series.rolling({dim: window}, min_periods=min_steps).mean()
    last_steps = slice(window - 1, None, stride)
    first_steps = slice(0, steps - window + 1, stride)
    means = trailing_means.isel({dim: last_steps}).transpose(*field.values.dims)
    windows = field.dataset.isel({dim: first_steps})
    windows[field.name] = windows[field.name].copy(data=means.data)
    return windows


def _propagated_error(paired: PairedData, estimator: Estimator, error: float) -> xr.DataArray:
    """Propagate an independent standard `error` of each value into each bin's semivariance."""
    if estimator.method not in ("cressie", "matheron"):
        raise ValueError(
            "error is propagated through Cressie's or Matheron's estimator only. Use one of them."
        )
    propagation = _Propagation(
        is_cressie=estimator.method == "cressie", error=positive_number("error", error)
    )
    measured = paired.measure(statistic_for(as_estimator(propagation), paired.classes.size))
    # A large bin is measured on a sample of its pairs, and the error falls as 1 / √pairs.
    sampled_share = measured["sampled_pairs"] / measured["pairs"].where(measured["pairs"] > 0)
    return measured["semivariance"] * sampled_share**0.5


@dataclass(frozen=True)
class _Propagation:
    """An estimator that returns the standard error of Cressie's or Matheron's: √2 ε |∇γ̂|.

    For N absolute increments d, the derivative ∂γ̂/∂dᵢ is dᵢ / N for Matheron's estimator. For
    Cressie's it is mean(√d)³ / (b N √dᵢ), where b is its correction for bias.
    """

    is_cressie: bool
    error: float

    def __call__(self, absolute_increments: Array) -> float:
        count = len(absolute_increments)
        if self.is_cressie:
            # The root has no finite slope at 0, so ties are left out.
            untied = absolute_increments[absolute_increments > _TIE * absolute_increments.max()]
            factor = np.sqrt(absolute_increments).mean() ** 3 / cressie_bias(np.array(count))
            gradient_length = factor * np.sqrt((1 / untied).sum()) / count
        else:
            gradient_length = np.linalg.norm(absolute_increments) / count
        return float(gradient_length * np.sqrt(2) * self.error)
