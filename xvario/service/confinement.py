"""Keeping a job within the data folder and the hosts that the operator lists.

A job reads files only through the tables that have a ``path``. Each of those is replaced by a
checked local one: inline content and what a URL gives are first stored beside the job.
"""

import base64
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit

from xvario.files.geojson import CRS_NAME
from xvario.files.location import Location, is_url
from xvario.files.pages import whole_collection
from xvario.files.side_files import RASTER_SIDE_SUFFIXES
from xvario.jobs.description import Job
from xvario.jobs.sources import file_tables, nested_tables
from xvario.runtime.errors import listing
from xvario.runtime.types import Attrs
from xvario.service.catalogue import is_link
from xvario.service.fetching import Fetcher, check_host
from xvario.service.refusals import RefusalError, check_nesting
from xvario.service.settings import Settings

# The formats beside JSON that may be fetched.
_SUFFIXES = {
    "text/csv": ".csv",
    "text/tab-separated-values": ".tsv",
    "text/plain": ".txt",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet": ".xlsx",
    "image/tiff": ".tif",
    "application/vnd.apache.parquet": ".parquet",
    "application/netcdf": ".nc",
    "application/x-netcdf": ".nc",
}
# Of those, a request itself may bring only text. HDF5, for one, can refer to other files.
_INLINE_SUFFIXES = (".csv", ".tsv", ".txt")


@dataclass(frozen=True)
class Confinement:
    settings: Settings

    def check_job(self, job: Job) -> None:
        """Refuse the settings that are the operator's, or that could lead to other files."""
        chosen = {"directory", "append"}.intersection(job["output"])
        if chosen:
            raise RefusalError(f"The service stores the results. Take {listing(chosen)} out.")
        crs = job["data"].get("crs")
        if crs and not re.fullmatch(CRS_NAME, str(crs)):  # a PROJ string may name files
            raise RefusalError("crs must be a code, such as EPSG:28992.")

    def check_files(self, content: Attrs) -> None:
        """Refuse the files in `content` that may not be read. Nothing is read or fetched yet."""
        if any("storage_options" in table for table in nested_tables(content)):
            raise RefusalError("A request cannot give storage_options.")
        for table in file_tables(content):
            path = table["path"]
            if not isinstance(path, str | dict):
                raise RefusalError("A path is a file's name, or a FeatureCollection.")
            address = _address(path)
            if address is None:
                continue
            if is_url(address):
                check_host(address, self.settings)
            else:
                self.in_data_folder(address)

    def localise(self, content: Attrs, folder: Path) -> None:
        """Give each file in `content` a local path. `folder` takes what is not in a file yet."""
        for number, table in enumerate(file_tables(content), 1):
            table["path"] = str(self._local_file(table["path"], folder / f"input-{number}"))

    def _local_file(self, given: str | Attrs, stem: Path) -> Path:
        """Turn an input of an OGC request into a file: one that is named, fetched, or sent inline.

        What is fetched or inline is stored at `stem`, with the suffix of its format.
        """
        address = _address(given)
        if address is None:
            assert isinstance(given, dict)
            return _store_encoded(given, stem) if "value" in given else _store_json(given, stem)
        if not is_url(address):
            return self.in_data_folder(address)
        media_type = given.get("type") if isinstance(given, dict) else None
        return self._fetch(address, media_type, stem)

    def _fetch(self, url: str, media_type: str | None, stem: Path) -> Path:
        """Store a file as it is, or all pages of an OGC Features collection as one."""
        fetcher = Fetcher(self.settings)
        response = fetcher.get(url, media_type)
        suffix: str | None = PurePosixPath(urlsplit(url).path).suffix.lower()
        if suffix not in (*_SUFFIXES.values(), ".tiff"):
            suffix = _suffix_for(media_type or response.headers.get("Content-Type"))
        # Many servers call every file text/plain.
        if suffix is None or response.content.lstrip().startswith(b"{"):
            document = whole_collection(response, fetcher.get)
            check_nesting(document)
            return _store_json(document, stem)
        return _store(response.content, stem.with_suffix(suffix))

    def in_data_folder(self, name: str) -> Path:
        """Find the file of that name, if it and all that is read with it lie in the data folder.

        The refusal is the same whatever the cause, so that it tells nothing of other files.
        """
        try:
            path = self.settings.data / name
            matches = Location.of(path).matches() if "*" in path.name else []
            real = path.parent.resolve() / path.name if matches else path.resolve()
            if self._may_read(real) and (matches or real.exists()):
                others = [*(Path(match.address) for match in matches), *_read_with(real)]
                if all(map(self._may_read, others)):
                    return real
        except (OSError, ValueError, RuntimeError):  # a name that is no path, or a loop of links
            pass
        raise RefusalError(f"There is no file {name!r:.200} in the data folder.")

    def _may_read(self, path: Path) -> bool:
        """Tell whether a path leads into the data folder, and not to the jobs that may be in it."""
        data = self.settings.data
        jobs = self.settings.jobs
        real = path.resolve()
        is_of_a_job = jobs != data and real.is_relative_to(jobs)
        return real.is_relative_to(data) and not is_of_a_job


def _read_with(path: Path) -> Iterator[Path]:
    """Yield all that is below a folder, or the side files of a shapefile or a raster."""
    for folder, folders, files in os.walk(path):
        yield from (Path(folder, name) for name in (*folders, *files))
    if path.suffix.lower() == ".shp":
        yield from (
            part for part in path.parent.iterdir() if part.stem.lower() == path.stem.lower()
        )
    elif path.is_file():
        stem = path.name.lower().partition(".")[0]
        for part in path.parent.iterdir():
            if part.name.lower().startswith(stem) and part.suffix.lower() in RASTER_SIDE_SUFFIXES:
                yield part


def _address(path: str | Attrs) -> str | None:
    """Give the name or URL that a path or a link holds, or None for a file's content."""
    if isinstance(path, str):
        return path
    return path["href"] if is_link(path) else None


def _suffix_for(media_type: object) -> str | None:
    return _SUFFIXES.get(str(media_type).partition(";")[0].strip().lower())


def _store_encoded(qualified: Attrs, stem: Path) -> Path:
    """Store the table or the JSON that a qualified value holds as text, or in base64."""
    media_type = str(qualified.get("mediaType"))
    suffix = _suffix_for(media_type)
    if suffix not in _INLINE_SUFFIXES and "json" not in media_type:
        raise RefusalError("An inline file must have the mediaType text/csv, or be JSON.")
    text = str(qualified["value"])
    try:
        if str(qualified.get("encoding")).lower() == "base64":
            text = base64.b64decode(text).decode()
        document = None if suffix else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise RefusalError(f"An inline file is not what its mediaType says: {error}") from None
    if "\0" in text:  # the readers go by content, and every binary format has this byte
        raise RefusalError("An inline file must be text, in UTF-8.")
    if suffix:
        return _store(text.encode(), stem.with_suffix(suffix))
    if not isinstance(document, dict):
        raise RefusalError("An inline file in JSON must hold an object.")
    check_nesting(document)
    return _store_json(document, stem)


def _store_json(document: Attrs, stem: Path) -> Path:
    is_geojson = "features" in document or "type" in document
    suffix = ".geojson" if is_geojson else ".json"
    return _store(json.dumps(document).encode(), stem.with_suffix(suffix))


def _store(content: bytes, path: Path) -> Path:
    path.write_bytes(content)
    return path
