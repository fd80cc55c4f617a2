"""Jobs: a whole analysis as plain data, read from TOML or JSON and checked."""

import inspect
import json
import tomllib
from collections.abc import Callable
from typing import Any, TypeAlias

import xvario as xv
from xvario.files.location import Location, is_url
from xvario.jobs.sources import file_tables, is_file_table
from xvario.jobs.verbs import VERBS, verbs_of
from xvario.runtime.errors import choose, listing
from xvario.runtime.types import Attrs

Job: TypeAlias = Attrs

FORMAT = 1
MAP_FORMATS = ("zarr", "nc", "tif", "gpkg", "parquet", "csv")

# The keys of [data] that are arguments of every verb that reads the data.
SHARED_ARGUMENTS = ("var", "coords", "transform", "drift", "trend", "zones")

_MOST_BYTES = 1_000_000
_DEEPEST = 8


def later_arguments(function: Callable[..., object]) -> list[str]:
    """List the names of a function's arguments after the first."""
    return list(inspect.signature(function).parameters)[1:]


def section_keys() -> dict[str, set[str]]:
    """List the sections that a job may have, each with the keys that it takes."""
    grid_options = set(later_arguments(xv.grid)) - {"coords"}
    return {
        **{verb.name: set(verb.arguments) for verb in VERBS.values()},
        "data": {"path", "covariates", *SHARED_ARGUMENTS, *later_arguments(xv.open_table)},
        "model": {"path", "storage_options"},
        "target": {"path", "storage_options", "bounds", "mask", *grid_options},
        "output": {"directory", "storage_options", "plots", "format", "append"},
    }


def parse(file: Location) -> Any:
    """Parse a job's file, as JSON or TOML by its suffix. The content is not checked."""
    raw = file.read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise ValueError(f"{file} is too large to be a job file.")
    language = "JSON" if file.suffix == ".json" else "TOML"
    try:
        text = raw.decode(json.detect_encoding(raw))
        return json.loads(text) if language == "JSON" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file} cannot be read as {language}: {error}") from error


def read(file: Location, data: str | None, output: str | None) -> Job:
    """Read and check a job, and make its paths absolute: they are relative to its file.

    `data` and `output` replace the job's own data file and output directory.
    """
    job = checked(parse(file), str(file))
    folder = Location.of(file.local.parent if file.local else file.address.rpartition("/")[0])
    for table in file_tables(job):
        table["path"] = _absolute(str(table["path"]), folder)
    stem = file.name.rpartition(".")[0] or file.name
    directory = job["output"].get("directory", f"{stem}-results")
    job["output"]["directory"] = _absolute(str(directory), folder)
    if data:
        job["data"]["path"] = Location.of(data).resolved().address
    if output:
        job["output"]["directory"] = Location.of(output).resolved().address
    if "path" not in job["data"]:
        raise ValueError("[data] needs a path.")
    return job


def _absolute(path: str, folder: Location) -> str:
    if is_url(path) or path.startswith("/"):
        location = Location.of(path)
    elif folder.local:
        location = Location.of(folder.local / path)
    else:
        location = folder / path
    return location.resolved().address


def checked(document: Any, name: str) -> Job:
    """Check the job in a parsed file or record, and complete it with what it implies.

    `name` is what messages call the document.
    """
    _check_depth(document)
    job = document.get("job", document) if isinstance(document, dict) else {}
    _check_format(job, name)
    _check_keys(job)
    job = {"data": {}, **job, "output": job.get("output", {})}
    _add_implied_sections(job)
    _check_shared_arguments(job)
    _spell_out_short_forms(job)
    _check_file_tables(job)
    return job


def _check_depth(node: object, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise ValueError("The job is nested too deeply.")
    if isinstance(node, dict):  # the service takes a file's content for its path
        node = [value for key, value in node.items() if key != "path"]
    if isinstance(node, list):
        for child in node:
            _check_depth(child, depth + 1)


def _check_format(job: object, name: str) -> None:
    version = job.get("format") if isinstance(job, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} needs a format number. Begin it with: format = {FORMAT}")
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, but this version of xvario reads formats up to "
            f"{FORMAT}. Upgrade xvario."
        )


def _check_keys(job: Job) -> None:
    allowed = section_keys()
    for name, section in job.items():
        if name == "format":
            continue
        if name not in allowed:
            raise ValueError(f"The job has {name!r}, but its sections can be {listing(allowed)}.")
        if not isinstance(section, dict):
            raise ValueError(f"The job has {name!r} as a value. Make it a section: [{name}].")
        _check_table(f"[{name}]", section, allowed[name])
    if "model" in job and "path" not in job["model"]:
        raise ValueError("[model] needs a path.")


def _check_table(label: str, table: Attrs, allowed: set[str]) -> None:
    unknown = set(table) - allowed
    if unknown:
        raise ValueError(
            f"{label} has {listing(sorted(unknown))}, but takes {listing(sorted(allowed))}."
        )


def _add_implied_sections(job: Job) -> None:
    """Add the verbs whose results the job's own verbs need. A job without any estimates."""
    origins = [name for name in ("model", "fit", "likelihood") if name in job]
    if len(origins) > 1:
        raise ValueError(f"The job has both [{origins[0]}] and [{origins[1]}]. Keep one.")
    if not origins and any(verb.needs("model") for verb in verbs_of(job)):
        job["fit"] = {}
    for verb in reversed(verbs_of(job)):
        if verb.reads and not any(source in job for source in verb.reads):
            job[verb.reads[0]] = {}
    if not verbs_of(job):
        job["estimate"] = {}


def _check_shared_arguments(job: Job) -> None:
    """Refuse a key of [data] that a verb would ignore.

    One that is given a model is exempt, since the key then says what the model describes.
    """
    shared = [key for key in SHARED_ARGUMENTS if key in job["data"]]
    for verb in verbs_of(job):
        if verb.reads or verb.needs("model"):
            continue
        ignored = [key for key in shared if key not in verb.parameters]
        if ignored:
            raise ValueError(
                f"[{verb.name}] cannot use {listing(ignored)}. Take that out of [data]."
            )


def _spell_out_short_forms(job: Job) -> None:
    """Write defaults and short forms in full, so that later steps and the record see one form."""
    if "simulate" in job:  # or the record would not repeat the job
        job["simulate"].setdefault("seed", 0)
    output = job["output"]
    if "format" in output:
        output["format"] = choose("format", output["format"], MAP_FORMATS)
    if output.get("append") is True:
        output["append"] = "time"
    covariates = job["data"].get("covariates", {})
    if not isinstance(covariates, dict):
        raise ValueError('covariates in [data] names files: { height = "dem.tif" }.')
    for name, file in covariates.items():
        covariates[name] = _as_file_table(file)
    if "mask" in job.get("target", {}):
        job["target"]["mask"] = _as_file_table(job["target"]["mask"])


def _as_file_table(file: Any) -> Attrs:
    return file if is_file_table(file) else {"path": file}


def _check_file_tables(job: Job) -> None:
    """Refuse unknown keys in the tables that read an argument from a file."""
    for section in job.values():
        if not isinstance(section, dict):
            continue
        for table in file_tables(section):
            allowed = {"path", "storage_options", "var"}
            if table is section.get("zones"):
                allowed.add("separate")
            _check_table("A table with a path", table, allowed)
