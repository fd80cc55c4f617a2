"""What one task does with two tiles, whichever engine finds the pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array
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
    if recipe.is_weighted:
        tail, head = (tail.weighed(),) * 2 if head is tail else (tail.weighed(), head.weighed())
    work = pairing.of(tail, head)
    with task_settings():
        if len(work.tail.values) == 1:
            return recipe.engine(recipe.classes, recipe.statistic.term, work)
        return (_cross_products if recipe.statistic.term == Term.PRODUCT else _cross_sums)(
            recipe, work
        )


def _cross_products(recipe: PairRecipe, work: Work) -> Array:
    """The first variable at the tail times the second at the head; within a step, both ways."""

    def sums(first: int, links: Sequence[Link]) -> Array:
        tail, head = (
            work.tail.with_values(work.tail.values[[first]]),
            work.head.with_values(work.head.values[[1 - first]]),
        )
        return recipe.engine(
            recipe.classes, Term.PRODUCT, replace(work, tail=tail, head=head, links=links)
        )

    return sums(0, work.links) + sums(1, [link for link in work.links if link.is_simultaneous])


def _cross_sums(recipe: PairRecipe, work: Work) -> Array:
    """Sums for two variables from any engine, because 4ab = (a + b)² - (a - b)²."""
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
    """The range of each variable and group, or 0."""
    axes = tuple(range(2, values.ndim))
    high = np.fmax.reduce(values, axis=axes, initial=-np.inf)
    return np.maximum(high - np.fmin.reduce(values, axis=axes, initial=np.inf), 0.0)


def add_sums(*sums: Array) -> Array:
    return np.sum(sums, axis=0)


def gather(recipe: PairRecipe, state: object, pairing: Pairing, tail: Tile, head: Tile) -> object:
    statistic = recipe.statistic
    if statistic.is_settled(state):
        return None
    work = pairing.of(tail, head)
    if recipe.gathers_on_grid:
        batches = cast(PlanarGrid, recipe.engine).increments(recipe.classes, work)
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
