"""The general engine: lists pairs block by block, once for all steps and members."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, Lanes, load, padded, splat, store, where
from xvario.runtime.types import Array
from xvario.variogram.engines.tiles import Tile, Work, add_link, merge_steps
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
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.classifying import PairList
from xvario.variogram.lags.links import Link

BLOCK = 256  # the most points on each side of a list of pairs
_COLUMNS_IN_CACHE = 64


class PairBlock(NamedTuple):
    """The pairs between two runs of points, indexed from the start of each."""

    tail: slice
    head: slice
    pairs: PairList


def node_pairs(
    classes: PairClasses, work: Work, unordered: bool, most_points: int
) -> Iterator[tuple[slice, slice, bool]]:
    """Yield the rows of each two tree nodes within reach, and whether only a triangle counts.

    The nodes hold at most `most_points`. If `unordered`, a pair is listed from one end only. Tasks
    that share the work take the pairs of nodes in turn.
    """
    tail = work.tail.tree
    head = work.head.tree
    head_nodes = head.level(most_points)
    visited = 0
    for tail_node in tail.level(most_points):
        near = head_nodes[classes.within_reach(tail.boxes[tail_node], head.boxes[head_nodes])]
        if unordered:
            near = near[near >= tail_node]
        first_turn = (work.part - visited) % work.parts
        for head_node in near[first_turn :: work.parts]:
            tails = slice(tail.start[tail_node], tail.stop[tail_node])
            heads = slice(head.start[head_node], head.stop[head_node])
            yield tails, heads, bool(unordered and tail_node == head_node)
        visited += len(near)


def pair_blocks(
    classes: PairClasses, work: Work, unordered: bool, most_points: int = BLOCK
) -> Iterator[PairBlock]:
    """Yield the classified pairs of each of the `node_pairs`."""
    for tails, heads, triangular in node_pairs(classes, work, unordered, most_points):
        tail_points = work.tail.tree.points[tails]
        pairs = classes.classify(tail_points, work.head.tree.points[heads], triangular)
        if len(pairs.kind):
            yield PairBlock(tails, heads, pairs)


def link_sets(work: Work) -> Iterator[tuple[bool, list[Link]]]:
    """Yield whether pairs are unordered, with the links that can share that list of pairs."""
    for unordered in (True, False):
        links = [link for link in work.links if work.is_unordered(link) == unordered]
        if links:
            yield unordered, links


def pair_sums(classes: PairClasses, term: Term, work: Work) -> Array:
    """Sum a term over the pairs of a task, by listing each pair once for all columns.

    The columns of all links lie side by side in one table, and are taken apart at the end.
    """
    sums = work.empty_sums(classes)
    class_count = classes.per_time_class if classes.durations is None else classes.size
    for unordered, links in link_sets(work):
        tail = _BySite.of(work.tail, [link.tail for link in links])
        is_same = unordered and work.head is work.tail
        head = tail if is_same else _BySite.of(work.head, [link.head for link in links])
        totals = np.zeros((class_count, KINDS_OF_SUM, tail.values.shape[1]))
        for tails, heads, pairs in pair_blocks(classes, work, unordered):
            own_lags = classes.own_lags(
                work.tail.tree.points[tails], work.head.tree.points[heads], pairs
            )
            _add_pairs(int(term), pairs, own_lags, tail.rows(tails), head.rows(heads), totals)
        first_column = 0
        for link in links:
            groups, pooled = work.tail.at(link.tail).shape[:2]
            by_column = totals[..., first_column : first_column + groups * pooled]
            by_group = by_column.reshape(class_count, KINDS_OF_SUM, groups, pooled).sum(axis=-1)
            link_sums = by_group.transpose(1, 2, 0)
            add_link(sums, classes, link, link_sums[: work.kinds_of_sum])
            first_class = link.time_class * class_count
            sums[DURATION:, :, first_class : first_class + class_count] += link_sums[DURATION:]
            first_column += groups * pooled
    return sums


class _BySite(NamedTuple):
    values: Array  # (site, column)
    weights: Array  # the same, or without columns

    @classmethod
    def of(cls, tile: Tile, steps_of_links: list[Array | slice]) -> "_BySite":
        """Put the tile's columns for each link side by side."""
        values = _by_site([tile.at(steps) for steps in steps_of_links])
        if tile.weights is None:
            return cls(values, np.empty((len(values), 0)))
        weights = [merge_steps(tile.weights[:, steps]) for steps in steps_of_links]
        return cls(values, _by_site(weights))

    def rows(self, sites: slice) -> "_BySite":
        return _BySite(self.values[sites], self.weights[sites])


def _by_site(blocks: list[Array]) -> Array:
    """Join blocks over (group, column, site) into a table with one row for each site.

    The rows are padded with missing values to whole registers.
    """
    widths = [block.shape[0] * block.shape[1] for block in blocks]
    table = np.full((blocks[0].shape[-1], padded(sum(widths))), np.nan)
    for block, stop, width in zip(blocks, np.cumsum(widths), widths, strict=True):
        table[:, stop - width : stop] = block.reshape(width, len(table)).T
    return table


@kernel
def _add_pairs(
    term: int, pairs: PairList, own_lags: Array, tail: _BySite, head: _BySite, totals: Array
) -> None:
    """Add each pair to `totals` (class, kind of sum, column), wherever both values are there.

    `own_lags` (duration or height, pair) is empty unless points have their own times or heights.
    """
    width = tail.values.shape[1]
    is_weighted = tail.weights.shape[1] > 0
    for first in range(0, width, _COLUMNS_IN_CACHE):
        for pair in range(len(pairs.kind)):
            i = pairs.tail[pair]
            j = pairs.head[pair]
            kind = pairs.kind[pair]
            for column in range(first, min(first + _COLUMNS_IN_CACHE, width), WIDTH):
                value = pair_term(
                    term, load(tail.values, (i, column)), load(head.values, (j, column))
                )
                valid = value == value  # false for NaN
                weight = splat(1.0)
                _add(totals, (kind, COUNT, column), valid, weight)
                if is_weighted:
                    weight = load(tail.weights, (i, column)) * load(head.weights, (j, column))
                    _add(totals, (kind, WEIGHT, column), valid, weight)
                _add(totals, (kind, DISTANCE, column), valid, weight * pairs.distance[pair])
                _add(totals, (kind, TERM, column), valid, weight * value)
                for row in range(len(own_lags)):
                    _add(
                        totals, (kind, DURATION + row, column), valid, weight * own_lags[row, pair]
                    )


@helper
def _add(totals: Array, index: tuple[int, int, int], valid: Lanes, amount: Lanes) -> None:
    """Add `amount` to the eight totals from `index` on, in the lanes that are `valid`."""
    total = load(totals, index)
    store(totals, index, where(valid, total + amount, total))
