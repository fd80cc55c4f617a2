"""The signed difference of each pair, in batches, for estimators that need more than sums."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xvario.runtime import hashing
from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array
from xvario.variogram.engines.pairs import link_sets, pair_blocks
from xvario.variogram.engines.tiles import Tile, Work
from xvario.variogram.estimators.statistic import Increments
from xvario.variogram.lags.classes import PairClasses, PairList

_INCREMENTS_AT_ONCE = 1 << 19


class _SiteTable(NamedTuple):
    values: Array  # (site, group, column)
    sites: Array  # positions in the input, which orient the pairs that geometry does not
    keys: Array  # (site, column): a hash of each observation's position, or no columns

    def rows(self, sites: slice) -> "_SiteTable":
        return _SiteTable(self.values[sites], self.sites[sites], self.keys[sites])


def increments(classes: PairClasses, work: Work, keyed: bool) -> Iterator[Increments]:
    for unordered, links in link_sets(work):
        tables = [
            (link, _table(work.tail, link.tail, keyed), _table(work.head, link.head, keyed))
            for link in links
        ]
        for rows, columns, pairs in pair_blocks(classes, work, unordered):
            for link, tail, head in tables:
                _, groups, pooled = tail.values.shape
                slots = np.arange(groups) * classes.size + link.time_class * classes.per_time_class
                stride = max(_INCREMENTS_AT_ONCE // (groups * pooled), 1)
                ends = tail.rows(rows), head.rows(columns)
                for first in range(0, len(pairs.kind), stride):
                    some = PairList(*(column[first : first + stride] for column in pairs))
                    size = len(some.kind) * groups * pooled
                    out = Increments(
                        np.empty(size, np.int64), np.empty(size), np.empty(size * keyed, np.uint64)
                    )
                    count = _subtract(some, *ends, bool(link.is_simultaneous), slots, out)
                    slot, value, key = (column[:count] for column in out)
                    yield Increments(slot, value, hashing.uniform(key) if keyed else key)


def _table(tile: Tile, steps: Array | slice, keyed: bool) -> _SiteTable:
    values = np.array(tile.at(steps).transpose(2, 0, 1), order="C")
    if not keyed:
        return _SiteTable(values, tile.sites, np.empty((len(values), 0), np.uint64))
    return _SiteTable(
        values, tile.sites, hashing.mix(tile.sites[:, None], tile.columns[steps].ravel())
    )


@kernel
def _subtract(
    pairs: PairList,
    tail: _SiteTable,
    head: _SiteTable,
    oriented: bool,
    slots: Array,
    out: Increments,
) -> int:
    """Writes `out` (increment,) for each pair, group and column without a gap; returns how many.

    `slots` (group,) holds each group's first slot.
    """
    count = 0
    for pair in range(len(pairs.kind)):
        i, j, sign = pairs.tail[pair], pairs.head[pair], pairs.sign[pair] if oriented else 1
        sign = sign or (1 if tail.sites[i] < head.sites[j] else -1)
        for group in range(len(slots)):
            for column in range(tail.values.shape[2]):
                value = sign * (head.values[j, group, column] - tail.values[i, group, column])
                out.slot[count], out.value[count] = slots[group] + pairs.kind[pair], value
                if len(out.key):
                    out.key[count] = head.keys[j, column] + tail.keys[i, column]
                count += value == value  # a gap is overwritten by the next
    return count
