"""Keeping a job within the data folder and the hosts that the operator lists.

A job reads files only through the tables that have a ``path``. Each of those is replaced by a
checked local one: inline content and what a URL gives are first stored beside the job.
"""

import itertools
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import urljoin, urlsplit

from xvario.cli.jobs import Job
from xvario.cli.sources import file_tables
from xvario.files.location import Location, is_url, redacted
from xvario.files.vectors import CRS_NAME
from xvario.runtime.errors import listing, require
from xvario.runtime.types import Attrs, Foreign
from xvario.service.settings import RefusalError, Settings

_MOST_REQUESTS = 200  # redirects and pages
_FETCHED_AS_THEY_ARE = (".csv", ".tsv", ".txt", ".xlsx", ".tif", ".tiff", ".parquet", ".nc")


@dataclass(frozen=True)
class Confinement:
    settings: Settings

    def check(self, job: Job) -> None:
        """Refuse what can be told without reading or fetching anything."""
        if chosen := {"directory", "append"}.intersection(job["output"]):
            raise RefusalError(f"The service stores the results. Take {listing(chosen)} out.")
        if any("storage_options" in each for each in _tables(job)):
            raise RefusalError("A request cannot give storage_options.")
        if (crs := job["data"].get("crs")) and not re.fullmatch(CRS_NAME, str(crs)):
            raise RefusalError("crs must be a code, such as EPSG:28992.")  # others may name files
        for table in file_tables(job):
            if isinstance(path := table["path"], str):
                self._allowed(path) if is_url(path) else self.inside(path)
            elif not isinstance(path, dict):
                raise RefusalError("A path is a file's name, or a FeatureCollection.")

    def localise(self, job: Job, folder: Path) -> None:
        """Give each table a local path. `folder` takes what is not in a file yet."""
        for number, table in enumerate(list(file_tables(job)), 1):
            path, stem = table["path"], folder / f"input-{number}"
            if isinstance(path, dict):
                table["path"] = str(_stored(path, stem))
            else:
                table["path"] = str(
                    self._fetched(path, stem) if is_url(path) else self.inside(path)
                )

    def inside(self, name: str) -> Path:
        """The file of that name, if it and all that is read with it lie in the data folder."""
        data, jobs = self.settings.data, self.settings.jobs
        refusal = RefusalError(f"There is no file {name!r:.200} in the data folder.")
        try:
            path = data / name
            matches = Location.of(path).matches() if "*" in path.name else []
            real = path.parent.resolve() / path.name if matches else path.resolve()
            if not (real.is_relative_to(data) and (matches or real.exists())):
                raise refusal
            companions = real.parent.glob("*") if real.suffix.lower() == ".shp" else ()
            read = itertools.chain(
                [real], (Path(each.address) for each in matches), _below(real),
                (each for each in companions if each.stem.lower() == real.stem.lower()),
            )  # fmt: skip
            for each in map(Path.resolve, read):
                if not each.is_relative_to(data) or (each.is_relative_to(jobs) and jobs != data):
                    raise refusal
        except (OSError, ValueError, RuntimeError):
            raise refusal from None
        return real

    def _allowed(self, url: str) -> None:
        """A listed host may have a port, and then stands for that port alone."""
        plain = re.fullmatch(r"https?://([a-z0-9.-]+|\[[0-9a-f:]+\])(:\d+)?(/[^\s\\]*)?", url, re.I)
        names = {plain[1].lower(), plain[1].lower() + (plain[2] or "")} if plain else set()
        if not names.intersection(self.settings.hosts):
            raise RefusalError(
                f"{redacted(url):.200} is not on a host that this service reads from, over http or "
                f"https. Those are: {listing(self.settings.hosts)}.",
                403,
            )

    def _fetched(self, url: str, stem: Path) -> Path:
        """A file as it is, or all pages of an OGC Features collection."""
        suffix = PurePosixPath(urlsplit(url).path).suffix.lower()
        room = self.settings.limits.max_request_mb * 1e6
        requests = iter(range(_MOST_REQUESTS))
        url, content = self._get(url, room, requests)
        if suffix in _FETCHED_AS_THEY_ARE:
            stem.with_suffix(suffix).write_bytes(content)
            return stem.with_suffix(suffix)
        whole = page = _parsed(content, url)
        while following := _link(page, "next" if "features" in page else "items"):
            room -= len(content)
            url, content = self._get(urljoin(url, following), room, requests)
            page = _parsed(content, url)
            if not page.get("features"):
                break
            whole = page | {"features": [*whole.get("features", ()), *page["features"]]}
        return _stored(whole, stem)

    def _get(self, url: str, room: float, requests: Iterator[int]) -> tuple[str, bytes]:
        client, limit = require("requests", "service"), self.settings.limits.max_request_mb
        accept = {"Accept": "application/geo+json, application/json, */*;q=0.1"}
        for _ in requests:
            self._allowed(url)
            try:
                with client.get(
                    url, headers=accept, allow_redirects=False, stream=True, timeout=30
                ) as response:
                    if response.is_redirect:
                        url = urljoin(url, response.headers["Location"])
                        continue
                    response.raise_for_status()
                    content = bytearray()
                    for piece in response.iter_content(1 << 16):
                        content += piece
                        if len(content) > room:
                            message = (
                                f"{redacted(url)} is over the request size limit, {limit:g} MB."
                            )
                            raise RefusalError(message, 413)
                    return url, bytes(content)
            except client.RequestException as error:
                cause = getattr(error.response, "status_code", None) or type(error).__name__
                raise RefusalError(f"{redacted(url)} could not be fetched ({cause}).") from None
        raise RefusalError(f"{redacted(url)} is over the limit of {_MOST_REQUESTS} pages.", 413)


def _tables(node: Attrs) -> Iterator[Attrs]:
    """All of a job's, without the content that stands for a path."""
    yield node
    for key, value in node.items():
        if isinstance(value, dict) and key != "path":
            yield from _tables(value)


def _below(path: Path) -> Iterator[Path]:
    for folder, folders, files in os.walk(path):
        yield from (Path(folder, name) for name in (*folders, *files))


def _stored(content: Attrs, stem: Path) -> Path:
    path = stem.with_suffix(".geojson" if "features" in content or "type" in content else ".json")
    path.write_text(json.dumps(content))
    return path


def _parsed(content: bytes, url: str) -> Attrs:
    try:
        if isinstance(document := json.loads(content), dict):
            return document
    except (ValueError, RecursionError):
        pass
    raise RefusalError(f"{redacted(url)} gives no GeoJSON.")


def _link(page: Foreign, relation: str) -> str | None:
    links = [each for each in page.get("links") or () if isinstance(each, dict)]
    found = [each for each in links if each.get("rel") == relation]
    usable = [each for each in found if "json" in str(each.get("type", "json"))]
    return str(usable[0].get("href")) if usable else None
