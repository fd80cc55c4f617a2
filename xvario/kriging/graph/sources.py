"""The graph that brings each block of targets the observations that it can reach.

The input is read in excerpts, each once. A block takes those within its reach in space and time,
cuts them down to it, and joins them.
"""

import functools
import math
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
from xvario.kriging.graph import by_zone, gathering, tasks
from xvario.kriging.graph.formulation import Formulation
from xvario.kriging.graph.gathering import Excerpt, ObservedColumns, SiteColumns
from xvario.kriging.neighbors import thinning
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
_SAMPLING = 16  # each sample of an excerpt has so many times fewer sites than the one before
_TIMES_PER_EXCERPT = 16  # of series that have no chunks of their own


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """Holds one variable as labelled arrays. Series with a space-time model have `times`."""

    locations: Locations
    places: SiteColumns
    columns: ObservedColumns
    times: xr.Variable | None

    @property
    def time_dim(self) -> Hashable:
        return "_no_time" if self.times is None else self.times.dims[0]

    def without_values(self) -> Self:
        """Keep only the geometry and the errors, from which the shared factor is made."""
        zeros = xr.Variable((), 0.0).set_dims(self.locations.sizes)
        errors = self.columns.errors.fillna(0.0)
        return replace(self, columns=ObservedColumns(values=zeros, errors=errors, drift=[]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Reach:
    """Says what the blocks of the target can use, in arrays that broadcast over their `ndim` axes.

    `boxes` end in (lower or upper, axis), and `spans` in the first and after-last observed time.
    """

    ndim: int
    boxes: Array | None = None
    radius: float = np.inf
    thins: bool = False  # the sites beyond the radius are thinned, and not dropped
    spans: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Count the distinct reaches along each axis."""
        arrays = [array for array in (self.boxes, self.spans) if array is not None]
        shapes = [array.shape[: self.ndim] for array in arrays]
        return np.broadcast_shapes((1,) * self.ndim, *shapes)

    def pick(self, array: Array | None, block: BlockIndex) -> Array | None:
        """Return one block's entry of `boxes` or `spans`."""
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
    zone_dim: Hashable = None,
) -> da.Array:
    """Build one `Gathered` for each block of steps and each distinct reach of the targets."""
    name = token(lazy, formulation, sources, parameters, list(kept.items()), reach)
    graph = Graph("observations", name)
    step_chunks = tuple(kept.values())
    stored_formulation = graph.constant(formulation)
    readers = [_Reader(graph, formulation.embedding, source, kept, reach) for source in sources]
    gather = by_zone.gather if formulation.is_zoned else tasks.gather
    all_zones = {zone_dim: (formulation.zone_count,)} if formulation.is_zoned else {}
    parameter_chunks = {**all_zones, **kept}
    parameter_blocks = [
        graph.blocks(expand(values, tuple(parameter_chunks)), tuple(parameter_chunks.values()))
        for values in parameters.values()
    ]
    results = {}
    for step_block in block_indices(step_chunks):
        steps = tuple(map(operator.getitem, step_chunks, step_block))
        for target_block in np.ndindex(reach.shape):
            box = reach.pick(reach.boxes, target_block)
            span = reach.pick(reach.spans, target_block)
            inputs = [blocks((0,) * len(all_zones) + step_block) for blocks in parameter_blocks]
            inputs += [reader.excerpt(step_block, box, span) for reader in readers]
            times = readers[0].times(span)
            results[step_block + target_block] = graph.add(
                gather, stored_formulation, steps, times, tuple(parameters), *inputs
            )
    return graph.finish(results)


class _Reader:
    """Adds the tasks that read one source."""

    def __init__(
        self, graph: Graph, embedding: Embedding, source: Source, kept: ChunkSizes, reach: Reach
    ) -> None:
        self._graph = graph
        self._embedding = embedding
        self._source = source
        self._reach = reach
        self._shape = tuple(source.locations.sizes.values())
        self._step_chunks = tuple(kept.values())
        self._space_chunks = _space_chunks(source, reach)
        time_chunks = _time_chunks(source, reach)
        self._time_starts = np.cumsum([0, *time_chunks])
        if reach.boxes is not None:
            boxes = block_boxes(source.locations, self._space_chunks)
            self._boxes = embedding.horizontal_boxes(boxes)

        space_dims = source.locations.dims
        self._places = [
            graph.blocks(expand(array, space_dims), self._space_chunks)
            for array in source.places.arrays()
        ]
        dims = (*kept, source.time_dim, *space_dims)
        chunks = (*self._step_chunks, time_chunks, *self._space_chunks)
        self._columns = [
            graph.blocks(expand(array, dims), chunks) for array in source.columns.arrays()
        ]
        self._outlines = (source.places.outline(), source.columns.outline())
        self._read_once = functools.cache(self._read)
        self._sample_once = functools.cache(self._sample)

    def _time_blocks(self, span: Array | None) -> range:
        """List the blocks of time that overlap a span; at least one."""
        count = len(self._time_starts) - 1
        if span is None:
            return range(count)
        first = min(int(self._time_starts.searchsorted(span[0], "right")) - 1, count - 1)
        return range(first, max(int(self._time_starts.searchsorted(span[1])), first + 1))

    def _space_blocks(self, box: Array | None) -> list[BlockIndex]:
        """List the blocks of space within reach of a box; at least one."""
        first_block = (0,) * len(self._shape)
        if box is None:
            return [first_block]
        with np.errstate(invalid="ignore"):
            distances = np.linalg.norm(box_gaps(self._boxes, box), axis=-1)
            is_near = distances < np.inf if self._reach.thins else distances <= self._reach.radius
        return [tuple(index) for index in np.argwhere(is_near).tolist()] or [first_block]

    def times(self, span: Array | None) -> Array | None:
        """Return the observed times of the excerpt for this span."""
        if self._source.times is None:
            return None
        blocks = self._time_blocks(span)
        starts = self._time_starts
        return self._source.times.values[starts[blocks.start] : starts[blocks.stop]]

    def excerpt(self, step_block: BlockIndex, box: Array | None, span: Array | None) -> Reference:
        """Add the tasks that read, crop and join what lies within reach of a box and a span."""
        graph = self._graph
        source = self._source
        varies_in_time = [source.time_dim in array.dims for array in source.columns.arrays()]
        parts = []
        for space_block in self._space_blocks(box):
            if box is not None and self._reach.thins:
                parts.append(self._thinned(step_block, space_block, box))
                continue
            series = [
                self._read_once(step_block, time_block, space_block)
                for time_block in self._time_blocks(span)
            ]
            part = series[0]
            if len(series) > 1:
                part = graph.add(gathering.join_times, varies_in_time, *series)
            if box is not None:
                part = graph.add(gathering.crop, box, self._reach.radius, part)
            parts.append(part)
        return graph.add(gathering.join_sites, *parts) if len(parts) > 1 else parts[0]

    def _thinned(self, step_block: BlockIndex, space_block: BlockIndex, box: Array) -> Reference:
        """Add the task that thins a block about a box.

        A distant block is first sampled, once for all boxes at such a distance. Otherwise every
        block would be held whole until the last target is done.
        """
        ruler = self._embedding.ruler
        radius = self._reach.radius
        with np.errstate(invalid="ignore"):
            distance = np.linalg.norm(box_gaps(self._boxes[space_block], box))
        distance = np.nan_to_num(distance, posinf=0.0)  # a box without any place has no distance
        share = float(thinning.kept_share(ruler, distance, radius))
        level = math.floor(-math.log(share, _SAMPLING))
        sample = self._sample_once(step_block, space_block, level)
        return self._graph.add(gathering.thin, ruler, box, radius, sample)

    def _sample(self, step_block: BlockIndex, space_block: BlockIndex, level: int) -> Reference:
        """Add the task that keeps one in `_SAMPLING` ** `level` of a block's sites."""
        if level == 0:
            return self._read_once(step_block, 0, space_block)
        denser = self._sample_once(step_block, space_block, level - 1)
        return self._graph.add(gathering.sample, self._embedding.ruler, _SAMPLING**-level, denser)

    def _read(self, step_block: BlockIndex, time_block: int, space_block: BlockIndex) -> Reference:
        slices = list(map(operator.getitem, block_slices(self._space_chunks), space_block))
        steps = tuple(map(operator.getitem, self._step_chunks, step_block))
        blocks = [place(space_block) for place in self._places]
        blocks += [column((*step_block, time_block, *space_block)) for column in self._columns]
        arguments = (self._embedding, steps, self._shape, slices, *self._outlines)
        # In the queue with the blocks, or persisted data would all be copied before the first.
        return self._graph.add(_read_excerpt, *arguments, *blocks, queued=True)


def _space_chunks(source: Source, reach: Reach) -> Chunks:
    """Choose the excerpts along space: one, unless blocks of targets crop them."""
    sizes = source.locations.sizes
    if reach.boxes is None:
        return tuple((size,) for size in sizes.values())
    stored = source.columns.values.chunksizes
    wanted = [max(stored.get(dim, [size])) for dim, size in sizes.items()]
    return fit_chunks(tuple(sizes.values()), wanted, SITES_PER_EXCERPT)


def _time_chunks(source: Source, reach: Reach) -> tuple[int, ...]:
    """Choose the excerpts along time: one, unless blocks of targets have windows."""
    length = 1 if source.times is None else source.times.size
    wanted = length
    if reach.spans is not None:
        wanted = max(source.columns.values.chunksizes.get(source.time_dim, [_TIMES_PER_EXCERPT]))
    return fit_chunks([length], [wanted], length)[0]


def _read_excerpt(
    embedding: Embedding,
    steps: tuple[int, ...],
    shape: tuple[int, ...],
    slices: list[slice],
    places: SiteColumns,
    columns: ObservedColumns,
    *blocks: Array,
) -> Excerpt:
    """Read the `slices` of a source of this `shape`. `blocks` fill `places`, then `columns`."""
    sites = flat_positions(shape, slices).reshape([part.stop - part.start for part in slices])
    remaining = iter(blocks)
    return gathering.read_excerpt(
        embedding, steps, sites, places.filled(remaining), columns.filled(remaining)
    )
