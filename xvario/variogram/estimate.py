"""Empirical variograms of labelled data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike, OfCoordinates
from xvario.inputs.field import Companion, Data
from xvario.inputs.zones import ZonesLike
from xvario.latent.trend import TrendLike
from xvario.runtime.errors import whole_number
from xvario.transforms.apply import TransformLike
from xvario.variogram import result
from xvario.variogram.estimators.catalogue import EstimatorLike, as_estimator, statistic_for
from xvario.variogram.lags.bins import BinsLike
from xvario.variogram.lags.directions import DirectionLike
from xvario.variogram.lags.time_lags import TimeLagsLike
from xvario.variogram.pairing_up import pair_up
from xvario.variogram.setup.layout import Pool
from xvario.variogram.setup.options import VariogramOptions
from xvario.variogram.setup.subsets import WindowLike


def estimate(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    bins: BinsLike = 15,
    max_lag: float | str | None = None,
    estimator: EstimatorLike = "matheron",
    pool: Pool = None,
    direction: DirectionLike = None,
    time_lags: TimeLagsLike = None,
    vertical_lags: BinsLike | None = None,
    window: WindowLike = None,
    zones: ZonesLike = None,
    weights: Companion | None = None,
    mean: Companion | OfCoordinates | None = None,
    drift: DriftLike = None,
    trend: TrendLike = None,
    transform: TransformLike = None,
    sample: float | None = None,
    seed: int | None = 0,
    coords: Names = None,
    metric: MetricLike = None,
) -> xr.Dataset:
    """Estimate the variogram: one for each index of the dimensions that are not space.

    The semivariance says how much values differ with their distance. For the N pairs of a bin it
    is γ = Σ (zᵢ - zⱼ)² / 2N, in the data's units squared. `fit` turns it into a model.

    Chunked data give a lazy result. Only ``bins="stable_entropy"``, a learned trend, and a
    transform that has to be fitted read values at the call.

    Parameters
    ----------
    data
        The observations. NaN is missing.
    var
        The variable. A list gives all cross-variograms, over ``variable`` and ``other_variable``.
    bins
        A number, edges, the name of a rule, a function, or `Bins`.
    max_lag
        A distance (km on the sphere), ``"median"``, ``"mean"``, or a share of the largest distance
        such as ``"60%"``. By default a third of the extent's diagonal.
    estimator
        ``"matheron"``, ``"cressie"``, ``"dowd"``, ``"genton"``, ``"madogram"``, ``"percentile"``,
        ``"entropy"``, ``"minmax"``, ``"covariance"``, a function of the absolute increments of a
        bin, or an `Estimator`.
    pool
        Dimensions whose pairs are summed into one variogram. Steps are not paired with each other.
        ``"time.month"``, or a coordinate along such a dimension, gives one for each group.
    direction
        Degrees clockwise from north, a list of them, or `Direction`.
    time_lags
        Pair across time: 0 to this many steps, up to a duration, at a list of lags, or in `Bins`.
    vertical_lags
        Classes of the third coordinate, as `bins`; ``lag`` is then horizontal. With longitude and
        latitude there are 10 by default.
    window
        A radius, or a `Window`: one variogram about each of many centres.
    zones
        A variable, polygons or `Zones`. No pair crosses from one zone into another.
    weights
        ``"area"`` for grid cells, ``"decluster"`` for crowded stations, or a variable. A pair
        counts wᵢ wⱼ in all means; ``pairs`` stays the plain count.
    mean
        A background to take off after any transform, as for `krige`. One on a grid of its own is
        interpolated to the observations.
    drift
        Use the least-squares residuals from ``"linear"``, ``"quadratic"``, variables, or functions
        of the coordinates. Each step has its own fit, unless there are `time_lags`.
    trend
        Use the residuals from a trend, as `krige` takes it off. Those of `Learned`, or of a
        scikit-learn regressor, are out of fold.
    transform
        ``"log"``, ``"box-cox"``, ``"yeo-johnson"``, ``"modulus"``, ``"manly"``,
        ``"normal-score"``, ``"censored"``, ``"classes"``, or an object such as `BoxCox` or
        `Indicator`.
    sample, seed
        Use only this many of the valid locations, or this share of all, drawn with this seed.
    coords
        The names of the spatial coordinates, east first, if they cannot be found.
    metric
        ``"great_circle"``, a name from `scipy.spatial.distance`, or a function of two points.

    Returns
    -------
    xarray.Dataset
        ``semivariance``, ``pairs`` and the mean ``distance``, over ``lag``.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xvario as xv
    >>> line = xr.DataArray([1, np.nan, 3, 6], {"x": [0, 1, 2, 3]})
    >>> line.vario.estimate(bins=[0, 1, 2, 3]).semivariance.values.round(9)
    array([ 4.5,  2. , 12.5])
    """
    chosen = as_estimator(estimator)
    options = VariogramOptions(
        bins=bins,
        max_lag=max_lag,
        pool=pool,
        direction=direction,
        time_lags=time_lags,
        vertical_lags=vertical_lags,
        window=window,
        zones=zones,
        weights=weights,
        mean=mean,
        drift=drift,
        trend=trend,
        transform=transform,
        sample=sample,
        seed=seed,
        coords=coords,
        metric=metric,
    )
    paired = pair_up(data, var, options)
    return paired.measure(statistic_for(chosen, paired.classes.size))


def variogram_map(
    data: Data,
    var: str | None = None,
    *,
    bins: int = 10,
    max_lag: float | str | None = None,
    estimator: EstimatorLike = "matheron",
    pool: Pool = None,
    window: WindowLike = None,
    zones: ZonesLike = None,
    weights: Companion | None = None,
    mean: Companion | OfCoordinates | None = None,
    drift: DriftLike = None,
    trend: TrendLike = None,
    transform: TransformLike = None,
    sample: float | None = None,
    seed: int | None = 0,
    coords: Names = None,
) -> xr.Dataset:
    """Estimate the variogram for each offset east and north, which shows anisotropy at a glance.

    The semivariance of each cell is that of the pairs whose offset lies in it, or in the opposite
    cell. It rises most slowly along the major axis, which `fit` finds from this result.

    Parameters
    ----------
    bins
        The number of square cells on each side of the central one.
    max_lag
        The centre of the last cell, as for `estimate`.
    data, var, estimator, pool, window, zones, weights, mean, drift, trend, transform, sample
        As for `estimate`.
    seed, coords
        As for `estimate`.

    Returns
    -------
    xarray.Dataset
        ``semivariance``, ``pairs`` and the mean ``distance``, over ``lag_y`` and ``lag_x``.

    References
    ----------
    Marcotte (1996), Fast variogram computation with FFT, Computers & Geosciences 22.

    Examples
    --------
    >>> import xvario as xv
    >>> dict(xv.datasets.soil_samples().vario.variogram_map("zinc", bins=4).sizes)
    {'lag_y': 9, 'lag_x': 9}
    """
    chosen = as_estimator(estimator)
    half = whole_number("bins", bins)
    options = VariogramOptions(
        bins=1,
        max_lag=max_lag,
        pool=pool,
        drift=drift,
        trend=trend,
        transform=transform,
        sample=sample,
        seed=seed,
        coords=coords,
        window=window,
        zones=zones,
        weights=weights,
        mean=mean,
    )
    paired = pair_up(data, var, options)
    space = paired.fields[0].locations.space
    if len(space.names) != 2:
        raise ValueError(f"A variogram map needs two coordinates; the data are {space.describe()}.")
    cell = paired.settings["max_lag"] / half
    corner = np.sqrt(2) * (half + 0.51) * cell  # just beyond the outer corner of the last cell
    classes = replace(paired.classes, limits=np.array([-1.0, corner]), cell=cell, half_cells=half)
    paired = replace(paired, classes=classes, axes=result.map_axes(classes))
    return paired.measure(statistic_for(chosen, classes.size))
