"""Cutting data of any chunking into tiles of bounded size, and finding the tiles that pair.

Tiles depend on the coordinates alone, so no chunking of the input can change a result.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xvario.geometry.frame import Frame, box_gaps, enclosing_box
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import block_boxes, sample_coordinates
from xvario.inputs.field import expand
from xvario.runtime.graph import (
    Chunks,
    Graph,
    Index,
    Reference,
    block_indices,
    block_slices,
    flat_positions,
)
from xvario.runtime.types import Array, Numeric
from xvario.variogram import tiles
from xvario.variogram.tiles import Batch, Tile

POINTS_PER_TILE = 400_000

_SAMPLE_PER_CELL = 500

# Given the index of a block along the dimensions that are not space: its tiles.
TileMaker = Callable[[Index], list[Reference]]


@dataclass(frozen=True, eq=False)
class Tiling:
    """Tiles are windows of the spatial dimensions: as grids if `gridded`, else as points.

    `roles` counts the group, step and pooled dimensions that precede those of space. `time` is
    each observation's own, in units that make it comparable with distance.
    """

    locations: Locations
    roles: tuple[int, int, int]
    outer_chunks: Chunks
    chunks: Chunks
    gridded: bool = False
    time: xr.Variable | None = None

    @property
    def sizes(self) -> Array:
        """The number of locations in each tile."""
        return np.array([np.prod(sides) for sides in _product(self.chunks)], dtype=np.float64)

    @cached_property
    def window_boxes(self) -> Array:
        boxes = [block_boxes(each, self.chunks) for each in self._axes()]
        joined = np.concatenate(boxes, axis=-1)
        return joined.reshape(-1, *joined.shape[-2:])

    @property
    def boxes(self) -> Array:
        return self.window_boxes

    def _axes(self) -> list[Locations]:
        if self.time is None:
            return [self.locations]
        time = self.time.set_dims(self.locations.sizes)
        return [self.locations, Locations(Frame(("time",)), (time,), self.locations.dims)]

    def maker(self, graph: Graph, values: Sequence[Numeric]) -> TileMaker:
        if not self.gridded:
            return self._point_maker(graph, values)
        blocks = [graph.blocks(array, self.outer_chunks + self.chunks) for array in values]
        slices = block_slices(self.chunks)

        def make(outer: Index) -> list[Reference]:
            return [
                graph.add(
                    _grid_tile,
                    self.roles,
                    tuple(along[i].start for along, i in zip(slices, inner, strict=True)),
                    *(block(outer + inner) for block in blocks),
                )
                for inner in block_indices(self.chunks)
            ]

        return make

    def _point_maker(self, graph: Graph, values: Sequence[Numeric]) -> TileMaker:
        blocks = [graph.blocks(array, self.outer_chunks + self.chunks) for array in values]
        axes = [axis for each in self._axes() for axis in each.coordinates]
        places = [graph.blocks(expand(axis, self.locations.dims), self.chunks) for axis in axes]
        slices, outer_slices = block_slices(self.chunks), block_slices(self.outer_chunks)
        shape = tuple(self.locations.sizes.values())
        regroup = self._regrouper(graph)

        def make(outer: Index) -> list[Reference]:
            batches = []
            for inner in block_indices(self.chunks):
                window = _Window(
                    self.locations.frame, self.roles, shape, [*map(operator.getitem, slices, inner)]
                )
                inputs = [block(outer + inner) for block in blocks] + [
                    place(inner) for place in places
                ]
                batches.append(graph.add(_batch, window, len(blocks), *inputs))
            extents = [*map(operator.getitem, outer_slices, outer)][self.roles[0] :]
            columns = flat_positions([sum(c) for c in self.outer_chunks[self.roles[0] :]], extents)
            steps = extents[0].stop - extents[0].start if self.roles[1] else 1
            positions = graph.constant(columns.reshape(steps, -1))
            return [graph.add(tiles.point_tile, positions, *parts) for parts in regroup(batches)]

        return make

    def _regrouper(self, graph: Graph) -> Callable[[list[Reference]], list[list[Reference]]]:
        """From one batch for each window to the batches of each tile."""
        return lambda batches: [[batch] for batch in batches]


@dataclass(frozen=True, eq=False)
class ShuffledTiling(Tiling):
    """For points in no useful order: each is sent to its cell of a k-d partition."""

    @cached_property
    def _partition(self) -> tuple["_Splits", Array]:
        depth = (-(-self.locations.count // POINTS_PER_TILE) - 1).bit_length()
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
        return self._partition[1]

    @property
    def sizes(self) -> Array:
        return np.full(len(self.boxes), self.locations.count / len(self.boxes))

    def _regrouper(self, graph: Graph) -> Callable[[list[Reference]], list[list[Reference]]]:
        splits = graph.constant(self._partition[0])
        touches = [~box_gaps(box, self.window_boxes).any(axis=-1) for box in self.boxes]

        def regroup(batches: list[Reference]) -> list[list[Reference]]:
            dealt = [graph.add(_deal, splits, batch) for batch in batches]
            return [
                [graph.add(operator.getitem, dealt[w], cell) for w in np.flatnonzero(windows)]
                or [graph.add(operator.getitem, dealt[0], cell)]
                for cell, windows in enumerate(touches)
            ]

        return regroup


@dataclass(frozen=True, eq=False)
class SampledTiling(Tiling):
    """One tile, of a seeded sample of the locations that are `usable`."""

    size: int = 0
    seed: int = 0
    usable: Numeric = None

    @property
    def sizes(self) -> Array:
        return np.array([float(self.size)])

    def _regrouper(self, graph: Graph) -> Callable[[list[Reference]], list[list[Reference]]]:
        usable = graph.blocks(self.usable, self.chunks)
        slices = block_slices(self.chunks)
        shape = tuple(self.locations.sizes.values())

        def regroup(batches: list[Reference]) -> list[list[Reference]]:
            drawn = []
            for batch, inner in zip(batches, block_indices(self.chunks), strict=True):
                window = _Window(
                    self.locations.frame, self.roles, shape, [*map(operator.getitem, slices, inner)]
                )
                drawn.append(
                    graph.add(_draw_usable, self.size, self.seed, window, usable(inner), batch)
                )
            return [[graph.reduce(tiles.draw, drawn, self.size, self.seed)]]

        return regroup


@dataclass(frozen=True, eq=False)
class _Window:
    frame: Frame
    roles: tuple[int, int, int]
    shape: tuple[int, ...]
    slices: list[slice]

    @property
    def sites(self) -> Array:
        return flat_positions(self.shape, self.slices)


@dataclass(frozen=True, eq=False)
class _Splits:
    """A k-d partition, with the nodes numbered as in `Tree`."""

    axis: Array
    value: Array


def _product(chunks: Chunks) -> list[list[int]]:
    return [[*map(operator.getitem, chunks, index)] for index in block_indices(chunks)]


def _grid_tile(roles: tuple[int, int, int], corner: Index, *blocks: Array) -> Tile:
    return Tile(tiles.shape_values(blocks, roles), corner)


def _batch(window: _Window, variables: int, *blocks: Array) -> Batch:
    values = tiles.shape_values(blocks[:variables], window.roles)
    return tiles.locate(window.frame, values, window.sites, blocks[variables:])


def _draw_usable(size: int, seed: int, window: _Window, usable: Array, batch: Batch) -> Batch:
    rows = usable.ravel()[np.searchsorted(window.sites, batch.sites)]
    return tiles.draw(size, seed, batch.take(np.flatnonzero(rows)))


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
    return splits, np.array(boxes[len(splits.axis) :])


def _deal(splits: _Splits, batch: Batch) -> list[Batch]:
    rows, inner = np.arange(len(batch.sites)), len(splits.axis)
    node = np.zeros(len(rows), np.int32)
    for _ in range(inner.bit_length()):
        node = 2 * node + 1 + (batch.points[rows, splits.axis[node]] > splits.value[node])
    borders = np.bincount(node - inner, minlength=inner + 1).cumsum()[:-1]
    return [batch.take(part) for part in np.split(np.argsort(node, kind="stable"), borders)]
