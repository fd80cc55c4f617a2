"""Which class a pair of points belongs to. Every engine obeys this one rule.

A class is a time lag, a vertical lag, a direction and a bin of distance. Bins are compared as
squared chords, so no root is taken to place a pair. A direction is a cone about an axis, cut off by
a band.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xvario.geometry.boxes import box_gaps
from xvario.geometry.metric import DistanceMetric
from xvario.geometry.space import Space
from xvario.runtime.compiled import helper, kernel, kernel_beyond
from xvario.runtime.types import Array
from xvario.variogram.lags.directions import Direction, unit_vector

# The columns of `ClassRule.cones`.
EAST, NORTH, UP, SINE_SQUARED, BAND_SQUARED = range(5)

_LOOKUP_SIZE = 1024


class ClassRule(NamedTuple):
    """`PairClasses` as kernels read it. Lengths are chords; rounding slack is built in."""

    ndim: int
    radius: float  # of the sphere, or 0
    zero: float  # squared distances up to this are 0
    limits: Array  # bin k holds squared distances in (limits[k], limits[k + 1]]
    lookup: Array  # the first bin that each slice of the distances can fall in
    cones: Array
    cell: float  # the side of a map's cells, or 0
    half_cells: int
    durations: Array  # (time class, lower or upper), for points that carry their own time
    heights: Array  # (vertical class, lower or upper), for points that carry their own height


class PairList(NamedTuple):
    tail: Array
    head: Array
    kind: Array  # the flat class
    distance: Array
    sign: Array  # -1 if the head is earlier, west or behind along the direction; 0 if level


@dataclass(frozen=True, eq=False, kw_only=True)
class PairClasses:
    """Classes over (time lag, direction, bin); or, with `half_cells`, the cells of a map.

    `limits` are the bin edges, shifted so that distances within rounding error of one fall on
    its closed side. Points may have further columns: a height if there are `heights`, and then
    a time if there are `durations`, both scaled to be comparable with distance. Otherwise lags
    in time come from links between steps; and if `links_levels`, those steps are levels.
    """

    space: Space
    limits: Array
    tolerance: float
    slack: float = 0.0
    directions: Sequence[Direction] = ()
    time_classes: int = 1
    durations: Array | None = None
    time_scale: float = 1.0
    heights: Array | None = None
    height_scale: float = 1.0
    links_levels: bool = False
    cell: float = 0.0
    half_cells: int = 0
    metric: DistanceMetric | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        if self.cell:  # a pair lies in two opposite cells, and is stored in the first
            return self.time_classes, 1, (2 * self.half_cells + 1) ** 2 // 2 + 1
        levels = 1 if self.heights is None else len(self.heights)
        return self.time_classes, levels * max(len(self.directions), 1), len(self.limits) - 1

    @property
    def is_plain(self) -> bool:
        """Whether a pair's class within a link follows from its offset in space."""
        return self.metric is None and self.durations is None and self.heights is None

    @property
    def per_time_class(self) -> int:
        return self.shape[1] * self.shape[2]

    @property
    def size(self) -> int:
        return self.time_classes * self.per_time_class

    @cached_property
    def reach(self) -> float:
        """The longest chord of any pair."""
        return np.inf if self.metric else float(np.sqrt(self.rule.limits[-1]))

    @cached_property
    def rule(self) -> ClassRule:
        chords = np.where(self.limits < 0, -1.0, self.space.to_chord(self.limits))
        chords[self.limits >= np.pi * (self.space.radius or np.inf)] *= 1 + 1e-12  # antipodes
        starts = np.linspace(0, chords[-1], _LOOKUP_SIZE + 1)
        lookup = np.clip(np.searchsorted(chords, starts) - 2, 0, None)
        cones = [
            [
                *unit_vector(each.azimuth, each.dip),
                np.sin(np.radians(each.tolerance)) ** 2 * (1 + 4 * self.slack + 1e-9) + 1e-14,
                (self.space.to_chord(each.bandwidth) * (1 + self.slack + 1e-9)) ** 2
                if each.bandwidth
                else np.inf,
            ]
            for each in self.directions
        ]
        durations = np.empty((0, 2)) if self.durations is None else self.durations
        heights = np.empty((0, 2)) if self.heights is None else self.heights
        return ClassRule(
            ndim=self.space.ndim, radius=self.space.radius, zero=self.tolerance**2,
            limits=chords * np.abs(chords), lookup=lookup,
            cones=np.array(cones, dtype=np.float64).reshape(-1, 5),
            cell=self.cell * (1 + self.slack + 1e-9), half_cells=self.half_cells,
            durations=durations * self.time_scale, heights=heights * self.height_scale,
        )  # fmt: skip

    def within_reach(self, first: Array, second: Array) -> Array:
        """Whether boxes could hold a pair."""
        with np.errstate(invalid="ignore"):
            gaps = box_gaps(first, second)
        apart = np.linalg.norm(gaps[..., : self.space.ndim], axis=-1)
        near = (apart <= self.reach * (1 + 1e-9)) & np.isfinite(apart)
        return near & (gaps[..., self.space.ndim :] <= self.own_reaches).all(axis=-1)

    @cached_property
    def own_reaches(self) -> Array:
        """The longest lag along each further column of the points."""
        return np.array(
            [each.max() for each in (self.rule.heights, self.rule.durations) if len(each)]
        )

    def own_lags(self, tails: Array, heads: Array, pairs: PairList) -> Array:
        """Over (duration or height, pair), as far as the points carry them."""
        lags = np.zeros((2 * bool(len(self.own_reaches)), len(pairs.kind)))
        columns = [
            (-1, self.durations, self.time_scale),
            (self.space.ndim, self.heights, self.height_scale),
        ]
        for row, (column, limits, scale) in enumerate(columns):
            if limits is not None:
                lags[row] = np.abs(heads[pairs.head, column] - tails[pairs.tail, column]) / scale
        return lags

    def classify(self, tails: Array, heads: Array, triangular: bool = False) -> PairList:
        """The pairs in any class; if `triangular`, only those whose head is the later row."""
        capacity = len(tails) * len(heads) * max(len(self.directions), 1)
        pairs = PairList(*(np.empty(capacity, t) for t in ("i4", "i4", "i4", "f8", "i1")))
        given = np.empty((0, 0))
        if self.metric:
            given = self.metric.between(*(p[:, : self.space.ndim] for p in (tails, heads))) ** 2
        rule = self.rule
        is_by_lag = not (len(rule.cones) or rule.cell or len(rule.durations) or len(rule.heights))
        arguments = rule, tails, heads.T, given, triangular, np.empty(len(heads)), pairs
        count = (_classify_by_lag if is_by_lag else _classify)(*arguments)
        return PairList(*(column[:count] for column in pairs))


@kernel
def _classify(
    rule: ClassRule,
    tails: Array,
    heads: Array,
    given: Array,
    triangular: bool,
    row: Array,
    pairs: PairList,
) -> int:
    """Writes `pairs` for `tails` (point, column) and `heads` (column, point); returns how many.

    `given` (tail, head) holds the squared distances of another metric, or is empty. `row` (head,)
    is scratch.
    """
    limits, bins, count = rule.limits, len(rule.limits) - 1, 0
    per_length = _LOOKUP_SIZE / np.sqrt(limits[bins])
    needs_offset = len(rule.cones) > 0 or rule.cell > 0
    if rule.cell > 0:
        bins = (2 * rule.half_cells + 1) ** 2 // 2 + 1
    for i in range(len(tails)):
        _squared_distances(rule, tails, heads, given, i, row)
        for j in range(i + 1 if triangular else 0, len(row)):
            squared = row[j]
            if not limits[0] < squared <= limits[-1]:
                continue
            time_class, later = 0, 0
            if len(rule.durations):
                elapsed = heads[-1, j] - tails[i, -1]
                time_class = _interval(rule.durations, abs(elapsed))
                if time_class < 0:
                    continue
                later = _sign(elapsed, 0.0) if rule.durations[time_class, 0] >= 0 else 0
            if len(rule.heights):
                rise = heads[rule.ndim, j] - tails[i, rule.ndim]
                level = _interval(rule.heights, abs(rise))
                if level < 0:
                    continue
                time_class, later = (
                    time_class * len(rule.heights) + level,
                    later or _sign(rise, 0.0),
                )
            chord = np.sqrt(squared) if squared > rule.zero else 0.0
            distance = chord
            if rule.radius > 0:
                distance = 2 * rule.radius * np.arcsin(min(chord / (2 * rule.radius), 1.0))
            east, north, up = _offset(rule, tails, heads, i, j, chord, needs_offset)
            if rule.cell > 0:
                stretch = distance / chord if chord > 0 else 1.0
                lag = _map_cell(rule, east * stretch, north * stretch)
                if lag < 0:
                    continue
            else:
                lag = rule.lookup[int(chord * per_length)]
                while squared > limits[lag + 1]:
                    lag += 1
            lead = east if east * east > rule.zero else north if north * north > rule.zero else up
            for cone in range(max(len(rule.cones), 1)):
                if len(rule.cones):
                    axis = rule.cones[cone]
                    lead = east * axis[EAST] + north * axis[NORTH] + up * axis[UP]
                    aside = east * east + north * north + up * up - lead * lead - rule.zero
                    if aside > min(axis[SINE_SQUARED] * squared, axis[BAND_SQUARED]):
                        continue
                pairs.tail[count], pairs.head[count], pairs.distance[count] = i, j, distance
                pairs.kind[count] = (time_class * max(len(rule.cones), 1) + cone) * bins + lag
                pairs.sign[count] = later or _sign(lead, rule.zero)
                count += 1
    return count


@kernel_beyond(120_000)
def _classify_by_lag(
    rule: ClassRule,
    tails: Array,
    heads: Array,
    given: Array,
    triangular: bool,
    row: Array,
    pairs: PairList,
) -> int:
    """`_classify` where the lag alone decides, in loops with no branch that is hard to foresee.

    `tails` (point, column) and the other arguments are as there.
    """
    limits, count = rule.limits, np.uint64(0)
    nearest, farthest, zero = limits[0], limits[-1], rule.zero
    per_length = _LOOKUP_SIZE / np.sqrt(farthest)
    for i in range(len(tails)):
        _squared_distances(rule, tails, heads, given, i, row)
        first = count
        for j in range(np.uint64(i + 1 if triangular else 0), np.uint64(len(row))):
            pairs.head[count], pairs.distance[count] = j, row[j]  # the next may overwrite it
            count += np.uint64((nearest < row[j]) & (row[j] <= farthest))
        found, x = pairs.distance[first:count], tails[i, 0]
        for pair in range(len(found)):
            row[pair] = found[pair]
            found[pair] = np.sqrt(found[pair]) if found[pair] > zero else 0.0
        others, kinds, signs = (
            pairs.head[first:count],
            pairs.kind[first:count],
            pairs.sign[first:count],
        )
        for pair in range(len(found)):
            lag = np.uint64(rule.lookup[np.uint32(np.int32(found[pair] * per_length))])
            while row[pair] > limits[lag + np.uint64(1)]:
                lag += np.uint64(1)
            lead = heads[0, np.uint32(others[pair])] - x
            kinds[pair], signs[pair] = lag, 2 * (lead > 0) - 1
            if lead * lead <= zero or rule.radius > 0:
                east, north, up = _offset(rule, tails, heads, i, others[pair], 0.0, False)
                lead = east if east * east > zero else north if north * north > zero else up
                signs[pair] = _sign(lead, zero)
        pairs.tail[first:count] = i
    for pair in range(np.int64(count) * (rule.radius > 0)):
        sine = min(pairs.distance[pair] / (2 * rule.radius), 1.0)
        pairs.distance[pair] = 2 * rule.radius * np.arcsin(sine)
    return int(np.int64(count))


@helper
def _squared_distances(
    rule: ClassRule, tails: Array, heads: Array, given: Array, i: int, row: Array
) -> None:
    if given.size:
        for j in range(len(row)):
            row[j] = given[i, j]
        return
    for j in range(len(row)):
        row[j] = 0.0
    for axis in range(rule.ndim):
        here, there = tails[i, axis], heads[axis]
        for j in range(len(row)):
            row[j] += (there[j] - here) ** 2


@helper
def _sign(value: float, squared_tolerance: float) -> int:
    return 0 if value * value <= squared_tolerance else 1 if value > 0 else -1


@helper
def _interval(limits: Array, lag: float) -> int:
    for index in range(len(limits)):
        if limits[index, 0] < lag <= limits[index, 1]:
            return index
    return -1


@helper
def _offset(
    rule: ClassRule, tails: Array, heads: Array, i: int, j: int, chord: float, to_scale: bool
) -> tuple[float, float, float]:
    """East, north and up; on the sphere, as seen at the midpoint."""
    if rule.radius == 0:
        north = heads[1, j] - tails[i, 1] if rule.ndim > 1 else 0.0
        up = heads[2, j] - tails[i, 2] if rule.ndim > 2 else 0.0
        return heads[0, j] - tails[i, 0], north, up
    east = (tails[i, 0] * heads[1, j] - tails[i, 1] * heads[0, j]) / rule.radius
    north = heads[2, j] - tails[i, 2]
    if not to_scale:
        return east, north, 0.0
    north *= np.sqrt(max(1 - (chord / (2 * rule.radius)) ** 2, 0.0))
    length = np.sqrt(east * east + north * north)
    if length <= 1e-9 * chord:  # the midpoint is a pole, where every way is north or south
        onward = (heads[0, j], heads[1, j], heads[2, j]) > (tails[i, 0], tails[i, 1], tails[i, 2])
        return 0.0, chord if onward else -chord, 0.0
    return east * chord / length, north * chord / length, 0.0


@helper
def _map_cell(rule: ClassRule, east: float, north: float) -> int:
    column, line = int(np.rint(east / rule.cell)), int(np.rint(north / rule.cell))
    half, side = rule.half_cells, 2 * rule.half_cells + 1
    if max(abs(column), abs(line)) > half:
        return -1
    cell = (line + half) * side + column + half
    return min(cell, side * side - 1 - cell)
