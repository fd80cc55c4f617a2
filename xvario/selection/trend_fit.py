"""The covariates' effects on one scale of the values: on all sites, and without each group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xvario.fitting.covariate_prior import NO_COVARIATES, CovariatePrior, PriorForm, fit_prior
from xvario.fitting.search import Search
from xvario.latent.effects import Effects
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.selection.covariates import CovariateSample
from xvario.selection.recipe import with_variances_scaled
from xvario.selection.rough_fit import RoughFitter, with_likelihood
from xvario.selection.sample import SITE

# A curve needs this many values. It is dropped if its variance ends below this share of the
# spatial model's, where it changes no prediction and would only make the choice large and slow.
_FEWEST_FOR_CURVE = 30
_NEGLIGIBLE_CURVE = 0.03

# A step's own slope is fitted for the few covariates that matter most. It counts as much as the
# common one if the covariate varies half as much in that step as it does on average.
_MOST_BY_STEP = 3
_INERTIA = 0.5

# A slope that hangs on fewer sites than this, as that of radar on one shower does, says nothing
# about values beyond theirs.
_FEWEST_BEHIND_SLOPE = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class TrendFitter:
    """`variable` holds values that were raised to `power`, and `groups` number its sites.

    The spatial model that is fitted beside the covariates begins at `start`.
    """

    variable: LatentVariable
    names: Sequence[str]
    power: float
    start: Model
    groups: xr.Variable
    is_bounded: bool
    is_selective: bool

    @cached_property
    def sample(self) -> CovariateSample:
        return CovariateSample.of(self.variable, self.names, self.power)

    def _search(self, start: Model, turns: bool = False) -> Search:
        return RoughFitter(self.sample.loaded).search(start, turns=turns)

    def _fit_prior(
        self, sample: CovariateSample, search: Search, like: CovariatePrior | None = None
    ) -> CovariatePrior:
        whole = self.sample.table
        can_curve = whole.numbers > 0 and len(whole.values) >= _FEWEST_FOR_CURVE
        form = PriorForm(is_linear=True, is_curved=can_curve, is_selective=self.is_selective)
        prior = fit_prior(sample.table, search, form, like)
        if prior.curve_variance < _NEGLIGIBLE_CURVE * prior.model.sill:
            return replace(prior, curve_variance=0.0)
        return prior

    @cached_property
    def prior(self) -> CovariatePrior:
        return self._fit_prior(self.sample, self._search(self.start))

    @cached_property
    def gain(self) -> float:
        """Give the log of how much likelier the values are with the covariates than without."""
        without = fit_prior(self.sample.table, self._search(self.start), NO_COVARIATES)
        return self.prior.height - without.height

    @cached_property
    def effects(self) -> Effects:
        return self._guarded(self.sample.effects(self.prior, self.prior.model), self.variable)

    def jointly(self, start: Model, turns: bool) -> tuple[Model, Effects]:
        """Fit a spatial model of another form together with the covariates."""
        # A start that was fitted without the covariates has far too large a sill.
        start = with_variances_scaled(start, self.prior.model.sill / start.sill)
        search = self._search(start, turns)
        prior = self._fit_prior(self.sample, search, like=self.prior)
        effects = self._guarded(self.sample.effects(prior, prior.model), self.variable)
        return with_likelihood(prior.model, search, prior.height), effects

    @cached_property
    def withheld(self) -> Mapping[int, Effects]:
        """Fit the effects again without each group of sites.

        A selective prior is fitted again too, unless it has seen only a small part of the values.
        Any other has only a few parameters, like the spatial model.
        """
        by_group = {}
        for group in np.unique(self.groups.values).tolist():
            others = self.variable.residuals.where(self.groups != group)
            training = self.variable.with_residuals(others)
            sample = self.sample.keeping(training)
            prior = self.prior
            if self.is_selective and self.sample.is_mostly_in_table:
                prior = self._fit_prior(sample, self._search(self.start))
            by_group[group] = self._guarded(sample.effects(prior, prior.model), training)
        return by_group

    def _guarded(self, effects: Effects, seen: LatentVariable) -> Effects:
        """Keep a bounded variable's covariates within what was seen, where few sites bear a slope.

        Such a variable rises steeply from its bound, so a line through one high value overshoots.
        """
        if not self.is_bounded:
            return effects
        within = {}
        for number in effects.numbers:
            observed = _where_observed(number.name, seen)
            squares = (observed - observed.mean()) ** 2
            effective_count = float(squares.sum()) ** 2 / (float((squares**2).sum()) or 1.0)
            if effective_count < _FEWEST_BEHIND_SLOPE:
                within[number.name] = [float(observed.min()), float(observed.max())]
        return replace(effects, within=within)

    def by_step(self, effects: Effects) -> Effects:
        """Let each step adapt the slopes of the covariates that matter most."""
        ranked = sorted(effects.numbers, key=lambda number: -effects.importance[number.name])
        if not ranked:
            raise ValueError("Only covariates of numbers have a slope for each step.")
        inertia = {}
        for number in ranked[:_MOST_BY_STEP]:
            observed = _where_observed(number.name, self.variable)
            powered = observed.copy(data=number.powered(observed.values))
            counts = powered.count(SITE)
            squares = ((powered - powered.sum(SITE) / counts.clip(min=1)) ** 2).sum(SITE)
            usual = float(squares.sum() / (counts > 0).sum())
            if usual > 0:
                inertia[number.name] = _INERTIA * usual
        return replace(effects, inertia=inertia)


def _where_observed(name: str, variable: LatentVariable) -> xr.Variable:
    is_observed = variable.residuals.notnull()
    return xr.where(is_observed, variable.read_term("covariates", name), np.nan).compute()
