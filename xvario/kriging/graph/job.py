"""The graph of a kriging job: every block of steps with every block of targets."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import block_boxes
from xvario.inputs.field import expand
from xvario.kriging.graph import by_zone, tasks
from xvario.kriging.graph.formulation import Combination, Formulation, TargetColumns
from xvario.kriging.graph.sources import Reach, Source, gather_blocks
from xvario.kriging.neighbors.time_window import TimeWindow
from xvario.kriging.solvers.system import OUTPUT_TYPES
from xvario.runtime.chunks import block_slices, broadcast_chunks
from xvario.runtime.execution import compute
from xvario.runtime.graph import Graph, map_blocks, unpack
from xvario.runtime.types import Array, ChunkSizes


@dataclass(frozen=True, eq=False, kw_only=True)
class KrigingJob:
    """Holds a job: `kept` are the dimensions of its steps, and `places` those of its targets.

    With a `crop_radius`, a block of targets loads only the observations within it, and a thinned
    sample of the others if the solver asks for that.
    """

    formulation: Formulation
    sources: Sequence[Source]
    parameters: Mapping[str, xr.Variable]
    targets: TargetColumns
    kept: ChunkSizes
    places: ChunkSizes
    crop_radius: float | None
    lazy: bool
    zone_dim: Hashable = None  # parameters may run along it, but nothing else does


def run(
    job: KrigingJob, combinations: Sequence[Combination | None]
) -> list[dict[str, xr.Variable]]:
    """Return the wanted estimates of each combination. They share observations and factor."""
    dims = (*job.kept, *job.places)
    chunks = (*job.kept.values(), *job.places.values())
    gathered = gather_blocks(
        job.formulation, job.sources, job.parameters, job.kept, _reach(job), job.lazy, job.zone_dim
    )
    columns = [expand(column, dims) for column in job.targets.arrays()]
    # The columns need not vary by step, so this tells each task the shape of its steps.
    step_shape = tuple(map(sum, job.kept.values())) + (1,) * len(job.places)
    steps = da.zeros(step_shape, chunks=broadcast_chunks(step_shape, chunks), dtype=bool)
    operands = [gathered, _shared_factor(job), *columns, steps]

    solve_block = by_zone.solve_block if job.formulation.is_zoned else tasks.solve_block
    results = []
    for combination in combinations:
        formulation = replace(job.formulation, combination=combination)
        solve = functools.partial(solve_block, formulation, job.targets.outline(), len(job.kept))
        packed = map_blocks("krige", solve, operands, chunks, object, job.lazy)
        results.append(
            {name: unpack(packed, name, OUTPUT_TYPES[name]) for name in formulation.wanted}
        )
    if not job.lazy:
        results = compute("kriging", results, optimize=False)
    return [
        {name: xr.Variable(dims, array) for name, array in estimates.items()}
        for estimates in results
    ]


def _shared_factor(job: KrigingJob) -> da.Array | None:
    """Add one task that factorises for all blocks, if the solver asks and all steps agree."""
    formulation = job.formulation
    errors_vary = any(
        dim in job.kept for source in job.sources for dim in source.columns.errors.dims
    )
    steps_differ = bool(job.parameters) or errors_vary or formulation.is_zoned
    if steps_differ or not formulation.solver.shares_factor:
        return None
    sites = [source.without_values() for source in job.sources]
    geometry = gather_blocks(formulation, sites, {}, {}, Reach(ndim=0), job.lazy)
    graph = Graph("factor", geometry.name.rpartition("-")[2])
    gathered = graph.blocks(geometry)(())
    return graph.finish({(): graph.add(tasks.factorise, formulation, gathered)})


def _reach(job: KrigingJob) -> Reach:
    """Find what each block of targets can use, in space and in time."""
    reach = Reach(ndim=len(job.places))
    if job.crop_radius is not None:
        thins = job.formulation.solver.uses_distant_sites
        reach = replace(reach, boxes=_target_boxes(job), radius=job.crop_radius, thins=thins)
    window = job.formulation.window
    observed_times = job.sources[0].times
    if window is not None and observed_times is not None:
        reach = replace(reach, spans=_spans(job, window, observed_times.values))
    return reach


def _target_boxes(job: KrigingJob) -> Array:
    """Bound each block of targets, over (*blocks, lower or upper, axis)."""
    embedding = job.formulation.embedding
    axes = tuple(job.targets.coordinates)
    spatial = {
        dim: chunks for dim, chunks in job.places.items() if any(dim in axis.dims for axis in axes)
    }
    boxes = block_boxes(Locations(embedding.space, axes, tuple(spatial)), tuple(spatial.values()))
    blocks = [len(spatial[dim]) if dim in spatial else 1 for dim in job.places]
    return embedding.horizontal_boxes(boxes.reshape(*blocks, 2, -1))


def _spans(job: KrigingJob, window: TimeWindow, observed: Array) -> Array:
    """Find for each block of targets the first observed time in reach, and the one after them."""
    times = np.asarray(expand(job.targets.time, tuple(job.places)))
    slices = block_slices(broadcast_chunks(times.shape, tuple(job.places.values())))
    spans = np.zeros((*map(len, slices), 2), int)
    for index in np.ndindex(spans.shape[:-1]):
        region = tuple(along[at] for along, at in zip(slices, index, strict=True))
        block = np.ravel(times[region])
        if not np.isnan(block).all():
            first, last = window.indices(observed, np.array([np.nanmin(block), np.nanmax(block)]))
            spans[index] = first[0], last[1]
    return spans
