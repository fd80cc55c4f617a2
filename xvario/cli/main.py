"""The commands. Those that analyse a file are built from the verbs of `xvario.jobs`."""

from pathlib import Path
from typing import Any

import click

import xvario as xv
from xvario.cli import options, serving
from xvario.cli.demo import compile_common_kernels, run_demo
from xvario.cli.files import TypedFiles, parse_storage_options
from xvario.cli.invocation import invoke, open_file, output_suffixes
from xvario.cli.session import as_options_of_run, running
from xvario.files.location import Location
from xvario.jobs import description
from xvario.jobs.analysis import Analysis
from xvario.jobs.commands import Command, commands, data_options
from xvario.jobs.folder import FolderRun
from xvario.jobs.places import open_observations
from xvario.jobs.verbs import Gives


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(xv.__version__, prog_name="xvario")
def main() -> None:
    """Variograms, kriging and simulation for tables, netCDF, Zarr and the files of a GIS.

    Start with: xvario demo
    """


def analysis_command(command: Command) -> click.Command:
    """Build the click command that has all options of `command`, and those for its outputs."""
    verb = command.verb
    declared = [options.from_option(option) for option in command.options.values()]
    declared += [options.storage, options.output(", ".join(output_suffixes(verb)))]
    if verb.has_figure:
        declared.append(options.plot)
    if "choice" in verb.parameters:
        declared.append(options.save_choice)
    if verb.gives is Gives.MAP:
        declared += [options.resume, options.append]
    declared += [options.overwrite, options.scheduler, options.quiet]

    @click.command(command.name, help=verb.purpose)
    @options.together(declared)
    def analyse(**given: Any) -> None:
        with running(given["scheduler"], given["quiet"]):
            invoke(command, given)

    return analyse


for _command in commands().values():
    main.add_command(analysis_command(_command))
main.add_command(serving.serve)
main.add_command(serving.tool)


@main.command()
@click.argument("job_file", metavar="JOB", type=options.FILE)
@click.option("--data", type=options.FILE, help="Run on this file instead of the job's own.")
@click.option("--output", "-o", type=options.FILE, help="Store the results in this folder instead.")
@click.option("--resume", is_flag=True, help="Finish an interrupted run.")
@options.together([options.append, options.overwrite, options.scheduler, options.quiet])
def run(
    job_file: str,
    data: str | None,
    output: str | None,
    append: str | None,
    resume: bool,
    overwrite: bool,
    scheduler: str | None,
    quiet: bool,
) -> None:
    """Run the analysis that a TOML or JSON file describes, or repeat one from its record.json."""
    with running(scheduler, quiet, spell=as_options_of_run):
        job = description.read(Location.of(job_file), data, output)
        if append:
            job["output"]["append"] = append
        observations = open_observations(job["data"], job["output"].get("append") or None)
        analysis = Analysis(job, observations)
        folder = FolderRun(analysis, overwrite=overwrite, resume=resume, say=click.echo).run()
        click.echo(f"The results and their record are in {folder}")


@main.command()
@click.option(
    "--output",
    "-o",
    type=options.PATH,
    help="The folder for the results; by default a new xvario-demo.",
)
@options.together([options.overwrite, options.scheduler, options.quiet])
def demo(output: Path | None, overwrite: bool, scheduler: str | None, quiet: bool) -> None:
    """Run a whole analysis on a synthetic sensor network."""
    with running(scheduler, quiet):
        run_demo(output, overwrite)


@main.command()
@options.together([*map(options.from_option, data_options()), options.storage])
@click.option(
    "--port", type=int, default=0, help="The port on localhost; by default any that is free."
)
@click.option("--show/--no-show", default=True, help="Whether to open a browser.")
def explore(port: int, show: bool, **given: Any) -> None:
    """Explore FILE in a page that is served to this computer alone."""
    with running(None, quiet=True):
        data = open_file(given, TypedFiles(parse_storage_options(given["storage_options"])))
        title = Location.of(given["data"]).name
        xv.explore(data, given["var"], coords=given["coords"], title=title).serve(port, show=show)


@main.command("compile")
def compile_kernels() -> None:
    """Compile the common kernels now, as when building an image for workers."""
    with running(None, quiet=True):
        compile_common_kernels()
