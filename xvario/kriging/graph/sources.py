"""The graph that brings each block of targets the observations that it can reach.

The input is read in excerpts, each once. A block takes those within its reach in space and time,
cuts them down to it, and joins them.
"""

import functools
import itertools
import operator
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr

from xvario.geometry.boxes import box_gaps
from xvario.geometry.embedding import Embedding
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import block_boxes
from xvario.inputs.field import expand
from xvario.kriging.graph import gathering, tasks
from xvario.kriging.graph.formulation import Formulation
from xvario.kriging.graph.gathering import Excerpt, ObservedColumns, SiteColumns
from xvario.runtime.chunks import (
    BlockIndex,
    Chunks,
    block_indices,
    block_slices,
    fit_chunks,
    flat_positions,
)
from xvario.runtime.graph import Graph, Reference, token
from xvario.runtime.types import Array, ChunkSizes

SITES_PER_EXCERPT = 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """One variable, as labelled arrays. Series with a space-time model have `times`."""

    locations: Locations
    places: SiteColumns
    columns: ObservedColumns
    times: xr.Variable | None

    @property
    def time_dim(self) -> Hashable:
        return "_no_time" if self.times is None else self.times.dims[0]

    def without_values(self) -> Self:
        """The geometry alone, from which the shared factor is made."""
        zeros = xr.Variable((), 0.0).set_dims(self.locations.sizes)
        errors = self.columns.errors.fillna(0.0)
        return replace(self, columns=ObservedColumns(values=zeros, errors=errors, drift=[]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Reach:
    """What the blocks of the target can use, as arrays that broadcast over their `ndim` axes.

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

    def pick(self, array: Array | None, block: BlockIndex) -> Array | None:
        if array is None:
            return None
        return np.broadcast_to(array, self.shape + array.shape[self.ndim :])[block]


def gather_blocks(
    formulation: Formulation,
    sources: Sequence[Source],
    parameters: Mapping[str, xr.Variable],
    kept: ChunkSizes,
    reach: Reach,
    lazy: bool,
) -> da.Array:
    """One `Gathered` for each block of steps and each distinct reach of the target's blocks."""
    name = token(lazy, formulation, sources, parameters, list(kept.items()), reach)
    graph, chunks = Graph("observations", name), tuple(kept.values())
    shared, results = graph.constant(formulation), {}
    readers = [_Reader(graph, formulation.embedding, source, kept, reach) for source in sources]
    values = [graph.blocks(expand(each, tuple(kept)), chunks) for each in parameters.values()]
    for outer, block in itertools.product(block_indices(chunks), np.ndindex(reach.shape)):
        steps = tuple(map(operator.getitem, chunks, outer))
        box, span = reach.pick(reach.boxes, block), reach.pick(reach.spans, block)
        inputs = [each(outer) for each in values] + [
            each.excerpt(outer, box, span) for each in readers
        ]
        times = readers[0].times(span)
        results[outer + block] = graph.add(
            tasks.gather, shared, steps, times, tuple(parameters), *inputs
        )
    return graph.finish(results)


class _Reader:
    """Adds the tasks that read one source."""

    def __init__(
        self, graph: Graph, embedding: Embedding, source: Source, kept: ChunkSizes, reach: Reach
    ) -> None:
        self._graph, self._embedding, self._source = graph, embedding, source
        self._steps, self._radius = tuple(kept.values()), reach.radius
        dims, self._shape = source.locations.dims, tuple(source.locations.sizes.values())
        own = {dim: max(along) for dim, along in source.columns.values.chunksizes.items()}
        self._space: Chunks = tuple((size,) for size in self._shape)
        if reach.boxes is not None:
            wanted = [own.get(dim, size) for dim, size in source.locations.sizes.items()]
            self._space = fit_chunks(self._shape, wanted, SITES_PER_EXCERPT)
            self._boxes = embedding.horizontal_boxes(block_boxes(source.locations, self._space))
        length = 1 if source.times is None else source.times.size
        step = length if reach.spans is None else own.get(source.time_dim, 16)
        (self._time,) = fit_chunks([length], [step], length)
        self._time_starts = np.cumsum([0, *self._time])
        self._places = [
            graph.blocks(expand(each, dims), self._space) for each in source.places.arrays()
        ]
        dims, whole = (*kept, source.time_dim, *dims), (*self._steps, self._time, *self._space)
        self._columns = [
            graph.blocks(expand(each, dims), whole) for each in source.columns.arrays()
        ]
        self._outlines = source.places.outline(), source.columns.outline()
        self._block = functools.cache(self._read)

    def _time_blocks(self, span: Array | None) -> range:
        if span is None:
            return range(len(self._time))
        first = min(int(self._time_starts.searchsorted(span[0], "right")) - 1, len(self._time) - 1)
        return range(first, max(int(self._time_starts.searchsorted(span[1])), first + 1))

    def times(self, span: Array | None) -> Array | None:
        blocks, starts, times = self._time_blocks(span), self._time_starts, self._source.times
        return None if times is None else times.values[starts[blocks.start] : starts[blocks.stop]]

    def excerpt(self, outer: BlockIndex, box: Array | None, span: Array | None) -> Reference:
        graph, near, parts = self._graph, [(0,) * len(self._shape)], []
        varies = [self._source.time_dim in each.dims for each in self._source.columns.arrays()]
        if box is not None:
            with np.errstate(invalid="ignore"):
                within = np.linalg.norm(box_gaps(self._boxes, box), axis=-1) <= self._radius
            near = [tuple(index) for index in np.argwhere(within).tolist()] or near
        for inner in near:
            series = [self._block(outer, time, inner) for time in self._time_blocks(span)]
            part = (
                graph.add(gathering.join_times, varies, *series) if len(series) > 1 else series[0]
            )
            parts.append(
                part if box is None else graph.add(gathering.crop, box, self._radius, part)
            )
        return graph.add(gathering.join_sites, *parts) if len(parts) > 1 else parts[0]

    def _read(self, outer: BlockIndex, time: int, inner: BlockIndex) -> Reference:
        slices = [*map(operator.getitem, block_slices(self._space), inner)]
        steps = tuple(map(operator.getitem, self._steps, outer))
        blocks = [each(inner) for each in self._places]
        blocks += [each((*outer, time, *inner)) for each in self._columns]
        arguments = (self._embedding, steps, self._shape, slices, *self._outlines)
        # In the queue with the blocks, or persisted data would all be copied before the first.
        return self._graph.add(_read_excerpt, *arguments, *blocks, queued=True)


def _read_excerpt(
    embedding: Embedding,
    steps: tuple[int, ...],
    shape: tuple[int, ...],
    slices: list[slice],
    places: SiteColumns,
    columns: ObservedColumns,
    *blocks: Array,
) -> Excerpt:
    sites = flat_positions(shape, slices).reshape([each.stop - each.start for each in slices])
    rest = iter(blocks)
    return gathering.read_excerpt(
        embedding, steps, sites, places.filled(rest), columns.filled(rest)
    )
