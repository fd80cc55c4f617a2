"""Running a whole job into a folder, with the record that lets it be repeated.

While a job runs, the file ``unfinished`` holds its fingerprint, and ``finished`` lists the verbs
that are done. The record is written last, so a folder without one is unfinished.
"""

import json
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata

import xarray as xr

import xvario as xv
from xvario.files.location import Location
from xvario.files.opening import open_data
from xvario.files.writing import check_destination
from xvario.jobs import report, sources
from xvario.jobs.analysis import Analysis, recorded
from xvario.jobs.arguments import read_model
from xvario.jobs.description import SHARED_ARGUMENTS, Job
from xvario.jobs.figures import save_figure
from xvario.jobs.verbs import Gives, Verb

_LIBRARIES = ("xvario", "numpy", "scipy", "numba", "pandas", "xarray", "dask", "zarr", "netCDF4")
_SECTIONS_OF_THE_FIT = ("estimate", "fit", "likelihood")


@dataclass(frozen=True, eq=False)
class FolderRun:
    """One run of an analysis into the directory of its job. `say` is told of a fitted model."""

    analysis: Analysis
    overwrite: bool = False
    resume: bool = False
    say: Callable[[str], None] | None = None

    @property
    def job(self) -> Job:
        return self.analysis.job

    @property
    def append(self) -> str | None:
        return self.job["output"].get("append") or None

    @cached_property
    def folder(self) -> Location:
        return sources.located(self.job["output"], "directory")

    @cached_property
    def paths(self) -> dict[str, Location]:
        """Give the file of each verb's result."""
        suffixes = {Gives.MODEL: "json", Gives.MAP: self.job["output"].get("format", "zarr")}
        return {
            name: self.folder / f"{verb.stem}.{suffixes.get(verb.gives, 'nc')}"
            for name, verb in self.analysis.verbs.items()
        }

    @cached_property
    def figures(self) -> dict[str, Location]:
        """Give the file of each verb's figure, for those that are drawn."""
        if not self.job["output"].get("plots", True):
            return {}
        verbs = self.analysis.verbs.values()
        return {verb.name: self.folder / f"{verb.stem}.png" for verb in verbs if verb.has_figure}

    @cached_property
    def inputs(self) -> dict[str, Location]:
        """Give the files that are read, by the name of their section, or else by path."""
        inputs = {}
        for table in sources.file_tables(self.job):
            file = sources.located(table)
            owners = (name for name, section in self.job.items() if section is table)
            inputs[next(owners, str(file))] = file
        return inputs

    def run(self) -> Location:
        """Store every result and figure that is not there yet, and return the folder."""
        self.analysis.warn_of_unused_sections()
        with self.folder.guarded():
            fingerprint = sources.fingerprint(self.job, list(self.inputs.values()))
            finished = self._begin(fingerprint)
            for name, verb in self.analysis.verbs.items():
                if name in finished:
                    self._reuse(verb)
                elif verb.gives is Gives.MODEL:
                    self._store_model(verb)
                else:
                    self._store_result(verb, fingerprint)
                finished.add(name)
                (self.folder / "finished").write_text(" ".join(finished))
            self._write_record()
            (self.folder / "unfinished").remove()
            (self.folder / "finished").remove()
        return self.folder

    def _begin(self, fingerprint: str) -> set[str]:
        """Check that the folder may be written to, mark it, and return the verbs that are done."""
        self._check_settings()
        _ = self.analysis.data  # a fault in the data should leave no folder behind
        if self.folder.local:
            self.folder.local.mkdir(parents=True, exist_ok=True)
        record = self.folder / "record.json"
        unfinished_mark = self.folder / "unfinished"
        finished_list = self.folder / "finished"

        resumes = self.resume and not self.append and unfinished_mark.is_file()
        if resumes and unfinished_mark.read().decode().strip() != fingerprint:
            raise ValueError(
                f"{self.folder} is from a job with other inputs or settings. Use --overwrite "
                "without --resume."
            )
        may_exist = bool(self.overwrite or resumes or self.append)
        for path in (*self.paths.values(), *self.figures.values(), record):
            check_destination(path, may_exist, (path.suffix,))

        finished: set[str] = set()
        if self.append:
            self._check_same_fit(record)
            finished = self._verbs_kept_for_appending()
        else:
            if resumes and finished_list.is_file():
                finished = set(finished_list.read().decode().split())
            record.remove()
        finished_list.write_text(" ".join(finished))
        unfinished_mark.write_text(fingerprint)
        return finished

    def _check_settings(self) -> None:
        addresses = {file.address for file in self.inputs.values()}
        for path in self.paths.values():
            if path.address in addresses:
                raise ValueError(
                    f"{path} is both an input and a result. Choose another output directory."
                )
        if self.append and self.overwrite:
            raise ValueError("A job that appends takes no --overwrite.")
        if self.append and self.job["output"].get("format", "zarr") != "zarr":
            raise ValueError("A job that appends writes Zarr. Take format out of [output].")

    def _check_same_fit(self, record: Location) -> None:
        """Refuse to append under settings that would fit another model than the recorded ones."""
        if not record.is_file():
            return
        before = json.loads(record.read())["job"]
        now = json.loads(json.dumps(sources.without_credentials(self.job), default=str))
        changed = [name for name in _SECTIONS_OF_THE_FIT if before.get(name) != now.get(name)]
        if any(before["data"].get(key) != now["data"].get(key) for key in SHARED_ARGUMENTS):
            changed.append("data")
        if changed:
            raise ValueError(
                f"[{changed[0]}] differs from that of the steps in {self.folder}, so it would "
                "give another model. Restore it, or choose another output directory."
            )

    def _verbs_kept_for_appending(self) -> set[str]:
        """List the verbs that need not run again because new steps get the stored steps' model.

        A model with parameters for each step is fitted again.
        """
        fitting = self.analysis.fitting_verb
        if fitting is None or not self.paths[fitting.name].is_file():
            return set()
        maps = [name for name, verb in self.analysis.verbs.items() if verb.gives is Gives.MAP]
        if not any(recorded(self.paths[name], "model") for name in maps):
            return set()
        if self.append in read_model(self.paths[fitting.name]).sizes:
            return set()
        return {name for name in _SECTIONS_OF_THE_FIT if name in self.job}

    def _reuse(self, verb: Verb) -> None:
        """Hand the analysis the result of an earlier run, where a later verb may need it."""
        path = self.paths[verb.name]
        if verb.gives is Gives.MODEL:
            self.analysis.results[verb.name] = read_model(path)
        elif verb.gives is Gives.STATISTICS and path.is_file():
            self.analysis.results[verb.name] = open_data(path)

    def _store_model(self, verb: Verb) -> None:
        model = self.analysis.model()
        self.paths[verb.name].write_text(model.to_json())
        if self.say:
            self.say(report.model_text(model))
        if verb.name in self.figures:
            save_figure(self.analysis.result("estimate"), model, self.figures[verb.name])

    def _store_result(self, verb: Verb, fingerprint: str) -> None:
        """Write what one of the job's functions returns, and its figure if one is asked for.

        A Zarr store gains steps along the dimension that `append` names. Otherwise it is replaced,
        though with `resume` an unfinished one of the same `fingerprint` of inputs is completed.
        """
        path = self.paths[verb.name]
        is_zarr = path.suffix == ".zarr"
        appends_to = path if self.append and is_zarr else None
        result = self.analysis.result(verb.name, appends_to=appends_to)
        if not is_zarr:
            xv.write(result, path, overwrite=True)
        elif self.append:
            xv.write(result, path, append=self.append, fingerprint=fingerprint)
        else:
            xv.write(result, path, overwrite=True, resume=self.resume, fingerprint=fingerprint)
        if verb.name in self.figures:
            drawn = stored_map(path, self.append) if is_zarr else result
            save_figure(drawn, model=None, file=self.figures[verb.name])

    def _write_record(self) -> None:
        versions = {name: metadata.version(name) for name in _LIBRARIES}
        record = {
            "job": sources.without_credentials(self.job),
            "versions": {"python": platform.python_version(), **versions},
            "inputs": {
                name: {"path": str(file), **sources.checksum(file)}
                for name, file in self.inputs.items()
            },
            "results": sorted(file.name for file in (*self.paths.values(), *self.figures.values())),
        }
        (self.folder / "record.json").write_text(json.dumps(record, indent=2, default=str))


def stored_map(path: Location, append: str | None) -> xr.Dataset:
    """Open a map that was just written, to look at it without computing it again.

    Of a store that was appended to, only the last step is taken.
    """
    stored = open_data(path, loads=False)
    return stored.isel({append: [-1]}) if append else stored
