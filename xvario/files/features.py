"""Writes results as the features of GeoPackage and GeoParquet, with a row for a place and step."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files.frames import to_geodataframe
from xvario.inputs.geometries import in_one_piece
from xvario.inputs.metadata import storable
from xvario.runtime.errors import require, warn

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from shapely import Geometry

_SPREAD_INTO_COLUMNS = ("quantile", "threshold", "class")  # a GIS wants these side by side
_EASTMOST = 180 + 1e-9  # reprojection may leave a vertex this far beyond the date line


def as_features(dataset: xr.Dataset) -> "GeoDataFrame":
    """Make a row for each place and step, with all labels as columns.

    The geometries have longitudes of -180 to 180. A column of longitudes keeps the result's own.
    """
    for dim in _SPREAD_INTO_COLUMNS:
        if dim in dataset.indexes:
            dataset = _spread(dataset, dim)
    frame = to_geodataframe(dataset)
    frame = frame.reset_index([name for name in frame.index.names if name and name not in frame])
    frame = frame.reset_index(drop=True)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:  # such as dates of other calendars
        frame[name] = frame[name].map(str, na_action="ignore")
    if frame.crs and frame.crs.is_geographic:
        frame[frame.geometry.name] = _within_date_lines(frame)
    return frame


def _spread(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """Replace each variable along `dim` by one for each label, such as ``rain_quantile_0.95``."""
    labels = dataset.indexes[dim]
    suffixes = [f"{label:g}" if isinstance(label, float) else str(label) for label in labels]
    if len(set(suffixes)) < len(suffixes):  # six digits do not tell them apart
        suffixes = [str(label) for label in labels]
    spread = dataset.drop_dims(dim)
    for name, array in dataset.data_vars.items():
        if dim not in array.dims:
            continue
        for position, suffix in enumerate(suffixes):
            column = _free_name(f"{name}_{suffix}", spread.variables, ignore_case=False)
            spread[column] = array.isel({dim: position}, drop=True)
    return spread


def _free_name(name: str, taken: Collection[object], ignore_case: bool = True) -> str:
    """Return `name`, or if that is taken, the first free one of ``name_2``, ``name_3``, …."""
    fold = str.lower if ignore_case else str
    folded = {fold(str(other)) for other in taken}
    candidate = name
    number = 1
    while fold(candidate) in folded:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def _within_date_lines(frame: "GeoDataFrame") -> pd.Series:
    """Return the geometries, with those beyond ±180 degrees moved by whole turns."""
    shapely = require("shapely", "shapes")
    shapes = np.array(frame.geometry)
    is_beyond = (np.abs(shapely.bounds(shapes)[:, [0, 2]]) > _EASTMOST).any(axis=1)
    is_point = shapely.get_type_id(shapes) == shapely.GeometryType.POINT

    points = shapes[is_beyond & is_point]
    coordinates = shapely.get_coordinates(points, include_z=True)
    coordinates[:, 0] = (coordinates[:, 0] + 180) % 360 - 180
    shapes[is_beyond & is_point] = shapely.set_coordinates(points, coordinates)

    # A shape is repeated for each step, and is cut only once.
    codes, distinct = pd.factorize(shapely.to_wkb(shapes[is_beyond & ~is_point]))
    cut = [_cut_at_date_line(shape) for shape in in_one_piece(shapely.from_wkb(distinct))]
    shapes[is_beyond & ~is_point] = np.array(cut, object)[codes]
    return require("geopandas", "shapes").GeoSeries(shapes, frame.index, crs=frame.crs)


def _cut_at_date_line(shape: "Geometry") -> "Geometry":
    """Cut a line or polygon where it crosses the date line, and move each part within ±180."""
    shapely = require("shapely", "shapes")
    translate = require("shapely.affinity", "shapes").translate
    west, south, east, north = shape.bounds
    first_turn = int(np.floor((west + 180) / 360))
    last_turn = int(np.ceil((east - 180) / 360))
    if last_turn <= first_turn:
        return translate(shape, -360 * first_turn)
    globe = shapely.box(-180, south - 1, 180, north + 1)
    parts = []
    for turn in range(first_turn, last_turn + 1):
        parts.extend(shapely.get_parts(translate(shape, -360 * turn) & globe))
    dimensions = shapely.get_dimensions(shape)  # an edge on the date line leaves a sliver of fewer
    return shapely.union_all([part for part in parts if shapely.get_dimensions(part) == dimensions])


def write_vectors(dataset: xr.Dataset, path: Path) -> None:
    """Write GeoParquet or a GeoPackage, as the suffix says."""
    frame = as_features(dataset)
    if path.suffix.lower() == ".parquet":
        require("pyarrow", "tables")
        frame.attrs = storable(dataset.attrs)
        frame.to_parquet(path, index=False)
    else:
        _write_geopackage(_for_sqlite(frame, list(dataset.data_vars)), path, dataset)


def _for_sqlite(frame: "GeoDataFrame", variables: Collection[object]) -> "GeoDataFrame":
    """Give the columns types that a GeoPackage has, and names that differ in more than case.

    Of two names that clash, that of one of the result's `variables` stays.
    """
    columns = [name for name in frame if name != frame.geometry.name]
    for name in columns:
        if frame[name].dtype.kind == "m":  # as ISO 8601 durations, which pandas reads back
            frame[name] = frame[name].map(pd.Timedelta.isoformat, na_action="ignore")
        elif frame[name].dtype == np.float16:
            frame[name] = frame[name].astype(np.float32)
    kept: set[str] = set()
    for name in sorted(columns, key=lambda name: name not in variables):
        if str(name).lower() in kept:
            new_name = _free_name(str(name), frame.columns)
            frame = frame.rename(columns={name: new_name})
            warn(
                f"The column {name!r} is written as {new_name!r}, because a GeoPackage does not "
                "tell names apart by their case. Rename it, or write .parquet."
            )
        kept.add(str(name).lower())
    return frame


def _write_geopackage(frame: "GeoDataFrame", path: Path, dataset: xr.Dataset) -> None:
    """Write one layer, and look at it again: GDAL only logs a failure while it closes a file."""
    pyogrio = require("pyogrio", "shapes")
    layer = re.sub("^(?=gpkg|sqlite_)", "result_", path.stem, flags=re.IGNORECASE)  # reserved
    # GDAL adds two columns of its own, for the row's key and for the geometry.
    has_fid = "fid" in (str(name).lower() for name in frame)
    own_columns = {
        "FID": _free_name("row_fid" if has_fid else "fid", frame.columns),
        "GEOMETRY_NAME": _free_name("geom", frame.columns),
    }
    notes = {str(key): str(value) for key, value in dataset.attrs.items()}
    failure = f"{path.name} could not be written whole. Is the disk full? Nothing was replaced."
    try:
        frame.to_file(
            path, driver="GPKG", layer=layer, index=False, layer_metadata=notes, **own_columns
        )
        info = pyogrio.read_info(path, layer=layer, force_feature_count=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(f"{failure} GDAL said: {error}") from error
    has_notes = bool(info["layer_metadata"]) or not notes
    has_index = info["capabilities"]["fast_spatial_filter"]
    if not (info["features"] == len(frame) and has_notes and has_index):
        raise OSError(failure)
