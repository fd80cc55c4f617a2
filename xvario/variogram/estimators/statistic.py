"""Estimator: a term for each pair, a merge of raw sums, and a final step.

An estimator never sees how pairs are found. Matheron's, for one, sums (a - b)², and its final
step divides by twice the count. Nothing is divided before that, so any split of the pairs into
tasks gives the same result. An estimator that is no function of sums, such as a median, asks for
further passes over the increments a - b.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import numpy as np

from xvario.runtime.types import Array, Attrs
from xvario.variogram.estimators.terms import KINDS_OF_SUM, Term

State = TypeVar("State")  # what an estimator knows between passes
Partial = TypeVar("Partial")  # what it learns from the increments of one task


class Increments(NamedTuple):
    """Signed differences, in runs that share a flat (group, class) slot. NaN is a gap."""

    slot: Array  # (run,)
    value: Array  # (run, increment)
    key: Array  # a random number for each, or no rows

    def listed(self) -> "Increments":
        """Drop the gaps, and flatten all three arrays to run over (increment,)."""
        is_valid = ~np.isnan(self.value)
        slots = np.broadcast_to(self.slot[:, None], is_valid.shape)
        keys = self.key[is_valid] if len(self.key) else self.key
        return Increments(slots[is_valid], self.value[is_valid], keys)


@dataclass(frozen=True, eq=False)
class Statistic(Generic[State, Partial]):
    """The first pass sums `term`, and `start` turns the sums into a state.

    Each of `passes` more runs `gather` on every task's increments, then `merge`, then `advance`.
    `finish` gives arrays over (group, class). `power` is that of the data's units in the result.
    """

    name: str
    term: Term = field(default=Term.SQUARE, kw_only=True)
    power: int = field(default=2, kw_only=True)

    keyed: ClassVar[bool] = False
    needs_signs: ClassVar[bool] = True  # of the increments; without them, pairs are listed faster
    outputs: ClassVar[tuple[str, ...]] = ("estimate",)

    @property
    def passes(self) -> int:
        """Give the most passes over the increments that follow the sums."""
        return 0

    def bytes_per_class(self, pairs: float) -> float:
        """Estimate the memory that a class with so many pairs takes while it is computed."""
        return 8 * KINDS_OF_SUM

    def settings(self) -> Attrs:
        """Give the attributes that a result records of the estimator."""
        return {"estimator": self.name}

    def start(self, sums: Array) -> State:
        """Make the first state from the raw sums, over (kind of sum, group, class)."""
        return cast(State, sums)

    def is_settled(self, state: State) -> bool:
        """Tell whether the remaining passes can be skipped."""
        return False

    def gather(self, state: State, batches: Iterable[Increments]) -> Partial:
        """Reduce one task's increments to what this pass needs of them."""
        raise NotImplementedError

    def merge(self, partials: Sequence[Partial]) -> Partial:
        """Combine what several tasks gathered."""
        raise NotImplementedError

    def advance(self, state: State, gathered: Partial) -> State:
        """Make the next state from what all tasks gathered."""
        return cast(State, gathered)

    def finish(self, sums: Array, state: State) -> dict[str, Array]:
        """Compute each of the `outputs` from the raw sums and the last state."""
        raise NotImplementedError
