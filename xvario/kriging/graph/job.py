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
from xvario.kriging.graph import tasks
from xvario.kriging.graph.sources import Demand, Source, networks
from xvario.kriging.graph.tasks import Recipe
from xvario.kriging.solvers.system import OUTPUT_TYPES
from xvario.runtime.chunks import Chunks, block_slices, broadcast_chunks
from xvario.runtime.execution import compute
from xvario.runtime.graph import Graph, map_blocks, unpack
from xvario.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Job:
    """`inputs` describe the targets, under the names that `tasks.solve_block` reads.

    With a `crop_radius`, a block of targets loads only the observations within it.
    """

    recipe: Recipe
    sources: Sequence[Source]
    parameters: dict[str, xr.Variable]
    inputs: dict[str, xr.Variable]
    kept: tuple[Hashable, ...]
    places: tuple[Hashable, ...]
    chunks: Mapping[Hashable, tuple[int, ...]]
    crop_radius: float | None
    lazy: bool

    def along(self, dims: Sequence[Hashable]) -> Chunks:
        return tuple(self.chunks[dim] for dim in dims)


def run(job: Job, recipes: Sequence[Recipe]) -> list[dict[str, xr.Variable]]:
    """The outputs of each recipe. They differ only in what they predict, and share all else."""
    dims = job.kept + job.places
    chunks = job.along(dims)
    observed = networks(
        job.recipe,
        job.sources,
        job.parameters,
        job.kept,
        job.along(job.kept),
        _demand(job),
        job.lazy,
    )
    arrays = {name: expand(each, dims) for name, each in job.inputs.items()}
    sizes = [sum(along) if dim in job.kept else 1 for dim, along in zip(dims, chunks, strict=True)]
    arrays["steps"] = da.zeros(sizes, chunks=broadcast_chunks(sizes, chunks), dtype=bool)
    operands, results = [observed, _shared_factor(job), *arrays.values()], []
    for recipe in recipes:
        solve = functools.partial(tasks.solve_block, recipe, tuple(arrays), len(job.kept))
        packed = map_blocks("krige", solve, operands, chunks, object, job.lazy)
        results.append({name: unpack(packed, name, OUTPUT_TYPES[name]) for name in recipe.wanted})
    if not job.lazy:
        results = compute("kriging", results, optimize=False)
    return [{name: xr.Variable(dims, array) for name, array in each.items()} for each in results]


def _shared_factor(job: Job) -> da.Array | None:
    """Global kriging factorises once, unless the covariances change from step to step."""
    recipe, varying = (
        job.recipe,
        any(set(source.errors.dims) & set(job.kept) for source in job.sources),
    )
    if recipe.reach is not None or recipe.leave_out or job.parameters or varying:
        return None
    geometry = networks(
        recipe, [source.without_values() for source in job.sources], {}, (), (), Demand(0), job.lazy
    )
    graph = Graph("factor", geometry.name.rpartition("-")[2])
    return graph.finish({(): graph.add(tasks.factorise, recipe, graph.blocks(geometry)(()))})


def _demand(job: Job) -> Demand:
    demand, recipe, times = Demand(len(job.places)), job.recipe, job.sources[0].times
    if job.crop_radius is not None:
        axes = tuple(each for name, each in job.inputs.items() if name.startswith("coordinate"))
        spanned = [dim for dim in job.places if any(dim in axis.dims for axis in axes)]
        boxes = block_boxes(
            Locations(recipe.embedding.frame, axes, tuple(spanned)), job.along(spanned)
        )
        shape = [len(job.chunks[dim]) if dim in spanned else 1 for dim in job.places]
        boxes = boxes.reshape(*shape, 2, -1) - recipe.embedding.origin
        demand = replace(demand, boxes=boxes, radius=job.crop_radius)
    if recipe.window is not None and times is not None:
        demand = replace(demand, spans=_spans(job, times))
    return demand


def _spans(job: Job, observed: Array) -> Array:
    assert job.recipe.window is not None
    times = np.asarray(expand(job.inputs["time"], job.places))
    slices = block_slices(broadcast_chunks(times.shape, job.along(job.places)))
    spans = np.zeros((*map(len, slices), 2), int)
    for index in np.ndindex(spans.shape[:-1]):
        block = times[(*(along[i] for along, i in zip(slices, index, strict=True)), ...)].ravel()
        if not np.isnan(block).all():
            first, last = job.recipe.window.indices(
                observed, np.array([np.nanmin(block), np.nanmax(block)])
            )
            spans[index] = first[0], last[1]
    return spans
