"""What a finished job answers: small results as GeoJSON or JSON, and links to every file."""

import json
import math
from pathlib import Path

import numpy as np
import xarray as xr

import xvario as xv
from xvario.files.features import as_features
from xvario.inputs.metadata import storable, without_bounds
from xvario.runtime.types import Attrs, Foreign

_MOST_FEATURES = 10_000
_MOST_NUMBERS = 200_000
_MEDIA_TYPES = {
    ".nc": "application/x-netcdf",
    ".tif": "image/tiff; application=geotiff; profile=cloud-optimized",
    ".gpkg": "application/geopackage+sqlite3",
    ".parquet": "application/vnd.apache.parquet",
    ".csv": "text/csv",
    ".json": "application/json",
    ".png": "image/png",
}


def media_type(name: str) -> str:
    return _MEDIA_TYPES.get(Path(name).suffix, "application/octet-stream")


def links(folder: Path, url: str) -> list[Attrs]:
    return [
        {
            "href": f"{url}/{each.name}",
            "rel": "describedby" if each.name == "record.json" else "enclosure",
            "type": media_type(each.name),
            "title": each.name,
            "length": each.stat().st_size,
        }
        for each in sorted(folder.iterdir(), key=lambda each: -each.stat().st_size)
    ]


def inline(verb: str, path: Path) -> Attrs | None:
    """None for a result that is too large."""
    if path.suffix == ".json":
        model = xv.model_from_json(text := path.read_text())
        parameters = {name: _plain(np.asarray(each)) for name, each in model.parameters.items()}
        return {"model": json.loads(text), "parameters": parameters}
    with xr.open_dataset(path, engine="netcdf4") as stored:
        result = without_bounds(stored)
        is_placed = verb in ("krige", "interpolate", "simulate", "validate", "weights")
        if is_placed and math.prod(result.sizes.values()) <= _MOST_FEATURES:
            found = _features(result.load())
        elif not is_placed and sum(each.size for each in result.values()) <= _MOST_NUMBERS:
            found = _columns(result)
        else:
            found = {}
        if verb == "validate":
            found["scores"] = {
                name: _plain(each.values) for name, each in xv.summary(result).items()
            }
        return (found | {"attributes": storable(result.attrs)}) if found else None


def _features(result: xr.Dataset) -> Attrs:
    """In longitude and latitude, as GeoJSON is. The properties keep any other coordinates."""
    frame = as_features(result)
    for name in frame.select_dtypes(["datetime", "timedelta"]):
        frame[name] = _plain(frame[name].to_numpy())
    frame = frame.to_crs("EPSG:4326") if frame.crs else frame
    return json.loads(frame.replace([np.inf, -np.inf], np.nan).to_json(drop_id=True))


def _columns(result: xr.Dataset) -> Attrs:
    found: Attrs = {str(name): _plain(each.values) for name, each in result.variables.items()}
    return found | {"dimensions": {str(name): each.dims for name, each in result.variables.items()}}


def _plain(values: np.ndarray) -> Foreign:
    """Nested lists, with null for a missing number."""
    if values.dtype.kind == "f":
        return np.where(np.isfinite(values), values.astype(object), None).tolist()  # type: ignore[call-overload]
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, "s").tolist()
    return (values if values.dtype.kind in "biu" else values.astype(str)).tolist()
