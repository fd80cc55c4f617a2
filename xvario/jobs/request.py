"""From the options of a command, or the inputs of its process, to the job that they ask for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import xarray as xr

from xvario.inputs.geometries import anchored_name
from xvario.jobs import description
from xvario.jobs.analysis import is_variogram
from xvario.jobs.commands import NEIGHBORHOOD_OPTIONS, Command
from xvario.jobs.description import Job
from xvario.jobs.options import Option, number_or_word, one_or_all
from xvario.jobs.sources import is_file_table
from xvario.jobs.verbs import VERBS, Verb
from xvario.runtime.errors import as_list, is_number, warn
from xvario.runtime.types import Attrs

# Options whose value is a file, or else a name or a number.
MAY_BE_FILE = ("model", "mean", "zones", "barrier")
# Options that name variables. A file among them becomes a variable of the data and the target.
TAKE_COVARIATES = ("drift", "trend", "covariates", "collocated")

# These change what a distance or a value is, so a model holds only where they are the same.
_NEEDED_BY_EVERY_STAGE = ("metric", "barrier")


class FileFinder(Protocol):
    """Tells files from names. The command line looks for them, and the service goes by form."""

    def table(self, file: Any) -> Attrs:
        """Return the table for a value that must be a file."""

    def table_if_file(self, option: str, value: Any) -> Attrs | None:
        """Return the table for a value that is a file, and None for any other."""

    def covariate_name(self, table: Attrs, taken: list[str]) -> str:
        """Name the variable that a covariate's file is to become. Other files' are `taken`."""


@dataclass(frozen=True)
class Request:
    """The options that were given to a command, with each file as a table that has a ``path``.

    `covariates` holds the files that become variables, under the names that `values` uses for them.
    """

    command: Command
    values: Attrs
    covariates: dict[str, Attrs]

    @classmethod
    def of(cls, command: Command, given: Attrs, files: FileFinder) -> Self:
        """Read the options that were `given`, by name. Those that were left out are absent."""
        values: Attrs = {}
        covariates: dict[str, Attrs] = {}
        for name, value in given.items():
            kind = command.options[name].kind
            if kind == "file":
                value = files.table(value)
            elif kind == "pairs":
                value = _read_pairs(name, value)
            elif name in MAY_BE_FILE:
                value = files.table_if_file(name, value) or value
            elif name in TAKE_COVARIATES:
                terms = [_covariate(name, term, files, covariates) for term in as_list(value)]
                value = one_or_all(terms)
            values[name] = value
        _merge_separate_zones(values)
        if command.verb.needs("model"):
            _merge_neighborhood(values)
        return cls(command, values, covariates)

    @property
    def content(self) -> Attrs:
        """Give all that was given, as plain data in which to find the files, and to change them."""
        return {"values": self.values, "covariates": self.covariates}

    def data_section(self) -> Attrs:
        return self._section("data")

    def job(self, observations: xr.Dataset | None, *, with_variogram: bool = False) -> Job:
        """Write the checked job. How its model is fitted may depend on the `observations`.

        `with_variogram` has one estimated also where the fit needs none, as for a figure.
        """
        job: Job = {"format": description.FORMAT, "data": self.data_section()}
        if self.covariates:
            job["data"]["covariates"] = self.covariates
        if self._has_stored_model:
            job["model"] = self.values["model"]
        for stage in self._stages(observations, with_variogram):
            job[stage.name] = self._section(stage.name)
        target = self._section("target")
        if target:
            job["target"] = target
        return description.checked(job, "The job")

    def warn_of_unused(
        self, observations: xr.Dataset, spell: Callable[[str], str], *, with_variogram: bool = False
    ) -> None:
        """Warn of each option that belongs to a stage which does not run. `spell` writes a name."""
        stages = self._stages(observations, with_variogram)
        reason = self._origin_of_model(observations)
        for name, value in self.values.items():
            option = self.command.options[name]
            if value != option.default and not self._is_used(option, stages):
                warn(f"{spell(name)} has no effect, because {reason}.")
            elif name in _NEEDED_BY_EVERY_STAGE:
                for stage in stages:
                    if not stage.reads and name not in stage.parameters:
                        function = stage.function.__name__
                        warn(f"{spell(name)} has no effect on {function}, which does not take it.")

    @property
    def _has_stored_model(self) -> bool:
        """Tell whether a model's file is to be used as it is. For ``fit`` it is only the start."""
        return self.command.verb.needs("model") and is_file_table(self.values.get("model"))

    def _fits_by_likelihood(self, observations: xr.Dataset | None) -> bool:
        """Tell whether that is asked for, or needed: a variogram cannot undo means over areas."""
        has_shapes = observations is not None and anchored_name(observations) is not None
        return bool(self.values.get("likelihood") or self.values.get("support") or has_shapes)

    def _stages(self, observations: xr.Dataset | None, with_variogram: bool) -> list[Verb]:
        """Choose which of the command's verbs run."""
        if not self.command.fits_model:
            return self.command.stages
        if self._has_stored_model:
            names = []
        elif self._fits_by_likelihood(observations):
            names = ["estimate", "likelihood"] if with_variogram else ["likelihood"]
        elif observations is not None and is_variogram(observations):
            names = ["fit"]
        else:
            names = ["estimate", "fit"]
        stages = [VERBS[name] for name in names]
        if self.command.verb.needs("model"):
            stages.append(self.command.verb)
        return stages

    def _origin_of_model(self, observations: xr.Dataset) -> str:
        if self._has_stored_model:
            return "the model is read from a file"
        if self._fits_by_likelihood(observations):
            return "the model is fitted by likelihood"
        if is_variogram(observations):
            return "the model is fitted to a stored variogram"
        return "the model is fitted to a variogram, and not by likelihood"

    def _is_used(self, option: Option, stages: list[Verb]) -> bool:
        if option.name == "model":
            return True
        if option.name == "likelihood":
            return not (self.values["likelihood"] and self._has_stored_model)
        sections = {"data", "target", *(stage.name for stage in stages)}
        return any(section in sections for section, _ in option.destinations)

    def _section(self, section: str) -> Attrs:
        """Gather the values that go to one section of the job, under their keys there."""
        table: Attrs = {}
        for name, value in self.values.items():
            for destination, key in self.command.options[name].destinations:
                if destination != section:
                    continue
                if key == "path":  # the file is the section's own
                    table |= value
                else:
                    table[key] = value
        is_fitted_for_kriging = self.command.verb.needs("model") and section != self.command.name
        if is_fitted_for_kriging and not _is_background(table.get("mean")):
            table.pop("mean", None)
        return table


def _is_background(mean: object) -> bool:
    """Tell whether a mean varies in space, so that the model must be fitted to what it leaves."""
    return isinstance(mean, str) or is_file_table(mean)


def _covariate(option: str, term: object, files: FileFinder, covariates: dict[str, Attrs]) -> Any:
    """Replace a term that is a file by a variable's name, and enter both in `covariates`."""
    if isinstance(term, dict) and "regressor" in term and term.get("names") is not None:
        names = [_covariate(option, name, files, covariates) for name in as_list(term["names"])]
        return term | {"names": names}
    table = files.table_if_file(option, term)
    if table is None:
        return term
    for name, earlier in covariates.items():
        if earlier == table:
            return name
    name = files.covariate_name(table, list(covariates))
    covariates[name] = table
    return name


def _read_pairs(option: str, pairs: object) -> Attrs:
    """Turn texts such as ``nugget=0`` and ``range=100,none`` into one table."""
    table: Attrs = {}
    for pair in as_list(pairs):
        if isinstance(pair, dict):
            table |= pair
            continue
        name, _, text = str(pair).partition("=")
        values = [number_or_word(word) for word in text.split(",")]
        if option == "fixed" and not (len(values) == 1 and is_number(values[0])):
            raise ValueError("fixed takes a name and a number, as in nugget=0.")
        if option == "bounds" and len(values) != 2:
            raise ValueError("bounds takes a name and two limits, as in range=100,none.")
        table[name.strip()] = one_or_all([float(v) if is_number(v) else v for v in values])
    return table


def _merge_separate_zones(values: Attrs) -> None:
    """Move the option ``separate_zones`` into the table of ``zones``."""
    if not values.pop("separate_zones", False):
        return
    if "zones" not in values:
        raise ValueError("Separate zones need the option zones.")
    zones = values["zones"]
    table = zones if isinstance(zones, dict) else {"by": zones}
    values["zones"] = table | {"separate": True}


def _merge_neighborhood(values: Attrs) -> None:
    """Move the radius and the other options of the search into the table of ``neighbors``."""
    search = {name: values.pop(name) for name in NEIGHBORHOOD_OPTIONS if name in values}
    if not search:
        return
    neighbors = values.get("neighbors", {})
    table = neighbors if isinstance(neighbors, dict) else {"count": neighbors}
    values["neighbors"] = table | search
