"""A map's values at other places: those of a raster, a polygon or the nearest point."""

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.coordinates import Locations, Names, find_locations
from xvario.inputs.decoding import valid_only
from xvario.inputs.field import align, elementwise
from xvario.inputs.geometries import anchored_name, containing, moved_by, shapes_at
from xvario.inputs.layouts import as_dataset
from xvario.inputs.sampling import sample_at
from xvario.inputs.target import Target, read_target
from xvario.runtime.types import Array, Attrs


def overlay(
    places: xr.Dataset, layer: xr.Dataset, name: str | None, coords: Names, *, nearest: bool = False
) -> xr.Variable:
    """Read the variable `name` of `layer` at the places, with NaN where the layer has none.

    Without a name the value is 1 within the layer's polygons. A raster is interpolated linearly,
    unless it holds classes or `nearest` is set.
    """
    places = as_dataset(places)
    layer = as_dataset(layer)
    if anchored_name(places) is not None:
        raise ValueError(
            "A file's values can be read at points and cells, but not for polygons or lines. Give "
            "those a column with their own means."
        )
    is_named = coords is not None and set(np.atleast_1d(coords)) <= set(places.variables)
    locations = find_locations(places, coords=coords if is_named else None).horizontal()
    source = read_target(layer, like=locations)
    shapes = shapes_at(layer, source.locations.space.names)
    if name is None:
        if shapes is None:
            raise ValueError("The file has neither polygons nor a variable to read.")
        return _polygon_numbers(locations, source, shapes) * 0 + 1
    values = layer[name].copy(data=valid_only(layer.variables[name].to_base_variable(), name).data)
    if shapes is None and len(source.locations.dims) > 1:
        return _from_raster(places, locations, source, values, nearest)
    if shapes is None:
        rows = _nearest_rows(locations, source)
    else:
        rows = _polygon_numbers(locations, source, shapes)
    (dim,) = source.locations.dims
    taken = values.variable.to_base_variable()[{dim: rows.fillna(0).astype(int).compute()}]
    taken = taken.where(rows.notnull(), "" if values.dtype.kind in "OU" else np.nan)
    return xr.Variable(taken.dims, taken.data, _attrs_elsewhere(values))


def _polygon_numbers(locations: Locations, source: Target, shapes: Array) -> xr.Variable:
    """Find the first of the source's shapes that each location lies in; NaN for none."""
    space = locations.space
    if source.reprojection:
        shapes = moved_by(source.reprojection, shapes, space)
    return elementwise(containing, *locations.coordinates, shapes=shapes, period=space.periods[0])


def _nearest_rows(locations: Locations, source: Target) -> xr.Variable:
    """Find the source's point that is nearest to each location."""
    space = locations.space
    sites = space.embed([axis.values for axis in source.coordinates(None)])
    asked = space.embed([axis.set_dims(locations.sizes).values for axis in locations.coordinates])
    _, rows = scipy.spatial.KDTree(sites).query(np.nan_to_num(asked))
    return xr.Variable(locations.dims, rows.reshape(tuple(locations.sizes.values())))


def _from_raster(
    places: xr.Dataset, locations: Locations, source: Target, values: xr.DataArray, nearest: bool
) -> xr.Variable:
    """Sample a raster at the locations, for the steps that the places have."""
    name = str(values.name)
    steps = places.drop_dims([*locations.dims, *source.locations.dims], errors="ignore")
    values = align(values, steps.drop_vars(source.locations.dims, errors="ignore"), name)
    is_class = nearest or "flag_values" in values.attrs
    sampled = sample_at(
        locations, source, values.variable, name, nearest=is_class, subject="places"
    )
    return xr.Variable(sampled.dims, sampled.data, _attrs_elsewhere(values))


def _attrs_elsewhere(values: xr.DataArray) -> Attrs:
    """Return the attributes without the layer's grid mapping, which the places do not share."""
    return {str(key): value for key, value in values.attrs.items() if key != "grid_mapping"}
