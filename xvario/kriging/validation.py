"""Cross-validation: kriging each observation from others."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xvario.geometry.duplicates import first_occurrences
from xvario.geometry.metric import MetricLike
from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Data
from xvario.inputs.target import Target
from xvario.kriging import outputs
from xvario.kriging.krige import predicted
from xvario.kriging.prediction import predict
from xvario.kriging.setup.options import Neighborhood
from xvario.kriging.setup.problem import Options, Problem
from xvario.models.base import Model
from xvario.runtime import hashing
from xvario.runtime.errors import positive_number, whole_number
from xvario.runtime.types import Array
from xvario.transforms.apply import TransformLike
from xvario.transforms.normalizers import Indicator


def cross_validate(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    model: Model | Sequence[Model],
    folds: int | str | xr.DataArray | None = None,
    block_size: float | None = None,
    seed: int | None = 0,
    neighbors: int | Neighborhood | None = None,
    mean: Any = None,
    drift: DriftLike = None,
    trend: DriftLike = None,
    error_variance: Any = None,
    transform: TransformLike = None,
    coords: Names = None,
    metric: MetricLike = None,
) -> xr.Dataset:
    """Krige each observation from the others. The model, a transform and a trend are not refitted.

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
    data, var, model, neighbors, mean, drift, trend, error_variance, transform, coords, metric
        As for `krige`.

    Returns
    -------
    xarray.Dataset
        Like the data: ``observed``, ``prediction``, ``variance``, ``residual`` (observed minus
        predicted), ``zscore`` and ``status``. The z-score counts any measurement error in, and like
        the variance it is in the space of any transform. See `summary`.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 5.0, 3.0], {"x": [0, 1, 2]})
    >>> line.vario.cross_validate(model=xv.Power()).residual.values.round(9)
    array([-4.,  3., -2.])
    """
    options = Options(
        neighbors, mean, drift, trend, error_variance, None, transform, coords, metric
    )
    seed = hashing.resolve_seed(seed)

    def validate(model: Model) -> xr.Dataset:
        problem = Problem.read(data, var, model, None, options)
        labels = [
            _fold_labels(problem, index, folds, block_size, seed)
            for index in range(len(problem.fields))
        ]
        scheme = {
            "folds": "labels" if isinstance(folds, xr.DataArray) else folds,
            "block_size": block_size,
            "seed": seed,
        }
        results = [_validate(problem, labels, index, scheme) for index in predicted(problem, var)]
        if len(results) == 1:
            return results[0]
        if len({tuple(each.sizes.items()) for each in results}) > 1:
            raise ValueError("These variables have different dimensions. Validate one at a time.")
        names = xr.Variable(
            "variable", np.array([field.name for field in problem.fields[: len(results)]], object)
        )
        return xr.concat(
            results, names, coords="minimal", compat="override", combine_attrs="drop_conflicts"
        )

    if isinstance(model, Sequence) and not isinstance(model, str):
        return outputs.along_models([validate(each) for each in model])
    return validate(model)


def _fold_labels(
    problem: Problem, index: int, folds: Any, block_size: float | None, seed: int
) -> xr.Variable:
    field, embedding = problem.fields[index], problem.embedding
    dims, shape = field.locations.dims, tuple(field.locations.sizes.values())
    axes = [axis.set_dims(field.locations.sizes).values for axis in field.locations.coordinates]
    points = embedding.rows(axes, shape)
    points[np.isnan(points).any(axis=1)] = np.nanmax(np.abs(points)) * 3 + 1  # they take no part
    place = first_occurrences(points, embedding.space.tolerance)
    if block_size is not None:
        cells = np.floor((points - points.min(axis=0)) / positive_number("block_size", block_size))
        place = np.unique(cells, axis=0, return_inverse=True)[1].ravel()[place]
    if isinstance(folds, xr.DataArray) or (isinstance(folds, str) and folds != "station"):
        return _given_labels(problem, index, folds, place)
    if folds is not None and folds != "station":
        units, place = np.unique(place, return_inverse=True)
        if whole_number("folds", folds, 2) > len(units):
            raise ValueError(
                f"folds={folds} exceeds the {len(units)} locations or blocks that there are."
            )
        place = (np.argsort(hashing.mix(seed, np.arange(len(units)))) % folds)[place]
    labels = xr.Variable(dims, place.reshape(shape))
    time = problem.data_time
    if folds is not None or block_size is not None or time is None:
        return labels
    step = np.unique(time.values, return_inverse=True)[1].reshape(time.shape)
    return xr.Variable(time.dims, step) * math.prod(shape) + labels


def _given_labels(
    problem: Problem, index: int, folds: str | xr.DataArray, place: Array
) -> xr.Variable:
    field = problem.fields[index]
    if isinstance(folds, str) and folds not in field.dataset.variables:
        raise ValueError(f"folds={folds!r} must be a number, 'station', or a variable of the data.")
    given = field.dataset[folds] if isinstance(folds, str) else folds
    codes = np.unique(given.values.astype(str), return_inverse=True)[1].reshape(given.shape)
    labels = field.companion("folds", given.copy(data=codes))
    if not set(labels.dims) <= {*field.locations.dims, *problem.series_dims}:
        raise ValueError("folds must run along the dimensions that are kriged across.")
    if problem.data_time is not None:
        return labels
    spread = labels.set_dims(field.locations.sizes)
    return (
        spread.copy(data=spread.values.ravel()[place].reshape(spread.shape))
        if len(np.unique(place)) < len(place)
        else spread
    )


def _validate(
    problem: Problem, labels: list[xr.Variable], index: int, scheme: dict[str, Any]
) -> xr.Dataset:
    field, transform = problem.fields[index], problem.transforms[index]
    needed = field.dataset.drop_vars(
        [name for name in field.dataset.data_vars if name not in field.locations.frame.names]
    )
    problem = replace(
        problem, target=Target(needed, field.locations), labels=labels, held_out=index
    )
    wanted = ("prediction", "variance", "status")
    (found,) = predict(problem, [each.values for each in problem.fields], wanted, [(index,)])
    outputs.warn_if_regularized([found["status"]])
    spread = (found["variance"] + problem.errors(index)) ** 0.5
    zscore = (field.values - found["prediction"]) / spread.where(spread > 0)
    observed = (
        field.values if isinstance(transform, Indicator) else field.dataset.variables[field.name]
    )
    prediction, attrs = (
        outputs.in_data_units(found["prediction"], transform),
        outputs.value_attrs(field, transform),
    )
    unit = metadata.storable({"units": attrs.get("units")})
    described = {
        "observed": (observed.to_base_variable().astype(np.float64), attrs),
        "prediction": (prediction, attrs),
        "variance": (found["variance"], outputs.variance_attrs(field, transform)),
        "residual": (observed - prediction, {"long_name": "observed minus predicted", **unit}),
        "zscore": (zscore, {"long_name": "standardised residual", "units": "1"}),
        "status": (found["status"], outputs.status_attrs(field.name)),
    }
    if scheme["folds"] is not None or scheme["block_size"] is not None:
        described["fold"] = labels[index].astype(np.int64), {"long_name": "fold"}
    described = {
        name: (each.transpose(..., *field.values.dims, missing_dims="ignore"), attrs)
        for name, (each, attrs) in described.items()
    }
    return outputs.to_dataset(problem, described, {}, **scheme)


def summary(
    validation: xr.Dataset, dim: str | Sequence[str] | None = None, *, level: float = 0.95
) -> xr.Dataset:
    """Score a cross-validation.

    Parameters
    ----------
    dim
        The dimensions to summarise. By default all but ``model``, ``variable`` and ``threshold``.
    level
        The probability of the intervals whose coverage is measured.

    Returns
    -------
    xarray.Dataset
        ``count``, ``rmse``, ``mae``, ``bias`` (the mean residual), ``mean_squared_zscore``, which
        should be near 1, and ``coverage``, which should be near `level`.
    """
    if not isinstance(validation, xr.Dataset) or not {"residual", "zscore"} <= set(validation):
        raise ValueError("summary needs the result of cross_validate.")
    if not 0 < level < 1:
        raise ValueError(f"level={level!r} must lie between 0 and 1.")
    residual, zscore = validation["residual"], validation["zscore"]
    dims: Any = dim or [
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
