"""How a command runs: its scheduler, its progress, and its messages."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator

import click
import dask

import xvario as xv
from xvario.files.location import redacted
from xvario.runtime.errors import require
from xvario.runtime.execution import progress

MISTAKES = (ValueError, TypeError, LookupError, OSError, MemoryError, ImportError)

_ARGUMENT = re.compile(
    r"\b(overwrite|resume|append|dtype|crs|dayfirst|decimal|delimiter|encoding|missing|names|sheet|station|coords|var|max_lag|neighbors|time_lags|pool)=(True|False|\([^)]*\)|\[[^\]]*\]|'[^']*'|-?[\w.+]*\w)?"
)


def as_options(message: str) -> str:
    """Spell the Python arguments that a message names as options."""

    def option(found: re.Match[str]) -> str:
        name, value = found[1].replace("_", "-"), found[2] or "True"
        if value == "False":
            return "--monthfirst" if name == "dayfirst" else found[0]
        return (
            f"--{name}"
            if value == "True"
            else f"--{name} {re.sub(r'[][() ]', '', value).replace(chr(39), '')}"
        )

    return _ARGUMENT.sub(option, message)


def on_scheduler(scheduler: str | None) -> contextlib.AbstractContextManager:
    if scheduler in ("threads", "processes", "synchronous"):
        return dask.config.set(scheduler=scheduler)
    if scheduler:
        return require("distributed", "distributed").Client(scheduler, timeout="10s")
    return contextlib.nullcontext()


@contextlib.contextmanager
def running(
    scheduler: str | None, quiet: bool, spell: Callable[[str], str] = as_options
) -> Iterator[None]:
    """A mistake of the user's becomes one message; a warning becomes one line."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())  # noqa: TID251, a command owns its process
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", xv.XvarioWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(
            f"Warning: {redacted(spell(str(message)))}", err=True
        )
        try:
            stack.enter_context(progress(not quiet))
            stack.enter_context(on_scheduler(scheduler))
            yield
        except MISTAKES as error:
            raise click.ClickException(redacted(spell(str(error)))) from None
