"""Runs a graph at once, and shows progress while it runs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar, cast

import dask
import xarray as xr
from dask.callbacks import Callback
from dask.typing import Key

from xvario.runtime.memory import active_client
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Attrs

if TYPE_CHECKING:
    from distributed import Client

Lazy = TypeVar("Lazy")
Report = Callable[[str, float], None]  # what is being done, and the share of it that is

_BAR_WIDTH = 30  # characters
_SECONDS_BETWEEN_DRAWINGS = 0.2
_SECONDS_BEFORE_SHOWN = 2

# Not kept in dask's configuration, which all threads share.
_progress_choice: ContextVar[bool | Report | None] = ContextVar("progress", default=None)


class Progress(Callback):
    """A bar on standard error. Unlike dask's own it has no timer to wait for at the end."""

    def __init__(self, label: str, delay: float, report: Report | None = None) -> None:
        super().__init__()
        self._report = report
        self._label = label
        self._started = time.monotonic()
        self._next_drawing = self._started + delay
        self._is_on_screen = False

    def draw(self, fraction: float) -> None:
        """Show the share of the work that is done, unless the bar was drawn a moment ago."""
        if self._report:
            self._report(self._label, fraction)
            return
        now = time.monotonic()
        is_finished = fraction == 1
        if now < self._next_drawing and not (is_finished and self._is_on_screen):
            return
        bar = "#" * int(_BAR_WIDTH * fraction)
        line = f"\r{self._label} [{bar:<{_BAR_WIDTH}}] {fraction:4.0%} {now - self._started:.0f} s"
        print(line, end="\n" if is_finished else "", file=sys.stderr, flush=True)
        self._next_drawing = now + _SECONDS_BETWEEN_DRAWINGS
        self._is_on_screen = fraction < 1

    def _posttask(self, key: Key, result: object, graph: object, state: Attrs, _: int) -> None:
        """Advance the bar. dask calls this after each task."""
        done = len(state["finished"])
        to_do = len(state["ready"]) + len(state["waiting"]) + len(state["running"])
        self.draw(done / (done + to_do))


@contextmanager
def progress(shown: bool | Report) -> Iterator[None]:
    """Show every bar from its start, show none, or have a function told of them instead."""
    token = _progress_choice.set(shown)
    try:
        yield
    finally:
        _progress_choice.reset(token)


def progress_bar(label: str) -> Progress:
    """Make a bar. By default it appears after two seconds, and only if somebody is watching."""
    shown = _progress_choice.get()
    if shown is None:
        shown = dask.config.get("xvario.progress", None)
    if callable(shown):
        return Progress(label, delay=0, report=shown)
    if shown is None and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        return Progress(label, delay=_SECONDS_BEFORE_SHOWN)
    return Progress(label, delay=0 if shown else float("inf"))


def load_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Compute small arrays that a call needs now, on the cluster or else in threads.

    They are no job for whatever other scheduler is configured, such as a pool of processes.
    """
    if active_client():
        return dataset.compute()
    return dataset.compute(scheduler="threads")


def _compute_on(client: "Client", bar: Progress, collections: Lazy, optimize: bool) -> Lazy:
    """Compute on a cluster, and advance the bar as the blocks of the results are finished."""
    from distributed import as_completed, futures_of

    # Data in memory must travel once, and this is that once.
    with without_library_warning("Sending large graph"):
        (persisted,) = dask.persist(collections, optimize_graph=optimize)
    arrays, _ = dask.base.unpack_collections(persisted)
    futures = futures_of(list(arrays))
    for done, _ in enumerate(as_completed(futures, loop=client.loop), 1):
        bar.draw(done / len(futures))
    return dask.compute(persisted, optimize_graph=False)[0]


def compute(label: str, collections: Lazy, *, optimize: bool = True) -> Lazy:
    """Compute a dask collection, or a container of them, on the current scheduler."""
    if isinstance(collections, xr.Dataset):
        return cast(Lazy, _compute_dataset(label, collections, optimize))
    client = active_client()
    if client:
        return _compute_on(client, progress_bar(label), collections, optimize)
    callbacks = [*Callback.active, progress_bar(label)._callback]
    return dask.compute(collections, optimize_graph=optimize, callbacks=callbacks)[0]


def _compute_dataset(label: str, dataset: xr.Dataset, optimize: bool) -> xr.Dataset:
    """Compute the arrays of a Dataset. Given it whole, dask loses variables that others use."""
    loaded = dataset.copy()
    lazy = {name: variable.data for name, variable in loaded.variables.items() if variable.chunks}
    for name, values in compute(label, lazy, optimize=optimize).items():
        loaded.variables[name].data = values
    return loaded.load()
