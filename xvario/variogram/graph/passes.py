"""The graph of a variogram: tiles, pairs of tiles, and a merge, once for each pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xvario.inputs.field import expand
from xvario.runtime.chunks import Index, block_indices
from xvario.runtime.execution import compute
from xvario.runtime.graph import Graph, token, unpack
from xvario.runtime.types import Array, Numeric
from xvario.variogram.engines import tasks
from xvario.variogram.engines.tasks import Job
from xvario.variogram.engines.tiles import COUNT, DISTANCE, DURATION, SAME_STEP, Seam
from xvario.variogram.estimators.means import Statistic
from xvario.variogram.graph.pairing import Pairings
from xvario.variogram.graph.plan import Dimensions, Plan
from xvario.variogram.graph.tiling import Tiling
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.time_lags import TimeLags

_GATHER_COST = 30.0


@dataclass(frozen=True, eq=False)
class Problem:
    """`values` are one variable or two; `times` are those of the step dimension, if any."""

    values: Sequence[xr.Variable]
    dims: Dimensions
    classes: PairClasses
    statistic: Statistic
    time_lags: TimeLags | None = None
    times: Array | None = None


def run_passes(problem: Problem, plan: Plan, points: Tiling, lazy: bool) -> dict[str, Numeric]:
    """The estimator's outputs, `pairs`, `distance` and `duration`, over (*groups, class)."""
    job = Job(problem.classes, problem.statistic, plan.engine)
    name = token(lazy, problem, plan, points)
    group_chunks = plan.tiling.outer_chunks[: len(problem.dims.groups)]
    blocks = block_indices(group_chunks)
    points = replace(points, outer_chunks=group_chunks + points.outer_chunks[len(group_chunks) :])

    graph = Graph("sums", name)
    shared = graph.constant(job)
    after = plan.tiling.awaited
    work = _pairings(graph, problem, plan.tiling, plan.cost, after)
    totals = {}
    for block in blocks:
        totals[block] = graph.reduce(tasks.add_sums, work.tasks(block, tasks.sum_pairs, shared))
    states = {block: graph.add(tasks.start, shared, total) for block, total in totals.items()}

    for number in range(problem.statistic.passes):
        both = graph.finish(
            {(*b, i): part[b] for b in blocks for i, part in enumerate((totals, states))}
        )
        graph = Graph(f"pass{number}", name)
        shared, previous = graph.constant(job), graph.blocks(both)
        work = _pairings(graph, problem, points, _GATHER_COST, both)
        for block in blocks:
            totals[block], state = previous((*block, 0)), previous((*block, 1))
            merged = graph.reduce(
                tasks.merge, work.tasks(block, tasks.gather, shared, state), shared
            )
            states[block] = graph.add(tasks.advance, shared, state, merged)

    results = {}
    for block in blocks:
        shape = (*(along[i] for along, i in zip(group_chunks, block, strict=True)), -1)
        results[*block, 0] = graph.add(_finish, shared, shape, totals[block], states[block])
    packed = graph.finish(results, (*group_chunks, (problem.classes.size,)))
    kinds = dict.fromkeys((*problem.statistic.outputs, "pairs", "distance", "duration"), np.float64)
    arrays: dict[str, da.Array] = {
        key: unpack(packed, key, np.int64 if key.endswith("pairs") else kind)
        for key, kind in kinds.items()
    }
    return arrays if lazy else compute("variogram", arrays, optimize=False)


def _pairings(graph: Graph, problem: Problem, tiling: Tiling, cost: float, after: Any) -> Pairings:
    dims = problem.dims
    arrays = [expand(values, dims.outer + tiling.locations.dims) for values in problem.values]
    seams: dict[tuple[Index, Index], Seam] = {((), ()): Seam([SAME_STEP])}
    if problem.time_lags is not None and problem.times is not None:
        found = problem.time_lags.seams(problem.times, tiling.outer_chunks[len(dims.groups)])
        seams = {((a,), (b,)): seam for (a, b), seam in (found or {(0, 0): Seam([])}).items()}
    return Pairings(graph, problem.classes, tiling, tiling.maker(graph, arrays, after), seams, cost)


def _finish(job: Job, shape: tuple[int, ...], sums: Array, state: Any) -> dict[str, Array]:
    count = sums[COUNT]
    with np.errstate(invalid="ignore", divide="ignore"):
        results = job.statistic.finish(sums, state)
        results |= {"distance": sums[DISTANCE] / count, "duration": sums[DURATION] / count}
    results["pairs"] = np.rint(count).astype(np.int64)
    return {
        key: (
            values
            if values.dtype.kind == "i"
            else np.where(count.ravel() > 0, values.ravel(), np.nan)
        ).reshape(shape)
        for key, values in results.items()
    }
