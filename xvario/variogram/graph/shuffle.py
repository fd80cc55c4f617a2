"""Tiles for points in no useful order: each point is sent to its cell of a k-d partition.

The input is read in windows along its dimensions. A batch is some points on their way, and a
parcel the batches that one task takes together.
"""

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
from xvario.variogram.graph.tiling import Tiling

# Sending every window straight to every cell would take a number of tasks that grows as the
# square of the data, so points descend the partition in stages.
LEVELS_PER_STAGE = 4

_SAMPLE_PER_CELL = 500
_TILES_IN_MEMORY = 8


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
    """No cell is complete until the last window is read, so `lazy` data waits on disk."""

    lazy: bool = False

    def _task(self, function: Callable[..., object]) -> Callable[..., object]:
        is_large = self.lazy and self.locations.count > _TILES_IN_MEMORY * tiling.POINTS_PER_TILE
        return Spilling(function) if is_large else function

    @cached_property
    def _partition(self) -> tuple[_Splits, Array]:
        """The splits, and the box of every node."""
        depth = (-(-self.locations.count // tiling.POINTS_PER_TILE) - 1).bit_length()
        axes = self._axes()
        whole = replace(
            self.locations, coordinates=tuple(c for each in axes for c in each.coordinates)
        )
        coordinates = sample_coordinates(whole, _SAMPLE_PER_CELL << depth)[1]
        count = len(self.locations.space.names)
        points = np.column_stack(
            [self.locations.space.embed(coordinates[:count]), *coordinates[count:]]
        )
        return _split_space(points, enclosing_box(self.window_boxes), depth)

    @property
    def boxes(self) -> Array:
        splits, boxes = self._partition
        return boxes[len(splits.axis) :]

    @property
    def sizes(self) -> Array:
        return np.full(len(self.boxes), self.locations.count / len(self.boxes))

    def _regrouper(self, graph: Graph) -> Callable[[list[Reference]], list[list[Reference]]]:
        splits, sizes = self._partition[0], super().sizes
        shared = graph.constant(splits)

        def regroup(batches: list[Reference]) -> list[list[Reference]]:
            windows = zip(batches, self.window_boxes, sizes, strict=True)
            held, depth = {0: [_Parcel([batch], *rest) for batch, *rest in windows]}, splits.depth
            while depth:
                levels = depth // -(-depth // LEVELS_PER_STAGE)
                senders, held, depth = held, {}, depth - levels
                for node, parcels in senders.items():
                    held |= self._send(graph, shared, node, levels, _bundle(parcels, sizes.max()))
            return [
                [batch for parcel in cell for batch in parcel.batches] for cell in held.values()
            ]

        return regroup

    def _send(
        self, graph: Graph, splits: Reference, node: int, levels: int, parcels: Iterator[_Parcel]
    ) -> dict[int, list[_Parcel]]:
        """What each node `levels` below receives: at least one batch, if only an empty one."""
        below = _descendants(node, levels)
        received: dict[int, list[_Parcel]] = {child: [] for child in below}
        for parcel in parcels:
            dealt = graph.add(self._task(_deal), splits, node, levels, *parcel.batches)
            gaps = box_gaps(parcel.box, self._partition[1][below])
            chosen = [i for i, child in enumerate(below) if not (gaps[i].any() and received[child])]
            for i in chosen:
                piece = graph.add(operator.getitem, dealt, i)
                received[below[i]].append(_Parcel([piece], parcel.box, parcel.size / len(chosen)))
        return received


def _descendants(node: int, levels: int) -> range:
    return range(((node + 1) << levels) - 1, ((node + 2) << levels) - 1)


def _bundle(parcels: list[_Parcel], limit: float) -> Iterator[_Parcel]:
    """Runs of parcels, each joined into one of about the size `limit`."""
    totals = np.cumsum([parcel.size for parcel in parcels])
    starts = np.unique((totals - 1) // limit, return_index=True)[1]
    for first, last in zip(starts, [*starts[1:], None], strict=True):
        batches, boxes, sizes = zip(*parcels[first:last], strict=True)
        joined = [batch for each in batches for batch in each]
        yield _Parcel(joined, enclosing_box(np.array(boxes)), sum(sizes))


def _split_space(points: Array, box: Array, depth: int) -> tuple[_Splits, Array]:
    splits = _Splits(np.zeros(2**depth - 1, int), np.zeros(2**depth - 1))
    members, boxes = [points], [box]
    for node in range(len(splits.axis)):
        inside, left, right = members[node], boxes[node].copy(), boxes[node].copy()
        axis = np.ptp(inside, axis=0).argmax() if len(inside) else 0
        value = np.median(inside[:, axis]) if len(inside) else left[0, axis]
        splits.axis[node], splits.value[node] = axis, value
        left[1, axis] = right[0, axis] = value
        members += [inside[inside[:, axis] <= value], inside[inside[:, axis] > value]]
        boxes += [left, right]
    return splits, np.array(boxes)


def _deal(splits: _Splits, node: int, levels: int, *batches: Batch) -> list[Batch]:
    """One batch for each of the nodes that lie `levels` below `node`."""
    batch, below = tiles.join(*batches), _descendants(node, levels)
    rows, nodes = np.arange(len(batch.sites)), np.full(len(batch.sites), node, np.int32)
    for _ in range(levels):
        nodes = 2 * nodes + 1 + (batch.points[rows, splits.axis[nodes]] > splits.value[nodes])
    hands = (nodes - below.start).astype(np.uint8)
    return [batch.take(np.flatnonzero(hands == hand)) for hand in range(len(below))]
