"""Sums over pairs as products of three arrays: the mask M, the values Z and their squares.

With missing values set to zero, Σ(a - b)² = Z²·M + M·Z² - 2 Z·Z and the count is M·M. On a
grid each product is a correlation (Marcotte 1996). With weights, each array is multiplied by them;
the plain mask then serves only for the count.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array
from xvario.variogram.engines.tiles import Tile, Work, merge_steps
from xvario.variogram.estimators.terms import COUNT, DISTANCE, TERM, WEIGHT, Term
from xvario.variogram.lags.classifying import PairList
from xvario.variogram.lags.links import Link

Cells: TypeAlias = tuple[slice, ...]

_NO_WEIGHT = 1e-12  # of a pair, where the largest is about 1: what an FFT leaves of zero


class Product(NamedTuple):
    """Two factors over (group, column, *space), to be multiplied and summed over columns."""

    weight: float
    tail: Array
    head: Array


class TileFactors:
    """The three arrays of one tile, each passed through a linear `transform` of space."""

    def __init__(
        self,
        values: Array,
        weights: Array | None,
        centre: Array,
        transform: Callable[[Array], Array],
    ) -> None:
        self._transform = transform
        self._valid = ~np.isnan(values)
        self._centred = values - centre
        np.copyto(self._centred, 0.0, where=~self._valid)
        self._weighted = self._centred if weights is None else self._centred * weights
        self._weights = self._valid if weights is None else self._valid * weights
        self.is_weighted = weights is not None
        self.has_fixed_gaps = _is_fixed(self._valid) and (weights is None or _is_fixed(weights))

    @cached_property
    def values(self) -> Array:
        return self._transform(self._weighted)

    @cached_property
    def squares(self) -> Array:
        return self._transform(self._weighted * self._centred)

    @cached_property
    def mask(self) -> Array:
        return self._transform(self._valid.astype(np.float64))

    @cached_property
    def weights(self) -> Array:
        return self._transform(self._weights) if self.is_weighted else self.mask

    @cached_property
    def fixed_mask(self) -> Array:
        """Transform the mask of the first column alone, for when all columns have its gaps."""
        return self._transform(self._valid[:1, 0, :1].astype(np.float64))

    @cached_property
    def fixed_weights(self) -> Array:
        return self._transform(self._weights[:1, 0, :1]) if self.is_weighted else self.fixed_mask

    def summed_squares(self, steps: Array | slice) -> Array:
        """Sum the squares over the columns of these steps, and transform only that sum."""
        weighted = merge_steps(self._weighted[:, steps])
        centred = merge_steps(self._centred[:, steps])
        return self._transform(np.einsum("gc...,gc...->g...", weighted, centred)[:, None])


def _is_fixed(array: Array) -> bool:
    """Tell whether an array is the same for all groups, steps and pooled indices."""
    return bool((array == array[:1, :1, :1]).all())


def factorise(
    term: Term, work: Work, cells: tuple[Cells, Cells], transform: Callable[[Array], Array]
) -> tuple[TileFactors, TileFactors]:
    """Prepare the factors of these cells of the tail, and of these of the head."""
    tail_cells, head_cells = cells
    centre = _centre(term, work, tail_cells)

    def factors(tile: Tile, tile_cells: Cells) -> TileFactors:
        index = (slice(None),) * 3 + tile_cells
        weights = None if tile.weights is None else tile.weights[index]
        return TileFactors(tile.values[0][index], weights, centre, transform)

    tail = factors(work.tail, tail_cells)
    if work.tail is work.head:
        return tail, tail
    return tail, factors(work.head, head_cells)


def _centre(term: Term, work: Work, cells: Cells) -> Array:
    """Choose what to take off the values, so that the products do not cancel.

    It is the tail's mean, which changes no difference. Steps that pair must share it.
    """
    if term != Term.SQUARE:
        return np.zeros(())
    values = work.tail.values[0][:, :, :, *cells]  # (group, step, pooled, *space)
    axes = tuple(range(3, values.ndim))
    if not all(link.is_simultaneous for link in work.links):
        axes = (1, *axes)
    valid = ~np.isnan(values)
    total = np.where(valid, values, 0.0).sum(axis=axes, keepdims=True)
    return total / np.maximum(valid.sum(axis=axes, keepdims=True), 1)


def products(term: Term, tail: TileFactors, head: TileFactors, link: Link) -> list[list[Product]]:
    """List the products that add up to a link's count, to its term, and to any weight.

    Where all columns have the same gaps, one mask serves them all, and squares are summed over
    the columns before they are transformed.
    """
    is_mirrored = tail is head and link.is_simultaneous
    has_fixed_gaps = tail.has_fixed_gaps and head.has_fixed_gaps

    def linked(tail_array: Array, head_array: Array) -> tuple[Array, Array]:
        tail_columns = merge_steps(tail_array[:, link.tail])
        head_columns = tail_columns if is_mirrored else merge_steps(head_array[:, link.head])
        return tail_columns, head_columns

    cross = Product(1.0 if term == Term.PRODUCT else -2.0, *linked(tail.values, head.values))
    if has_fixed_gaps:
        columns = cross.tail.shape[1]
        count = Product(columns, tail.fixed_mask, head.fixed_mask)
        weight = Product(columns, tail.fixed_weights, head.fixed_weights)
    else:
        count = Product(1.0, *linked(tail.mask, head.mask))
        weight = Product(1.0, *linked(tail.weights, head.weights)) if tail.is_weighted else count
    terms = [cross]
    if term == Term.SQUARE:
        if has_fixed_gaps:
            tail_squares = tail.summed_squares(link.tail)
            head_squares = tail_squares if is_mirrored else head.summed_squares(link.head)
        else:
            tail_squares, head_squares = linked(tail.squares, head.squares)
        terms.append(Product(1.0, tail_squares, weight.head))
        terms.append(Product(1.0, weight.tail, head_squares))
    if tail.is_weighted:
        return [[count], terms, [weight]]
    return [[count], terms]


def add_correlations(sums: Array, pairs: PairList, correlations: list[Array]) -> None:
    """Add the correlations of `products`, each over (group, tail, head), to the pairs' classes."""
    counts, terms = correlations[:2]
    weights = correlations[-1]  # not read unless `sums` has room for weights
    _add_classified(sums, pairs, counts, terms, weights)


@kernel
def _add_classified(
    sums: Array, pairs: PairList, counts: Array, terms: Array, weights: Array
) -> None:
    """Add arrays over (group or 1, tail, head) to `sums` (kind of sum, group, class)."""
    for group in range(len(terms)):
        group_counts = counts[min(group, len(counts) - 1)]
        group_weights = weights[min(group, len(weights) - 1)]
        for pair in range(len(pairs.kind)):
            i = pairs.tail[pair]
            j = pairs.head[pair]
            kind = pairs.kind[pair]
            count = np.rint(group_counts[i, j])
            if count <= 0:
                continue
            sums[COUNT, group, kind] += count
            weight = count
            if len(sums) > WEIGHT:
                weight = group_weights[i, j]
                if weight <= _NO_WEIGHT * count:
                    continue
                sums[WEIGHT, group, kind] += weight
            sums[DISTANCE, group, kind] += weight * pairs.distance[pair]
            sums[TERM, group, kind] += terms[group, i, j]
