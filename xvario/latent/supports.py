"""Support: what a labelled value is the mean of. It is a point, a block, a cell or a shape.

Each is a set of weighted nodes about a location, so whatever is linear in the field is a weighted
sum over them. Array kernels see the same supports as a `stencil` or as `footprints`.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np
import xarray as xr

from xvario.geometry.footprints import GridCells, Nodes, Outlines
from xvario.geometry.space import as_rows
from xvario.geometry.support import Stencil
from xvario.inputs.coordinates import Locations
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Array

OfLocations: TypeAlias = Callable[[Locations], xr.Variable]

# The weight and the coordinates of one node of every place.
_Node: TypeAlias = tuple[float | xr.Variable, Sequence[xr.Variable]]

_NODE = "_node"


class Support:
    """The base class is the support of a point, which is its own only node."""

    is_point: ClassVar[bool] = True

    # Whether a prediction on a finer grid is promised to average back to observations like this.
    keeps_totals: ClassVar[bool] = False

    @property
    def stencil(self) -> Stencil | None:
        return None

    @property
    def footprints(self) -> GridCells | Outlines | None:
        return None

    @property
    def search_margin(self) -> float:
        """Give the chord by which the search for neighbours may stray from a location."""
        return 0.0

    def mean(
        self, locations: Locations, function: OfLocations, nodes_at_once: int = 1
    ) -> xr.Variable:
        """Average a function of locations over the support about each of these.

        With `nodes_at_once`, the function may be given that many nodes of each block or cell,
        along a new first dimension. That takes more memory, and fewer calls.
        """
        return function(locations)

    def is_extended(self, locations: Locations) -> xr.Variable:
        """Tell for each location whether it is more than a point."""
        return xr.Variable((), not self.is_point)

    def nodes(self, locations: Locations) -> "NodeSet":
        """Lay out the nodes of all these locations at once."""
        return NodeSet(locations=locations)


POINTS = Support()


@dataclass(frozen=True, eq=False, kw_only=True)
class NodeSet:
    """It holds the nodes of some places, and moves values between the nodes and their places."""

    locations: Locations

    def average(self, values: xr.Variable) -> xr.Variable:
        """Take values at the nodes to the mean of each place."""
        return values

    def repeat(self, values: xr.Variable) -> xr.Variable:
        """Give each node the value of its place."""
        return values

    def repeat_dataset(self, dataset: xr.Dataset) -> xr.Dataset:
        """Give each node the variables of its place."""
        return dataset


@dataclass(frozen=True, eq=False)
class Blocks(Support):
    """The same block lies about every location."""

    block: Stencil

    is_point = False

    @property
    def stencil(self) -> Stencil:
        return self.block

    def mean(
        self, locations: Locations, function: OfLocations, nodes_at_once: int = 1
    ) -> xr.Variable:
        weights = self.block.weights.tolist()
        nodes = self.block.around(locations.coordinates)
        return _weighted_sum(locations, function, zip(weights, nodes, strict=True), nodes_at_once)

    def nodes(self, locations: Locations) -> NodeSet:
        return _BlockNodes(locations=_stacked(locations, self.block.around(locations.coordinates)))


class _BlockNodes(NodeSet):
    """The nodes of a block run along a dimension of their own, and weigh the same."""

    def average(self, values: xr.Variable) -> xr.Variable:
        return values.mean(_NODE, skipna=False)


@dataclass(frozen=True, eq=False)
class Cells(Support):
    """Each value is the mean of its cell in an evenly spaced grid."""

    cells: GridCells

    is_point = False
    keeps_totals = True

    @property
    def footprints(self) -> GridCells:
        return self.cells

    @property
    def search_margin(self) -> float:
        """Neighbours are sought about the centre of the cell that a target lies in."""
        one_cell = [(0, side) for side in self.cells.sides]
        return float(self.cells.space.sides(one_cell).sum())

    def mean(
        self, locations: Locations, function: OfLocations, nodes_at_once: int = 1
    ) -> xr.Variable:
        nodes = self.cells.parts(locations.coordinates)
        return _weighted_sum(locations, function, nodes, nodes_at_once)


@dataclass(frozen=True, eq=False)
class Shapes(Support):
    """Each value is the mean over its own polygon or line. Some may be points."""

    outlines: Outlines

    is_point = False

    @property
    def footprints(self) -> Outlines:
        return self.outlines

    @property
    def search_margin(self) -> float:
        return self.outlines.extent

    def mean(
        self, locations: Locations, function: OfLocations, nodes_at_once: int = 1
    ) -> xr.Variable:
        nodes = self.nodes(locations)
        return nodes.average(function(nodes.locations))

    def is_extended(self, locations: Locations) -> xr.Variable:
        return xr.Variable(locations.dims, self.outlines.is_extended(_rows_of(locations)))

    def nodes(self, locations: Locations) -> "ShapeNodes":
        nodes = self.outlines.about(_rows_of(locations))
        axes = tuple(xr.Variable(locations.dims, axis) for axis in nodes.points.T)
        return ShapeNodes(locations=replace(locations, coordinates=axes), weighted=nodes)


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeNodes(NodeSet):
    """The nodes of all shapes follow each other along the shapes' own dimension."""

    weighted: Nodes

    @property
    def _owners(self) -> Array:
        """Give the position of each node's shape."""
        counts = self.weighted.counts
        return np.arange(len(counts)).repeat(counts)

    def repeat(self, values: xr.Variable) -> xr.Variable:
        (dim,) = self.locations.dims
        return values.isel({dim: self._owners}, missing_dims="ignore")

    def repeat_dataset(self, dataset: xr.Dataset) -> xr.Dataset:
        (dim,) = self.locations.dims
        outlines_and_names = [
            name
            for name, coordinate in dataset.coords.items()
            if coordinate.dtype.kind == "O" and dim in coordinate.dims
        ]
        unlabelled = dataset.drop_vars([*outlines_and_names, dim], errors="ignore")
        return unlabelled.isel({dim: self._owners})

    def average(self, values: xr.Variable) -> xr.Variable:
        (dim,) = self.locations.dims
        if dim not in values.dims:
            return values
        terms = (values * xr.Variable(dim, self.weighted.weights)).data
        axis = values.get_axis_num(dim)
        counts = self.weighted.counts
        starts = counts.cumsum() - counts
        if not is_lazy(terms):
            return xr.Variable(values.dims, np.add.reduceat(terms, starts, axis))

        # Chunks are made to end where shapes do, so that each is summed on its own.
        first_shapes = np.unique(starts // max(terms.chunks[axis]), return_index=True)[1]
        terms = terms.rechunk({axis: tuple(np.add.reduceat(counts, first_shapes).tolist())})
        starts_in_chunk = [run - run[0] for run in np.split(starts, first_shapes[1:])]
        chunks = list(terms.chunks)
        chunks[axis] = tuple(map(len, starts_in_chunk))
        sums = terms.map_blocks(
            _sum_runs, starts=starts_in_chunk, axis=axis, chunks=tuple(chunks), dtype=np.float64
        )
        return xr.Variable(values.dims, sums)


def _sum_runs(block: Array, starts: list[Array], axis: int, block_id: tuple[int, ...]) -> Array:
    return np.add.reduceat(block, starts[block_id[axis]], axis)


def _rows_of(locations: Locations) -> Array:
    return as_rows([axis.values for axis in locations.coordinates])


def _stacked(locations: Locations, nodes: Iterable[Sequence[xr.Variable]]) -> Locations:
    """Stack the coordinates of several nodes of these locations along a new first dimension."""
    by_axis = zip(*nodes, strict=True)
    axes = tuple(xr.Variable.concat(along_axis, _NODE) for along_axis in by_axis)
    return replace(locations, coordinates=axes, dims=(_NODE, *locations.dims))


def _weighted_sum(
    locations: Locations, function: OfLocations, nodes: Iterable[_Node], nodes_at_once: int
) -> xr.Variable:
    """Add up a function over weighted nodes, a few at a time to spare memory."""

    def sum_over(batch: list[_Node]) -> xr.Variable:
        weights, coordinates = zip(*batch, strict=True)
        if len(batch) == 1:
            return function(replace(locations, coordinates=tuple(coordinates[0]))) * weights[0]
        values = function(_stacked(locations, coordinates))
        stacked_weights = xr.Variable.concat(map(xr.as_variable, weights), _NODE)
        return (values * stacked_weights).sum(_NODE, skipna=False)

    return functools.reduce(operator.add, map(sum_over, _batches(nodes, nodes_at_once)))


def _batches(nodes: Iterable[_Node], size: int) -> Iterator[list[_Node]]:
    remaining = iter(nodes)
    for first in remaining:
        yield [first, *itertools.islice(remaining, size - 1)]
