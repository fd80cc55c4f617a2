"""The graph of a variogram: tiles, pairs of tiles, and a merge, once for each pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from xvario.inputs.field import expand
from xvario.runtime.chunks import BlockIndex, block_indices, in_blocks, is_lazy
from xvario.runtime.graph import Graph, broadcast_beside, token, unpack
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array, Numeric
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.estimators.terms import COUNT, DISTANCE, DURATION, HEIGHT, WEIGHT
from xvario.variogram.graph import tasks
from xvario.variogram.graph.pairing import Pairings
from xvario.variogram.graph.plan import Dimensions, EnginePlan
from xvario.variogram.graph.tasks import PairRecipe
from xvario.variogram.graph.tiling import Tiling
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.links import SAME_STEP, Seam, StepLags, find_seams

_GATHER_COST, _GRID_COST = 10.0, 2.0  # nanoseconds for each increment
_MEAN_LAGS = {"distance": DISTANCE, "duration": DURATION, "vertical_distance": HEIGHT}


@dataclass(frozen=True, eq=False, kw_only=True)
class VariogramJob:
    """`values` are one variable or two; `times` are those of the step dimension, if any."""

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
    """The estimator's outputs, `pairs` and the mean lags, over (*groups, class)."""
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
    after = plan.tiling.awaited
    work = _pairings(graph, job, plan.tiling, plan.cost, after)
    totals = {}
    for block in blocks:
        totals[block] = work.merged(block, tasks.sum_pairs, [shared], tasks.add_sums, [])
    states = {block: graph.add(tasks.start, shared, total) for block, total in totals.items()}

    tiling, cost = (plan.tiling, _GRID_COST) if recipe.gathers_on_grid else (points, _GATHER_COST)
    for number in range(job.statistic.passes):
        both = graph.finish(
            {(*b, i): part[b] for b in blocks for i, part in enumerate((totals, states))}
        )
        graph = Graph(f"pass{number}", name)
        shared, previous = graph.constant(recipe), graph.blocks(both)
        work = _pairings(graph, job, tiling, cost, both)
        for block in blocks:
            totals[block], state = previous((*block, 0)), previous((*block, 1))
            merged = work.merged(block, tasks.gather, [shared, state], tasks.merge, [shared])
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
    graph: Graph, job: VariogramJob, tiling: Tiling, cost: float, after: Numeric
) -> Pairings:
    dims = job.dims
    arrays = [expand(values, dims.outer + tiling.locations.dims) for values in job.values]
    if job.weights is not None:
        weights = expand(job.weights, dims.outer + tiling.locations.dims)
        arrays.append(
            np.broadcast_to(weights, arrays[0].shape)
            if not is_lazy(*arrays)
            else broadcast_beside(in_blocks(weights, arrays[0].chunks), arrays, arrays[0].chunks)
        )
    seams: dict[tuple[BlockIndex, BlockIndex], Seam] = {((), ()): Seam([SAME_STEP])}
    if job.step_lags is not None and job.times is not None:
        found = find_seams(job.step_lags, job.times, tiling.outer_chunks[len(dims.groups)])
        seams = {((a,), (b,)): seam for (a, b), seam in (found or {(0, 0): Seam([])}).items()}
    maker = tiling.maker(graph, arrays, after)
    return Pairings(
        graph, job.classes, tiling, maker, seams, cost, reads_at_once=not is_lazy(after)
    )


def _finish(
    recipe: PairRecipe, shape: tuple[int, ...], sums: Array, state: object
) -> dict[str, Array]:
    count = sums[COUNT]
    with np.errstate(invalid="ignore", divide="ignore"):
        results = recipe.statistic.finish(sums, state)
        results |= {name: sums[row] / sums[WEIGHT] for name, row in _MEAN_LAGS.items()}
    results["pairs"] = np.rint(count).astype(np.int64)
    empty = (count == 0).reshape(shape)
    shaped = {key: values.reshape(shape) for key, values in results.items()}
    return {k: v if v.dtype.kind == "i" else np.where(empty, np.nan, v) for k, v in shaped.items()}
