"""A map's values at other places: those of a raster, a polygon or the nearest point."""

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.coordinates import Names, find_locations
from xvario.inputs.field import align, elementwise
from xvario.inputs.geometries import anchored_name, containing, moved_by, shapes_at
from xvario.inputs.layouts import as_dataset
from xvario.inputs.sampling import sample_at
from xvario.inputs.target import read_target


def overlay(
    places: xr.Dataset, layer: xr.Dataset, name: str | None, coords: Names, *, nearest: bool = False
) -> xr.Variable:
    """The variable `name` of `layer`; without one, 1 wherever it has a polygon. NaN elsewhere."""
    places, layer = as_dataset(places), as_dataset(layer)
    if anchored_name(places) is not None:
        raise ValueError(
            "A file's values can be read at points and cells, but not for polygons or lines. Give "
            "those a column with their own means."
        )
    is_named = coords is not None and set(np.atleast_1d(coords)) <= set(places.variables)
    own = find_locations(places, coords=coords if is_named else None).horizontal()
    source = read_target(layer, like=own)
    shapes, axes = shapes_at(layer, source.locations.space.names), own.coordinates
    if shapes is not None:
        shapes = moved_by(source.reprojection, shapes, own.space) if source.reprojection else shapes
        found = elementwise(containing, *axes, shapes=shapes, period=own.space.periods[0])
        if name is None:
            return found * 0 + 1
    elif name is None:
        raise ValueError("The file has neither polygons nor a variable to read.")
    elif len(source.locations.dims) > 1:
        steps = places.drop_dims([*own.dims, *source.locations.dims], errors="ignore")
        values = align(layer[name], steps.drop_vars(source.locations.dims, errors="ignore"), name)
        is_class = nearest or "flag_values" in values.attrs
        found = sample_at(own, source, values.variable, name, nearest=is_class, subject="places")
        return xr.Variable(found.dims, found.data, _kept(values))
    else:
        sites = own.space.embed([axis.values for axis in source.coordinates(None)])
        asked = own.space.embed([axis.set_dims(own.sizes).values for axis in axes])
        rows = scipy.spatial.KDTree(sites).query(np.nan_to_num(asked))[1]
        found = xr.Variable(own.dims, rows.reshape(tuple(own.sizes.values())))
    values, (dim,) = layer[name], source.locations.dims
    taken = values.variable.to_base_variable()[{dim: found.fillna(0).astype(int).compute()}]
    taken = taken.where(found.notnull(), "" if values.dtype.kind in "OU" else np.nan)
    return xr.Variable(taken.dims, taken.data, _kept(values))


def _kept(values: xr.DataArray) -> dict[str, object]:
    return {str(key): each for key, each in values.attrs.items() if key != "grid_mapping"}
