"""Fitting the candidates of a choice. Each starts from the same latent variable as kriging does."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy
import xarray as xr

from xvario.fitting.fit import fit
from xvario.fitting.likelihood import provenance_of
from xvario.fitting.samples import LoadedSteps
from xvario.inputs.field import Field, read_field
from xvario.inputs.target import Target
from xvario.kriging.setup.sills import squares_about_mean, variance_ratio
from xvario.latent.discretisation import support_of_target
from xvario.latent.effects import Effects
from xvario.latent.options import DataOptions
from xvario.latent.supports import Support
from xvario.latent.variable import LatentVariable, prepare
from xvario.models.base import Model
from xvario.models.families import Exponential
from xvario.models.parameter import Role
from xvario.runtime.types import Attrs
from xvario.selection.anisotropy import shrunk_and_shared
from xvario.selection.recipe import Contestant, Recipe, with_variances_scaled
from xvario.selection.rough_fit import RoughFitter, likelihood_gain
from xvario.selection.sample import SITE, STEP, WorkingSample, evenly
from xvario.selection.scale import power_of
from xvario.selection.trend_fit import TrendFitter
from xvario.transforms.base import Transform
from xvario.transforms.normalizers import Log
from xvario.variogram.estimate import estimate

GROUP = "_group"  # the variable that numbers the groups of sites which validation withholds

# With fewer than these, a range and a nugget cannot be told apart.
_FEWEST_VALUES = 12
_FEWEST_SITES = 5

# Such values get a model as broad as their region. Their variance understates its sill by a
# constant factor, since they are correlated, and by one that falls with their number.
_GUESSED_NUGGET = 0.1
_SILL_FACTOR = 1.3
_SILL_FACTOR_OF_ONE = 3.0
_EVIDENT_GAIN = 2.0  # of the log-likelihood, for covariates that cannot be validated

_NODES_PER_SHAPE = 100  # enough to compare models by

# A window of the parameter fields holds so many sites, and is at least this share of the region.
_SITES_PER_WINDOW = 300
_SMALLEST_WINDOW = 1 / 12
_WINDOWS_MEASURED = 100
_PAIRED_PER_WINDOW = 600


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitter:
    """It fits recipes to `data`, the part of a sample that is for fitting.

    All candidates share the `options`.
    """

    sample: WorkingSample
    data: xr.Dataset
    options: Attrs
    _variances: dict[Transform | None, float] = field(default_factory=dict)
    _rough_fitters: dict[Hashable, RoughFitter] = field(default_factory=dict)
    _trend_fitters: dict[Hashable, TrendFitter] = field(default_factory=dict)

    @cached_property
    def _field(self) -> Field:
        return read_field(self.data, self.sample.field.name, coords=self.options["coords"])

    @cached_property
    def support(self) -> Support:
        locations = self._field.locations
        return support_of_target(Target(self.data, locations), locations, None, _NODES_PER_SHAPE)

    @cached_property
    def count(self) -> int:
        return int(self._field.values.count())

    @property
    def has_few_values(self) -> bool:
        values = self._field.values
        has_few_sites = len(np.unique(self.sample.observed_points, axis=0)) < _FEWEST_SITES
        return has_few_sites or self.count < _FEWEST_VALUES or bool(values.max() == values.min())

    def _prepared(
        self, observed: Field, recipe: Recipe, effects: Effects | None = None
    ) -> LatentVariable:
        options = DataOptions(
            transform=recipe.transform,
            drift=list(recipe.drift) or None,
            trend=effects,
            zones=self.options.get("zones"),
            error_variance=self.options.get("error_variance"),
        )
        return prepare([observed], options, support=self.support)[0]

    def guess(self, covariates: Sequence[str]) -> Contestant:
        """Make a broad model for too few values to fit one, with covariates that are evident."""
        recipe = Recipe()
        options = dict(self.options)
        effects = self._evident_effects(covariates)
        if effects is not None:
            recipe = replace(recipe, covariates=tuple(covariates))
            options["trend"] = effects
        variable = self._prepared(self._field, recipe, effects)
        counts = variable.residuals.count(SITE)
        freedom = int((counts - 1).clip(min=0).sum()) - (effects is not None)
        variance = float(squares_about_mean(variable.residuals, [SITE]).sum()) / max(freedom, 1)
        if self.sample.is_series:  # other steps may vary, even if these do not
            variance = variance or 1.0
            options["step_variance"] = variance
            recipe = replace(recipe, sill_varies=True)
        model = self._broad_model(
            variance * (_SILL_FACTOR + _SILL_FACTOR_OF_ONE / int(counts.max()))
        )
        model = model._copy(provenance=provenance_of(variable))
        return Contestant(recipe=recipe, model=model, options=options)

    def _broad_model(self, sill: float) -> Model:
        nugget = _GUESSED_NUGGET * sill
        return Exponential(range=self.sample.extent, psill=sill - nugget, nugget=nugget)

    def _evident_effects(self, covariates: Sequence[str]) -> Effects | None:
        if not covariates:
            return None
        start = self._broad_model(float(self._field.values.var()))
        fitter = self._trend_fitter(Recipe(covariates=tuple(covariates)), start)
        try:
            return fitter.effects if fitter.gain > _EVIDENT_GAIN else None
        except ValueError:  # the values or the covariates are constant
            return None

    def fitted(self, recipe: Recipe, like: Contestant | None) -> Contestant:
        """Fit a recipe, starting from one `like` it. Raise a ValueError if the data cannot."""
        options = self.options | {
            "transform": recipe.transform,
            "drift": list(recipe.drift) or None,
        }
        if recipe.is_censored:
            return self._censored(recipe, options)
        if recipe.transform == Log() and options["limits"] is None:
            options["limits"] = (0.0, None)  # with which `krige` reports the predictive mean too
        start = self._start(recipe, like)
        turns = recipe.is_anisotropic and like is not None and not like.recipe.is_anisotropic
        candidate = Contestant(recipe=recipe, model=start, options=options)
        if recipe.covariates:
            candidate = self._with_effects(candidate, turns)
        effects = candidate.options.get("trend")
        variable = self._prepared(self._field, recipe, effects)
        if recipe.sill_varies:
            usual = _usual_variance(self._prepared(self.sample.field, recipe, effects))
            candidate.options["step_variance"] = usual
            ratio = variance_ratio(variable.residuals, [SITE], usual)
            variable = variable.with_residuals(variable.residuals / ratio.where(ratio > 0) ** 0.5)
        model = candidate.model
        if model.diagnostics is None:  # or it has been fitted together with the covariates
            model = self._rough_fitter(recipe, variable).fit(model, turns=turns)
        if turns and like is not None:
            gain = likelihood_gain(model, like.model, self.data.sizes[STEP])
            model = shrunk_and_shared(model, gain)
        if recipe.has_fields:
            model = self._in_windows(self._prepared(self.sample.field, recipe, effects), model)
        return replace(candidate, model=model._copy(provenance=provenance_of(variable)))

    def _start(self, recipe: Recipe, like: Contestant | None) -> Model:
        """Build the model to start from, with sills in the units of the recipe's own values."""
        variance = self._variance(recipe.transform)
        if like is None or like.model.sizes or like.recipe.is_censored:
            return with_variances_scaled(recipe.starting_model(None, self.sample.extent), variance)
        start = recipe.starting_model(like.model, self.sample.extent)
        return with_variances_scaled(start, variance / self._variance(like.recipe.transform))

    def _variance(self, transform: Transform | None) -> float:
        if transform not in self._variances:
            variable = self._prepared(self._field, Recipe(transform=transform))
            self._variances[transform] = _usual_variance(variable)
        return self._variances[transform]

    def _rough_fitter(self, recipe: Recipe, variable: LatentVariable) -> RoughFitter:
        """Remember the sorted neighbours of some values for the next model of the same ones."""
        key = replace(recipe, smoothness=0, structures=0, is_anisotropic=False, has_fields=False)
        if key not in self._rough_fitters:
            self._rough_fitters[key] = RoughFitter(LoadedSteps.of(variable))
        return self._rough_fitters[key]

    def _trend_fitter(self, recipe: Recipe, start: Model) -> TrendFitter:
        """Remember the covariates' fits on one scale of the values for all later candidates."""
        key = (recipe.transform, recipe.is_selective)
        if key not in self._trend_fitters:
            variable = self._prepared(self._field, Recipe(transform=recipe.transform))
            # The spatial model starts with half the variance, and the covariates with the rest.
            factor = _usual_variance(variable) / (start.sill or 1.0) / 2
            self._trend_fitters[key] = TrendFitter(
                variable=variable,
                names=recipe.covariates,
                power=power_of(recipe.transform),
                start=with_variances_scaled(start, factor),
                groups=self.data.variables[GROUP],
                is_bounded=self.options["limits"] is not None,
                is_selective=recipe.is_selective,
            )
        return self._trend_fitters[key]

    def _with_effects(self, candidate: Contestant, turns: bool) -> Contestant:
        """Add the effects of the covariates. One step of few values gets its model with them.

        Their residuals alone would look too small, since the effects have been fitted to them.
        """
        recipe = candidate.recipe
        fitter = self._trend_fitter(recipe, candidate.model)
        model = candidate.model
        if self.data.sizes[STEP] == 1 and fitter.sample.is_one_table:
            model, effects = fitter.jointly(model, turns)
        else:
            effects = fitter.effects
        withheld = fitter.withheld
        if recipe.slopes_vary:
            effects = fitter.by_step(effects)
            withheld = {group: fitter.by_step(others) for group, others in withheld.items()}
        return Contestant(
            recipe=recipe,
            model=model,
            options=candidate.options | {"trend": effects},
            withheld_effects=withheld,
            covariate_gain=fitter.gain,
        )

    def _censored(self, recipe: Recipe, options: Attrs) -> Contestant:
        """Fit the latent variogram, since censored values have no likelihood."""
        recipe = replace(recipe, sill_varies=False)  # the latent field has the same in every step
        if not recipe.differs_only_in(Recipe(), "transform", "smoothness"):
            raise ValueError("Censored values get one isotropic structure, and no covariates.")
        observed = self.sample.field
        empirical = estimate(
            observed.dataset,
            observed.name,
            transform=recipe.transform,
            pool=STEP,
            zones=options.get("zones"),
            coords=options["coords"],
        )
        family = recipe.starting_model(None, self.sample.extent)
        shapes = [parameter.key for parameter in family._records() if parameter.role is Role.SHAPE]
        return Contestant(
            recipe=recipe, model=fit(empirical, family, fixed=shapes), options=options
        )

    def _in_windows(self, variable: LatentVariable, model: Model) -> Model:
        """Rescale a model's partial sills in each window, by the increments at short lags."""
        points = self.sample.observed_points
        centres = points[evenly(len(points), _WINDOWS_MEASURED)]
        radius = np.median(scipy.spatial.KDTree(points).query(centres, [_SITES_PER_WINDOW])[0])
        radius = max(radius, _SMALLEST_WINDOW * self.sample.extent)
        empirical = estimate(
            self.sample.field.dataset.assign({variable.name: variable.residuals}),
            variable.name,
            pool=STEP,
            window=radius,
            max_lag=radius / 2,
            coords=self.options["coords"],
            sample=_PAIRED_PER_WINDOW,
        )
        held = [record.key for record in model._records() if record.role is not Role.PARTIAL_SILL]
        return fit(empirical, model, fixed=held)._copy(diagnostics=None)


def _usual_variance(variable: LatentVariable) -> float:
    """Average the variance among the residuals of a step, over the steps that have one."""
    counts = variable.residuals.count(SITE).values
    squares = squares_about_mean(variable.residuals, [SITE]).values
    variances = squares[counts > 1] / (counts[counts > 1] - 1)
    if not variances.any():
        raise ValueError("No step has values that differ.")
    return float(variances.mean())
