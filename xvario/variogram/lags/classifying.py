"""The kernels that list the pairs between two runs of points, each with its class."""

from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import helper, kernel, kernel_beyond
from xvario.runtime.types import Array

# The columns of `ClassRule.cones`.
EAST, NORTH, UP, SINE_SQUARED, BAND_SQUARED = range(5)

LOOKUP_SIZE = 1024  # equal slices of the distances, each of which knows its first bin


class ClassRule(NamedTuple):
    """`PairClasses` as kernels read it. Lengths are chords; rounding slack is built in."""

    ndim: int
    radius: float  # of the sphere, or 0
    zero: float  # squared distances up to this are 0
    limits: Array  # bin k holds squared distances in (limits[k], limits[k + 1]]
    lookup: Array  # the first bin that each slice of the distances can fall in
    cones: Array  # (direction, column): its axis, and the limits of its cone and band
    cell: float  # the side of a map's cells, or 0
    half_cells: int
    durations: Array  # (time class, lower or upper), for points that carry their own time
    heights: Array  # (vertical class, lower or upper), for points that carry their own height


class PairList(NamedTuple):
    """Pairs of points, with one entry for each in every array."""

    tail: Array
    head: Array
    kind: Array  # the flat class
    distance: Array
    sign: Array  # -1 if the head is earlier, west or behind along the direction; 0 if level


@kernel
def classify_in_general(
    rule: ClassRule,
    tails: Array,
    heads: Array,
    given: Array,
    triangular: bool,
    row: Array,
    pairs: PairList,
) -> int:
    """Write `pairs` for `tails` (point, column) and `heads` (column, point); return how many.

    `given` (tail, head) holds the squared distances of another metric, or is empty. `row` (head,)
    is scratch.
    """
    limits = rule.limits
    bins = len(limits) - 1
    count = 0
    per_length = LOOKUP_SIZE / np.sqrt(limits[bins])
    needs_offset = len(rule.cones) > 0 or rule.cell > 0
    if rule.cell > 0:
        bins = (2 * rule.half_cells + 1) ** 2 // 2 + 1
    for i in range(len(tails)):
        _squared_distances(rule, tails, heads, given, i, row)
        for j in range(i + 1 if triangular else 0, len(row)):
            squared = row[j]
            if not limits[0] < squared <= limits[-1]:
                continue
            time_class = 0
            later = 0  # the sign of the lag in time, or else of that in height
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
                time_class = time_class * len(rule.heights) + level
                later = later or _sign(rise, 0.0)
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
            lead = _first_nonzero(east, north, up, rule.zero)
            for cone in range(max(len(rule.cones), 1)):
                if len(rule.cones):
                    axis = rule.cones[cone]
                    lead = east * axis[EAST] + north * axis[NORTH] + up * axis[UP]
                    aside = east * east + north * north + up * up - lead * lead - rule.zero
                    if aside > min(axis[SINE_SQUARED] * squared, axis[BAND_SQUARED]):
                        continue
                pairs.tail[count] = i
                pairs.head[count] = j
                pairs.distance[count] = distance
                pairs.kind[count] = (time_class * max(len(rule.cones), 1) + cone) * bins + lag
                pairs.sign[count] = later or _sign(lead, rule.zero)
                count += 1
    return count


@kernel_beyond(120_000)
def classify_by_lag(
    rule: ClassRule,
    tails: Array,
    heads: Array,
    given: Array,
    triangular: bool,
    row: Array,
    pairs: PairList,
) -> int:
    """Do as `classify_in_general` where the lag alone decides, with no unforeseeable branches.

    `tails` (point, column) and the other arguments are as there. For each tail, one loop keeps the
    heads within reach, one takes their distances, and one finds their bins and signs.
    """
    limits = rule.limits
    nearest = limits[0]
    farthest = limits[-1]
    zero = rule.zero
    count = np.uint64(0)  # unsigned indices spare the test for negative ones
    per_length = LOOKUP_SIZE / np.sqrt(farthest)
    for i in range(len(tails)):
        _squared_distances(rule, tails, heads, given, i, row)
        first = count
        for j in range(np.uint64(i + 1 if triangular else 0), np.uint64(len(row))):
            pairs.head[count] = j  # unless it is within reach, the next overwrites it
            pairs.distance[count] = row[j]
            count += np.uint64((nearest < row[j]) & (row[j] <= farthest))
        chords = pairs.distance[first:count]  # still squared
        tail_x = tails[i, 0]
        for pair in range(len(chords)):
            row[pair] = chords[pair]
            chords[pair] = np.sqrt(chords[pair]) if chords[pair] > zero else 0.0
        kept_heads = pairs.head[first:count]
        kinds = pairs.kind[first:count]
        signs = pairs.sign[first:count]
        for pair in range(len(chords)):
            lag = np.uint64(rule.lookup[np.uint32(np.int32(chords[pair] * per_length))])
            while row[pair] > limits[lag + np.uint64(1)]:
                lag += np.uint64(1)
            lead = heads[0, np.uint32(kept_heads[pair])] - tail_x
            kinds[pair] = lag
            signs[pair] = 2 * (lead > 0) - 1
            if lead * lead <= zero or rule.radius > 0:
                east, north, up = _offset(rule, tails, heads, i, kept_heads[pair], 0.0, False)
                lead = _first_nonzero(east, north, up, zero)
                signs[pair] = _sign(lead, zero)
        pairs.tail[first:count] = i
    if rule.radius > 0:  # from chords to arcs
        for pair in range(np.int64(count)):
            sine = min(pairs.distance[pair] / (2 * rule.radius), 1.0)
            pairs.distance[pair] = 2 * rule.radius * np.arcsin(sine)
    return int(np.int64(count))


@helper
def _squared_distances(
    rule: ClassRule, tails: Array, heads: Array, given: Array, i: int, row: Array
) -> None:
    """Write the squared distance from tail `i` to each head into `row`."""
    if given.size:
        for j in range(len(row)):
            row[j] = given[i, j]
        return
    for j in range(len(row)):
        row[j] = 0.0
    for axis in range(rule.ndim):
        here = tails[i, axis]
        there = heads[axis]
        for j in range(len(row)):
            row[j] += (there[j] - here) ** 2


@helper
def _sign(value: float, squared_tolerance: float) -> int:
    if value * value <= squared_tolerance:
        return 0
    return 1 if value > 0 else -1


@helper
def _first_nonzero(east: float, north: float, up: float, squared_tolerance: float) -> float:
    """Return the first part of an offset that is not zero, whose sign orients the pair."""
    if east * east > squared_tolerance:
        return east
    if north * north > squared_tolerance:
        return north
    return up


@helper
def _interval(limits: Array, lag: float) -> int:
    """Find the row of `limits` whose (lower, upper] holds the lag, or else return -1."""
    for index in range(len(limits)):
        if limits[index, 0] < lag <= limits[index, 1]:
            return index
    return -1


@helper
def _offset(
    rule: ClassRule, tails: Array, heads: Array, i: int, j: int, chord: float, to_scale: bool
) -> tuple[float, float, float]:
    """Return the offset from tail `i` to head `j` as east, north and up.

    On the sphere it is as seen at their midpoint. There only its signs are right, unless it is
    wanted `to_scale`: then its length is the `chord`.
    """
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
    """Find the flat cell of a variogram map for an offset, or -1 if it is off the map.

    Of two opposite cells, it is the first.
    """
    column = int(np.rint(east / rule.cell))
    line = int(np.rint(north / rule.cell))
    half = rule.half_cells
    side = 2 * half + 1
    if max(abs(column), abs(line)) > half:
        return -1
    cell = (line + half) * side + column + half
    return min(cell, side * side - 1 - cell)
