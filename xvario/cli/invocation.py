"""One use of a command: from its options to the arguments of the functions, and to its files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import click
import xarray as xr

import xvario as xv
from xvario.cli import options, report, sources, steps
from xvario.cli.session import running
from xvario.files.location import Location
from xvario.files.opening import open_data
from xvario.files.writing import SUFFIXES, check_destination
from xvario.inputs.geometries import anchored_name
from xvario.inputs.metadata import without_bounds
from xvario.inputs.zones import as_zones
from xvario.models.base import Model
from xvario.runtime.errors import as_list, plain
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs

_FIGURES = (".png", ".pdf", ".svg")
_TAKE_COVARIATES = ("drift", "trend", "covariates", "collocated")
_LOADED_BYTES = 2e9


@contextmanager
def invoked(given: Attrs, suffixes: tuple[str, ...] = SUFFIXES) -> Iterator["Invocation"]:
    """The data are opened only once it is clear that the results can be stored."""
    with running(given["scheduler"], given["quiet"]):
        call = Invocation(given)
        for name, allowed in (("output", suffixes), ("plot", _FIGURES)):
            if place := call.file(name):
                check_destination(place, bool(given["overwrite"] or given.get("append")), allowed)
                if any(place.resolved() == each.resolved() for each in call.inputs):
                    raise ValueError(f"{place} is an input too. Store the result elsewhere.")
        for name in ("resume", "append"):
            if given.get(name) and not call.is_zarr_job:
                raise ValueError(
                    f"Only a Zarr job can {name}. Give --output a name that ends in .zarr."
                )
        yield call


@dataclass(frozen=True, eq=False)
class Invocation:
    given: Attrs

    def pick(self, *names: str) -> Attrs:
        return {name: self.given[name] for name in names if self.given.get(name) is not None}

    def table(self, text: str) -> Attrs:
        return sources.as_table(text, sources.parse_options(self.given["storage_options"]))

    def file(self, option: str) -> Location | None:
        return sources.located(self.table(text)) if (text := self.given.get(option)) else None

    @property
    def is_zarr_job(self) -> bool:
        return (output := self.file("output")) is not None and output.suffix == ".zarr"

    @property
    def inputs(self) -> list[Location]:
        named = [name for name in ("mean", "zones") if sources.names_file(self.given.get(name))]
        files = filter(None, map(self.file, ("file", "target", "mask", *named)))
        return [*files, *map(sources.located, self._covariate_files.values())]

    @cached_property
    def _covariate_files(self) -> dict[str, Attrs]:
        """For each word that is FILE or FILE:VARIABLE."""
        found = {}
        for word in (each for name in _TAKE_COVARIATES for each in as_list(self.given.get(name))):
            path, _, variable = word.rpartition(":")
            if sources.names_file(path) and variable.isidentifier():
                found[word] = self.table(path) | {"var": variable}
            elif sources.names_file(word):
                found[word] = self.table(word)
        return found

    @cached_property
    def _covariates(self) -> dict[str, tuple[str, Attrs]]:
        """The same, each with its variable's name, which is changed if it is taken."""
        found, taken = {}, set(self._opened.variables)
        for word, table in self._covariate_files.items():
            name = steps.read_covariate(table)[0]
            while name in taken:
                name += "_covariate"
            taken.add(name)
            found[word] = name, table
        return found

    @cached_property
    def _opened(self) -> xr.Dataset:
        location = sources.located(self.table(self.given["file"]))
        data = open_data(location, **self.pick(*options.TABLE))
        return steps.as_one_step(data, self.given.get("append"))

    @cached_property
    def data(self) -> xr.Dataset:
        tables = dict(self._covariates.values())
        return steps.with_covariates(self._opened, tables, self.given["coords"])

    def settings(self, *names: str, separate: bool = False) -> Attrs:
        """Arguments for a verb. A file may stand where a variable's name can."""
        settings = self.pick("coords", *names)
        for name in {"mean", "zones"}.intersection(settings):
            if sources.names_file(settings[name]) and settings[name] not in self.data.variables:
                settings[name] = self.table(settings[name])
        for name in set(_TAKE_COVARIATES).intersection(settings):
            words = [self._covariates.get(word, [word])[0] for word in as_list(settings[name])]
            settings[name] = words if len(words) > 1 else words[0]
        settings = steps.arguments(settings, self.given["var"])
        if separate and self.given["separate_zones"]:
            if "zones" not in settings:
                raise ValueError("--separate-zones needs --zones.")
            settings["zones"] = replace(as_zones(settings["zones"]), separate=True)
        return settings

    def kriging_settings(self) -> Attrs:
        near = {"count": self.given["neighbors"], **self.pick("radius", "min_count", "sectors")}
        settings = self.settings(*options.KRIGING, *options.SHARED)
        return {"neighbors": xv.Neighborhood(**near), **settings}

    def estimate(self) -> xr.Dataset:
        # In a command that kriges, only a background from a file is taken off the variogram too.
        given = self.given
        takes_mean = "neighbors" not in given or sources.names_file(given["mean"])
        names = (*options.ESTIMATE, *options.SHARED, *["mean"] * takes_mean)
        settings = self.settings(*names, separate=True) | {"weights": given["pair_weights"]}
        return compute("variogram", xv.estimate(self.data, given["var"], **settings))

    def model(self, *, refit: bool = False) -> tuple[Model, xr.Dataset | None]:
        """The model in a file, or one that is fitted; and the variogram, if one was needed."""
        given, data, choice = self.given, self.data, self.given["model"]
        if isinstance(choice, str) and (choice.endswith(".json") or sources.names_file(choice)):
            choice = steps.read_model(sources.located(self.table(choice)))
            if not refit:
                return choice, None
        elif kept := self._model_of_stored_steps():
            click.echo(f"The stored steps have this model, and keep it: {kept!r}", err=True)
            return kept, None
        settings = {"fixed": options.fixed_values(given["fixed"]), **self.pick("anisotropy")}
        if given["likelihood"] or given.get("support") or anchored_name(data):
            settings |= self.settings(*options.LIKELIHOOD, separate=True)
            settings |= {"model": choice} if choice else {}
            model = xv.fit_likelihood(data, given["var"], **settings)
            empirical = self.estimate() if refit and given["plot"] else None
        else:
            empirical = data if "semivariance" in data else self.estimate()
            model = xv.fit(empirical, choice, **settings, **self.pick("weights"))
        click.echo(report.model_text(model), err=not refit)
        return model, empirical

    def recorded(self, key: str) -> str | None:
        output = self.file("output")
        return steps.recorded(output, key) if output and self.given.get("append") else None

    def _model_of_stored_steps(self) -> Model | None:
        """A fit to more steps would give another. One that has parameters for each is fitted."""
        if (text := self.recorded("model")) is None:
            return None
        model, asked = xv.model_from_json(text), as_list(self.given["model"])
        families = {plain(type(each).__name__) for each in getattr(model, "structures", [model])}
        spelt = [set(map(plain, each.split("+"))) - {"nugget"} for each in asked]
        is_asked = not asked or families in spelt
        return model if is_asked and self.given["append"] not in model.sizes else None

    def target(self, model: Model | None) -> xr.Dataset:
        given = self.given
        where = self.pick("resolution", "shape", "levels")
        where |= self.table(given["target"]) if given["target"] else {}
        where |= {"mask": self.table(given["mask"])} if given["mask"] else {}
        where["covariates"] = dict(self._covariates.values())
        return steps.build_target(self.data, model, where, given["coords"], lazy=self.is_zarr_job)

    def deliver(self, result: xr.Dataset) -> None:
        if output := self.file("output"):
            xv.write(result, output, overwrite=self.given["overwrite"])
            click.echo(f"Wrote {output}", err=True)
        self.plot(result, None)

    def plot(self, result: xr.Dataset, model: Model | None) -> None:
        if figure := self.file("plot"):
            steps.save_plot(result, model, figure)
            click.echo(f"Wrote {figure}", err=True)

    def store_map(self, result: xr.Dataset, model: Model) -> None:
        """Write a map if that is wanted, and describe and draw it."""
        given, output = self.given, self.file("output")
        is_small = not self.is_zarr_job and result.nbytes < _LOADED_BYTES
        result = compute("computing", result) if is_small else result
        if output:
            ignored = ("resume", "overwrite", "quiet", "scheduler", "plot", "storage_options")
            decisive = {name: value for name, value in given.items() if name not in ignored}
            fingerprint = sources.fingerprint([decisive, model.to_json()], self.inputs)
            xv.write(
                result,
                output,
                fingerprint=fingerprint,
                **self.pick("overwrite", "resume", "append"),
            )
            click.echo(f"Wrote {output}", err=True)
            if not is_small and output.suffix in (".zarr", ".nc"):
                result = open_data(output, loads=False)
                result = result.isel({given["append"]: [-1]}) if given["append"] else result
            elif not is_small and not given["plot"]:
                return  # a description would compute it again
        click.echo(report.field_text(without_bounds(result)))
        self.plot(result, None)
