"""Exact quantiles of absolute increments in bounded memory, by narrowing a bracket.

Non-negative floats sort like their bit patterns. Each pass counts the increments within a class's
bracket into buckets of patterns, and the bucket that holds the wanted rank is the next bracket.
Once that holds few increments they are kept, and the rank is picked from them. The first buckets
are centred on the root mean square, so two passes usually do. Dowd's estimator is
1.099 median(|d|)², as in Mälicke (2022).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import helper, kernel
from xvario.runtime.types import Array, Attrs
from xvario.variogram.estimators.statistic import Increments, Statistic
from xvario.variogram.estimators.terms import COUNT, TERM

_INFINITY = int(np.array(np.inf).view(np.int64))  # above it lie only the patterns of NaN
_OCTAVE = 2**52
_LEAST, _GREATEST, _ABOVE = range(3)
_KEPT_PER_BUCKET = 8


class _Bracket(NamedTuple):
    """For each slot, in bit patterns: the wanted value lies from `low` to `high`.

    Bucket b begins at ``origin + (b << shift)``; the first and the last take all beyond them.
    """

    low: Array
    high: Array
    origin: Array
    shift: Array
    rank: Array  # of the wanted value among those in the bracket
    size: Array  # how many are in it; 0 once the wanted value, `low`, is known
    following: Array  # the value of the next rank, from then on


class _Tally(NamedTuple):
    counts: Array  # (slot, bucket)
    ends: Array  # (slot, 3): the least and the greatest in the bracket, and the least above it
    kept: Array  # (slot or pattern, increment)


@dataclass(frozen=True, eq=False)
class Quantile(Statistic):
    """``factor * quantile ** power``, interpolated linearly as in `numpy.quantile`."""

    level: float
    factor: float = 1.0
    bits: int = 13

    @property
    def passes(self) -> int:
        return 1 + -(-63 // self.bits)

    @property
    def _most_kept(self) -> int:
        return _KEPT_PER_BUCKET * 2**self.bits

    def bytes_per_class(self, pairs: float) -> float:
        return 8 * 2**self.bits + 16 * min(pairs, self._most_kept)

    def settings(self) -> Attrs:
        return {**super().settings(), "percentile": 100 * self.level}

    def start(self, sums: Array) -> _Bracket:
        size = np.rint(sums[COUNT].ravel()).astype(np.int64)
        rank = np.floor(self.level * np.maximum(size - 1, 0)).astype(np.int64)
        spread = np.sqrt(np.abs(sums[TERM].ravel()) / np.maximum(size, 1))
        origin = np.maximum(spread.view(np.int64) - 13 * _OCTAVE, 0)
        zeros = np.zeros_like(size)
        shift = zeros + (16 * _OCTAVE).bit_length() - 1 - self.bits
        return _Bracket(zeros, zeros + _INFINITY, origin, shift, rank, size, zeros)

    def is_settled(self, state: _Bracket) -> bool:
        return not state.size.any()

    def gather(self, state: _Bracket, batches: Iterable[Increments]) -> _Tally:
        keeps, slots = state.size <= self._most_kept, len(state.size)
        counts = np.zeros((slots, 1 if keeps.all() else 2**self.bits), np.int64)
        room = np.empty((2, state.size[keeps].sum()), np.int64)
        tally, used = _Tally(counts, np.tile([_INFINITY, 0, _INFINITY + 1], (slots, 1)), room), 0
        for batch in batches:
            used = _count(tally, used, state, keeps, batch.slot, batch.value.view(np.int64))
        return tally._replace(kept=room[:, :used].copy())

    def merge(self, partials: Sequence[_Tally]) -> _Tally:
        counts, ends, kept = zip(*partials, strict=True)
        widest = np.where([False, True, False], np.max(ends, axis=0), np.min(ends, axis=0))
        return _Tally(np.sum(counts, axis=0), widest, np.concatenate(kept, axis=1))

    def advance(self, state: _Bracket, gathered: _Tally) -> _Bracket:
        new, order = _Bracket(*np.array(state)), np.argsort(gathered.kept[0], kind="stable")
        borders = gathered.kept[0, order].searchsorted(np.arange(len(state.size) + 1))
        for slot in np.flatnonzero(state.size):
            own = _Bracket(*(each[slot] for each in state))
            kept = gathered.kept[1, order[borders[slot] : borders[slot + 1]]]
            found = self._narrowed(own, gathered.counts[slot], gathered.ends[slot].tolist(), kept)
            for array, value in zip(new, found, strict=True):
                array[slot] = value
        return new

    def _narrowed(
        self, old: _Bracket, counts: Array, ends: list[int], kept: Array
    ) -> tuple[int, ...]:
        """The next bracket of one slot."""
        least, greatest, above = ends
        rank, origin, shift = int(old.rank), int(old.origin), int(old.shift)
        if len(kept):
            value, following = np.append(np.sort(kept), above)[rank : rank + 2]
            return value, value, 0, 0, 0, 0, following
        if least == greatest:
            return least, least, 0, 0, 0, 0, least if rank + 1 < old.size else above
        reached = counts.cumsum()
        bucket, later = reached.searchsorted([rank, rank + 1], "right").tolist()
        if shift == 0:  # each bucket is one value
            following = origin + later if later < len(counts) else above
            return origin + bucket, origin + bucket, 0, 0, 0, 0, following
        low = max(origin + (bucket << shift) if bucket else 0, least)
        is_last = bucket + 1 == len(counts)
        high = greatest if is_last else min(origin + ((bucket + 1) << shift) - 1, greatest)
        shift = max(int(high - low).bit_length() - self.bits, 0)
        return low, high, low, shift, rank - reached[bucket] + counts[bucket], counts[bucket], 0

    def finish(self, sums: Array, state: _Bracket) -> dict[str, Array]:
        fraction = (self.level * (np.rint(sums[COUNT].ravel()) - 1)) % 1
        value = state.low.view(float)
        following = np.where(fraction > 0, state.following.view(float), value)
        return {"estimate": self.factor * (value + fraction * (following - value)) ** self.power}


@kernel
def _count(
    tally: _Tally, used: int, bracket: _Bracket, keeps: Array, slots: Array, patterns: Array
) -> int:
    """Adds `patterns` (run, increment), of signed values, to `tally`. Returns how many it keeps.

    `slots` (run,) are those of the runs, and `keeps` (slot,) says which keep and do not count.
    """
    if patterns.shape[1] == 1:  # an inner loop of one turn is slow
        for run in range(len(slots)):
            used = _add(tally, used, bracket, keeps, slots[run], patterns[run, 0])
        return used
    for run in range(len(slots)):
        for index in range(patterns.shape[1]):
            used = _add(tally, used, bracket, keeps, slots[run], patterns[run, index])
    return used


@helper
def _add(tally: _Tally, used: int, bracket: _Bracket, keeps: Array, own: int, signed: int) -> int:
    """As unsigned numbers, what lies below a range's start lies far beyond its end."""
    slot, pattern, ends = np.uint64(own), signed & (2**63 - 1), tally.ends
    low = bracket.low[slot]
    if np.uint64(pattern - low) >= np.uint64(ends[slot, _ABOVE] - low):
        return used
    if pattern > bracket.high[slot]:
        ends[slot, _ABOVE] = pattern
    elif not keeps[slot]:
        bucket = max(pattern - bracket.origin[slot], 0) >> bracket.shift[slot]
        tally.counts[slot, np.uint64(min(bucket, tally.counts.shape[1] - 1))] += 1
        if pattern < ends[slot, _LEAST]:
            ends[slot, _LEAST] = pattern
        if pattern > ends[slot, _GREATEST]:
            ends[slot, _GREATEST] = pattern
    elif bracket.size[slot]:
        if used == tally.kept.shape[1]:
            raise ValueError("The data changed between two readings of them.")
        tally.kept[0, used], tally.kept[1, used] = slot, pattern
        return used + 1
    return used
