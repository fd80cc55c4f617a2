"""The general engine: lists pairs block by block, once for all steps and members."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xvario.runtime import hashing
from xvario.runtime.compiled import kernel
from xvario.runtime.lanes import WIDTH, load, padded, store, where
from xvario.runtime.types import Array
from xvario.variogram.classes import PairClasses, PairList
from xvario.variogram.engines.terms import pair_term
from xvario.variogram.tiles import COUNT, DISTANCE, DURATION, TERM, Link, Term, Tile, Work, add_link

BLOCK = 256
_COLUMNS_IN_CACHE = 64
_INCREMENTS_AT_ONCE = 1 << 19


class PairBlock(NamedTuple):
    """The pairs between two runs of points, indexed from the start of each."""

    tail: slice
    head: slice
    pairs: PairList


def pair_blocks(classes: PairClasses, work: Work, unordered: bool) -> Iterator[PairBlock]:
    tail, head = work.tail.tree, work.head.tree
    head_nodes = head.level(BLOCK)
    visited = 0
    for node in tail.level(BLOCK):
        near = head_nodes[classes.within_reach(tail.boxes[node], head.boxes[head_nodes])]
        near = near[near >= node] if unordered else near
        for other in near[(work.part - visited) % work.parts :: work.parts]:
            rows = slice(tail.start[node], tail.stop[node])
            columns = slice(head.start[other], head.stop[other])
            triangular = bool(unordered and node == other)
            pairs = classes.classify(tail.points[rows], head.points[columns], triangular)
            if len(pairs.kind):
                yield PairBlock(rows, columns, pairs)
        visited += len(near)


def link_sets(work: Work) -> Iterator[tuple[bool, list[Link]]]:
    """The links that share a list of pairs, and whether that is of unordered pairs."""
    for unordered in (True, False):
        if links := [k for k in work.links if (work.same and k.is_simultaneous) == unordered]:
            yield unordered, links


def pair_sums(classes: PairClasses, term: Term, work: Work) -> Array:
    sums = work.empty_sums(classes)
    own_times = classes.durations is not None
    kinds = classes.size if own_times else classes.per_time_class
    for unordered, links in link_sets(work):
        tails = [work.tail.at(link.tail) for link in links]
        tail = _by_site(tails)
        head = tail if unordered else _by_site([work.head.at(link.head) for link in links])
        totals = np.zeros((kinds, 4, tail.shape[1]))
        for rows, columns, pairs in pair_blocks(classes, work, unordered):
            elapsed = np.empty(0)
            if own_times:
                start = work.tail.tree.points[rows, -1][pairs.tail]
                elapsed = np.abs(work.head.tree.points[columns, -1][pairs.head] - start)
            _add_pairs(int(term), pairs, elapsed, tail[rows], head[columns], totals)
        first = 0
        for link, values in zip(links, tails, strict=True):
            groups, pooled = values.shape[:2]
            found = totals[..., first : first + groups * pooled].reshape(kinds, 4, groups, pooled)
            found = found.sum(axis=-1).transpose(1, 2, 0)
            add_link(sums, classes, link, found[:DURATION])
            sums[DURATION, :, :kinds] += found[DURATION] / classes.time_scale
            first += groups * pooled
    return sums


def _by_site(blocks: list[Array]) -> Array:
    """One row for each site, padded with missing values to whole registers."""
    widths = [block.shape[0] * block.shape[1] for block in blocks]
    table = np.full((blocks[0].shape[-1], padded(sum(widths))), np.nan)
    for block, stop, width in zip(blocks, np.cumsum(widths), widths, strict=True):
        table[:, stop - width : stop] = block.reshape(width, len(table)).T
    return table


@kernel
def _add_pairs(
    term: int, pairs: PairList, elapsed: Array, tail: Array, head: Array, totals: Array
) -> None:
    for first in range(0, tail.shape[1], _COLUMNS_IN_CACHE):
        last = min(first + _COLUMNS_IN_CACHE, tail.shape[1])
        for pair in range(len(pairs.kind)):
            i, j, kind = pairs.tail[pair], pairs.head[pair], pairs.kind[pair]
            for column in range(first, last, WIDTH):
                value = pair_term(term, load(tail, (i, column)), load(head, (j, column)))
                valid = value == value
                for row, amount in ((COUNT, 1.0), (DISTANCE, pairs.distance[pair])):
                    total = load(totals, (kind, row, column))
                    store(totals, (kind, row, column), where(valid, total + amount, total))
                total = load(totals, (kind, TERM, column))
                store(totals, (kind, TERM, column), where(valid, total + value, total))
                if len(elapsed):
                    total = load(totals, (kind, DURATION, column))
                    store(
                        totals, (kind, DURATION, column), where(valid, total + elapsed[pair], total)
                    )


class Increments(NamedTuple):
    """Signed differences, each with its flat (group, class) slot and perhaps a random key."""

    slot: Array
    value: Array
    key: Array


def increments(classes: PairClasses, work: Work, keyed: bool) -> Iterator[Increments]:
    for unordered, links in link_sets(work):
        tables = [
            (link, _table(work.tail, link.tail, keyed), _table(work.head, link.head, keyed))
            for link in links
        ]
        for rows, columns, pairs in pair_blocks(classes, work, unordered):
            for link, (tail, tail_keys), (head, head_keys) in tables:
                _, groups, pooled = tail.shape
                slots = np.arange(groups) * classes.size + link.time_class * classes.per_time_class
                stride = max(_INCREMENTS_AT_ONCE // (groups * pooled), 1)
                for first in range(0, len(pairs.kind), stride):
                    i, j, kind, _, sign = (column[first : first + stride] for column in pairs)
                    value = head[columns].take(j, axis=0) - tail[rows].take(i, axis=0)
                    if link.is_simultaneous:
                        value *= sign[:, None, None]
                    valid = ~np.isnan(value)
                    slot = np.broadcast_to((kind[:, None] + slots)[..., None], value.shape)
                    key = np.empty(0)
                    if keyed:
                        both = head_keys[columns].take(j, axis=0) + tail_keys[rows].take(i, axis=0)
                        key = np.broadcast_to(hashing.uniform(both)[:, None], value.shape)[valid]
                    yield Increments(slot[valid], value[valid], key)


def _table(tile: Tile, steps: Array | slice, keyed: bool) -> tuple[Array, Array]:
    """Values over (site, group, column), and a hash of each observation's position."""
    values = np.ascontiguousarray(tile.at(steps).transpose(2, 0, 1))
    keys = hashing.mix(tile.sites[:, None], tile.columns[steps].ravel()) if keyed else np.empty(0)
    return values, keys
