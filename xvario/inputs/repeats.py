"""Observations at one place that something else tells apart: a depth, a year, a campaign."""

import re
from collections.abc import Collection, Hashable

import pandas as pd
import xarray as xr

from xvario.inputs.coordinates import LOADED_LOCATIONS
from xvario.inputs.field import Field
from xvario.inputs.geometries import anchored_name
from xvario.inputs.roles import is_vertical, role
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, warn
from xvario.runtime.execution import load_coordinates
from xvario.runtime.types import Array

_TEMPORAL = r"(?i)(.*[_ ])?(time|date|datetime|timestamp|year|yr|season|month|week|day|hour)"


def _is_temporal(name: Hashable, variable: xr.Variable) -> bool:
    return variable.dtype.kind in "mM" or bool(re.fullmatch(_TEMPORAL, str(name)))


def telling_apart(
    field: Field, *, only_vertical: bool = False, in_use: Collection[Hashable] = ()
) -> list[str]:
    """Name the labels that differ between values at one location.

    Labels are depths, times and any other coordinate that is no mere identifier. Those that the
    caller uses anyway, `in_use`, are left out. Grids and very many locations are not examined.
    """
    locations = field.locations
    is_grid = locations.is_rectilinear and len(locations.dims) > 1
    if is_grid or locations.count > LOADED_LOCATIONS or is_lazy(*locations.coordinates):
        return []
    labels = _labels_of_places(field, only_vertical, in_use)
    if not labels:
        return []

    def flat(variable: xr.Variable) -> Array:
        return variable.set_dims(locations.sizes).values.ravel()

    places = pd.DataFrame(dict(enumerate(map(flat, locations.coordinates)))).dropna()
    if not field.is_lazy:
        has_value = flat(field.values.notnull().any(field.kept))
        places = places[has_value[places.index]]
    repeated = places[places.duplicated(keep=False)]
    if repeated.empty:
        return []
    differing = []
    for name, variable in load_coordinates(xr.Dataset(labels)).variables.items():
        values = pd.Series(flat(variable))
        has_meaning = is_vertical(name, variable) or _is_temporal(name, variable)
        if not has_meaning and (values.is_unique or role(name, variable)):
            continue  # an identifier, or the same place in other coordinates
        by_place = values[repeated.index].groupby([repeated[axis] for axis in repeated])
        if (by_place.nunique() > 1).any():
            differing.append(str(name))
    return differing


def _labels_of_places(
    field: Field, only_vertical: bool, ignored: Collection[Hashable]
) -> dict[Hashable, xr.Variable]:
    """Collect the depths along the spatial dimensions, and perhaps their times and coordinates."""
    dataset = field.dataset
    excluded = {field.name, *field.locations.space.names, anchored_name(dataset), *ignored}
    labels = {}
    for name, variable in dataset.variables.items():
        if name in excluded or "cf_role" in variable.attrs:
            continue
        if not variable.dims or not set(variable.dims) <= set(field.locations.dims):
            continue
        is_other_label = name in dataset.coords or _is_temporal(name, variable)
        if is_vertical(name, variable) or (is_other_label and not only_vertical):
            labels[name] = variable.to_base_variable()
    return labels


def warn_of_merging(field: Field, in_use: Collection[Hashable] = ()) -> None:
    """Warn if kriging will average values that a label other than those `in_use` tells apart."""
    names = telling_apart(field, in_use=in_use)
    if field.time in names:
        names.remove(field.time)
        warn(
            f"Values of {field.name!r} from different times are averaged at each location, because "
            f"the model is spatial. For one map per step of {field.time!r}, reshape them to "
            "(station, time) as xv.open_table does."
        )
    elif names:
        warn(
            f"Values of {field.name!r} that differ in {listing(names)} are averaged at each "
            "location that has several. Select one, make it a dimension, or name it as a third "
            "coordinate in coords=. If they are replicates, drop it."
        )
