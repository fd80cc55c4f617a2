"""Tiles for points in no useful order: each point is sent to its cell of a k-d partition."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xvario.geometry.frame import box_gaps, enclosing_box
from xvario.inputs.extent import sample_coordinates
from xvario.runtime.graph import Graph, Reference
from xvario.runtime.parking import Parking
from xvario.runtime.types import Array
from xvario.variogram import tiles, tiling
from xvario.variogram.tiles import Batch
from xvario.variogram.tiling import Tiling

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


@dataclass(frozen=True, eq=False)
class ShuffledTiling(Tiling):
    """No cell is complete until the last window is read, so `lazy` data waits on disk."""

    lazy: bool = False

    def _task(self, function: Callable[..., Any]) -> Callable[..., Any]:
        is_large = self.lazy and self.locations.count > _TILES_IN_MEMORY * tiling.POINTS_PER_TILE
        return Parking(function) if is_large else function

    @cached_property
    def _partition(self) -> tuple[_Splits, Array]:
        """The splits, and the box of every node."""
        depth = (-(-self.locations.count // tiling.POINTS_PER_TILE) - 1).bit_length()
        axes = self._axes()
        whole = replace(
            self.locations, coordinates=tuple(c for each in axes for c in each.coordinates)
        )
        coordinates = sample_coordinates(whole, _SAMPLE_PER_CELL << depth)[1]
        count = len(self.locations.frame.names)
        points = np.column_stack(
            [self.locations.frame.embed(coordinates[:count]), *coordinates[count:]]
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
        splits, boxes = self._partition
        shared, sizes = graph.constant(splits), super().sizes

        def descend(node: int, depth: int, parcels: list[_Parcel]) -> Iterator[list[Reference]]:
            """The batches of each cell that lies `depth` levels below a node."""
            if not depth:
                yield [batch for parcel in parcels for batch in parcel.batches]
                return
            levels = depth // -(-depth // LEVELS_PER_STAGE)
            below = _descendants(node, levels)
            received: list[list[_Parcel]] = [[] for _ in below]
            for parcel in _bundle(parcels, sizes.max()):
                dealt = graph.add(self._task(_deal), shared, node, levels, *parcel.batches)
                touches = ~box_gaps(parcel.box, boxes[below]).any(axis=-1)
                # Every cell needs a batch, if only an empty one.
                chosen = np.flatnonzero(touches | np.array([not each for each in received]))
                for i in chosen:
                    piece = graph.add(operator.getitem, dealt, int(i))
                    received[i].append(_Parcel([piece], parcel.box, parcel.size / len(chosen)))
            for child, own in zip(below, received, strict=True):
                yield from descend(child, depth - levels, own)

        def regroup(batches: list[Reference]) -> list[list[Reference]]:
            windows = zip(batches, self.window_boxes, sizes, strict=True)
            return list(descend(0, splits.depth, [_Parcel([b], *rest) for b, *rest in windows]))

        return regroup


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
