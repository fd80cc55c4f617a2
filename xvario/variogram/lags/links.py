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
    """The links between two blocks of steps, and the range that each is cut down to, if any."""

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
        """Give half-open intervals, over (class, lower or upper), that allow for rounding."""


def find_seams(
    lags: StepLags, times: Array, chunks: tuple[int, ...]
) -> dict[tuple[int, int], Seam]:
    """Find the steps that pair, for each two chunks of the sorted `times` that have any."""
    starts = np.cumsum([0, *chunks])
    links = defaultdict(list)
    for time_class, (lower, upper) in enumerate(lags.limits):
        tails, heads = _steps_apart(times, lower, upper)
        elapsed = times[heads] - times[tails]
        if lags.lower[time_class] == lags.upper[time_class]:
            elapsed[:] = lags.lower[time_class]  # or rounding would split the link
        tail_chunks = np.searchsorted(starts, tails, "right") - 1
        head_chunks = np.searchsorted(starts, heads, "right") - 1
        for run in _runs_of_equal_keys([elapsed, tail_chunks, head_chunks]):
            tail_chunk = int(tail_chunks[run[0]])
            head_chunk = int(head_chunks[run[0]])
            link = Link(
                time_class=time_class,
                duration=float(elapsed[run[0]]),
                tail=tails[run] - starts[tail_chunk],
                head=heads[run] - starts[head_chunk],
            )
            links[tail_chunk, head_chunk].append(link)
    seams = {}
    for (tail_chunk, head_chunk), between in sorted(links.items()):
        if tail_chunk == head_chunk:  # one tile is both ends, so it stays whole
            seams[tail_chunk, head_chunk] = _seam(between, None, None)
        else:
            seams[tail_chunk, head_chunk] = _seam(between, chunks[tail_chunk], chunks[head_chunk])
    return seams


def _steps_apart(times: Array, lower: float, upper: float) -> tuple[Array, Array]:
    """List the two steps of every pair of sorted `times` whose lag is in (lower, upper]."""
    first_heads = np.searchsorted(times, times + lower, "right")
    head_counts = np.searchsorted(times, times + upper, "right") - first_heads
    tails = np.repeat(np.arange(len(times)), head_counts)
    pairs_before = head_counts.cumsum() - head_counts
    heads = np.repeat(first_heads - pairs_before, head_counts) + np.arange(len(tails))
    return tails, heads


def _runs_of_equal_keys(keys: Sequence[Array]) -> list[Array]:
    """Group the positions at which all keys are equal. The groups are sorted by the last key."""
    order = np.lexsort(keys)
    if not len(order):
        return []
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1)


def _seam(links: list[Link], tail_size: int | None, head_size: int | None) -> Seam:
    """Make a seam in which each chunk whose size is given is cut down to the steps it needs."""
    time_classes, durations, tails, heads = zip(*links, strict=True)
    tail_range, tails = _narrowed(tails, tail_size)
    head_range, heads = _narrowed(heads, head_size)
    return Seam(list(map(Link, time_classes, durations, tails, heads)), tail_range, head_range)


def _narrowed(
    runs: Sequence[Array], size: int | None
) -> tuple[range | None, tuple[Array | slice, ...]]:
    """Find the range of steps that the runs use, and count them from its start.

    The range is None if the chunk is to stay whole: when it has no `size`, or is all used.
    """
    steps = np.concatenate(runs)
    used = range(steps.min(), steps.max() + 1)
    if size is None or len(used) == size:
        return None, tuple(map(as_slice, runs))
    return used, tuple(as_slice(run - used.start) for run in runs)


def as_slice(steps: Array) -> Array | slice:
    """Turn consecutive steps into a slice, which takes them without a copy."""
    first, last = int(steps[0]), int(steps[-1])
    return slice(first, last + 1) if steps.tolist() == list(range(first, last + 1)) else steps
