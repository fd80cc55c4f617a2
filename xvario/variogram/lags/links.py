"""Which steps of a series pair with which. The steps are times, or the levels of a cube.

A link pairs steps that are one duration apart. A seam is all the links between two blocks of
steps; usually only the last few steps of one block reach the first few of the next.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from xvario.runtime.types import Array


class Link(NamedTuple):
    """Steps of the tail tile, and the steps of the head tile that come `duration` later."""

    time_class: int
    duration: float
    tail: Array | slice
    head: Array | slice

    @property
    def is_simultaneous(self) -> bool:
        return self.duration == 0


SAME_STEP = Link(0, 0.0, slice(None), slice(None))


class Seam(NamedTuple):
    """Each block may be cut down to the steps that the links use."""

    links: Sequence[Link]
    tail: range | None = None
    head: range | None = None


class StepLags(Protocol):
    """Classes of the lag between steps. One whose `lower` and `upper` are equal is exact."""

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...

    @property
    def limits(self) -> Array:
        """Half-open intervals, over (class, lower or upper), that allow for rounding."""


def find_seams(
    lags: StepLags, times: Array, chunks: tuple[int, ...]
) -> dict[tuple[int, int], Seam]:
    """For each pair of chunks of the sorted `times`, the steps that pair."""
    starts = np.cumsum([0, *chunks])
    found = defaultdict(list)
    for time_class, (lower, upper) in enumerate(lags.limits):
        first, last = (np.searchsorted(times, times + edge, "right") for edge in (lower, upper))
        sizes = last - first
        tail = np.repeat(np.arange(len(times)), sizes)
        head = np.repeat(first - sizes.cumsum() + sizes, sizes) + np.arange(len(tail))
        elapsed = times[head] - times[tail]
        keys = [np.searchsorted(starts, steps, "right") - 1 for steps in (tail, head)]
        if lags.lower[time_class] == lags.upper[time_class]:
            elapsed[:] = lags.lower[time_class]
        order = np.lexsort([elapsed, *keys])
        changes = np.any([np.diff(key[order]) != 0 for key in (elapsed, *keys)], axis=0)
        for run in np.split(order, np.flatnonzero(changes) + 1) if len(order) else ():
            a, b = int(keys[0][run[0]]), int(keys[1][run[0]])
            steps = tail[run] - starts[a], head[run] - starts[b]
            found[a, b].append(Link(time_class, float(elapsed[run[0]]), *steps))
    return {
        (a, b): _seam(found[a, b], *((None, None) if a == b else (chunks[a], chunks[b])))
        for a, b in sorted(found)
    }


def _seam(links: list[Link], tail_size: int | None, head_size: int | None) -> Seam:
    """A chunk whose size is given is cut down, unless the links span all of it."""
    time_classes, durations, tails, heads = zip(*links, strict=True)
    (tail, tails), (head, heads) = _narrowed(tails, tail_size), _narrowed(heads, head_size)
    return Seam([*map(Link, time_classes, durations, tails, heads)], tail, head)


def _narrowed(
    runs: Sequence[Array], size: int | None
) -> tuple[range | None, tuple[Array | slice, ...]]:
    steps = np.concatenate(runs)
    used = range(steps.min(), steps.max() + 1)
    if size is None or len(used) == size:
        return None, tuple(map(as_slice, runs))
    return used, tuple(as_slice(run - used.start) for run in runs)


def as_slice(steps: Array) -> Array | slice:
    """Consecutive steps are taken without a copy."""
    first, last = int(steps[0]), int(steps[-1])
    return slice(first, last + 1) if steps.tolist() == list(range(first, last + 1)) else steps
