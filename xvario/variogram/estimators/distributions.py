"""Estimators that need more of the increments than a sum: extremes, histograms, or all of them.

Genton's is Qn² / 2, where Qn is 2.2191 times about the first quartile of the gaps between all
pairs of increments. It and Shannon's entropy are defined as in Mälicke (2022).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy

from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array, Attrs
from xvario.variogram.estimators.statistic import Increments, Statistic
from xvario.variogram.estimators.terms import COUNT, TERM

_QN_FACTOR = 2.2191  # makes Qn the standard deviation of normal values


def _extremes(slots: int, batches: Iterable[Increments]) -> Array:
    """Find the greatest -|d| and the greatest |d| in each slot, so both merge by a maximum."""
    extremes = np.full((2, slots), -np.inf)
    for batch in map(Increments.listed, batches):
        np.maximum.at(extremes[0], batch.slot, -np.abs(batch.value))
        np.maximum.at(extremes[1], batch.slot, np.abs(batch.value))
    return extremes


@dataclass(frozen=True, eq=False)
class MinMax(Statistic):
    """(max - min) / mean of the absolute increments."""

    @property
    def passes(self) -> int:
        return 1

    def gather(self, state: Array, batches: Iterable[Increments]) -> Array:
        return _extremes(state[COUNT].size, batches)

    def merge(self, partials: Sequence[Array]) -> Array:
        return np.max(partials, axis=0)

    def finish(self, sums: Array, state: Array) -> dict[str, Array]:
        negated_least, greatest = state
        mean = (sums[TERM] / sums[COUNT]).ravel()
        return {"estimate": (greatest + negated_least) / mean}


class _Histograms(NamedTuple):
    shape: tuple[int, int]  # groups and classes
    largest: Array | None  # each slot's upper edge, once it is known
    counts: Array | None = None


@dataclass(frozen=True, eq=False)
class Entropy(Statistic):
    """Shannon entropy in bits. A number of `bins` spans 0 to the variogram's largest increment."""

    bins: int | tuple[float, ...]

    @property
    def passes(self) -> int:
        return 2 if isinstance(self.bins, int) else 1

    @property
    def _count(self) -> int:
        return self.bins if isinstance(self.bins, int) else len(self.bins) - 1

    def bytes_per_class(self, pairs: float) -> float:
        return 16 * self._count

    def settings(self) -> Attrs:
        return {**super().settings(), "entropy_bins": self.bins}

    def start(self, sums: Array) -> _Histograms:
        largest = None if isinstance(self.bins, int) else np.empty(0)  # given edges need none
        return _Histograms(sums.shape[1:], largest)

    def gather(self, state: _Histograms, batches: Iterable[Increments]) -> Array:
        """Find each slot's largest increment if the edges are not yet known; else count them."""
        slots = state.shape[0] * state.shape[1]
        if state.largest is None:
            return _extremes(slots, batches)[1]
        counts = np.zeros(slots * self._count, np.int64)
        for batch in map(Increments.listed, batches):
            size = np.abs(batch.value)
            slot = batch.slot
            if isinstance(self.bins, int):
                index = (size / state.largest[slot] * self.bins).astype(np.int64)
            else:
                inside = (size >= self.bins[0]) & (size <= self.bins[-1])
                index = np.searchsorted(self.bins, size[inside], "right") - 1
                slot = slot[inside]
            np.add.at(counts, slot * self._count + np.minimum(index, self._count - 1), 1)
        return counts

    def merge(self, partials: Sequence[Array]) -> Array:
        """Add up counts, which are integers, or else take the greatest of the largest values."""
        are_counts = partials[0].dtype.kind == "i"
        return np.sum(partials, axis=0) if are_counts else np.max(partials, axis=0)

    def advance(self, state: _Histograms, gathered: Array) -> _Histograms:
        """Keep the counts, or give all classes of a group that group's largest increment."""
        if state.largest is not None:
            return state._replace(counts=gathered)
        largest = gathered.reshape(state.shape).max(axis=1)
        return state._replace(largest=np.where(largest > 0, largest, 1.0).repeat(state.shape[1]))

    def finish(self, sums: Array, state: _Histograms) -> dict[str, Array]:
        counts = np.asarray(state.counts).reshape(-1, self._count)
        shares = counts / counts.sum(axis=1, keepdims=True)
        return {"estimate": scipy.special.entr(shares).sum(axis=1) / np.log(2)}


@dataclass(frozen=True, eq=False)
class Collected(Statistic):
    """A function of all of a class's signed increments, or of a seeded sample of `max_pairs`."""

    function: Callable[[Array], float | tuple[float, ...]]
    max_pairs: int

    keyed: ClassVar[bool] = True
    outputs: ClassVar[tuple[str, ...]] = ("estimate", "sampled_pairs")

    @property
    def passes(self) -> int:
        return 1

    def bytes_per_class(self, pairs: float) -> float:
        return 16 * min(pairs, self.max_pairs)

    def settings(self) -> Attrs:
        return {**super().settings(), "max_pairs": self.max_pairs}

    def gather(self, state: Array, batches: Iterable[Increments]) -> tuple[Array, Array]:
        """Keep the slots and values of the increments whose key is under their class's share."""
        share = self.max_pairs / np.maximum(state[COUNT].ravel(), 1)
        parts = [(np.empty(0, np.int32), np.empty(0))]
        for batch in map(Increments.listed, batches):
            chosen = batch.key < share[batch.slot]
            parts.append((batch.slot[chosen].astype(np.int32), batch.value[chosen]))
        return self.merge(parts)

    def merge(self, partials: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        slots, values = zip(*partials, strict=True)
        return np.concatenate(slots), np.concatenate(values)

    def finish(self, sums: Array, state: tuple[Array, Array]) -> dict[str, Array]:
        """Call the function on each slot's sorted increments. The last output is their number."""
        slots, values = state
        sizes = np.bincount(slots, minlength=sums[COUNT].size)
        samples = np.split(values[np.argsort(slots, kind="stable")], sizes.cumsum()[:-1])
        results = np.full((len(self.outputs) - 1, len(sizes)), np.nan)
        for slot in np.flatnonzero(sizes):
            results[:, slot] = self.function(np.sort(samples[slot]))
        return dict(zip(self.outputs, [*results, sizes], strict=True))


@dataclass(frozen=True)
class OfAbsolute:
    """Wraps a user's estimator, which takes sorted absolute increments, to take signed ones."""

    function: Callable[[Array], float]

    def __call__(self, increments: Array) -> float:
        result = self.function(np.sort(np.abs(increments)))
        if np.size(result) != 1:
            raise ValueError(f"An estimator must return one number, not shape {np.shape(result)}.")
        return float(np.asarray(result).item())


def genton(increments: Array) -> float:
    """Compute half the square of Rousseeuw and Croux's Qn scale of sorted, signed increments."""
    if len(increments) < 2:
        return np.nan
    half = len(increments) // 2 + 1
    return (_QN_FACTOR * _kth_gap(increments, half * (half - 1) // 2)) ** 2 / 2


@kernel
def _kth_gap(values: Array, rank: int) -> float:
    """Find the `rank`-th smallest difference between two of the sorted `values` (value,).

    It bisects between `low` and `high`. One sweep counts the differences up to a trial, and finds
    the nearest ones below and above it. The bounds move to those, so the answer is exact.
    """
    low = 0.0
    high = values[-1] - values[0]
    while low < high:
        trial = (low + high) / 2
        if trial >= high:  # the bounds are neighbouring floats
            trial = low
        count = 0
        first = 0  # the earliest value within `trial` of the present one
        below = 0.0
        above = high
        for index in range(len(values)):
            while values[index] - values[first] > trial:
                first += 1
            count += index - first
            below = max(below, values[index] - values[first])
            if first:
                above = min(above, values[index] - values[first - 1])
        if count >= rank:
            high = below
        else:
            low = above
    return low
