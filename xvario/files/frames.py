"""Results as GeoDataFrames."""

import xarray as xr

from xvario.inputs.coordinates import recorded_locations, reference_system
from xvario.inputs.crs import native_per_unit, parse_crs
from xvario.inputs.geometries import anchored_name
from xvario.inputs.layouts import as_dataset
from xvario.inputs.metadata import without_bounds
from xvario.runtime.errors import require
from xvario.runtime.types import Foreign


def to_geodataframe(result: xr.Dataset | xr.DataArray) -> Foreign:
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
        dimensions become further levels of the index.

    Examples
    --------
    >>> import geopandas, shapely, xvario as xv
    >>> field = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 900, 900)], index=["north"])
    >>> kriged = xv.datasets.soil_samples().vario.krige("zinc", model=xv.Power(), target=field)
    >>> kriged.vario.to_geodataframe().zinc_status.to_dict()
    {'north': 0}
    """
    geopandas, dataset = require("geopandas", "shapes"), without_bounds(as_dataset(result))
    locations, name = recorded_locations(dataset), anchored_name(dataset)
    names, mapping, system = (
        locations.space.names[:2],
        locations.mapping,
        reference_system(locations),
    )
    others = [dim for dim in dataset.dims if dim not in locations.dims]
    dataset = dataset.assign_coords({key: dataset[key] for key in names}).drop_vars(
        [mapping.name] if mapping else [], errors="ignore"
    )
    table = dataset.to_dataframe([*locations.dims, *others])
    if name is None:
        table = table.reset_index([key for key in names if key in table.index.names])
        scale = (
            native_per_unit(parse_crs(system), locations.space.units)
            if system and not locations.space.radius
            else 1.0
        )
        shapes = geopandas.points_from_xy(table[names[0]] * scale, table[names[1]] * scale)
    else:
        table = table.reset_index(name) if name in table.index.names else table
        shapes = table.pop(name).values
        table = table.drop(columns=list(names))
    table.index = table.index.rename(None) if table.index.name == "feature" else table.index
    return geopandas.GeoDataFrame(table, geometry=shapes, crs=system and parse_crs(system))
