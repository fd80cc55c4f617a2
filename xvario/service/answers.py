"""What a finished job answers: small results as GeoJSON or JSON, and links to every file."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xvario as xv
from xvario.files.features import as_features
from xvario.inputs.metadata import storable, without_bounds
from xvario.jobs.verbs import Gives, Verb
from xvario.runtime.types import Attrs

JSON = "application/json"

_MOST_FEATURES = 10_000
_MOST_NUMBERS = 200_000
_MEDIA_TYPES = {
    ".nc": "application/x-netcdf",
    ".tif": "image/tiff; application=geotiff; profile=cloud-optimized",
    ".gpkg": "application/geopackage+sqlite3",
    ".parquet": "application/vnd.apache.parquet",
    ".csv": "text/csv",
    ".json": JSON,
    ".png": "image/png",
}


def media_type(name: str) -> str:
    return _MEDIA_TYPES.get(Path(name).suffix, "application/octet-stream")


def links(folder: Path, url: str) -> list[Attrs]:
    """Link to each file of a folder that is served at `url`, the largest first."""
    sizes = {file.name: file.stat().st_size for file in folder.iterdir()}
    return [
        {
            "href": f"{url}/{name}",
            "rel": "describedby" if name == "record.json" else "enclosure",
            "type": media_type(name),
            "title": name,
            "length": sizes[name],
        }
        for name in sorted(sizes, key=lambda name: -sizes[name])
    ]


def as_response(answer: Attrs, response: str) -> Attrs:
    """Give the answer as it is for the `response` "raw", and else as a results document.

    There the standard wants an object under ``value``. Its members also stand beside that, where
    clients of earlier releases read them.
    """
    if response == "raw":
        return answer
    return {"result": answer | {"value": answer, "mediaType": JSON}}


def inline(verb: Verb, path: Path) -> Attrs | None:
    """Read a verb's stored result as plain data, or return None if it is too large for that."""
    if verb.gives is Gives.MODEL:
        return _model(path.read_text())
    with xr.open_dataset(path, engine="netcdf4") as stored:
        result = without_bounds(stored)
        answer: Attrs = {}
        if verb.gives is Gives.STATISTICS:
            if sum(variable.size for variable in result.values()) <= _MOST_NUMBERS:
                answer = _columns(result)
        elif math.prod(result.sizes.values()) <= _MOST_FEATURES:
            answer = _features(result.load())
        if verb.gives is Gives.VALIDATION:
            scores = xv.summary(result)
            answer["scores"] = {name: _plain(score.values) for name, score in scores.items()}
        return answer | {"attributes": storable(result.attrs)} if answer else None


def _model(text: str) -> Attrs:
    parameters = xv.model_from_json(text).parameters
    return {
        "model": json.loads(text),
        "parameters": {name: _plain(np.asarray(value)) for name, value in parameters.items()},
    }


def _features(result: xr.Dataset) -> Attrs:
    """Write GeoJSON, in longitude and latitude. The properties keep any other coordinates."""
    frame = as_features(result)
    for name in frame.select_dtypes(["datetime", "timedelta"]):
        frame[name] = _plain(frame[name].to_numpy())
    if frame.crs:
        frame = frame.to_crs("EPSG:4326")
    return json.loads(frame.replace([np.inf, -np.inf], np.nan).to_json(drop_id=True))


def _columns(result: xr.Dataset) -> Attrs:
    """Give each variable as nested lists, and under ``dimensions`` what their levels are."""
    variables = {str(name): variable for name, variable in result.variables.items()}
    columns = {name: _plain(variable.values) for name, variable in variables.items()}
    return columns | {"dimensions": {name: variable.dims for name, variable in variables.items()}}


def _plain(values: np.ndarray) -> Any:
    """Convert an array to nested lists that JSON can hold, with null for a missing number."""
    if values.dtype.kind == "f":
        return np.ma.masked_array(values, ~np.isfinite(values)).tolist()
    if values.dtype.kind == "M":
        return np.datetime_as_string(values, "s").tolist()
    if values.dtype.kind in "biu":
        return values.tolist()
    return values.astype(str).tolist()
