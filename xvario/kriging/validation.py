"""Cross-validation: kriging each observation from others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion, Data, elementwise
from xvario.inputs.zones import ZonesLike
from xvario.kriging import results
from xvario.kriging.censoring import is_censored
from xvario.kriging.prediction import predict_observed
from xvario.kriging.setup.collocated import Collocated
from xvario.kriging.setup.destination import onto_observations
from xvario.kriging.setup.folds import FoldsLike, fold_labels, named_folds
from xvario.kriging.setup.observed import ObservedVariable
from xvario.kriging.setup.options import KrigingOptions, MeanTerm, Neighborhood, PerVariable
from xvario.kriging.setup.problem import KrigingProblem, pose
from xvario.kriging.setup.slopes import Slopes
from xvario.models.base import Model
from xvario.runtime import hashing
from xvario.runtime.types import Attrs, Numeric
from xvario.transforms.apply import TransformLike
from xvario.transforms.censored import Censored, thresholds
from xvario.transforms.predictive import Limits, PredictiveDistribution


def cross_validate(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    model: Model | Sequence[Model],
    folds: FoldsLike = None,
    block_size: float | None = None,
    seed: int | None = 0,
    neighbors: int | Neighborhood | None = None,
    mean: PerVariable[MeanTerm] = None,
    drift: DriftLike = None,
    trend: DriftLike | Slopes = None,
    error_variance: PerVariable[Companion] = None,
    transform: PerVariable[TransformLike] = None,
    limits: Limits = None,
    quantiles: float | Sequence[float] | None = None,
    moments: bool = False,
    exceedance: float | Sequence[float] | None = None,
    collocated: str | Collocated | None = None,
    support: str | None = None,
    step_variance: float | None = None,
    zones: ZonesLike = None,
    coords: Names = None,
    metric: MetricLike = None,
) -> xr.Dataset:
    """Krige each observation from the others, to see how well a model predicts.

    Residuals measure the predictions. Z-scores, residual / √variance, measure the variances: their
    squares should average 1. The model, a transform and a trend are not refitted.

    A variable's observations at one location are always left out together; in cokriging the other
    variables stay. Global kriging uses a closed form, and costs one factorisation for each pattern
    of gaps.

    Parameters
    ----------
    folds
        None leaves out one observation at a time. A number deals the locations at random into that
        many folds. ``"station"`` leaves out each location with all its times, for a space-time
        model. A variable's name or a DataArray labels the folds.
    block_size
        Leave out square blocks of this side (cubes, in km, on the sphere) in place of locations:
        one at a time, or dealt into `folds`.
    seed
        Fixes the random folds.
    data, var, model, neighbors, zones, coords, metric
        As for `krige`.
    mean, drift, trend, error_variance, transform, limits, collocated, support, step_variance
        As for `krige`.
    quantiles, moments, exceedance
        As for `krige`. They add ``quantile``, ``mean`` and ``std``, and ``exceedance``.

    Returns
    -------
    xarray.Dataset
        Like the data: ``observed``, ``prediction``, ``variance``, ``residual`` (observed minus
        predicted), ``zscore`` and ``status``. The z-score counts any measurement error in, and like
        the variance it is in the space of any transform. That of a censored value is drawn from
        the part of the normal that it leaves open. See `summary`.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 5.0, 3.0], {"x": [0, 1, 2]})
    >>> line.vario.cross_validate(model=xv.Power()).residual.values.round(9)
    array([-4.,  3., -2.])
    """
    options = KrigingOptions(
        neighbors=neighbors,
        mean=mean,
        drift=drift,
        trend=trend,
        error_variance=error_variance,
        transform=transform,
        zones=zones,
        coords=coords,
        metric=metric,
        support=support,
        step_variance=step_variance,
        limits=limits,
        collocated=collocated,
    )
    summaries = results.Summaries.parse(quantiles, exceedance, moments)
    seed, named = hashing.resolve_seed(seed), "labels" if isinstance(folds, xr.DataArray) else folds
    scheme = {"folds": named, "block_size": block_size, "seed": seed}

    def run(model: Model) -> xr.Dataset:
        problem, _ = pose(data, var, model, None, options)
        variables = [
            replace(each, folds=fold_labels(problem, each.field, folds, block_size, seed))
            for each in problem.variables
        ]
        problem = replace(problem, variables=variables)
        found = [
            _validate(problem, index, folds, scheme, summaries)
            for index in range(problem.predicted)
        ]
        if len(found) == 1:
            return found[0]
        if len({tuple(each.sizes.items()) for each in found}) > 1:
            raise ValueError("These variables have different dimensions. Validate one at a time.")
        names = np.array([each.field.name for each in variables[: len(found)]], object)
        return xr.concat(
            found, xr.Variable("variable", names), coords="minimal", compat="override",
            combine_attrs="drop_conflicts",
        )  # fmt: skip

    return results.for_each_model(run, model)


def _validate(
    problem: KrigingProblem,
    index: int,
    folds: FoldsLike,
    scheme: Attrs,
    summaries: results.Summaries,
) -> xr.Dataset:
    variable = problem.variables[index]
    field, transform = variable.field, variable.transform
    destination = onto_observations(problem, variable)
    (found,) = predict_observed(destination, ["variance"], [(index,)])
    results.warn_if_regularized([found.status])
    distribution, attrs = (
        found.distribution(variable.back_transform),
        results.value_attrs(field, transform),
    )
    observed = (
        field.values
        if variable.back_transform.gives_probabilities
        else field.dataset.variables[field.name]
    )
    prediction = variable.back_transform(found.prediction)
    zscore = distribution.zscores(field.values, variable.errors)
    if isinstance(transform, Censored):
        zscore = _censored_zscores(distribution, variable, zscore, scheme["seed"])
    status = results.flag_overflow(found.status, variable.back_transform, [prediction])
    unit = metadata.storable({"units": attrs.get("units")})
    outputs = {
        "observed": (observed.to_base_variable().astype(np.float64), attrs),
        "prediction": (prediction, attrs),
        "variance": (distribution.variance, results.variance_attrs(field, transform)),
        "residual": (observed - prediction, {"long_name": "observed minus predicted", **unit}),
        "zscore": (zscore, {"long_name": "standardised residual", "units": "1"}),
        "status": (status, results.status_attrs(field.name)),
    }
    outputs |= summaries.of(distribution, variable)
    if variable.folds is not None and (
        scheme["folds"] is not None or scheme["block_size"] is not None
    ):
        outputs["fold"] = named_folds(field, folds, variable.folds), {"long_name": "fold"}
    outputs = {
        name: (each.transpose(..., *field.values.dims, missing_dims="ignore"), attrs)
        for name, (each, attrs) in outputs.items()
    }
    result = results.to_dataset(destination, outputs, summaries.labels, **scheme)
    return field.relocations.restore(result) if field.relocations else result


def _censored_zscores(
    distribution: PredictiveDistribution, variable: ObservedVariable, exact: xr.Variable, seed: int
) -> xr.Variable:
    """They are standard normal if the model is right, as the others are. A dry step has none."""
    limits = thresholds(variable.field)
    below = elementwise(scipy.special.ndtr, distribution.zscores(limits, variable.errors))
    shares = elementwise(
        hashing.uniform,
        seed,
        *(xr.Variable(dim, np.arange(size)) for dim, size in exact.sizes.items()),
    )
    drawn = elementwise(scipy.special.ndtri, below * shares)
    return exact.where(~is_censored(variable.field), drawn).where(limits < np.inf)


def summary(
    validation: xr.Dataset, dim: str | Sequence[str] | None = None, *, level: float = 0.95
) -> xr.Dataset:
    """Score a cross-validation: predictions by their residuals, and variances by their z-scores.

    Parameters
    ----------
    validation : xarray.Dataset
        A result of `cross_validate`.
    dim
        The dimensions to summarise. By default all but ``model``, ``variable`` and ``threshold``.
    level
        The probability of the intervals whose coverage is measured.

    Returns
    -------
    xarray.Dataset
        ``count``, ``rmse``, ``mae``, ``bias`` (the mean residual), ``mean_squared_zscore``, which
        should be near 1, and ``coverage``, which should be near `level`. The three errors are in
        the data's units.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 5.0, 3.0], {"x": [0, 1, 2]})
    >>> scores = line.vario.cross_validate(model=xv.Power()).vario.summary()
    >>> round(float(scores.mae), 9), int(scores["count"])
    (3.0, 3)
    """
    if not isinstance(validation, xr.Dataset) or not {"residual", "zscore"} <= set(validation):
        raise ValueError("summary needs the result of cross_validate.")
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} must lie between 0 and 1.")
    residual, zscore = validation["residual"], validation["zscore"]
    dims: Numeric = dim or [
        each for each in residual.dims if each not in ("model", "variable", "threshold")
    ]
    covered = (abs(zscore) <= scipy.special.ndtri(0.5 + level / 2)).where(zscore.notnull())
    scores = {
        "count": residual.count(dims),
        "rmse": (residual**2).mean(dims) ** 0.5,
        "mae": abs(residual).mean(dims),
        "bias": residual.mean(dims),
        "mean_squared_zscore": (zscore**2).mean(dims),
        "coverage": covered.mean(dims),
    }
    unit = metadata.storable({"units": residual.attrs.get("units")})
    for name, score in scores.items():
        score.attrs = dict(unit) if name in ("rmse", "mae", "bias") else {}
    return xr.Dataset(scores, attrs=metadata.settings(level=level))
