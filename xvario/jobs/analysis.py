"""Calling the verbs of a job, each with the results of those that it needs.

This is the one place where a variogram leads to a model, and a model to a map. Commands, job files
and the service differ only in how they write the job, and in where they put its results.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import xarray as xr

import xvario as xv
from xvario.files.location import Location
from xvario.files.writing import is_zarr_result
from xvario.jobs import places
from xvario.jobs.arguments import keyword_arguments, read_model
from xvario.jobs.description import SHARED_ARGUMENTS, Job
from xvario.jobs.sources import located
from xvario.jobs.verbs import Gives, Verb, verbs_of
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.errors import listing, warn
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs


def is_variogram(data: xr.Dataset) -> bool:
    return "semivariance" in data


def recorded(store: Location, key: str) -> str | None:
    """Read an attribute of the Zarr result that steps are to be appended to, if there is one."""
    with store.guarded():
        root = store / "zarr.json"
        if not is_zarr_result(store) or not root.is_file():
            return None
        return json.loads(root.read()).get("attributes", {}).get(key)


@dataclass(eq=False)
class Analysis:
    """A checked job and its observations. Each result is made when it is first asked for.

    Attributes
    ----------
    observations
        What `open_observations` gives for the job's [data].
    has_lazy_maps
        Whether every target is chunked, so that a map can be written block by block.
    on_result
        Is shown each result with its verb before it is computed, and may refuse it.
    results
        The results so far, by the names of their verbs. One that is put here is not made again.
    """

    job: Job
    observations: xr.Dataset
    has_lazy_maps: bool = True
    on_result: Callable[[Verb, xr.Dataset], None] | None = None
    results: dict[str, xr.Dataset | Model] = field(default_factory=dict)

    @cached_property
    def verbs(self) -> dict[str, Verb]:
        return {verb.name: verb for verb in verbs_of(self.job)}

    @cached_property
    def data(self) -> xr.Dataset:
        """Give the observations with the covariates that the job reads from other files."""
        section = self.job["data"]
        covariates = section.get("covariates", {})
        return places.with_covariates(self.observations, covariates, section.get("coords"))

    @property
    def fitting_verb(self) -> Verb | None:
        return next((verb for verb in self.verbs.values() if verb.gives is Gives.MODEL), None)

    def model(self) -> Model:
        """Fit the job's model, or read it from the file that [model] names."""
        verb = self.fitting_verb
        if verb is None:
            return read_model(located(self.job["model"]))
        if verb.name not in self.results:
            self.results[verb.name] = verb.function(self._input(verb), **self._arguments(verb))
        return cast(Model, self.results[verb.name])

    def result(self, name: str, appends_to: Location | None = None) -> xr.Dataset:
        """Call the verb of that name. A map may stay lazy; any other result is computed and kept.

        New steps for the store `appends_to` are mapped with the choice that it records.
        """
        if name in self.results:
            return cast(xr.Dataset, self.results[name])
        verb = self.verbs[name]
        if name == "estimate" and self._fits_stored_variogram():
            return self.data
        arguments = self._arguments(verb)
        if appends_to and "choice" in verb.parameters and "choice" not in arguments:
            stored_choice = recorded(appends_to, "choice")
            if stored_choice:
                arguments["choice"] = xv.Choice.from_json(stored_choice)
        result = cast(xr.Dataset, verb.function(self._input(verb), **arguments))
        if self.on_result:
            self.on_result(verb, result)
        if verb.gives is not Gives.MAP:
            result = compute(name, result)
            self.results[name] = result
        return result

    def target(self, model: Model | None = None) -> xr.Dataset:
        """Build the job's target, with its covariates, and with any times that `model` needs."""
        section = self.job.get("target", {})
        coords = self.job["data"].get("coords")
        target = places.open_target(section, self.data, coords)
        if isinstance(model, SpaceTimeModel):
            target = places.with_times_of(self.data, target)
        covariates = {
            name: table
            for name, table in self.job["data"].get("covariates", {}).items()
            # The target's own file holds such a variable already.
            if table["path"] != section.get("path") or name != places.read_covariate(table)[0]
        }
        target = places.with_target_covariates(target, covariates, self.data, coords)
        return places.with_chunks(target, coords) if self.has_lazy_maps else target

    def warn_of_unused_sections(self) -> None:
        """Warn of each part of the job that no verb will use."""
        verbs = self.verbs.values()
        if "model" in self.job and not any(verb.needs("model") for verb in verbs):
            warn("[model] has no effect, because no verb of the job takes a model.")
        if "target" in self.job and not any("target" in verb.parameters for verb in verbs):
            warn("[target] has no effect, because no verb of the job takes a target.")
        if self._fits_stored_variogram():
            of_values = ("transform", "drift", "trend", "zones")
            unused = [key for key in of_values if key in self.job["data"]]
            unused += self.job["estimate"]
            if unused:
                warn(f"{listing(unused)} has no effect, because the data are a variogram already.")

    def _fits_stored_variogram(self) -> bool:
        return "fit" in self.job and is_variogram(self.observations)

    def _input(self, verb: Verb) -> xr.Dataset:
        """Give the first argument of a verb: the data, or the result of the verb that it reads."""
        for source in verb.reads:
            if source in self.job:
                return self.result(source)
        return self.data

    def _arguments(self, verb: Verb) -> Attrs:
        """Gather a verb's other arguments from [data], its section, the model and the target."""
        data_section = self.job["data"]
        shared = {key: data_section.get(key) for key in SHARED_ARGUMENTS if key in verb.parameters}
        arguments = keyword_arguments(shared | self.job[verb.name], data_section.get("var"))
        if verb.needs("model"):
            arguments["model"] = self.model()
        if verb.needs("target") or ("target" in verb.parameters and "target" in self.job):
            arguments["target"] = self.target(arguments.get("model"))
        return arguments
