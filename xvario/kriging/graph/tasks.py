"""What the tasks of a kriging graph do: gather observations, factorise, and solve one block."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from xvario.geometry.footprints import GridCells, Outlines
from xvario.kriging.graph import gathering
from xvario.kriging.graph.formulation import Formulation, TargetColumns
from xvario.kriging.solvers import collocated, wide_shapes, windows
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.factor import Factor
from xvario.kriging.solvers.local import LocalSolver
from xvario.kriging.solvers.system import (
    Estimates,
    Observations,
    Solver,
    Status,
    StepModel,
    TargetPlaces,
    group_rows,
)
from xvario.kriging.solvers.weights import WeightSolver
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array, Numeric

# All blocks wait for the factor, so BLAS may use every core. But its threads then spin for a
# while, which costs more than they save on a small matrix.
_THREADED_ABOVE = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class Gathered:
    """The observations that a block can reach, with the model's parameters for each of its steps.

    With `times`, the sites run over (time, station). `solver` holds what was prepared for them.
    """

    data: Observations
    parameters: dict[str, Array]
    times: Array | None
    solver: Solver

    def at_steps(self, steps: Array) -> "Gathered":
        parameters = {name: each[steps] for name, each in self.parameters.items()}
        return replace(self, data=self.data.at_steps(steps), parameters=parameters)

    def __sizeof__(self) -> int:
        data = self.data
        return 3 * data.points.nbytes + data.values.nbytes + data.drift.nbytes + data.errors.nbytes


def gather(
    formulation: Formulation,
    steps: tuple[int, ...],
    times: Array | None,
    names: Sequence[str],
    *inputs: Numeric,
) -> Gathered:
    """`inputs` are the blocks of the parameters in `names`, then an `Excerpt` of each variable."""
    ruler, solver, excerpts = formulation.embedding.ruler, formulation.solver, inputs[len(names) :]
    data = gathering.assemble(
        ruler, excerpts, math.prod(steps), times, intercept=formulation.has_intercept
    )
    blocks = zip(names, inputs, strict=False)
    parameters = {name: np.broadcast_to(block, steps).ravel() for name, block in blocks}
    if isinstance(solver, LocalSolver) and times is None:  # one index for all blocks of targets
        data = data.ever_observed()
        solver = solver.indexed(data)
    elif formulation.is_zoned and isinstance(solver, GlobalSolver) and times is None:
        data = data.ever_observed()
    return Gathered(data=data, parameters=parameters, times=times, solver=solver)


def factorise(formulation: Formulation, gathered: Gathered) -> Factor | None:
    data = gathered.data
    if not len(data.points):
        return None
    with nullcontext() if len(data.points) > _THREADED_ABOVE else task_settings():
        return Factor.of(formulation.covariance(formulation.model), data.points, data.errors[0])


def solve_block(
    formulation: Formulation,
    outline: TargetColumns,
    kept: int,
    gathered: Gathered,
    factor: Factor | None,
    *blocks: Array,
) -> dict[str, Array]:
    """`blocks` fill the outline, and a last one spans the steps: the first `kept` axes."""
    columns, shape = outline.filled(blocks), np.broadcast_shapes(*(block.shape for block in blocks))
    steps, places = shape[:kept], shape[kept:]
    if isinstance(gathered.solver, GlobalSolver):
        gathered = replace(gathered, solver=replace(gathered.solver, factor=factor))
    reported = formulation.wanted
    if columns.secondary is not None:  # its weight depends on the variance
        formulation = replace(formulation, wanted=(*reported, "variance"))
    slides = (
        formulation.window and gathered.times is not None and _are_series(columns, kept, places)
    )
    with task_settings():
        out = (_solve_series if slides else _solve_places)(
            formulation, gathered, columns, steps, places
        )
    return {name: getattr(out, name).reshape(shape) for name in reported}


def _are_series(columns: TargetColumns, kept: int, places: tuple[int, ...]) -> bool:
    """Whether the first axis of the places is time alone, and each time has the same targets."""
    if not places or columns.folds is not None:
        return False
    is_axis = columns.time.shape[kept:] == (places[0], *[1] * (len(places) - 1))
    return is_axis and all(axis.shape[kept] == 1 for axis in columns.coordinates)


def _solve_series(
    formulation: Formulation,
    gathered: Gathered,
    columns: TargetColumns,
    steps: tuple[int, ...],
    places: tuple[int, ...],
) -> Estimates:
    """Target times become further steps, each with its own window of the observations."""
    assert formulation.window is not None and gathered.times is not None
    count, times, axis = math.prod(steps), columns.time.ravel(), len(steps)
    out = Estimates.empty(count * places[0], math.prod(places[1:]), formulation.wanted)
    out.status.reshape(count, places[0], -1)[:, np.isnan(times)] = Status.MISSING_TARGET_INPUT
    quantum = 2.0 ** np.ceil(np.log2(formulation.embedding.ruler.time_tolerance))
    known, now = np.flatnonzero(~np.isnan(times)), np.zeros((1,) * len(steps + places))
    slid = windows.slide(gathered.data, gathered.times, times[known], formulation.window, quantum)
    formulation, columns = replace(formulation, window=None), replace(columns, time=now)
    for group, data in slid:
        chosen = known[group]
        some = columns.filled(
            block.take(chosen, axis) if block.shape[axis] > 1 else block
            for block in columns.arrays()
        )
        parameters = {name: each.repeat(len(group)) for name, each in gathered.parameters.items()}
        view = replace(gathered, data=data, parameters=parameters, times=None)
        found = _solve_places(formulation, view, some, (*steps, len(group)), places[1:])
        out.put((np.arange(count)[:, None] * places[0] + chosen).ravel(), slice(None), found)
    return out


def _solve_places(
    formulation: Formulation,
    gathered: Gathered,
    columns: TargetColumns,
    steps: tuple[int, ...],
    places: tuple[int, ...],
) -> Estimates:
    """Solve the steps and targets that are wanted and have all inputs, and flag the others."""
    count, size = math.prod(steps), math.prod(places)
    flat = columns.map(lambda block: gathering.flatten(block, steps, places).reshape(-1, size))
    masked = np.zeros((1, size), bool) if flat.mask is None else ~flat.mask
    required = replace(flat, mask=None, secondary=None, correlation=None)
    unknown = ~np.isfinite(sum(required.arrays(), start=np.zeros((1, size))))
    wanted = ~(masked | unknown)
    live = np.flatnonzero(wanted.any(axis=0))
    rows = np.flatnonzero(np.broadcast_to(wanted.any(axis=1), count))
    out = Estimates.empty(count, size, formulation.wanted)
    if len(live) and (len(gathered.data.points) or not formulation.has_intercept):
        found = out if (len(rows), len(live)) == (count, size) else out.like(len(rows), len(live))
        targets = _targets(formulation, gathered.times, flat.map(lambda each: each[:, live]))
        if len(rows) < count:
            gathered, targets = gathered.at_steps(rows), targets.at_steps(rows)
        _solve_steps(formulation, gathered, targets, found)
        if formulation.drift_is_optional and columns.drift:
            _solve_without_drift(formulation, gathered, targets, found)
        if found is not out:
            out.put(rows, live, found)
    out.fail(unknown, Status.MISSING_TARGET_INPUT)
    out.fail(masked, Status.MASKED)
    return out


def _targets(formulation: Formulation, observed: Array | None, flat: TargetColumns) -> TargetPlaces:
    """`flat` is over (step, target), and `observed` are the times of the series, if any."""
    coordinates = [axis[0] for axis in (*flat.coordinates, flat.time) if axis is not None]
    size, window = len(coordinates[0]), formulation.window
    support = formulation.embedding.support(coordinates, formulation.stencil)
    points = (
        formulation.embedding.rows(coordinates, (size,))
        if formulation.stencil
        else support.points[0]
    )
    if isinstance(formulation.observed, GridCells) and formulation.targeted is None:
        # The targets in a cell share their neighbours, or they would not average back to it.
        points = formulation.embedding.rows(formulation.observed.centres_of(coordinates), (size,))
    terms = [np.nan_to_num(term, posinf=0, neginf=0) for term in flat.drift]
    drift = gathering.stack_drift(terms, size, intercept=formulation.has_intercept)
    folds = None if flat.folds is None else flat.folds[0].astype(np.int64)
    if combination := formulation.combination:
        drift = np.concatenate([share * drift for share in combination.shares], axis=1)
        points, parts = (
            np.insert(p, p.shape[-1], combination.variable, -1) for p in (points, support.points)
        )
        support = replace(support, points=parts)
        folds = None if folds is None else folds * len(combination.shares) + combination.variable
    spans = None if window is None else window.spans(observed, coordinates[-1])
    return TargetPlaces(
        points=points,
        support=support,
        prior=np.full(size, np.nan),  # `_solve_steps` puts in that of each step's model
        drift=drift,
        folds=folds,
        windows=spans,
        secondary=flat.secondary,
        correlation=flat.correlation,
    )


def _solve_steps(
    formulation: Formulation, gathered: Gathered, targets: TargetPlaces, out: Estimates
) -> None:
    """Steps that share their model and their measurement errors are solved together."""
    centre, solver = _centre(formulation, gathered.data.values), gathered.solver
    data = replace(gathered.data, values=gathered.data.values - centre)
    models = list(_step_models(formulation, data, gathered.parameters, targets, out))
    if isinstance(solver, LocalSolver) and models:  # all models share its search
        solver.solve_models(models, data, targets, out)
        if isinstance(formulation.targeted, Outlines):
            wide_shapes.solve_again(solver.rule, formulation.targeted, models, data, targets, out)
    for steps, covariance, prior in () if isinstance(solver, LocalSolver) else models:
        is_all = len(steps) == len(data.values)
        some, found = (
            (data, out) if is_all else (data.at_steps(steps), out.like(len(steps), len(prior)))
        )
        wanted = replace(targets.at_steps(steps), prior=prior)
        solver.solve(covariance, replace(some, errors=some.errors[:1]), wanted, found)
        if not is_all:
            out.put(steps, slice(None), found)
    np.add(out.prediction, centre, out=out.prediction)
    collocated.eliminate(models, targets, out)


def _solve_without_drift(
    formulation: Formulation, gathered: Gathered, targets: TargetPlaces, out: Estimates
) -> None:
    """Krige again without the drift's terms where they are undetermined. An intercept stays.

    That is common for radar, which is 0 over dry areas.
    """
    is_undetermined = out.status == Status.DRIFT_UNDETERMINED
    steps = np.flatnonzero(is_undetermined.any(axis=1))
    places = np.flatnonzero(is_undetermined.any(axis=0))
    if not len(steps):
        return
    intercepts = np.empty(0, int)
    if formulation.has_intercept:  # it is the first of each variable's terms
        variables = len(formulation.combination.shares) if formulation.combination else 1
        intercepts = np.arange(variables) * (targets.drift.shape[1] // variables)
    gathered = gathered.at_steps(steps)
    data = replace(gathered.data, drift=gathered.data.drift[:1, intercepts])
    targets = targets.at_steps(steps).take(places)
    targets = replace(targets, drift=targets.drift[:1, intercepts])

    retried = out.like(len(steps), len(places))
    _solve_steps(formulation, replace(gathered, data=data), targets, retried)
    retried.status[~np.isnan(retried.prediction)] = Status.DRIFT_LEFT_OUT
    cells = np.ix_(steps, places)
    for array, filling in zip(out, retried, strict=True):
        if len(array):
            array[cells] = np.where(is_undetermined[cells], filling, array[cells])


def _step_models(
    formulation: Formulation, data: Observations, parameters: dict[str, Array],
    targets: TargetPlaces, out: Estimates,
) -> Iterator[StepModel]:  # fmt: skip
    """Steps without a model, or with one that has no variance, are settled in `out` at once."""
    varying = [
        *(each[:, None] for each in parameters.values()),
        *[data.errors] * (len(data.errors) > 1),
    ]
    for steps in group_rows(np.hstack(varying)) if varying else [np.arange(len(data.values))]:
        values = {name: float(each[steps[0]]) for name, each in parameters.items()}
        if np.isnan(list(values.values())).any():
            out.status[steps[~np.isnan(data.values[steps]).all(axis=1)]] = Status.NO_MODEL
            continue
        model = formulation.model._at_step(values)
        if (variances := model._variances()) and not any(variances.values()):
            _keep_constant(data.values[steps], found := out.like(len(steps), len(targets.points)))
            out.put(steps, slice(None), found)
        else:
            covariance = formulation.covariance(model)
            yield StepModel(steps, covariance, covariance.variances(targets.support))


def _centre(formulation: Formulation, values: Array) -> Array:
    """Each step's first value, where an intercept makes taking it off change only the rounding."""
    if (
        not formulation.has_intercept
        or formulation.combination
        or isinstance(formulation.solver, WeightSolver)
    ):
        return np.zeros((len(values), 1))
    return np.nan_to_num(np.take_along_axis(values, np.isnan(values).argmin(1, keepdims=True), 1))


def _keep_constant(centred: Array, out: Estimates) -> None:
    """A model without variance kriges a constant step to its constant, and no other."""
    has_data = ~np.isnan(centred).all(axis=1)
    out.status[has_data] = Status.SUCCESS
    for array in filter(len, (out.prediction, out.variance, out.lagrange)):
        array[has_data] = 0.0
    out.fail((np.abs(centred) > 0).any(axis=1, keepdims=True), Status.NO_MODEL)
