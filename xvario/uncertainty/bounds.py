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

_ERRORS = ("error_bounds", "standard_error", "standard_deviation")
_OWN_ARGUMENTS = {
    "normal": (),
    "kfold": ("replicates", "folds"),
    "monte_carlo": ("replicates", *_ERRORS, "correct"),
    "simulation": ("replicates", "model"),
    "bootstrap": ("replicates", "block_length"),
}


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
    method, seed = choose("method", method, _OWN_ARGUMENTS), resolve_seed(seed)
    errors = dict(zip(_ERRORS, (error_bounds, standard_error, standard_deviation), strict=True))
    own = {"replicates": replicates, "folds": folds, "correct": correct, "model": model}
    given = own | {"block_length": block_length} | errors
    named = [name for name, value in given.items() if value is not None]
    if stray := [name for name in named if name not in _OWN_ARGUMENTS[method]]:
        raise ValueError(f"method={method!r} does not use {listing(stray)}.")
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")
    chosen = as_estimator(estimator)
    if isinstance(var, list | tuple) or chosen.method == "covariance":
        raise ValueError("Bounds are for the variogram of one variable.")
    options = VariogramOptions(
        bins=bins, max_lag=max_lag, pool=pool, direction=direction, time_lags=time_lags,
        vertical_lags=vertical_lags, window=window, zones=zones, weights=weights, mean=mean,
        drift=drift, transform=transform, sample=sample, seed=seed, coords=coords, metric=metric,
    )  # fmt: skip
    paired = pair_up(data, var, options)
    refuse_pairs({Feature.CENSORED: paired.has_intervals, Feature.BOUNDS: True})
    if weights is not None and method in ("normal", "kfold", "bootstrap"):
        raise ValueError(
            f"method={method!r} counts all pairs alike. With weights, use 'simulation'."
        )
    if (paired.subsets or paired.variables[0].zoning) and method in ("simulation", "bootstrap"):
        raise ValueError(
            f"method={method!r} takes no window, zones or groups. Select one of them first."
        )
    statistic = statistic_for(chosen, paired.classes.size)
    empirical = paired.measure(statistic)
    default = {"kfold": 100, "bootstrap": 1000}.get(method, 200)
    count = whole_number("replicates", default if replicates is None else replicates, 2)
    draws = resampling.Draws(
        paired=paired, statistic=statistic, empirical=empirical, level=level, count=count, seed=seed
    )
    if method == "normal":
        limits = _normal(paired, empirical, level)
    elif method == "kfold":
        folds = whole_number("folds", 5 if folds is None else folds, 2)
        limits = pair_folds.kfold(draws, chosen, folds)
    elif method == "monte_carlo":
        limits = resampling.monte_carlo(draws, errors, bool(correct))
    elif method == "simulation":
        limits = resampling.simulation(draws, model)
    else:
        limits = resampling.bootstrap(draws, block_length)
    estimate = empirical["semivariance"]
    for name, limit in zip(("lower", "upper"), limits, strict=True):
        attrs = estimate.attrs | {"long_name": f"{name} bound of the {estimate.attrs['long_name']}"}
        empirical[name] = estimate.dims, limit.clip(min=0).transpose(*estimate.dims).data, attrs
    recorded = {
        "bounds_method": method,
        "level": level,
        "seed": seed,
        "replicates": None if method == "normal" else count,
    }
    return empirical.assign_attrs(metadata.storable(recorded))


def _normal(paired: PairedData, empirical: xr.Dataset, level: float) -> resampling.Interval:
    """z σ / √N, with σ the standard deviation of the halved squared increments."""
    if empirical.attrs["estimator"] != "matheron":
        raise ValueError("method='normal' is for Matheron's estimator. The other methods take any.")
    estimate, pairs = empirical["semivariance"], empirical["pairs"]
    fourth = paired.measure(means.FOURTH_MOMENT)["semivariance"]
    variance = (fourth / 4 - estimate**2).clip(min=0) / (pairs - 1).where(pairs > 1)
    width = scipy.special.ndtri(0.5 + level / 2) * np.sqrt(variance)
    return estimate - width, estimate + width
