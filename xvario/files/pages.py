"""Joining the pages of a collection of features, as OGC API - Features serves them.

Part 1 of that standard links each page to the next, and may say how many features there are in
all. Part 2 names the reference system in the header ``Content-Crs``, and orders the axes as that
system does. The caller supplies the fetching, and with it any limit on hosts, size and requests.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import parse_qs, urljoin, urlsplit

from xvario.files.location import redacted
from xvario.runtime.errors import is_integer, require, warn
from xvario.runtime.types import Attrs

ACCEPTED_TYPES = "application/geo+json, application/json, */*;q=0.1"

# The standard suggests this maximum. A server with a lower one is to give what it can.
_LARGEST_PAGE = 10_000
# Parameters that say how long a page is, or that count pages and so depend on their length.
_PAGING_PARAMETERS = {"limit", "count", "maxfeatures", "page"}
# A collection of this many pages is as quickly followed as asked for again in longer ones.
_FEW_PAGES = 5
_CRS_URI = r"<?https?://www\.opengis\.net/def/crs/([A-Za-z]+)/[\w.]+/(\w+)>?"
# What a page says of itself, which is not true of the whole.
_PAGE_MEMBERS = ("links", "numberReturned", "bbox", "exceededTransferLimit")


class Response(NamedTuple):
    """What a server answered. `url` is the address after any redirects."""

    url: str
    content: bytes
    headers: Mapping[str, str]


Fetch = Callable[[str], Response]


@dataclass(frozen=True)
class _Page:
    url: str
    document: Attrs
    headers: dict[str, str]  # with names in lower case

    @property
    def features(self) -> list[Attrs]:
        features = self.document.get("features")
        return features if isinstance(features, list) else []

    def link(self, relation: str) -> str | None:
        """Find the address of a related page, in the document or else in the header ``Link``."""
        address = _json_link(self.document, relation)
        if address is None:
            pattern = rf'<([^>]*)>[^<]*;\s*rel="?{relation}\b'
            in_header = re.search(pattern, self.headers.get("link", ""))
            address = in_header[1] if in_header else None
        return None if address is None else urljoin(self.url, address)


def whole_collection(first: Response, fetch: Fetch) -> Attrs:
    """Follow the links from the `first` response, and return one FeatureCollection, east first.

    `first` may also describe a collection and link to its items. Any other JSON object is returned
    as it is. `fetch` raises `OSError` or `ValueError` for a page that it cannot get.
    """
    page = _parse(first)
    items = page.link("items")
    if "features" not in page.document and items:
        page = _parse(fetch(items))
    if not page.features:
        return page.document

    page = _with_longer_pages(page, fetch)
    crs = _stated_crs(page)
    whole = {key: value for key, value in page.document.items() if key not in _PAGE_MEMBERS}
    features = _in_system(page, crs)
    visited = {page.url}
    following = page.link("next")
    while following and page.features:
        if following in visited:
            raise ValueError(f"The pages of {redacted(first.url)} link to each other in a circle.")
        visited.add(following)
        page = _parse(fetch(following))
        if "features" not in page.document:
            raise ValueError(f"A later page of {redacted(first.url)} is no FeatureCollection.")
        features += _in_system(page, crs)
        following = page.link("next")

    whole["features"] = features
    if crs:
        whole["crs"] = {"type": "name", "properties": {"name": crs}}
    if page.features and _says_it_continues(page.document):
        whole["exceededTransferLimit"] = True  # for `warn_if_partial`, when the whole is read
    return whole


def warn_if_partial(document: Attrs, name: str) -> None:
    """Warn if a FeatureCollection says that it holds only some of the features."""
    count = len(document["features"])
    total = _stated_total(document)
    if total is None and not _says_it_continues(document):
        return
    if total is not None and total <= count:
        return
    of_total = "" if total is None else f" of {total:,}"
    warn(
        f"{name} is only a part of its collection: it holds {count:,}{of_total} features. Give the "
        "URL of the collection's first page, or download all of it."
    )


def _parse(response: Response) -> _Page:
    try:
        document = json.loads(response.content)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise ValueError(f"{redacted(response.url)} gives no GeoJSON.")
    headers = {name.lower(): value for name, value in response.headers.items()}
    return _Page(response.url, document, headers)


def _links(document: Attrs, relation: str) -> list[Attrs]:
    links = document.get("links")
    if not isinstance(links, list):
        return []
    return [link for link in links if isinstance(link, dict) and link.get("rel") == relation]


def _json_link(document: Attrs, relation: str) -> str | None:
    """Find a link of that relation that gives JSON for a plain GET."""
    for link in _links(document, relation):
        media_type = str(link.get("type", "json"))
        is_json = "json" in media_type and "ld+json" not in media_type
        if is_json and link.get("method", "GET") == "GET" and link.get("href"):
            return str(link["href"])
    return None


def _stated_total(document: Attrs) -> int | None:
    """Read the size of the collection, under the standard's name or under GeoServer's."""
    total = document.get("numberMatched", document.get("totalFeatures"))
    return total if is_integer(total) else None


def _says_it_continues(document: Attrs) -> bool:
    """Tell whether there is a link to a next page, or ArcGIS's flag for a cut answer."""
    properties = document.get("properties")
    flags = properties if isinstance(properties, dict) else {}
    is_cut = document.get("exceededTransferLimit") or flags.get("exceededTransferLimit")
    return bool(is_cut or _links(document, "next"))


def _with_longer_pages(page: _Page, fetch: Fetch) -> _Page:
    """Ask for a large collection again in long pages, because the default is often 10 features."""
    address = urlsplit(page.url)
    parameters = {name.lower() for name in parse_qs(address.query)}
    if not page.link("next") or parameters & _PAGING_PARAMETERS:
        return page
    total = _stated_total(page.document)
    if total is None or total <= _FEW_PAGES * len(page.features):
        return page
    query = f"{address.query}&limit={_LARGEST_PAGE}".lstrip("&")
    try:
        longer = _parse(fetch(address._replace(query=query).geturl()))
    except (OSError, ValueError):  # some servers refuse a limit above their own
        return page
    return longer if len(longer.features) > len(page.features) else page


def _stated_crs(page: _Page) -> str | None:
    """Read ``Content-Crs`` as a code such as EPSG:4326. None stands for GeoJSON's own system."""
    header = page.headers.get("content-crs", "").strip()
    if not header:
        return None
    uri = re.fullmatch(_CRS_URI, header)
    if uri is None:
        raise ValueError(
            f"{redacted(page.url)} is in the reference system {header!r:.100}, which is not known. "
            "Ask for the collection without crs=."
        )
    authority, code = uri.groups()
    return None if code in ("CRS84", "CRS84h") else f"{authority}:{code}"


def _in_system(page: _Page, crs: str | None) -> list[Attrs]:
    """List the features of a page that must be in the system `crs`, with east before north."""
    if not page.features:
        return []
    if _stated_crs(page) != crs:
        raise ValueError(
            f"The pages of {redacted(page.url)} are in different reference systems. Ask for the "
            "collection without crs=."
        )
    if crs is None or not _has_north_first(crs):
        return list(page.features)
    try:
        return [feature | {"geometry": _swapped(feature["geometry"])} for feature in page.features]
    except (LookupError, TypeError, RecursionError):
        raise ValueError(f"{redacted(page.url)} holds a feature that is not GeoJSON.") from None


def _has_north_first(code: str) -> bool:
    pyproj = require("pyproj", "crs")
    try:
        first_axis = pyproj.CRS(code).axis_info[0]
    except pyproj.exceptions.CRSError:
        raise ValueError(f"The collection's reference system, {code}, is not known.") from None
    # The direction would not do: both axes of a polar projection point north, or both south.
    return first_axis.name.lower().endswith(("latitude", "northing"))


def _swapped(geometry: Attrs | None) -> Attrs | None:
    """Exchange the first two numbers of each position in a GeoJSON geometry."""
    if geometry is None:
        return None
    if geometry["type"] == "GeometryCollection":
        return geometry | {"geometries": [_swapped(part) for part in geometry["geometries"]]}
    return geometry | {"coordinates": _swapped_positions(geometry["coordinates"])}


def _swapped_positions(nested: list) -> list:
    if not nested or isinstance(nested[0], list):
        return [_swapped_positions(inner) for inner in nested]
    return [nested[1], nested[0], *nested[2:]]
