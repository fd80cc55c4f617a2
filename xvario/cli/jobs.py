"""Job files: a whole analysis as plain data, and the record that lets it be repeated."""

import contextlib
import inspect
import json
import platform
import tomllib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import click

import xvario as xv
from xvario.cli import report, steps
from xvario.files.writing import check_destination
from xvario.runtime.errors import listing
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs

Job = Attrs

FORMAT = 1

_MOST_BYTES = 1_000_000
_DEEPEST = 8
_VERBS: dict[str, Callable] = {
    "estimate": xv.estimate,
    "fit": xv.fit,
    "likelihood": xv.fit_likelihood,
    "interpolate": xv.interpolate,
    "krige": xv.krige,
    "weights": xv.kriging_weights,
    "simulate": xv.simulate,
    "validate": xv.cross_validate,
}
_RESULTS = {
    "estimate": "variogram.nc",
    "fit": "model.json",
    "likelihood": "model.json",
    "interpolate": "interpolated.zarr",
    "krige": "kriged.zarr",
    "weights": "weights.zarr",
    "simulate": "simulated.zarr",
    "validate": "validation.nc",
}
_FROM_DATA = ("var", "coords", "transform", "drift", "zones")
_LIBRARIES = ("xvario", "numpy", "scipy", "numba", "pandas", "xarray", "dask", "zarr", "netCDF4")


def spell(message: str) -> str:
    return message.replace("overwrite=True", "--overwrite").replace("resume=True", "--resume")


def _known_keys() -> dict[str, set[str]]:
    def keywords(function: Callable, *without: str) -> set[str]:
        return set(list(inspect.signature(function).parameters)[1:]) - set(without)

    keys = {name: keywords(verb, "var", "model", "target") for name, verb in _VERBS.items()}
    return keys | {
        "fit": keywords(xv.fit),
        "likelihood": keywords(xv.fit_likelihood, "var"),
        "data": {"path", *_FROM_DATA, *keywords(xv.open_table)},
        "model": {"path"},
        "target": {"path", "bounds", *keywords(xv.grid, "coords")},
        "output": {"directory", "plots"},
    }


def _check_depth(node: object, depth: int = 0) -> None:
    if depth > _DEEPEST:
        raise ValueError("The job is nested too deeply.")
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        _check_depth(child, depth + 1)


def _parse(path: Path) -> Job:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is too large to be a job file.")
    try:
        raw = path.read_bytes()
        text = raw.decode(json.detect_encoding(raw))
        job = json.loads(text) if path.suffix.lower() == ".json" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} cannot be read as {'JSON' if path.suffix.lower() == '.json' else 'TOML'}: "
            f"{error}"
        ) from error
    _check_depth(job)
    job = job.get("job", job) if isinstance(job, dict) else job  # a record holds its job
    version = job.get("format") if isinstance(job, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} needs a format number. Begin it with: format = {FORMAT}")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this version of xvario reads formats up to "
            f"{FORMAT}. Upgrade xvario."
        )
    return job


def read(path: Path, data: Path | None, output: Path | None) -> Job:
    """The checked job, with its paths, which are relative to its file, made absolute."""
    job, known = _parse(path), _known_keys()
    for name, section in job.items():
        if name != "format" and (name not in known or not isinstance(section, dict)):
            raise ValueError(f"The job has {name!r}, but its sections can be {listing(known)}.")
        if name != "format" and (unknown := set(section) - known[name]):
            raise ValueError(
                f"[{name}] has {listing(sorted(unknown))}, but takes "
                f"{listing(sorted(known[name]))}."
            )
    job = {
        "data": {},
        **job,
        "output": {"directory": f"{path.stem}-results", **job.get("output", {})},
    }
    for section, key, instead in (
        ("data", "path", data),
        ("model", "path", None),
        ("target", "path", None),
        ("output", "directory", output),
    ):
        if instead or key in job.get(section, {}):
            job[section][key] = str((instead or path.parent / str(job[section][key])).resolve())
    for table in _argument_files(job):
        table["path"] = str((path.parent / str(table["path"])).resolve())
    if "path" not in job["data"] or "path" not in job.get("model", {"path": ""}):
        raise ValueError("[data] and [model] need a path.")
    sources = [f"[{name}]" for name in ("model", "fit", "likelihood") if name in job]
    if len(sources) > 1:
        raise ValueError(f"The job has both {sources[0]} and {sources[1]}. Keep one.")
    if not sources and {"krige", "weights", "simulate", "validate"}.intersection(job):
        job["fit"] = {}
    if "fit" in job or not set(_VERBS).intersection(job):
        job.setdefault("estimate", {})
    if "interpolate" in job and (
        shared := {"transform", "drift", "zones"}.intersection(job["data"])
    ):
        raise ValueError(
            f"[interpolate] makes its own choices. Take {listing(shared)} out of [data]."
        )
    if "simulate" in job:
        job["simulate"].setdefault("seed", 0)
    return job


def _argument_files(job: Job) -> list[Attrs]:
    return [table for verb in ("data", *_VERBS) for table in steps.file_tables(job.get(verb, {}))]


def run(job: Job, *, overwrite: bool, resume: bool) -> Path:
    """The record is written last, so a folder without one is unfinished."""
    folder = Path(job["output"]["directory"])
    paths = {verb: folder / name for verb, name in _RESULTS.items() if verb in job}
    figures = {
        verb: path.with_suffix(".png")
        for verb, path in paths.items()
        if job["output"].get("plots", True) and verb not in ("likelihood", "weights")
    }
    record, started = folder / "record.json", folder / "unfinished"
    inputs = {
        name: Path(job[name]["path"])
        for name in ("data", "model", "target")
        if "path" in job.get(name, {})
    }
    inputs |= {table["path"]: Path(table["path"]) for table in _argument_files(job)}
    if clash := {*paths.values()}.intersection(inputs.values()):
        raise ValueError(
            f"{clash.pop()} is both an input and a result. Choose another output directory."
        )
    source = {key: value for key, value in job["data"].items() if key not in (*_FROM_DATA, "path")}
    data, identity = (
        steps.open_data(inputs["data"], **source),
        steps.fingerprint(job, list(inputs.values())),
    )
    folder.mkdir(parents=True, exist_ok=True)
    resume = resume and started.exists()
    if resume and started.read_text().strip() != identity:
        raise ValueError(
            f"{folder} is from a job with other inputs or settings. Use --overwrite without "
            "--resume."
        )
    for path in (*paths.values(), *figures.values(), record):
        check_destination(path, overwrite or resume, (path.suffix,))
    with contextlib.suppress(FileNotFoundError):
        record.unlink()
    finished = (
        set((folder / "finished").read_text().split())
        if resume and (folder / "finished").exists()
        else set()
    )
    steps.write_text(folder / "finished", " ".join(finished))
    steps.write_text(started, identity)

    common = {key: job["data"][key] for key in _FROM_DATA if key in job["data"]}
    model = steps.read_model(inputs["model"]) if "model" in inputs else None
    for verb, path in paths.items():
        if verb in ("fit", "likelihood"):
            fitted, shared = (
                (steps.open_data(paths["estimate"]), {}) if verb == "fit" else (data, common)
            )
            model = _VERBS[verb](fitted, **steps.arguments(shared | job[verb]))
            steps.write_text(path, model.to_json())
            click.echo(report.model_text(model))
        elif verb not in finished:
            settings = steps.arguments(common | job[verb], common.get("var")) | (
                {} if verb in ("estimate", "interpolate") else {"model": model}
            )
            if path.suffix == ".zarr" and (verb != "interpolate" or "target" in job):
                settings["target"] = steps.build_target(
                    data, model, job.get("target", {}), common.get("coords"), lazy=True
                )
            result = _VERBS[verb](data, **settings)
            result = result if path.suffix == ".zarr" else compute(verb, result)
            xv.write(
                result,
                path,
                overwrite=True,
                resume=resume and path.suffix == ".zarr",
                fingerprint=identity,
            )
            finished.add(verb)
            steps.write_text(folder / "finished", " ".join(finished))
        if verb in figures:
            steps.save_plot(
                steps.open_data(paths["estimate" if verb == "fit" else verb]),
                model if verb == "fit" else None,
                figures[verb],
            )

    versions = {
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _LIBRARIES},
    }
    checksums = {
        name: {"path": str(path), "sha256": steps.checksum(path)} for name, path in inputs.items()
    }
    results = sorted(path.name for path in (*paths.values(), *figures.values()))
    steps.write_text(
        record,
        json.dumps(
            {"job": job, "versions": versions, "inputs": checksums, "results": results},
            indent=2,
            default=str,
        ),
    )
    for marker in (started, folder / "finished"):
        marker.unlink()
    return folder
