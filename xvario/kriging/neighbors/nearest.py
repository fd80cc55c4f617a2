"""The nearest sites of each target, in order; ties go to the lower index.

A k-d tree is descended for one target at a time. Where targets follow each other closely, eight
are searched at once: by the triangle inequality, the last neighbour of the targets before them
bounds how far their own can be, and the few sites within that bound are ranked by counting.
"""

from typing import NamedTuple

import numpy as np

from xvario.geometry.tree import Tree
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.lanes import WIDTH, Lanes, any_lane, load, splat, sqrt, store, where
from xvario.runtime.types import Array

_BISECTIONS = 5  # of the bound, before ranking; more would cost more than they save
_STACK_SIZE = 128  # two nodes for each level of the deepest tree
_BOUND_MARGIN = 1 + 1e-9  # so that rounding cannot exclude the last neighbour


class NeighborQuery(NamedTuple):
    """Holds targets, and the limits on their neighbours. An empty array sets no limit."""

    points: Array  # (target, axis)
    radius: float
    radius_axes: int  # the radius limits the distance in so many first axes
    folds: Array  # (target,): a site of the same fold is no neighbour
    site_folds: Array
    windows: Array  # (target, lower or upper): limits of the last axis
    normals: Array  # (target, edge, axis): the inward normals of the two edges of a sector
    sector_edge: float  # a site's offset must have a larger product with both normals


class _Scratch(NamedTuple):
    stack: Array  # the nodes that are still to visit
    squares: Array  # of the distances of one target's neighbours
    lanes: Array  # (axis, lane): the targets; a last row has their last neighbour's square
    previous: Array  # the same for the eight targets before
    candidates: Array
    table: Array  # (candidate, lane): squared distances
    ranks: Array  # (lane,): of one candidate


def nearest(tree: Tree, query: NeighborQuery, depth: int) -> Array:
    """Find the sites over (target, rank), padded with -1.

    It is fastest if consecutive targets lie close.
    """
    ndim = tree.points.shape[1]
    most_candidates = 4 * depth + 64  # with more, eight single searches are the faster
    scratch = _Scratch(
        stack=np.empty(_STACK_SIZE, np.int64),
        squares=np.empty(depth),
        lanes=np.empty((ndim + 1, WIDTH)),
        previous=np.full((ndim + 1, WIDTH), np.inf),
        candidates=np.empty(most_candidates, np.int64),
        table=np.empty((most_candidates, WIDTH)),
        ranks=np.empty(WIDTH),
    )
    neighbors = np.full((len(query.points), depth), -1, np.int32)
    _search(tree, query, scratch, neighbors)
    return neighbors


@kernel
def _search(tree: Tree, query: NeighborQuery, scratch: _Scratch, neighbors: Array) -> None:
    """Write `neighbors` (target, rank), which must hold -1, for `query.points` (target, axis)."""
    ndim = tree.points.shape[1]
    is_plain = not len(query.folds) and not len(query.windows) and not len(query.normals)
    is_plain &= query.radius_axes == ndim or query.radius == np.inf
    for first in range(0, len(neighbors), WIDTH):
        count = min(WIDTH, len(neighbors) - first)
        rows = neighbors[first : first + count]
        for lane in range(WIDTH):
            for axis in range(ndim):
                scratch.lanes[axis, lane] = query.points[first + min(lane, count - 1), axis]
        if not (is_plain and _search_together(tree, query, scratch, rows)):
            for lane in range(count):
                furthest = _search_one(tree, query, first + lane, scratch, rows[lane])
                scratch.lanes[ndim, lane] = furthest
        for axis in range(ndim + 1):
            store(scratch.previous, (axis, 0), load(scratch.lanes, (axis, 0)))


@helper
def _search_one(
    tree: Tree, query: NeighborQuery, target: int, scratch: _Scratch, row: Array
) -> float:
    """Fill one target's `row` by descending the tree, nearer child first.

    Returns the squared distance of the last neighbour, or infinity if the row is not full.
    """
    point = query.points[target]
    last_axis = tree.points.shape[1] - 1
    earliest, latest = -np.inf, np.inf
    if len(query.windows):
        earliest, latest = query.windows[target, 0], query.windows[target, 1]
    size = 0
    worst = np.inf
    scratch.stack[0] = 0
    top = 1
    while top:
        top -= 1
        node = scratch.stack[top]
        box = tree.boxes[node]
        if box[1, last_axis] < earliest or box[0, last_axis] > latest:
            continue
        limited, whole = _gap(box, point, query.radius_axes)
        if whole > worst or limited > query.radius**2:
            continue
        if len(query.normals) and not _in_sector(query, target, box[0], box[1]):
            continue
        if node < len(tree.start) // 2:
            left = 2 * node + 1
            left_gap = _gap(tree.boxes[left], point, 0)[1]
            right_is_nearer = left_gap > _gap(tree.boxes[left + 1], point, 0)[1]
            scratch.stack[top] = left + 1 - right_is_nearer
            scratch.stack[top + 1] = left + right_is_nearer
            top += 2
            continue
        for index in range(tree.start[node], tree.stop[node]):
            limited = square = 0.0
            for axis in range(last_axis + 1):
                square += (point[axis] - tree.points[index, axis]) ** 2
                limited = square if axis < query.radius_axes else limited
            site = tree.order[index]
            if square > worst or (square == worst and site > row[size - 1]):
                continue
            if limited > query.radius**2:
                continue
            if not earliest <= tree.points[index, last_axis] <= latest:
                continue
            if len(query.folds) and query.folds[target] == query.site_folds[site]:
                continue
            if len(query.normals):
                place = tree.points[index]
                if not _in_sector(query, target, place, place):
                    continue
            size = min(size + 1, len(row))
            _insert(site, square, size - 1, row, scratch.squares)
            worst = scratch.squares[size - 1] if size == len(row) else np.inf
    return worst


@helper
def _insert(site: int, square: float, last: int, row: Array, squares: Array) -> None:
    """Insert a site into a row that is sorted by `squares`, overwriting its entry `last`."""
    rank = last
    while rank and (
        squares[rank - 1] > square or (squares[rank - 1] == square and row[rank - 1] > site)
    ):
        squares[rank] = squares[rank - 1]
        row[rank] = row[rank - 1]
        rank -= 1
    squares[rank] = square
    row[rank] = site


@helper
def _in_sector(query: NeighborQuery, target: int, low: Array, high: Array) -> bool:
    """Tell whether a box reaches across both edges of the target's sector."""
    for normal in query.normals[target]:
        furthest = 0.0
        for axis in range(len(normal)):
            corner = high[axis] if normal[axis] > 0 else low[axis]
            furthest += normal[axis] * (corner - query.points[target, axis])
        if not furthest > query.sector_edge:
            return False
    return True


@helper
def _gap(box: Array, point: Array, axes: int) -> tuple[float, float]:
    """Return the squared distance to a box, in the first `axes` and in all."""
    limited = whole = 0.0
    for axis in range(len(point)):
        whole += max(box[0, axis] - point[axis], point[axis] - box[1, axis], 0.0) ** 2
        limited = whole if axis < axes else limited
    return limited, whole


@helper
def _squares_to(lanes: Array, point: Array) -> Lanes:
    """Return the squared distance from each lane's target to a point."""
    total = splat(0.0)
    for axis in range(len(lanes) - 1):
        offset = load(lanes, (axis, 0)) - point[axis]
        total += offset * offset
    return total


@helper
def _search_together(tree: Tree, query: NeighborQuery, scratch: _Scratch, rows: Array) -> bool:
    """Fill the `rows` of eight targets from shared candidates. Return False if those are many."""
    ndim = tree.points.shape[1]
    # No target's last neighbour is further than a previous target's, plus the way to that target.
    limit = splat(query.radius**2)
    for lane in range(WIDTH):
        way = sqrt(_squares_to(scratch.lanes, scratch.previous[:, lane]))
        reach = way + np.sqrt(scratch.previous[ndim, lane])
        bound = reach * reach * _BOUND_MARGIN
        limit = where(bound < limit, bound, limit)
    size = _gather(tree, scratch, limit)
    if size < 0:
        return False
    limit = _tightened(limit, scratch.table, size, rows.shape[1])
    store(scratch.lanes, (ndim, 0), limit)

    kept = 0
    for candidate in range(size):
        squares = load(scratch.table, (candidate, 0))
        store(scratch.table, (kept, 0), where(squares <= limit, squares, np.inf))
        scratch.candidates[kept] = scratch.candidates[candidate]
        kept += any_lane(squares <= limit)
    _rank(kept, scratch, rows)
    return True


@helper
def _tightened(limit: Lanes, table: Array, size: int, depth: int) -> Lanes:
    """Lower each lane's limit by bisection, as far as `depth` candidates stay within it."""
    too_low = splat(0.0)
    for _ in range(_BISECTIONS):
        middle = (too_low + limit) * 0.5
        within = splat(0.0)
        for candidate in range(size):
            within = where(load(table, (candidate, 0)) <= middle, within + 1.0, within)
        too_low = where(within < depth, middle, too_low)
        limit = where(within < depth, limit, middle)
    return limit


@helper
def _rank(size: int, scratch: _Scratch, rows: Array) -> None:
    """Write each candidate into `rows` (lane, rank). Its rank is the number of nearer ones."""
    table = scratch.table
    depth = rows.shape[1]
    store(table, (size, 0), splat(np.inf))  # they are counted in twos, which is faster
    for candidate in range(size):
        squares = load(table, (candidate, 0))
        even = odd = splat(0.0)
        for other in range(0, size, 2):
            even = where(load(table, (other, 0)) < squares, even + 1.0, even)
            odd = where(load(table, (other + 1, 0)) < squares, odd + 1.0, odd)
        store(scratch.ranks, (0,), where(squares < np.inf, even + odd, float(depth)))
        for lane in range(len(rows)):
            site = scratch.candidates[candidate]
            rank = int(scratch.ranks[lane])
            while rank < depth and site >= 0:  # tied sites share a rank, and line up after it
                if rows[lane, rank] < 0 or rows[lane, rank] > site:
                    site, rows[lane, rank] = rows[lane, rank], site
                rank += 1


@helper
def _gather(tree: Tree, scratch: _Scratch, limit: Lanes) -> int:
    """List the sites within any lane's limit. Return their number, or -1 if there is no room."""
    size = 0
    scratch.stack[0] = 0
    top = 1
    while top:
        top -= 1
        node = scratch.stack[top]
        gaps = splat(0.0)
        for axis in range(tree.points.shape[1]):
            position = load(scratch.lanes, (axis, 0))
            below = tree.boxes[node, 0, axis] - position
            above = position - tree.boxes[node, 1, axis]
            gap = where(below > 0.0, below, where(above > 0.0, above, 0.0))
            gaps += gap * gap
        if not any_lane(gaps <= limit):
            continue
        if node < len(tree.start) // 2:
            scratch.stack[top] = 2 * node + 1
            scratch.stack[top + 1] = 2 * node + 2
            top += 2
            continue
        if size + tree.stop[node] - tree.start[node] >= len(scratch.candidates):
            return -1
        for index in range(tree.start[node], tree.stop[node]):
            squares = _squares_to(scratch.lanes, tree.points[index])
            store(scratch.table, (size, 0), squares)
            scratch.candidates[size] = tree.order[index]
            size += any_lane(squares <= limit)
    return size
