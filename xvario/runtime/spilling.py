"""Spills results to disk, for steps that must hold all the data before the next can begin.

Dask's local schedulers never spill, and a worker spills only once it is nearly full.
"""

import contextlib
import pickle
import sys
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path

import dask


class Spilled:
    """A value in a temporary file, which lasts as long as this object. A pickle holds the value."""

    def __init__(self, value: object) -> None:
        folder = _folder()
        try:
            with tempfile.NamedTemporaryFile(prefix="xvario-", dir=folder, delete=False) as file:
                self._path = Path(file.name)
                weakref.finalize(self, self._path.unlink, missing_ok=True)
                pickle.dump(value, file, protocol=5)
                self._size = file.tell()
        except OSError as error:
            error.add_note(
                f"Data too large for memory waits in {folder}. Choose another place with "
                "dask.config.set(temporary_directory=...), before starting any cluster."
            )
            raise

    def fetch(self) -> object:
        with self._path.open("rb") as file:
            return pickle.load(file)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Spilled, (self.fetch(),)

    def __sizeof__(self) -> int:
        """Report the size of the value, by which workers decide how much to send at once."""
        return self._size


def _folder() -> str:
    """Choose where to spill. A worker's own folder is best: it is cleared even after a kill."""
    distributed = sys.modules.get("distributed")
    if distributed:
        with contextlib.suppress(ValueError):
            return str(distributed.get_worker().local_directory)
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


class Fetching:
    """Wraps a task's function, and reads any spilled arguments back before calling it."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        self.__name__ = function.__name__

    def __call__(self, *arguments: object) -> object:
        spilled = {argument for argument in arguments if isinstance(argument, Spilled)}
        fetched = {id(argument): argument.fetch() for argument in spilled}  # each only once
        return self._function(*(fetched.get(id(argument), argument) for argument in arguments))


class Spilling(Fetching):
    """Does as `Fetching`, and also spills the result, or each item if that is a list."""

    def __call__(self, *arguments: object) -> Spilled | list[Spilled]:
        result = super().__call__(*arguments)
        return [*map(Spilled, result)] if isinstance(result, list) else Spilled(result)
