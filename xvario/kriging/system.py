"""The kriging system on labelled arrays: standardised values go in, and estimates come out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvario.kriging.graph.formulation import Combination, Formulation, TargetColumns
from xvario.kriging.graph.gathering import ObservedColumns, SiteColumns
from xvario.kriging.graph.job import KrigingJob, run
from xvario.kriging.graph.sources import Source
from xvario.kriging.setup.collocated import Secondary
from xvario.kriging.setup.destination import Destination
from xvario.kriging.setup.problem import KrigingProblem
from xvario.kriging.solvers.solver import Solver
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.transforms.predictive import BackTransform, PredictiveDistribution


class Measured(NamedTuple):
    """These are one variable's values and error variances. They may have further dimensions."""

    values: xr.Variable
    errors: xr.Variable


@dataclass(frozen=True, eq=False, kw_only=True)
class Kriged:
    """These are labelled `Estimates`, in the space of any transform."""

    prediction: xr.Variable
    status: xr.Variable
    variance: xr.Variable | None = None
    lagrange: xr.Variable | None = None
    neighbors: xr.Variable | None = None

    def distribution(self, back: BackTransform) -> PredictiveDistribution:
        variance = xr.Variable((), np.nan) if self.variance is None else self.variance
        return PredictiveDistribution(centre=self.prediction, variance=variance, back=back)


def solve(
    problem: KrigingProblem,
    destination: Destination,
    measured: Sequence[Measured],
    wanted: Sequence[str],
    sums: Sequence[Sequence[int]],
    *,
    secondary: Secondary | None = None,
    solver: Solver | None = None,
) -> list[Kriged]:
    """Krige what was `measured` of each variable, by the problem's own solver unless one is given.

    Each of `sums` lists the variables to predict: one, or two whose sum is wanted for its variance.
    `wanted` names the estimates beside prediction and status. Each target is kriged within its
    own zone, so the results lack the dimension of the zones.
    """
    variable = problem.variables[sums[0][0]]
    model, combinations = _combine(problem, sums)
    formulation = Formulation(
        model=model,
        embedding=problem.embedding,
        solver=solver or problem.plan.solver,
        wanted=("prediction", "status", *wanted),
        has_intercept=variable.mean.has_intercept,
        only_mean=problem.only_mean,
        stencil=destination.support.stencil,
        observed=problem.support.footprints,
        targeted=destination.support.footprints,
        window=problem.plan.window,
        zone_count=len(problem.zoning.labels) if problem.zoning else 0,
        drift_is_optional=_drift_is_optional(problem),
    )
    targets = TargetColumns(
        coordinates=destination.coordinates,
        drift=variable.mean.drift_at(destination.reader(variable)),
        time=destination.time,
        mask=destination.mask,
        folds=destination.folds,
        secondary=secondary and secondary.values,
        correlation=secondary and secondary.correlation,
        zones=destination.zones,
    ).map(destination.in_own_zone)
    zone_dim = problem.zoning.dim if problem.zoning else None
    steps = [dim for dim in problem.kept if dim != zone_dim]
    usual_dims = {*problem.field.values.dims, *problem.kept}
    further_steps = [dim for dim in measured[0].values.dims if dim not in usual_dims]
    job = KrigingJob(
        formulation=formulation,
        sources=[_source(problem, index, data) for index, data in enumerate(measured)],
        parameters=problem.parameters.values,
        targets=targets,
        kept={dim: destination.chunks[dim] for dim in (*further_steps, *steps)},
        places={dim: destination.chunks[dim] for dim in destination.places},
        crop_radius=_crop_radius(problem, destination),
        lazy=destination.lazy,
        zone_dim=zone_dim,
    )
    return [Kriged(**estimates) for estimates in run(job, combinations)]


def _drift_is_optional(problem: KrigingProblem) -> bool:
    """Tell whether a target is kriged without a drift that its neighbours leave undetermined.

    That is so for a bounded variable, whose covariate is often level: radar is 0 over dry areas.
    """
    variable, *others = problem.variables
    is_bounded = variable.observations.has_intervals or variable.back_transform.is_limited
    return is_bounded and bool(variable.mean.drift.names) and not others


def _crop_radius(problem: KrigingProblem, destination: Destination) -> float | None:
    radius = problem.plan.crop_radius
    if radius is None:
        return None
    return radius + problem.support.search_margin + destination.support.search_margin


def _source(problem: KrigingProblem, index: int, measured: Measured) -> Source:
    variable = problem.variables[index]
    locations = variable.field.locations
    coordinates = list(locations.coordinates)
    series_times = None
    if problem.timeline and problem.series:
        series_times = problem.timeline.times
    elif problem.timeline:
        coordinates.append(problem.timeline.times)  # each observation has its own
    return Source(
        locations=locations,
        places=SiteColumns(coordinates=coordinates, usable=variable.usable),
        columns=ObservedColumns(
            values=measured.values,
            errors=measured.errors,
            drift=variable.drift_columns,
            folds=None if problem.folds is None else problem.folds[index],
            zones=variable.zones,
        ).map(variable.in_own_zone),
        times=series_times,
    )


def _combine(
    problem: KrigingProblem, sums: Sequence[Sequence[int]]
) -> tuple[Model, Sequence[Combination | None]]:
    """Give the model that tasks use, and for each sum what they predict.

    In cokriging the model is that of the standardised variables, followed by the sums.
    """
    model = problem.parameters.blank(problem.model)
    if not isinstance(model, Coregionalization):
        return model, [None] * len(sums)
    count = len(problem.variables)
    identity = np.eye(count)
    in_model = [model.index(variable.name) for variable in problem.variables]
    units = np.array([standardisation.unit for standardisation in problem.standardisations])
    standardised = identity[in_model] / units[:, None]
    shares = np.array([identity[list(summed)].sum(axis=0) for summed in sums])
    combinations = [
        Combination(
            variable=summed[0] if len(summed) == 1 else count + row, shares=tuple(shares[row])
        )
        for row, summed in enumerate(sums)
    ]
    return model._combined(np.vstack([standardised, shares @ standardised])), combinations
