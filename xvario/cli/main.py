"""The commands."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import xarray as xr

import xvario as xv
from xvario.cli import jobs, options, report, steps
from xvario.cli.session import running
from xvario.files.writing import SUFFIXES, check_destination
from xvario.inputs.geometries import anchored_name
from xvario.inputs.zones import as_zones
from xvario.models.base import Model
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs

Options = Attrs

_FIGURES = (".png", ".pdf", ".svg")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(xv.__version__, prog_name="xvario")
def main() -> None:
    """Variograms, kriging and simulation for tables, netCDF files and Zarr stores.

    Start with: xvario demo
    """


def _pick(given: Options, *names: str) -> Options:
    return {name: given[name] for name in names if given.get(name) is not None}


@contextmanager
def _reading(given: Options, suffixes: tuple[str, ...] = SUFFIXES) -> Iterator[xr.Dataset]:
    """Open the data, once it is clear that the results can be stored."""
    with running(given["scheduler"], given["quiet"]):
        for name, allowed in (("output", suffixes), ("plot", _FIGURES)):
            if given[name]:
                check_destination(given[name], given["overwrite"], allowed)
                if any(given[name].resolve() == each.resolve() for each in _inputs(given)):
                    raise ValueError(f"{given[name]} is an input too. Store the result elsewhere.")
        if given.get("resume") and not (
            given["output"] and given["output"].suffix.lower() == ".zarr"
        ):
            raise ValueError("Only a Zarr job can resume. Give --output a name that ends in .zarr.")
        yield steps.open_data(given["file"], **_pick(given, *options.TABLE))


def _inputs(given: Options) -> list[Path]:
    files = (steps.named_file(given.get(name)) for name in ("mean", "zones"))
    return [*_pick(given, "file", "target").values(), *filter(None, files)]


def _settings(data: xr.Dataset, given: Options, *names: str, separate: bool = False) -> Options:
    """Arguments for a verb. A file may stand where a variable's name can."""
    settings = _pick(given, "coords", *names)
    for name in {"mean", "zones"}.intersection(settings):
        if (path := steps.named_file(settings[name])) and settings[name] not in data.variables:
            settings[name] = {"path": str(path)}
    settings = steps.arguments(settings, given["var"])
    if separate and given["separate_zones"]:
        if "zones" not in settings:
            raise ValueError("--separate-zones needs --zones.")
        settings["zones"] = replace(as_zones(settings["zones"]), separate=True)
    return settings


def _estimate(data: xr.Dataset, given: Options) -> xr.Dataset:
    # In a command that kriges, only a background from a file is taken off the variogram too.
    takes_mean = "neighbors" not in given or steps.named_file(given["mean"])
    names = (*options.ESTIMATE, *options.SHARED, *["mean"] * bool(takes_mean))
    settings = _settings(data, given, *names, separate=True)
    return compute(
        "variogram", xv.estimate(data, given["var"], weights=given["pair_weights"], **settings)
    )


def _model(
    data: xr.Dataset, given: Options, *, refit: bool = False
) -> tuple[Model, xr.Dataset | None]:
    """The model in a file, or one that is fitted; and the variogram, if one was needed."""
    choice = given["model"]
    if isinstance(choice, str) and (choice.endswith(".json") or Path(choice).is_file()):
        choice = steps.read_model(Path(choice))
        if not refit:
            return choice, None
    fixed = dict(each.partition("=")[::2] for each in given["fixed"])
    if not all(isinstance(options.scalar(value), int | float) for value in fixed.values()):
        raise ValueError("--fixed takes a name and a number, as in nugget=0.")
    settings = {
        "fixed": {name: float(value) for name, value in fixed.items()},
        **_pick(given, "anisotropy"),
    }
    if given["likelihood"] or given.get("support") or anchored_name(data):
        names = ("drift", "transform", "zones", "pool", "error_variance", "support")
        settings |= _settings(data, given, *names, separate=True) | (
            {"model": choice} if choice else {}
        )
        model = xv.fit_likelihood(data, given["var"], **settings)
        empirical = _estimate(data, given) if refit and given["plot"] else None
    else:
        empirical = data if "semivariance" in data else _estimate(data, given)
        model = xv.fit(empirical, choice, **settings, **_pick(given, "weights"))
    click.echo(report.model_text(model), err=not refit)
    return model, empirical


def _kriging_settings(data: xr.Dataset, given: Options) -> Options:
    near = {"count": given["neighbors"], **_pick(given, "radius", "min_count", "sectors")}
    names = (
        "mean",
        "trend",
        "error_variance",
        "block",
        "limits",
        "moments",
        "exceedance",
        "collocated",
        "support",
        *options.SHARED,
    )
    return {"neighbors": xv.Neighborhood(**near), **_settings(data, given, *names)}


def _deliver(result: xr.Dataset, model: Model | None, given: Options) -> None:
    if given["output"]:
        xv.write(result, given["output"], overwrite=given["overwrite"])
        click.echo(f"Wrote {given['output']}", err=True)
    _plot(result, model, given)


def _plot(result: xr.Dataset, model: Model | None, given: Options) -> None:
    if given["plot"]:
        steps.save_plot(result, model, given["plot"])
        click.echo(f"Wrote {given['plot']}", err=True)


@main.command()
@options.data
@options.estimate
@options.shared
@options.mean
@options.output(".nc, .zarr or .csv")
def estimate(**given: object) -> None:
    """Estimate the empirical variogram of FILE."""
    with _reading(given) as data:
        empirical = _estimate(data, given)
        click.echo(report.variogram_table(empirical))
        _deliver(empirical, None, given)


@main.command()
@options.data
@options.fit
@options.estimate
@options.shared
@options.mean
@options.output(".json")
def fit(**given: Any) -> None:
    """Fit a model to FILE, which holds observations or a stored variogram."""
    with _reading(given, (".json",)) as data:
        model, empirical = _model(data, given, refit=True)
        if given["output"]:
            steps.write_text(given["output"], model.to_json())
            click.echo(f"Wrote {given['output']}", err=True)
        if empirical is not None:
            _plot(empirical, model, given)


def _target(data: xr.Dataset, model: Model | None, given: Options) -> xr.Dataset:
    is_store = given["output"] is not None and given["output"].suffix.lower() == ".zarr"
    where = {"path": given["target"], **_pick(given, "resolution", "shape", "levels")}
    return steps.build_target(data, model, where, given["coords"], lazy=is_store)


def _store(result: xr.Dataset, model: Model, given: Options) -> None:
    """Write a map if that is wanted, and describe and draw it."""
    if (output := given["output"]) is None:
        result = compute("computing", result) if result.nbytes < 2e9 else result
    else:
        ignored = ("resume", "overwrite", "quiet", "scheduler", "plot")
        decisive = {name: value for name, value in given.items() if name not in ignored}
        fingerprint = steps.fingerprint([decisive, model.to_json()], _inputs(given))
        xv.write(
            result,
            output,
            overwrite=given["overwrite"],
            resume=given["resume"],
            fingerprint=fingerprint,
        )
        click.echo(f"Wrote {output}", err=True)
        result = result if output.suffix.lower() == ".csv" else steps.open_data(output)
    click.echo(report.field_text(result))
    _plot(result, None, given)


def _map(verb: Callable[..., xr.Dataset], given: Options, **more: object) -> None:
    with _reading(given) as data:
        model, _ = _model(data, given)
        settings = _kriging_settings(data, given) | more
        _store(
            verb(data, given["var"], model=model, target=_target(data, model, given), **settings),
            model,
            given,
        )


_mapping = options.together(
    options.data, options.target, options.kriging, options.fit, options.estimate, options.shared
)


@main.command()
@options.together(options.data, options.target)
@options.option("--covariates", type=options.NAMES, help="Variables of the target that may help.")
@options.option(
    "--limits", type=options.VALUES, help="Such as 0,none; or none,none. By default auto."
)
@options.option("--choice", type=options.PATH, help="A JSON file of a choice that was made before.")
@options.option("--save-choice", type=options.PATH, help="Where to store the choice, as JSON.")
@options.seed
@options.output(".zarr, .nc or .csv")
def interpolate(**given: Any) -> None:
    """Choose a model by validation, and map FILE. With no target or grid, fill its gaps."""
    if given["block"]:
        raise click.UsageError("interpolate takes no --block. Give polygons as the target.")
    with _reading(given) as data:
        if given["save_choice"]:
            check_destination(given["save_choice"], given["overwrite"], (".json",))
        has_target = any(given[name] for name in ("target", "resolution", "shape"))
        settings = _settings(data, given, "covariates", "limits", "seed")
        settings["target"] = _target(data, None, given) if has_target else None
        if given["choice"]:
            choice = xv.Choice.from_json(given["choice"].read_bytes())
        else:
            choice = xv.choose(data, given["var"], **settings)
        click.echo(report.printable(repr(choice)), err=True)
        if given["save_choice"]:
            steps.write_text(given["save_choice"], choice.to_json())
        _store(xv.interpolate(data, given["var"], choice=choice, **settings), choice.model, given)


@main.command()
@_mapping
@options.option(
    "--quantiles",
    type=options.VALUES,
    help="Probabilities to add quantiles for, such as 0.05,0.95.",
)
@options.option(
    "--variance/--no-variance", default=True, help="Whether to compute the kriging variance."
)
@options.output(".zarr, .nc or .csv")
def krige(**given: object) -> None:
    """Krige FILE onto a grid or a target file. Without a stored model, one is fitted first."""
    _map(xv.krige, given, **_pick(given, "quantiles", "variance"))


@main.command()
@_mapping
@options.option(
    "--members",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    help="The size of the ensemble.",
)
@options.output(".zarr, .nc or .csv")
def simulate(**given: object) -> None:
    """Draw fields that honour the observations in FILE."""
    _map(xv.simulate, given, **_pick(given, "members", "seed"))


@main.command()
@_mapping
@options.output(".zarr, .nc or .csv")
def weights(**given: object) -> None:
    """Give the kriging weight of each observation in FILE for each target."""
    if given["plot"]:
        raise click.UsageError("Kriging weights have no plot.")
    _map(xv.kriging_weights, given)


@main.command()
@options.data
@options.option(
    "--folds",
    type=options.VALUES,
    help="A number of folds, 'station' or a variable; else one at a time.",
)
@options.option("--block-size", type=float, help="Leave out square blocks of this side.")
@options.together(
    options.kriging,
    options.fit,
    options.estimate,
    options.shared,
    options.output(".nc, .zarr or .csv"),
)
def validate(**given: Any) -> None:
    """Cross-validate a model on the observations in FILE."""
    with _reading(given) as data:
        settings = _kriging_settings(data, given) | _pick(given, "folds", "block_size", "seed")
        result = compute(
            "validating",
            xv.cross_validate(data, given["var"], model=_model(data, given)[0], **settings),
        )
        click.echo(report.scores_text(xv.summary(result)))
        _deliver(result, None, given)


@main.command()
@click.argument("job", type=options.PATH)
@options.option("--data", type=options.PATH, help="Run on this file instead of the job's own.")
@options.option(
    "--output", "-o", type=options.PATH, help="Store the results in this folder instead."
)
@options.option("--resume", is_flag=True, help="Finish an interrupted run.")
@options.together(options.overwrite, options.running)
def run(
    job: Path,
    data: Path | None,
    output: Path | None,
    resume: bool,
    overwrite: bool,
    scheduler: str | None,
    quiet: bool,
) -> None:
    """Run the analysis that a TOML or JSON file describes, or repeat one from its record.json."""
    with running(scheduler, quiet, spell=jobs.spell):
        folder = jobs.run(jobs.read(job, data, output), overwrite=overwrite, resume=resume)
        click.echo(f"The results and their record are in {folder}")


@main.command()
@options.option(
    "--output",
    "-o",
    type=options.PATH,
    help="The folder for the results; by default a new xvario-demo.",
)
@options.together(options.overwrite, options.running)
def demo(output: Path | None, overwrite: bool, scheduler: str | None, quiet: bool) -> None:
    """Run a whole analysis on a synthetic sensor network."""
    from xvario.cli.demo import run_demo

    with running(scheduler, quiet):
        run_demo(output, overwrite)


@main.command()
@options.data
@options.option(
    "--port", type=int, default=0, help="The port on localhost; by default any that is free."
)
@options.option("--show/--no-show", default=True, help="Whether to open a browser.")
def explore(port: int, show: bool, **given: Any) -> None:
    """Explore FILE in a page that is served to this computer alone."""
    with running(None, quiet=True):
        data = steps.open_data(given["file"], **_pick(given, *options.TABLE))
        xv.explore(data, given["var"], coords=given["coords"]).serve(port, show=show)
