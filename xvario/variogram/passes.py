"""The graph of a variogram: tiles, pairs of tiles, and a merge, once for each pass."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from xvario.geometry.frame import enclosing_box
from xvario.inputs.field import expand
from xvario.runtime.execution import compute
from xvario.runtime.graph import (
    Graph,
    Index,
    Reference,
    block_indices,
    is_lazy,
    reread,
    token,
    unpack,
)
from xvario.runtime.types import Array, Numeric
from xvario.variogram.classes import PairClasses
from xvario.variogram.engines import tasks
from xvario.variogram.engines.tasks import Job, Pairing
from xvario.variogram.estimators import Statistic
from xvario.variogram.plan import Dimensions, Plan
from xvario.variogram.tiles import COUNT, DISTANCE, DURATION, SAME_STEP, Link
from xvario.variogram.tiling import SampledTiling, TileMaker, Tiling
from xvario.variogram.time_lags import TimeLags

_TASK_NANOSECONDS = 2e7
_TASKS_TO_SHARE = 8
_GATHER_COST = 30.0

_Neighbours: TypeAlias = tuple[int, int, float]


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
    after = plan.tiling.usable if isinstance(plan.tiling, SampledTiling) else None
    work = _pairings(graph, problem, plan.tiling, plan.cost, after)
    totals = {}
    for block in blocks:
        totals[block] = graph.reduce(tasks.add_sums, work(block, tasks.sum_pairs, shared))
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
            merged = graph.reduce(tasks.merge, work(block, tasks.gather, shared, state), shared)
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


def _pairings(
    graph: Graph, problem: Problem, tiling: Tiling, cost: float, after: Any
) -> Callable[..., list[Reference]]:
    """Given a block of groups, a function and its first arguments: a task for each pairing."""
    dims = problem.dims
    arrays = [expand(values, dims.outer + tiling.locations.dims) for values in problem.values]
    if any(map(is_lazy, arrays)):
        arrays = [reread(array, after) for array in arrays]
    summed = tiling.outer_chunks[len(dims.groups) :]
    links: dict[tuple[Index, Index], list[Link]] = {((), ()): [SAME_STEP]}
    if problem.time_lags is not None and problem.times is not None:
        found = problem.time_lags.links(problem.times, summed[0]) or {(0, 0): []}
        links = {((a,), (b,)): found[a, b] for a, b in sorted(found)}
    neighbours = _neighbours(problem.classes, tiling)
    facing = _facing(graph, problem.classes, tiling, tiling.maker(graph, arrays), neighbours)
    pooled_blocks = block_indices(summed[len(dims.steps) :])
    columns = math.prod(map(max, tiling.outer_chunks))
    tasks_at_least = len(neighbours) * math.prod(map(len, tiling.outer_chunks))
    most_parts = -(-_TASKS_TO_SHARE // tasks_at_least)

    def pairings(group: Index) -> Iterator[tuple[Pairing, Reference, Reference]]:
        for pooled in pooled_blocks:
            for ((early, late), every), (a, b, pairs) in itertools.product(
                links.items(), neighbours
            ):
                later = [link for link in every if not link.is_simultaneous]
                effort = pairs * columns * len(every) * cost / _TASK_NANOSECONDS
                parts = int(np.clip(effort, 1, max(most_parts, effort**0.5 / 4)))
                orders = [(a, b, every), (b, a, later)] if a != b and later else [(a, b, every)]
                for (tail, head, chosen), part in itertools.product(orders, range(parts)):
                    yield (
                        Pairing(a == b, chosen, part, parts),
                        facing(group + early + pooled, tail, head),
                        facing(group + late + pooled, head, tail),
                    )

    def work(group: Index, function: Callable[..., Any], *leading: Reference) -> list[Reference]:
        return [
            graph.add(function, *leading, pairing, *tiles, queued=pairing.parts > 1)
            for pairing, *tiles in pairings(group)
        ]

    return work


def _facing(
    graph: Graph,
    classes: PairClasses,
    tiling: Tiling,
    make: TileMaker,
    neighbours: list[_Neighbours],
) -> Callable[[Index, int, int], Reference]:
    """What one tile of a block shows to another: where the lag is short, only a rim."""
    shared, make = graph.constant(classes), functools.cache(make)
    distant = defaultdict(list)
    for a, b, _ in neighbours:
        for own, other in ((a, b), (b, a)):
            if a != b and _rim_share(classes, *tiling.boxes[[own, other]]) < 0.5:
                distant[own].append(other)

    @functools.cache
    def rims(outer: Index, own: int) -> dict[int, Reference]:
        return tiling.rims(graph, shared, make(outer)[own], distant[own])

    return lambda outer, own, other: (
        rims(outer, own)[other] if other in distant[own] else make(outer)[own]
    )


def _neighbours(classes: PairClasses, tiling: Tiling) -> list[_Neighbours]:
    """The pairs of tiles within reach, and roughly how many pairs of points each holds."""
    sizes = tiling.sizes
    boxes = tiling.boxes if len(sizes) > 1 or classes.reach < np.inf else np.zeros((1, 2, 1))
    sides = np.maximum(np.diff(enclosing_box(boxes), axis=0)[0], 0)
    if len(sizes) == 1:
        return [(0, 0, sizes[0] ** 2 / 2 * _share(classes.reach, sides))]
    found = []
    for b, box in enumerate(boxes):
        near = classes.within_reach(box, boxes[: b + 1])
        near[b] = True
        share = _share(classes.reach, np.maximum(box[1] - box[0], 0))
        found += [(int(a), b, sizes[a] * sizes[b] * share / 2) for a in np.flatnonzero(near)]
    return found


def _share(reach: float, sides: Array) -> float:
    return float(np.prod([min(2 * reach / side, 1.0) for side in sides if side > 0]))


def _rim_share(classes: PairClasses, own: Array, other: Array) -> float:
    """Roughly how much of one box is within reach of another."""
    reach = np.full(own.shape[1], classes.reach)
    reach[classes.frame.ndim :] = classes.rule.durations.max(initial=0)
    reached = np.minimum(own[1], other[1] + reach) - np.maximum(own[0], other[0] - reach)
    sides = own[1] - own[0]
    return float(np.prod(reached[sides > 0] / sides[sides > 0]))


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
