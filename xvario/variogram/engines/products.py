"""Sums over pairs as products of three arrays: the mask M, the values Z and their squares.

With missing values set to zero, Σ(a - b)² = Z²·M + M·Z² - 2 Z·Z and the count is M·M. On a
grid each product is a correlation (Marcotte 1996).
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array
from xvario.variogram.engines.tiles import Work, merge_steps
from xvario.variogram.estimators.terms import COUNT, DISTANCE, TERM, Term
from xvario.variogram.lags.classes import PairList
from xvario.variogram.lags.links import Link


class Product(NamedTuple):
    """Two factors over (group, column, *space), to be multiplied and summed over columns."""

    weight: float
    tail: Array
    head: Array


class TileFactors:
    """The three arrays of one tile, each passed through a linear `transform` of space."""

    def __init__(self, values: Array, centre: Array, transform: Callable[[Array], Array]) -> None:
        self._transform = transform
        self._valid = ~np.isnan(values)
        self._centred = values - centre
        np.copyto(self._centred, 0.0, where=~self._valid)
        self.has_fixed_gaps = bool((self._valid == self._valid[:1, :1, :1]).all())

    @cached_property
    def values(self) -> Array:
        return self._transform(self._centred)

    @cached_property
    def squares(self) -> Array:
        return self._transform(self._centred**2)

    @cached_property
    def mask(self) -> Array:
        return self._transform(self._valid.astype(np.float64))

    @cached_property
    def fixed_mask(self) -> Array:
        return self._transform(self._valid[:1, 0, :1].astype(np.float64))

    def summed_squares(self, steps: Array | slice) -> Array:
        values = merge_steps(self._centred[:, steps])
        return self._transform(np.einsum("gc...,gc...->g...", values, values)[:, None])


def factorise(
    term: Term, work: Work, tail: Array, head: Array, transform: Callable[[Array], Array]
) -> tuple[TileFactors, TileFactors]:
    """The factors of values over (group, step, pooled, *space), centred against cancellation."""
    centre = np.zeros(())
    if term == Term.SQUARE:
        apart = all(link.is_simultaneous for link in work.links)
        axes = (*(() if apart else (1,)), *range(3, tail.ndim))
        valid = ~np.isnan(tail)
        total = np.where(valid, tail, 0.0).sum(axis=axes, keepdims=True)
        centre = total / np.maximum(valid.sum(axis=axes, keepdims=True), 1)
    first = TileFactors(tail, centre, transform)
    return first, first if work.tail is work.head else TileFactors(head, centre, transform)


def products(
    term: Term, tail: TileFactors, head: TileFactors, link: Link
) -> tuple[Product, list[Product]]:
    """The product that counts a link's pairs, and those that add up to its term."""

    def columns(name: str) -> tuple[Array, Array]:
        first = merge_steps(getattr(tail, name)[:, link.tail])
        return first, first if mirrored else merge_steps(getattr(head, name)[:, link.head])

    mirrored = tail is head and link.is_simultaneous
    cross = Product(1.0 if term == Term.PRODUCT else -2.0, *columns("values"))
    fixed = tail.has_fixed_gaps and head.has_fixed_gaps  # then steps can be summed beforehand
    masks = (tail.fixed_mask, head.fixed_mask) if fixed else columns("mask")
    count = Product(cross.tail.shape[1] if fixed else 1.0, *masks)
    if term == Term.PRODUCT:
        return count, [cross]
    if fixed:
        first = tail.summed_squares(link.tail)
        squares = first, first if mirrored else head.summed_squares(link.head)
    else:
        squares = columns("squares")
    return count, [cross, Product(1.0, squares[0], masks[1]), Product(1.0, masks[0], squares[1])]


@kernel
def add_classified(found: Array, pairs: PairList, counts: Array, terms: Array) -> None:
    """Adds `counts` and `terms` (group, tail, head) to `found` (kind of sum, group, class)."""
    for group in range(len(terms)):
        counted = counts[min(group, len(counts) - 1)]
        for pair in range(len(pairs.kind)):
            i, j, kind = pairs.tail[pair], pairs.head[pair], pairs.kind[pair]
            count = np.rint(counted[i, j])
            if count > 0:
                found[COUNT, group, kind] += count
                found[DISTANCE, group, kind] += count * pairs.distance[pair]
                found[TERM, group, kind] += terms[group, i, j]
