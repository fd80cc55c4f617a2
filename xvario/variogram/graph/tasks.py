"""What one task does with two tiles, whichever engine finds the pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array
from xvario.variogram.engines import unsigned
from xvario.variogram.engines.grid import PlanarGrid
from xvario.variogram.engines.increments import increments
from xvario.variogram.engines.tiles import Engine, Tile, Work
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.estimators.terms import TERM, Term
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.links import Link


@dataclass(frozen=True, eq=False, kw_only=True)
class PairRecipe:
    """What every task of a variogram's graph knows."""

    classes: PairClasses
    statistic: Statistic
    engine: Engine
    is_weighted: bool

    @property
    def gathers_on_grid(self) -> bool:
        """Tell whether increments come from the grid, which is faster but gives them no keys."""
        return isinstance(self.engine, PlanarGrid) and not self.statistic.keyed


@dataclass(frozen=True, eq=False)
class Pairing:
    """All of `Work` but the tiles."""

    same: bool
    links: Sequence[Link]
    part: int
    parts: int

    def of(self, tail: Tile, head: Tile) -> Work:
        return Work(tail, head, self.same, self.links, self.part, self.parts)


def sum_pairs(recipe: PairRecipe, pairing: Pairing, tail: Tile, head: Tile) -> Array:
    """Return the raw sums of the pairs between two tiles, of one variable or of two."""
    if recipe.is_weighted:
        is_one_tile = head is tail  # engines save work where they see that
        tail = tail.weighed()
        head = tail if is_one_tile else head.weighed()
    work = pairing.of(tail, head)
    with task_settings():
        if len(work.tail.values) == 1:
            return recipe.engine(recipe.classes, recipe.statistic.term, work)
        if recipe.statistic.term == Term.PRODUCT:
            return _cross_products(recipe, work)
        return _cross_sums(recipe, work)


def _cross_products(recipe: PairRecipe, work: Work) -> Array:
    """Sum the first variable at the tail times the second at the head; in one step, both ways."""

    def sums(at_tail: int, at_head: int, links: Sequence[Link]) -> Array:
        tail = work.tail.with_values(work.tail.values[[at_tail]])
        head = work.head.with_values(work.head.values[[at_head]])
        return recipe.engine(
            recipe.classes, Term.PRODUCT, replace(work, tail=tail, head=head, links=links)
        )

    simultaneous = [link for link in work.links if link.is_simultaneous]
    return sums(0, 1, work.links) + sums(1, 0, simultaneous)


def _cross_sums(recipe: PairRecipe, work: Work) -> Array:
    """Sum the products ab of two variables' increments, as ((a + b)² - (a - b)²) / 4.

    So any engine that sums squares gives cross-variograms too.
    """
    spreads = np.maximum(_spread(work.tail.values), _spread(work.head.values))
    spreads[spreads == 0] = 1.0
    scales = 2.0 ** -np.round(np.log2(spreads))  # or the larger variable would drown the other

    def combined(tile: Tile, sign: int) -> Tile:
        first, second = (
            values * scale.reshape(-1, *(1,) * (values.ndim - 1))
            for values, scale in zip(tile.values, scales, strict=True)
        )
        return tile.with_values((first + sign * second)[None])

    def sums(sign: int) -> Array:
        tail = combined(work.tail, sign)
        head = tail if work.head is work.tail else combined(work.head, sign)
        return recipe.engine(
            recipe.classes, recipe.statistic.term, replace(work, tail=tail, head=head)
        )

    result = sums(+1)
    result[TERM] = (result[TERM] - sums(-1)[TERM]) / (4 * scales.prod(axis=0)[:, None])
    return result


def _spread(values: Array) -> Array:
    """Find the range of the values of each variable and group, or 0 if there are none."""
    axes = tuple(range(2, values.ndim))
    high = np.fmax.reduce(values, axis=axes, initial=-np.inf)
    return np.maximum(high - np.fmin.reduce(values, axis=axes, initial=np.inf), 0.0)


def add_sums(*sums: Array) -> Array:
    return np.sum(sums, axis=0)


def gather(recipe: PairRecipe, state: object, pairing: Pairing, tail: Tile, head: Tile) -> object:
    """Reduce the increments between two tiles, or return None if the estimator needs no more."""
    statistic = recipe.statistic
    if statistic.is_settled(state):
        return None
    work = pairing.of(tail, head)
    if recipe.gathers_on_grid:
        batches = cast(PlanarGrid, recipe.engine).increments(recipe.classes, work)
    elif not statistic.needs_signs and unsigned.applies(recipe.classes, work):
        batches = unsigned.increments(recipe.classes, work)
    else:
        batches = increments(recipe.classes, work, statistic.keyed)
    with task_settings():
        return statistic.gather(state, batches)


def merge(recipe: PairRecipe, *partials: object) -> object:
    return None if partials[0] is None else recipe.statistic.merge(partials)


def start(recipe: PairRecipe, sums: Array) -> object:
    return recipe.statistic.start(sums)


def advance(recipe: PairRecipe, state: object, gathered: object) -> object:
    return state if gathered is None else recipe.statistic.advance(state, gathered)
