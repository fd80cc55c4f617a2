"""The commands."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import xarray as xr

import xvario as xv
from xvario.cli import jobs, options, report
from xvario.cli.invocation import Invocation, invoked
from xvario.cli.running import JobRun
from xvario.cli.session import running
from xvario.files.location import Location
from xvario.files.writing import check_destination
from xvario.runtime.execution import compute
from xvario.runtime.types import Attrs
from xvario.service.settings import Limits, Settings

_MAPS = ".zarr, .nc, .tif, .gpkg, .parquet or .csv"


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(xv.__version__, prog_name="xvario")
def main() -> None:
    """Variograms, kriging and simulation for tables, netCDF, Zarr and the files of a GIS.

    Start with: xvario demo
    """


@main.command()
@options.data
@options.estimate
@options.shared
@options.mean
@options.output(".nc, .zarr or .csv")
def estimate(**given: object) -> None:
    """Estimate the empirical variogram of FILE."""
    with invoked(given) as call:
        empirical = call.estimate()
        click.echo(report.variogram_table(empirical))
        call.deliver(empirical)


@main.command()
@options.data
@options.fit
@options.estimate
@options.shared
@options.mean
@options.output(".json")
def fit(**given: Any) -> None:
    """Fit a model to FILE, which holds observations or a stored variogram."""
    with invoked(given, (".json",)) as call:
        model, empirical = call.model(refit=True)
        if output := call.file("output"):
            output.write_text(model.to_json())
            click.echo(f"Wrote {output}", err=True)
        if empirical is not None:
            call.plot(empirical, model)


def _map(verb: Callable[..., xr.Dataset], given: Attrs, *own: str) -> None:
    with invoked(given) as call:
        model, settings = call.model()[0], call.kriging_settings() | call.pick(*own)
        target = call.target(model)
        call.store_map(verb(call.data, given["var"], model=model, target=target, **settings), model)


_mapping = options.together(
    options.data, options.target, options.kriging, options.fit, options.estimate, options.shared
)


@main.command()
@options.together(options.data, options.target)
@options.option("--covariates", type=options.NAMES, help="Variables of the target, or files.")
@options.option(
    "--limits", type=options.VALUES, help="Such as 0,none; or none,none. By default auto."
)
@options.option("--choice", type=options.FILE, help="A JSON file of a choice that was made before.")
@options.option("--save-choice", type=options.FILE, help="Where to store the choice, as JSON.")
@options.seed
@options.output(_MAPS)
def interpolate(**given: Any) -> None:
    """Choose a model by validation, and map FILE. With no target or grid, fill its gaps."""
    if given["block"]:
        raise click.UsageError("interpolate takes no --block. Give polygons as the target.")
    with invoked(given) as call:
        if saved := call.file("save_choice"):
            check_destination(saved, bool(given["overwrite"] or given["append"]), (".json",))
        has_target = any(given[name] for name in ("target", "resolution", "shape", "mask"))
        settings = call.settings("covariates", "limits", "seed")
        settings["target"] = call.target(None) if has_target else None
        stored = call.file("choice")
        if text := stored.read() if stored else call.recorded("choice"):
            choice = xv.Choice.from_json(text)
        else:
            choice = xv.choose(call.data, given["var"], **settings)
        click.echo(report.printable(repr(choice)), err=True)
        if saved:
            saved.write_text(choice.to_json())
        settings |= call.pick("dtype") | {"choice": choice}
        call.store_map(xv.interpolate(call.data, given["var"], **settings), choice.model)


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
@options.output(_MAPS)
def krige(**given: object) -> None:
    """Krige FILE onto a grid or a target file. Without a stored model, one is fitted first."""
    _map(xv.krige, given, "quantiles", "variance", "dtype")


@main.command()
@_mapping
@options.option(
    "--members",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    help="The size of the ensemble.",
)
@options.output(_MAPS)
def simulate(**given: object) -> None:
    """Draw fields that honour the observations in FILE."""
    _map(xv.simulate, given, "members", "seed", "dtype")


@main.command()
@_mapping
@options.output(_MAPS)
def weights(**given: object) -> None:
    """Give the kriging weight of each observation in FILE for each target."""
    if given["plot"] or given["dtype"]:
        raise click.UsageError("Kriging weights take no --plot and no --dtype.")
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
    with invoked(given) as call:
        settings = call.kriging_settings() | call.pick("folds", "block_size", "seed")
        held_out = xv.cross_validate(call.data, given["var"], model=call.model()[0], **settings)
        result = compute("validating", held_out)
        click.echo(report.scores_text(xv.summary(result)))
        call.deliver(result)


@main.command()
@options.together(options.data, options.dispersion, options.clustering, options.seed)
@options.output(".nc or .zarr")
def cluster(**given: Any) -> None:
    """Find the spatial patterns that recur in the series of FILE, by clustering variograms."""
    with invoked(given, (".nc", ".zarr")) as call:
        variograms = xv.dispersion(call.data, given["var"], **call.settings(*options.DISPERSION))
        clusters = xv.cluster_variograms(variograms, **call.pick(*options.CLUSTERING))
        click.echo(report.printable(clusters["size"].to_series().to_string()))
        call.deliver(clusters)


@main.command()
@options.together(options.data, options.max_lag, options.transform)
@options.option("--sample", type=click.IntRange(2), help="The most locations to use (150).")
@options.output(".nc or .zarr")
def graph(**given: Any) -> None:
    """Lay out the pairs of observations in FILE as a force-directed graph."""
    with invoked(given, (".nc", ".zarr")) as call:
        found = xv.pair_graph(call.data, given["var"], **call.settings(*options.GRAPH))
        click.echo(f"{found.sizes['node']:,} nodes, {found.sizes['edge']:,} edges")
        call.deliver(found)


@main.command()
@click.argument("job", type=options.FILE)
@options.option("--data", type=options.FILE, help="Run on this file instead of the job's own.")
@options.option(
    "--output", "-o", type=options.FILE, help="Store the results in this folder instead."
)
@options.option("--resume", is_flag=True, help="Finish an interrupted run.")
@options.together(options.append, options.overwrite, options.running)
def run(
    job: str,
    data: str | None,
    output: str | None,
    append: str | None,
    resume: bool,
    overwrite: bool,
    scheduler: str | None,
    quiet: bool,
) -> None:
    """Run the analysis that a TOML or JSON file describes, or repeat one from its record.json."""
    with running(scheduler, quiet, spell=jobs.spell):
        described = jobs.read(Location.of(job), data, output)
        described["output"] |= {"append": append} if append else {}
        folder = JobRun(described, overwrite=overwrite, resume=resume).run()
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
        data = Invocation(given).data
        xv.explore(
            data, given["var"], coords=given["coords"], title=Location.of(given["file"]).name
        ).serve(port, show=show)


@main.command("compile")
def compile_kernels() -> None:
    """Compile the common kernels now, as when building an image for workers."""
    from xvario.cli.demo import compile_common_kernels

    with running(None, quiet=True):
        compile_common_kernels()


@main.command()
@options.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    required=True,
    help="The folder whose files requests may read.",
)
@options.option("--port", type=click.IntRange(0, 65535), default=5000, show_default=True)
@options.option("--host", default="127.0.0.1", show_default=True, help="There is no login.")
@options.option("--url", help="The address under which clients see the service, behind a proxy.")
@options.option("--jobs", type=options.PATH, help="The folder for jobs and their results.")
@options.option("--allow-host", "hosts", multiple=True, help="A host that requests may read from.")
@options.option("--scheduler", metavar="ADDRESS", help="A running dask cluster.")
@options.together(*(options.limit(each) for each in dataclasses.fields(Limits)))
def serve(port: int, host: str, url: str | None, **given: Any) -> None:
    """Serve the analyses as OGC API - Processes."""
    with running(None, quiet=True):
        from xvario.service.server import serve

        serve(Settings.of(given), host, port, url)


@main.command()
@options.option(
    "--src", type=options.PATH, default="/src", envvar="TOOL_SRC", help="tool.yml's folder."
)
@options.option(
    "--in",
    "inputs",
    type=options.PATH,
    default="/in",
    envvar="TOOL_IN",
    help="input.json's folder.",
)
@options.option(
    "--out", type=options.PATH, default="/out", envvar="TOOL_OUT", help="The results' folder."
)
@options.option("--describe", is_flag=True, help="Write tool.yml, and run nothing.")
def tool(src: Path, inputs: Path, out: Path, describe: bool) -> None:
    """Run the tool that TOOL_RUN names, as the entry point of a container."""
    with running(None, quiet=True, spell=str):
        from xvario.service import tool

        click.echo(tool.describe(src) if describe else tool.run(inputs, out))
