"""Kriging labelled data onto a target."""

import itertools
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Data
from xvario.kriging import outputs
from xvario.kriging.prediction import predict
from xvario.kriging.setup.options import Block, Neighborhood
from xvario.kriging.setup.problem import Options, Problem
from xvario.models.base import Model
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike
from xvario.transforms.normalizers import Indicator, Log


def krige(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    model: Model | Sequence[Model],
    target: Any,
    neighbors: int | Neighborhood | None = None,
    mean: Any = None,
    drift: DriftLike = None,
    trend: DriftLike = None,
    error_variance: Any = None,
    block: float | Sequence[float] | str | Block | None = None,
    transform: TransformLike = None,
    quantiles: float | Sequence[float] | None = None,
    variance: bool = True,
    only_mean: bool = False,
    coords: Names = None,
    metric: MetricLike = None,
) -> xr.Dataset:
    """Krige onto a target, for each index of the dimensions that are not space.

    The result is lazy if the data or the target is chunked. Only a transform that has to be
    fitted reads values at the call.

    Parameters
    ----------
    data
        The observations. NaN is missing, and values at one location are averaged.
    var
        The variable; with a `Coregionalization`, those to predict from all of the model's.
    model
        A model. Labelled parameters are aligned with the data. A list adds a dimension ``model``.
    target
        Anything with coordinates: `grid`, a Dataset or DataArray, a DataFrame or a meshio mesh.
        Cells where its variable ``mask`` is false are skipped. A space-time model needs its times.
    neighbors
        How many of the nearest observations to use, or a `Neighborhood`. By default all.
    mean
        The known mean, for simple kriging: a number, a DataArray over the kept dimensions, the
        name of a variable in data and target, or a function of the coordinates.
    drift
        Terms with unknown coefficients: ``"linear"``, ``"quadratic"``, functions of the
        coordinates, and names of variables. One that only a gridded target has is sampled from it.
    trend
        For regression kriging: a function of the coordinates, which is taken as given; or terms as
        for `drift`, which are fitted by least squares. The variance is that of the residuals.
    error_variance
        Measurement error, which is filtered out: a number, an array or a variable's name.
    block
        Predict averages over blocks: their size, ``"cell"``, or a `Block`.
    transform
        As for `estimate`. `model`, `mean` and `error_variance` then describe the transformed
        values, and the prediction is transformed back.
    quantiles
        Probabilities for which to add ``{name}_quantile``, for normal errors.
    variance
        False skips the variance, which is most of the cost of global kriging.
    only_mean
        Predict the mean and drift alone, by generalised least squares.
    coords, metric
        As for `estimate`.

    Returns
    -------
    xarray.Dataset
        ``{name}``, ``{name}_variance`` and ``{name}_status``, whose CF flags say why any value is
        NaN. A log transform adds the unbiased ``{name}_mean``.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 3.0], {"x": [0, 2]})
    >>> line.vario.krige(model=xv.Power(), target={"x": [0.5, 1]}).value.values
    array([1.5, 2. ])
    """
    if target is None:
        raise TypeError(
            "target is None. Build one with xv.grid, or pass the data to fill their gaps."
        )
    options = Options(
        neighbors, mean, drift, trend, error_variance, block, transform, coords, metric, only_mean
    )
    levels = outputs.check_quantiles(quantiles)
    if isinstance(model, Sequence) and not isinstance(model, str):
        problems = [Problem.read(data, var, each, target, options) for each in model]
        return outputs.along_models([_krige(each, var, variance, levels) for each in problems])
    return _krige(Problem.read(data, var, model, target, options), var, variance, levels)


def predicted(problem: Problem, var: Any) -> range:
    """The positions of the fields that were asked for."""
    return range(
        len(problem.fields) if var is None else 1 if isinstance(var, str) else len(set(var))
    )


def _krige(problem: Problem, var: Any, variance: bool, levels: Array | None) -> xr.Dataset:
    fields, transforms = problem.fields, problem.transforms
    if levels is not None and any(isinstance(each, Indicator) for each in transforms):
        raise ValueError("Kriged indicators are probabilities already, and have no quantiles.")
    wanted = ["prediction", "status"]
    wanted += ["variance"] * (variance or levels is not None)
    is_lognormal = any(isinstance(each, Log) for each in transforms) and problem.model.is_bounded
    wanted += ["lagrange"] * (variance and is_lognormal and not problem.options.only_mean)
    wanted += ["neighbors"] * (problem.neighborhood.radius is not None)
    single = predicted(problem, var)
    pairs = list(itertools.combinations(single, 2)) * variance
    found = predict(
        problem, [field.values for field in fields], tuple(wanted), [*zip(single), *pairs]
    )
    described: dict[str, tuple[xr.Variable, dict[str, Any]]] = {}
    for index in single:
        described |= outputs.describe(
            fields[index], transforms[index], found[index], variance, levels
        )
    for (a, b), both in zip(pairs, found[len(single) :], strict=True):
        # The variance of the standardised sum holds twice the covariance.
        first, second = problem.spreads[[a, b]]
        twice = (
            both["variance"] - found[a]["variance"] / first**2 - found[b]["variance"] / second**2
        )
        attrs = outputs.covariance_attrs(fields[a], fields[b], any(transforms))
        described[f"{fields[a].name}_{fields[b].name}_covariance"] = (
            twice * (first * second / 2),
            attrs,
        )
    outputs.warn_if_regularized([found[index]["status"] for index in single])
    return outputs.to_dataset(problem, described, {} if levels is None else {"quantile": levels})
