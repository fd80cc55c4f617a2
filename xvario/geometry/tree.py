"""A balanced k-d tree whose nodes are runs of whole vector registers."""

import math
from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import helper, kernel_beyond
from xvario.runtime.lanes import WIDTH
from xvario.runtime.types import Array


class Tree(NamedTuple):
    """Node i has the children 2i + 1 and 2i + 2; the second half of the nodes are leaves."""

    points: Array  # in tree order
    order: Array  # each point's row in the input
    start: Array  # (node,): its first row in `points`
    stop: Array  # (node,): the row after its last
    boxes: Array  # (node, lower or upper, axis)

    def level(self, size: int) -> Array:
        """Return the non-empty nodes of the highest level with at most `size` points in each."""
        first = 0
        while self.stop[first] - self.start[first] > size and 2 * first + 1 < len(self.start):
            first = 2 * first + 1
        nodes = np.arange(first, 2 * first + 1)
        return nodes[self.stop[nodes] > self.start[nodes]]


def build_tree(points: Array, leaf_size: int = WIDTH) -> Tree:
    """Build the tree of points over (point, axis), with at most `leaf_size` in a leaf."""
    count, ndim = points.shape
    needed_leaves = max(math.ceil(count / leaf_size), 1)
    leaves = 2 ** (needed_leaves - 1).bit_length()  # the next power of two
    nodes = 2 * leaves - 1
    tree = Tree(
        points=np.array(points, dtype=np.float64, order="C"),
        order=np.arange(count),
        start=np.zeros(nodes, np.int64),
        stop=np.full(nodes, count, np.int64),
        boxes=np.empty((nodes, 2, ndim)),
    )
    _split_nodes(tree)
    return tree


@kernel_beyond(10_000)
def _split_nodes(tree: Tree) -> None:
    """Sort `points` (point, axis) and `order` in place, and write every node's run and box.

    A node is split along its widest axis, at the end of the register nearest above its middle.
    """
    points, order, start, stop, boxes = tree
    for node in range(len(start)):
        first = start[node]
        last = stop[node]
        widest_axis = 0
        greatest_width = -1.0
        for axis in range(points.shape[1]):
            low = np.inf
            high = -np.inf
            for row in range(first, last):
                low = min(low, points[row, axis])
                high = max(high, points[row, axis])
            boxes[node, 0, axis] = low
            boxes[node, 1, axis] = high
            if high - low > greatest_width:
                widest_axis = axis
                greatest_width = high - low
        left = 2 * node + 1
        if left < len(start):
            registers = (last - first + WIDTH - 1) // WIDTH
            middle = min(first + (registers + 1) // 2 * WIDTH, last)
            if middle < last:
                _partition(points, order, widest_axis, first, last - 1, middle)
            start[left] = first
            stop[left] = middle
            start[left + 1] = middle
            stop[left + 1] = last


@helper
def _partition(points: Array, order: Array, axis: int, low: int, high: int, rank: int) -> None:
    """Reorder the rows `low` to `high`, so that none before `rank` is larger than any after it.

    They are compared along `axis`, and `order` moves with them. This is Hoare's selection.
    """
    while low < high:
        a, b, c = points[low, axis], points[rank, axis], points[high, axis]
        pivot = max(min(a, b), min(max(a, b), c))  # the median of the three
        i = low
        j = high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for column in range(points.shape[1]):
                    points[i, column], points[j, column] = points[j, column], points[i, column]
                order[i], order[j] = order[j], order[i]
                i += 1
                j -= 1
        if j < rank:
            low = i
        if rank < i:
            high = j
