"""From the inputs of a process to an analysis that reads only what it may."""

import functools
import json
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from xvario.files.location import Location, is_url
from xvario.jobs import description
from xvario.jobs.analysis import Analysis
from xvario.jobs.description import Job
from xvario.jobs.places import open_observations
from xvario.jobs.request import Request
from xvario.jobs.sources import is_file_table
from xvario.runtime.types import Attrs
from xvario.service.catalogue import Process, input_name
from xvario.service.confinement import Confinement
from xvario.service.fetching import value_at
from xvario.service.refusals import RefusalError, check_nesting

_FILE_NAME = re.compile(
    r"(?P<path>.+\.(?:nc4?|zarr|tiff?|asc|gpkg|shp|(?:geo)?json|parquet|csv))(?::(?P<var>\w+))?",
    re.IGNORECASE,
)
_NAME_OF_JOB_FILE = re.compile(r"[^\n={]+\.(toml|json)")
# An object with one of these is GeoJSON, a link or a qualified value, and no table of arguments.
_MEMBERS_OF_A_FILE = {"features", "geometry", "coordinates", "href", "value"}


class _FilesByForm:
    """Tells a file by its suffix or its content, since a request may not probe for files."""

    def table(self, file: object) -> Attrs:
        return {"path": file}

    def table_if_file(self, option: str, value: object) -> Attrs | None:
        if isinstance(value, dict):
            if is_file_table(value):
                return value
            is_content = option == "model" or not _MEMBERS_OF_A_FILE.isdisjoint(value)
            return self.table(value) if is_content else None
        if not isinstance(value, str):
            return None
        if is_url(value):
            return self.table(value)
        name = _FILE_NAME.fullmatch(value)
        if name is None:
            return None
        return {key: part for key, part in name.groupdict().items() if part}

    def covariate_name(self, table: Attrs, taken: list[str]) -> str:
        return f"covariate_{len(taken) + 1}"


@dataclass(frozen=True)
class Order:
    """What a client asks of a process: a command's `request`, or else a whole job.

    `job` is checked. That of a request is provisional, since the data may change its fit.
    """

    process: str
    job: Job
    request: Request | None = None

    @classmethod
    def of(cls, process: Process, inputs: object, confinement: Confinement) -> Self:
        """Read a request's inputs. Refuse what is wrong, as far as is known without the data."""
        given = process.read(inputs, functools.partial(value_at, settings=confinement.settings))
        if process.command is None:
            order = cls(process.name, _whole_job(given, confinement))
        else:
            map_format = given.pop("format", None)
            request = Request.of(process.command, given, _FilesByForm())
            job = request.job(None)
            if map_format:
                job["output"]["format"] = map_format
            order = cls(process.name, job, request)
        check_nesting(order.content)  # text in the inputs has been parsed since they were checked
        confinement.check_files(order.content)
        return order

    @property
    def content(self) -> Attrs:
        """Give the plain data that hold every file which the order names."""
        return self.request.content if self.request else self.job

    def analysis(self, confinement: Confinement, folder: Path) -> Analysis:
        """Fetch the order's files into `folder`, open its data, and return the analysis to run."""
        confinement.localise(self.content, folder)
        if self.request is None:
            return Analysis(self.job, open_observations(self.job["data"]))
        observations = open_observations(self.request.data_section())
        self.request.warn_of_unused(observations, input_name)
        job = self.request.job(observations) | {"output": self.job["output"]}
        return Analysis(job, observations)


def _whole_job(given: Attrs, confinement: Confinement) -> Job:
    job = description.checked(_job_document(given["job"], confinement), "The job")
    if "data" in given:
        job["data"]["path"] = given["data"]
    if "path" not in job["data"]:
        raise RefusalError("The job needs a path in [data], or the input data.")
    return job


def _job_document(given: object, confinement: Confinement) -> object:
    """Parse the input ``job``, which is an object, the name of a file, or that file's text."""
    if not isinstance(given, str):
        return given
    if _NAME_OF_JOB_FILE.fullmatch(given):
        return description.parse(Location.of(confinement.in_data_folder(given)))
    try:
        return json.loads(given) if given.lstrip().startswith("{") else tomllib.loads(given)
    except (ValueError, RecursionError) as error:
        raise RefusalError(f"The job is neither JSON nor TOML: {error}") from None
