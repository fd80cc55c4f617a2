"""The graph of a kriging job: every block of steps with every block of targets."""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import block_boxes
from xvario.inputs.field import expand
from xvario.kriging.graph import tasks
from xvario.kriging.graph.formulation import Combination, Formulation, TargetColumns
from xvario.kriging.graph.sources import Reach, Source, gather_blocks
from xvario.kriging.neighbors.time_window import TimeWindow
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.system import OUTPUT_TYPES
from xvario.runtime.chunks import block_slices, broadcast_chunks
from xvario.runtime.execution import compute
from xvario.runtime.graph import Graph, map_blocks, unpack
from xvario.runtime.types import Array, ChunkSizes, Numeric


@dataclass(frozen=True, eq=False, kw_only=True)
class KrigingJob:
    """`kept` are the dimensions of the steps, and `places` those of the targets, with their chunks.

    With a `crop_radius`, a block of targets loads only the observations within it.
    """

    formulation: Formulation
    sources: Sequence[Source]
    parameters: Mapping[str, xr.Variable]
    targets: TargetColumns
    kept: ChunkSizes
    places: ChunkSizes
    crop_radius: float | None
    lazy: bool


def run(
    job: KrigingJob, combinations: Sequence[Combination | None]
) -> list[dict[str, xr.Variable]]:
    """The wanted estimates of each combination. They share the observations and the factor."""
    dims, chunks = (*job.kept, *job.places), (*job.kept.values(), *job.places.values())
    gathered = gather_blocks(
        job.formulation, job.sources, job.parameters, job.kept, _reach(job), job.lazy
    )
    sizes = [*map(sum, job.kept.values()), *[1] * len(job.places)]
    steps = da.zeros(sizes, chunks=broadcast_chunks(sizes, chunks), dtype=bool)
    columns = [expand(each, dims) for each in job.targets.arrays()]
    operands, results = [gathered, _shared_factor(job), *columns, steps], []
    for combination in combinations:
        formulation = replace(job.formulation, combination=combination)
        solve = functools.partial(
            tasks.solve_block, formulation, job.targets.outline(), len(job.kept)
        )
        packed = map_blocks("krige", solve, operands, chunks, object, job.lazy)
        results.append(
            {name: unpack(packed, name, OUTPUT_TYPES[name]) for name in formulation.wanted}
        )
    if not job.lazy:
        results = compute("kriging", results, optimize=False)
    return [{name: xr.Variable(dims, array) for name, array in each.items()} for each in results]


def _shared_factor(job: KrigingJob) -> da.Array | None:
    """Global kriging factorises once, unless the covariances change from step to step."""
    varying = any(dim in job.kept for each in job.sources for dim in each.columns.errors.dims)
    if (
        not isinstance(job.formulation.solver, GlobalSolver)
        or job.parameters
        or varying
        or job.formulation.is_zoned
    ):
        return None
    sites = [source.without_values() for source in job.sources]
    geometry = gather_blocks(job.formulation, sites, {}, {}, Reach(ndim=0), job.lazy)
    graph = Graph("factor", geometry.name.rpartition("-")[2])
    return graph.finish(
        {(): graph.add(tasks.factorise, job.formulation, graph.blocks(geometry)(()))}
    )


def _reach(job: KrigingJob) -> Reach:
    reach, embedding = Reach(ndim=len(job.places)), job.formulation.embedding
    if job.crop_radius is not None:
        axes = tuple(job.targets.coordinates)
        spanned = {d: along for d, along in job.places.items() if any(d in a.dims for a in axes)}
        boxes = block_boxes(
            Locations(embedding.space, axes, tuple(spanned)), tuple(spanned.values())
        )
        shape = [len(spanned.get(dim, [1])) for dim in job.places]
        boxes = embedding.horizontal_boxes(boxes.reshape(*shape, 2, -1))
        reach = replace(reach, boxes=boxes, radius=job.crop_radius)
    if (window := job.formulation.window) and (observed := job.sources[0].times) is not None:
        reach = replace(reach, spans=_spans(job, window, observed.values))
    return reach


def _spans(job: KrigingJob, window: TimeWindow, observed: Array) -> Array:
    times: Numeric = np.asarray(expand(job.targets.time, tuple(job.places)))
    slices = block_slices(broadcast_chunks(times.shape, tuple(job.places.values())))
    spans = np.zeros((*map(len, slices), 2), int)
    for index in np.ndindex(spans.shape[:-1]):
        block = times[(*map(operator.getitem, slices, index), ...)].ravel()
        if not np.isnan(block).all():
            first, last = window.indices(observed, np.array([np.nanmin(block), np.nanmax(block)]))
            spans[index] = first[0], last[1]
    return spans
