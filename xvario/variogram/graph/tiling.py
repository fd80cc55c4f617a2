"""Cuts data of any chunking into tiles of bounded size, and finds the tiles that pair.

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
from xvario.runtime.types import Array, Unlabelled
from xvario.variogram.engines import tiles
from xvario.variogram.engines.tiles import Batch, Tile

POINTS_PER_TILE = 400_000

# Given the index of a block along the dimensions that are not space: its tiles.
TileMaker = Callable[[BlockIndex], list[Reference]]

# Given one batch for each window of the input: the batches of each tile.
Regrouper = Callable[[list[Reference]], list[list[Reference]]]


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
        """Count the locations in each tile."""
        return np.diff(self._extents)[..., 0].prod(axis=1, dtype=np.float64)

    @property
    def awaited(self) -> "Unlabelled | None":
        """Give what must be known of all the data before the first tile can be made, if any."""
        return None

    @cached_property
    def _slices(self) -> list[list[slice]]:
        return block_slices(self.chunks)

    @cached_property
    def window_boxes(self) -> Array:
        """Bound each window of the input, over (window, lower or upper, column)."""
        boxes = [block_boxes(locations, self.chunks) for locations in self._axes()]
        joined = np.concatenate(boxes, axis=-1)
        return joined.reshape(-1, *joined.shape[-2:])

    @property
    def boxes(self) -> Array:
        """Bound each tile. Here the tiles are the windows."""
        return self.window_boxes

    def _axes(self) -> list[Locations]:
        """List the locations in space, and then each own column as locations on a line."""
        line = Plane(("time or height",))
        axes = [self.locations]
        for column in self.own_columns:
            axes.append(
                Locations(line, (column.set_dims(self.locations.sizes),), self.locations.dims)
            )
        return axes

    def maker(
        self, graph: Graph, values: Sequence[Unlabelled], after: "Unlabelled | None"
    ) -> TileMaker:
        """Return a function that adds the tasks which make the tiles of one outer block.

        Lazy inputs are read anew once `after`, if it is lazy too, is computed.
        """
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
        """Cut out the part of a tile that each of these others reaches.

        One task cuts them all, so that the tile need not be held for each.
        """
        if self.halo is None:
            cut = graph.add(self._task(tiles.point_rims), classes, self.boxes[facing], tile)
        else:
            cut = graph.add(tiles.grid_rims, self._reached(facing), tile)
        return {other: graph.add(operator.getitem, cut, i) for i, other in enumerate(facing)}

    def steps(self, graph: Graph, tile: Reference, steps: range) -> Reference:
        """Add a task that cuts a tile down to these steps."""
        return graph.add(self._task(tiles.cut_steps), steps, tile)

    def within_halo(self, number: int, others: Array) -> Array:
        """Keep those of the other tiles that reach this one. Near a pole, boxes allow more."""
        if self.halo is None:
            return others
        start, stop = self._extents[number].T
        reached = self._reached(others)
        return others[((reached[..., 0] < stop) & (start < reached[..., 1])).all(axis=-1)]

    @cached_property
    def _extents(self) -> Array:
        """Give the first cell and the one after the last, over (tile, axis, start or stop)."""
        windows = itertools.product(*self._slices)
        return np.array([[(side.start, side.stop) for side in window] for window in windows])

    def _reached(self, numbers: Sequence[int] | Array) -> Array:
        """Widen the extents of these tiles by the halo."""
        return self._extents[numbers] + np.outer(np.array(self.halo), [-1, 1])

    def _point_maker(
        self, graph: Graph, values: Sequence[Unlabelled], after: "Unlabelled | None"
    ) -> TileMaker:
        """Do as `maker` for points: each window becomes a batch, and batches become tiles."""
        blocks = [graph.blocks(array, self.outer_chunks + self.chunks) for array in values]
        coordinates = [axis for locations in self._axes() for axis in locations.coordinates]
        axes = reread([expand(axis, self.locations.dims) for axis in coordinates], [after])
        places = [graph.blocks(axis, self.chunks) for axis in axes]
        outer_slices = block_slices(self.outer_chunks)
        groups = self.roles[0]
        shape = tuple(map(sum, self.outer_chunks[groups:]))
        regroup = self._regrouper(graph)

        def make(outer: BlockIndex) -> list[Reference]:
            batches = []
            for inner in block_indices(self.chunks):
                inputs = [block(outer + inner) for block in blocks]
                inputs += [place(inner) for place in places]
                batches.append(graph.add(_batch, self._window(inner), len(blocks), *inputs))
            extents = [*map(operator.getitem, outer_slices, outer)][groups:]
            build = self._task(_point_tile)
            return [graph.add(build, shape, extents, *parts) for parts in regroup(batches)]

        return make

    def _task(self, function: Callable[..., object]) -> Callable[..., object]:
        """Wrap a function from batches or tiles to others. A subclass may have it spill."""
        return function

    def _window(self, index: BlockIndex) -> "_Extent":
        shape = tuple(self.locations.sizes.values())
        slices = [*map(operator.getitem, self._slices, index)]
        return _Extent(self.locations.space, self.roles, shape, slices)

    def _regrouper(self, graph: Graph) -> Regrouper:
        """Return a function that assigns batches to tiles. Here each is a tile of its own."""
        return lambda batches: [[batch] for batch in batches]


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledTiling(Tiling):
    """One tile, of a seeded sample of the locations that are `usable`."""

    size: int
    seed: int
    usable: Unlabelled

    @property
    def sizes(self) -> Array:
        return np.array([float(self.size)])

    @property
    def awaited(self) -> "Unlabelled | None":
        return self.usable if any(len(along) > 1 for along in self.outer_chunks) else None

    def _regrouper(self, graph: Graph) -> Regrouper:
        """Return a function that draws from each window, and then from those draws."""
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
    """One window of the spatial dimensions, whose whole `shape` it knows."""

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
    """Join batches into a tile that covers these `extents` of the step and pooled `shape`."""
    columns = flat_positions(shape, extents).reshape(batches[0].values.shape[2:4])
    return tiles.point_tile(columns, *batches)


def _batch(window: _Extent, variables: int, *blocks: Array) -> Batch:
    """Flatten a window to points. `blocks` are so many `variables`, and then the coordinates."""
    values = tiles.shape_values(blocks[:variables], window.roles)
    return tiles.locate(window.space, values, window.sites, blocks[variables:])


def _draw_usable(size: int, seed: int, window: _Extent, usable: Array, batch: Batch) -> Batch:
    """Draw up to `size` of a window's points, among those that are `usable`."""
    rows = usable.ravel()[np.searchsorted(window.sites, batch.sites)]
    return tiles.draw(size, seed, batch.take(np.flatnonzero(rows)))
