"""Bringing data, target and model into one coordinate system and onto the same labels."""

from collections.abc import Hashable, Sequence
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

# The kinds of coordinates that `coords` can choose between. A model records which it was fitted on.
_GEOMETRIES = ("planar", "geographic")


def check_model(model: object) -> Model:
    """Return the argument if it is a model, and otherwise say how to get one."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model={model!r} is not a model. Build one, as in xv.Exponential(range=100), or fit "
            "one with ds.vario.estimate().vario.fit()."
        )
    return model


def variable_names(var: str | Sequence[str] | None, model: Model) -> Sequence[str | None]:
    """List the variables to read from the data. None stands for the data's only variable.

    Cokriging reads all of the model's variables, with those in `var` first.
    """
    requested = as_list(var)
    if not isinstance(model, Coregionalization):
        if var is not None and len(requested) != 1:
            raise ValueError(
                f"Cokriging {listing(requested)} needs an xv.Coregionalization as its model."
            )
        return requested or [None]
    # `index` refuses a name that the model lacks.
    first = [model.variables[model.index(name)] for name in requested]
    return list(dict.fromkeys([*first, *model.variables]))


def read_both(
    data: Data,
    names: Sequence[str | None],
    target: TargetLike | None,
    model: Model,
    coords: Names,
    metric: MetricLike,
) -> tuple[list[Field], Target | None]:
    """Read the named variables and the target, in a kind of coordinates that suits both.

    Data may have both planar and geographic coordinates. A fitted model decides between them.
    Otherwise the first kind wins in which the target needs no reprojection, and failing that the
    first that can be read at all. The kind that the data would take by themselves is tried first.
    """
    dataset = as_dataset(data)
    places = None if target is None else target_dataset(target)
    fitted_kind = model.provenance.geometry if model.provenance else None
    kinds = [fitted_kind] if fitted_kind in _GEOMETRIES else [None, "geographic", "planar"]

    def read(kind: str | None) -> tuple[list[Field], Target | None]:
        fields = _read_fields(dataset, names, model, coords, metric, kind)
        if places is None:
            return fields, None
        in_data_times = _in_times_of(places, fields[0])
        like = fields[0].locations
        return fields, read_target(in_data_times, like=like, coords=coords, metric=metric)

    best_reading = None
    for kind in kinds:
        try:
            fields, matched_target = read(kind)
        except ValueError:
            continue
        if matched_target is None or matched_target.reprojection is None:
            best_reading = fields, matched_target
            break
        if best_reading is None:
            best_reading = fields, matched_target
    if best_reading is None:
        best_reading = read(fitted_kind)  # this raises the error that the user should see

    fields, matched_target = best_reading
    if matched_target is not None:
        check_target(fields[0], matched_target, model.sizes)
    return fields, matched_target


def _read_fields(
    dataset: xr.Dataset,
    names: Sequence[str | None],
    model: Model,
    coords: Names,
    metric: MetricLike,
    kind: str | None,
) -> list[Field]:
    """Read each variable in one kind of coordinates, which they and the model must share."""
    own_times = isinstance(model, SpaceTimeModel)
    fields = [
        read_field(dataset, name, coords=coords, metric=metric, kind=kind, own_times=own_times)
        for name in names
    ]
    first_space = fields[0].locations.space
    for field in fields:
        space = field.locations.space
        check_provenance(model, space, "the data are")
        if replace(space, names=first_space.names) != first_space:  # only the names may differ
            raise ValueError(f"{listing(names)} must be in one coordinate system and unit.")
    return fields


def _in_times_of(target: xr.Dataset, field: Field) -> xr.Dataset:
    """Express the target's times as the data's are, where either are numbers with a unit."""
    try:
        data_name = field.time
        target_name = find_time(target)
    except ValueError:  # there are several times; a step that needs one of them reports that
        return target
    if data_name is None or target_name is None:
        return target
    data_time = field.dataset.variables[data_name]
    target_time = target.variables[target_name]
    zone = data_time.attrs.get("time_zone", "UTC")
    if zone != "UTC" and target_time.dtype.kind == "M" and "time_zone" not in target_time.attrs:
        warn(
            f"The data's times are in the time zone {zone}. The target's have none, and are taken "
            "as UTC."
        )
    converted = spelt_like(target_time, data_time)
    if converted is target_time:
        return target
    return target.assign_coords({target_name: converted})


def metric_for(model: Model, given: MetricLike) -> MetricLike:
    """Choose the metric: the one given, or else the named one that the model was fitted with.

    Warn if that is not the metric of the fit, since the model's range is in its distances.
    """
    provenance = model.provenance
    if not provenance:
        return given
    fitted = provenance.metric
    if given is None and fitted and is_named(fitted):
        return fitted
    given_name = None if is_builtin(given) else getattr(given, "__name__", given)
    is_fit_recorded = fitted or provenance.geometry
    if is_fit_recorded and fitted != given_name:
        warn(
            f"The model was fitted with the metric {fitted or 'of its coordinates'!r}, but is "
            f"used with {given_name or 'that of the coordinates'!r}. Give estimate and this call "
            "the same metric."
        )
    return given


def check_straight_distances(model: Model) -> None:
    """Refuse a model that was fitted with a metric, since waves follow straight distances only."""
    if model.provenance and model.provenance.metric:
        raise ValueError(
            f"The model was fitted with the metric {model.provenance.metric!r}, which random "
            "fields cannot follow. Estimate the variogram without it."
        )


def check_provenance(model: Model, space: Space, subject: str) -> None:
    """Refuse coordinates of another kind or unit than those that the model was fitted on.

    `subject` says in the error whose they are, as in "the data are".
    """
    fitted = model.provenance
    if fitted is None or fitted.geometry not in _GEOMETRIES:
        return
    if fitted.vertical_units and space.vertical_units not in (None, fitted.vertical_units):
        raise ValueError(
            f"The model's vertical ratio is for the unit {fitted.vertical_units!r}, but "
            f"{space.vertical!r} is in {space.vertical_units!r}. Convert it, or fit again."
        )
    mismatch = (
        f"The model was fitted on {fitted.geometry} coordinates, with distances in "
        f"{fitted.distance_units or 'unstated units'}, but {subject} {space.describe()}."
    )
    if fitted.geometry != space.kind:
        raise ValueError(
            f"{mismatch} Estimate and fit in the same system; coords= chooses between several."
        )
    if fitted.distance_units and space.units and fitted.distance_units != space.units:
        raise ValueError(
            f"{mismatch} Estimate and fit in the same units; coords= chooses between several."
        )


def on_data_step(target: Target, field: Field, model: Model, used: Sequence[str]) -> Target:
    """Make the target's labels of time, level and other kept dimensions give way to the data's.

    A target that was cut from one step, as by ``isel(time=0)``, loses that label. A warning says so
    if one of the variables `used` is read from it for other steps. If the data are a single step,
    and the target has many, the target is cut to that step.
    """
    dataset = target.dataset
    kriged_across = field.time if isinstance(model, SpaceTimeModel) else None
    for name, data_label in field.labels(field.kept).items():
        if name not in dataset.coords or name in (kriged_across, *target.locations.space.names):
            continue
        if dataset[name].ndim == 0:
            read_from_target = set(used).intersection(dataset.variables)
            if read_from_target and not data_label.equals(dataset.variables[name]):
                warn(
                    f"{listing(read_from_target)} of the target is for "
                    f"{name}={dataset[name].values}, but is used with data for other values of "
                    f"{name!r}."
                )
            dataset = dataset.drop_vars([name])
        elif name not in target.locations.dims:
            dataset = at_scalar_label(dataset, name, field.dataset)
    return replace(target, dataset=dataset)


def on_target_steps(field: Field, target: Target, model: Model) -> Field:
    """Select from the data the steps that the target names, along the kept dimensions of both.

    The time of a space-time model is left whole, since every step informs the others.
    """
    dataset = field.dataset
    kriged_across: tuple[Hashable, ...] = ()
    if isinstance(model, SpaceTimeModel) and field.time:
        kriged_across = dataset.variables[field.time].dims
    for dim in field.kept:
        if dim in kriged_across:
            continue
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
        elif dim in target.dataset.sizes and target.dataset.sizes[dim] != dataset.sizes[dim]:
            raise ValueError(f"The data and the target have different lengths along {dim!r}.")
    if dataset is field.dataset:
        return field
    return _from_selection(field, dataset)


def in_time_order(field: Field) -> Field:
    """Sort series by their time stamps, and drop the steps that have none.

    Observations that each have their own time are not series, and stay as they are.
    """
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
    stamped_steps = np.flatnonzero(time.notnull().values)
    order = stamped_steps[np.argsort(time.values[stamped_steps])]
    if np.array_equal(order, np.arange(time.size)):
        return field
    return _from_selection(field, field.dataset.isel({time.dims[0]: order}))


def _from_selection(field: Field, selection: xr.Dataset) -> Field:
    """Return the field within a selection from its dataset, in memory if it was so before."""
    values = selection.variables[field.name].to_base_variable()
    if not field.is_lazy:
        values = values.compute()
    return replace(field, dataset=selection, values=values)
