"""Cutting data of any chunking into tiles of bounded size, and finding the tiles that pair.

No chunking of the input changes a result by more than rounding.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xvario.geometry.space import Plane, Space
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import block_boxes
from xvario.inputs.field import expand
from xvario.runtime.chunks import BlockIndex, Chunks, block_indices, block_slices, flat_positions
from xvario.runtime.graph import Graph, Reference
from xvario.runtime.rereading import reread
from xvario.runtime.types import Array, Numeric
from xvario.variogram.engines import tiles
from xvario.variogram.engines.tiles import Batch, Tile

POINTS_PER_TILE = 400_000

# Given the index of a block along the dimensions that are not space: its tiles.
TileMaker = Callable[[BlockIndex], list[Reference]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Tiling:
    """Tiles are windows of the spatial dimensions: as grids if there is a `halo`, else as points.

    `halo` is the most cells between the ends of a pair, along each axis. `roles` counts the group,
    step and pooled dimensions that precede those of space. `own_columns` are each
    observation's height or time, in units that make them comparable with distance.
    """

    locations: Locations
    roles: tuple[int, int, int]
    outer_chunks: Chunks
    chunks: Chunks
    halo: BlockIndex | None = None
    own_columns: Sequence[xr.Variable] = ()

    @property
    def sizes(self) -> Array:
        """The number of locations in each tile."""
        return np.diff(self._extents)[..., 0].prod(axis=1, dtype=np.float64)

    @property
    def awaited(self) -> Numeric:
        """What must be known of all the data before the first tile can be made."""
        return None

    @cached_property
    def _slices(self) -> list[list[slice]]:
        return block_slices(self.chunks)

    @cached_property
    def window_boxes(self) -> Array:
        boxes = [block_boxes(each, self.chunks) for each in self._axes()]
        joined = np.concatenate(boxes, axis=-1)
        return joined.reshape(-1, *joined.shape[-2:])

    @property
    def boxes(self) -> Array:
        return self.window_boxes

    def _axes(self) -> list[Locations]:
        whole = (each.set_dims(self.locations.sizes) for each in self.own_columns)
        line, dims = Plane(("time or height",)), self.locations.dims
        return [self.locations, *(Locations(line, (each,), dims) for each in whole)]

    def maker(self, graph: Graph, values: Sequence[Numeric], after: Numeric) -> TileMaker:
        """Lazy inputs are read anew once `after`, if it is lazy too, is computed."""
        values = reread(values, [after])
        if self.halo is None:
            return self._point_maker(graph, values, after)
        blocks = [graph.blocks(array, self.outer_chunks + self.chunks) for array in values]

        def make(outer: BlockIndex) -> list[Reference]:
            return [
                graph.add(
                    _grid_tile,
                    self.roles,
                    tuple(along[i].start for along, i in zip(self._slices, inner, strict=True)),
                    *(block(outer + inner) for block in blocks),
                )
                for inner in block_indices(self.chunks)
            ]

        return make

    def rims(
        self, graph: Graph, classes: Reference, tile: Reference, facing: Sequence[int]
    ) -> dict[int, Reference]:
        """The parts of a tile that can pair with these others, all cut at once to let it go."""
        if self.halo is None:
            cut = graph.add(self._task(tiles.point_rims), classes, self.boxes[facing], tile)
        else:
            cut = graph.add(tiles.grid_rims, self._reached(facing), tile)
        return {other: graph.add(operator.getitem, cut, i) for i, other in enumerate(facing)}

    def steps(self, graph: Graph, tile: Reference, steps: range) -> Reference:
        return graph.add(self._task(tiles.cut_steps), steps, tile)

    def within_halo(self, number: int, others: Array) -> Array:
        """Those of the other tiles that reach this one. Near a pole, boxes alone allow more."""
        if self.halo is None:
            return others
        (start, stop), reached = self._extents[number].T, self._reached(others)
        return others[((reached[..., 0] < stop) & (start < reached[..., 1])).all(axis=-1)]

    @cached_property
    def _extents(self) -> Array:
        """Over (tile, axis): the first cell, and the one after the last."""
        windows = itertools.product(*self._slices)
        return np.array([[(side.start, side.stop) for side in window] for window in windows])

    def _reached(self, numbers: Sequence[int] | Array) -> Array:
        return self._extents[numbers] + np.outer(np.array(self.halo), [-1, 1])

    def _point_maker(self, graph: Graph, values: Sequence[Numeric], after: Numeric) -> TileMaker:
        blocks = [graph.blocks(array, self.outer_chunks + self.chunks) for array in values]
        axes = [axis for each in self._axes() for axis in each.coordinates]
        axes = reread([expand(axis, self.locations.dims) for axis in axes], [after])
        places = [graph.blocks(axis, self.chunks) for axis in axes]
        outer_slices, groups = block_slices(self.outer_chunks), self.roles[0]
        shape = tuple(map(sum, self.outer_chunks[groups:]))
        regroup = self._regrouper(graph)

        def make(outer: BlockIndex) -> list[Reference]:
            batches = []
            for inner in block_indices(self.chunks):
                inputs = [block(outer + inner) for block in blocks] + [
                    place(inner) for place in places
                ]
                batches.append(graph.add(_batch, self._window(inner), len(blocks), *inputs))
            extents = [*map(operator.getitem, outer_slices, outer)][groups:]
            build = self._task(_point_tile)
            return [graph.add(build, shape, extents, *parts) for parts in regroup(batches)]

        return make

    def _task(self, function: Callable[..., object]) -> Callable[..., object]:
        """How to run a step from batches or tiles to others."""
        return function

    def _window(self, index: BlockIndex) -> "_Extent":
        shape = tuple(self.locations.sizes.values())
        slices = [*map(operator.getitem, self._slices, index)]
        return _Extent(self.locations.space, self.roles, shape, slices)

    def _regrouper(self, graph: Graph) -> Callable[[list[Reference]], list[list[Reference]]]:
        """From one batch for each window to the batches of each tile."""
        return lambda batches: [[batch] for batch in batches]


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledTiling(Tiling):
    """One tile, of a seeded sample of the locations that are `usable`."""

    size: int = 0
    seed: int = 0
    usable: Numeric = None

    @property
    def sizes(self) -> Array:
        return np.array([float(self.size)])

    @property
    def awaited(self) -> Numeric:
        return self.usable if any(len(along) > 1 for along in self.outer_chunks) else None

    def _regrouper(self, graph: Graph) -> Callable[[list[Reference]], list[list[Reference]]]:
        usable = graph.blocks(self.usable, self.chunks)

        def regroup(batches: list[Reference]) -> list[list[Reference]]:
            drawn = []
            for batch, inner in zip(batches, block_indices(self.chunks), strict=True):
                window = self._window(inner)
                drawn.append(
                    graph.add(_draw_usable, self.size, self.seed, window, usable(inner), batch)
                )
            return [[graph.reduce(tiles.draw, drawn, self.size, self.seed)]]

        return regroup


@dataclass(frozen=True, eq=False)
class _Extent:
    space: Space
    roles: tuple[int, int, int]
    shape: tuple[int, ...]
    slices: list[slice]

    @property
    def sites(self) -> Array:
        return flat_positions(self.shape, self.slices)


def _grid_tile(roles: tuple[int, int, int], corner: BlockIndex, *blocks: Array) -> Tile:
    return Tile(tiles.shape_values(blocks, roles), corner)


def _point_tile(shape: BlockIndex, extents: list[slice], *batches: Batch) -> Tile:
    columns = flat_positions(shape, extents).reshape(batches[0].values.shape[2:4])
    return tiles.point_tile(columns, *batches)


def _batch(window: _Extent, variables: int, *blocks: Array) -> Batch:
    values = tiles.shape_values(blocks[:variables], window.roles)
    return tiles.locate(window.space, values, window.sites, blocks[variables:])


def _draw_usable(size: int, seed: int, window: _Extent, usable: Array, batch: Batch) -> Batch:
    rows = usable.ravel()[np.searchsorted(window.sites, batch.sites)]
    return tiles.draw(size, seed, batch.take(np.flatnonzero(rows)))
