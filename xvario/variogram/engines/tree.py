"""Many points: a walk over pairs of tree nodes.

A pair of nodes is dropped if it is out of reach, added whole from its moments if all its
distances fall in one bin, and else split (Jarvis, Bernstein and Jain 2004). For nodes with sizes
n, mean values m and centred sums of squares S,

    Σ (a - b)² = n₂ S₁ + n₁ S₂ + n₁ n₂ (m₁ - m₂)².

With weights, n is their sum, and m and S are weighted.
So counts and terms are exact; the mean distance is a series, and good to 0.1%.
"""

from typing import NamedTuple

import numpy as np

from xvario.geometry.tree import Tree
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import (
    WIDTH,
    Lanes,
    fma,
    load,
    padded,
    rough_sqrt,
    splat,
    sqrt,
    store,
    where,
)
from xvario.runtime.types import Array
from xvario.variogram.engines.tiles import Work, add_link
from xvario.variogram.estimators.terms import (
    COUNT,
    DISTANCE,
    TERM,
    WEIGHT,
    Term,
    pair_term,
)
from xvario.variogram.lags.classes import BAND_SQUARED, EAST, NORTH, SINE_SQUARED, UP, PairClasses

# On the sphere a polynomial turns chords into arcs, which holds up to this many radii.
LONGEST_ARC = 1.8835

_VALUE, _WEIGHT = 3, 4  # the rows after x, y and z
_HEAD_LEAF = 64
_SEED_NODES = 64
_WHOLE_RATIO = 0.2  # the largest radius over distance for which the mean distance is expanded
_OUTSIDE, _PARTLY, _INSIDE = range(3)
_LANE_NUMBERS = np.arange(float(WIDTH))

_Tally = tuple[Lanes, Lanes, Lanes, Lanes]  # count, distance, term and weight


class _Cloud(NamedTuple):
    """A tree with one column of values. Lengths are in units of the reach."""

    table: Array  # (x, y, z, value or weight, point); x is NaN where the value is missing
    start: Array
    stop: Array
    boxes: Array
    population: Array
    size: Array  # the sum of the weights
    mean: Array
    scatter: Array  # centred sums of products of the first four rows


class _WalkRule(NamedTuple):
    term: int
    limits: Array
    cone: Array  # empty for all directions
    zero: float
    is_flat: bool
    radius: float  # of the sphere, or 0
    arc_series: Array  # arc / chord, as a polynomial in the squared chord


def tree_sums(classes: PairClasses, term: Term, work: Work) -> Array:
    sums = work.empty_sums(classes)
    if not len(work.tail.sites) or not len(work.head.sites):
        return sums
    unit = 2.0 ** np.ceil(np.log2(classes.reach))  # a power of two rounds nothing
    queries = _queries(classes, term, unit)
    bins, stack = classes.shape[2], np.empty((256, 2), np.int64)
    weighted = None if work.tail.weights is None else True
    for link in work.links:
        unordered = work.same and link.is_simultaneous
        seeds = _seed_pairs(work, unordered)
        tails, heads = work.tail.at(link.tail), work.head.at(link.head)
        weights = work.tail.weights_at(link.tail), work.head.weights_at(link.head)
        totals = np.zeros((len(tails), len(queries), bins + 1, work.kinds_of_sum, WIDTH))
        for index in np.ndindex(tails.shape[:2]):
            first, second = (1.0 if each is None else each[index] for each in weights)
            tail = head = _cloud(work.tail.tree, tails[index], first, unit)
            if not (unordered and work.head is work.tail):
                head = _cloud(work.head.tree, heads[index], second, unit)
            for query, total in zip(queries, totals[index[0]], strict=True):
                _walk(query, tail, head, seeds, unordered, weighted, stack, total)
        found = totals[:, :, :bins].sum(axis=-1).reshape(len(tails), -1, work.kinds_of_sum)
        found[..., DISTANCE] *= unit
        add_link(sums, classes, link, found.transpose(2, 0, 1))
    return sums


def _queries(classes: PairClasses, term: Term, unit: float) -> list[_WalkRule]:
    rule, series = classes.rule, np.ones(6)
    if rule.radius:
        chords = np.sqrt((1 - np.cos(np.linspace(0.01, np.pi, 64))) / 2) * classes.reach
        chords = np.minimum(chords, 2 * rule.radius)
        series = np.polynomial.polynomial.polyfit(
            (chords / unit) ** 2, classes.space.to_lag(chords) / chords, 5
        )
    cones = rule.cones * [1, 1, 1, 1, unit**-2]
    limits = np.append(rule.limits, rule.limits[-1]) / unit**2  # bins are taken two at a time
    return [
        _WalkRule(
            int(term), limits, cone, rule.zero / unit**2, rule.ndim < 3, rule.radius / unit, series
        )
        for cone in (cones if len(cones) else [np.empty(0)])
    ]


def _seed_pairs(work: Work, unordered: bool) -> Array:
    tails, heads = (
        tile.tree.level(max(len(tile.sites) // _SEED_NODES, WIDTH))
        for tile in (work.tail, work.head)
    )
    pairs = np.stack(np.meshgrid(tails, heads, indexing="ij"), axis=-1).reshape(-1, 2)
    pairs = pairs[pairs[:, 0] <= pairs[:, 1]] if unordered else pairs
    return pairs[np.random.default_rng(0).permutation(len(pairs))[work.part :: work.parts]]


def _cloud(tree: Tree, values: Array, weights: Array | float, unit: float) -> _Cloud:
    (size, ndim), nodes = tree.points.shape, len(tree.start)
    table, boxes = np.full((5, padded(size)), np.nan), np.zeros((nodes, 2, 3))
    table[:ndim, :size], table[ndim:_VALUE], table[_VALUE, :size] = tree.points.T / unit, 0, values
    table[0, np.isnan(table[_VALUE])] = np.nan
    table[_WEIGHT, :size], table[_WEIGHT, size:] = weights, 0.0
    boxes[..., :ndim] = tree.boxes / unit
    moments = np.zeros(nodes), np.zeros(nodes), np.zeros((nodes, 4)), np.zeros((nodes, 4, 4))
    cloud = _Cloud(table, tree.start, tree.stop, boxes, *moments)
    _fill_moments(cloud)
    return cloud


@kernel
def _fill_moments(cloud: _Cloud) -> None:
    """Writes `population` and `size` (node,), `mean` (node, row) and `scatter` (node, row, row)."""
    nodes = len(cloud.start)
    for node in range(nodes - 1, -1, -1):
        if node >= nodes // 2:
            for point in range(cloud.start[node], cloud.stop[node]):
                if not np.isnan(cloud.table[0, point]):
                    cloud.population[node] += 1
                    if cloud.table[_WEIGHT, point]:
                        _absorb(cloud, node, cloud.table[_WEIGHT, point], cloud.table[:, point])
            continue
        for child in range(2 * node + 1, 2 * node + 3):
            cloud.population[node] += cloud.population[child]
            if cloud.size[child]:
                _absorb(cloud, node, cloud.size[child], cloud.mean[child])
                for i in range(4):
                    for j in range(4):
                        cloud.scatter[node, i, j] += cloud.scatter[child, i, j]


@helper
def _absorb(cloud: _Cloud, node: int, count: float, mean: Array) -> None:
    """The update of Chan, Golub and LeVeque, which no offset can upset."""
    own, share = cloud.mean[node], count / (cloud.size[node] + count)
    weight = cloud.size[node] * share
    for i in range(4):
        for j in range(4):
            cloud.scatter[node, i, j] += weight * (mean[i] - own[i]) * (mean[j] - own[j])
    for i in range(4):
        own[i] += share * (mean[i] - own[i])
    cloud.size[node] += count


@kernel
def _walk(
    query: _WalkRule,
    tail: _Cloud,
    head: _Cloud,
    seeds: Array,
    unordered: bool,
    weighted: bool | None,
    stack: Array,
    totals: Array,
) -> None:
    """Adds to `totals` (bin, kind of sum, lane) all pairs below `seeds` (seed, tail or head node).

    `stack` (entry, tail or head node) is scratch. `weighted` is True or None, which differ in type,
    so that each gets its own machine code.
    """
    limits, bins = query.limits, len(query.limits) - 2
    is_common = query.is_flat and query.term == Term.SQUARE and not len(query.cone)
    for seed in range(len(seeds)):
        top = _push(stack, 0, seeds[seed, 0], seeds[seed, 1])
        while top:
            top -= 1
            a, b = stack[top, 0], stack[top, 1]
            if tail.population[a] == 0 or head.population[b] == 0:
                continue
            near, far, tail_size, head_size = _separation(tail.boxes[a], head.boxes[b])
            if near > limits[bins] or far <= limits[0]:
                continue
            first, last = 0, 0
            for edge in range(1, bins):
                first += near > limits[edge]
                last += far > limits[edge]
            diagonal = unordered and a == b
            tail_is_leaf = a >= len(tail.start) // 2
            head_is_leaf = head.stop[b] - head.start[b] <= _HEAD_LEAF
            side = _INSIDE
            if len(query.cone):
                side = _side(
                    query, tail.boxes[a], head.boxes[b], np.sqrt(tail_size) + np.sqrt(head_size)
                )
            if side == _OUTSIDE:
                continue
            in_one_bin = limits[first] < near and far <= limits[first + 1] and side == _INSIDE
            is_distant = max(tail_size, head_size) < _WHOLE_RATIO**2 * (near + far) / 2
            if in_one_bin and is_distant and query.term <= Term.PRODUCT:
                _add_whole(query, tail, a, head, b, totals[first])
            elif tail_is_leaf and head_is_leaf:
                for lag in range(first, last + 1, 2):
                    # The same call twice: in the first, the compiler drops the loop's branches.
                    if is_common and not diagonal:
                        _add_leaves(query, tail, a, head, b, False, lag, totals, True, weighted)
                    else:
                        _add_leaves(query, tail, a, head, b, diagonal, lag, totals, False, weighted)
            elif diagonal:
                top = _push(stack, top, 2 * a + 1, 2 * a + 1)
                top = _push(stack, top, 2 * a + 1, 2 * a + 2)
                top = _push(stack, top, 2 * a + 2, 2 * a + 2)
            elif head_is_leaf or (not tail_is_leaf and tail_size > head_size):
                top = _push(stack, _push(stack, top, 2 * a + 1, b), 2 * a + 2, b)
            else:
                top = _push(stack, _push(stack, top, a, 2 * b + 1), a, 2 * b + 2)


@helper
def _push(stack: Array, top: int, a: int, b: int) -> int:
    stack[top, 0], stack[top, 1] = a, b
    return top + 1


@helper
def _separation(a: Array, b: Array) -> tuple[float, float, float, float]:
    """The squares of two boxes' least and greatest distance, and of their diagonals."""
    near = far = a_size = b_size = 0.0
    for axis in range(3):
        near += max(a[0, axis] - b[1, axis], b[0, axis] - a[1, axis], 0.0) ** 2
        far += max(a[1, axis] - b[0, axis], b[1, axis] - a[0, axis]) ** 2
        a_size += (a[1, axis] - a[0, axis]) ** 2
        b_size += (b[1, axis] - b[0, axis]) ** 2
    return near * (1 - 1e-15), far * (1 + 1e-15), a_size, b_size


@helper
def _side(query: _WalkRule, a: Array, b: Array, diagonals: float) -> int:
    """Where the offsets between two boxes lie in relation to the direction."""
    direction, turn = (query.cone[EAST], query.cone[NORTH], query.cone[UP]), 0.0
    if query.radius:
        direction, turn = _direction_between(query, a, b, diagonals)
    along = squared = 0.0
    for axis in range(3):
        offset = (b[0, axis] + b[1, axis] - a[0, axis] - a[1, axis]) / 2
        along, squared = along + offset * direction[axis], squared + offset * offset
    aside, sine = np.sqrt(max(squared - along * along, 0.0)), min(query.cone[SINE_SQUARED], 1.0)
    beyond_cone = aside * np.sqrt(1 - sine) - abs(along) * np.sqrt(sine)
    beyond = max(beyond_cone, aside - np.sqrt(query.cone[BAND_SQUARED]))
    margin = diagonals / 2 + turn * np.sqrt(squared) + 1e-6
    return _OUTSIDE if beyond > margin else _INSIDE if beyond < -margin else _PARTLY


@helper
def _direction_between(
    query: _WalkRule, a: Array, b: Array, diagonals: float
) -> tuple[tuple[float, float, float], float]:
    """On the sphere: the direction midway between two boxes, and how far any pair's can differ."""
    x = (a[0, 0] + a[1, 0] + b[0, 0] + b[1, 0]) / 4
    y = (a[0, 1] + a[1, 1] + b[0, 1] + b[1, 1]) / 4
    z = (a[0, 2] + a[1, 2] + b[0, 2] + b[1, 2]) / 4
    ring, stray = np.sqrt(x * x + y * y), diagonals / 4 + 1e-8 * query.radius
    if stray > ring / 2:  # a midpoint may be near a pole
        return (0.0, 0.0, 1.0), 2.0
    east, north = query.cone[EAST] / ring, query.cone[NORTH] / (ring * np.sqrt(ring**2 + z * z))
    direction = -east * y - north * x * z, east * x - north * y * z, north * ring**2
    return direction, 2.1 * stray / ring  # longitude and latitude each turn by at most the arcsine


@helper
def _add_whole(query: _WalkRule, tail: _Cloud, a: int, head: _Cloud, b: int, totals: Array) -> None:
    n_a, n_b, mean_a, mean_b = tail.size[a], head.size[b], tail.mean[a], head.mean[b]
    totals[COUNT, 0] += tail.population[a] * head.population[b]
    if n_a * n_b == 0:
        return
    squared = spread = along = 0.0
    for i in range(3):
        squared += (mean_b[i] - mean_a[i]) ** 2
        for j in range(3):
            scatter = n_b * tail.scatter[a, i, j] + n_a * head.scatter[b, i, j]
            spread += scatter if i == j else 0.0
            along += scatter * (mean_b[i] - mean_a[i]) * (mean_b[j] - mean_a[j])
    pairs, centres = n_a * n_b, np.sqrt(squared)
    along, spread = along / (squared * pairs), spread / pairs
    distance = centres + (spread - along) / (2 * centres)  # to second order in the nodes' size
    if query.radius:
        sine, diameter = distance / (2 * query.radius), 2 * query.radius
        distance = diameter * np.arcsin(sine) + along * sine / (
            2 * diameter * (1 - sine * sine) ** 1.5
        )
    if len(totals) > WEIGHT:
        totals[WEIGHT, 0] += pairs
    totals[DISTANCE, 0] += pairs * distance
    if query.term == Term.PRODUCT:
        totals[TERM, 0] += pairs * mean_a[_VALUE] * mean_b[_VALUE]
    else:
        within = n_b * tail.scatter[a, _VALUE, _VALUE] + n_a * head.scatter[b, _VALUE, _VALUE]
        totals[TERM, 0] += within + pairs * (mean_a[_VALUE] - mean_b[_VALUE]) ** 2


@helper
def _add_leaves(
    query: _WalkRule,
    tail: _Cloud,
    a: int,
    head: _Cloud,
    b: int,
    diagonal: bool,
    lag: int,
    totals: Array,
    is_common: bool,
    weighted: bool | None,
) -> None:
    """Add the pairs of bins `lag` and `lag + 1`, with masked sums in place of a scatter."""
    row, there = tail.start[a], head.table
    x, y, z = load(tail.table, (0, row)), load(tail.table, (1, row)), load(tail.table, (2, row))
    value, lanes = load(tail.table, (_VALUE, row)), load(_LANE_NUMBERS, (0,)) + row
    low, middle, high = query.limits[lag], query.limits[lag + 1], query.limits[lag + 2]
    inner = outer = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    is_plain = is_common or not (diagonal or len(query.cone) or query.radius)
    for j in range(np.uint64(head.start[b]), np.uint64(head.stop[b])):
        dx, dy, dz = there[0, j] - x, there[1, j] - y, z
        squared = fma(dx, dx, dy * dy)
        if not (is_common or query.is_flat):
            dz = there[2, j] - z
            squared = fma(dz, dz, squared)
        distance = rough_sqrt(squared)
        if not is_plain:
            if query.radius:
                distance *= _polynomial(query.arc_series, squared)
            if len(query.cone):
                squared = where(_in_cone(query, x, y, dx, dy, dz, squared), squared, np.nan)
            if diagonal:
                squared = where(lanes < j, squared, np.nan)
        term = pair_term(Term.SQUARE.value if is_common else query.term, value, there[_VALUE, j])
        weight = 1.0 if weighted is None else there[_WEIGHT, j]
        inner = _tally(inner, (squared > low) & (squared <= middle), distance, term, weight)
        outer = _tally(outer, (squared > middle) & (squared <= high), distance, term, weight)
    own = splat(1.0) if weighted is None else load(tail.table, (_WEIGHT, row))
    _add_tally(totals, lag, inner, own, weighted)
    _add_tally(totals, lag + 1, outer, own, weighted)


@helper
def _tally(sums: _Tally, mask: Lanes, distance: Lanes, term: Lanes, weight: float) -> _Tally:
    count, distances, terms, weights = sums
    return (
        where(mask, count + 1.0, count),
        where(mask, fma(distance, splat(weight), distances), distances),
        where(mask, fma(term, splat(weight), terms), terms),
        where(mask, weights + weight, weights),
    )


@helper
def _add_tally(totals: Array, lag: int, sums: _Tally, weight: Lanes, weighted: bool | None) -> None:
    """The tally holds the heads' weights, and `weight` is the tails'."""
    store(totals, (lag, COUNT, 0), load(totals, (lag, COUNT, 0)) + sums[COUNT])
    store(totals, (lag, DISTANCE, 0), load(totals, (lag, DISTANCE, 0)) + weight * sums[DISTANCE])
    store(totals, (lag, TERM, 0), load(totals, (lag, TERM, 0)) + weight * sums[TERM])
    if weighted is not None:
        store(totals, (lag, WEIGHT, 0), load(totals, (lag, WEIGHT, 0)) + weight * sums[WEIGHT])


@helper
def _polynomial(series: Array, x: Lanes) -> Lanes:
    total = splat(series[5])
    for power in range(4, -1, -1):
        total = fma(total, x, series[power])
    return total


@helper
def _in_cone(
    query: _WalkRule, x: Lanes, y: Lanes, dx: Lanes, dy: Lanes, dz: Lanes, squared: Lanes
) -> Lanes:
    cone = query.cone
    if query.radius:  # the bearing at the midpoint, as in `classes`
        east = (x * dy - y * dx) * (1 / query.radius)
        north = dz * sqrt(1 - squared * (0.5 / query.radius) ** 2)
        length = east * east + north * north
        across = east * cone[NORTH] - north * cone[EAST]
        aside = squared * where(length > 1e-18 * squared, across * across / length, cone[EAST] ** 2)
    else:
        along = dx * cone[EAST] + dy * cone[NORTH] + dz * cone[UP]
        aside = squared - along * along
    aside -= query.zero
    return (aside <= squared * cone[SINE_SQUARED]) & (aside <= cone[BAND_SQUARED])
