"""Tiles for points in no useful order: each point is sent to its cell of a k-d partition.

The input is read in windows along its dimensions. A batch is some points on their way, and a
parcel the batches that one task takes together.
"""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xvario.geometry.boxes import box_gaps, enclosing_box
from xvario.inputs.extent import sample_coordinates
from xvario.runtime.graph import Graph, Reference
from xvario.runtime.spilling import Spilling
from xvario.runtime.types import Array
from xvario.variogram.engines import tiles
from xvario.variogram.engines.tiles import Batch
from xvario.variogram.graph import tiling
from xvario.variogram.graph.tiling import Regrouper, Tiling

# Sending every window straight to every cell would take a number of tasks that grows as the
# square of the data, so points descend the partition in stages.
LEVELS_PER_STAGE = 4

_SAMPLE_PER_CELL = 500  # points, from which the splits are placed
_TILES_IN_MEMORY = 8  # lazy data that make more wait on disk


@dataclass(frozen=True, eq=False)
class _Splits:
    """A k-d partition, with the nodes numbered as in `Tree`."""

    axis: Array
    value: Array

    @property
    def depth(self) -> int:
        return len(self.axis).bit_length()


class _Parcel(NamedTuple):
    """Batches that one task takes together, the box they lie in, and roughly their size."""

    batches: list[Reference]
    box: Array
    size: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ShuffledTiling(Tiling):
    """Tiles that are the cells of a k-d partition.

    No cell is complete until the last window is read, so large `lazy` data wait on disk.
    """

    lazy: bool = False

    def _task(self, function: Callable[..., object]) -> Callable[..., object]:
        is_large = self.lazy and self.locations.count > _TILES_IN_MEMORY * tiling.POINTS_PER_TILE
        return Spilling(function) if is_large else function

    @cached_property
    def _partition(self) -> tuple[_Splits, Array]:
        """Split space at the medians of a sample, and return the splits and every node's box."""
        cells = math.ceil(self.locations.count / tiling.POINTS_PER_TILE)
        depth = (cells - 1).bit_length()
        axes = tuple(axis for locations in self._axes() for axis in locations.coordinates)
        with_own_columns = replace(self.locations, coordinates=axes)
        _, coordinates = sample_coordinates(with_own_columns, _SAMPLE_PER_CELL * 2**depth)
        space = self.locations.space
        spatial = len(space.names)
        points = np.column_stack([space.embed(coordinates[:spatial]), *coordinates[spatial:]])
        return _split_space(points, enclosing_box(self.window_boxes), depth)

    @property
    def boxes(self) -> Array:
        splits, boxes = self._partition
        return boxes[len(splits.axis) :]

    @property
    def sizes(self) -> Array:
        return np.full(len(self.boxes), self.locations.count / len(self.boxes))

    def _regrouper(self, graph: Graph) -> Regrouper:
        """Return a function that sends the windows' batches down the partition, to its cells."""
        splits, _ = self._partition
        window_sizes = super().sizes
        shared_splits = graph.constant(splits)

        def regroup(batches: list[Reference]) -> list[list[Reference]]:
            windows = zip(batches, self.window_boxes, window_sizes, strict=True)
            at_nodes = {0: [_Parcel([batch], box, size) for batch, box, size in windows]}
            levels_left = splits.depth
            while levels_left:
                stages_left = math.ceil(levels_left / LEVELS_PER_STAGE)
                levels = levels_left // stages_left
                received: dict[int, list[_Parcel]] = {}
                for node, parcels in at_nodes.items():
                    bundles = _bundle(parcels, window_sizes.max())
                    received |= self._send(graph, shared_splits, node, levels, bundles)
                at_nodes = received
                levels_left -= levels
            return [
                [batch for parcel in parcels for batch in parcel.batches]
                for parcels in at_nodes.values()
            ]

        return regroup

    def _send(
        self, graph: Graph, splits: Reference, node: int, levels: int, parcels: Iterator[_Parcel]
    ) -> dict[int, list[_Parcel]]:
        """Deal a node's parcels out to the nodes `levels` below, and return what each receives.

        A node gets nothing of a parcel that lies outside its box, except of the first: it needs at
        least one batch, if only an empty one.
        """
        _, boxes = self._partition
        children = _descendants(node, levels)
        received: dict[int, list[_Parcel]] = {child: [] for child in children}
        for parcel in parcels:
            dealt = graph.add(self._task(_deal), splits, node, levels, *parcel.batches)
            is_apart = [gaps.any() for gaps in box_gaps(parcel.box, boxes[children])]
            receivers = [
                (position, child)
                for position, child in enumerate(children)
                if not is_apart[position] or not received[child]
            ]
            for position, child in receivers:
                batch = graph.add(operator.getitem, dealt, position)
                received[child].append(_Parcel([batch], parcel.box, parcel.size / len(receivers)))
        return received


def _descendants(node: int, levels: int) -> range:
    """List the nodes that lie `levels` below a node. Node n has the children 2n + 1 and 2n + 2."""
    return range(((node + 1) << levels) - 1, ((node + 2) << levels) - 1)


def _bundle(parcels: list[_Parcel], limit: float) -> Iterator[_Parcel]:
    """Join runs of parcels, each into one of about the size `limit`."""
    totals = np.cumsum([parcel.size for parcel in parcels])
    starts = np.unique((totals - 1) // limit, return_index=True)[1]
    for first, last in zip(starts, [*starts[1:], None], strict=True):
        batches, boxes, sizes = zip(*parcels[first:last], strict=True)
        joined = [batch for parcel_batches in batches for batch in parcel_batches]
        yield _Parcel(joined, enclosing_box(np.array(boxes)), sum(sizes))


def _split_space(points: Array, box: Array, depth: int) -> tuple[_Splits, Array]:
    """Halve a box `depth` times, each time at the median of the points' widest axis.

    Return the splits, and the box of every node.
    """
    splits = _Splits(np.zeros(2**depth - 1, int), np.zeros(2**depth - 1))
    members = [points]
    boxes = [box]
    for node in range(len(splits.axis)):
        inside = members[node]
        left = boxes[node].copy()
        right = boxes[node].copy()
        axis = np.ptp(inside, axis=0).argmax() if len(inside) else 0
        value = np.median(inside[:, axis]) if len(inside) else left[0, axis]
        splits.axis[node] = axis
        splits.value[node] = value
        left[1, axis] = right[0, axis] = value
        members += [inside[inside[:, axis] <= value], inside[inside[:, axis] > value]]
        boxes += [left, right]
    return splits, np.array(boxes)


def _deal(splits: _Splits, node: int, levels: int, *batches: Batch) -> list[Batch]:
    """Sort points into one batch for each of the nodes that lie `levels` below `node`."""
    batch = tiles.join(*batches)
    below = _descendants(node, levels)
    rows = np.arange(len(batch.sites))
    nodes = np.full(len(batch.sites), node, np.int32)
    for _ in range(levels):
        goes_right = batch.points[rows, splits.axis[nodes]] > splits.value[nodes]
        nodes = 2 * nodes + 1 + goes_right
    hands = (nodes - below.start).astype(np.uint8)
    return [batch.take(np.flatnonzero(hands == hand)) for hand in range(len(below))]
