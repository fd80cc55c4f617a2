"""Kriging results in the data's units, with their metadata."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xvario.inputs import metadata, units
from xvario.inputs.field import Field, elementwise
from xvario.kriging.setup.problem import Problem
from xvario.kriging.solvers.system import Status
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.types import Array
from xvario.transforms.apply import transform_settings
from xvario.transforms.normalizers import Indicator, Log, Transform


def check_quantiles(quantiles: Any) -> Array | None:
    if quantiles is None:
        return None
    levels = np.atleast_1d(np.asarray(quantiles, dtype=np.float64))
    if levels.ndim != 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles={quantiles!r} must lie between 0 and 1, as in [0.05, 0.95].")
    return levels


def in_data_units(values: xr.Variable, transform: Transform | None) -> xr.Variable:
    if transform is None:
        return values
    if not isinstance(transform, Indicator):
        return elementwise(transform.inverse, values)
    if not transform.ordered or "threshold" not in values.dims:
        return values.clip(0.0, 1.0) if transform.ordered else values
    ordered = xr.apply_ufunc(
        _order_probabilities,
        values.chunk({"threshold": -1}) if is_lazy(values) else values,
        input_core_dims=[["threshold"]],
        output_core_dims=[["threshold"]],
        dask="parallelized",
        output_dtypes=[np.float64],
    )
    return ordered.transpose(*values.dims)


def _order_probabilities(probabilities: Array) -> Array:
    """The mean of an upward and a downward correction (Deutsch and Journel 1998)."""
    clipped = np.clip(probabilities, 0.0, 1.0)
    downward = np.fmin.accumulate(clipped[..., ::-1], axis=-1)[..., ::-1]
    return np.where(
        np.isnan(clipped), np.nan, (np.fmax.accumulate(clipped, axis=-1) + downward) / 2
    )


def value_attrs(field: Field, transform: Transform | None) -> dict[str, Any]:
    if isinstance(transform, Indicator):
        return {
            "long_name": f"probability that {field.name} is at most the threshold",
            "units": "1",
        }
    return metadata.inherited(field.attrs)


def variance_attrs(
    field: Field, transform: Transform | None, what: str = "kriging variance"
) -> dict[str, Any]:
    if transform is None:
        return metadata.variance_attrs(f"{what} of {field.name}", field.attrs.get("units"))
    space = f"{type(transform).__name__}({field.name})"
    return {
        "long_name": f"{what} of {space}",
        "units": "1",
        "space": "transformed",
        "transform": str(transform),
    }


def status_attrs(name: str) -> dict[str, Any]:
    return {
        "long_name": f"kriging status of {name}",
        "flag_values": [status.value for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }


def describe(
    field: Field,
    transform: Transform | None,
    found: dict[str, xr.Variable],
    variance: bool,
    levels: Array | None,
) -> dict[str, tuple[xr.Variable, dict[str, Any]]]:
    name, prediction, attrs = field.name, found["prediction"], value_attrs(field, transform)
    median = {"comment": "the back-transformed prediction, which estimates the median"}
    is_median = transform is not None and not isinstance(transform, Indicator)
    outputs = {name: (in_data_units(prediction, transform), attrs | (median if is_median else {}))}
    if variance:
        outputs[f"{name}_variance"] = found["variance"], variance_attrs(field, transform)
    outputs[f"{name}_status"] = found["status"], status_attrs(name)
    if "lagrange" in found and isinstance(transform, Log):
        unbiased = prediction + found["variance"] / 2 - found["lagrange"]
        outputs[f"{name}_mean"] = (
            in_data_units(unbiased, transform),
            attrs | {"long_name": f"unbiased lognormal mean of {name}"},
        )
    if levels is not None:
        spread = xr.Variable("quantile", scipy.special.ndtri(levels)) * found["variance"] ** 0.5
        outputs[f"{name}_quantile"] = (
            in_data_units(spread + prediction, transform),
            attrs | {"long_name": f"quantile of {name}"},
        )
    if "neighbors" in found:
        outputs[f"{name}_neighbors"] = (
            found["neighbors"],
            {"long_name": "number of observations used"},
        )
    return outputs


def covariance_attrs(first: Field, second: Field, transformed: bool) -> dict[str, Any]:
    stated = [field.attrs.get("units") for field in (first, second)]
    unit = units.product(*map(str, stated)) if all(stated) and not transformed else None
    return metadata.storable(
        {"long_name": f"covariance of the errors of {first.name} and {second.name}", "units": unit}
    )


def recorded(problem: Problem, **more: Any) -> dict[str, Any]:
    options, field = problem.options, problem.fields[0]

    def brief(value: Any) -> Any:
        return getattr(
            value, "__name__", "array" if np.ndim(value) or hasattr(value, "dims") else value
        )

    return metadata.settings(
        source_variable=[each.name for each in problem.fields],
        model=problem.model.to_json(),
        **metadata.frame_settings(field.locations.frame),
        **transform_settings(
            field,
            problem.transforms[0],
            None if isinstance(options.transform, dict) else options.transform,
        ),
        neighbors=None if problem.neighborhood.is_global else problem.neighborhood,
        mean=brief(options.mean),
        drift=problem.drift.description,
        trend=problem.trend.description,
        error_variance=brief(options.error_variance),
        block=options.block,
        metric=brief(options.metric),
        only_mean=options.only_mean or None,
        **problem.notes,
        **more,
    )


def to_dataset(
    problem: Problem,
    outputs: dict[str, tuple[xr.Variable, dict[str, Any]]],
    labels: dict[Any, Any],
    **more: Any,
) -> xr.Dataset:
    mapping = problem.target.mapping_attrs()
    variables = {
        name: (each.dims, each.data, attrs | mapping) for name, (each, attrs) in outputs.items()
    }
    labels = {
        name: each
        for name, each in (problem.result_labels() | labels).items()
        if name not in variables
    }
    return xr.Dataset(variables, labels, recorded(problem, **more))


def warn_if_regularized(statuses: Sequence[xr.Variable]) -> None:
    if count := sum(
        int((each.data == Status.REGULARIZED).sum()) for each in statuses if not is_lazy(each)
    ):
        warn(
            f"The kriging system was ill-conditioned at {count:,} targets, and was regularised; "
            "their status says so. A nugget or error_variance, however small, avoids that."
        )


def along_models(results: Sequence[xr.Dataset]) -> xr.Dataset:
    """Stack the results of several models."""
    if not results:
        raise ValueError("model is an empty list. Give at least one.")
    if "model" in results[0].variables or "model" in results[0].dims:
        raise ValueError("A list of models adds the dimension 'model'. Rename that of the data.")
    stacked = xr.concat(
        results, "model", data_vars="all", coords="minimal", compat="override", join="exact"
    )
    stacked.attrs["model"] = f"[{', '.join(result.attrs['model'] for result in results)}]"
    return stacked.assign_coords(model=np.arange(len(results)))
