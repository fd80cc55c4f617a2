"""What the tasks of a kriging graph do: gather observations, factorise, and solve one block."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from xvario.kriging.graph import gathering
from xvario.kriging.graph.formulation import Formulation, TargetColumns
from xvario.kriging.graph.gathering import Excerpt
from xvario.kriging.graph.targets import target_places
from xvario.kriging.solvers import collocated, windows
from xvario.kriging.solvers.factor import Factor
from xvario.kriging.solvers.solver import Solver
from xvario.kriging.solvers.system import (
    Estimates,
    Observations,
    Status,
    StepModel,
    TargetPlaces,
    group_rows,
)
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

# All blocks wait for the factor, so BLAS may use every core. But its threads then spin for a
# while, which costs more than they save on a small matrix.
_THREADED_ABOVE = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class Gathered:
    """Holds the observations that a block can reach, and the model's parameters for each step.

    With `times`, the sites run over (time, station). `solver` holds what was prepared for them.
    """

    data: Observations
    parameters: dict[str, Array]
    times: Array | None
    solver: Solver

    def at_steps(self, steps: Array) -> "Gathered":
        return Gathered(
            data=self.data.at_steps(steps),
            parameters={name: values[steps] for name, values in self.parameters.items()},
            times=self.times,
            solver=self.solver.at_steps(steps),
        )

    def __sizeof__(self) -> int:
        """Tell dask about how much this holds. A search index takes about twice the points."""
        data = self.data
        columns = data.values.nbytes + data.drift.nbytes + data.errors.nbytes
        return 3 * data.points.nbytes + columns + self.solver.nbytes


def gather(
    formulation: Formulation,
    steps: tuple[int, ...],
    times: Array | None,
    names: Sequence[str],
    *inputs: Array | Excerpt,
) -> Gathered:
    """Assemble the observations of a block of steps, and prepare the solver for them.

    `inputs` are the blocks of the parameters in `names`, then an `Excerpt` of each variable.
    """
    blocks = [block for block in inputs if not isinstance(block, Excerpt)]
    parameters = {
        name: np.broadcast_to(block, steps).ravel()
        for name, block in zip(names, blocks, strict=True)
    }
    data = gathering.assemble(
        formulation.embedding.ruler,
        [excerpt for excerpt in inputs if isinstance(excerpt, Excerpt)],
        math.prod(steps),
        times,
        intercept=formulation.has_intercept,
    )
    solver = formulation.solver
    if formulation.targeted is not None:
        solver = solver.onto(formulation.targeted)
    if times is None:  # series keep every site, since windows will slide over them
        data = solver.useful_sites(data, formulation.is_zoned)
    if times is None or formulation.window is None:
        with task_settings():
            solver = solver.prepared(data, _step_covariances(formulation, data, parameters))
    return Gathered(data=data, parameters=parameters, times=times, solver=solver)


def factorise(formulation: Formulation, gathered: Gathered) -> Factor | None:
    """Make the dense factor that all blocks share, unless there are no sites."""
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
    """Krige one block of steps onto one block of targets, and return the wanted estimates.

    `blocks` fill the `outline`, and a last one spans the steps, which are the first `kept` axes.
    """
    columns = outline.filled(blocks)
    shape = np.broadcast_shapes(*(block.shape for block in blocks))
    steps, places = shape[:kept], shape[kept:]
    if factor is not None:
        gathered = replace(gathered, solver=gathered.solver.with_factor(factor))
    reported = formulation.wanted
    if columns.secondary is not None:  # its weight depends on the variance
        formulation = replace(formulation, wanted=(*reported, "variance"))
    has_windows = formulation.window is not None and gathered.times is not None
    with task_settings():
        if has_windows and _are_series(columns, kept, places):
            out = _solve_series(formulation, gathered, columns, steps, places)
        else:
            out = _solve_places(formulation, gathered, columns, steps, places)
    return {name: getattr(out, name).reshape(shape) for name in reported}


def _are_series(columns: TargetColumns, kept: int, places: tuple[int, ...]) -> bool:
    """Tell whether the first axis of the places is time alone, with the same targets each time."""
    if not places or columns.folds is not None:
        return False
    first_axis_alone = (places[0],) + (1,) * (len(places) - 1)
    if columns.time.shape[kept:] != first_axis_alone:
        return False
    return all(axis.shape[kept] == 1 for axis in columns.coordinates)


def _solve_series(
    formulation: Formulation,
    gathered: Gathered,
    columns: TargetColumns,
    steps: tuple[int, ...],
    places: tuple[int, ...],
) -> Estimates:
    """Solve the target times as further steps, each with its own window of the observations."""
    window = formulation.window
    assert window is not None and gathered.times is not None
    step_count = math.prod(steps)
    times = columns.time.ravel()
    time_axis = len(steps)
    out = Estimates.empty(step_count * len(times), math.prod(places[1:]), formulation.wanted)
    out.status.reshape(step_count, len(times), -1)[:, np.isnan(times)] = Status.MISSING_TARGET_INPUT

    # A power of two, so that multiples of it are exact.
    quantum = 2.0 ** np.ceil(np.log2(formulation.embedding.ruler.time_tolerance))
    dated = np.flatnonzero(~np.isnan(times))
    formulation = replace(formulation, window=None)
    columns = replace(columns, time=np.zeros((1,) * len(steps + places)))  # windows count from 0
    for group, data in windows.slide(gathered.data, gathered.times, times[dated], window, quantum):
        chosen = dated[group]
        chosen_columns = columns.filled(
            block.take(chosen, time_axis) if block.shape[time_axis] > 1 else block
            for block in columns.arrays()
        )
        parameters = {
            name: values.repeat(len(chosen)) for name, values in gathered.parameters.items()
        }
        windowed = replace(gathered, data=data, parameters=parameters, times=None)
        estimates = _solve_places(
            formulation, windowed, chosen_columns, (*steps, len(chosen)), places[1:]
        )
        rows = np.arange(step_count)[:, None] * len(times) + chosen
        out.put(rows.ravel(), slice(None), estimates)
    return out


def _solve_places(
    formulation: Formulation,
    gathered: Gathered,
    columns: TargetColumns,
    steps: tuple[int, ...],
    places: tuple[int, ...],
) -> Estimates:
    """Solve the steps and targets that are wanted and have all inputs, and flag the others."""
    step_count = math.prod(steps)
    target_count = math.prod(places)
    flat = columns.map(
        lambda block: gathering.flatten(block, steps, places).reshape(-1, target_count)
    )
    is_masked = np.zeros((1, target_count), bool) if flat.mask is None else ~flat.mask
    required = replace(flat, mask=None, secondary=None, correlation=None)
    lacks_input = ~np.isfinite(sum(required.arrays(), start=np.zeros((1, target_count))))
    is_wanted = ~(is_masked | lacks_input)
    wanted_targets = np.flatnonzero(is_wanted.any(axis=0))
    wanted_steps = np.flatnonzero(np.broadcast_to(is_wanted.any(axis=1), step_count))

    out = Estimates.empty(step_count, target_count, formulation.wanted)
    # Without any site, only simple kriging has an answer: the mean.
    has_answer = len(gathered.data.points) > 0 or not formulation.has_intercept
    if len(wanted_targets) and has_answer:
        wanted_columns = flat.map(lambda column: column[:, wanted_targets])
        targets = target_places(formulation, gathered.times, wanted_columns)
        if len(wanted_steps) < step_count:
            gathered = gathered.at_steps(wanted_steps)
            targets = targets.at_steps(wanted_steps)
        is_whole = (len(wanted_steps), len(wanted_targets)) == (step_count, target_count)
        estimates = out if is_whole else out.like(len(wanted_steps), len(wanted_targets))
        _solve_steps(formulation, gathered, targets, estimates)
        if formulation.drift_is_optional and columns.drift:
            _solve_without_drift(formulation, gathered, targets, estimates)
        if not is_whole:
            out.put(wanted_steps, wanted_targets, estimates)
    out.fail(lacks_input, Status.MISSING_TARGET_INPUT)
    out.fail(is_masked, Status.MASKED)
    return out


def _solve_steps(
    formulation: Formulation, gathered: Gathered, targets: TargetPlaces, out: Estimates
) -> None:
    """Solve all steps at all targets. Steps that share their model and errors go together."""
    centre = _centre(formulation, gathered.data.values)
    data = replace(gathered.data, values=gathered.data.values - centre)
    models = list(_step_models(formulation, data, gathered.parameters, targets, out))
    gathered.solver.solve_models(models, data, targets, out)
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


def _alike_steps(
    formulation: Formulation, data: Observations, parameters: dict[str, Array]
) -> Iterator[tuple[Array, Model | None]]:
    """Yield the steps that share their model and errors. The model is None if it is unknown."""
    varying = [values[:, None] for values in parameters.values()]
    if len(data.errors) > 1:
        varying.append(data.errors)
    groups = group_rows(np.hstack(varying)) if varying else [np.arange(len(data.values))]
    for steps in groups:
        numbers = {name: float(values[steps[0]]) for name, values in parameters.items()}
        is_known = not np.isnan(list(numbers.values())).any()
        yield steps, formulation.model._at_step(numbers) if is_known else None


def _step_covariances(
    formulation: Formulation, data: Observations, parameters: dict[str, Array]
) -> Iterator[tuple[Array, Covariance]]:
    """Yield the steps that a solver will be asked for, with their covariance."""
    for steps, model in _alike_steps(formulation, data, parameters):
        if model is not None:
            yield steps, formulation.covariance(model)


def _step_models(
    formulation: Formulation,
    data: Observations,
    parameters: dict[str, Array],
    targets: TargetPlaces,
    out: Estimates,
) -> Iterator[StepModel]:
    """Yield the steps to solve. Those without a model are flagged in `out`."""
    for steps, model in _alike_steps(formulation, data, parameters):
        if model is None:
            has_values = ~np.isnan(data.values[steps]).all(axis=1)
            out.status[steps[has_values]] = Status.NO_MODEL
        else:
            covariance = formulation.covariance(model)
            yield StepModel(steps, covariance, covariance.variances(targets.support))


def _centre(formulation: Formulation, values: Array) -> Array:
    """Choose a constant to take off each step, so that a large mean costs no digits.

    It is the step's first value where one intercept makes that harmless, and else 0.
    """
    has_one_intercept = formulation.has_intercept and formulation.combination is None
    if not (has_one_intercept and formulation.solver.allows_centring):
        return np.zeros((len(values), 1))
    first_valid = np.isnan(values).argmin(axis=1, keepdims=True)
    return np.nan_to_num(np.take_along_axis(values, first_valid, axis=1))
