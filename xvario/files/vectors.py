"""Points, lines and polygons in GeoParquet, GeoPackage, shapefiles and GeoJSON."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files import parquet, shapefiles
from xvario.files.cells import without_sentinels
from xvario.files.columns import STAMP_NAMES, STATION_NAMES, Reading
from xvario.files.geojson import is_geojson, read_geojson
from xvario.files.location import Location
from xvario.files.structure import ROW
from xvario.inputs.layouts import as_dataset, tabulate
from xvario.runtime.errors import listing, plain, require
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from pyproj import CRS

SUFFIXES = (".gpkg", ".shp", ".geojson")

_GEOPACKAGE_SIGNATURE = b"SQLite format 3"
_PLACE_NAMES = (*STATION_NAMES, "x", "y", "z", "lon", "lat", "feature", "point")


def read_frame(
    location: Location, layer: str | int | None = None, crs: "CRS | None" = None
) -> "GeoDataFrame":
    """Read a file of geometries. `crs` takes the place of any system that the file states."""
    require("geopandas", "shapes")
    with location.guarded():
        if not location.exists():
            raise FileNotFoundError(f"There is no file {str(location)!r}.")
        return with_crs(_read(location, layer, needs_crs=crs is None), crs)


def with_crs(frame: "GeoDataFrame", crs: "CRS | None") -> "GeoDataFrame":
    return frame if crs is None else frame.set_crs(crs, allow_override=True)


def _read(location: Location, layer: str | int | None, *, needs_crs: bool) -> "GeoDataFrame":
    if location.suffix == ".shp":
        return shapefiles.read_shapefile(location, needs_crs=needs_crs)
    if location.suffix == ".geojson":
        return read_geojson(location)
    if not location.is_file() and parquet.is_folder_of_parts(location):
        return parquet.read_features(parquet.Parts.of(location), Reading())

    with location.fetched() as path:
        copy = Location.of(path)
        if location.suffix in parquet.SUFFIXES:
            return parquet.read_features(parquet.Parts.of(copy), Reading())
        if location.suffix == ".zip" and shapefiles.zipped_shapefiles(copy):
            return shapefiles.read_zipped_shapefile(copy, layer, needs_crs=needs_crs)
        if location.suffix != ".gpkg" and is_geojson(copy):
            return read_geojson(location)
        return _read_layer(copy, layer)


def _read_layer(local: Location, layer: str | int | None) -> "GeoDataFrame":
    """Read the only layer with geometries, or the chosen one, through GDAL."""
    geopandas = require("geopandas", "shapes")
    # GDAL goes by content, and some of its formats would lead it on to other files or hosts.
    if local.suffix == ".gpkg" and local.read(len(_GEOPACKAGE_SIGNATURE)) != _GEOPACKAGE_SIGNATURE:
        raise ValueError(f"{local.name} is not the kind of file that its suffix says.")
    try:
        names = geopandas.list_layers(local.address).dropna(subset="geometry_type")["name"]
        if layer is None and len(names) > 1:
            raise ValueError(
                f"{local.name} has the layers {listing(names)}. Choose one with sheet=."
            )
        if layer is None:
            layer = next(iter(names), None)
        return geopandas.read_file(local.address, layer=layer)
    except RuntimeError as error:  # as GDAL's errors are
        cause = str(error).replace(local.address, local.name)
        raise ValueError(f"{local.name} cannot be read: {cause}") from None


def as_observations(
    frame: "GeoDataFrame", missing: tuple[str, ...], *, tabulates: bool
) -> xr.Dataset:
    """Turn a frame into a Dataset. If it `tabulates`, repeated geometries become series."""
    if "feature" in frame and _is_row_number(frame["feature"]):
        frame = frame.drop(columns="feature")
    if missing:
        numeric = [name for name in frame if frame[name].dtype.kind in "if"]
        frame = frame.assign(
            **{name: without_sentinels(frame[name].to_numpy(float), missing) for name in numeric}
        )

    time = next((name for name in frame if plain(str(name)) in STAMP_NAMES), None)
    if time is None:
        return as_dataset(frame)
    if not _holds_times(frame[time]):
        with contextlib.suppress(ValueError):
            stamps = pd.to_datetime(frame[time], format="ISO8601", utc=True)
            frame[time] = stamps.dt.tz_localize(None)

    places, _ = pd.factorize(frame.geometry.to_wkb())
    if tabulates and _are_series(places, frame[time]):
        return _as_series(frame, places, time)
    return as_dataset(frame)


def _is_row_number(column: pd.Series) -> bool:
    """Tell whether a column just counts the shapes, as a result's dimension ``feature`` does."""
    return np.array_equal(column.unique(), np.arange(column.nunique()))


def _holds_times(column: pd.Series) -> bool:
    return column.dtype.kind in "iufM"


def _are_series(places: Array, stamps: pd.Series) -> bool:
    """Tell whether all rows have a place, and some share theirs, but never at the same time."""
    if not _holds_times(stamps) or (places < 0).any() or pd.Index(places).is_unique:
        return False
    return not pd.MultiIndex.from_arrays([places, stamps]).has_duplicates


def _as_series(frame: "GeoDataFrame", places: Array, time: str) -> xr.Dataset:
    """Arrange rows over place and time. `places` numbers the geometry of each row."""
    geometry = frame.geometry.name
    table = pd.DataFrame(frame.drop(columns=[time, geometry]))
    # A measurement stays a series even where it never changes.
    labels = [
        name for name in table if table[name].dtype.kind == "O" or plain(str(name)) in _PLACE_NAMES
    ]
    constant = [name for name in labels if (table[name].groupby(places).nunique() <= 1).all()]

    _, first_rows = np.unique(places, return_index=True)
    sites = as_dataset(frame.iloc[first_rows][[*constant, geometry]].reset_index(drop=True))
    (site_dim,) = sites.dims
    rows = table.drop(columns=constant).assign(time=frame[time]).reset_index(drop=True)
    observations = as_dataset(rows).rename_dims(point=ROW).set_coords("time")
    return tabulate(observations.merge(sites), ROW, site_dim, places)
