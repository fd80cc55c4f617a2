"""Kriging labelled data onto a target."""

import itertools
from collections.abc import Sequence

import xarray as xr
from numpy.typing import DTypeLike

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion, Data
from xvario.inputs.precision import as_precision, in_precision
from xvario.inputs.target import TargetLike
from xvario.inputs.zones import ZonesLike
from xvario.kriging import results
from xvario.kriging.posterior import Posterior, condition
from xvario.kriging.prediction import predict
from xvario.kriging.setup.collocated import Collocated
from xvario.kriging.setup.destination import onto_target
from xvario.kriging.setup.options import BlockLike, KrigingOptions, NeighborsLike
from xvario.kriging.setup.problem import KrigingProblem, pose
from xvario.kriging.summaries import Summaries
from xvario.latent.options import PerVariable
from xvario.latent.terms import MeanTerm
from xvario.latent.trend import TrendLike
from xvario.models.base import Model
from xvario.transforms.apply import TransformLike
from xvario.transforms.normalizers import Log
from xvario.transforms.predictive import Limits


def krige(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    model: Model | Sequence[Model],
    target: TargetLike,
    neighbors: NeighborsLike = None,
    mean: PerVariable[MeanTerm] = None,
    drift: DriftLike = None,
    trend: TrendLike = None,
    error_variance: PerVariable[Companion] = None,
    block: BlockLike = None,
    transform: PerVariable[TransformLike] = None,
    limits: Limits = None,
    quantiles: float | Sequence[float] | None = None,
    moments: bool = False,
    exceedance: float | Sequence[float] | None = None,
    collocated: str | Collocated | None = None,
    support: str | None = None,
    step_variance: PerVariable[float] = None,
    variance: bool = True,
    only_mean: bool = False,
    zones: ZonesLike = None,
    coords: Names = None,
    metric: MetricLike = None,
    dtype: DTypeLike = "float64",
) -> xr.Dataset:
    """Krige onto a target, for each index of the dimensions that are not space.

    Each prediction is the weighted sum λᵀz of the observations that is unbiased and has the least
    error variance under the model. The weights solve C λ + F μ = c and Fᵀλ = f, where C and c are
    covariances among the observations and to the target, and F and f the terms of the mean. The
    default is ordinary kriging, with an unknown constant mean.

    The result is lazy if the data or the target is chunked, or if it is too large for memory. Only
    a learned trend, and a transform that has to be fitted, read values at the call.

    Parameters
    ----------
    data
        The observations. NaN is missing, and values at one location are averaged. Values with
        polygons or lines, from GeoPandas or xvec, are means over them.
    var
        The variable; with a `Coregionalization`, those to predict from all of the model's.
    model
        A model. Labelled parameters are aligned with the data, and those over the spatial
        coordinates are fields. A list adds a dimension ``model``.
    target
        Anything with coordinates: `grid`, a Dataset or DataArray, a DataFrame or a meshio mesh.
        Cells where its variable ``mask`` is false are skipped. A space-time model needs its times.
        Polygons and lines get the mean over each, and come back as text: see `to_geodataframe`.
    neighbors
        How many of the nearest observations to use, or a `Neighborhood`. By default all, exactly,
        which suits some thousands. ``"all"`` uses all at any number: beyond 2,000 by a sparse
        factor, with predictions that are within a few percent of a kriging deviation of the exact
        ones. The attribute ``approximation`` then says how.
    mean
        The known mean, for simple kriging: a number, a DataArray over the kept dimensions, the
        name of a variable in data and target, or a function of the coordinates. A DataArray on a
        grid, such as a forecast, is interpolated linearly to the observations and the targets.
    drift
        Terms with unknown coefficients: ``"linear"``, ``"quadratic"``, functions of the
        coordinates, and names of variables. One that only a gridded target has is sampled from it.
        Text, a pandas Categorical or a variable with ``flag_values`` gives each class its own mean.
    trend
        For regression kriging: a function of the coordinates, which is taken as given; or terms as
        for `drift`, which are fitted by least squares; or `Slopes`; or a scikit-learn regressor,
        as `Learned` explains. Fit the model with the same `trend`.
    error_variance
        Measurement error, which is filtered out: a number, an array or a variable's name.
    block
        Predict averages over blocks: their size, ``"cell"``, or a `Block`.
    transform
        As for `estimate`. `model`, `mean` and `error_variance` then describe the transformed
        values, and the prediction is transformed back: to the median at a point, and to the
        expected mean over an area. ``"classes"`` gives the likeliest, and ``{name}_probability``.
    limits
        Such as ``(0, None)``. The predictive distribution is censored there.
    quantiles
        Probabilities for which to add ``{name}_quantile``, for normal errors.
    moments
        Add ``{name}_mean`` and ``{name}_std``, in the data's units under any transform or limits.
    exceedance
        Values for which to add ``{name}_exceedance``, the probability of a greater one.
    collocated
        A variable that is known at every target, or a `Collocated`: collocated cokriging.
    support
        ``"cell"`` if the observations are the means of grid cells. A finer grid that tiles them
        then averages back to them.
    step_variance
        Gives each step its own sill, so that calm days get narrow intervals and stormy days wide
        ones. Pass the variance among the values of a typical step, after any transform and trend:
        the model is taken to describe such a step. A step whose values have twice that variance
        is then kriged with twice the model's sill. A step with few values stays near the model.
    variance
        False leaves the variance out. That saves most of the cost of global kriging, unless
        quantiles or a lognormal mean need it.
    only_mean
        Predict the mean and drift alone, by generalised least squares.
    zones
        A variable of data and target, or polygons: see `Zones`. A model over that name gives each
        zone its own parameters.
    coords, metric
        As for `estimate`.
    dtype
        ``"float32"`` halves the result. The arithmetic stays float64.

    Returns
    -------
    xarray.Dataset
        ``{name}``, ``{name}_variance`` and ``{name}_status``, whose CF flags say why any value is
        NaN. The variance is in the data's units squared, or in the space of any transform. A log
        transform adds ``{name}_mean``. Without `limits` that is the unbiased estimator of lognormal
        kriging, which lies below the predictive mean where the field's own mean is uncertain.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 3.0], {"x": [0, 2]})
    >>> line.vario.krige(model=xv.Power(), target={"x": [0.5, 1]}).value.values
    array([1.5, 2. ])
    """
    options = KrigingOptions(
        neighbors=neighbors,
        mean=mean,
        drift=drift,
        trend=trend,
        error_variance=error_variance,
        block=block,
        transform=transform,
        coords=coords,
        metric=metric,
        only_mean=only_mean,
        zones=zones,
        support=support,
        step_variance=step_variance,
        limits=limits,
        collocated=collocated,
    )
    summaries = Summaries.parse(quantiles, exceedance, moments)
    precision = as_precision(dtype)

    def run(model: Model) -> xr.Dataset:
        problem, places = pose(data, var, model, target, options, summaries.features)
        posterior = condition(problem, onto_target(problem, places, block))
        return _report(posterior, bool(variance), summaries)

    return in_precision(results.for_each_model(run, model), precision)


def _report(posterior: Posterior, with_variance: bool, summaries: Summaries) -> xr.Dataset:
    problem = posterior.problem
    pairs = list(itertools.combinations(range(problem.predicted), 2)) if with_variance else []
    wanted = _wanted_estimates(problem, needs_variance=with_variance or bool(summaries))
    predictions, covariances = predict(posterior, wanted, pairs)
    outputs: results.Outputs = {}
    for prediction in predictions:
        outputs |= results.describe(prediction, with_variance, summaries)
    for (first, second), covariance in covariances.items():
        variables = problem.variables
        outputs |= results.describe_covariance(variables[first], variables[second], covariance)
    return results.report(posterior, outputs, summaries.labels)


def _wanted_estimates(problem: KrigingProblem, needs_variance: bool) -> list[str]:
    """List what the solver must give beside the prediction and its status."""
    is_lognormal = any(isinstance(variable.transform, Log) for variable in problem.variables)
    has_lognormal_mean = is_lognormal and problem.model.is_bounded and not problem.only_mean
    wanted = []
    if needs_variance or has_lognormal_mean:
        wanted.append("variance")
    if has_lognormal_mean:
        wanted.append("lagrange")
    if problem.neighborhood.radius is not None:
        wanted.append("neighbors")
    return wanted
