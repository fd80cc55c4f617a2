"""Dispersion functions: variograms of a window that moves through time (Mälicke et al. 2020).

Each location's series is averaged over the window, and the variogram of those means describes the
spatial pattern of that period. An error ε of each mean is one of √2 ε in each increment dᵢ, so to
first order the estimate γ̂ has the error √2 ε √Σ(∂γ̂/∂dᵢ)².
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.inputs.coordinates import Names
from xvario.inputs.field import Data, read_field
from xvario.kriging.setup.matching import in_time_order
from xvario.runtime.errors import positive_number, whole_number
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike
from xvario.variogram.estimators.catalogue import EstimatorLike, as_estimator, statistic_for
from xvario.variogram.estimators.means import cressie_bias
from xvario.variogram.lags.bins import Bins, BinsLike
from xvario.variogram.paired_data import pair_up
from xvario.variogram.setup.options import VariogramOptions

_EQUAL_COUNTS = Bins(10, "uniform")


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
    time = field.dataset.variables[field.time].dims if field.time else field.kept
    if len(time) != 1 or time[0] not in field.kept:
        raise ValueError(
            f"dispersion needs series over a time dimension, but {field.name!r} has "
            f"{field.values.dims}."
        )
    field, dim = in_time_order(field) if field.time else field, time[0]
    steps = field.values.sizes[dim]
    if whole_number("window", window) > steps:
        raise ValueError(f"window={window} exceeds the {steps} steps that there are.")
    least = whole_number("min_steps", -(-window // 2) if min_steps is None else min_steps)
    series = xr.DataArray(field.values.astype(np.float64))
    if field.is_lazy:
        series = series.chunk({dim: max(window, *series.chunksizes[dim])})
    moving = series.rolling({dim: window}, min_periods=least).mean()
    means = moving.isel({dim: slice(window - 1, None, whole_number("stride", stride))})
    windows = field.dataset.isel({dim: slice(0, steps - window + 1, stride)})
    windows[field.name] = windows[field.name].copy(data=means.transpose(*field.values.dims).data)
    options = VariogramOptions(bins=bins, max_lag=max_lag, transform=transform, coords=coords)
    paired = pair_up(windows, field.name, options)
    chosen = as_estimator(estimator)
    result = paired.measure(statistic_for(chosen, paired.classes.size)).assign_attrs(window=window)
    if error is not None:
        if chosen.method not in ("cressie", "matheron") or transform is not None:
            raise ValueError(
                "error is propagated through Cressie's or Matheron's estimator, without a "
                "transform."
            )
        propagation = _Propagation(chosen.method == "cressie", positive_number("error", error))
        found = paired.measure(statistic_for(as_estimator(propagation), paired.classes.size))
        shrink = (found["sampled_pairs"] / found["pairs"].where(found["pairs"] > 0)) ** 0.5
        result["uncertainty"] = found["semivariance"] * shrink
        label = {"long_name": "propagated measurement error"}
        result["uncertainty"].attrs = result["semivariance"].attrs | label
    return result


@dataclass(frozen=True)
class _Propagation:
    """The length of the estimator's gradient by the increments, times their error."""

    is_cressie: bool
    error: float

    def __call__(self, sizes: Array) -> float:
        count = len(sizes)
        if self.is_cressie:  # the root has no slope at 0, so ties are left out
            untied = sizes[sizes > 1e-9 * sizes.max()]
            factor = np.sqrt(sizes).mean() ** 3 / cressie_bias(np.array(count))
            slope = factor * np.sqrt((1 / untied).sum())
        else:
            slope = np.linalg.norm(sizes)
        return float(slope / count * np.sqrt(2) * self.error)
