"""Orders of the sites of a sparse factor.

A value is regressed only on its nearest earlier ones. If the first sites span the domain and later
ones fill it in, those few lie at all distances in turn, and the factor holds the covariance at all
of them. A random order does that roughly, and a sweep not at all. The maximin order, in which each
site is the furthest from all before it, does it best (Guinness 2018).
"""

import numpy as np

from xvario.geometry.tree import Tree, build_tree
from xvario.runtime import hashing
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.types import Array

# A level takes the sites whose squared gap is at least this share of the largest. Within a level
# they come in the order of the tree, so that successive rows of a factor read nearby memory.
_LEVEL_SHARE = 0.8

_LEAF_SIZE = 16
_STACK_SIZE = 128  # two nodes for each level of the deepest tree
_TAKEN = -1.0  # in place of the gap of a site that has its rank


def random_ranks(count: int) -> Array:
    """Rank sites in a fixed random order."""
    return hashing.mix(np.arange(count)).argsort().argsort()


def maximin_order(coordinates: Array) -> Array:
    """List the sites so that each is nearly the furthest from all before it."""
    tree = build_tree(coordinates, _LEAF_SIZE)
    gaps = np.full(len(coordinates), np.inf)
    order = np.empty(len(coordinates), np.int64)
    _take_levels(tree, gaps, np.empty(_STACK_SIZE, np.int64), order)
    return tree.order[order]


@kernel
def _take_levels(tree: Tree, gaps: Array, stack: Array, order: Array) -> None:
    """Write `order` (site,) with rows of the tree's points, level by level.

    `gaps` (site,) holds the squared distance to the nearest site taken, and is infinite at first.
    """
    taken = 0
    while taken < len(order):
        largest = 0.0
        for gap in gaps:
            largest = max(largest, gap)
        for site in range(len(gaps)):
            if gaps[site] >= _LEVEL_SHARE * largest:
                order[taken] = site
                taken += 1
                gaps[site] = _TAKEN
                _narrow_gaps(tree, tree.points[site], largest, gaps, stack)


@helper
def _narrow_gaps(tree: Tree, point: Array, largest: float, gaps: Array, stack: Array) -> None:
    """Lower the gaps to their squared distance from a new point. None is above `largest`."""
    stack[0] = 0
    top = 1
    while top:
        top -= 1
        node = stack[top]
        to_box = 0.0
        for axis in range(len(point)):
            below = tree.boxes[node, 0, axis] - point[axis]
            above = point[axis] - tree.boxes[node, 1, axis]
            to_box += max(below, above, 0.0) ** 2
        if to_box >= largest:
            continue
        if node < len(tree.start) // 2:
            stack[top] = 2 * node + 1
            stack[top + 1] = 2 * node + 2
            top += 2
            continue
        for site in range(tree.start[node], tree.stop[node]):
            square = 0.0
            for axis in range(len(point)):
                square += (tree.points[site, axis] - point[axis]) ** 2
            gaps[site] = min(gaps[site], square)
