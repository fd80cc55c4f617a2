"""GeoJSON, from a file or from all the pages of a collection on the web."""

import json
import re
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import numpy as np

from xvario.files import pages
from xvario.files.location import Location, redacted
from xvario.runtime.errors import require
from xvario.runtime.types import Attrs

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

CRS_NAME = r"\d+|[A-Za-z]+:\w+|urn:ogc:def:crs:[\w:.]+"

_SNIFFED_BYTES = 1 << 14
_LARGEST_DEGREES = [360, 90, 360, 90]  # west, south, east and north


def is_geojson(location: Location) -> bool:
    """Tell by its suffix or its start whether a file holds features, or links to some."""
    if location.suffix == ".geojson":
        return True
    start = location.read(_SNIFFED_BYTES).lstrip(b"\xef\xbb\xbf \t\r\n")
    if not start.startswith(b"{"):
        return False
    is_esri_json = b'"geometryType"' in start and b'"FeatureCollection"' not in start
    return bool(re.search(rb'"(FeatureCollection|features|links)"', start)) and not is_esri_json


def read_geojson(location: Location) -> "GeoDataFrame":
    """Read features in longitude and latitude, unless they name a system or cannot be degrees.

    Links to further pages are followed only from a URL: a saved page leads to no request.
    """
    geopandas = require("geopandas", "shapes")
    shapely = require("shapely", "shapes")
    collection = _download(location) if location.is_web else None
    try:
        document = json.loads(location.read()) if collection is None else collection
        features = [feature | {"properties": _columns(feature)} for feature in document["features"]]
        frame = geopandas.GeoDataFrame.from_features(features)
        crs = document["crs"]["properties"]["name"] if document.get("crs") else None
        corners = np.abs(np.nan_to_num(frame.total_bounds))
    except (
        ValueError,
        LookupError,
        AttributeError,
        TypeError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise ValueError(
            f"{location.name} is not a GeoJSON FeatureCollection with geometries ({error!r:.100})."
        ) from error
    if crs and not re.fullmatch(CRS_NAME, str(crs)):
        raise ValueError(f"The crs of {location.name} must be a code, such as EPSG:28992.")
    pages.warn_if_partial(document, location.name)

    is_planar = not crs and (corners > _LARGEST_DEGREES).any()
    return frame if is_planar else frame.set_crs(crs or "EPSG:4326")


def _columns(feature: Attrs) -> Attrs:
    """Gather a feature's id and its properties, with any list or object as text."""
    columns = {"id": str(feature["id"])} if "id" in feature else {}
    for name, value in (feature.get("properties") or {}).items():
        columns[name] = json.dumps(value) if isinstance(value, list | dict) else value
    return columns


def _download(first: Location) -> Attrs:
    """Fetch all pages. The storage options may hold credentials, so no other host gets them."""
    origin = urlsplit(first.address)

    def fetch(url: str) -> pages.Response:
        address = urlsplit(url)
        if address.scheme not in ("http", "https"):
            raise ValueError(f"{first} links to {redacted(url):.200}, which is not on the web.")
        is_same_server = all(
            getattr(address, part) == getattr(origin, part)
            for part in ("scheme", "hostname", "port")
        )
        return _get(Location(url, first.options if is_same_server else {}))

    return pages.whole_collection(_get(first), fetch)


def _get(page: Location) -> pages.Response:
    """Make one request with fsspec's session, whose files would not show the answer's headers."""
    import fsspec.asyn

    files, url = page.filesystem()
    options = dict(files.kwargs)
    options["headers"] = {"Accept": pages.ACCEPTED_TYPES, **options.get("headers", {})}

    async def request() -> pages.Response:
        session = await files.set_session()
        async with session.get(files.encode_url(url), **options) as answer:
            if not answer.ok:
                raise OSError(f"{page} cannot be read: the server answers {answer.status}.")
            headers = {**answer.headers, "Link": ", ".join(answer.headers.getall("Link", []))}
            return pages.Response(str(answer.url), await answer.read(), headers)

    with page.guarded():
        return fsspec.asyn.sync(files.loop, request)
