"""Bringing data, target and model into one coordinate system and onto the same labels."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xvario.geometry.metric import MetricLike, is_builtin, is_named
from xvario.geometry.space import Space
from xvario.inputs.coordinates import Names
from xvario.inputs.field import Data, Field, at_scalar_label, read_field, select_labels
from xvario.inputs.layouts import as_dataset
from xvario.inputs.plausibility import check_target
from xvario.inputs.target import Target, TargetLike, read_target, target_dataset
from xvario.inputs.times import check_distinct, find_time, spelt_like
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.errors import as_list, listing, warn


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"model={model!r} is not a model. Build one, as in xv.Exponential(range=100), or fit "
            "one with ds.vario.estimate().vario.fit()."
        )
    return model


def variable_names(var: str | Sequence[str] | None, model: Model) -> Sequence[str | None]:
    """The observed variables: in cokriging first those named, then the model's others."""
    named = as_list(var)
    if not isinstance(model, Coregionalization):
        if var is not None and len(named) != 1:
            raise ValueError(
                f"Cokriging {listing(named)} needs an xv.Coregionalization as its model."
            )
        return named or [None]
    named = list(model.variables) if var is None else named
    return list(
        dict.fromkeys([*(model.variables[model.index(n)] for n in named), *model.variables])
    )


def read_both(
    data: Data,
    names: Sequence[str | None],
    target: TargetLike | None,
    model: Model,
    coords: Names,
    metric: MetricLike,
) -> tuple[list[Field], Target | None]:
    """Prefer coordinates that need no transformation, and among those the data's own choice."""
    dataset, places = as_dataset(data), None if target is None else target_dataset(target)
    fitted = model.provenance.geometry if model.provenance else None
    own_times = isinstance(model, SpaceTimeModel)

    def read(kind: str | None) -> tuple[list[Field], Target | None]:
        fields = [
            read_field(dataset, name, coords=coords, metric=metric, kind=kind, own_times=own_times)
            for name in names
        ]
        like = fields[0].locations
        for field in fields:
            check_provenance(model, field.locations.space, "the data are")
            if replace(field.locations.space, names=like.space.names) != like.space:
                raise ValueError(f"{listing(names)} must be in one coordinate system and unit.")
        if places is None:
            return fields, None
        return fields, read_target(
            _in_times_of(places, fields[0]), like=like, coords=coords, metric=metric
        )

    def checked(fields: list[Field], target: Target | None) -> tuple[list[Field], Target | None]:
        if target is not None:
            check_target(fields[0], target, model.sizes)
        return fields, target

    found = []
    for kind in [fitted] if fitted in ("planar", "geographic") else [None, "geographic", "planar"]:
        with contextlib.suppress(ValueError):
            found.append(read(kind))
            if found[-1][1] is None or found[-1][1].reprojection is None:
                found = found[-1:]
                break
    return checked(*(found[0] if found else read(fitted)))


def _in_times_of(target: xr.Dataset, field: Field) -> xr.Dataset:
    try:
        ours, theirs = field.time, find_time(target)
    except ValueError:  # where it matters which is meant, that is said later
        return target
    if ours is None or theirs is None:
        return target
    like, time = field.dataset.variables[ours], target.variables[theirs]
    zone = like.attrs.get("time_zone", "UTC")
    if zone != "UTC" and time.dtype.kind == "M" and "time_zone" not in time.attrs:
        warn(
            f"The data's times are in the time zone {zone}. The target's have none, and are taken "
            "as UTC."
        )
    spelt = spelt_like(time, like)
    return target if spelt is time else target.assign_coords({theirs: spelt})


def metric_for(model: Model, given: MetricLike) -> MetricLike:
    """By default, that which the model was fitted with."""
    fitted = model.provenance.metric if model.provenance else None
    if given is None and fitted and is_named(fitted):
        return fitted
    name = None if is_builtin(given) else getattr(given, "__name__", given)
    if fitted != name and model.provenance and (fitted or model.provenance.geometry):
        warn(
            f"The model was fitted with the metric {fitted or 'of its coordinates'!r}, but is "
            f"used with {name or 'that of the coordinates'!r}. Give estimate and this call the "
            "same metric."
        )
    return given


def check_straight_distances(model: Model) -> None:
    if model.provenance and model.provenance.metric:
        raise ValueError(
            f"The model was fitted with the metric {model.provenance.metric!r}, which random "
            "fields cannot follow. Estimate the variogram without it."
        )


def check_provenance(model: Model, space: Space, subject: str) -> None:
    seen = model.provenance
    if seen is None or seen.geometry not in ("planar", "geographic"):
        return
    if seen.vertical_units and space.vertical_units not in (None, seen.vertical_units):
        raise ValueError(
            f"The model's vertical ratio is for the unit {seen.vertical_units!r}, but "
            f"{space.vertical!r} is in {space.vertical_units!r}. Convert it, or fit again."
        )
    other_units = seen.distance_units and space.units and seen.distance_units != space.units
    if seen.geometry != space.kind or other_units:
        raise ValueError(
            f"The model was fitted on {seen.geometry} coordinates, with distances in "
            f"{seen.distance_units or 'unstated units'}, but {subject} {space.describe()}. "
            "Estimate and fit in the same system and units; coords= chooses between several."
        )


def on_data_step(target: Target, field: Field, model: Model, used: Sequence[str]) -> Target:
    """The data's labels hold where the target is a slice, or the data are one of its steps."""
    dataset = target.dataset
    kriged_across = field.time if isinstance(model, SpaceTimeModel) else None
    for name, label in field.labels(field.kept).items():
        if name not in dataset.coords or name in (kriged_across, *target.locations.space.names):
            continue
        if dataset[name].ndim == 0:
            is_read = set(used).intersection(dataset.variables)
            if is_read and not label.equals(dataset.variables[name]):
                warn(
                    f"{listing(is_read)} of the target is for {name}={dataset[name].values}, but "
                    f"is used with data for other values of {name!r}."
                )
            dataset = dataset.drop_vars([name])
        elif name not in target.locations.dims:
            dataset = at_scalar_label(dataset, name, field.dataset)
    return replace(target, dataset=dataset)


def on_target_steps(field: Field, target: Target, model: Model) -> Field:
    """Where the target has a kept dimension too, krige the steps that it names."""
    dataset = field.dataset
    time = (
        dataset.variables[field.time].dims
        if isinstance(model, SpaceTimeModel) and field.time
        else ()
    )
    for dim in (dim for dim in field.kept if dim not in time):
        if dim in target.locations.dims:
            raise ValueError(
                f"{dim!r} is a spatial dimension of the target, but not of the data. Rename one, "
                "or give both the same coordinates."
            )
        if dim in dataset.indexes and dim in target.dataset.indexes:
            try:
                dataset = select_labels(dataset, dim, target.dataset.indexes[dim], "The data")
            except ValueError as error:
                raise ValueError(
                    f"{error} Kriging between time steps needs a space-time model."
                ) from None
        elif target.dataset.sizes.get(dim, dataset.sizes[dim]) != dataset.sizes[dim]:
            raise ValueError(f"The data and the target have different lengths along {dim!r}.")
    return field if dataset is field.dataset else _reselected(field, dataset)


def in_time_order(field: Field) -> Field:
    """Series sorted by their stamps, without the steps that have none."""
    if field.time is None:
        raise ValueError(
            f"A space-time model needs times, but {field.name!r} has no time coordinate."
        )
    time = field.dataset.variables[field.time]
    if set(time.dims) <= set(field.locations.dims):
        return field
    if time.ndim != 1:
        raise ValueError(
            f"The time coordinate {field.time!r} must have one dimension, not {time.dims}."
        )
    check_distinct(field.time, time.values)
    known = np.flatnonzero(time.notnull().values)
    order = known[np.argsort(time.values[known])]
    if np.array_equal(order, np.arange(time.size)):
        return field
    return _reselected(field, field.dataset.isel({time.dims[0]: order}))


def _reselected(field: Field, dataset: xr.Dataset) -> Field:
    values = dataset.variables[field.name].to_base_variable()
    return replace(field, dataset=dataset, values=values if field.is_lazy else values.compute())
