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
from xvario.variogram.lags.classes import PairList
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
        return self._transform(self._valid[:1, 0, :1].astype(np.float64))

    @cached_property
    def fixed_weights(self) -> Array:
        return self._transform(self._weights[:1, 0, :1]) if self.is_weighted else self.fixed_mask

    def summed_squares(self, steps: Array | slice) -> Array:
        first, second = (merge_steps(each[:, steps]) for each in (self._weighted, self._centred))
        return self._transform(np.einsum("gc...,gc...->g...", first, second)[:, None])


def _is_fixed(array: Array) -> bool:
    return bool((array == array[:1, :1, :1]).all())


def factorise(
    term: Term, work: Work, cells: tuple[Cells, Cells], transform: Callable[[Array], Array]
) -> tuple[TileFactors, TileFactors]:
    """The factors of these cells of tail and head, centred against cancellation."""

    def factors(tile: Tile, own: Cells) -> TileFactors:
        index = (slice(None),) * 3 + own
        weights = None if tile.weights is None else tile.weights[index]
        return TileFactors(tile.values[0][index], weights, centre, transform)

    tail = work.tail.values[0][:, :, :, *cells[0]]
    centre = np.zeros(())
    if term == Term.SQUARE:
        apart = all(link.is_simultaneous for link in work.links)
        axes = (*(() if apart else (1,)), *range(3, tail.ndim))
        valid = ~np.isnan(tail)
        total = np.where(valid, tail, 0.0).sum(axis=axes, keepdims=True)
        centre = total / np.maximum(valid.sum(axis=axes, keepdims=True), 1)
    first = factors(work.tail, cells[0])
    return first, first if work.tail is work.head else factors(work.head, cells[1])


def products(term: Term, tail: TileFactors, head: TileFactors, link: Link) -> list[list[Product]]:
    """The products that add up to a link's count, to its term, and to its weight if it has one."""

    def columns(name: str) -> tuple[Array, Array]:
        first = merge_steps(getattr(tail, name)[:, link.tail])
        return first, first if mirrored else merge_steps(getattr(head, name)[:, link.head])

    mirrored = tail is head and link.is_simultaneous
    cross = Product(1.0 if term == Term.PRODUCT else -2.0, *columns("values"))
    fixed = tail.has_fixed_gaps and head.has_fixed_gaps  # then steps can be summed beforehand
    masks = (tail.fixed_mask, head.fixed_mask) if fixed else columns("mask")
    count = weight = Product(cross.tail.shape[1] if fixed else 1.0, *masks)
    if tail.is_weighted:
        masks = (tail.fixed_weights, head.fixed_weights) if fixed else columns("weights")
        weight = Product(count.weight, *masks)
    if term == Term.PRODUCT:
        return [[count], [cross], [weight]][: 2 + tail.is_weighted]
    if fixed:
        first = tail.summed_squares(link.tail)
        squares = first, first if mirrored else head.summed_squares(link.head)
    else:
        squares = columns("squares")
    terms = [cross, Product(1.0, squares[0], masks[1]), Product(1.0, masks[0], squares[1])]
    return [[count], terms, [weight]][: 2 + tail.is_weighted]


def add_correlations(found: Array, pairs: PairList, correlations: list[Array]) -> None:
    """`correlations` are those of `products`, each over (group, tail, head)."""
    _add_classified(found, pairs, correlations[0], correlations[1], correlations[-1])


@kernel
def _add_classified(
    found: Array, pairs: PairList, counts: Array, terms: Array, weights: Array
) -> None:
    """Adds arrays over (group or 1, tail, head) to `found` (kind of sum, group, class)."""
    for group in range(len(terms)):
        counted, weighed = (
            counts[min(group, len(counts) - 1)],
            weights[min(group, len(weights) - 1)],
        )
        for pair in range(len(pairs.kind)):
            i, j, kind = pairs.tail[pair], pairs.head[pair], pairs.kind[pair]
            count = weight = np.rint(counted[i, j])
            if count <= 0:
                continue
            found[COUNT, group, kind] += count
            if len(found) > WEIGHT:
                weight = weighed[i, j]
                if weight <= _NO_WEIGHT * count:
                    continue
                found[WEIGHT, group, kind] += weight
            found[DISTANCE, group, kind] += weight * pairs.distance[pair]
            found[TERM, group, kind] += terms[group, i, j]
