"""Running a kriging problem: its arrays become a job for the graph."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xvario.kriging.graph import job as graph
from xvario.kriging.graph.sources import Source
from xvario.kriging.graph.tasks import Recipe
from xvario.kriging.setup import planning
from xvario.kriging.setup.problem import Problem
from xvario.kriging.solvers.system import Status
from xvario.models.coregionalization import Coregionalization
from xvario.runtime.errors import listing
from xvario.runtime.execution import ensure_fits
from xvario.runtime.types import Array


def predict(
    problem: Problem,
    values: Sequence[xr.Variable],
    wanted: tuple[str, ...],
    combinations: Sequence[Sequence[int]],
) -> list[dict[str, xr.Variable]]:
    """Krige one array for each field. A combination is one field, or two for a covariance."""
    spreads, loadings = _loadings(problem, combinations)
    parts = [problem.detrended(index, each) for index, each in enumerate(values)]
    sources = [_source(problem, index, part[0], spreads[index]) for index, part in enumerate(parts)]
    kept = {
        d: n for d, n in values[0].sizes.items() if d not in problem.fields[0].values.dims
    } | problem.kept
    reach, crop_radius, window = planning.choose_reach(
        problem.neighborhood,
        sources,
        problem.model,
        problem.embedding,
        problem.clock,
        problem.notes,
    )
    recipe = Recipe(
        problem.model._with(dict.fromkeys(problem.parameters, np.nan))._copy(diagnostics=None),
        problem.embedding,
        reach,
        wanted,
        intercept=problem.options.mean is None,
        min_count=problem.neighborhood.min_count,
        only_mean=problem.options.only_mean,
        leave_out=problem.labels is not None,
        block=problem.offsets,
        window=window,
        loadings=loadings,
    )
    if not problem.lazy:
        size = 8.0 * len(wanted) * math.prod([*kept.values(), *problem.places.values()])
        remedy = "Chunk the data or the target, as in xv.grid(..., chunks=512), for a lazy result."
        ensure_fits(size, "The result", remedy, copies=2, in_task=False)
    job = graph.Job(
        recipe,
        sources,
        problem.parameters,
        _inputs(problem),
        tuple(kept),
        tuple(problem.places),
        problem.chunks,
        crop_radius,
        problem.lazy,
    )
    rows = [
        each[0] if len(each) == 1 else len(values) + number
        for number, each in enumerate(combinations)
    ]
    results = graph.run(job, [replace(recipe, combination=row) for row in rows])
    for result, (index, *others) in zip(results, combinations, strict=True):
        if others:
            continue
        for name, power in (("prediction", 1), ("variance", 2), ("lagrange", 2)):
            if name in result and spreads[index] != 1:
                result[name] = result[name] * spreads[index] ** power
        if isinstance(offset := parts[index][1](), xr.Variable):
            _add_offset(result, offset)
    return results


def _source(problem: Problem, index: int, values: xr.Variable, spread: float) -> Source:
    field = problem.fields[index]
    drift = problem.columns(field, "drift", problem.drift)
    source = Source(
        field.locations,
        values if spread == 1 else values / spread,
        problem.errors(index) / spread**2,
        drift,
    )
    if problem.data_time is not None and problem.series_dims:
        source = replace(source, time_dim=problem.series_dims[0], times=problem.data_time.values)
    elif problem.data_time is not None:
        source = replace(source, own_time=problem.data_time)
    if not field.is_lazy:
        source = replace(source, usable=field.values.notnull().any(field.kept))
    return replace(source, labels=problem.labels[index]) if problem.labels else source


def _loadings(
    problem: Problem, combinations: Sequence[Sequence[int]]
) -> tuple[Array, Array | None]:
    if not isinstance(problem.model, Coregionalization):
        return problem.spreads, None
    own = (
        np.eye(len(problem.fields))[[problem.model.index(field.name) for field in problem.fields]]
        / problem.spreads[:, None]
    )
    return problem.spreads, np.vstack(
        [own, *(own[list(each)].sum(axis=0) for each in combinations)]
    )


def _inputs(problem: Problem) -> dict[str, xr.Variable]:
    inputs = {f"coordinate{index}": axis for index, axis in enumerate(problem.coordinates)}
    if problem.target_time is not None:
        inputs["time"] = problem.target_time
    inputs |= {
        f"drift{i}": each for i, each in enumerate(problem.columns(None, "drift", problem.drift))
    }
    if problem.labels is not None:
        field = problem.fields[problem.held_out]
        positions = np.arange(field.locations.count).reshape(tuple(field.locations.sizes.values()))
        steps = np.arange(problem.places[problem.series_dims[0]]) if problem.series_dims else 0
        inputs["site"], inputs["step"] = (
            xr.Variable(field.locations.dims, positions),
            xr.Variable(problem.series_dims, steps),
        )
        inputs["label"], inputs["mask"] = problem.labels[problem.held_out], field.values.notnull()
    elif (mask := problem.target.mask) is not None:
        if foreign := set(mask.dims) - {*problem.kept, *problem.places}:
            raise ValueError(
                f"The target's mask runs along {listing(foreign)}, but the result does not."
            )
        inputs["mask"] = mask
    return inputs


def _add_offset(result: dict[str, xr.Variable], offset: xr.Variable) -> None:
    dims = result["prediction"].dims
    unknown = offset.isnull() & result["prediction"].notnull()
    result["status"] = (
        result["status"].where(~unknown, np.uint8(Status.MISSING_TARGET_INPUT)).transpose(*dims)
    )
    result["prediction"] = (result["prediction"] + offset).transpose(*dims)
    if "variance" in result:
        result["variance"] = result["variance"].where(~unknown).transpose(*dims)
