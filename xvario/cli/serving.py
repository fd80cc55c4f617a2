"""The two commands that start the service. It is imported only when one of them runs."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from xvario.cli import options
from xvario.cli.session import running
from xvario.service.settings import Limits, Settings


@click.command()
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    required=True,
    help="The folder whose files requests may read.",
)
@click.option("--port", type=click.IntRange(0, 65535), default=5000, show_default=True)
@click.option("--host", default="127.0.0.1", show_default=True, help="There is no login.")
@click.option("--url", help="The address under which clients see the service, behind a proxy.")
@click.option("--jobs", type=options.PATH, help="The folder for jobs and their results.")
@click.option("--allow-host", "hosts", multiple=True, help="A host that requests may read from.")
@click.option("--scheduler", metavar="ADDRESS", help="A running dask cluster.")
@options.together([options.from_limit(limit) for limit in dataclasses.fields(Limits)])
def serve(port: int, host: str, url: str | None, **given: Any) -> None:
    """Serve the analyses as OGC API - Processes."""
    with running(None, quiet=True):
        from xvario.service import server

        server.serve(Settings.of(given), host, port, url)


@click.command()
@click.option(
    "--src", type=options.PATH, default="/src", envvar="TOOL_SRC", help="tool.yml's folder."
)
@click.option(
    "--in",
    "inputs",
    type=options.PATH,
    default="/in",
    envvar="TOOL_IN",
    help="input.json's folder.",
)
@click.option(
    "--out", type=options.PATH, default="/out", envvar="TOOL_OUT", help="The results' folder."
)
@click.option("--describe", is_flag=True, help="Write tool.yml, and run nothing.")
def tool(src: Path, inputs: Path, out: Path, describe: bool) -> None:
    """Run the tool that TOOL_RUN names, as the entry point of a container."""
    with running(None, quiet=True, spell=str):
        from xvario.service.tool import run_tool, write_description

        if describe:
            click.echo(f"Wrote {write_description(src)}")
        else:
            folder = run_tool(inputs, out, say=click.echo)
            click.echo(f"The results and their record are in {folder}")
