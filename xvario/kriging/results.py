"""Kriging results in the data's units, with their metadata."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.inputs import metadata, units
from xvario.inputs.field import Field
from xvario.kriging.prediction import Kriged
from xvario.kriging.setup.destination import AtNodes, Destination
from xvario.kriging.setup.observed import ObservedVariable
from xvario.kriging.solvers.system import Status
from xvario.models.base import Model
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.execution import compute
from xvario.runtime.types import Array, Attrs
from xvario.transforms.areal import ArealDistribution
from xvario.transforms.normalizers import Classes, Indicator, Log, Transform
from xvario.transforms.predictive import BackTransform, Distribution

# Each variable of a result, with its attributes.
Described: TypeAlias = dict[str, tuple[xr.Variable, Attrs]]


_LABEL_ATTRS = {
    "member": {"standard_name": "realization", "units": "1"},
    "quantile": {"long_name": "probability of a smaller value", "units": "1"},
    "threshold": {"long_name": "threshold"},
}


def check_quantiles(quantiles: ArrayLike | None) -> Array | None:
    if quantiles is None:
        return None
    levels = np.atleast_1d(np.asarray(quantiles, dtype=np.float64))
    if levels.ndim != 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles={quantiles!r} must lie between 0 and 1, as in [0.05, 0.95].")
    return levels


@dataclass(frozen=True, eq=False, kw_only=True)
class Summaries:
    """What is asked of the predictive distribution, beside the prediction."""

    levels: Array | None = None
    thresholds: Array | None = None
    moments: bool = False

    @classmethod
    def parse(
        cls, quantiles: ArrayLike | None, exceedance: ArrayLike | None, moments: bool
    ) -> Self:
        thresholds = (
            None if exceedance is None else np.atleast_1d(np.asarray(exceedance, dtype=np.float64))
        )
        if thresholds is not None and not (
            thresholds.ndim == 1 and thresholds.size and np.isfinite(thresholds).all()
        ):
            raise ValueError(f"exceedance={exceedance!r} must be finite values, as in [0, 10].")
        return cls(levels=check_quantiles(quantiles), thresholds=thresholds, moments=bool(moments))

    def __bool__(self) -> bool:
        return self.moments or bool(self.labels)

    @property
    def labels(self) -> Attrs:
        named = {"quantile": self.levels, "threshold": self.thresholds}
        return {name: values for name, values in named.items() if values is not None}

    def of(self, distribution: Distribution, variable: ObservedVariable) -> Described:
        """Under the suffixes of their names."""
        name, attrs = variable.field.name, value_attrs(variable.field, variable.transform)
        if self and variable.back_transform.gives_probabilities:
            raise ValueError(
                "Kriged indicators are probabilities already, and have no quantiles, moments or "
                "exceedance."
            )
        if clash := set(self.labels).intersection(variable.field.values.dims):
            raise ValueError(
                f"The result needs the dimension {clash.pop()!r}. Rename that of the data."
            )
        found: Described = {}
        if self.moments:
            mean, variance = distribution.moments()
            found["mean"] = mean, attrs | {"long_name": f"predictive mean of {name}"}
            found["std"] = (
                variance**0.5,
                attrs | {"long_name": f"predictive standard deviation of {name}"},
            )
        if self.levels is not None:
            found["quantile"] = (
                distribution.quantiles(xr.Variable("quantile", self.levels)),
                attrs | {"long_name": f"quantile of {name}"},
            )
        if self.thresholds is not None:
            likely = distribution.exceedance(xr.Variable("threshold", self.thresholds))
            found["exceedance"] = (
                likely,
                {"long_name": f"probability that {name} exceeds the threshold", "units": "1"},
            )
        return found


def value_attrs(field: Field, transform: Transform | None) -> Attrs:
    if isinstance(transform, Classes):
        return {"long_name": f"probability of each class of {field.name}", "units": "1"}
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
    variable: ObservedVariable, found: Kriged, variance: bool, summaries: Summaries,
    nodes: tuple[AtNodes, Kriged] | None = None,
) -> Described:  # fmt: skip
    """With `nodes`, the prediction is the mean over them in the data's units."""
    field, transform, back = variable.field, variable.transform, variable.back_transform
    name, attrs, status = field.name, value_attrs(field, transform), found.status
    distribution: Distribution = found.distribution(back)
    lognormal = _lognormal_mean(back, nodes[1] if nodes else found)
    if nodes and transform:
        points = nodes[1].distribution(back)
        distribution = ArealDistribution(
            points=points,
            variance=found.distribution(back).variance,
            average=nodes[0].average,
            repeat=nodes[0].repeat,
        )
        prediction = nodes[0].average(points.moments()[0] if lognormal is None else lognormal)
        lognormal, comment = (
            None if lognormal is None else prediction,
            {"comment": "the expected mean over the area"},
        )
        status = status.where(
            prediction.notnull() | found.prediction.isnull(), np.uint8(Status.TOO_FEW_OBSERVATIONS)
        )
    else:
        prediction, is_median = back(found.prediction), transform and not back.gives_probabilities
        comment = (
            {"comment": "the back-transformed prediction, which estimates the median"}
            if is_median
            else {}
        )
    outputs = {name: (prediction, attrs | comment)}
    if isinstance(transform, Classes):
        outputs = {
            name: (likeliest(prediction, field), _class_attrs(field)),
            f"{name}_probability": outputs[name],
        }
        status = status.max("class")
    if variance and found.variance is not None:
        outputs[f"{name}_variance"] = found.variance, variance_attrs(field, transform)
    asked = summaries.of(distribution, variable)
    if lognormal is not None:
        asked["mean"] = lognormal, attrs | {"long_name": f"unbiased lognormal mean of {name}"}
    mapped = [prediction, *(asked[key][0] for key in ("mean", "quantile") if key in asked)]
    outputs[f"{name}_status"] = flag_overflow(status, back, mapped), status_attrs(name)
    outputs |= {f"{name}_{suffix}": each for suffix, each in asked.items()}
    if found.neighbors is not None:
        outputs[f"{name}_neighbors"] = found.neighbors, {"long_name": "number of observations used"}
    return outputs


def _lognormal_mean(back: BackTransform, found: Kriged) -> xr.Variable | None:
    if found.lagrange is None or not isinstance(back.transform, Log):
        return None
    return (
        found.distribution(back).moments()[0]
        if back.is_limited
        else found.distribution(back).lognormal_mean(found.lagrange)
    )


def likeliest(probabilities: xr.Variable, field: Field) -> xr.Variable:
    """The label of the likeliest class; NaN, or an empty text, where there is none."""
    labels = field.dataset["class"].values
    labels = (
        np.append(labels.astype(object), "")
        if labels.dtype.kind in "OSU"
        else np.append(labels, np.nan)
    )
    numbers = probabilities.fillna(0.0).argmax("class")
    assert isinstance(numbers, xr.Variable)
    numbers = numbers.where(probabilities.notnull().all("class"), -1)
    return xr.apply_ufunc(labels.take, numbers, dask="parallelized", output_dtypes=[labels.dtype])


def _class_attrs(field: Field) -> Attrs:
    flags = {
        key: field.attrs[key] for key in ("flag_values", "flag_meanings") if key in field.attrs
    }
    return metadata.inherited(field.attrs) | metadata.storable(flags)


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
    steps = metadata.clean_labels(steps)
    steps |= metadata.cell_bounds(steps, problem.variables[0].field.dataset)
    places = {name: each for name, each in places.items() if name not in outputs}
    coords = steps | places | metadata.cell_bounds(places, target.dataset) | labels
    coords |= {
        name: xr.Variable(name, np.asarray(labels[name]), attrs)
        for name, attrs in _LABEL_ATTRS.items()
        if name in labels
    }
    if problem.zoning:
        coords = {
            k: v for k, v in coords.items() if problem.zoning.dim not in getattr(v, "dims", ())
        }
        outputs = {
            name: (destination.in_own_zone(each, name.endswith("status")), attrs)
            for name, (each, attrs) in outputs.items()
        }
    result = xr.Dataset(
        {
            name: (v.dims, v.data, attrs | target.mapping_attrs())
            for name, (v, attrs) in outputs.items()
        },
        {name: each for name, each in coords.items() if name not in outputs},
        metadata.settings(
            Conventions=metadata.CONVENTIONS, **problem.settings, **problem.plan.notes, **settings
        ),
    )
    is_deferred = any(each.chunks for each in result.values())  # as zones and nodes always are
    if is_deferred and not (problem.is_lazy or target.is_lazy or destination.is_oversized):
        result = compute("kriging", result)
        warn_if_regularized(
            [each.variable for name, each in result.items() if str(name).endswith("status")]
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
    return stacked.assign_coords(model=("model", np.arange(len(results)), {"long_name": "model"}))
