"""The graph of a variogram: tiles, pairs of tiles, and a merge, once for each pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import dask.array as da
import numpy as np
import xarray as xr

from xvario.inputs.field import expand
from xvario.runtime.chunks import BlockIndex, block_indices, in_blocks, is_lazy
from xvario.runtime.graph import Graph, broadcast_beside, token, unpack
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array, Unlabelled
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.estimators.terms import COUNT, DISTANCE, DURATION, HEIGHT, WEIGHT
from xvario.variogram.graph import tasks
from xvario.variogram.graph.pairing import Pairings
from xvario.variogram.graph.plan import Dimensions, EnginePlan
from xvario.variogram.graph.tasks import PairRecipe
from xvario.variogram.graph.tiling import Tiling
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.links import SAME_STEP, Seam, StepLags, find_seams

# Nanoseconds for each increment, from a list of pairs and from a grid.
_GATHER_COST = 10.0
_GRID_COST = 2.0

_SUMS, _STATE = range(2)  # the last index of what one pass hands to the next
_MEAN_LAGS = {"distance": DISTANCE, "duration": DURATION, "vertical_distance": HEIGHT}


@dataclass(frozen=True, eq=False, kw_only=True)
class VariogramJob:
    """One variogram of one variable or two. `times` are those of the step dimension, if any."""

    values: Sequence[xr.Variable]
    dims: Dimensions
    classes: PairClasses
    statistic: Statistic
    weights: xr.Variable | None = None
    step_lags: StepLags | None = None
    times: Array | None = None


def run_passes(
    job: VariogramJob, plan: EnginePlan, points: Tiling, lazy: bool
) -> dict[str, da.Array]:
    """Build the estimator's outputs, `pairs` and the mean lags, over (*groups, class).

    The first pass sums with the plan's engine. Any further ones list increments, from the tiles
    of `points` unless a planar grid can give them.
    """
    # Summing and labelling were measured to hold some 60 numbers for each class.
    what = f"One number for each of the variogram's {job.classes.size:,} classes"
    remedy = "Use fewer bins, directions or time lags."
    ensure_fits(8.0 * job.classes.size, what, remedy, copies=60, in_task=True)
    recipe = PairRecipe(
        classes=job.classes,
        statistic=job.statistic,
        engine=plan.engine,
        is_weighted=job.weights is not None,
    )
    name = token(lazy, job, plan, points)
    group_chunks = plan.tiling.outer_chunks[: len(job.dims.groups)]
    blocks = block_indices(group_chunks)
    points = replace(points, outer_chunks=group_chunks + points.outer_chunks[len(group_chunks) :])

    graph = Graph("sums", name)
    shared = graph.constant(recipe)
    pairings = _pairings(graph, job, plan.tiling, plan.cost, plan.tiling.awaited)
    totals = {}
    for block in blocks:
        totals[block] = pairings.merged(block, tasks.sum_pairs, [shared], tasks.add_sums, [])
    states = {block: graph.add(tasks.start, shared, total) for block, total in totals.items()}

    tiling = plan.tiling if recipe.gathers_on_grid else points
    cost = _GRID_COST if recipe.gathers_on_grid else _GATHER_COST
    for number in range(job.statistic.passes):
        handed_on = {}
        for block in blocks:
            handed_on[*block, _SUMS] = totals[block]
            handed_on[*block, _STATE] = states[block]
        last_pass = graph.finish(handed_on)
        graph = Graph(f"pass{number}", name)
        shared = graph.constant(recipe)
        previous = graph.blocks(last_pass)
        pairings = _pairings(graph, job, tiling, cost, after=last_pass)
        for block in blocks:
            totals[block] = previous((*block, _SUMS))
            state = previous((*block, _STATE))
            merged = pairings.merged(block, tasks.gather, [shared, state], tasks.merge, [shared])
            states[block] = graph.add(tasks.advance, shared, state, merged)

    results = {}
    for block in blocks:
        shape = (*(along[i] for along, i in zip(group_chunks, block, strict=True)), -1)
        results[*block, 0] = graph.add(_finish, shared, shape, totals[block], states[block])
    packed = graph.finish(results, (*group_chunks, (job.classes.size,)))
    return {
        key: unpack(packed, key, np.int64 if key.endswith("pairs") else np.float64)
        for key in (*job.statistic.outputs, "pairs", *_MEAN_LAGS)
    }


def _pairings(
    graph: Graph, job: VariogramJob, tiling: Tiling, cost: float, after: "Unlabelled | None"
) -> Pairings:
    """Prepare the tasks of one pass, which reads the data once `after` is computed."""
    dims = job.dims.outer + tiling.locations.dims
    arrays = [expand(values, dims) for values in job.values]
    if job.weights is not None:  # they travel as a last variable
        weights = expand(job.weights, dims)
        if is_lazy(*arrays):
            lazy_arrays = cast(list[da.Array], arrays)
            chunks = lazy_arrays[0].chunks
            arrays.append(broadcast_beside(in_blocks(weights, chunks), lazy_arrays, chunks))
        else:
            arrays.append(np.broadcast_to(weights, arrays[0].shape))
    seams = _seams(job, tiling)
    maker = tiling.maker(graph, arrays, after)
    reads_at_once = not is_lazy(after) and job.dims.shared_columns is None
    return Pairings(graph, job.classes, tiling, maker, seams, cost, reads_at_once=reads_at_once)


def _seams(job: VariogramJob, tiling: Tiling) -> dict[tuple[BlockIndex, BlockIndex], Seam]:
    """Find the links between each two blocks of steps. There is always at least one seam."""
    if job.step_lags is None or job.times is None:
        return {((), ()): Seam([SAME_STEP])}
    step_chunks = tiling.outer_chunks[len(job.dims.groups)]
    seams = find_seams(job.step_lags, job.times, step_chunks) or {(0, 0): Seam([])}
    return {((early,), (late,)): seam for (early, late), seam in seams.items()}


def _finish(
    recipe: PairRecipe, shape: tuple[int, ...], sums: Array, state: object
) -> dict[str, Array]:
    """Turn raw sums and the last state into outputs of this shape, with NaN in empty classes."""
    with np.errstate(invalid="ignore", divide="ignore"):
        outputs = recipe.statistic.finish(sums, state)
        outputs |= {name: sums[row] / sums[WEIGHT] for name, row in _MEAN_LAGS.items()}
    outputs["pairs"] = np.rint(sums[COUNT]).astype(np.int64)
    is_empty = (sums[COUNT] == 0).reshape(shape)
    for name, flat in outputs.items():
        values = flat.reshape(shape)
        is_count = values.dtype.kind == "i"
        outputs[name] = values if is_count else np.where(is_empty, np.nan, values)
    return outputs
