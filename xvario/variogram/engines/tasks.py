"""What one task does with two tiles, whichever engine finds the pairs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array
from xvario.variogram.engines.increments import increments
from xvario.variogram.engines.tiles import TERM, Link, Term, Tile, Work
from xvario.variogram.estimators.means import Statistic
from xvario.variogram.lags.classes import PairClasses

Engine: TypeAlias = Callable[[PairClasses, Term, Work], Array]


@dataclass(frozen=True, eq=False)
class Job:
    classes: PairClasses
    statistic: Statistic
    engine: Engine


@dataclass(frozen=True, eq=False)
class Pairing:
    """All of `Work` but the tiles."""

    same: bool
    links: Sequence[Link]
    part: int
    parts: int

    def of(self, tail: Tile, head: Tile) -> Work:
        return Work(tail, head, self.same, self.links, self.part, self.parts)


def sum_pairs(job: Job, pairing: Pairing, tail: Tile, head: Tile) -> Array:
    work = pairing.of(tail, head)
    with task_settings():
        if len(work.tail.values) == 1:
            return job.engine(job.classes, job.statistic.term, work)
        return _cross_sums(job, work)


def _cross_sums(job: Job, work: Work) -> Array:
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
        return job.engine(job.classes, job.statistic.term, replace(work, tail=tail, head=head))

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


def gather(job: Job, state: Any, pairing: Pairing, tail: Tile, head: Tile) -> Any:
    statistic = job.statistic
    if statistic.is_settled(state):
        return None
    batches = increments(job.classes, pairing.of(tail, head), statistic.keyed)
    with task_settings():
        return statistic.gather(state, batches)


def merge(job: Job, *partials: Any) -> Any:
    return None if partials[0] is None else job.statistic.merge(partials)


def start(job: Job, sums: Array) -> Any:
    return job.statistic.start(sums)


def advance(job: Job, state: Any, gathered: Any) -> Any:
    return state if gathered is None else job.statistic.advance(state, gathered)
