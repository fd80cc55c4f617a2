"""Observations at one place that something else tells apart: a depth, a year, a campaign."""

import re
from collections.abc import Collection, Hashable

import pandas as pd
import xarray as xr

from xvario.inputs.coordinates import role
from xvario.inputs.field import LOADED_LOCATIONS, Field
from xvario.inputs.geometries import anchored_name
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import listing, warn
from xvario.runtime.execution import load_coordinates
from xvario.runtime.types import Array

_HEIGHTS = "depths?|z|lev|level|plev|layer|horizon|height|alt|altitude|pres|pressure"
_VERTICAL = rf"(?i)(.*[_ ])?({_HEIGHTS})([_ ].*)?"
_TEMPORAL = r"(?i)(.*[_ ])?(time|date|datetime|timestamp|year|yr|season|month|week|day|hour)"


def is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    declared = variable.attrs.get("axis") == "Z" or "positive" in variable.attrs
    return declared or bool(re.fullmatch(_VERTICAL, str(name)))


def _is_temporal(name: Hashable, variable: xr.Variable) -> bool:
    return variable.dtype.kind in "mM" or bool(re.fullmatch(_TEMPORAL, str(name)))


def telling_apart(
    field: Field, *, only_vertical: bool = False, known: Collection[Hashable] = ()
) -> list[str]:
    """The labels, beside those `known`, that differ between values at one location."""
    locations, dataset = field.locations, field.dataset
    if (locations.is_rectilinear and len(locations.dims) > 1) or locations.count > LOADED_LOCATIONS:
        return []
    labels, named = {}, set()
    for name, variable in dataset.variables.items():
        if (
            name in (field.name, *locations.space.names, *known)
            or "cf_role" in variable.attrs
            or name == anchored_name(dataset)
        ):
            continue
        if is_vertical(name, variable) or (_is_temporal(name, variable) and not only_vertical):
            named.add(name)
        is_label = name in named or (name in dataset.coords and not only_vertical)
        if is_label and variable.dims and set(variable.dims) <= set(locations.dims):
            labels[name] = variable.to_base_variable()
    if not labels or is_lazy(*locations.coordinates):
        return []

    def flat(variable: xr.Variable) -> Array:
        return variable.set_dims(locations.sizes).values.ravel()

    places = pd.DataFrame(dict(enumerate(map(flat, locations.coordinates)))).dropna()
    if not field.is_lazy:
        places = places[flat(field.values.notnull().any(field.kept))[places.index]]
    places = places[places.duplicated(keep=False)]
    found = []
    for name, variable in (
        load_coordinates(xr.Dataset(labels)).variables.items() if len(places) else ()
    ):
        values = pd.Series(flat(variable))
        is_identifier = name not in named and (values.is_unique or role(name, variable))
        if (
            not is_identifier
            and (values[places.index].groupby([places[c] for c in places]).nunique() > 1).any()
        ):
            found.append(str(name))
    return found


def warn_of_merging(field: Field, known: Collection[Hashable] = ()) -> None:
    names = telling_apart(field, known=known)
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
