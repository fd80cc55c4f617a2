"""Exact quantiles of absolute increments in bounded memory, by refining a histogram.

Non-negative floats sort like their bit patterns, so each pass fixes twelve more bits. Dowd's
estimator is 1.099 median(|d|)², as in Mälicke (2022).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array, Attrs
from xvario.variogram.estimators.statistic import Increments, Statistic
from xvario.variogram.estimators.terms import COUNT

_LARGEST = np.iinfo(np.int64).max


class _Bracket(NamedTuple):
    """For each slot: the bit patterns between which the wanted value lies."""

    low: Array
    high: Array
    rank: Array  # of the wanted value among those in the bracket
    size: Array
    above: Array  # the least value beyond the bracket


class _Buckets(NamedTuple):
    counts: Array
    least: Array
    greatest: Array


@dataclass(frozen=True, eq=False)
class Quantile(Statistic):
    """``factor * quantile ** power``, interpolated linearly as in `numpy.quantile`."""

    level: float
    factor: float = 1.0
    bits: int = 12

    @property
    def passes(self) -> int:
        return -(-63 // self.bits)

    def bytes_per_class(self, pairs: float) -> float:
        return 24 * 2**self.bits

    def settings(self) -> Attrs:
        return {**super().settings(), "percentile": 100 * self.level}

    def start(self, sums: Array) -> _Bracket:
        size = sums[COUNT].ravel().astype(np.int64)
        rank = np.floor(self.level * np.maximum(size - 1, 0)).astype(np.int64)
        zeros = np.zeros_like(size)
        return _Bracket(zeros, np.where(size > 0, _LARGEST, 0), rank, size, zeros + _LARGEST)

    def is_settled(self, state: _Bracket) -> bool:
        return bool((state.low == state.high).all())

    def gather(self, state: _Bracket, batches: Iterable[Increments]) -> _Buckets:
        shape = (len(state.low), 2**self.bits)
        buckets = _Buckets(np.zeros(shape, np.int64), np.full(shape, _LARGEST), np.full(shape, -1))
        widths = [int(width).bit_length() for width in state.high - state.low]
        shifts = np.maximum(np.array(widths) - self.bits, 0)
        for batch in batches:
            _fill(buckets, state, shifts, batch.slot, np.abs(batch.value).view(np.int64))
        return buckets

    def merge(self, partials: Sequence[_Buckets]) -> _Buckets:
        count, least, greatest = zip(*partials, strict=True)
        return _Buckets(np.sum(count, axis=0), np.min(least, axis=0), np.max(greatest, axis=0))

    def advance(self, state: _Bracket, gathered: _Buckets) -> _Bracket:
        reached = gathered.counts.cumsum(axis=1)
        bucket = (reached > state.rank[:, None]).argmax(axis=1)
        chosen = np.arange(len(bucket)), bucket
        later = np.arange(reached.shape[1]) > bucket[:, None]
        narrowed = _Bracket(
            gathered.least[chosen],
            gathered.greatest[chosen],
            state.rank - (reached - gathered.counts)[chosen],
            gathered.counts[chosen],
            np.minimum(state.above, gathered.least.min(axis=1, where=later, initial=_LARGEST)),
        )
        return _Bracket(*np.where(state.size > 0, narrowed, state))

    def finish(self, sums: Array, state: _Bracket) -> dict[str, Array]:
        fraction = (self.level * (sums[COUNT].ravel() - 1)) % 1
        tied = (state.rank + 1 < state.size) | (fraction == 0)
        value, following = state.low.view(float), np.where(tied, state.low, state.above).view(float)
        return {"estimate": self.factor * (value + fraction * (following - value)) ** self.power}


@kernel
def _fill(
    buckets: _Buckets, bracket: _Bracket, shifts: Array, slots: Array, patterns: Array
) -> None:
    """Adds to `buckets` (slot, bucket) those of `patterns` (increment,) that are in the bracket."""
    for index in range(len(slots)):
        slot, pattern = slots[index], patterns[index]
        if bracket.low[slot] <= pattern <= bracket.high[slot]:
            bucket = (pattern - bracket.low[slot]) >> shifts[slot]
            buckets.counts[slot, bucket] += 1
            buckets.least[slot, bucket] = min(buckets.least[slot, bucket], pattern)
            buckets.greatest[slot, bucket] = max(buckets.greatest[slot, bucket], pattern)
