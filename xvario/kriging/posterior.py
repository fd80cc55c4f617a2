"""The posterior: the latent field at a destination, given the observations.

It gives marginals and draws from one kriging system K, so the two cannot disagree. With the mean m
that was taken off the observations z,

    marginal mean = m + K(z - m),   and   draw = m + Y + K(z - m - Y_observed),

where Y is a free field of the model, and Y_observed is that field as the network would measure it.
A draw honours the data, and errs about the mean as the true field does (Chilès and Delfiner 2012).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from xvario.kriging import intervals
from xvario.kriging.setup.collocated import JointMoments, Secondary
from xvario.kriging.setup.destination import Destination
from xvario.kriging.setup.planning import VALUES_PER_BLOCK
from xvario.kriging.setup.problem import KrigingProblem
from xvario.kriging.solvers.system import Status
from xvario.kriging.system import Kriged, Measured, solve
from xvario.latent.mean import sum_of
from xvario.latent.terms import TermReader
from xvario.latent.trend import ERROR
from xvario.latent.variable import LatentVariable

_INSIDE_INTERVAL = 1e-9  # how far below its bound a value is held, so that rounding leaves it there


class FreeFields(Protocol):
    """These are unconditional members of the model, with the mean 0."""

    @property
    def seed(self) -> int: ...

    @property
    def keys(self) -> xr.Variable:
        """Give a distinct number to each member in each step."""

    def at_observations(self, index: int) -> xr.Variable:
        """Draw the members of a variable over the support of its observations."""

    def measurement_errors(self, index: int) -> xr.Variable:
        """Draw a standard normal number for each member and observation of a variable."""

    def at_targets(self, index: int) -> xr.Variable:
        """Draw the same members over the support of the targets."""

    def unrelated_at_targets(self) -> xr.Variable:
        """Draw other members of the same model there."""

    def noise_at_targets(self, index: int) -> xr.Variable:
        """Draw a standard normal number for each member and target of a variable."""

    def coefficient(self, index: int, number: int, lasts: bool) -> xr.Variable:
        """Draw a standard normal number for each member and, unless it `lasts`, each step."""


class JointNormals(NamedTuple):
    """These are the normals of some variables, and the covariances of their errors by pair."""

    variables: list[Kriged]
    covariances: dict[tuple[int, int], xr.Variable]


class Draws(NamedTuple):
    """These are one variable's members, in the space of any transform."""

    members: xr.Variable
    status: xr.Variable


@dataclass(frozen=True, eq=False)
class Posterior:
    """Nothing is solved until marginals or draws are asked for."""

    problem: KrigingProblem
    destination: Destination

    def marginals(
        self,
        indices: Sequence[int],
        wanted: Sequence[str] = ("variance",),
        pairs: Sequence[tuple[int, int]] = (),
    ) -> JointNormals:
        """Predict these variables, with the `wanted` estimates beside prediction and status."""
        measured = [self._as_measured(variable) for variable in self.problem.variables]
        sums = [*((index,) for index in indices), *pairs]
        solved = self._solve(measured, wanted, sums, self._secondary())
        singles = dict(zip(indices, solved, strict=False))
        covariances = {
            pair: self._error_covariance(pair, singles, of_sum)
            for pair, of_sum in zip(pairs, solved[len(indices) :], strict=True)
        }
        marginals = []
        for index, kriged in singles.items():
            kriged = self._with_trend_error(index, self._restored(index, kriged), measured)
            marginals.append(self._in_own_zone(self._within_intervals(index, kriged)))
        return JointNormals(marginals, covariances)

    def draws(self, indices: Sequence[int], free: FreeFields) -> list[Draws]:
        """Condition the free members of these variables on the observations."""
        problem = self.problem
        differences = []
        for index, variable in enumerate(problem.variables):
            difference = self._drawn_residuals(variable, free) - self._as_observed(index, free)
            differences.append(Measured(difference, variable.errors))
        at_targets = {
            index: free.at_targets(index) * problem.standardisations[index].sill_root
            for index in indices
        }
        secondary = self._secondary()
        if secondary is not None:
            secondary = self._less_free_field(secondary, at_targets[0], free)
        solved = self._solve(differences, [], [(index,) for index in indices], secondary)
        draws = []
        for index, kriged in zip(indices, solved, strict=True):
            kriged = self._restored(index, kriged)
            members = at_targets[index] + kriged.prediction
            variable = problem.variables[index]
            read = self.destination.reader(variable)
            members = sum(self._drawn_trend_errors(index, read, free), start=members)
            unexplained = variable.trend.unexplained(read)
            if unexplained is not None:
                members = members + free.noise_at_targets(index) * unexplained**0.5
            kriged = self._in_own_zone(replace(kriged, prediction=members))
            draws.append(Draws(kriged.prediction, kriged.status[{"member": 0}]))
        return draws

    def _solve(
        self,
        measured: Sequence[Measured],
        wanted: Sequence[str],
        sums: Sequence[Sequence[int]],
        secondary: Secondary | None,
    ) -> list[Kriged]:
        """Standardise residuals, and krige them. The estimates are in those units too."""
        standardisations = self.problem.standardisations
        standardised = [
            Measured(scaling.standardise(values), scaling.standardise_errors(errors))
            for (values, errors), scaling in zip(measured, standardisations, strict=True)
        ]
        if secondary is not None:
            secondary = secondary._replace(values=standardisations[0].standardise(secondary.values))
        return solve(
            self.problem, self.destination, standardised, wanted, sums, secondary=secondary
        )

    def _restored(self, index: int, kriged: Kriged) -> Kriged:
        """Undo the standardisation, and put the mean back. Without a mean there is no value."""
        scaling = self.problem.standardisations[index]
        if scaling.sill_factor is not None:
            scaling = replace(
                scaling, sill_factor=self.destination.in_own_zone(scaling.sill_factor)
            )
        kriged = replace(
            kriged,
            prediction=scaling.restore(kriged.prediction),
            variance=scaling.restore_variance(kriged.variance),
            lagrange=scaling.restore_variance(kriged.lagrange),
        )
        mean = self._taken_off(index)
        if mean is None:
            return kriged
        mean = self.destination.in_own_zone(mean)
        dims = kriged.prediction.dims
        keeps_status = mean.notnull() | kriged.prediction.isnull()
        status = kriged.status.where(keeps_status, np.uint8(Status.MISSING_TARGET_INPUT))
        variance = kriged.variance
        return replace(
            kriged,
            prediction=(kriged.prediction + mean).transpose(*dims),
            status=status.transpose(*dims),
            variance=None if variance is None else variance.where(keeps_status).transpose(*dims),
        )

    def _with_trend_error(self, index: int, kriged: Kriged, measured: Sequence[Measured]) -> Kriged:
        """Add to a variance what an uncertain trend contributes.

        An error g of the trend is in the residuals too, so only g - K g of it reaches a target.
        """
        if kriged.variance is None:
            return kriged
        variable = self.problem.variables[index]
        at_targets = self.destination.reader(variable)
        batches = zip(
            variable.trend.errors(variable.read_term, self._errors_at_once),
            variable.trend.errors(at_targets, self._errors_at_once),
            strict=True,
        )
        parts = [kriged.variance, variable.trend.unexplained(at_targets)]
        for observed, wanted in batches:
            missed = wanted.columns - self._kriged_alike(index, observed.columns, measured)
            parts.append((missed**2).sum(ERROR, skipna=False))
        variance = sum_of(*parts)
        assert variance is not None
        variance = self.destination.in_own_zone(variance)
        return replace(kriged, variance=variance.transpose(*kriged.variance.dims))

    @property
    def _errors_at_once(self) -> int:
        """Count the error columns that can be kriged together, each as large as the result."""
        destination = self.destination
        dims = (*destination.steps, *destination.places)
        measure = max if destination.lazy else sum
        at_targets = math.prod(measure(destination.chunks[dim]) for dim in dims)
        at_data = 1 if destination.lazy else self.problem.field.values.size
        return max(VALUES_PER_BLOCK // max(at_targets, at_data), 1)

    def _kriged_alike(
        self, index: int, columns: xr.Variable, measured: Sequence[Measured]
    ) -> xr.Variable:
        """Apply a variable's kriging weights to further columns at its observations."""
        nothing = xr.Variable(ERROR, np.zeros(columns.sizes[ERROR]))
        alike = [Measured(nothing + 0 * values, errors) for values, errors in measured]
        alike[index] = alike[index]._replace(values=alike[index].values + columns)
        chunks = {**self.destination.chunks, ERROR: (columns.sizes[ERROR],)}
        with_columns = replace(self, destination=replace(self.destination, chunks=chunks))
        (kriged,) = with_columns._solve(alike, [], [(index,)], None)
        return self.problem.standardisations[index].restore(kriged.prediction)

    def _drawn_trend_errors(
        self, index: int, read: TermReader, free: FreeFields
    ) -> Iterator[xr.Variable]:
        """Yield the terms by which the trend errs in each member, at the places of `read`."""
        batches = self.problem.variables[index].trend.errors(read, self._errors_at_once)
        number = 0
        for columns, lasts in batches:
            for position in range(columns.sizes[ERROR]):
                yield free.coefficient(index, number, lasts) * columns[{ERROR: position}]
                number += 1

    def _taken_off(self, index: int) -> xr.Variable | None:
        variable = self.problem.variables[index]
        return variable.taken_off(self.destination.reader(variable))

    def _in_own_zone(self, kriged: Kriged) -> Kriged:
        estimates = {
            name: self.destination.in_own_zone(values)
            for name, values in vars(kriged).items()
            if values is not None and name != "status"
        }
        return Kriged(status=self.destination.status_in_own_zone(kriged.status), **estimates)

    def _error_covariance(
        self, pair: tuple[int, int], singles: dict[int, Kriged], of_sum: Kriged
    ) -> xr.Variable:
        """Find Cov(a, b) from Var(a + b) = Var(a) + Var(b) + 2 Cov(a, b), in standardised units."""
        covariance = of_sum.variance
        assert covariance is not None
        for index in pair:
            variance = singles[index].variance
            assert variance is not None
            covariance = covariance - variance
        for index in pair:
            covariance = covariance * self.problem.standardisations[index].spread
        return self.destination.in_own_zone(covariance / 2)

    def _as_measured(self, variable: LatentVariable) -> Measured:
        if variable.observations.has_intervals:
            return Measured(*intervals.as_measurements(self.problem, variable))
        return Measured(variable.own_residuals, variable.errors)

    def _drawn_residuals(self, variable: LatentVariable, free: FreeFields) -> xr.Variable:
        if variable.observations.has_intervals:
            return intervals.drawn_residuals(self.problem, variable, free.keys, free.seed)
        return variable.residuals

    def _within_intervals(self, index: int, kriged: Kriged) -> Kriged:
        """Give a target that lies on an interval what was observed there.

        Its posterior is a truncated normal, all of which maps back to the limit. The normal that
        stands in for the interval would put some of it beyond.
        """
        variable = self.problem.variables[index]
        destination = self.destination
        predicts_sites = destination.support.is_point and not self.problem.only_mean
        may_lie_on_site = predicts_sites and variable.support.is_point and destination.folds is None
        if not variable.observations.has_intervals or not may_lie_on_site:
            return kriged
        bounds = intervals.bounds_at_targets(self.problem, variable, destination.coordinates)
        is_elsewhere = bounds.isnull()
        held = np.minimum(kriged.prediction, bounds - _INSIDE_INTERVAL)
        return replace(
            kriged,
            prediction=kriged.prediction.where(is_elsewhere, held),
            variance=None if kriged.variance is None else kriged.variance * is_elsewhere,
        )

    def _as_observed(self, index: int, free: FreeFields) -> xr.Variable:
        """Measure the free members as the network measures the field, errors included."""
        variable = self.problem.variables[index]
        members = free.at_observations(index) * self.problem.standardisations[index].sill_root
        members = sum(self._drawn_trend_errors(index, variable.read_term, free), start=members)
        if not variable.has_errors:
            return members
        return members + free.measurement_errors(index) * variable.errors.fillna(0.0) ** 0.5

    def _secondary(self) -> Secondary | None:
        """Turn a collocated variable into an observation of the residual at each target."""
        collocated = self.problem.collocated
        if collocated is None:
            return None
        variable = self.problem.variables[0]
        over = (*self.problem.series, *variable.field.locations.dims)
        at_data = variable.read_term("collocated", collocated.name)
        at_targets = self.destination.reader(variable)("collocated", collocated.name)
        moments = JointMoments.of(variable.field.values, at_data, over)
        correlation = moments.correlation
        if collocated.correlation is not None:
            correlation = xr.Variable((), collocated.correlation)

        spread = self._known_spread(variable)
        if spread is not None:
            places = [dim for dim in at_targets.dims if dim in self.destination.places]
            target_spread = at_targets.std(places)
            scores = (at_targets - at_targets.mean(places)) / target_spread.where(target_spread > 0)
            return Secondary(scores * spread, correlation)
        scores = (at_targets - moments.secondary.mean) / moments.secondary.spread
        taken_off = self._taken_off(0)
        level = moments.primary.mean if taken_off is None else moments.primary.mean - taken_off
        return Secondary(scores * moments.primary.spread + correlation * level, correlation)

    def _known_spread(self, variable: LatentVariable) -> float | xr.Variable | None:
        """Give the standard deviation of all targets about a known mean, if the model has one."""
        problem = self.problem
        has_one_sill = self.destination.support.is_point and not problem.parameters.fields
        if not (variable.mean.is_known and has_one_sill) or variable.observations.has_intervals:
            return None
        sill = problem.model._with(problem.parameters.values).sill
        return sill**0.5 * problem.standardisations[0].sill_root

    def _less_free_field(
        self, secondary: Secondary, members: xr.Variable, free: FreeFields
    ) -> Secondary:
        """Take off a collocated observation what it would be in each free member."""
        correlation = secondary.correlation
        noise = free.unrelated_at_targets() * self.problem.standardisations[0].sill_root
        simulated = members * correlation + noise * (1 - correlation**2) ** 0.5
        return secondary._replace(values=secondary.values - simulated)


def condition(problem: KrigingProblem, destination: Destination) -> Posterior:
    """Condition the latent field at a destination on the observations of a problem."""
    return Posterior(problem, destination)
