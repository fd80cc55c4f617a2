"""Reporting: the variables of a result with their metadata, and the Dataset that holds them."""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from xvario.inputs import metadata, units
from xvario.inputs.field import Field
from xvario.kriging.posterior import Posterior
from xvario.kriging.prediction import Prediction
from xvario.kriging.solvers.system import Status
from xvario.kriging.summaries import Output, Summaries
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs
from xvario.transforms.indicators import Classes, Indicator
from xvario.transforms.predictive import BackTransform

Outputs: TypeAlias = dict[str, Output]

_LABEL_ATTRS = {
    "member": {"standard_name": "realization", "units": "1"},
    "quantile": {"long_name": "probability of a smaller value", "units": "1"},
    "threshold": {"long_name": "threshold"},
}


def value_attrs(variable: LatentVariable) -> Attrs:
    """Describe a prediction, which is in the data's units unless it is a probability."""
    name = variable.name
    if isinstance(variable.transform, Classes):
        return {"long_name": f"probability of each class of {name}", "units": "1"}
    if isinstance(variable.transform, Indicator):
        return {"long_name": f"probability that {name} is at most the threshold", "units": "1"}
    return metadata.inherited(variable.field.attrs)


def variance_attrs(variable: LatentVariable) -> Attrs:
    """Describe a kriging variance, which is in the space of any transform."""
    transform = variable.transform
    if transform is None:
        long_name = f"kriging variance of {variable.name}"
        return metadata.variance_attrs(long_name, variable.field.attrs.get("units"))
    return {
        "long_name": f"kriging variance of {type(transform).__name__}({variable.name})",
        "units": "1",
        "space": "transformed",
        "transform": str(transform),
    }


def status_output(
    variable: LatentVariable, status: xr.Variable, mapped: Sequence[xr.Variable] = ()
) -> Output:
    """Describe a status, and flag in it where any of the back-transformed values overflowed."""
    attrs = {
        "long_name": f"kriging status of {variable.name}",
        "flag_values": [status.value for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    return Output(_flag_overflow(status, variable.back_transform, mapped), attrs)


def _flag_overflow(
    status: xr.Variable, back: BackTransform, mapped: Sequence[xr.Variable]
) -> xr.Variable:
    if not back.may_overflow or not mapped:
        return status
    flags = (
        back.has_overflowed(values).any(set(values.dims) - set(status.dims)) for values in mapped
    )
    overflowed = functools.reduce(operator.or_, flags)
    if not is_lazy(overflowed) and overflowed.any():
        warn(
            f"Transforming back by {back.transform} overflows at {int(overflowed.sum()):,} "
            "targets; their status says so. transform='normal-score' stays within the range of "
            "the data."
        )
    return status.where(~overflowed, np.uint8(Status.OVERFLOW)).transpose(*status.dims)


def describe(prediction: Prediction, with_variance: bool, summaries: Summaries) -> Outputs:
    """List what `krige` returns of one variable, under the names of the outputs."""
    variable = prediction.variable
    kriged = prediction.kriged
    name = variable.name
    attrs = value_attrs(variable)
    value = prediction.value()
    status = prediction.status
    if isinstance(variable.transform, Classes):
        outputs = {
            name: Output(_likeliest(value, variable.field), _class_attrs(variable.field)),
            f"{name}_probability": Output(value, attrs),
        }
        status = status.max("class")
    else:
        outputs = {name: Output(value, attrs | metadata.storable({"comment": prediction.comment}))}
    if with_variance and kriged.variance is not None:
        outputs[f"{name}_variance"] = Output(kriged.variance, variance_attrs(variable))

    by_suffix = summaries.of(prediction.distribution, name, attrs)
    lognormal_mean = prediction.lognormal_mean()
    if lognormal_mean is not None:
        long_name = f"unbiased lognormal mean of {name}"
        by_suffix["mean"] = Output(lognormal_mean, attrs | {"long_name": long_name})
    mapped = [by_suffix[suffix].values for suffix in ("mean", "quantile") if suffix in by_suffix]
    outputs[f"{name}_status"] = status_output(variable, status, [value, *mapped])
    outputs |= {f"{name}_{suffix}": output for suffix, output in by_suffix.items()}
    if kriged.neighbors is not None:
        counted = {"long_name": "number of observations used"}
        outputs[f"{name}_neighbors"] = Output(kriged.neighbors, counted)
    return outputs


def _likeliest(probabilities: xr.Variable, field: Field) -> xr.Variable:
    """Give the label of the likeliest class; NaN, or an empty text, where there is none."""
    labels = field.dataset["class"].values
    if labels.dtype.kind in "OSU":
        labels = np.append(labels.astype(object), "")
    else:
        labels = np.append(labels, np.nan)
    numbers = probabilities.fillna(0.0).argmax("class")
    assert isinstance(numbers, xr.Variable)
    numbers = numbers.where(probabilities.notnull().all("class"), -1)
    return xr.apply_ufunc(labels.take, numbers, dask="parallelized", output_dtypes=[labels.dtype])


def _class_attrs(field: Field) -> Attrs:
    flags = {key: field.attrs.get(key) for key in ("flag_values", "flag_meanings")}
    return metadata.inherited(field.attrs) | metadata.storable(flags)


def describe_covariance(
    first: LatentVariable, second: LatentVariable, covariance: xr.Variable
) -> Outputs:
    """Name and describe the covariance of the errors of two variables."""
    stated = [variable.field.attrs.get("units") for variable in (first, second)]
    has_unit = all(stated) and not first.transform and not second.transform
    attrs = {
        "long_name": f"covariance of the errors of {first.name} and {second.name}",
        "units": units.product(*map(str, stated)) if has_unit else None,
    }
    return {f"{first.name}_{second.name}_covariance": Output(covariance, metadata.storable(attrs))}


def report(posterior: Posterior, outputs: Outputs, labels: Attrs, **settings: object) -> xr.Dataset:
    """Assemble a result, with these further `labels` and `settings` beside those of the problem.

    It is computed unless the user's data or target are lazy, or it is too large for memory.
    """
    problem = posterior.problem
    destination = posterior.destination
    taken = set(labels).intersection(problem.field.values.dims)
    if taken:
        raise ValueError(
            f"The result needs the dimension {taken.pop()!r}. Rename that of the data."
        )
    mapping = destination.target.mapping_attrs()
    variables = {
        name: (values.dims, values.data, attrs | mapping)
        for name, (values, attrs) in outputs.items()
    }
    coords = _coordinates(posterior, outputs)
    for dim, values in labels.items():
        coords[dim] = xr.Variable(dim, np.asarray(values), _LABEL_ATTRS[dim])
    attrs = metadata.settings(
        Conventions=metadata.CONVENTIONS, **problem.settings, **problem.plan.notes, **settings
    )
    result = xr.Dataset(variables, coords, attrs)
    stays_lazy = problem.is_lazy or destination.target.is_lazy or destination.is_oversized
    if not stays_lazy and any(variable.chunks for variable in result.values()):
        result = compute("kriging", result)  # zones and nodes are lazy in any case
    _warn_if_regularized(result)
    return result


def _coordinates(posterior: Posterior, outputs: Outputs) -> dict[Hashable, xr.Variable]:
    """Collect the labels of the steps and of the target, with the bounds of their cells."""
    problem = posterior.problem
    destination = posterior.destination
    steps = {**problem.parameters.labels, **problem.field.labels(tuple(problem.kept))}
    steps = metadata.clean_labels(steps)
    steps |= metadata.cell_bounds(steps, problem.field.dataset)
    places = {}
    target = destination.target
    for name, label in target.labels(tuple(destination.places), destination.chunks).items():
        # A list of points may have times of its own, which must not hide those of the steps.
        hides_steps = name in problem.kept and name not in label.dims
        if name not in outputs:
            places[f"target_{name}" if hides_steps else name] = label
    places |= metadata.cell_bounds(places, target.dataset)
    zone_dim = problem.zoning and problem.zoning.dim
    return {
        name: label
        for name, label in (steps | places).items()
        if name not in outputs and zone_dim not in label.dims
    }


def _warn_if_regularized(result: xr.Dataset) -> None:
    statuses = [
        variable.data
        for variable in result.values()
        if variable.attrs.get("long_name", "").startswith("kriging status") and not variable.chunks
    ]
    count = sum(np.count_nonzero(status == Status.REGULARIZED) for status in statuses)
    if count:
        warn(
            f"The kriging system was ill-conditioned at {count:,} targets, and was regularised; "
            "their status says so. A nugget or error_variance, however small, avoids that."
        )


def for_each_model(
    run: Callable[[Model], xr.Dataset], model: Model | Sequence[Model]
) -> xr.Dataset:
    """Run one model, or each of a list and stack the results along ``model``."""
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
    return stacked.assign_coords(model=("model", np.arange(len(results)), {"long_name": "model"}))
