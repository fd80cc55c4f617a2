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
_POINTS_AT_ONCE = 400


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
        for rows, columns, pairs in pair_blocks(classes, work, unordered, _POINTS_AT_ONCE):
            for link, tail, head in tables:
                _, groups, pooled = tail.values.shape
                slots = np.arange(groups) * classes.size + link.time_class * classes.per_time_class
                stride = max(_INCREMENTS_AT_ONCE // (groups * pooled), 1)
                ends = tail.rows(rows), head.rows(columns)
                for first in range(0, len(pairs.kind), stride):
                    some = PairList(*(column[first : first + stride] for column in pairs))
                    runs = len(some.kind) * groups
                    out = Increments(
                        np.empty(runs, np.int64),
                        np.empty((runs, pooled)),
                        np.empty((runs * keyed, pooled), np.uint64),
                    )
                    _subtract(some, *ends, bool(link.is_simultaneous), slots, out)
                    yield out._replace(key=hashing.uniform(out.key)) if keyed else out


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
) -> None:
    """Writes `out`, with a run of columns for each pair and group.

    `slots` (group,) holds each group's first slot.
    """
    groups, columns = tail.values.shape[1], tail.values.shape[2]
    for pair in range(len(pairs.kind)):
        i, j = np.uint64(pairs.tail[pair]), np.uint64(pairs.head[pair])
        sign = pairs.sign[pair] if oriented else 1
        if sign == 0:
            sign = 1 if tail.sites[i] < head.sites[j] else -1
        if groups * columns == 1 and not len(out.key):  # loops of one turn are slow
            out.slot[pair] = slots[0] + pairs.kind[pair]
            out.value[pair, 0] = sign * (head.values[j, 0, 0] - tail.values[i, 0, 0])
            continue
        for group in range(groups):
            run = np.uint64(pair * groups + group)
            out.slot[run] = slots[group] + pairs.kind[pair]
            for column in range(columns):
                out.value[run, column] = sign * (
                    head.values[j, group, column] - tail.values[i, group, column]
                )
            for column in range(columns * (len(out.key) > 0)):
                out.key[run, column] = head.keys[j, column] + tail.keys[i, column]
