"""Station series with gaps: the pooled sums of every pair of stations, as one matrix product.

It is tiled like any matrix product, but with the pair's term in place of the multiplication.
BLAS would need four products (mask, values and squares), and could not skip distant pairs.
"""

from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, Lanes, aligned, fma, load, splat, store, where
from xvario.runtime.types import Array
from xvario.variogram.engines.pairs import BLOCK, link_sets, pair_blocks
from xvario.variogram.engines.tiles import Tile, Work, add_link, merge_steps
from xvario.variogram.estimators.terms import (
    COUNT,
    DISTANCE,
    TERM,
    WEIGHT,
    Term,
    pair_term,
)
from xvario.variogram.lags.classes import PairClasses, PairList

_COLUMNS_IN_CACHE = 128
_ROWS = 4  # of tails, against one register of heads

_Tally = tuple[Lanes, Lanes]  # count and term


class _Operand(NamedTuple):
    """Some columns and a run of sites, out of values over (group, column, site)."""

    values: Array
    weights: Array  # (site,): the same in all columns; or empty
    columns: Array
    first: int
    stop: int


class _Scratch(NamedTuple):
    tail: Array  # (register of sites, column, lane), like the next
    head: Array
    sums: Array  # (count or term, tail, head)
    wanted: Array  # the pieces of `sums` that hold a listed pair


def series_sums(classes: PairClasses, term: Term, work: Work) -> Array:
    sums = work.empty_sums(classes)
    tail, head = (
        np.require(merge_steps(tile.values[0]), None, ("C", "A", "W"))  # or each call would copy
        for tile in (work.tail, work.head)
    )
    tail_weights, head_weights = (
        np.empty(0) if tile.weights is None else tile.weights[:1, :1, :1].flatten()
        for tile in (work.tail, work.head)
    )
    strip = (BLOCK // WIDTH, _COLUMNS_IN_CACHE, WIDTH)
    scratch = _Scratch(
        aligned(strip),
        aligned(strip),
        aligned((2, BLOCK, BLOCK)),
        np.empty((BLOCK // _ROWS, BLOCK // WIDTH), bool),
    )
    for unordered, links in link_sets(work):
        columns = [(_columns(work.tail, k.tail), _columns(work.head, k.head)) for k in links]
        found = np.zeros((len(links), work.kinds_of_sum, sums.shape[1], classes.per_time_class))
        for tails, heads, pairs in pair_blocks(classes, work, unordered):
            for totals, (early, late) in zip(found, columns, strict=True):
                first = _Operand(tail, tail_weights, early, int(tails.start), int(tails.stop))
                second = _Operand(head, head_weights, late, int(heads.start), int(heads.stop))
                _add_block(int(term), first, second, pairs, scratch, totals)
        for link, totals in zip(links, found, strict=True):
            add_link(sums, classes, link, totals)
    return sums


def _columns(tile: Tile, steps: Array | slice) -> Array:
    shape = tile.values.shape[2:4]
    return np.arange(np.prod(shape)).reshape(shape)[steps].ravel()


@kernel
def _add_block(
    term: int, tail: _Operand, head: _Operand, pairs: PairList, scratch: _Scratch, found: Array
) -> None:
    """Adds to `found` (kind of sum, group, class) the `pairs` of two runs, over their columns."""
    sums, wanted = scratch.sums, scratch.wanted
    rows, registers = -((tail.first - tail.stop) // _ROWS), -((head.first - head.stop) // WIDTH)
    for row in range(rows):
        for register in range(registers):
            wanted[row, register] = False
    for pair in range(len(pairs.kind)):
        wanted[pairs.tail[pair] // _ROWS, pairs.head[pair] // WIDTH] = True
    for group in range(len(tail.values) if len(tail.columns) else 0):
        for first in range(0, len(tail.columns), _COLUMNS_IN_CACHE):
            size = min(_COLUMNS_IN_CACHE, len(tail.columns) - first)
            _pack(tail, group, first, size, scratch.tail)
            _pack(head, group, first, size, scratch.head)
            for register in range(registers):
                for row in range(rows):
                    # The same call twice: in the first, the compiler drops the loop's branches.
                    if wanted[row, register] and term == Term.SQUARE:
                        _multiply(Term.SQUARE.value, scratch, row * _ROWS, register, size, first)
                    elif wanted[row, register]:
                        _multiply(term, scratch, row * _ROWS, register, size, first)
        for pair in range(len(pairs.kind)):
            i, j, kind = pairs.tail[pair], pairs.head[pair], pairs.kind[pair]
            found[COUNT, group, kind] += sums[0, i, j]
            weight = 1.0
            if len(found) > WEIGHT:
                weight = tail.weights[tail.first + i] * head.weights[head.first + j]
                found[WEIGHT, group, kind] += weight * sums[0, i, j]
            found[DISTANCE, group, kind] += weight * sums[0, i, j] * pairs.distance[pair]
            found[TERM, group, kind] += weight * sums[1, i, j]


@helper
def _pack(factor: _Operand, group: int, first: int, size: int, packed: Array) -> None:
    whole, rest = divmod(factor.stop - factor.first, WIDTH)
    for column in range(size):
        source = factor.values[group, factor.columns[first + column], factor.first :]
        for register in range(whole):
            store(packed, (register, column, 0), load(source, (register * WIDTH,)))
        for lane in range(WIDTH if rest else 0):
            packed[whole, column, lane] = source[whole * WIDTH + min(lane, rest - 1)]


@helper
def _multiply(term: int, scratch: _Scratch, row: int, register: int, size: int, first: int) -> None:
    """Four tails against eight heads, with their sums in registers."""
    tails, heads, lane = scratch.tail[row // WIDTH], scratch.head[register], np.uint64(row % WIDTH)
    a = b = c = d = (splat(0.0), splat(0.0))
    for column in range(np.uint64(size)):
        here, there = tails[column, lane:], load(heads, (column, 0))
        a, b = _tally(term, a, here[0], there), _tally(term, b, here[1], there)
        c, d = _tally(term, c, here[2], there), _tally(term, d, here[3], there)
    for offset, tally in enumerate((a, b, c, d)):
        for kind in range(2):
            index = kind, row + offset, register * WIDTH
            before = load(scratch.sums, index) if first else splat(0.0)
            store(scratch.sums, index, before + tally[kind])


@helper
def _tally(term: int, sums: _Tally, tail: float, head: Lanes) -> _Tally:
    count, total = sums
    difference = head - tail
    if term == Term.SQUARE:
        grown = fma(difference, difference, total)
    else:
        grown = total + pair_term(term, splat(tail), head)
    valid = difference == difference
    return where(valid, count + 1.0, count), where(valid, grown, total)
