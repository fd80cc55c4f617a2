"""Results as GeoDataFrames."""

from typing import TYPE_CHECKING

import xarray as xr

from xvario.inputs import units
from xvario.inputs.coordinates import Locations, recorded_locations, reference_system
from xvario.inputs.crs import native_per_unit, parse_crs
from xvario.inputs.geometries import FROM_GEOMETRY, anchored_name
from xvario.inputs.layouts import as_dataset
from xvario.inputs.metadata import without_bounds
from xvario.runtime.errors import require

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from pyproj import CRS


def to_geodataframe(result: xr.Dataset | xr.DataArray) -> "GeoDataFrame":
    """Turn a result on polygons, lines or points into a GeoDataFrame. It is computed.

    A result holds its geometries as well-known text, so that netCDF and Zarr can store it.

    Parameters
    ----------
    result
        Of `krige`, `simulate` or `cross_validate`, also if it was stored and opened again.

    Returns
    -------
    geopandas.GeoDataFrame
        With the target's index and reference system, and a column for each variable. Further
        dimensions become further levels of the index. Points have a Z if the target's had one,
        or if their third coordinate is ``z`` or says which way is ``positive``.

    Examples
    --------
    >>> import geopandas, shapely, xvario as xv
    >>> field = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 900, 900)], index=["north"])
    >>> kriged = xv.datasets.soil_samples().vario.krige("zinc", model=xv.Power(), target=field)
    >>> kriged.vario.to_geodataframe().zinc_status.to_dict()
    {'north': 0}
    """
    geopandas = require("geopandas", "shapes")
    dataset = without_bounds(as_dataset(result))
    locations = recorded_locations(dataset)
    system = reference_system(locations)
    crs = parse_crs(system) if system else None
    horizontal = list(locations.space.names[:2])

    dataset = dataset.assign_coords({name: dataset[name] for name in horizontal})
    if locations.mapping:
        dataset = dataset.drop_vars([locations.mapping.name], errors="ignore")
    other_dims = [dim for dim in dataset.dims if dim not in locations.dims]
    table = dataset.to_dataframe([*locations.dims, *other_dims])

    shapes_name = anchored_name(dataset)
    if shapes_name is None:
        table = table.reset_index([name for name in horizontal if name in table.index.names])
        scale = 1.0
        if crs and not locations.space.radius:
            scale = native_per_unit(crs, locations.space.units)
        axes = [table[name] * scale for name in horizontal]
        vertical = _vertical_name(dataset, locations)
        if vertical:
            is_column = vertical in table.columns
            levels = table[vertical] if is_column else table.index.get_level_values(vertical)
            axes.append(levels * _z_per_unit(dataset[vertical], locations, crs, scale))
        shapes = geopandas.points_from_xy(*axes)
    else:
        if shapes_name in table.index.names:
            table = table.reset_index(shapes_name)
        shapes = table.pop(shapes_name).values
        table = table.drop(columns=horizontal)

    if table.index.name == "feature":  # the name that an unnamed index was given
        table.index = table.index.rename(None)
    return geopandas.GeoDataFrame(table, geometry=shapes, crs=crs)


def _vertical_name(dataset: xr.Dataset, locations: Locations) -> str | None:
    """Find the coordinate that is the Z of the points, if any is known to be a height or depth."""
    for name, coordinate in dataset.coords.items():
        if FROM_GEOMETRY in coordinate.attrs:
            return str(name)
    vertical = locations.space.vertical
    if vertical is None:
        return None
    attrs = dataset[vertical].attrs
    is_length = "units" not in attrs or units.canonical(attrs["units"]) in units.METRES
    has_direction = vertical.lower() == "z" or "positive" in attrs
    return vertical if is_length and has_direction else None


def _z_per_unit(
    vertical: xr.DataArray, locations: Locations, crs: "CRS | None", horizontal_scale: float
) -> float:
    """Return the Z that one unit of a vertical coordinate makes.

    Z follows the third axis of the system. Without one it points up, and is in the unit of X and Y
    on the plane, and in metres on the sphere.
    """
    if FROM_GEOMETRY in vertical.attrs:
        return 1.0
    sign = -1.0 if str(vertical.attrs.get("positive")).lower() == "down" else 1.0
    metres = units.metres_in(units.canonical(vertical.attrs.get("units")))
    if crs and len(crs.axis_info) > 2:
        axis = crs.axis_info[2]
        sign = -sign if axis.direction == "down" else sign
        return sign * (metres / axis.unit_conversion_factor if metres else 1.0)
    if locations.space.radius:
        return sign * (metres or 1.0)
    return sign * horizontal_scale
