"""Exact quantiles of absolute increments in bounded memory, by narrowing a bracket.

Non-negative floats sort like their bit patterns. Each pass counts the increments within a class's
bracket into buckets of patterns, and the bucket that holds the wanted rank is the next bracket.
Once that holds few increments they are kept, and the rank is picked from them. The first buckets
are centred on the root mean square, so two passes usually do. Dowd's estimator is
1.099 median(|d|)², as in Mälicke (2022).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from xvario.runtime.compiled import helper, kernel
from xvario.runtime.types import Array, Attrs
from xvario.variogram.estimators.statistic import Increments, Statistic
from xvario.variogram.estimators.terms import COUNT, TERM

_INFINITY = int(np.array(np.inf).view(np.int64))  # above it lie only the patterns of NaN
_OCTAVE = 2**52  # the patterns from a number to its double
_PATTERN_BITS = 63  # all but the sign
_WITHOUT_SIGN = 2**_PATTERN_BITS - 1

# The first buckets span so many octaves, of which so many lie below the root mean square.
_FIRST_OCTAVES = 16
_OCTAVES_BELOW = 13

_LEAST, _GREATEST, _ABOVE = range(3)  # the columns of `_Tally.ends`
_KEPT_PER_BUCKET = 8  # a bracket with fewer than this, on average, keeps its increments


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


class _Slot(NamedTuple):
    """One slot of a `_Bracket`."""

    low: int
    high: int
    origin: int
    shift: int
    rank: int
    size: int
    following: int

    @classmethod
    def settled(cls, value: int, following: int) -> "_Slot":
        return cls(low=value, high=value, origin=0, shift=0, rank=0, size=0, following=following)


class _Tally(NamedTuple):
    """What one pass learns of the increments in each slot's bracket."""

    counts: Array  # (slot, bucket)
    ends: Array  # (slot, 3): the least and the greatest in the bracket, and the least above it
    kept: Array  # (slot or pattern, increment)


@dataclass(frozen=True, eq=False)
class Quantile(Statistic):
    """``factor * quantile ** power``, interpolated linearly as in `numpy.quantile`."""

    level: float
    factor: float = 1.0
    bits: int = 13

    needs_signs: ClassVar[bool] = False

    @property
    def passes(self) -> int:
        return 1 + math.ceil(_PATTERN_BITS / self.bits)

    @property
    def _most_kept(self) -> int:
        return _KEPT_PER_BUCKET * 2**self.bits

    def bytes_per_class(self, pairs: float) -> float:
        return 8 * 2**self.bits + 16 * min(pairs, self._most_kept)

    def settings(self) -> Attrs:
        return {**super().settings(), "percentile": 100 * self.level}

    def start(self, sums: Array) -> _Bracket:
        """Bracket all values, with the buckets placed about the root mean square."""
        size = np.rint(sums[COUNT].ravel()).astype(np.int64)
        rank = np.floor(self.level * np.maximum(size - 1, 0)).astype(np.int64)
        spread = np.sqrt(np.abs(sums[TERM].ravel()) / np.maximum(size, 1))
        origin = np.maximum(spread.view(np.int64) - _OCTAVES_BELOW * _OCTAVE, 0)
        zeros = np.zeros_like(size)
        shift = zeros + (_FIRST_OCTAVES * _OCTAVE).bit_length() - 1 - self.bits
        return _Bracket(
            low=zeros,
            high=zeros + _INFINITY,
            origin=origin,
            shift=shift,
            rank=rank,
            size=size,
            following=zeros,
        )

    def is_settled(self, state: _Bracket) -> bool:
        return not state.size.any()

    def gather(self, state: _Bracket, batches: Iterable[Increments]) -> _Tally:
        """Count the increments in each bracket into buckets, or keep them if they are few."""
        slots = len(state.size)
        keeps = state.size <= self._most_kept
        buckets = 1 if keeps.all() else 2**self.bits
        tally = _Tally(
            counts=np.zeros((slots, buckets), np.int64),
            ends=np.tile([_INFINITY, 0, _INFINITY + 1], (slots, 1)),
            kept=np.empty((2, state.size[keeps].sum()), np.int64),
        )
        used = 0
        for batch in batches:
            used = _count(tally, used, state, keeps, batch.slot, batch.value.view(np.int64))
        return tally._replace(kept=tally.kept[:, :used].copy())

    def merge(self, partials: Sequence[_Tally]) -> _Tally:
        counts, ends, kept = zip(*partials, strict=True)
        merged_ends = np.min(ends, axis=0)
        merged_ends[:, _GREATEST] = np.max(ends, axis=0)[:, _GREATEST]
        return _Tally(np.sum(counts, axis=0), merged_ends, np.concatenate(kept, axis=1))

    def advance(self, state: _Bracket, gathered: _Tally) -> _Bracket:
        """Narrow the bracket of each slot whose quantile is not yet known."""
        table = np.array(state)  # (field, slot)
        kept_slots, kept_patterns = gathered.kept
        by_slot = np.argsort(kept_slots, kind="stable")
        borders = kept_slots[by_slot].searchsorted(np.arange(len(state.size) + 1))
        for slot in np.flatnonzero(state.size):
            old = _Slot(*table[:, slot].tolist())
            kept = kept_patterns[by_slot[borders[slot] : borders[slot + 1]]]
            ends = gathered.ends[slot].tolist()
            table[:, slot] = self._narrowed(old, gathered.counts[slot], ends, kept)
        return _Bracket(*table)

    def _narrowed(self, old: _Slot, counts: Array, ends: list[int], kept: Array) -> _Slot:
        """Pick the wanted value if the pass revealed it, or else shrink to the bucket it is in."""
        least, greatest, above = ends
        if len(kept):
            value, following = np.append(np.sort(kept), above)[old.rank : old.rank + 2]
            return _Slot.settled(value, following)
        if least == greatest:
            return _Slot.settled(least, least if old.rank + 1 < old.size else above)
        cumulative = counts.cumsum()
        bucket, next_bucket = cumulative.searchsorted([old.rank, old.rank + 1], "right").tolist()
        if old.shift == 0:  # each bucket is one value
            following = old.origin + next_bucket if next_bucket < len(counts) else above
            return _Slot.settled(old.origin + bucket, following)
        low = least
        if bucket > 0:
            low = max(old.origin + (bucket << old.shift), least)
        high = greatest
        if bucket + 1 < len(counts):
            high = min(old.origin + ((bucket + 1) << old.shift) - 1, greatest)
        before_bucket = cumulative[bucket] - counts[bucket]
        return _Slot(
            low=low,
            high=high,
            origin=low,
            shift=max((high - low).bit_length() - self.bits, 0),
            rank=old.rank - before_bucket,
            size=counts[bucket],
            following=0,
        )

    def finish(self, sums: Array, state: _Bracket) -> dict[str, Array]:
        """Interpolate between the value of the wanted rank and that of the next."""
        fraction = (self.level * (np.rint(sums[COUNT].ravel()) - 1)) % 1
        value = state.low.view(float)
        following = np.where(fraction > 0, state.following.view(float), value)
        return {"estimate": self.factor * (value + fraction * (following - value)) ** self.power}


@kernel
def _count(
    tally: _Tally, used: int, bracket: _Bracket, keeps: Array, slots: Array, patterns: Array
) -> int:
    """Add `patterns` (run, increment), of signed values, to `tally`. Return how many it keeps.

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
def _add(
    tally: _Tally, used: int, bracket: _Bracket, keeps: Array, signed_slot: int, signed: int
) -> int:
    """Count or keep one increment if it is in its bracket, and return how many are kept now.

    Of those above the bracket, only the least is noted.
    """
    slot = np.uint64(signed_slot)
    pattern = signed & _WITHOUT_SIGN
    ends = tally.ends
    low = bracket.low[slot]
    # One test for both ends: as an unsigned number, what lies below `low` lies far above it.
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
        tally.kept[0, used] = slot
        tally.kept[1, used] = pattern
        return used + 1
    return used
