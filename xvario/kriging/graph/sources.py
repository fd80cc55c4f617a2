"""The graph that brings each block of targets the observations that it can reach."""

import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xvario.geometry.space import box_gaps
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import block_boxes
from xvario.inputs.field import expand
from xvario.kriging.graph import gathering, tasks
from xvario.kriging.graph.gathering import Embedding, Piece
from xvario.kriging.graph.tasks import Recipe
from xvario.runtime.chunks import (
    Chunks,
    Index,
    block_indices,
    block_slices,
    fit_chunks,
    flat_positions,
    is_lazy,
)
from xvario.runtime.graph import Graph, Reference, token
from xvario.runtime.types import Array

SITES_PER_PIECE = 1_000_000

_NO_TIME = "_no_time"


@dataclass(frozen=True, eq=False)
class Source:
    """One observed variable. Series with a space-time model have `times`, along `time_dim`."""

    locations: Locations
    values: xr.Variable
    errors: xr.Variable
    drift: Sequence[xr.Variable]
    own_time: xr.Variable | None = None
    time_dim: Hashable = _NO_TIME
    times: Array | None = None
    labels: xr.Variable | None = None
    usable: xr.Variable | None = None  # false where it is known that there is never a value

    @property
    def table(self) -> list[xr.Variable]:
        labels = xr.Variable((), 0) if self.labels is None else self.labels
        return [self.values, self.errors, labels, *self.drift]

    @property
    def count(self) -> int:
        sites = self.locations.count if self.usable is None else int(self.usable.sum())
        return sites * (1 if self.times is None else len(self.times))

    def without_values(self) -> "Source":
        """The geometry alone, from which the shared factor is made."""
        zeros = xr.Variable((), 0.0).set_dims(self.locations.sizes)
        return replace(self, values=zeros, errors=self.errors.fillna(0.0), drift=())


@dataclass(frozen=True, eq=False)
class Demand:
    """What the blocks of the target need, as arrays that broadcast over them.

    `boxes` end in (lower or upper, axis), and `spans` in the first and after-last observed time.
    """

    ndim: int
    boxes: Array | None = None
    radius: float = np.inf
    spans: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = [each.shape[: self.ndim] for each in (self.boxes, self.spans) if each is not None]
        return np.broadcast_shapes((1,) * self.ndim, *shapes)

    def of(self, block: Index) -> tuple[Array | None, Array | None]:
        box, span = (
            None
            if each is None
            else np.broadcast_to(each, self.shape + each.shape[self.ndim :])[block]
            for each in (self.boxes, self.spans)
        )
        return box, span


def networks(
    recipe: Recipe,
    sources: Sequence[Source],
    parameters: dict[str, xr.Variable],
    kept: tuple[Hashable, ...],
    chunks: Chunks,
    demand: Demand,
    lazy: bool,
) -> da.Array:
    """One `Network` for each block of steps and each distinct need of the target's blocks."""
    graph = Graph("observations", token(lazy, recipe, sources, parameters, kept, chunks, demand))
    shared = graph.constant(recipe)
    readers = [_Reader(graph, recipe.embedding, source, kept, chunks, demand) for source in sources]
    values = [graph.blocks(expand(each, kept), chunks) for each in parameters.values()]
    results = {}
    for outer in block_indices(chunks):
        steps = tuple(map(operator.getitem, chunks, outer))
        for block in np.ndindex(demand.shape):
            box, span = demand.of(block)
            times = readers[0].times(span)
            inputs = [
                *(each(outer) for each in values),
                *(reader.piece(outer, box, span) for reader in readers),
            ]
            results[outer + block] = graph.add(
                tasks.gather, shared, steps, times, tuple(parameters), *inputs
            )
    return graph.finish(results)


class _Reader:
    def __init__(
        self,
        graph: Graph,
        embedding: Embedding,
        source: Source,
        kept: tuple[Hashable, ...],
        chunks: Chunks,
        demand: Demand,
    ) -> None:
        self._graph, self._embedding, self._source, self._steps = graph, embedding, source, chunks
        self._radius = demand.radius
        dims, self._shape = source.locations.dims, tuple(source.locations.sizes.values())
        own = {dim: max(along) for dim, along in source.values.chunksizes.items()}
        self._space: Chunks = tuple((size,) for size in self._shape)
        if demand.boxes is not None:
            wanted = [own.get(dim, size) for dim, size in zip(dims, self._shape, strict=True)]
            self._space = fit_chunks(self._shape, wanted, SITES_PER_PIECE)
            self._boxes = block_boxes(source.locations, self._space) - embedding.origin
        length = 1 if source.times is None else len(source.times)
        step = length if demand.spans is None else own.get(source.time_dim, 16)
        (self._time,) = fit_chunks([length], [step], length)
        self._time_starts = np.cumsum([0, *self._time])
        axes = [
            *source.locations.coordinates,
            *([] if source.own_time is None else [source.own_time]),
        ]
        usable = xr.Variable((), True) if source.usable is None else source.usable
        self._places = [graph.blocks(expand(each, dims), self._space) for each in (usable, *axes)]
        whole = (*chunks, self._time, *self._space)
        self._table = [
            graph.blocks(expand(each, (*kept, source.time_dim, *dims)), whole)
            for each in source.table
        ]
        self._read: dict[Index, Reference] = {}

    def _time_blocks(self, span: Array | None) -> range:
        if span is None:
            return range(len(self._time))
        first = min(int(self._time_starts.searchsorted(span[0], "right")) - 1, len(self._time) - 1)
        return range(first, max(int(self._time_starts.searchsorted(span[1])), first + 1))

    def times(self, span: Array | None) -> Array | None:
        if self._source.times is None:
            return None
        blocks = self._time_blocks(span)
        return self._source.times[self._time_starts[blocks.start] : self._time_starts[blocks.stop]]

    def piece(self, outer: Index, box: Array | None, span: Array | None) -> Reference:
        graph, varies = (
            self._graph,
            [self._source.time_dim in each.dims for each in self._source.table],
        )
        near = [(0,) * len(self._shape)]
        if box is not None:
            with np.errstate(invalid="ignore"):
                within = np.linalg.norm(box_gaps(self._boxes, box), axis=-1) <= self._radius
            near = [tuple(index) for index in np.argwhere(within).tolist()] or near
        parts = []
        for inner in near:
            series = [self._block(outer, time, inner) for time in self._time_blocks(span)]
            part = (
                graph.add(gathering.join_times, varies, *series) if len(series) > 1 else series[0]
            )
            parts.append(
                part if box is None else graph.add(gathering.crop, box, self._radius, part)
            )
        return graph.add(gathering.join_sites, *parts) if len(parts) > 1 else parts[0]

    def _block(self, outer: Index, time: int, inner: Index) -> Reference:
        index = (*outer, time, *inner)
        if index not in self._read:
            slices = [*map(operator.getitem, block_slices(self._space), inner)]
            steps = tuple(map(operator.getitem, self._steps, outer))
            inputs = [
                *(each(inner) for each in self._places),
                *(each(index) for each in self._table),
            ]
            arguments = (self._embedding, steps, self._shape, slices, len(self._places))
            # In the queue with the blocks, or persisted data would all be copied before the first.
            self._read[index] = self._graph.add(_read_piece, *arguments, *inputs, queued=True)
        return self._read[index]


def _read_piece(
    embedding: Embedding,
    steps: tuple[int, ...],
    shape: tuple[int, ...],
    slices: list[slice],
    places: int,
    *blocks: Any,
) -> Piece:
    space = tuple(each.stop - each.start for each in slices)
    usable, *coordinates = blocks[:places]
    return gathering.read_piece(
        embedding,
        (steps, space),
        flat_positions(shape, slices),
        coordinates,
        usable,
        blocks[places:],
    )


def has_spatial_chunks(source: Source) -> bool:
    return is_lazy(source.values) and any(
        len(source.values.chunksizes[dim]) > 1 for dim in source.locations.dims
    )
