"""Running a job, and the record that lets it be repeated."""

import inspect
import json
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata

import click
import xarray as xr

import xvario as xv
from xvario.cli import report, sources, steps
from xvario.cli.jobs import FROM_DATA, VERBS, Job
from xvario.files.location import Location
from xvario.files.opening import open_data
from xvario.files.writing import check_destination
from xvario.models.base import Model
from xvario.runtime.errors import listing
from xvario.runtime.execution import compute

_RESULTS = {
    "estimate": "variogram.nc",
    "fit": "model.json",
    "likelihood": "model.json",
    "validate": "validation.nc",
    "dispersion": "dispersion.nc",
    "cluster": "clusters.nc",
    "graph": "graph.nc",
}
_MAPS = {
    "interpolate": "interpolated",
    "krige": "kriged",
    "weights": "weights",
    "simulate": "simulated",
}
_KRIGING = ("krige", "weights", "simulate", "validate")
_FITS = ("fit", "likelihood")
_LIBRARIES = ("xvario", "numpy", "scipy", "numba", "pandas", "xarray", "dask", "zarr", "netCDF4")


@dataclass(frozen=True, eq=False)
class JobRun:
    """The record is written last, so a folder without one is unfinished.

    `on_result` is shown each result with its verb, a map before it is computed, and may refuse it.
    """

    job: Job
    overwrite: bool = False
    resume: bool = False
    on_result: Callable[[str, xr.Dataset], None] | None = None

    @cached_property
    def folder(self) -> Location:
        return sources.located(self.job["output"], "directory")

    @cached_property
    def paths(self) -> dict[str, Location]:
        suffix = self.job["output"].get("format", "zarr")
        names = _RESULTS | {verb: f"{stem}.{suffix}" for verb, stem in _MAPS.items()}
        return {verb: self.folder / names[verb] for verb in VERBS if verb in self.job}

    @cached_property
    def figures(self) -> dict[str, Location]:
        return {
            verb: self.folder / f"{path.name.partition('.')[0]}.png"
            for verb, path in self.paths.items()
            if self.job["output"].get("plots", True)
            and verb not in ("likelihood", "weights", "dispersion")
        }

    @cached_property
    def inputs(self) -> dict[str, Location]:
        """By the names of their sections; other files, by their paths."""
        sections = {id(self.job.get(name)): name for name in ("data", "model", "target")}
        found = ((table, sources.located(table)) for table in sources.file_tables(self.job))
        return {sections.get(id(table), str(place)): place for table, place in found}

    @cached_property
    def data(self) -> xr.Dataset:
        section, others = self.job["data"], ("path", "storage_options", "covariates", *FROM_DATA)
        table = {key: value for key, value in section.items() if key not in others}
        data = steps.as_one_step(open_data(self.inputs["data"], **table), self.append)
        return steps.with_covariates(data, section.get("covariates", {}), section.get("coords"))

    @property
    def append(self) -> str | None:
        return self.job["output"].get("append") or None

    def run(self) -> Location:
        with self.folder.guarded():
            identity = sources.fingerprint(self.job, list(self.inputs.values()))
            finished = self._begin(identity)
            model = steps.read_model(self.inputs["model"]) if "model" in self.inputs else None
            for verb in self.paths:
                if verb in _FITS:
                    model = self._fit(verb, is_finished=verb in finished)
                    drawn = None if verb in finished else self._stored("estimate")
                else:
                    drawn = None if verb in finished else self._compute(verb, model, identity)
                if verb in self.figures and drawn is not None:
                    steps.save_plot(drawn, model if verb == "fit" else None, self.figures[verb])
                finished.add(verb)
                (self.folder / "finished").write_text(" ".join(finished))
            self._record()
            for marker in ("unfinished", "finished"):
                (self.folder / marker).remove()
        return self.folder

    def target(self, model: Model | None) -> xr.Dataset:
        section = self.job["data"]
        where = self.job.get("target", {}) | {"covariates": section.get("covariates", {})}
        return steps.build_target(self.data, model, where, section.get("coords"), lazy=True)

    def _begin(self, identity: str) -> set[str]:
        """Check that the folder may be written to, mark it, and give the verbs that are done."""
        folder, record = self.folder, self.folder / "record.json"
        started, finished = folder / "unfinished", folder / "finished"
        inputs = {each.address for each in self.inputs.values()}
        if clash := [path for path in self.paths.values() if path.address in inputs]:
            raise ValueError(
                f"{clash[0]} is both an input and a result. Choose another output directory."
            )
        if self.append and (self.overwrite or self.job["output"].get("format", "zarr") != "zarr"):
            raise ValueError("A job that appends writes Zarr, and takes no --overwrite.")
        _ = self.data  # a fault in them should leave no folder behind
        if folder.local:
            folder.local.mkdir(parents=True, exist_ok=True)
        resumes = self.resume and not self.append and started.is_file()
        if resumes and started.read().decode().strip() != identity:
            raise ValueError(
                f"{folder} is from a job with other inputs or settings. Use --overwrite without "
                "--resume."
            )
        for path in (*self.paths.values(), *self.figures.values(), record):
            check_destination(path, bool(self.overwrite or resumes or self.append), (path.suffix,))
        done = set(finished.read().decode().split()) if resumes and finished.is_file() else set()
        if self.append:
            done = self._kept_for_appending(record)
        else:
            record.remove()
        finished.write_text(" ".join(done))
        started.write_text(identity)
        return done

    def _kept_for_appending(self, record: Location) -> set[str]:
        """The stored steps' model stays, unless each step has parameters of its own."""
        fitting = {"estimate", *_FITS}.intersection(self.job)
        if record.is_file():
            before, now = json.loads(record.read())["job"], sources.public(self.job)
            now = json.loads(json.dumps(now, default=str))
            changed = [name for name in ("estimate", *_FITS) if before.get(name) != now.get(name)]
            if any(before["data"].get(key) != now["data"].get(key) for key in FROM_DATA):
                changed.append("data")
            if changed:
                raise ValueError(
                    f"[{changed[0]}] differs from that of the steps in {self.folder}, so it would "
                    "give another model. Restore it, or choose another output directory."
                )
        maps = [self.paths[verb] for verb in _MAPS if verb in self.paths]
        has_steps = any(steps.recorded(path, "model") for path in maps)
        if not (
            has_steps and fitting.intersection(_FITS) and (self.folder / "model.json").is_file()
        ):
            return set()
        return (
            set() if self.append in steps.read_model(self.folder / "model.json").sizes else fitting
        )

    def _arguments(self, verb: str) -> Job:
        common = {key: self.job["data"][key] for key in FROM_DATA if key in self.job["data"]}
        takes = inspect.signature(VERBS[verb]).parameters
        shared = {key: value for key, value in common.items() if key in takes and verb != "fit"}
        if verb in ("dispersion", "graph") and (ignored := set(common) - set(shared)):
            raise ValueError(f"[{verb}] cannot use {listing(ignored)}. Take that out of [data].")
        return steps.arguments(shared | self.job[verb], common.get("var"))

    def _stored(self, verb: str) -> xr.Dataset | None:
        return open_data(self.paths[verb], loads=verb not in _MAPS) if verb in self.paths else None

    def _fit(self, verb: str, *, is_finished: bool) -> Model:
        if is_finished:
            return steps.read_model(self.paths[verb])
        fitted = self._stored("estimate") if verb == "fit" else self.data
        model = VERBS[verb](fitted, **self._arguments(verb))
        self.paths[verb].write_text(model.to_json())
        click.echo(report.model_text(model))
        return model

    def _compute(self, verb: str, model: Model | None, identity: str) -> xr.Dataset | None:
        """Store the verb's result, and give it for its figure."""
        path, settings = self.paths[verb], self._arguments(verb)
        settings |= {"model": model} if verb in _KRIGING else {}
        if verb in _MAPS and (verb != "interpolate" or "target" in self.job):
            settings["target"] = self.target(model)
        if verb == "interpolate" and self.append and (text := steps.recorded(path, "choice")):
            settings.setdefault("choice", xv.Choice.from_json(text))
        variograms = "dispersion" if "dispersion" in self.job else "estimate"
        result = VERBS[verb](
            self._stored(variograms) if verb == "cluster" else self.data, **settings
        )
        if self.on_result:
            self.on_result(verb, result)
        if path.suffix != ".zarr":
            result = result if verb in _MAPS else compute(verb, result)
            xv.write(result, path, overwrite=True)
            return result
        if self.append:
            xv.write(result, path, append=self.append, fingerprint=identity)
            return open_data(path, loads=False).isel({self.append: [-1]})
        xv.write(result, path, overwrite=True, resume=self.resume, fingerprint=identity)
        return self._stored(verb)

    def _record(self) -> None:
        versions = {name: metadata.version(name) for name in _LIBRARIES}
        record = {
            "job": sources.public(self.job),
            "versions": {"python": platform.python_version(), **versions},
            "inputs": {
                name: {"path": str(place), **sources.checksum(place)}
                for name, place in self.inputs.items()
            },
            "results": sorted(each.name for each in (*self.paths.values(), *self.figures.values())),
        }
        (self.folder / "record.json").write_text(json.dumps(record, indent=2, default=str))
