"""Uncertainty bounds of an empirical variogram.

Matheron's estimate γ̂ is the mean of N halved squared increments. Were they independent, with the
standard deviation s, its bounds would be γ̂ ± z s / √N, with z a normal quantile. The other methods
estimate again many times and take quantiles: see `folds` and `replicates`.
"""

import numpy as np
import scipy
import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike, OfCoordinates
from xvario.inputs.field import Companion, Data
from xvario.inputs.zones import ZonesLike
from xvario.latent.refusals import Feature, refuse_pairs
from xvario.models.base import Model
from xvario.runtime.errors import choose, listing, whole_number
from xvario.runtime.hashing import resolve_seed
from xvario.runtime.types import Attrs
from xvario.transforms.apply import TransformLike
from xvario.uncertainty import folds as pair_folds
from xvario.uncertainty import replicates as resampling
from xvario.variogram.estimators import means
from xvario.variogram.estimators.catalogue import EstimatorLike, as_estimator, statistic_for
from xvario.variogram.lags.bins import BinsLike
from xvario.variogram.lags.directions import DirectionLike
from xvario.variogram.lags.time_lags import TimeLagsLike
from xvario.variogram.paired_data import PairedData
from xvario.variogram.pairing_up import pair_up
from xvario.variogram.setup.layout import Pool
from xvario.variogram.setup.options import VariogramOptions
from xvario.variogram.setup.subsets import WindowLike

# The arguments that each method takes, of those that not all methods share.
_METHOD_ARGUMENTS = {
    "normal": (),
    "kfold": ("replicates", "folds"),
    "monte_carlo": (
        "replicates",
        "error_bounds",
        "standard_error",
        "standard_deviation",
        "correct",
    ),
    "simulation": ("replicates", "model"),
    "bootstrap": ("replicates", "block_length"),
}

_DEFAULT_REPLICATES = {"kfold": 100, "monte_carlo": 200, "simulation": 200, "bootstrap": 1000}
_DEFAULT_FOLDS = 5


def bounds(
    data: Data,
    var: str | None = None,
    *,
    method: str = "normal",
    level: float = 0.95,
    replicates: int | None = None,
    folds: int | None = None,
    error_bounds: Companion | None = None,
    standard_error: Companion | None = None,
    standard_deviation: Companion | None = None,
    correct: bool | None = None,
    model: Model | str | None = None,
    block_length: int | None = None,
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
    transform: TransformLike = None,
    sample: float | None = None,
    seed: int | None = 0,
    coords: Names = None,
    metric: MetricLike = None,
) -> xr.Dataset:
    """Estimate the variogram with ``lower`` and ``upper`` bounds.

    Pairs share observations, and observations are correlated. Only ``"simulation"`` and
    ``"bootstrap"`` allow for that, so only theirs are confidence intervals for the true variogram.
    Chunked data give a lazy result; ``"simulation"`` reads them first unless it is given a model.

    The default bounds are γ̂ ± z s / √N, where s is the standard deviation of a bin's N halved
    squared increments and z the normal quantile for `level`. The others come from replicates.

    Parameters
    ----------
    method
        ``"normal"``: the standard error of the mean of independent pairs. ``"kfold"``: the spread
        when a fold of each bin's pairs is left out. ``"monte_carlo"``: the spread that observation
        errors cause. ``"simulation"``: a parametric bootstrap. ``"bootstrap"``: blocks of the
        pooled dimension are resampled.
    level
        The probability between the bounds.
    replicates
        By default 200; 100 rounds of `folds` for ``"kfold"``, and 1,000 for ``"bootstrap"``.
    folds
        For ``"kfold"``; by default 5.
    error_bounds, standard_error, standard_deviation
        For ``"monte_carlo"``, one of: the half-width of uniform errors, the standard error of the
        mean of all observations, or the standard deviation of normal errors. Each is a number, an
        array or a variable's name, in the data's units.
    correct
        For ``"monte_carlo"``. Noise added to noisy data lifts the semivariance; true centres the
        replicates on the estimate again.
    model
        For ``"simulation"``: the model to draw from, or the name of one to fit.
    block_length
        For ``"bootstrap"``: in steps; by default the square root of their number.
    sample, seed
        As for `estimate`. The seed fixes the replicates too.
    data, var, bins, max_lag, estimator, pool, direction, time_lags, drift, transform
        As for `estimate`.
    vertical_lags, window, zones, weights, mean, coords, metric
        As for `estimate`.

    Returns
    -------
    Dataset
        As from `estimate`, with ``lower`` and ``upper`` in the units of the semivariance.

    References
    ----------
    Mälicke, Guadagnini and Zehe (2023), SciKit-GStat Uncertainty, Spatial Statistics.

    Examples
    --------
    >>> import xvario as xv
    >>> soil = xv.datasets.soil_samples(count=60)
    >>> band = xv.bounds(soil, "zinc", bins=5, transform="log")
    >>> bool(((band.lower < band.semivariance) & (band.semivariance < band.upper)).all())
    True
    """
    method = choose("method", method, _METHOD_ARGUMENTS)
    seed = resolve_seed(seed)
    errors = {
        "error_bounds": error_bounds,
        "standard_error": standard_error,
        "standard_deviation": standard_deviation,
    }
    _refuse_unused(
        method,
        replicates=replicates,
        folds=folds,
        correct=correct,
        model=model,
        block_length=block_length,
        **errors,
    )
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")
    chosen = as_estimator(estimator)
    if isinstance(var, list | tuple):
        raise ValueError(f"Bounds are for the variogram of one variable, not of {listing(var)}.")
    if chosen.method == "covariance":
        raise ValueError("Bounds are for the variogram of one variable, not for a covariance.")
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
        transform=transform,
        sample=sample,
        seed=seed,
        coords=coords,
        metric=metric,
    )
    paired = pair_up(data, var, options)
    _check_method_suits(method, paired, has_weights=weights is not None)
    statistic = statistic_for(chosen, paired.classes.size)
    empirical = paired.measure(statistic)
    settings = {"bounds_method": method, "level": level, "seed": seed}
    if method == "normal":
        return _with_bounds(empirical, _normal(paired, empirical, level), settings)

    if replicates is None:
        replicates = _DEFAULT_REPLICATES[method]
    count = whole_number("replicates", replicates, 2)
    draws = resampling.DrawSource(
        paired=paired, statistic=statistic, empirical=empirical, level=level, count=count, seed=seed
    )
    if method == "kfold":
        folds = whole_number("folds", _DEFAULT_FOLDS if folds is None else folds, 2)
        limits = pair_folds.kfold(draws, chosen, folds)
    elif method == "monte_carlo":
        limits = resampling.monte_carlo(draws, errors, bool(correct))
    elif method == "simulation":
        limits = resampling.simulation(draws, model)
    else:
        limits = resampling.bootstrap(draws, block_length)
    return _with_bounds(empirical, limits, settings | {"replicates": count})


def _refuse_unused(method: str, **arguments: object) -> None:
    """Refuse those of `arguments` that were given, but belong to another method."""
    unused = [
        name
        for name, value in arguments.items()
        if value is not None and name not in _METHOD_ARGUMENTS[method]
    ]
    if unused:
        raise ValueError(f"method={method!r} does not use {listing(unused)}.")


def _check_method_suits(method: str, paired: PairedData, has_weights: bool) -> None:
    """Refuse the kinds of variogram for which the method would give wrong bounds."""
    refuse_pairs({Feature.CENSORED: paired.has_intervals, Feature.BOUNDS: True})
    if has_weights and method in ("normal", "kfold", "bootstrap"):
        raise ValueError(
            f"method={method!r} counts all pairs alike. With weights, use 'simulation'."
        )
    if (paired.subsets or paired.variables[0].zoning) and method in ("simulation", "bootstrap"):
        raise ValueError(
            f"method={method!r} takes no window, zones or groups. Select one of them first."
        )


def _with_bounds(empirical: xr.Dataset, limits: resampling.Interval, settings: Attrs) -> xr.Dataset:
    """Add the limits to a variogram as ``lower`` and ``upper``, and `settings` as attributes.

    A semivariance cannot be negative, so the limits are clipped at zero.
    """
    estimate = empirical["semivariance"]
    result = empirical.assign_attrs(metadata.storable(settings))
    for name, limit in zip(("lower", "upper"), limits, strict=True):
        values = limit.clip(min=0).transpose(*estimate.dims).data
        attrs = estimate.attrs | {"long_name": f"{name} bound of the {estimate.attrs['long_name']}"}
        result[name] = (estimate.dims, values, attrs)
    return result


def _normal(paired: PairedData, empirical: xr.Dataset, level: float) -> resampling.Interval:
    """Compute the bounds γ̂ ± z s / √N, as if each bin's N pairs were independent.

    Here s is the standard deviation of the halved squared increments d² / 2. Their mean is γ̂, so
    s² / N = (mean(d⁴) / 4 - γ̂²) / (N - 1).
    """
    if empirical.attrs["estimator"] != "matheron":
        raise ValueError("method='normal' is for Matheron's estimator. The other methods take any.")
    estimate = empirical["semivariance"]
    pairs = empirical["pairs"]
    fourth_moment = paired.measure(means.FOURTH_MOMENT)["semivariance"]
    squared_error = (fourth_moment / 4 - estimate**2).clip(min=0) / (pairs - 1).where(pairs > 1)
    half_width = scipy.special.ndtri(0.5 + level / 2) * np.sqrt(squared_error)
    return estimate - half_width, estimate + half_width
