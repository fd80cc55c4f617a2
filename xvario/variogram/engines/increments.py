"""Lists the signed difference of each pair, for estimators that need more than sums."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xvario.runtime import hashing
from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array
from xvario.variogram.engines.pairs import link_sets, pair_blocks
from xvario.variogram.engines.tiles import Tile, Work
from xvario.variogram.estimators.statistic import Increments
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.classifying import PairList
from xvario.variogram.lags.links import Link

_INCREMENTS_AT_ONCE = 1 << 19
_POINTS_AT_ONCE = 400


class _SiteTable(NamedTuple):
    values: Array  # (site, group, column)
    sites: Array  # positions in the input, which orient the pairs that geometry does not
    keys: Array  # (site, column): a hash of each observation's position, or no columns

    def rows(self, sites: slice) -> "_SiteTable":
        return _SiteTable(self.values[sites], self.sites[sites], self.keys[sites])


def increments(classes: PairClasses, work: Work, keyed: bool) -> Iterator[Increments]:
    """Yield head minus tail for all pairs of a task, in batches of bounded size.

    If `keyed`, each gets a random number that depends only on its two observations, so that a
    sample of the pairs is the same under any chunking.
    """
    for unordered, links in link_sets(work):
        tables = [
            (link, _table(work.tail, link.tail, keyed), _table(work.head, link.head, keyed))
            for link in links
        ]
        for block in pair_blocks(classes, work, unordered, _POINTS_AT_ONCE):
            for link, tail, head in tables:
                yield from _of_block(
                    classes, link, block.pairs, tail.rows(block.tail), head.rows(block.head), keyed
                )


def _of_block(
    classes: PairClasses,
    link: Link,
    pairs: PairList,
    tail: _SiteTable,
    head: _SiteTable,
    keyed: bool,
) -> Iterator[Increments]:
    """Yield the increments of one list of pairs at the steps of one link."""
    _, groups, columns = tail.values.shape
    slots = np.arange(groups) * classes.size + link.time_class * classes.per_time_class
    stride = max(_INCREMENTS_AT_ONCE // (groups * columns), 1)
    for first in range(0, len(pairs.kind), stride):
        batch = PairList(*(array[first : first + stride] for array in pairs))
        runs = len(batch.kind) * groups
        out = Increments(
            slot=np.empty(runs, np.int64),
            value=np.empty((runs, columns)),
            key=np.empty((runs if keyed else 0, columns), np.uint64),
        )
        _subtract(batch, tail, head, bool(link.is_simultaneous), slots, out)
        yield out._replace(key=hashing.uniform(out.key)) if keyed else out


def _table(tile: Tile, steps: Array | slice, keyed: bool) -> _SiteTable:
    """Arrange a tile's values at these steps so that those of one site lie together."""
    values = np.array(tile.at(steps).transpose(2, 0, 1), order="C")
    if keyed:
        keys = hashing.mix(tile.sites[:, None], tile.columns[steps].ravel())
    else:
        keys = np.empty((len(values), 0), np.uint64)
    return _SiteTable(values, tile.sites, keys)


@kernel
def _subtract(
    pairs: PairList,
    tail: _SiteTable,
    head: _SiteTable,
    oriented: bool,
    slots: Array,
    out: Increments,
) -> None:
    """Write head minus tail to `out`, with a run of columns for each pair and group.

    `slots` (group,) holds each group's first slot. If `oriented`, the difference is taken along
    each pair's sign, so that it does not depend on which end was listed first.
    """
    groups = tail.values.shape[1]
    columns = tail.values.shape[2]
    key_columns = columns if len(out.key) > 0 else 0
    for pair in range(len(pairs.kind)):
        i = np.uint64(pairs.tail[pair])
        j = np.uint64(pairs.head[pair])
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
            for column in range(key_columns):
                out.key[run, column] = head.keys[j, column] + tail.keys[i, column]
