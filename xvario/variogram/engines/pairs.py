"""The general engine: lists pairs block by block, once for all steps and members."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, Lanes, load, padded, splat, store, where
from xvario.runtime.types import Array
from xvario.variogram.engines.tiles import Tile, Work, add_link
from xvario.variogram.estimators.terms import (
    COUNT,
    DISTANCE,
    DURATION,
    KINDS_OF_SUM,
    TERM,
    WEIGHT,
    Term,
    pair_term,
)
from xvario.variogram.lags.classes import PairClasses, PairList
from xvario.variogram.lags.links import Link

BLOCK = 256
_COLUMNS_IN_CACHE = 64


class PairBlock(NamedTuple):
    """The pairs between two runs of points, indexed from the start of each."""

    tail: slice
    head: slice
    pairs: PairList


def pair_blocks(
    classes: PairClasses, work: Work, unordered: bool, most_points: int = BLOCK
) -> Iterator[PairBlock]:
    tail, head = work.tail.tree, work.head.tree
    head_nodes = head.level(most_points)
    visited = 0
    for node in tail.level(most_points):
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
    kinds = classes.per_time_class if classes.durations is None else classes.size
    for unordered, links in link_sets(work):
        tail = _BySite.of(work.tail, [link.tail for link in links])
        is_same = unordered and work.head is work.tail
        head = tail if is_same else _BySite.of(work.head, [link.head for link in links])
        totals = np.zeros((kinds, KINDS_OF_SUM, tail.values.shape[1]))
        for rows, columns, pairs in pair_blocks(classes, work, unordered):
            own = classes.own_lags(
                work.tail.tree.points[rows], work.head.tree.points[columns], pairs
            )
            _add_pairs(int(term), pairs, own, tail.rows(rows), head.rows(columns), totals)
        first = 0
        for link in links:
            groups, pooled = work.tail.at(link.tail).shape[:2]
            found = totals[..., first : first + groups * pooled]
            found = (
                found.reshape(kinds, KINDS_OF_SUM, groups, pooled).sum(axis=-1).transpose(1, 2, 0)
            )
            add_link(sums, classes, link, found[: work.kinds_of_sum])
            start = link.time_class * kinds
            sums[DURATION:, :, start : start + kinds] += found[DURATION:]
            first += groups * pooled
    return sums


class _BySite(NamedTuple):
    values: Array  # (site, column)
    weights: Array  # the same, or without columns

    @classmethod
    def of(cls, tile: Tile, steps: list[Array | slice]) -> "_BySite":
        values = _by_site([tile.at(each) for each in steps])
        weights = [found for each in steps if (found := tile.weights_at(each)) is not None]
        return cls(values, _by_site(weights) if weights else np.empty((len(values), 0)))

    def rows(self, sites: slice) -> "_BySite":
        return _BySite(self.values[sites], self.weights[sites])


def _by_site(blocks: list[Array]) -> Array:
    """One row for each site, padded with missing values to whole registers."""
    widths = [block.shape[0] * block.shape[1] for block in blocks]
    table = np.full((blocks[0].shape[-1], padded(sum(widths))), np.nan)
    for block, stop, width in zip(blocks, np.cumsum(widths), widths, strict=True):
        table[:, stop - width : stop] = block.reshape(width, len(table)).T
    return table


@kernel
def _add_pairs(
    term: int, pairs: PairList, own: Array, tail: _BySite, head: _BySite, totals: Array
) -> None:
    """Adds to `totals` (class, kind of sum, column).

    `own` (duration or height, pair) is empty unless the points have their own times or heights.
    """
    width, is_weighted = tail.values.shape[1], tail.weights.shape[1] > 0
    for first in range(0, width, _COLUMNS_IN_CACHE):
        for pair in range(len(pairs.kind)):
            i, j, kind = pairs.tail[pair], pairs.head[pair], pairs.kind[pair]
            for column in range(first, min(first + _COLUMNS_IN_CACHE, width), WIDTH):
                value = pair_term(
                    term, load(tail.values, (i, column)), load(head.values, (j, column))
                )
                valid, weight = value == value, splat(1.0)
                _add(totals, (kind, COUNT, column), valid, weight)
                if is_weighted:
                    weight = load(tail.weights, (i, column)) * load(head.weights, (j, column))
                    _add(totals, (kind, WEIGHT, column), valid, weight)
                _add(totals, (kind, DISTANCE, column), valid, weight * pairs.distance[pair])
                _add(totals, (kind, TERM, column), valid, weight * value)
                for row in range(len(own)):
                    _add(totals, (kind, DURATION + row, column), valid, weight * own[row, pair])


@helper
def _add(totals: Array, index: tuple[int, int, int], valid: Lanes, amount: Lanes) -> None:
    total = load(totals, index)
    store(totals, index, where(valid, total + amount, total))
