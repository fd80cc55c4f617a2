"""Estimators that need only a sum over pairs, and the protocol that the others extend."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from xvario.runtime.types import Array
from xvario.variogram.engines.increments import Increments
from xvario.variogram.engines.tiles import COUNT, TERM, Term


@dataclass(frozen=True, eq=False)
class Statistic:
    """An estimator, independent of the engine that finds the pairs.

    The first pass sums `term`, and `start` turns the sums into a state. Each of `passes` more
    runs `gather` on every task's increments, then `merge`, then `advance`. `finish` gives
    arrays over (group, class). `power` is that of the data's units in the result.
    """

    name: str
    term: Term = field(default=Term.SQUARE, kw_only=True)
    power: int = field(default=2, kw_only=True)

    keyed: ClassVar[bool] = False
    outputs: ClassVar[tuple[str, ...]] = ("estimate",)

    @property
    def passes(self) -> int:
        return 0

    def bytes_per_class(self, pairs: float) -> float:
        return 32

    def settings(self) -> dict[str, Any]:
        return {"estimator": self.name}

    def start(self, sums: Array) -> Any:
        return sums

    def is_settled(self, state: Any) -> bool:
        return False

    def gather(self, state: Any, batches: Iterable[Increments]) -> Any:
        raise NotImplementedError

    def merge(self, partials: Sequence[Any]) -> Any:
        raise NotImplementedError

    def advance(self, state: Any, gathered: Any) -> Any:
        return gathered

    def finish(self, sums: Array, state: Any) -> dict[str, Array]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Mean(Statistic):
    """A function of the mean term and the number of pairs."""

    formula: Callable[[Array, Array], Array]

    def finish(self, sums: Array, state: Any) -> dict[str, Array]:
        return {"estimate": self.formula(sums[TERM] / sums[COUNT], sums[COUNT])}


def _half(mean: Array, count: Array) -> Array:
    return np.maximum(mean, 0.0) / 2  # products can round to just below zero


def _signed_half(mean: Array, count: Array) -> Array:
    return mean / 2


def _itself(mean: Array, count: Array) -> Array:
    return mean


def cressie_bias(count: Array) -> Array:
    return 0.457 + 0.494 / count + 0.045 / count**2


def _cressie(mean: Array, count: Array) -> Array:
    return mean**4 / (2 * cressie_bias(count))


MATHERON = Mean("matheron", _half)
CROSS_MATHERON = Mean("matheron", _signed_half)
CRESSIE = Mean("cressie", _cressie, term=Term.ROOT)
MADOGRAM = Mean("madogram", _half, term=Term.ABSOLUTE, power=1)
COVARIANCE = Mean("covariance", _itself, term=Term.PRODUCT)
FOURTH_MOMENT = Mean("fourth moment", _itself, term=Term.QUARTIC, power=4)
