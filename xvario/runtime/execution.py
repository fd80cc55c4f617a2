"""Running a graph at once, with progress while it runs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, cast

import dask
import xarray as xr
from dask.callbacks import Callback
from dask.typing import Key

from xvario.runtime.memory import active_client
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Attrs, Foreign

Lazy = TypeVar("Lazy")
Report = Callable[[str, float], None]  # what is being done, and the share of it that is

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
        self._drawn = False

    def draw(self, fraction: float) -> None:
        now = time.monotonic()
        if self._report:
            self._report(self._label, fraction)
        elif now >= self._next_drawing or (fraction == 1 and self._drawn):
            bar = "#" * int(30 * fraction)
            line = f"\r{self._label} [{bar:<30}] {fraction:4.0%} {now - self._started:.0f} s"
            print(line, end="\n" * (fraction == 1), file=sys.stderr, flush=True)
            self._next_drawing, self._drawn = now + 0.2, fraction < 1

    def _posttask(self, key: Key, result: object, graph: object, state: Attrs, _: int) -> None:
        done = len(state["finished"])
        self.draw(done / (done + sum(len(state[s]) for s in ("ready", "waiting", "running"))))


@contextmanager
def progress(shown: bool | Report) -> Iterator[None]:
    """Show every bar from its start, show none, or have a function told of them instead."""
    token = _progress_choice.set(shown)
    try:
        yield
    finally:
        _progress_choice.reset(token)


def progress_bar(label: str) -> Progress:
    """By default a bar appears after two seconds, and only where somebody is watching."""
    shown = _progress_choice.get()
    if shown is None:
        shown = dask.config.get("xvario.progress", None)
    if callable(shown):
        return Progress(label, delay=0, report=shown)
    if shown is None and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        return Progress(label, delay=2)
    return Progress(label, delay=0 if shown else float("inf"))


def load_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Small arrays that a call needs now. They are no job for whatever scheduler is configured."""
    return dataset.compute(**({} if active_client() else {"scheduler": "threads"}))


def _compute_on(client: Foreign, bar: Progress, collections: Lazy, optimize: bool) -> Lazy:
    from distributed import as_completed, futures_of

    # Data in memory must travel once, and this is that once.
    with without_library_warning("Sending large graph"):
        (held,) = dask.persist(collections, optimize_graph=optimize)
    futures = futures_of(list(dask.base.unpack_collections(held)[0]))
    for done, _ in enumerate(as_completed(futures, loop=client.loop), 1):
        bar.draw(done / len(futures))
    return dask.compute(held, optimize_graph=False)[0]


def compute(label: str, collections: Lazy, *, optimize: bool = True) -> Lazy:
    """Compute a dask collection, or a container of them, on the current scheduler."""
    if isinstance(collections, xr.Dataset):  # given one whole, dask loses variables that others use
        loaded = collections.copy()
        lazy = {name: each.data for name, each in loaded.variables.items() if each.chunks}
        for name, values in compute(label, lazy, optimize=optimize).items():
            loaded.variables[name].data = values
        return cast(Lazy, loaded.load())
    if client := active_client():
        return _compute_on(client, progress_bar(label), collections, optimize)
    callbacks = [*Callback.active, progress_bar(label)._callback]
    return dask.compute(collections, optimize_graph=optimize, callbacks=callbacks)[0]
