"""The options of the commands, as click takes them. They are named as arguments are in Python."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from xvario.jobs.options import Option, one_or_all
from xvario.runtime.errors import as_list

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

PATH = click.Path(path_type=Path)
FILE = click.Path()  # or a URL

_METAVARS = {
    "integer": "INTEGER",
    "number": "FLOAT",
    "string": "TEXT",
    "names": "NAME[,...]",
    "values": "VALUE[,...]",
    "pairs": "NAME=VALUE",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def together(decorators: Iterable[Decorator]) -> Decorator:
    """Join decorators into one. The help lists their options in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(list(decorators)):
            command = decorator(command)
        return command

    return decorate


def from_option(option: Option) -> Decorator:
    """Declare an option to click. The command gets None for one that is left out."""
    if option.name == "data":
        return click.argument("data", metavar="FILE", type=FILE)
    text = option.help
    if option.default is not None:
        text += f"  [default: {option.default}]"
    if option.kind == "boolean":
        opposite = "--monthfirst" if option.name == "dayfirst" else flag(f"no_{option.name}")
        return click.option(f"{flag(option.name)}/{opposite}", default=None, help=text)
    if not option.takes_table:
        return click.option(flag(option.name), type=_click_type(option), help=text)
    return click.option(
        flag(option.name),
        multiple=True,
        callback=functools.partial(_read_uses, option),
        metavar=_METAVARS[option.kind],
        help=text,
    )


def _click_type(option: Option) -> click.ParamType:
    if option.choices:
        return click.Choice(option.choices)
    if option.kind == "integer":
        return click.INT if option.minimum is None else click.IntRange(option.minimum)
    return {"number": click.FLOAT, "file": FILE}.get(option.kind, click.STRING)


def _read_uses(
    option: Option, context: click.Context, parameter: click.Parameter, uses: tuple[str, ...]
) -> object:
    """Read each use of an option. The uses of a list add up, and of any other the last counts."""
    if not uses:
        return None
    if option.name == "missing":  # the mark of a gap is taken as typed, and may hold a comma
        return list(uses)
    try:
        values = [option.parse(text) for text in uses]
    except ValueError as error:
        raise click.BadParameter(str(error), context, parameter) from None
    if option.kind not in ("names", "values", "pairs"):
        return values[-1]
    return one_or_all([item for value in values for item in as_list(value)])


def from_limit(limit: dataclasses.Field) -> Decorator:
    """Declare a field of the service's limits, which is a positive number."""
    kind = click.IntRange(1) if limit.type is int else click.FloatRange(0, min_open=True)
    text = limit.metadata["help"]
    return click.option(
        flag(limit.name), type=kind, default=limit.default, show_default=True, help=text
    )


storage = click.option(
    "--storage-option",
    "--storage-options",
    "storage_options",
    multiple=True,
    metavar="NAME=VALUE",
    help="For URLs of object stores, such as anon=true. Keep keys in the environment.",
)
plot = click.option("--plot", type=FILE, help="Where to store a figure: .png, .pdf or .svg.")
save_choice = click.option("--save-choice", type=FILE, help="Where to store the choice, as JSON.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
resume = click.option("--resume", is_flag=True, help="Finish an interrupted Zarr output.")
append = click.option(
    "--append",
    is_flag=False,
    flag_value="time",
    metavar="[DIMENSION]",
    help="Add the steps, by default of time, that a Zarr output lacks.",
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="A running dask cluster; or threads, processes or synchronous.",
)
quiet = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")


def output(formats: str) -> Decorator:
    return click.option("--output", "-o", type=FILE, help=f"Where to store the result: {formats}.")
