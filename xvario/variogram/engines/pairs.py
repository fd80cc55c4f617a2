"""The general engine: lists pairs block by block, once for all steps and members."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import kernel
from xvario.runtime.lanes import WIDTH, load, padded, store, where
from xvario.runtime.types import Array
from xvario.variogram.engines.tiles import Work, add_link
from xvario.variogram.estimators.terms import COUNT, DISTANCE, DURATION, TERM, Term, pair_term
from xvario.variogram.lags.classes import PairClasses, PairList
from xvario.variogram.lags.links import Link

BLOCK = 256
_COLUMNS_IN_CACHE = 64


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
        head = (
            tail
            if unordered and work.head is work.tail
            else _by_site([work.head.at(link.head) for link in links])
        )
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
    """Adds to `totals` (class, kind of sum, column), for `tail` and `head` (site, column).

    `elapsed` (pair,) is empty unless the points have their own times.
    """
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
