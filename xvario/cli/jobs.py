"""Job files: a whole analysis as plain data."""

import inspect
import json
import tomllib
from collections.abc import Callable

import xvario as xv
from xvario.cli import sources
from xvario.files.location import Location, is_url
from xvario.runtime.errors import choose, listing
from xvario.runtime.types import Attrs, Foreign

Job = Attrs

FORMAT = 1

VERBS: dict[str, Callable] = {
    "estimate": xv.estimate,
    "fit": xv.fit,
    "likelihood": xv.fit_likelihood,
    "interpolate": xv.interpolate,
    "krige": xv.krige,
    "weights": xv.kriging_weights,
    "simulate": xv.simulate,
    "validate": xv.cross_validate,
    "dispersion": xv.dispersion,
    "cluster": xv.cluster_variograms,
    "graph": xv.pair_graph,
}
FROM_DATA = ("var", "coords", "transform", "drift", "zones")
MAP_FORMATS = ("zarr", "nc", "tif", "gpkg", "parquet", "csv")

_MOST_BYTES = 1_000_000
_DEEPEST = 8


def spell(message: str) -> str:
    return message.replace("overwrite=True", "--overwrite").replace("resume=True", "--resume")


def known_keys() -> dict[str, set[str]]:
    def keywords(function: Callable, *without: str) -> set[str]:
        return set(list(inspect.signature(function).parameters)[1:]) - set(without)

    keys = {name: keywords(verb, "var", "model", "target") for name, verb in VERBS.items()}
    return keys | {
        "fit": keywords(xv.fit),
        "likelihood": keywords(xv.fit_likelihood, "var"),
        "data": {"path", "covariates", *FROM_DATA, *keywords(xv.open_table)},
        "model": {"path", "storage_options"},
        "target": {"path", "storage_options", "bounds", "mask", *keywords(xv.grid, "coords")},
        "output": {"directory", "storage_options", "plots", "format", "append"},
    }


def _check_depth(node: object, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise ValueError("The job is nested too deeply.")
    if isinstance(node, dict):  # a service takes a file's content for its path
        node = {key: each for key, each in node.items() if key != "path"}
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        _check_depth(child, depth + 1)


def parse(file: Location) -> Foreign:
    raw = file.read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise ValueError(f"{file} is too large to be a job file.")
    is_json = file.suffix == ".json"
    try:
        text = raw.decode(json.detect_encoding(raw))
        return json.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{file} cannot be read as {'JSON' if is_json else 'TOML'}: {error}"
        ) from error


def read(file: Location, data: str | None, output: str | None) -> Job:
    """The checked job, with its paths, which are relative to its file, made absolute."""
    job = checked(parse(file), str(file))
    job["output"].setdefault("directory", f"{file.name.rpartition('.')[0] or file.name}-results")
    folder = Location.of(file.local.parent if file.local else file.address.rpartition("/")[0])
    named = [(table, "path") for table in sources.file_tables(job)]
    for table, key in (*named, (job["output"], "directory")):
        table[key] = _within(folder, str(table[key])).resolved().address
    for section, key, instead in (("data", "path", data), ("output", "directory", output)):
        if instead:
            job[section][key] = Location.of(instead).resolved().address
    if "path" not in job["data"]:
        raise ValueError("[data] and [model] need a path.")
    return job


def _within(folder: Location, path: str) -> Location:
    if is_url(path) or path.startswith("/"):
        return Location.of(path)
    return Location.of(folder.local / path) if folder.local else folder / path


def checked(document: Foreign, name: str) -> Job:
    """The job in a parsed file or record, with the sections that its verbs imply."""
    _check_depth(document)
    job = document.get("job", document) if isinstance(document, dict) else document
    version = job.get("format") if isinstance(job, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} needs a format number. Begin it with: format = {FORMAT}")
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, but this version of xvario reads formats up to "
            f"{FORMAT}. Upgrade xvario."
        )
    _check_keys(job)
    job = {"data": {}, **job, "output": job.get("output", {})}
    if "path" not in job.get("model", {"path": ""}):
        raise ValueError("[data] and [model] need a path.")
    origins = [f"[{name}]" for name in ("model", "fit", "likelihood") if name in job]
    if len(origins) > 1:
        raise ValueError(f"The job has both {origins[0]} and {origins[1]}. Keep one.")
    if not origins and {"krige", "weights", "simulate", "validate"}.intersection(job):
        job["fit"] = {}
    if "cluster" in job and "estimate" not in job:
        job.setdefault("dispersion", {})
    if "fit" in job or not set(VERBS).intersection(job):
        job.setdefault("estimate", {})
    if "interpolate" in job and (shared := {"transform", "drift", "zones"} & set(job["data"])):
        raise ValueError(
            f"[interpolate] makes its own choices. Take {listing(shared)} out of [data]."
        )
    if "simulate" in job:
        job["simulate"].setdefault("seed", 0)
    if "format" in job["output"]:
        job["output"]["format"] = choose("format", job["output"]["format"], MAP_FORMATS)
    if job["output"].get("append") is True:
        job["output"]["append"] = "time"
    files = job["data"].get("covariates", {})
    if not isinstance(files, dict):
        raise ValueError('covariates in [data] names files: { height = "dem.tif" }.')
    for table, key in [*((files, key) for key in files), (job.get("target", {}), "mask")]:
        if key in table and not (isinstance(table[key], dict) and "path" in table[key]):
            table[key] = {"path": table[key]}
    return job


def _check_keys(job: Job) -> None:
    known = known_keys()
    for name, section in job.items():
        if name != "format" and (name not in known or not isinstance(section, dict)):
            raise ValueError(f"The job has {name!r}, but its sections can be {listing(known)}.")
        if name != "format" and (unknown := set(section) - known[name]):
            raise ValueError(
                f"[{name}] has {listing(sorted(unknown))}, but takes "
                f"{listing(sorted(known[name]))}."
            )
