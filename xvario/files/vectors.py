"""Points, lines and polygons in GeoParquet, GeoPackage, shapefiles and GeoJSON."""

import contextlib
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files.cells import without_sentinels
from xvario.files.columns import STATION_NAMES, TIME_NAMES
from xvario.files.location import Location
from xvario.inputs.layouts import as_dataset, tabulate
from xvario.runtime.errors import listing, plain, require
from xvario.runtime.types import Foreign

SUFFIXES = (".gpkg", ".shp", ".geojson")

CRS_NAME = r"\d+|[A-Za-z]+:\w+|urn:ogc:def:crs:[\w:.]+"

_BESIDE_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")
_OF_PLACES = ("x", "y", "lon", "lat", "feature", "point")


def is_vector_file(location: Location) -> bool:
    if location.suffix not in (".parquet", ".geoparquet") or not location.is_file():
        return location.suffix in SUFFIXES
    with location.open() as file, contextlib.suppress(ValueError):
        return b"geo" in (require("pyarrow.parquet", "tables").read_schema(file).metadata or {})
    return False


def read_frame(location: Location, layer: str | int | None = None) -> Foreign:
    geopandas = require("geopandas", "shapes")
    with location.guarded():
        if not location.exists():
            raise FileNotFoundError(f"There is no file {str(location)!r}.")
        with location.fetched(_BESIDE_SHAPEFILE * (location.suffix == ".shp")) as path:
            try:
                return _read(geopandas, path, layer)
            except RuntimeError as error:  # as GDAL's errors are
                cause = str(error).replace(str(path), location.name)
                raise ValueError(f"{location.name} cannot be read: {cause}") from None


def _read(geopandas: Foreign, path: Path, layer: str | int | None) -> Foreign:
    suffix = path.suffix.lower()
    if suffix.endswith("parquet"):
        return geopandas.read_parquet(path)
    # GDAL goes by content, and some of its formats would lead it on to other files or hosts.
    with path.open("rb") as file:
        start = file.read(4096)
    signatures = {".gpkg": b"SQLite format 3", ".shp": b"\x00\x00\x27\x0a"}
    if suffix in signatures and not start.startswith(signatures[suffix]):
        raise ValueError(f"{path.name} is not the kind of file that its suffix says.")
    if suffix == ".geojson":
        return _from_geojson(geopandas, path)
    layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"]
    if len(layers) > 1 and layer is None:
        raise ValueError(f"{path.name} has the layers {listing(layers)}. Choose one with sheet=.")
    return geopandas.read_file(path, layer=next(iter(layers), None) if layer is None else layer)


def _from_geojson(geopandas: Foreign, path: Path) -> Foreign:
    """Longitudes and latitudes, unless it names a reference system or cannot hold such."""
    shapely = require("shapely", "shapes")
    try:
        document = json.loads(path.read_bytes())
        features = [{**each, "properties": _columns(each)} for each in document["features"]]
        frame = geopandas.GeoDataFrame.from_features(features)
        crs = document["crs"]["properties"]["name"] if document.get("crs") else None
        corners = np.abs(np.nan_to_num(frame.total_bounds))
    except (
        ValueError, LookupError, AttributeError, TypeError, RecursionError,
        shapely.errors.ShapelyError,
    ) as error:  # fmt: skip
        raise ValueError(
            f"{path.name} is not a GeoJSON FeatureCollection with geometries ({error!r:.100})."
        ) from error
    if crs and not re.fullmatch(CRS_NAME, str(crs)):
        raise ValueError(f"The crs of {path.name} must be a code, such as EPSG:28992.")
    is_planar = not crs and (corners > [360, 90, 360, 90]).any()
    return frame if is_planar else frame.set_crs(crs or "EPSG:4326")


def _columns(feature: Foreign) -> Foreign:
    """A feature's id, and its properties with any list or object as text."""
    found = {"id": str(feature["id"])} if "id" in feature else {}
    return found | {
        name: json.dumps(value) if isinstance(value, list | dict) else value
        for name, value in (feature.get("properties") or {}).items()
    }


def _is_row_number(column: pd.Series | None) -> bool:
    """Results number their shapes in a dimension of this name, which is made anew."""
    return column is not None and np.array_equal(column.unique(), np.arange(column.nunique()))


def as_observations(frame: Foreign, missing: tuple[str, ...], *, tabulates: bool) -> xr.Dataset:
    """Rows that repeat a geometry at several times become a series of that geometry."""
    frame = frame.drop(columns="feature") if _is_row_number(frame.get("feature")) else frame
    numeric = [name for name in frame if frame[name].dtype.kind in "if" and missing]
    frame = frame.assign(
        **{name: without_sentinels(frame[name].to_numpy(float), missing) for name in numeric}
    )
    time = next((name for name in frame if plain(str(name)) in TIME_NAMES[:-2]), None)
    if time is None:
        return as_dataset(frame)
    if frame[time].dtype.kind not in "iufM":
        with contextlib.suppress(ValueError):
            frame[time] = pd.to_datetime(frame[time], format="ISO8601", utc=True).dt.tz_localize(
                None
            )
    stamps, (codes, distinct) = frame[time], pd.factorize(frame.geometry.to_wkb())
    if not tabulates or (codes < 0).any() or len(distinct) == len(frame):
        return as_dataset(frame)
    if stamps.dtype.kind not in "iufM" or pd.MultiIndex.from_arrays([codes, stamps]).has_duplicates:
        return as_dataset(frame)
    table = pd.DataFrame(frame.drop(columns=[time, frame.geometry.name]))
    fixed = [  # a measurement stays a series even where it never changes
        name
        for name in table
        if table[name].dtype.kind == "O" or plain(str(name)) in (*STATION_NAMES, *_OF_PLACES)
        if (table[name].groupby(codes).nunique() <= 1).all()
    ]
    first = np.unique(codes, return_index=True)[1]
    places = as_dataset(frame.iloc[first][[*fixed, frame.geometry.name]].reset_index(drop=True))
    rows = as_dataset(table.drop(columns=fixed).assign(time=stamps).reset_index(drop=True))
    (dim,) = places.dims
    rows = rows.rename_dims(point="_row").set_coords("time")
    return tabulate(rows.merge(places), "_row", dim, codes)
