"""Empirical variograms of labelled data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Data
from xvario.runtime.errors import whole_number
from xvario.transforms.apply import TransformLike
from xvario.variogram import result
from xvario.variogram.estimators.catalogue import EstimatorLike, as_estimator, statistic_for
from xvario.variogram.lags.bins import BinsLike
from xvario.variogram.lags.directions import DirectionLike
from xvario.variogram.paired_data import prepare
from xvario.variogram.setup.layout import Pool


def estimate(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    bins: BinsLike = 15,
    max_lag: float | str | None = None,
    estimator: EstimatorLike = "matheron",
    pool: Pool = None,
    direction: DirectionLike = None,
    time_lags: Any = None,
    drift: DriftLike = None,
    transform: TransformLike = None,
    sample: float | None = None,
    seed: int | None = 0,
    coords: Names = None,
    metric: MetricLike = None,
) -> xr.Dataset:
    """Estimate the variogram: one for each index of the dimensions that are not space.

    Chunked data give a lazy result. Only ``bins="stable_entropy"`` and a transform that has to
    be fitted read values at the call.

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
    direction
        Degrees clockwise from north, a list of them, or `Direction`.
    time_lags
        Pair across time: 0 to this many steps, up to a duration, at a list of lags, or in `Bins`.
    drift
        Use the least-squares residuals from ``"linear"``, ``"quadratic"``, variables, or functions
        of the coordinates. Each step has its own fit, unless there are `time_lags`.
    transform
        ``"log"``, ``"box-cox"``, ``"yeo-johnson"``, ``"modulus"``, ``"manly"``,
        ``"normal-score"``, or an object such as `BoxCox` or `Indicator`.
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

    Examples
    --------
    >>> import numpy as np, xarray as xr, xvario as xv
    >>> line = xr.DataArray([1, np.nan, 3, 6], {"x": [0, 1, 2, 3]})
    >>> line.vario.estimate(bins=[0, 1, 2, 3]).semivariance.values.round(9)
    array([ 4.5,  2. , 12.5])
    """
    chosen = as_estimator(estimator)
    study = prepare(
        data, var, bins=bins, max_lag=max_lag, pool=pool, direction=direction, time_lags=time_lags,
        drift=drift, transform=transform, sample=sample, seed=seed, coords=coords, metric=metric,
    )  # fmt: skip
    return study.measure(statistic_for(chosen, study.classes.size))


def variogram_map(
    data: Data,
    var: str | None = None,
    *,
    bins: int = 10,
    max_lag: float | str | None = None,
    estimator: EstimatorLike = "matheron",
    pool: Pool = None,
    drift: DriftLike = None,
    transform: TransformLike = None,
    sample: float | None = None,
    seed: int | None = 0,
    coords: Names = None,
) -> xr.Dataset:
    """Estimate the variogram for each offset east and north, which shows anisotropy at a glance.

    There are `bins` square cells on each side of the central one, the last centred on `max_lag`.
    A pair counts in its cell and in the opposite one. The other arguments are those of `estimate`.

    Returns
    -------
    xarray.Dataset
        ``semivariance``, ``pairs`` and the mean ``distance``, over ``lag_y`` and ``lag_x``.
    """
    chosen, half = as_estimator(estimator), whole_number("bins", bins)
    study = prepare(
        data, var, bins=1, max_lag=max_lag, pool=pool, drift=drift, transform=transform,
        sample=sample, seed=seed, coords=coords,
    )  # fmt: skip
    frame = study.classes.frame
    if len(frame.names) != 2:
        raise ValueError(f"A variogram map needs two coordinates; the data are {frame.describe()}.")
    cell = study.settings["max_lag"] / half
    corner = np.sqrt(2) * (half + 0.51) * cell
    classes = replace(study.classes, limits=np.array([-1.0, corner]), cell=cell, half_cells=half)
    study = replace(study, classes=classes, axes=result.map_axes(classes))
    return study.measure(statistic_for(chosen, classes.size))
