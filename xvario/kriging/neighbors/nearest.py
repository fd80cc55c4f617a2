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

_BISECTIONS = 5


class NeighborQuery(NamedTuple):
    """`radius` limits the distance in the first `radius_axes`; `windows` limit the last axis.

    A site is in a target's sector if its offset has products above `sector_edge` with both of its
    `normals` (target, edge, axis). These, `folds`, `site_folds` and `windows` may be empty.
    """

    points: Array
    radius: float
    radius_axes: int
    folds: Array
    site_folds: Array
    windows: Array
    normals: Array
    sector_edge: float


class _SearchSpace(NamedTuple):
    stack: Array
    squares: Array  # of the distances of one target's neighbours
    lanes: Array  # (axis, lane): the targets, and those before them with their furthest neighbours
    previous: Array
    candidates: Array
    table: Array  # (candidate, lane): squared distances
    ranks: Array


def nearest(tree: Tree, query: NeighborQuery, depth: int) -> Array:
    """Over (target, rank), padded with -1. It is fastest if consecutive targets lie close."""
    ndim, room = tree.points.shape[1], 4 * depth + 64
    scratch = _SearchSpace(
        stack=np.empty(128, np.int64),
        squares=np.empty(depth),
        lanes=np.empty((ndim + 1, WIDTH)),
        previous=np.full((ndim + 1, WIDTH), np.inf),
        candidates=np.empty(room, np.int64),
        table=np.empty((room, WIDTH)),
        ranks=np.empty(WIDTH),
    )
    found = np.full((len(query.points), depth), -1, np.int32)
    _search(tree, query, scratch, found)
    return found


@kernel
def _search(tree: Tree, query: NeighborQuery, scratch: _SearchSpace, found: Array) -> None:
    """Writes `found` (target, rank), which must hold -1, for `query.points` (target, axis)."""
    ndim = tree.points.shape[1]
    is_plain = not len(query.folds) and not len(query.windows) and not len(query.normals)
    is_plain &= query.radius_axes == ndim or query.radius == np.inf
    for first in range(0, len(found), WIDTH):
        count = min(WIDTH, len(found) - first)
        for lane in range(WIDTH):
            for axis in range(ndim):
                scratch.lanes[axis, lane] = query.points[first + min(lane, count - 1), axis]
        if not (is_plain and _search_together(tree, query, scratch, found[first : first + count])):
            for lane in range(count):
                scratch.lanes[ndim, lane] = _search_one(
                    tree, query, first + lane, scratch, found[first + lane]
                )
        for axis in range(ndim + 1):
            store(scratch.previous, (axis, 0), load(scratch.lanes, (axis, 0)))


@helper
def _search_one(
    tree: Tree, query: NeighborQuery, target: int, scratch: _SearchSpace, row: Array
) -> float:
    """Descend the tree, nearer child first. Returns the squared distance of the last neighbour."""
    point, squares, last_axis = query.points[target], scratch.squares, tree.points.shape[1] - 1
    earliest, latest = -np.inf, np.inf
    if len(query.windows):
        earliest, latest = query.windows[target, 0], query.windows[target, 1]
    size, worst, top = 0, np.inf, 1
    scratch.stack[0] = 0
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
            swap = _gap(tree.boxes[left], point, 0)[1] > _gap(tree.boxes[left + 1], point, 0)[1]
            scratch.stack[top], scratch.stack[top + 1] = left + 1 - swap, left + swap
            top += 2
            continue
        for index in range(tree.start[node], tree.stop[node]):
            limited = square = 0.0
            for axis in range(last_axis + 1):
                square += (point[axis] - tree.points[index, axis]) ** 2
                limited = square if axis < query.radius_axes else limited
            site = tree.order[index]
            if (
                square > worst
                or (square == worst and site > row[size - 1])
                or limited > query.radius**2
            ):
                continue
            if not earliest <= tree.points[index, last_axis] <= latest:
                continue
            if len(query.folds) and query.folds[target] == query.site_folds[site]:
                continue
            if len(query.normals) and not _in_sector(
                query, target, tree.points[index], tree.points[index]
            ):
                continue
            size = min(size + 1, len(row))
            at = size - 1
            while at and (
                squares[at - 1] > square or (squares[at - 1] == square and row[at - 1] > site)
            ):
                squares[at], row[at] = squares[at - 1], row[at - 1]
                at -= 1
            squares[at], row[at] = square, site
            worst = squares[size - 1] if size == len(row) else np.inf
    return worst


@helper
def _in_sector(query: NeighborQuery, target: int, low: Array, high: Array) -> bool:
    """Whether a box reaches across both edges of the target's sector."""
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
    """The squared distance to a box, in the first `axes` and in all."""
    limited = whole = 0.0
    for axis in range(len(point)):
        whole += max(box[0, axis] - point[axis], point[axis] - box[1, axis], 0.0) ** 2
        limited = whole if axis < axes else limited
    return limited, whole


@helper
def _squares_to(lanes: Array, point: Array) -> Lanes:
    total = splat(0.0)
    for axis in range(len(lanes) - 1):
        offset = load(lanes, (axis, 0)) - point[axis]
        total += offset * offset
    return total


@helper
def _search_together(tree: Tree, query: NeighborQuery, scratch: _SearchSpace, rows: Array) -> bool:
    """Rank shared candidates for eight targets at once, unless they have too many."""
    ndim, depth, table = tree.points.shape[1], rows.shape[1], scratch.table
    # No target's last neighbour is further than a previous target's, plus the way to that target.
    limit = splat(query.radius**2)
    for lane in range(WIDTH):
        reach = sqrt(_squares_to(scratch.lanes, scratch.previous[:, lane])) + np.sqrt(
            scratch.previous[ndim, lane]
        )
        bound = reach * reach * (1 + 1e-9)
        limit = where(bound < limit, bound, limit)
    size = _gather(tree, scratch, limit)
    if size < 0:
        return False
    low = splat(0.0)
    for _ in range(_BISECTIONS):
        middle, within = (low + limit) * 0.5, splat(0.0)
        for candidate in range(size):
            within = where(load(table, (candidate, 0)) <= middle, within + 1.0, within)
        low, limit = where(within < depth, middle, low), where(within < depth, limit, middle)
    kept = 0
    for candidate in range(size):
        squares = load(table, (candidate, 0))
        store(table, (kept, 0), where(squares <= limit, squares, np.inf))
        scratch.candidates[kept] = scratch.candidates[candidate]
        kept += any_lane(squares <= limit)
    store(scratch.lanes, (ndim, 0), limit)
    store(table, (kept, 0), splat(np.inf))
    for candidate in range(kept):
        squares, even, odd = load(table, (candidate, 0)), splat(0.0), splat(0.0)
        for other in range(0, kept, 2):
            even = where(load(table, (other, 0)) < squares, even + 1.0, even)
            odd = where(load(table, (other + 1, 0)) < squares, odd + 1.0, odd)
        store(scratch.ranks, (0,), where(squares < np.inf, even + odd, float(depth)))
        for lane in range(len(rows)):
            site, rank = scratch.candidates[candidate], int(scratch.ranks[lane])
            while rank < depth and site >= 0:  # tied sites share a rank, and line up after it
                if rows[lane, rank] < 0 or rows[lane, rank] > site:
                    site, rows[lane, rank] = rows[lane, rank], site
                rank += 1
    return True


@helper
def _gather(tree: Tree, scratch: _SearchSpace, limit: Lanes) -> int:
    """List the sites within any lane's limit; -1 if there is no room for them."""
    size, top = 0, 1
    scratch.stack[0] = 0
    while top:
        top -= 1
        node, gaps = scratch.stack[top], splat(0.0)
        for axis in range(tree.points.shape[1]):
            position = load(scratch.lanes, (axis, 0))
            below, above = (
                tree.boxes[node, 0, axis] - position,
                position - tree.boxes[node, 1, axis],
            )
            gap = where(below > 0.0, below, where(above > 0.0, above, 0.0))
            gaps += gap * gap
        if not any_lane(gaps <= limit):
            continue
        if node < len(tree.start) // 2:
            scratch.stack[top], scratch.stack[top + 1] = 2 * node + 1, 2 * node + 2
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
