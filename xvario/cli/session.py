"""How a command runs: its scheduler, its progress, and its messages."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator

import click

import xvario as xv
from xvario.cli.options import flag
from xvario.files.location import redacted
from xvario.jobs.execution import MISTAKES, on_scheduler
from xvario.runtime.execution import progress

# The arguments that messages advise. Others' names also occur in the reprs that messages quote.
_ADVISED = (
    "overwrite|resume|append|dtype|crs|dayfirst|decimal|delimiter|encoding|missing|names|sheet|"
    "station|coords|var|max_lag|neighbors|time_lags|pool"
)
# A boolean, a tuple, a list, a string, or a number or word.
_PYTHON_VALUE = r"True|False|\([^)]*\)|\[[^\]]*\]|'[^']*'|-?[\w.+]*\w"
_ARGUMENT = re.compile(rf"\b({_ADVISED})=({_PYTHON_VALUE})?")


def as_options(message: str) -> str:
    """Spell the Python arguments that a message names as options: ``max_lag=5`` is --max-lag 5."""
    return _ARGUMENT.sub(_as_option, message)


def _as_option(argument: re.Match[str]) -> str:
    name, value = argument.groups()
    if value == "False":
        return "--monthfirst" if name == "dayfirst" else argument[0]
    if value in ("True", None):
        return flag(name)
    bare_value = re.sub(r"[][()' ]", "", value)
    return f"{flag(name)} {bare_value}"


def as_options_of_run(message: str) -> str:
    """Spell the two arguments that are options of ``run``. A job file spells the rest as Python."""
    return message.replace("overwrite=True", "--overwrite").replace("resume=True", "--resume")


@contextlib.contextmanager
def running(
    scheduler: str | None, quiet: bool, spell: Callable[[str], str] = as_options
) -> Iterator[None]:
    """Turn a mistake of the user's into one message, and each warning into one line."""

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        click.echo(f"Warning: {redacted(spell(str(message)))}", err=True)

    with warnings.catch_warnings():  # noqa: TID251, a command owns its process
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", xv.XvarioWarning)
        warnings.showwarning = show_warning
        try:
            with progress(not quiet), on_scheduler(scheduler):
                yield
        except MISTAKES as error:
            raise click.ClickException(redacted(spell(str(error)))) from None
