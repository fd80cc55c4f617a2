"""What the tasks of a kriging graph do: gather observations, factorise, and solve one block."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xvario.kriging.covariances import build_system
from xvario.kriging.graph import gathering
from xvario.kriging.graph.gathering import Embedding, Network, Piece, flatten
from xvario.kriging.neighbors.search import Index, Reach
from xvario.kriging.solvers import dense, windows
from xvario.kriging.solvers.factor import Factor
from xvario.kriging.solvers.local import krige_locally
from xvario.kriging.solvers.system import (
    Estimates,
    Observations,
    Status,
    System,
    Targets,
    group_rows,
)
from xvario.kriging.solvers.windows import Window
from xvario.kriging.support import block_points, block_variances
from xvario.models.base import Model
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

# All blocks wait for the factor, so BLAS may use every core. But its threads then spin for a
# while, which costs more than they save on a small matrix.
_THREADED_ABOVE = 2000


@dataclass(frozen=True, eq=False)
class Recipe:
    """Everything about a kriging job but the data and the targets.

    `model` holds NaN for any parameter that varies by step. `reach` is None for global kriging.
    In cokriging, `combination` is the row of `loadings` to predict, and `mixture` its weights on
    the observed variables.
    """

    model: Model
    embedding: Embedding
    reach: Reach | None
    wanted: tuple[str, ...]
    intercept: bool = True
    min_count: int = 1
    only_mean: bool = False
    leave_out: bool = False
    block: Array | None = None  # offsets, over (point, coordinate)
    window: Window | None = None
    loadings: Array | None = None
    combination: int = 0

    def system(self, parameters: dict[str, float]) -> System:
        return build_system(
            self.model._with(parameters),
            self.embedding.space,
            loadings=self.loadings,
            block=self.block is not None,
            only_mean=self.only_mean,
        )


def gather(
    recipe: Recipe, steps: tuple[int, ...], times: Array | None, names: Sequence[str], *inputs: Any
) -> Network:
    """`inputs` are the blocks of the parameters in `names`, then a `Piece` for each variable."""
    pieces: Sequence[Piece] = inputs[len(names) :]
    space, count = recipe.embedding.space, int(np.prod(steps))
    data, row_of = gathering.assemble(
        space, recipe.intercept, recipe.leave_out, count, times, pieces
    )
    parameters = {
        name: np.broadcast_to(block, steps).ravel()
        for name, block in zip(names, inputs, strict=False)
    }
    if recipe.reach is not None and times is None:
        data = data.at_sites(np.flatnonzero(~np.isnan(data.values).all(axis=0)))
        data = replace(data, cache=Index.of(recipe.reach, data))
    return Network(data, parameters, times, [piece.sites for piece in pieces], row_of)


def factorise(recipe: Recipe, network: Network) -> Factor | None:
    data = network.data
    if not len(data.points):
        return None
    with nullcontext() if len(data.points) > _THREADED_ABOVE else task_settings():
        return Factor.of(recipe.system({}), data.points, data.errors[0])


def solve_block(
    recipe: Recipe,
    names: Sequence[str],
    kept: int,
    network: Network,
    factor: Factor | None,
    *blocks: Array,
) -> dict[str, Array]:
    """The first `kept` axes of the target's blocks are steps; with a time axis, that comes next."""
    inputs = dict(zip(names, blocks, strict=True))
    shape = np.broadcast_shapes(*(block.shape for block in blocks))
    steps, places = shape[:kept], shape[kept:]
    if factor is not None:
        network = replace(network, data=replace(network.data, cache=factor))
    has_time_axis = (
        "time" in inputs
        and places
        and inputs["time"].shape[kept:] == (places[0], *[1] * (len(places) - 1))
    )
    on_one_axis = (
        all(inputs[name].shape[kept] == 1 for name in names if name.startswith("coordinate"))
        if places
        else False
    )
    with task_settings():
        if (
            recipe.window
            and network.times is not None
            and has_time_axis
            and on_one_axis
            and not recipe.leave_out
        ):
            out = _solve_windows(recipe, network, inputs, steps, places)
        else:
            out = _solve_places(recipe, network, inputs, steps, places)
    return {name: getattr(out, name).reshape(shape) for name in recipe.wanted}


def _solve_windows(
    recipe: Recipe,
    network: Network,
    inputs: dict[str, Array],
    steps: tuple[int, ...],
    places: tuple[int, ...],
) -> Estimates:
    assert recipe.window is not None and network.times is not None
    count, times = int(np.prod(steps)), inputs["time"].ravel()
    out = Estimates.empty(
        count * places[0], int(np.prod(places[1:])), recipe.wanted, Status.TOO_FEW_OBSERVATIONS
    )
    quantum = 2.0 ** np.ceil(np.log2(recipe.embedding.space.time_tolerance))
    out.status.reshape(count, places[0], -1)[:, np.isnan(times)] = Status.MISSING_TARGET_INPUT
    known = np.flatnonzero(~np.isnan(times))
    for group, data in windows.slide(
        network.data, network.times, times[known], recipe.window, quantum
    ):
        group = known[group]
        chosen = {
            name: block.take(group, len(steps)) if block.shape[len(steps)] > 1 else block
            for name, block in {**inputs, "time": np.zeros((1,) * len(steps + places))}.items()
        }
        parameters = {
            name: values.repeat(len(group)) for name, values in network.parameters.items()
        }
        view = Network(data, parameters, None, [], [])
        found = _solve_places(
            replace(recipe, window=None), view, chosen, (*steps, len(group)), places[1:]
        )
        out.put((np.arange(count)[:, None] * places[0] + group).ravel(), slice(None), found)
    return out


def _solve_places(
    recipe: Recipe,
    network: Network,
    inputs: dict[str, Array],
    steps: tuple[int, ...],
    places: tuple[int, ...],
) -> Estimates:
    count, size = int(np.prod(steps)), int(np.prod(places))
    flat = {
        name: flatten(block, steps, places).reshape(-1, size)
        for name, block in inputs.items()
        if name != "steps"
    }
    coordinates = [
        flat[name][0] for name in flat if name.startswith("coordinate") or name == "time"
    ]
    drift = [flat[name] for name in flat if name.startswith("drift")]
    masked = ~flat["mask"] if "mask" in flat else np.zeros((1, size), bool)
    unknown = ~np.isfinite(sum([*coordinates, *drift], start=np.zeros((1, size))))
    live = np.flatnonzero((~(masked | unknown)).any(axis=0))
    out = Estimates.empty(count, size, recipe.wanted, Status.TOO_FEW_OBSERVATIONS)
    if len(live):
        found = out if len(live) == size else out.like(count, len(live))
        if recipe.leave_out and recipe.reach is None:
            _leave_out(recipe, network, flat["site"][0, live], flat["step"][0, live], found)
        else:
            labels = flat["label"][0, live].astype(np.int64) if recipe.leave_out else None
            chosen = [axis[live] for axis in coordinates]
            targets = _targets(recipe, network, chosen, [term[:, live] for term in drift], labels)
            _solve_setups(recipe, network, targets, found)
        if found is not out:
            out.put(np.arange(count), live, found)
    out.fail(unknown, Status.MISSING_TARGET_INPUT)
    out.fail(masked, Status.MASKED)
    return out


def _targets(
    recipe: Recipe,
    network: Network,
    coordinates: list[Array],
    drift: list[Array],
    labels: Array | None,
) -> Targets:
    size = len(coordinates[0])
    points = recipe.embedding.rows(coordinates, (size,))
    support = (
        points[None]
        if recipe.block is None
        else block_points(recipe.embedding, coordinates, recipe.block)
    )
    terms = [np.ones((1, size))] * recipe.intercept + [
        np.nan_to_num(term, posinf=0, neginf=0) for term in drift
    ]
    stacked = (
        np.stack(np.broadcast_arrays(*terms), axis=1, dtype=np.float64)
        if terms
        else np.empty((1, 0, size))
    )
    if recipe.loadings is not None:
        variables = len(network.sites)
        # The first rows of the loadings are the observed variables, which the others combine.
        mixture = recipe.loadings[recipe.combination] @ np.linalg.pinv(recipe.loadings[:variables])
        stacked = np.concatenate([share * stacked for share in mixture.round(12)], axis=1)
        points, support = (
            np.insert(p, p.shape[-1], recipe.combination, axis=-1) for p in (points, support)
        )
        labels = None if labels is None else labels * variables + recipe.combination
    spans = None
    if recipe.window is not None and network.times is not None:
        first, last = recipe.window.indices(network.times, coordinates[-1])
        padded = np.r_[-np.inf, network.times, np.inf]
        spans = np.column_stack([padded[first + 1], padded[last]])
    elif recipe.window is not None and recipe.window.radius is not None:
        spans = coordinates[-1][:, None] + [-recipe.window.radius, recipe.window.radius]
    return Targets(points, support, np.zeros(size), stacked, labels, spans)


def _setups(recipe: Recipe, network: Network, out: Estimates) -> Any:
    """The steps that share a model and measurement errors, each with its system and results.

    Values are centred, where an intercept makes that change nothing but rounding.
    """
    data, count = network.data, len(network.data.values)
    varying = [
        *(v[:, None] for v in network.parameters.values()),
        *[data.errors] * (len(data.errors) > 1),
    ]
    for steps in group_rows(np.hstack(varying)) if varying else [np.arange(count)]:
        parameters = {name: float(values[steps[0]]) for name, values in network.parameters.items()}
        some = data if len(steps) == count else data.at_steps(steps)
        valid = ~np.isnan(some.values)
        has_data = valid.any(axis=1)
        if np.isnan(list(parameters.values())).any():
            out.status[steps[has_data]] = Status.NO_MODEL
            continue
        centre = np.zeros((len(steps), 1))
        if recipe.intercept and recipe.loadings is None and valid.size:
            centre = np.nan_to_num(some.values[np.arange(len(steps)), valid.argmax(axis=1)])[
                :, None
            ]
        some = replace(some, values=some.values - centre, errors=some.errors[:1])
        found = out if len(steps) == count else out.like(len(steps), out.status.shape[1])
        if _has_variance(recipe.model._with(parameters)):
            yield steps, recipe.system(parameters), some, found
        else:  # a constant step kriges to its constant
            found.prediction[has_data], found.status[has_data] = 0.0, Status.SUCCESS
            for array in filter(len, (found.variance, found.lagrange)):
                array[has_data] = 0.0
            found.fail((valid & (some.values != 0)).any(axis=1, keepdims=True), Status.NO_MODEL)
        np.add(found.prediction, centre, out=found.prediction)
        if found is not out:
            out.put(steps, slice(None), found)


def _has_variance(model: Model) -> bool:
    variances = [v for k, v in model.parameters.items() if k.endswith(("psill", "nugget", "slope"))]
    return not variances or any(variances)


def _solve_setups(recipe: Recipe, network: Network, targets: Targets, out: Estimates) -> None:
    if not len(network.data.points):
        return
    for steps, system, data, found in _setups(recipe, network, out):
        prior = block_variances(system, targets.support, recipe.embedding.frame)
        some = replace(targets.at_steps(steps), prior=prior)
        if recipe.reach is None:
            dense.krige_globally(system, data, some, found, recipe.min_count)
        else:
            krige_locally(system, recipe.reach, data, some, found)


def _leave_out(
    recipe: Recipe, network: Network, sites: Array, times: Array, out: Estimates
) -> None:
    """The targets are observations, named by their flat position and the index of their time."""
    data: Observations = network.data
    everywhere = out.like(len(data.values), len(data.points))
    for _, system, some, found in _setups(recipe, network, everywhere) if len(data.points) else ():
        dense.leave_out_globally(system, some, found)
    known, row_of = network.sites[recipe.combination], network.row_of[recipe.combination]
    present = np.flatnonzero(np.isin(sites, known))
    before = sum(len(np.unique(rows)) for rows in network.row_of[: recipe.combination])
    columns = (
        before
        + row_of[known.searchsorted(sites[present])]
        + times[present] * len(np.unique(row_of))
    )
    out.put(
        np.arange(len(data.values)),
        present,
        Estimates(*(array[:, columns] for array in everywhere)),
    )
