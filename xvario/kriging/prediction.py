"""Solving a kriging problem at a destination: take the mean off, run the graph, and add it back."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xvario.geometry.footprints import Outlines
from xvario.inputs.drift import Drift
from xvario.kriging import censoring
from xvario.kriging.graph.formulation import Combination, Formulation, TargetColumns
from xvario.kriging.graph.gathering import ObservedColumns, SiteColumns
from xvario.kriging.graph.job import KrigingJob, run
from xvario.kriging.graph.sources import Source
from xvario.kriging.setup.destination import Destination
from xvario.kriging.setup.observed import ObservedVariable, Timeline
from xvario.kriging.setup.problem import KrigingProblem
from xvario.kriging.solvers.system import Status
from xvario.kriging.solvers.weights import WeightSolver
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.runtime.chunks import is_lazy
from xvario.transforms.censored import Censored, thresholds
from xvario.transforms.predictive import BackTransform, PredictiveDistribution


@dataclass(frozen=True, eq=False, kw_only=True)
class Kriged:
    """Labelled `Estimates`, in the space of any transform."""

    prediction: xr.Variable
    status: xr.Variable
    variance: xr.Variable | None = None
    lagrange: xr.Variable | None = None
    neighbors: xr.Variable | None = None

    def distribution(self, back: BackTransform) -> PredictiveDistribution:
        variance = xr.Variable((), np.nan) if self.variance is None else self.variance
        return PredictiveDistribution(centre=self.prediction, variance=variance, back=back)


def predict_observed(
    destination: Destination, wanted: Sequence[str], sums: Sequence[Sequence[int]]
) -> list[Kriged]:
    """`predict` from the problem's own values, with any that are censored or collocated."""
    problem, first = destination.problem, destination.problem.variables[0]
    secondary, is_censored = destination.secondary(first), isinstance(first.transform, Censored)
    if is_censored:
        problem = replace(problem, variables=[censoring.as_observations(destination, first)])
    wanted = [*wanted, "variance"] if secondary and "variance" not in wanted else wanted
    values = [each.field.values for each in problem.variables]
    found = predict(replace(destination, problem=problem), values, wanted, sums)
    if (is_censored or first.back_transform.is_limited) and len(values) == 1:
        found = [_filled_without_drift(replace(destination, problem=problem), wanted, found[0])]
    if problem.step_variance:
        factor = step_factor(destination)
        found[0] = replace(
            found[0],
            **{
                name: own * factor
                for name in ("variance", "lagrange")
                if (own := getattr(found[0], name)) is not None
            },
        )
    if (variance := found[0].variance) is None:
        return found
    if is_censored and not (
        destination.support or destination.folds is not None or problem.only_mean
    ):
        on_site = censoring.at_censored_sites(destination, first.field)
        held = np.minimum(found[0].prediction, thresholds(first.field) - 1e-9)
        found[0] = replace(
            found[0],
            prediction=found[0].prediction.where(~on_site, held),
            variance=(variance := variance * ~on_site),
        )
    if secondary:
        found[0] = replace(
            found[0],
            prediction=secondary.prediction(found[0].prediction, variance),
            variance=secondary.variance(variance),
            lagrange=None if found[0].lagrange is None else 0 * found[0].lagrange,
        )
    return found


def step_factor(destination: Destination) -> xr.Variable:
    """Each step's sill over the model's. A step with few values is drawn towards 1."""
    problem, variable = destination.problem, destination.problem.variables[0]
    field, over = variable.field, variable.field.locations.dims
    values = variable.mean.take_off(
        field.values, functools.partial(destination.at_data, field), over
    )[0]
    return variance_ratio(values, over, problem.step_variance or 1.0)


def variance_ratio(values: xr.Variable, over: Sequence[Hashable], usual: float) -> xr.Variable:
    count = values.count(over)
    squares = ((values - values.sum(over) / count.clip(min=1)) ** 2).sum(over)
    prior = 2.0 / count.clip(min=1) ** 0.5 * ((squares > 0) | (count < 5))
    return (squares / usual + prior) / ((count - 1).clip(min=0) + prior)


def _filled_without_drift(destination: Destination, wanted: Sequence[str], found: Kriged) -> Kriged:
    """A bounded variable's covariate is often level over a neighbourhood, as dry radar is."""
    problem, (variable,) = destination.problem, destination.problem.variables
    is_open = found.status == Status.DRIFT_UNDETERMINED
    if not variable.mean.drift.names or not (is_lazy(is_open) or is_open.any()):
        return found
    plain = replace(variable, mean=replace(variable.mean, drift=Drift()))
    again = replace(destination, problem=replace(problem, variables=[plain]), mask=is_open)
    (other,) = predict(again, [plain.field.values], wanted, [(0,)])
    other = replace(
        other, status=other.status.where(other.prediction.isnull(), np.uint8(Status.DRIFT_LEFT_OUT))
    )
    both = (
        (name, own, getattr(other, name)) for name, own in vars(found).items() if own is not None
    )
    return Kriged(**{name: own.where(~is_open, filling) for name, own, filling in both})


def predict(
    destination: Destination,
    values: Sequence[xr.Variable],
    wanted: Sequence[str],
    sums: Sequence[Sequence[int]],
) -> list[Kriged]:
    """Krige one array of `values` for each variable; they may have further dimensions.

    Each of `sums` lists the variables to predict: one, or two whose sum, each over its spread, is
    wanted for its variance. `wanted` names the estimates beside prediction and status.
    """
    problem, sources, slopes = destination.problem, [], []
    for variable, observed in zip(problem.variables, values, strict=True):
        at_data = functools.partial(destination.at_data, variable.field)
        over = (*problem.series, *variable.field.locations.dims)
        residuals, fitted = variable.mean.take_off(observed, at_data, over)
        drift = [at_data("drift", term) for term in variable.mean.drift.terms]
        sources.append(_source(variable, residuals, drift, problem.timeline))
        slopes.append(fitted)
    model, combinations = _combine(problem, sums)
    job = _job(destination, problem.variables[sums[0][0]], sources, model, wanted)
    results = [Kriged(**found) for found in run(job, combinations)]
    for number, (index, *others) in enumerate(sums):
        if not others:
            variable = problem.variables[index]
            at_targets = functools.partial(destination.at_targets, variable.field)
            offset = variable.mean.taken_off(slopes[index], at_targets)
            results[number] = _restored(results[number], variable.spread, offset)
    return results


def _source(
    variable: ObservedVariable,
    values: xr.Variable,
    drift: list[xr.Variable],
    timeline: Timeline | None,
) -> Source:
    locations, spread = variable.field.locations, variable.spread
    own_time = [timeline.times] if timeline and not timeline.series else []
    return Source(
        locations=locations,
        places=SiteColumns(coordinates=[*locations.coordinates, *own_time], usable=variable.usable),
        columns=ObservedColumns(
            values=values if spread == 1 else values / spread,
            errors=variable.errors / spread**2,
            drift=drift,
            folds=variable.folds,
        ),
        times=timeline.times if timeline and timeline.series else None,
    )


def _combine(
    problem: KrigingProblem, sums: Sequence[Sequence[int]]
) -> tuple[Model, Sequence[Combination | None]]:
    """In cokriging: a model of the standardised variables and sums, and what to predict."""
    model, count = problem.parameters.blank(problem.model), len(problem.variables)
    if not isinstance(model, Coregionalization):
        return model, [None] * len(sums)
    shares = np.array([np.eye(count)[list(each)].sum(axis=0) for each in sums])
    own = np.array([np.eye(count)[model.index(v.field.name)] / v.spread for v in problem.variables])
    return model._combined(np.vstack([own, shares @ own])), [
        Combination(variable=each[0] if len(each) == 1 else count + row, shares=tuple(shares[row]))
        for row, each in enumerate(sums)
    ]


def _job(
    destination: Destination,
    variable: ObservedVariable,
    sources: Sequence[Source],
    model: Model,
    wanted: Sequence[str],
) -> KrigingJob:
    problem, plan, mean = destination.problem, destination.problem.plan, variable.mean
    known = {*problem.variables[0].field.values.dims, *problem.kept}
    steps = [*(dim for dim in sources[0].columns.values.dims if dim not in known), *problem.kept]
    kept, places = (
        {d: destination.chunks[d] for d in dims} for dims in (steps, destination.places)
    )
    formulation = Formulation(
        model=model,
        embedding=problem.embedding,
        solver=WeightSolver(solver=plan.solver) if problem.only_weights else plan.solver,
        wanted=("prediction", "status", *wanted),
        has_intercept=mean.has_intercept,
        only_mean=problem.only_mean,
        stencil=destination.stencil,
        observed=problem.footprints,
        targeted=destination.footprints,
        window=plan.window,
        is_zoned=problem.zoning is not None,
    )
    targets = TargetColumns(
        coordinates=destination.coordinates,
        drift=[destination.at_targets(variable.field, "drift", term) for term in mean.drift.terms],
        time=destination.time,
        mask=destination.mask,
        folds=destination.folds,
    )
    crop_radius = plan.crop_radius
    if crop_radius is not None and isinstance(destination.footprints, Outlines):
        crop_radius += destination.footprints.extent
    return KrigingJob(
        formulation=formulation, sources=sources, parameters=problem.parameters.values,
        targets=targets, kept=kept, places=places, crop_radius=crop_radius,
        lazy=destination.lazy,
    )  # fmt: skip


def _restored(found: Kriged, spread: float, offset: xr.Variable | None) -> Kriged:
    """With the variable's own spread and mean. Where that is unknown there is no value."""
    if spread != 1:
        powers = {"prediction": 1, "variance": 2, "lagrange": 2}
        given = {name: each for name in powers if (each := getattr(found, name)) is not None}
        found = replace(
            found, **{name: each * spread ** powers[name] for name, each in given.items()}
        )
    if offset is None:
        return found
    dims, known = found.prediction.dims, offset.notnull() | found.prediction.isnull()
    return replace(
        found,
        prediction=(found.prediction + offset).transpose(*dims),
        status=found.status.where(known, np.uint8(Status.MISSING_TARGET_INPUT)).transpose(*dims),
        variance=None if found.variance is None else found.variance.where(known).transpose(*dims),
    )
