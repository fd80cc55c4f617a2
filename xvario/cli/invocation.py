"""One use of a command: its options become a job, whose last result is shown and stored."""

from dataclasses import dataclass
from typing import Self

import click
import xarray as xr

import xvario as xv
from xvario.cli.files import TypedFiles, parse_storage_options
from xvario.cli.options import flag
from xvario.files.location import Location
from xvario.files.writing import SUFFIXES, check_destination
from xvario.jobs import figures, report, sources
from xvario.jobs.analysis import Analysis, recorded
from xvario.jobs.commands import Command, data_options
from xvario.jobs.folder import stored_map
from xvario.jobs.places import open_observations
from xvario.jobs.request import Request
from xvario.jobs.verbs import Gives, Verb
from xvario.models.base import Model
from xvario.runtime.errors import as_list, plain
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs

# A smaller map is computed once, and then written, described and drawn from memory.
_LOADED_BYTES = 2e9


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """Where a command's results go, and what happens to the files that are there."""

    output: Location | None
    plot: Location | None
    save_choice: Location | None
    overwrite: bool
    resume: bool
    append: str | None

    @classmethod
    def of(cls, given: Attrs, files: TypedFiles) -> Self:
        return cls(
            output=files.location(given.get("output")),
            plot=files.location(given.get("plot")),
            save_choice=files.location(given.get("save_choice")),
            overwrite=bool(given.get("overwrite")),
            resume=bool(given.get("resume")),
            append=given.get("append"),
        )

    @property
    def is_zarr(self) -> bool:
        return self.output is not None and self.output.suffix == ".zarr"

    def check(self, verb: Verb) -> None:
        """Refuse now what could not be stored once the work is done."""
        for file, suffixes in (
            (self.output, output_suffixes(verb)),
            (self.plot, figures.SUFFIXES),
            (self.save_choice, (".json",)),
        ):
            if file:
                check_destination(file, bool(self.overwrite or self.append), suffixes)
        if (self.resume or self.append) and not self.is_zarr:
            action = "resume" if self.resume else "append"
            raise ValueError(
                f"Only a Zarr job can {action}. Give --output a name that ends in .zarr."
            )

    def check_apart_from(self, inputs: list[Location]) -> None:
        resolved_inputs = [file.resolved() for file in inputs]
        for file in (self.output, self.plot):
            if file and file.resolved() in resolved_inputs:
                raise ValueError(f"{file} is an input too. Store the result elsewhere.")


def output_suffixes(verb: Verb) -> tuple[str, ...]:
    if verb.gives is Gives.MODEL:
        return (".json",)
    if verb.name in ("cluster", "graph"):  # their variables share no dimensions, as a table's must
        return (".nc", ".zarr")
    return SUFFIXES


def open_file(given: Attrs, files: TypedFiles, append: str | None = None) -> xr.Dataset:
    """Open a command's FILE, with the options that say how to read it."""
    section = files.table(given["data"])
    for option in data_options():
        if option.name != "data" and given.get(option.name) is not None:
            section[option.name] = given[option.name]
    return open_observations(section, append)


def invoke(command: Command, given: Attrs) -> None:
    """Run a command with the options that click has read."""
    storage_options = parse_storage_options(given["storage_options"])
    outputs = Outputs.of(given, TypedFiles(storage_options))
    outputs.check(command.verb)
    observations = open_file(given, TypedFiles(storage_options), outputs.append)

    values = {name: given[name] for name in command.options if given[name] is not None}
    request = Request.of(command, values, TypedFiles(storage_options, observations.variables))
    inputs = [sources.located(table) for table in sources.file_tables(request.content)]
    outputs.check_apart_from(inputs)

    draws_fit = command.verb.gives is Gives.MODEL and outputs.plot is not None
    request.warn_of_unused(observations, flag, with_variogram=draws_fit)
    job = request.job(observations, with_variogram=draws_fit)
    analysis = Analysis(job, observations, has_lazy_maps=outputs.is_zarr)
    if command.verb.gives is Gives.MODEL:
        _deliver_model(analysis, outputs)
        return
    if analysis.fitting_verb:
        _settle_model(analysis, analysis.fitting_verb, outputs)
    if command.verb.gives is Gives.MAP:
        _deliver_map(analysis, command.verb, outputs, inputs)
    else:
        _deliver_result(analysis, command.verb, outputs)


def _deliver_model(analysis: Analysis, outputs: Outputs) -> None:
    model = analysis.model()
    click.echo(report.model_text(model))
    if outputs.output:
        outputs.output.write_text(model.to_json())
        _announce(outputs.output)
    if outputs.plot:
        figures.save_figure(analysis.result("estimate"), model, outputs.plot)
        _announce(outputs.plot)


def _deliver_result(analysis: Analysis, verb: Verb, outputs: Outputs) -> None:
    result = analysis.result(verb.name)
    click.echo(verb.describe(result))
    if outputs.output:
        xv.write(result, outputs.output, overwrite=outputs.overwrite)
        _announce(outputs.output)
    _draw(result, outputs)


def _deliver_map(analysis: Analysis, verb: Verb, outputs: Outputs, inputs: list[Location]) -> None:
    """Write a map if that is wanted, and describe and draw it, computing it only once."""
    output = outputs.output
    result = analysis.result(verb.name, output if outputs.append else None)
    if "choice" in verb.parameters:
        _deliver_choice(result, outputs)
    is_loaded = not outputs.is_zarr and result.nbytes < _LOADED_BYTES
    if is_loaded:
        result = compute("computing", result)
    if output:
        settings = [analysis.job, outputs.append, result.attrs.get("model")]
        xv.write(
            result,
            output,
            overwrite=outputs.overwrite,
            resume=outputs.resume,
            append=outputs.append,
            fingerprint=sources.fingerprint(settings, inputs),
        )
        _announce(output)
        if not is_loaded and output.suffix in (".zarr", ".nc"):
            result = stored_map(output, outputs.append)
        elif not is_loaded and not outputs.plot:
            return  # a description would compute it again
    click.echo(verb.describe(result))
    _draw(result, outputs)


def _deliver_choice(result: xr.Dataset, outputs: Outputs) -> None:
    """Show the choice that a map records, and store it if that is wanted."""
    if "choice" not in result.attrs:
        if outputs.save_choice:
            raise ValueError("This result records no single choice. Leave out --save-choice.")
        return
    choice = xv.Choice.from_json(result.attrs["choice"])
    click.echo(report.printable(repr(choice)), err=True)
    if outputs.save_choice:
        outputs.save_choice.write_text(choice.to_json())


def _settle_model(analysis: Analysis, fitting: Verb, outputs: Outputs) -> None:
    """Fit the model and show it, or take that of the stored steps when more are appended."""
    kept = _model_of_stored_steps(outputs, as_list(analysis.job[fitting.name].get("model")))
    if kept is None:
        click.echo(report.model_text(analysis.model()), err=True)
    else:
        click.echo(f"The stored steps have this model, and keep it: {kept!r}", err=True)
        analysis.results[fitting.name] = kept


def _model_of_stored_steps(outputs: Outputs, asked_for: list[str]) -> Model | None:
    """Find the model that appended steps must share with the stored ones.

    There is none if it has parameters for each step, or if other families are `asked_for`.
    """
    text = recorded(outputs.output, "model") if outputs.output and outputs.append else None
    if text is None:
        return None
    model = xv.model_from_json(text)
    if outputs.append in model.sizes:
        return None
    structures = getattr(model, "structures", [model])
    families = {plain(type(structure).__name__) for structure in structures}
    asked_families = [set(map(plain, names.split("+"))) - {"nugget"} for names in asked_for]
    return model if not asked_for or families in asked_families else None


def _draw(result: xr.Dataset, outputs: Outputs) -> None:
    if outputs.plot:
        figures.save_figure(result, None, outputs.plot)
        _announce(outputs.plot)


def _announce(file: Location) -> None:
    click.echo(f"Wrote {file}", err=True)
