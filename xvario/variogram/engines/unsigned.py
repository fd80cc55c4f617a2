"""Lists the increments of a single column, for estimators that ignore their signs.

Such an estimator needs no list of pairs: neither their ends, nor distances, nor orientations. A
pair beyond the bins is written as a gap, and not passed over, so that every loop vectorises.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array
from xvario.variogram.engines.pairs import link_sets, node_pairs
from xvario.variogram.engines.tiles import Work
from xvario.variogram.estimators.statistic import Increments
from xvario.variogram.lags.classes import PairClasses

_POINTS_AT_ONCE = 320  # so that their increments stay in the cache
_MOST_BINS = 64  # each bin that a run of heads spans costs a loop over them


class _Run(NamedTuple):
    """Holds nearby points."""

    axes: Array  # (axis, point)
    values: Array  # (point,)


class _Listing(NamedTuple):
    slots: Array  # (increment,)
    values: Array  # (increment,)
    squares: Array  # (head,): scratch for the squared distances from one tail


def applies(classes: PairClasses, work: Work) -> bool:
    """Tell whether each link has one value at each point, and distance alone sets the class."""
    has_one_column = all(work.tail.at(link.tail).shape[:2] == (1, 1) for link in work.links)
    is_plain = classes.is_by_lag and classes.metric is None
    return has_one_column and is_plain and classes.per_time_class <= _MOST_BINS


def increments(classes: PairClasses, work: Work) -> Iterator[Increments]:
    """Yield the increments of a task, with either sign. Each batch overwrites the one before."""
    listing = _Listing(
        slots=np.empty(_POINTS_AT_ONCE**2, np.int64),
        values=np.empty(_POINTS_AT_ONCE**2),
        squares=np.empty(_POINTS_AT_ONCE),
    )
    tail_axes = work.tail.tree.points[:, : classes.space.ndim].T
    head_axes = work.head.tree.points[:, : classes.space.ndim].T
    no_keys = np.empty((0, 1))
    for unordered, links in link_sets(work):
        for link in links:
            tail_values = work.tail.at(link.tail)[0, 0]
            head_values = work.head.at(link.head)[0, 0]
            first_slot = link.time_class * classes.per_time_class
            for tails, heads, triangular in node_pairs(classes, work, unordered, _POINTS_AT_ONCE):
                tail = _Run(tail_axes[:, tails], tail_values[tails])
                head = _Run(np.ascontiguousarray(head_axes[:, heads]), head_values[heads])
                box = np.array([head.axes.min(axis=1), head.axes.max(axis=1)])
                count = _list(classes.rule.limits, first_slot, tail, head, box, triangular, listing)
                yield Increments(listing.slots[:count], listing.values[:count, None], no_keys)


@kernel
def _list(
    limits: Array,
    first_slot: int,
    tail: _Run,
    head: _Run,
    box: Array,
    triangular: bool,
    out: _Listing,
) -> int:
    """Write the increments between two runs to `out`, and return their number.

    Bin k holds the squared distances in (limits[k], limits[k + 1]]. `box` (lower or upper, axis)
    holds the heads. If `triangular`, only the heads after a tail count.
    """
    count = 0
    for i in range(len(tail.values)):
        nearest = 0.0
        farthest = 0.0
        for axis in range(len(tail.axes)):
            below = box[0, axis] - tail.axes[axis, i]
            above = tail.axes[axis, i] - box[1, axis]
            nearest += max(below, above, 0.0) ** 2
            farthest += min(below, above) ** 2
        if nearest > limits[-1]:
            continue
        first_bin = 0
        while nearest > limits[first_bin + 1]:
            first_bin += 1

        start = i + 1 if triangular else 0
        head_values = head.values[start:]
        squares = out.squares[: len(head_values)]
        slots = out.slots[count : count + len(squares)]
        values = out.values[count : count + len(squares)]
        count += len(squares)
        for j in range(len(squares)):
            squares[j] = 0.0
            slots[j] = first_slot + first_bin
        for axis in range(len(tail.axes)):
            here = tail.axes[axis, i]
            there = head.axes[axis, start:]
            for j in range(len(squares)):
                squares[j] += (there[j] - here) ** 2
        for limit in limits[first_bin + 1 : -1]:
            if limit >= farthest:
                break
            for j in range(len(squares)):
                slots[j] += squares[j] > limit
        least = limits[0]
        greatest = limits[-1]
        tail_value = tail.values[i]
        for j in range(len(squares)):
            is_binned = (least < squares[j]) & (squares[j] <= greatest)
            increment = head_values[j] - tail_value
            values[j] = increment if is_binned else np.nan
    return count
