"""Many points: a walk over pairs of tree nodes.

A pair of nodes is dropped if it is out of reach, added whole from its moments if all its
distances fall in one bin, and else split (Jarvis, Bernstein and Jain 2004). For nodes with sizes
n, mean values m and centred sums of squares S,

    Σ (a - b)² = n₂ S₁ + n₁ S₂ + n₁ n₂ (m₁ - m₂)².

With weights, n is their sum, and m and S are weighted.
So counts and terms are exact; the mean distance is a series, and good to 0.1%.
"""

from collections.abc import Iterator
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
from xvario.variogram.engines.tiles import Tile, Work, add_link
from xvario.variogram.estimators.terms import (
    COUNT,
    DISTANCE,
    TERM,
    WEIGHT,
    Term,
    pair_term,
)
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.classifying import BAND_SQUARED, EAST, NORTH, SINE_SQUARED, UP

# On the sphere a polynomial turns chords into arcs, which holds up to this many radii.
LONGEST_ARC = 1.8835

# The rows of a cloud's table after x, y and z.
_VALUE = 3
_WEIGHT = 4

_HEAD_LEAF = 64  # points; a tail leaf fills one register, and meets up to this many
_SEED_NODES = 64  # of each tree; the pairs of these nodes are shared out among tasks
_STACK_DEPTH = 256  # pairs of nodes that wait; each level of the trees adds at most two
_ARC_DEGREE = 5  # of the polynomial that turns chords into arcs
_ARC_NODES = 64  # chords that it is fitted to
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
    population: Array  # the number of valid values
    size: Array  # the sum of the weights
    mean: Array
    scatter: Array  # centred sums of products of the first four rows


class _WalkRule(NamedTuple):
    """The classes of one direction, as the walk reads them. Lengths are as in `_Cloud`."""

    term: int
    limits: Array  # squared; bin k holds (limits[k], limits[k + 1]]
    cone: Array  # empty for all directions
    zero: float  # squared distances up to this are 0
    is_flat: bool  # there is no z
    radius: float  # of the sphere, or 0
    arc_series: Array  # arc / chord, as a polynomial in the squared chord


def tree_sums(classes: PairClasses, term: Term, work: Work) -> Array:
    """Sum a term over the pairs of a task, with one walk for each column and direction."""
    sums = work.empty_sums(classes)
    if not len(work.tail.sites) or not len(work.head.sites):
        return sums
    unit = 2.0 ** np.ceil(np.log2(classes.reach))  # a power of two rounds nothing
    rules = _walk_rules(classes, term, unit)
    bins = classes.shape[2]
    stack = np.empty((_STACK_DEPTH, 2), np.int64)
    weighted = None if work.tail.weights is None else True
    for link in work.links:
        unordered = work.is_unordered(link)
        seeds = _seed_pairs(work, unordered)
        groups, columns = work.tail.at(link.tail).shape[:2]
        tail_clouds = _clouds(work.tail, link.tail, unit)
        head_clouds = _clouds(work.head, link.head, unit)
        is_same = unordered and work.head is work.tail
        # Bins are taken two at a time, so there is a spare one.
        totals = np.zeros((groups, len(rules), bins + 1, work.kinds_of_sum, WIDTH))
        for group, _ in np.ndindex(groups, columns):
            tail = next(tail_clouds)
            head = tail if is_same else next(head_clouds)
            for rule, total in zip(rules, totals[group], strict=True):
                _walk(rule, tail, head, seeds, unordered, weighted, stack, total)
        link_sums = totals[:, :, :bins].sum(axis=-1).reshape(groups, -1, work.kinds_of_sum)
        link_sums[..., DISTANCE] *= unit
        add_link(sums, classes, link, link_sums.transpose(2, 0, 1))
    return sums


def _walk_rules(classes: PairClasses, term: Term, unit: float) -> list[_WalkRule]:
    """Make one rule for each direction, or one for all, with lengths in this unit."""
    rule = classes.rule
    cones = rule.cones.copy()
    cones[:, BAND_SQUARED] /= unit**2
    in_all_directions = _WalkRule(
        term=int(term),
        limits=np.append(rule.limits, rule.limits[-1]) / unit**2,  # with the spare, empty bin
        cone=np.empty(0),
        zero=rule.zero / unit**2,
        is_flat=rule.ndim < 3,
        radius=rule.radius / unit,
        arc_series=_arc_series(classes, unit) if rule.radius else np.ones(_ARC_DEGREE + 1),
    )
    return [in_all_directions._replace(cone=cone) for cone in cones] or [in_all_directions]


def _arc_series(classes: PairClasses, unit: float) -> Array:
    """Fit arc / chord as a polynomial in the squared chord, at Chebyshev nodes up to the reach."""
    angles = np.linspace(0.01, np.pi, _ARC_NODES)  # not from 0, where the ratio is 0 / 0
    chords = np.sqrt((1 - np.cos(angles)) / 2) * classes.reach
    chords = np.minimum(chords, 2 * classes.rule.radius)
    ratios = classes.space.to_lag(chords) / chords
    return np.polynomial.polynomial.polyfit((chords / unit) ** 2, ratios, _ARC_DEGREE)


def _seed_pairs(work: Work, unordered: bool) -> Array:
    """List the pairs of nodes from which this task walks, over (seed, tail or head).

    They are shuffled before they are shared out, so that the tasks get about equal work.
    """
    tails, heads = (
        tile.tree.level(max(len(tile.sites) // _SEED_NODES, WIDTH))
        for tile in (work.tail, work.head)
    )
    pairs = np.stack(np.meshgrid(tails, heads, indexing="ij"), axis=-1).reshape(-1, 2)
    if unordered:
        pairs = pairs[pairs[:, 0] <= pairs[:, 1]]
    shuffled = np.random.default_rng(0).permutation(len(pairs))
    return pairs[shuffled[work.part :: work.parts]]


def _clouds(tile: Tile, steps: Array | slice, unit: float) -> Iterator[_Cloud]:
    """Yield a cloud for each group and column of these steps, with the groups outermost."""
    values = tile.at(steps)
    weights = tile.weights_at(steps)
    for index in np.ndindex(values.shape[:2]):
        yield _cloud(tile.tree, values[index], 1.0 if weights is None else weights[index], unit)


def _cloud(tree: Tree, values: Array, weights: Array | float, unit: float) -> _Cloud:
    """Put one column of values beside a tree's points, and find the moments of every node."""
    size, ndim = tree.points.shape
    nodes = len(tree.start)
    table = np.full((_WEIGHT + 1, padded(size)), np.nan)
    table[:ndim, :size] = tree.points.T / unit
    table[ndim:_VALUE] = 0
    table[_VALUE, :size] = values
    table[0, np.isnan(table[_VALUE])] = np.nan
    table[_WEIGHT, :size] = weights
    table[_WEIGHT, size:] = 0.0
    boxes = np.zeros((nodes, 2, 3))
    boxes[..., :ndim] = tree.boxes / unit
    cloud = _Cloud(
        table=table,
        start=tree.start,
        stop=tree.stop,
        boxes=boxes,
        population=np.zeros(nodes),
        size=np.zeros(nodes),
        mean=np.zeros((nodes, 4)),
        scatter=np.zeros((nodes, 4, 4)),
    )
    _fill_moments(cloud)
    return cloud


@kernel
def _fill_moments(cloud: _Cloud) -> None:
    """Write `population` and `size` (node,), `mean` (node, row) and `scatter` (node, row, row).

    Leaves, the second half of the nodes, take in their points; the others their two children.
    """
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
    """Add points of total weight `count`, all at `mean`, to the moments of a node.

    This is the update of Chan, Golub and LeVeque, which no offset in the values can upset.
    """
    node_mean = cloud.mean[node]
    share = count / (cloud.size[node] + count)
    weight = cloud.size[node] * share
    for i in range(4):
        for j in range(4):
            cloud.scatter[node, i, j] += (
                weight * (mean[i] - node_mean[i]) * (mean[j] - node_mean[j])
            )
    for i in range(4):
        node_mean[i] += share * (mean[i] - node_mean[i])
    cloud.size[node] += count


@kernel
def _walk(
    rule: _WalkRule,
    tail: _Cloud,
    head: _Cloud,
    seeds: Array,
    unordered: bool,
    weighted: bool | None,
    stack: Array,
    totals: Array,
) -> None:
    """Add to `totals` (bin, kind of sum, lane) all pairs below `seeds` (seed, tail or head node).

    `a` is a node of the tail and `b` one of the head; node n has the children 2n + 1 and 2n + 2.
    `stack` (entry, tail or head node) is scratch. `weighted` is True or None, which differ in type,
    so that each gets its own machine code.
    """
    limits = rule.limits
    bins = len(limits) - 2
    is_common = rule.is_flat and rule.term == Term.SQUARE and not len(rule.cone)
    for seed in range(len(seeds)):
        top = _push(stack, 0, seeds[seed, 0], seeds[seed, 1])
        while top:
            top -= 1
            a = stack[top, 0]
            b = stack[top, 1]
            if tail.population[a] == 0 or head.population[b] == 0:
                continue
            near, far, tail_size, head_size = _separation(tail.boxes[a], head.boxes[b])
            if near > limits[bins] or far <= limits[0]:
                continue
            first = last = 0  # the bins of the least and the greatest distance
            for edge in range(1, bins):
                first += near > limits[edge]
                last += far > limits[edge]
            diagonal = unordered and a == b
            tail_is_leaf = a >= len(tail.start) // 2
            head_is_leaf = head.stop[b] - head.start[b] <= _HEAD_LEAF
            side = _INSIDE
            if len(rule.cone):
                diagonals = np.sqrt(tail_size) + np.sqrt(head_size)
                side = _side(rule, tail.boxes[a], head.boxes[b], diagonals)
            if side == _OUTSIDE:
                continue
            in_one_bin = limits[first] < near and far <= limits[first + 1] and side == _INSIDE
            is_distant = max(tail_size, head_size) < _WHOLE_RATIO**2 * (near + far) / 2
            if in_one_bin and is_distant and rule.term <= Term.PRODUCT:
                _add_whole(rule, tail, a, head, b, totals[first])
            elif tail_is_leaf and head_is_leaf:
                for lag in range(first, last + 1, 2):
                    # The same call twice: in the first, the compiler drops the loop's branches.
                    if is_common and not diagonal:
                        _add_leaves(rule, tail, a, head, b, False, lag, totals, True, weighted)
                    else:
                        _add_leaves(rule, tail, a, head, b, diagonal, lag, totals, False, weighted)
            elif diagonal:
                top = _push(stack, top, 2 * a + 1, 2 * a + 1)
                top = _push(stack, top, 2 * a + 1, 2 * a + 2)
                top = _push(stack, top, 2 * a + 2, 2 * a + 2)
            elif head_is_leaf or (not tail_is_leaf and tail_size > head_size):
                top = _push(stack, top, 2 * a + 1, b)
                top = _push(stack, top, 2 * a + 2, b)
            else:
                top = _push(stack, top, a, 2 * b + 1)
                top = _push(stack, top, a, 2 * b + 2)


@helper
def _push(stack: Array, top: int, a: int, b: int) -> int:
    """Put a pair of nodes on the stack, and return its new height."""
    stack[top, 0] = a
    stack[top, 1] = b
    return top + 1


@helper
def _separation(a: Array, b: Array) -> tuple[float, float, float, float]:
    """Return the squares of two boxes' least and greatest distance, and of their diagonals."""
    near = far = a_size = b_size = 0.0
    for axis in range(3):
        near += max(a[0, axis] - b[1, axis], b[0, axis] - a[1, axis], 0.0) ** 2
        far += max(a[1, axis] - b[0, axis], b[1, axis] - a[0, axis]) ** 2
        a_size += (a[1, axis] - a[0, axis]) ** 2
        b_size += (b[1, axis] - b[0, axis]) ** 2
    # Widened by a few roundings, so that no pair falls outside its nodes' limits.
    return near * (1 - 1e-15), far * (1 + 1e-15), a_size, b_size


@helper
def _side(rule: _WalkRule, a: Array, b: Array, diagonals: float) -> int:
    """Tell whether all offsets between two boxes are in the rule's direction, none, or some.

    The offset between the boxes' centres is tested, with a margin for how far any other can differ
    from it. `diagonals` is the sum of the lengths of their diagonals.
    """
    direction = (rule.cone[EAST], rule.cone[NORTH], rule.cone[UP])
    turn = 0.0
    if rule.radius:
        direction, turn = _direction_between(rule, a, b, diagonals)
    along = squared = 0.0
    for axis in range(3):
        offset = (b[0, axis] + b[1, axis] - a[0, axis] - a[1, axis]) / 2
        along += offset * direction[axis]
        squared += offset * offset
    aside = np.sqrt(max(squared - along * along, 0.0))
    sine_squared = min(rule.cone[SINE_SQUARED], 1.0)
    beyond_cone = aside * np.sqrt(1 - sine_squared) - abs(along) * np.sqrt(sine_squared)
    beyond_band = aside - np.sqrt(rule.cone[BAND_SQUARED])
    beyond = max(beyond_cone, beyond_band)
    margin = diagonals / 2 + turn * np.sqrt(squared) + 1e-6  # the last is for rounding
    if beyond > margin:
        return _OUTSIDE
    if beyond < -margin:
        return _INSIDE
    return _PARTLY


@helper
def _direction_between(
    rule: _WalkRule, a: Array, b: Array, diagonals: float
) -> tuple[tuple[float, float, float], float]:
    """Express the rule's bearing, midway between two boxes on the sphere, as a vector in space.

    Also return the greatest angle by which that vector turns at the midpoint of any of the pairs.
    """
    x = (a[0, 0] + a[1, 0] + b[0, 0] + b[1, 0]) / 4
    y = (a[0, 1] + a[1, 1] + b[0, 1] + b[1, 1]) / 4
    z = (a[0, 2] + a[1, 2] + b[0, 2] + b[1, 2]) / 4
    ring = np.sqrt(x * x + y * y)  # the distance from the Earth's axis
    stray = diagonals / 4 + 1e-8 * rule.radius  # how far a pair's midpoint can be from this one
    if stray > ring / 2:  # a midpoint may be near a pole, so the bearing may point anywhere
        return (0.0, 0.0, 1.0), 2.0
    east = rule.cone[EAST] / ring
    north = rule.cone[NORTH] / (ring * np.sqrt(ring**2 + z * z))
    direction = -east * y - north * x * z, east * x - north * y * z, north * ring**2
    # Longitude and latitude each turn by at most arcsin(stray / ring), which is under 1.05 times
    # that ratio here.
    return direction, 2.1 * stray / ring


@helper
def _add_whole(rule: _WalkRule, tail: _Cloud, a: int, head: _Cloud, b: int, totals: Array) -> None:
    """Add all pairs of tail node `a` and head node `b` to one bin's `totals` (kind of sum, lane).

    Only the nodes' moments are read. The term is exact, by the module's equation. The mean
    distance is expanded about that between the centres, to second order in the nodes' size.
    """
    tail_weight = tail.size[a]
    head_weight = head.size[b]
    tail_mean = tail.mean[a]
    head_mean = head.mean[b]
    totals[COUNT, 0] += tail.population[a] * head.population[b]
    weight = tail_weight * head_weight
    if weight == 0:
        return
    squared = spread = along = 0.0
    for i in range(3):
        squared += (head_mean[i] - tail_mean[i]) ** 2
        for j in range(3):
            scatter = head_weight * tail.scatter[a, i, j] + tail_weight * head.scatter[b, i, j]
            spread += scatter if i == j else 0.0
            along += scatter * (head_mean[i] - tail_mean[i]) * (head_mean[j] - tail_mean[j])
    spread /= weight  # the variance of the pairs' offsets
    along /= squared * weight  # its part along the line between the centres
    centres = np.sqrt(squared)
    distance = centres + (spread - along) / (2 * centres)
    if rule.radius:  # from the mean chord to the mean arc, to the same order
        diameter = 2 * rule.radius
        sine = distance / diameter
        curvature_term = along * sine / (2 * diameter * (1 - sine * sine) ** 1.5)
        distance = diameter * np.arcsin(sine) + curvature_term
    if len(totals) > WEIGHT:
        totals[WEIGHT, 0] += weight
    totals[DISTANCE, 0] += weight * distance
    if rule.term == Term.PRODUCT:
        totals[TERM, 0] += weight * tail_mean[_VALUE] * head_mean[_VALUE]
    else:
        within_tail = head_weight * tail.scatter[a, _VALUE, _VALUE]
        within_head = tail_weight * head.scatter[b, _VALUE, _VALUE]
        between = weight * (tail_mean[_VALUE] - head_mean[_VALUE]) ** 2
        totals[TERM, 0] += within_tail + within_head + between


@helper
def _add_leaves(
    rule: _WalkRule,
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
    """Add the pairs of leaves `a` and `b` that fall in the bins `lag` and `lag + 1`.

    The points of `a` fill one register, and meet those of `b` one by one. Masked sums vectorise,
    where a scatter into bins would not. On the `diagonal` the leaves are the same. `is_common`
    promises squared differences on a plane, in all directions.
    """
    row = tail.start[a]
    heads = head.table
    x = load(tail.table, (0, row))
    y = load(tail.table, (1, row))
    z = load(tail.table, (2, row))
    value = load(tail.table, (_VALUE, row))
    tail_numbers = load(_LANE_NUMBERS, (0,)) + row
    low = rule.limits[lag]
    middle = rule.limits[lag + 1]
    high = rule.limits[lag + 2]
    inner = outer = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
    is_plain = is_common or not (diagonal or len(rule.cone) or rule.radius)
    for j in range(np.uint64(head.start[b]), np.uint64(head.stop[b])):
        dx = heads[0, j] - x
        dy = heads[1, j] - y
        dz = z  # which is 0 on the plane
        squared = fma(dx, dx, dy * dy)
        if not (is_common or rule.is_flat):
            dz = heads[2, j] - z
            squared = fma(dz, dz, squared)
        distance = rough_sqrt(squared)
        if not is_plain:
            if rule.radius:
                distance *= _polynomial(rule.arc_series, squared)
            if len(rule.cone):
                squared = where(_in_cone(rule, x, y, dx, dy, dz, squared), squared, np.nan)
            if diagonal:
                squared = where(tail_numbers < j, squared, np.nan)
        term = pair_term(Term.SQUARE.value if is_common else rule.term, value, heads[_VALUE, j])
        weight = 1.0 if weighted is None else heads[_WEIGHT, j]
        inner = _tally(inner, (squared > low) & (squared <= middle), distance, term, weight)
        outer = _tally(outer, (squared > middle) & (squared <= high), distance, term, weight)
    tail_weight = splat(1.0) if weighted is None else load(tail.table, (_WEIGHT, row))
    _add_tally(totals, lag, inner, tail_weight, weighted)
    _add_tally(totals, lag + 1, outer, tail_weight, weighted)


@helper
def _tally(sums: _Tally, mask: Lanes, distance: Lanes, term: Lanes, weight: float) -> _Tally:
    """Add one head to the running sums of the tails in `mask`."""
    count, distances, terms, weights = sums
    return (
        where(mask, count + 1.0, count),
        where(mask, fma(distance, splat(weight), distances), distances),
        where(mask, fma(term, splat(weight), terms), terms),
        where(mask, weights + weight, weights),
    )


@helper
def _add_tally(totals: Array, lag: int, sums: _Tally, weight: Lanes, weighted: bool | None) -> None:
    """Add running sums to a bin. They hold the heads' weights, and `weight` is the tails'."""
    store(totals, (lag, COUNT, 0), load(totals, (lag, COUNT, 0)) + sums[COUNT])
    store(totals, (lag, DISTANCE, 0), load(totals, (lag, DISTANCE, 0)) + weight * sums[DISTANCE])
    store(totals, (lag, TERM, 0), load(totals, (lag, TERM, 0)) + weight * sums[TERM])
    if weighted is not None:
        store(totals, (lag, WEIGHT, 0), load(totals, (lag, WEIGHT, 0)) + weight * sums[WEIGHT])


@helper
def _polynomial(series: Array, x: Lanes) -> Lanes:
    """Evaluate a polynomial, with its constant first, by Horner's rule."""
    total = splat(series[_ARC_DEGREE])
    for power in range(_ARC_DEGREE - 1, -1, -1):
        total = fma(total, x, series[power])
    return total


@helper
def _in_cone(
    rule: _WalkRule, x: Lanes, y: Lanes, dx: Lanes, dy: Lanes, dz: Lanes, squared: Lanes
) -> Lanes:
    """Flag the offsets from the tails at `x`, `y` that lie within the rule's cone and band.

    `squared` are their squared lengths, and `aside` their squared distances from the axis.
    """
    cone = rule.cone
    if rule.radius:  # the bearing at the midpoint, as in `classifying`
        east = (x * dy - y * dx) * (1 / rule.radius)
        north = dz * sqrt(1 - squared * (0.5 / rule.radius) ** 2)
        length = east * east + north * north
        across = east * cone[NORTH] - north * cone[EAST]
        is_off_pole = length > 1e-18 * squared  # at a pole every way is north or south
        aside = squared * where(is_off_pole, across * across / length, cone[EAST] ** 2)
    else:
        along = dx * cone[EAST] + dy * cone[NORTH] + dz * cone[UP]
        aside = squared - along * along
    aside -= rule.zero
    return (aside <= squared * cone[SINE_SQUARED]) & (aside <= cone[BAND_SQUARED])
