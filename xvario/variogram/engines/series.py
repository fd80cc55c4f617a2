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
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.classifying import PairList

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


class _SeriesBuffers(NamedTuple):
    tail: Array  # (register of sites, column, lane), like the next
    head: Array
    sums: Array  # (count or term, tail, head)
    wanted: Array  # the pieces of `sums` that hold a listed pair


def series_sums(classes: PairClasses, term: Term, work: Work) -> Array:
    """Sum a term over the pairs of stations of a task, and over their pooled columns."""
    sums = work.empty_sums(classes)
    tail_values, tail_weights = _values_and_weights(work.tail)
    head_values, head_weights = _values_and_weights(work.head)
    strip = (BLOCK // WIDTH, _COLUMNS_IN_CACHE, WIDTH)
    scratch = _SeriesBuffers(
        tail=aligned(strip),
        head=aligned(strip),
        sums=aligned((2, BLOCK, BLOCK)),
        wanted=np.empty((BLOCK // _ROWS, BLOCK // WIDTH), bool),
    )
    for unordered, links in link_sets(work):
        columns = [
            (_columns(work.tail, link.tail), _columns(work.head, link.head)) for link in links
        ]
        link_sums = np.zeros((len(links), work.kinds_of_sum, sums.shape[1], classes.per_time_class))
        for tails, heads, pairs in pair_blocks(classes, work, unordered):
            for totals, (early, late) in zip(link_sums, columns, strict=True):
                tail = _Operand(tail_values, tail_weights, early, int(tails.start), int(tails.stop))
                head = _Operand(head_values, head_weights, late, int(heads.start), int(heads.stop))
                _add_block(int(term), tail, head, pairs, scratch, totals)
        for link, totals in zip(links, link_sums, strict=True):
            add_link(sums, classes, link, totals)
    return sums


def _values_and_weights(tile: Tile) -> tuple[Array, Array]:
    """Give a tile's arrays the form of an `_Operand`'s, once, or each kernel call would copy."""
    values = np.require(merge_steps(tile.values[0]), None, ("C", "A", "W"))
    weights = np.empty(0) if tile.weights is None else tile.weights[:1, :1, :1].flatten()
    return values, weights


def _columns(tile: Tile, steps: Array | slice) -> Array:
    """List the flat (step, pooled) columns that belong to these of a tile's steps."""
    shape = tile.values.shape[2:4]
    return np.arange(np.prod(shape)).reshape(shape)[steps].ravel()


@kernel
def _add_block(
    term: int,
    tail: _Operand,
    head: _Operand,
    pairs: PairList,
    scratch: _SeriesBuffers,
    totals: Array,
) -> None:
    """Add the `pairs` of two runs of sites to `totals` (kind of sum, group, class).

    The product is formed only in the small pieces that hold a listed pair, a strip of columns at
    a time. Then each pair is read off it.
    """
    sums = scratch.sums
    wanted = scratch.wanted
    rows = (tail.stop - tail.first + _ROWS - 1) // _ROWS
    registers = (head.stop - head.first + WIDTH - 1) // WIDTH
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
            i = pairs.tail[pair]
            j = pairs.head[pair]
            kind = pairs.kind[pair]
            totals[COUNT, group, kind] += sums[0, i, j]
            weight = 1.0
            if len(totals) > WEIGHT:
                weight = tail.weights[tail.first + i] * head.weights[head.first + j]
                totals[WEIGHT, group, kind] += weight * sums[0, i, j]
            totals[DISTANCE, group, kind] += weight * sums[0, i, j] * pairs.distance[pair]
            totals[TERM, group, kind] += weight * sums[1, i, j]


@helper
def _pack(operand: _Operand, group: int, first: int, size: int, packed: Array) -> None:
    """Copy `size` columns, from `first` on, into `packed` (register of sites, column, lane).

    The last site is repeated to fill the last register.
    """
    full_registers, remainder = divmod(operand.stop - operand.first, WIDTH)
    for column in range(size):
        source = operand.values[group, operand.columns[first + column], operand.first :]
        for register in range(full_registers):
            store(packed, (register, column, 0), load(source, (register * WIDTH,)))
        for lane in range(WIDTH if remainder else 0):
            packed[full_registers, column, lane] = source[
                full_registers * WIDTH + min(lane, remainder - 1)
            ]


@helper
def _multiply(
    term: int, scratch: _SeriesBuffers, row: int, register: int, size: int, first: int
) -> None:
    """Sum four tails against eight heads over `size` packed columns, with the sums in registers.

    They replace those in `scratch.sums` if the `first` column is 0, and are else added to them.
    """
    tails = scratch.tail[row // WIDTH]
    heads = scratch.head[register]
    lane = np.uint64(row % WIDTH)
    tally_0 = tally_1 = tally_2 = tally_3 = (splat(0.0), splat(0.0))
    for column in range(np.uint64(size)):
        tail_values = tails[column, lane:]
        head_values = load(heads, (column, 0))
        tally_0 = _tally(term, tally_0, tail_values[0], head_values)
        tally_1 = _tally(term, tally_1, tail_values[1], head_values)
        tally_2 = _tally(term, tally_2, tail_values[2], head_values)
        tally_3 = _tally(term, tally_3, tail_values[3], head_values)
    for offset, tally in enumerate((tally_0, tally_1, tally_2, tally_3)):
        for kind in range(2):
            index = kind, row + offset, register * WIDTH
            before = load(scratch.sums, index) if first else splat(0.0)
            store(scratch.sums, index, before + tally[kind])


@helper
def _tally(term: int, sums: _Tally, tail: float, head: Lanes) -> _Tally:
    """Add one tail against eight heads to the count and the term, where both values are there."""
    count, total = sums
    difference = head - tail
    if term == Term.SQUARE:
        grown = fma(difference, difference, total)
    else:
        grown = total + pair_term(term, splat(tail), head)
    valid = difference == difference  # false for NaN
    return where(valid, count + 1.0, count), where(valid, grown, total)
