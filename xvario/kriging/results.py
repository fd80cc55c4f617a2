"""Kriging results in the data's units, with their metadata."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.inputs import metadata, units
from xvario.inputs.field import Field
from xvario.kriging.prediction import Kriged
from xvario.kriging.setup.destination import Destination
from xvario.kriging.setup.observed import ObservedVariable
from xvario.kriging.solvers.system import Status
from xvario.models.base import Model
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.execution import compute
from xvario.runtime.types import Array, Attrs
from xvario.transforms.normalizers import Indicator, Log, Transform
from xvario.transforms.predictive import BackTransform

# Each variable of a result, with its attributes.
Described: TypeAlias = dict[str, tuple[xr.Variable, Attrs]]


def check_quantiles(quantiles: ArrayLike | None) -> Array | None:
    if quantiles is None:
        return None
    levels = np.atleast_1d(np.asarray(quantiles, dtype=np.float64))
    if levels.ndim != 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles={quantiles!r} must lie between 0 and 1, as in [0.05, 0.95].")
    return levels


def value_attrs(field: Field, transform: Transform | None) -> Attrs:
    if isinstance(transform, Indicator):
        return {
            "long_name": f"probability that {field.name} is at most the threshold",
            "units": "1",
        }
    return metadata.inherited(field.attrs)


def variance_attrs(field: Field, transform: Transform | None) -> Attrs:
    if transform is None:
        return metadata.variance_attrs(
            f"kriging variance of {field.name}", field.attrs.get("units")
        )
    space = f"{type(transform).__name__}({field.name})"
    return {
        "long_name": f"kriging variance of {space}",
        "units": "1",
        "space": "transformed",
        "transform": str(transform),
    }


def status_attrs(name: str) -> Attrs:
    return {
        "long_name": f"kriging status of {name}",
        "flag_values": [status.value for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }


def describe(
    variable: ObservedVariable, found: Kriged, variance: bool, levels: Array | None
) -> Described:
    field, transform = variable.field, variable.transform
    name, attrs = field.name, value_attrs(field, transform)
    median = {"comment": "the back-transformed prediction, which estimates the median"}
    is_median = transform is not None and not isinstance(transform, Indicator)
    back = variable.back_transform
    outputs = {name: (back(found.prediction), attrs | (median if is_median else {}))}
    if variance and found.variance is not None:
        outputs[f"{name}_variance"] = found.variance, variance_attrs(field, transform)
    outputs[f"{name}_status"] = found.status, status_attrs(name)
    if found.lagrange is not None and isinstance(transform, Log):
        mean = found.distribution(back).lognormal_mean(found.lagrange)
        outputs[f"{name}_mean"] = mean, attrs | {"long_name": f"unbiased lognormal mean of {name}"}
    if levels is not None:
        quantiles = found.distribution(back).quantiles(xr.Variable("quantile", levels))
        outputs[f"{name}_quantile"] = quantiles, attrs | {"long_name": f"quantile of {name}"}
    mapped = [
        outputs[key][0] for key in (name, f"{name}_mean", f"{name}_quantile") if key in outputs
    ]
    outputs[f"{name}_status"] = flag_overflow(found.status, back, mapped), status_attrs(name)
    if found.neighbors is not None:
        outputs[f"{name}_neighbors"] = found.neighbors, {"long_name": "number of observations used"}
    return outputs


def describe_covariance(pair: Sequence[ObservedVariable], found: Sequence[Kriged]) -> Described:
    """`found` is for each variable and their standardised sum, whose variance holds it twice."""
    (a, b), (of_a, of_b, of_sum) = (
        pair,
        (each.distribution(BackTransform()).variance for each in found),
    )
    covariance = (of_sum - of_a / a.spread**2 - of_b / b.spread**2) * (a.spread * b.spread / 2)
    names, stated = [v.field.name for v in pair], [v.field.attrs.get("units") for v in pair]
    unit = (
        units.product(*map(str, stated))
        if all(stated) and not (a.transform or b.transform)
        else None
    )
    attrs = {
        "long_name": f"covariance of the errors of {names[0]} and {names[1]}",
        "units": unit,
    }
    return {f"{names[0]}_{names[1]}_covariance": (covariance, metadata.storable(attrs))}


def to_dataset(
    destination: Destination, outputs: Described, labels: Attrs, **settings: object
) -> xr.Dataset:
    """With the labels of the steps and of the target, these further ones, and the settings."""
    problem, target, kept = destination.problem, destination.target, destination.problem.kept
    steps = {**problem.parameters.labels, **problem.variables[0].field.labels(tuple(kept))}
    # A list of points may have times of its own, which must not hide those of the steps.
    places = {
        f"target_{name}" if name in kept and name not in each.dims else name: each
        for name, each in target.labels(tuple(destination.places), destination.chunks).items()
    }
    coords = metadata.clean_labels(steps) | places | labels
    if problem.zoning:
        coords = {
            k: v for k, v in coords.items() if problem.zoning.dim not in getattr(v, "dims", ())
        }
        outputs = {
            name: (destination.in_own_zone(each, "flag_meanings" in attrs), attrs)
            for name, (each, attrs) in outputs.items()
        }
    result = xr.Dataset(
        {
            name: (v.dims, v.data, attrs | target.mapping_attrs())
            for name, (v, attrs) in outputs.items()
        },
        {name: each for name, each in coords.items() if name not in outputs},
        metadata.settings(**problem.settings, **problem.plan.notes, **settings),
    )
    if problem.zoning and not (problem.is_lazy or target.is_lazy):
        result = compute("kriging", result)
        warn_if_regularized(
            [each.variable for each in result.values() if "flag_meanings" in each.attrs]
        )
    return result


def flag_overflow(
    status: xr.Variable, back: BackTransform, mapped: Sequence[xr.Variable]
) -> xr.Variable:
    """The status, flagged wherever any of these back-transformed values has overflowed."""
    if not back.may_overflow:
        return status
    flags = (back.has_overflowed(each).any(set(each.dims) - set(status.dims)) for each in mapped)
    overflowed = functools.reduce(operator.or_, flags)
    if not is_lazy(overflowed) and overflowed.any():
        warn(
            f"Transforming back by {back.transform} overflows at {int(overflowed.sum()):,} "
            "targets; their status says so. transform='normal-score' stays within the range of "
            "the data."
        )
    return status.where(~overflowed, np.uint8(Status.OVERFLOW)).transpose(*status.dims)


def warn_if_regularized(statuses: Sequence[xr.Variable]) -> None:
    if count := sum(
        int((each.data == Status.REGULARIZED).sum()) for each in statuses if not is_lazy(each)
    ):
        warn(
            f"The kriging system was ill-conditioned at {count:,} targets, and was regularised; "
            "their status says so. A nugget or error_variance, however small, avoids that."
        )


def for_each_model(
    run: Callable[[Model], xr.Dataset], model: Model | Sequence[Model]
) -> xr.Dataset:
    """The result of one model; or those of a list, stacked along ``model``."""
    if not isinstance(model, Sequence) or isinstance(model, str):
        return run(model)
    results = [*map(run, model)]
    if not results:
        raise ValueError("model is an empty list. Give at least one.")
    if "model" in results[0].variables or "model" in results[0].dims:
        raise ValueError("A list of models adds the dimension 'model'. Rename that of the data.")
    stacked = xr.concat(
        results, "model", data_vars="all", coords="minimal", compat="override", join="exact"
    )
    stacked.attrs["model"] = f"[{', '.join(result.attrs['model'] for result in results)}]"
    return stacked.assign_coords(model=np.arange(len(results)))
