"""A balanced k-d tree whose nodes are runs of whole vector registers."""

from typing import NamedTuple

import numpy as np

from xvario.runtime.compiled import helper, kernel_beyond
from xvario.runtime.lanes import WIDTH
from xvario.runtime.types import Array


class Tree(NamedTuple):
    """Node i has the children 2i + 1 and 2i + 2; the second half of the nodes are leaves."""

    points: Array  # in tree order
    order: Array  # each point's row in the input
    start: Array
    stop: Array
    boxes: Array  # (node, lower or upper, axis)

    def level(self, size: int) -> Array:
        """The nodes of the highest level that holds at most `size` points in each."""
        first = 0
        while self.stop[first] - self.start[first] > size and 2 * first + 1 < len(self.start):
            first = 2 * first + 1
        nodes = np.arange(first, 2 * first + 1)
        return nodes[self.stop[nodes] > self.start[nodes]]


def build_tree(points: Array, leaf_size: int = WIDTH) -> Tree:
    count, ndim = points.shape
    leaves = 1 << max(-(-count // leaf_size) - 1, 0).bit_length()
    nodes = 2 * leaves - 1
    tree = Tree(
        np.array(points, dtype=np.float64, order="C"),
        np.arange(count),
        np.zeros(nodes, np.int64),
        np.full(nodes, count, np.int64),
        np.empty((nodes, 2, ndim)),
    )
    _split_nodes(tree)
    return tree


@kernel_beyond(10_000)
def _split_nodes(tree: Tree) -> None:
    """Sorts `points` (point, axis) and `order` in place, and writes every node's run and box."""
    points, order, start, stop, boxes = tree
    for node in range(len(start)):
        first, last = start[node], stop[node]
        widest, width = 0, -1.0
        for axis in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for row in range(first, last):
                low, high = min(low, points[row, axis]), max(high, points[row, axis])
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if high - low > width:
                widest, width = axis, high - low
        left = 2 * node + 1
        if left < len(start):
            registers = (last - first + WIDTH - 1) // WIDTH
            middle = min(first + (registers + 1) // 2 * WIDTH, last)
            if middle < last:
                _partition(points, order, widest, first, last - 1, middle)
            start[left], stop[left], start[left + 1], stop[left + 1] = first, middle, middle, last


@helper
def _partition(points: Array, order: Array, axis: int, low: int, high: int, rank: int) -> None:
    """Hoare's selection: rows before `rank` end up no larger along `axis` than those after."""
    while low < high:
        a, b, c = points[low, axis], points[rank, axis], points[high, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for column in range(points.shape[1]):
                    points[i, column], points[j, column] = points[j, column], points[i, column]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
