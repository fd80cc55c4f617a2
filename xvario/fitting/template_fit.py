"""One template's fit to a variogram: from the plan of its search to a model with diagnostics."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from xvario.fitting import diagnosis, least_squares
from xvario.fitting.least_squares import Solution
from xvario.fitting.search import Bounds, Fixed, Search, plan_search
from xvario.fitting.table import FlatVariogram, tabulate
from xvario.fitting.templates import Template, templates
from xvario.fitting.weights import WeightsLike, bin_weights, weight_rule
from xvario.inputs import times
from xvario.models.base import Model
from xvario.models.family import CovarianceModel
from xvario.models.parameter import Domain, Role
from xvario.models.records import Diagnostics, FitStatus
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.types import Array
from xvario.variogram.marginals import marginals

_SCALES_PER_RANGE = 3  # of the exponential model


@dataclass(frozen=True, eq=False)
class TemplateFit:
    """The parameters that a search found for each step of a table, with the weights' `rule`."""

    table: FlatVariogram
    search: Search
    solution: Solution
    rule: str

    @property
    def error(self) -> Array:
        """Give the sum of weighted squared errors, for each step."""
        residuals = self.table.values - self.solution.curve
        return (self.solution.weights * residuals**2).sum(axis=1)

    def to_model(self) -> Model:
        """Build the fitted model, with labelled parameters, diagnostics and provenance."""
        table = self.table
        status, messages = diagnosis.conclude(self._findings(), len(table.values))
        measures = diagnosis.goodness(table, self.solution.curve, self.solution.weights)
        diagnostics = Diagnostics(
            f"least squares, {self.rule} weights",
            table.labelled(self.solution.converged),
            table.labelled(status),
            **{name: table.labelled(value) for name, value in measures.items()},
            warnings=messages,
        )
        parameters = {name: table.labelled(value) for name, value in self._reported().items()}
        model = self.search.build(parameters)._rebuilt()
        return model._copy(diagnostics=diagnostics, provenance=table.provenance)

    @property
    def _bins_used(self) -> Array:
        return (self.solution.weights > 0).sum(axis=1)

    def _findings(self) -> diagnosis.Findings:
        """List everything that may be wrong with the fit, and the steps at which it is."""
        search = self.search
        values = self.solution.values
        is_constant = (self.table.values == 0).all(axis=1)
        has_too_few_bins = self._bins_used < len(search.free)
        claims_structure = bool(search.model._parts() or getattr(search.model, "structures", ()))
        is_doubtful = diagnosis.lacks_structure(self.table, self.solution.curve) & claims_structure
        return [
            (
                FitStatus.EMPTY,
                self._bins_used == 0,
                "There are no pairs, so the parameters are NaN.",
            ),
            (FitStatus.CONSTANT, is_constant, "The values are constant, so the sill is 0."),
            *diagnosis.structure_findings(search.build(values), is_doubtful),
            (
                FitStatus.TOO_FEW_BINS,
                has_too_few_bins,
                "There are fewer bins with pairs than parameters.",
            ),
            *diagnosis.parameter_findings(search, values, self.table.scales),
            (FitStatus.NOT_CONVERGED, ~self.solution.converged, "The search did not converge."),
        ]

    def _reported(self) -> dict[str, Array]:
        """Return the parameters as users get them: NaN without pairs, and azimuths below 180°.

        An azimuth stays as it is if a dip or roll depends on it, or if the user bounded it below.
        """
        is_level = all(free.role is not Role.TILT for free in self.search.free)
        values = {name: value.copy() for name, value in self.solution.values.items()}
        for free in self.search.free:
            values[free.name][self._bins_used == 0] = np.nan
            has_lower_bound = free.given[0] > -np.inf
            if free.role is Role.AZIMUTH and is_level and not has_lower_bound:
                values[free.name] %= 180
        return values


def fit_template(
    template: Template,
    table: FlatVariogram,
    weights: WeightsLike,
    fixed: Fixed = None,
    bounds: Bounds = None,
    held: Collection[Role] = (),
) -> TemplateFit:
    """Fit one template to every step of a table. Parameters of the `held` roles are not fitted."""
    if isinstance(template.model, SpaceTimeModel):
        table_unit = table.empirical.attrs.get("time_unit")
        model_unit = template.model.time_unit
        table = replace(table, duration=table.duration * times.unit_ratio(table_unit, model_unit))
        if model_unit is None:
            template = replace(template, model=template.model._copy(time_unit=table_unit))
    search = plan_search(template, table.scales, fixed, bounds, held)
    rule = weight_rule(weights, table)
    solution = least_squares.solve(
        search,
        table,
        bin_weights(weights, table),
        cressie=rule == "cressie",
        guess={} if template.is_start else _guess_from_marginals(search, table),
    )
    return TemplateFit(table, search, solution, rule)


def _guess_from_marginals(search: Search, table: FlatVariogram) -> dict[str, Array]:
    """Guess the scales and the velocity of a space-time model from the two marginal variograms.

    There is no guess for a variogram that lacks time lags, or has directions or vertical lags.
    """
    if not table.has_time or table.has_height or "azimuth" in table.classes:
        return {}
    try:
        in_space, in_time = map(tabulate, marginals(table.empirical))
    except ValueError:  # the classes at zero lag have been cut off
        return {}
    space_range = _exponential_range(in_space)
    to_model_time_unit = table.scales.duration[1] / in_time.scales.distance[1]
    time_range = _exponential_range(in_time) * to_model_time_unit

    guess = {}
    for free in search.free:
        if free.role is Role.VELOCITY:
            guess[free.name] = space_range / time_range
        elif free.role is Role.SCALE:
            owner = search.model._part(free.parameter.path)
            if isinstance(owner, CovarianceModel):
                scales_per_range = owner._range_factor()
            else:
                scales_per_range = _SCALES_PER_RANGE
            marginal_range = time_range if free.parameter.domain is Domain.TIME else space_range
            guess[free.name] = marginal_range / scales_per_range
    return guess


def _exponential_range(marginal: FlatVariogram) -> Array:
    """Fit an exponential model to a variogram of one lag, and return its range for each step."""
    (exponential,) = templates("exponential", marginal.space, None, has_time=False)
    return _SCALES_PER_RANGE * fit_template(exponential, marginal, "pairs").solution.values["scale"]
