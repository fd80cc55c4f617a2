"""How much each covariate may matter: the variances of a prior for their effects, by likelihood.

Slopes with a normal prior are a part of the covariance. For standardised covariates u,

    Cov(z, z′) = C(s, s′) + Σⱼ aⱼ uⱼ u′ⱼ + b exp(-½ Σⱼ wⱼ (uⱼ - u′ⱼ)²),

which is a spatial model, a ridge regression and a Gaussian process in the covariates (Rasmussen and
Williams 2006, chapter 5). All are fitted together, so that what one explains the others need not.

Hundreds of aⱼ and wⱼ cannot be told from hundreds of values, so by default all covariates share one
a and one w. A selective prior lets their logarithms differ, normally about that common level.

In a series, a share of C lasts from step to step. Without it, each day would count as new evidence
that a covariate explains the stations' own offsets.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xvario.algebra.cholesky import Cholesky
from xvario.fitting.maximisation import searched
from xvario.fitting.search import Free, Search, box
from xvario.latent.basis import similarities
from xvario.models.base import Model
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array


class _Normal(NamedTuple):
    """This is the prior of a logarithm."""

    centre: float
    spread: float


# Before the data are seen, the covariates are expected to explain a good part of the variance
# linearly, and less by a curve that bends about once across their cloud. Any of it may be tenfold
# off. Under a selective prior, one covariate is typically a few times as relevant as another.
_LINEAR_SHARE = _Normal(np.log(0.2), 2.5)
_CURVE_SHARE = _Normal(np.log(0.1), 2.0)
_CURVE_WEIGHT = _Normal(np.log(0.7), 1.0)
_RELEVANCE_SPREAD = 1.5

_VAGUE = 100.0  # in variances of the values: that of each step's own mean
_JITTER = 1e-7
_FARTHEST = 6.0  # standard deviations of a prior, beyond which exponentials could overflow
_DIFFERENCE = 1e-5
_MOST_ROUNDS = 60
_LEAST_GAIN = 0.01  # of the log-posterior, for another round
_MOST_LASTING = 0.98


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateTable:
    """Its rows are values at some `sites` and `steps`, each step less its own mean.

    `columns` are the standardised numbers and then the indicators of classes, with NaN for gaps.
    `owners` numbers the covariate of each. A zone of a step counts as a step of its own.
    """

    values: Array
    errors: Array
    sites: Array
    steps: Array
    zones: Array
    columns: Array  # (row, column)
    owners: Array  # (column,)
    numbers: int
    site_covariances: Callable[[Model], Array]

    @cached_property
    def variance(self) -> float:
        return float(np.mean(self.values**2))

    def take(self, rows: Array) -> "CovariateTable":
        by_row = ("values", "errors", "sites", "steps", "zones", "columns")
        return replace(self, **{name: getattr(self, name)[rows] for name in by_row})


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariatePrior:
    """It holds the fitted variances, in the values' units squared, with the spatial `model`.

    `height` is the log-likelihood, less the price of leaving the priors' centres.
    """

    model: Model
    lasting: float
    slope_variances: Array  # (column,): a
    curve_variance: float  # b, or 0 without a curve
    curve_weights: Array  # (number,): w
    linear_scores: Array  # the level and then each covariate's deviation, in their priors' units
    curve_scores: Array  # the share, the level of the weights, and each number's deviation
    height: float


class PriorForm(NamedTuple):
    """It says which terms of the covariance there are, and whether covariates may differ."""

    is_linear: bool
    is_curved: bool
    is_selective: bool


NO_COVARIATES = PriorForm(is_linear=False, is_curved=False, is_selective=False)


def fit_prior(
    table: CovariateTable,
    search: Search,
    form: PriorForm,
    like: CovariatePrior | None = None,
) -> CovariatePrior:
    """Find the most probable variances, from the start of the search and any prior `like` them."""
    surface = _PriorSurface(table, search, form)
    spatial_low, spatial_high = box(surface.free)
    start = np.zeros(surface.ends[-1])
    spatial, lasting, linear, curve = surface.split(start)
    for index, free in enumerate(surface.free):
        spatial[index] = free.encode(search.start[free.name] / table.variance**free.variance)
    spatial[:] = spatial.clip(spatial_low, spatial_high)
    lasting[:] = 0.3 if like is None else like.lasting
    if like is not None:
        linear[: len(like.linear_scores)] = like.linear_scores[: len(linear)]
        curve[: len(like.curve_scores)] = like.curve_scores[: len(curve)]
    bounds = [*zip(spatial_low, spatial_high, strict=True)]
    bounds += [(0.0, _MOST_LASTING)] * len(lasting)
    bounds += [(-_FARTHEST, _FARTHEST)] * (len(linear) + len(curve))
    options = {"maxiter": _MOST_ROUNDS, "ftol": _LEAST_GAIN / len(table.values), "maxcor": 30}
    with task_settings():
        best = scipy.optimize.minimize(
            surface.depth_and_slope,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
    return surface.prior(best.x, height=len(table.values) - float(best.fun))


@dataclass(frozen=True, eq=False)
class _PriorSurface:
    """This is the negative log-posterior, over one vector of all that is searched."""

    table: CovariateTable
    search: Search
    form: PriorForm

    @property
    def _spread(self) -> float:
        """Give the spread of the covariates' log-relevances. At 0, their scores have no effect."""
        return _RELEVANCE_SPREAD if self.form.is_selective else 0.0

    @cached_property
    def free(self) -> list[Free]:
        return [searched(free, self.table.variance) for free in self.search.free]

    @cached_property
    def ends(self) -> Array:
        table = self.table
        has_repeats = len(np.unique(table.sites)) < len(table.sites)
        linear = table.owners.max() + 2 if self.form.is_linear else 0
        curve = table.numbers + 2 if self.form.is_curved else 0
        return np.cumsum([len(self.free), int(has_repeats), linear, curve])

    def split(self, x: Array) -> list[Array]:
        """View the spatial parameters, the lasting share, the linear scores and the curve's."""
        return np.split(x, self.ends[:-1])

    @cached_property
    def _filled(self) -> Array:
        return np.nan_to_num(self.table.columns)

    @cached_property
    def _is_missing(self) -> Array:
        return np.isnan(self.table.columns).astype(np.float64)

    @cached_property
    def _same_step(self) -> Array:
        return (self.table.steps[:, None] == self.table.steps).astype(np.float64)

    @cached_property
    def _other_step(self) -> Array:
        """Mark the pairs that only the lasting part joins: in one zone, but in different steps."""
        return (self.table.zones[:, None] == self.table.zones) - self._same_step

    @cached_property
    def _site_of_row(self) -> "scipy.sparse.csr_array":
        sites = self.table.sites
        return scipy.sparse.csr_array((np.ones(len(sites)), (sites, np.arange(len(sites)))))

    def _model(self, spatial: Array) -> Model:
        variance = self.table.variance
        pairs = zip(self.free, spatial, strict=True)
        return self.search.build({free.name: float(free.decode(x, variance)) for free, x in pairs})

    def _site_matrix(self, spatial: Array) -> Array:
        size = self._site_of_row.shape[0]
        return self.table.site_covariances(self._model(spatial))[:size, :size] / self.table.variance

    def _slope_variances(self, scores: Array) -> Array:
        if not len(scores):
            return np.zeros(len(self.table.owners))
        level = _LINEAR_SHARE.centre + _LINEAR_SHARE.spread * scores[0]
        return np.exp(level + self._spread * scores[1:])[self.table.owners] / (len(scores) - 1)

    def _curve(self, scores: Array) -> tuple[float, Array]:
        """Give the curve's share of the variance, and the weight of each number."""
        if not len(scores):
            return 0.0, np.zeros(self.table.numbers)
        share = np.exp(_CURVE_SHARE.centre + _CURVE_SHARE.spread * scores[0])
        level = _CURVE_WEIGHT.centre + _CURVE_WEIGHT.spread * scores[1]
        return float(share), np.exp(level + self._spread * scores[2:]) / self.table.numbers

    def prior(self, x: Array, height: float) -> CovariatePrior:
        spatial, lasting, linear, curve = self.split(x)
        share, weights = self._curve(curve)
        return CovariatePrior(
            model=self._model(spatial),
            lasting=float(lasting.sum()),
            slope_variances=self._slope_variances(linear) * self.table.variance,
            curve_variance=share * self.table.variance,
            curve_weights=weights,
            linear_scores=linear,
            curve_scores=curve,
            height=height,
        )

    def depth_and_slope(self, x: Array) -> tuple[float, Array]:
        """Evaluate the surface and its gradient, on values that are scaled to the variance 1.

        For any parameter θ of the covariance K, the slope of the negative log-likelihood is
        Σ W ∘ ∂K/∂θ, with W = ½ (K⁻¹ - ααᵀ) and α = K⁻¹z.
        """
        table = self.table
        spatial, lasting, linear, curve = self.split(x)
        at_sites = self._site_matrix(spatial)
        at_rows = at_sites[table.sites][:, table.sites]
        in_time = self._same_step + lasting.sum() * self._other_step
        slope_variances = self._slope_variances(linear)
        matrix = at_rows * in_time + _VAGUE * self._same_step
        matrix += (self._filled * slope_variances) @ self._filled.T
        own_errors = table.errors / table.variance + self._is_missing @ slope_variances
        matrix[np.diag_indices(len(matrix))] += own_errors + _JITTER
        if self.form.is_curved:
            share, weights = self._curve(curve)
            stretched = self._filled[:, : table.numbers] * np.sqrt(weights)
            curved = share * similarities(stretched, stretched)
            matrix += curved

        factor = Cholesky.attempt(matrix, overwrite=True)
        if factor is None:
            return _VAGUE * len(matrix), np.zeros(len(x))
        values = table.values / np.sqrt(table.variance)
        log_determinant = factor.log_variances.sum()
        inverse = factor.inverse()
        duals = inverse @ values
        pull = (inverse - np.outer(duals, duals)) / 2
        scores = x[self.ends[1] :]
        # The count is added so that the optimiser's relative tolerance is an absolute one.
        depth = (log_determinant + duals @ values + scores @ scores) / 2 + len(values)

        slope = np.zeros(len(x))
        by_spatial, by_lasting, by_linear, by_curve = self.split(slope)
        by_spatial[:] = self._spatial_slopes(spatial, at_sites, pull * in_time)
        if len(lasting):
            by_lasting[:] = np.vdot(pull * self._other_step, at_rows)
        if self.form.is_linear:
            by_linear[:] = self._linear_slopes(slope_variances, pull) + linear
        if self.form.is_curved:
            by_curve[:] = self._curve_slopes(stretched, pull * curved) + curve
        return depth, slope

    def _spatial_slopes(self, spatial: Array, at_sites: Array, pull: Array) -> Array:
        """Differentiate by differences, so that any model has a gradient."""
        pull_on_sites = self._site_of_row @ (self._site_of_row @ pull).T
        steps = np.where(spatial + _DIFFERENCE > box(self.free)[1], -_DIFFERENCE, _DIFFERENCE)
        changes = [
            np.vdot(pull_on_sites, self._site_matrix(moved) - at_sites)
            for moved in spatial + np.diag(steps)
        ]
        return np.array(changes) / steps

    def _linear_slopes(self, slope_variances: Array, pull: Array) -> Array:
        along_columns = np.einsum("ij,ij->j", pull @ self._filled, self._filled)
        by_column = slope_variances * (along_columns + pull.diagonal() @ self._is_missing)
        by_covariate = np.bincount(self.table.owners, by_column)
        return np.r_[_LINEAR_SHARE.spread * by_covariate.sum(), self._spread * by_covariate]

    def _curve_slopes(self, stretched: Array, pull: Array) -> Array:
        """Differentiate by the curve's scores. `pull` is W times the curve's part of K."""
        # This is -½ Σ pull (uᵢ - uₖ)² for each number, with the square multiplied out.
        products = np.einsum("ij,ij->j", pull @ stretched, stretched)
        by_weight = products - pull.sum(axis=1) @ stretched**2
        by_level = _CURVE_WEIGHT.spread * by_weight.sum()
        return np.r_[_CURVE_SHARE.spread * pull.sum(), by_level, self._spread * by_weight]
