"""Fitting the `Effects` of covariates: first how much each may matter, then what it adds.

`fitting.covariate_prior` finds the prior on a few hundred values, since its cost is cubic. Under
that prior the coefficients are one generalised least squares over all values, with the posterior

    β ~ N(S ΦᵀC⁻¹z, S),   where S = (prior⁻¹ + ΦᵀC⁻¹Φ)⁻¹.

So no neighbourhood can leave a slope open, and one that the data do not determine stays near 0.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xvario.algebra.least_squares import Information
from xvario.fitting.areal import DistanceTable
from xvario.fitting.covariate_prior import CovariatePrior, CovariateTable
from xvario.fitting.gaussian import Replicates
from xvario.fitting.samples import VECCHIA_NEIGHBORS, LoadedSteps
from xvario.geometry.separation import RememberedPairs
from xvario.inputs import units
from xvario.inputs.classes import is_categorical
from xvario.latent.basis import Bumps, ClassColumns, NumberColumn, novelty
from xvario.latent.effects import Effects, linear_columns, read_inputs
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime import hashing
from xvario.runtime.types import Array
from xvario.selection.sample import SITE, STEP, evenly

# The prior is fitted to at most so many values; in a series, from at least so many steps.
PRIOR_VALUES = 600
_PRIOR_STEPS = 4
_FLATTERED_UP_TO = 2  # times as many values in all

# A choice is stored as text, which these keep to some hundred kB.
_MOST_CLASSES = 30
_MOST_CENTRES = 300
_MOST_CENTRE_NUMBERS = 25_000
_DIGITS = 7
_NEGLIGIBLE_WEIGHT = 0.01  # of a curve's total: the least relevant numbers up to this are left out

# Each error direction is kriged like the data. The largest are kept, and the rest are sketched.
_LARGEST_DIRECTIONS = 12
_SKETCHED_DIRECTIONS = 12

_IMPORTANCE_ROWS = 200
_ROUNDING = 1e-9  # a covariate that varies by less than this share of its size is constant


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateSample:
    """It holds a variable in memory, with the linear columns of its covariates beside it.

    `columns` run over (step, site, column), with one step if they are the same in all.
    """

    numbers: list[NumberColumn]
    classes: list[ClassColumns]
    loaded: LoadedSteps
    columns: Array
    zones: Array  # (step,)

    @classmethod
    def of(cls, variable: LatentVariable, names: Sequence[str], power: float) -> Self:
        """Describe the covariates that vary where there are values, which have this `power`."""
        dataset = variable.read_term.field.dataset
        values = variable.observations.values.transpose(STEP, SITE)
        numbers = []
        classes = []
        for name in names:
            covariate = dataset.variables[name]
            observed = covariate.set_dims(values.sizes).values[values.notnull().values]
            if is_categorical(covariate):
                classes.append(_class_columns(name, observed))
            else:
                numbers.append(_number_column(name, covariate, observed, values, power))
        varying_numbers = [number for number in numbers if number]
        varying_classes = [covariate for covariate in classes if len(covariate.levels) > 1]
        inputs = read_inputs(varying_numbers, varying_classes, variable.read_term)
        if not inputs:
            raise ValueError("No covariate varies among the observations.")

        # The inputs are loaded as a drift is, beside flags that carry their gaps through that.
        flagged = [column.fillna(0.0) for column in inputs]
        flagged += [column.isnull().astype(np.float64) for column in inputs]
        has_any = sum(column.notnull() for column in inputs) > 0
        carrier = variable.with_residuals(variable.residuals.where(has_any))
        loaded = LoadedSteps.of(replace(carrier, drift_columns=flagged))
        filled, is_missing = np.split(loaded.observed.drift[:, 1:].swapaxes(1, 2), 2, axis=-1)
        rows = np.where(is_missing > 0, np.nan, filled).reshape(-1, len(inputs))
        intercept = loaded.observed.drift[:1, :1]
        return cls(
            numbers=varying_numbers,
            classes=varying_classes,
            loaded=replace(loaded, observed=replace(loaded.observed, drift=intercept)),
            columns=linear_columns(varying_numbers, rows).reshape(filled.shape),
            zones=np.arange(len(loaded.observed.values)) // values.sizes[STEP],
        )

    def keeping(self, variable: LatentVariable) -> Self:
        """Keep the same columns, for the same variable with some of its values left out."""
        observed = self.loaded.observed
        assert observed.positions is not None
        residuals = variable.residuals.transpose(..., SITE).values
        is_kept = ~np.isnan(residuals.reshape(len(observed.values), -1)[:, observed.positions])
        fewer = replace(observed, values=np.where(is_kept, observed.values, np.nan))
        return replace(self, loaded=replace(self.loaded, observed=fewer))

    @property
    def is_mostly_in_table(self) -> bool:
        """Tell whether the prior is fitted to so many of the values that it would flatter them."""
        return int(self._is_valid.sum()) <= _FLATTERED_UP_TO * PRIOR_VALUES

    @cached_property
    def _is_valid(self) -> Array:
        return ~np.isnan(self.loaded.observed.values)

    @property
    def is_one_table(self) -> bool:
        """Tell whether the prior is fitted to all values."""
        return int(self._is_valid.sum()) <= PRIOR_VALUES

    def _columns_at(self, steps: Array, sites: Array) -> Array:
        return self.columns[np.minimum(steps, len(self.columns) - 1), sites]

    @cached_property
    def table(self) -> CovariateTable:
        """Pick the values that the prior is fitted to: whole sites of evenly spread steps."""
        observed = self.loaded.observed
        is_used = self._is_valid.copy()
        if not self.is_one_table:
            times = np.arange(len(is_used)) % np.count_nonzero(self.zones == 0)
            per_time = is_used.sum() / (times.max() + 1)
            count = max(_PRIOR_STEPS, int(PRIOR_VALUES / per_time))
            is_used &= np.isin(times, evenly(times.max() + 1, count))[:, None]
            shuffled = np.argsort(hashing.mix(np.arange(is_used.shape[1])))
            is_used[:, shuffled[is_used.sum(axis=0)[shuffled].cumsum() > PRIOR_VALUES]] = False
        steps, sites = np.nonzero(is_used)
        values = pd.Series(observed.values[steps, sites])
        deviations = (values - values.groupby(steps).transform("mean")).to_numpy()
        if not deviations.any():
            raise ValueError("The values that have covariates are constant.")
        distinct_sites, site_numbers = np.unique(sites, return_inverse=True)
        sizes = [1] * len(self.numbers) + [len(classes.levels) for classes in self.classes]
        return CovariateTable(
            values=deviations,
            errors=np.broadcast_to(observed.errors, is_used.shape)[steps, sites],
            sites=site_numbers,
            steps=steps,
            zones=self.zones[steps],
            columns=self._columns_at(steps, sites),
            owners=np.arange(len(sizes)).repeat(sizes),
            numbers=len(self.numbers),
            site_covariances=_SiteCovariances(self.loaded, observed.points[distinct_sites]),
        )

    def effects(self, prior: CovariatePrior, model: Model) -> Effects:
        """Find the posterior of the coefficients, where the residuals follow this spatial model."""
        steps, sites = np.nonzero(self._is_valid)
        observed_columns = self._columns_at(steps, sites)
        curve = _curve(prior, np.nan_to_num(observed_columns))
        bumps = len(curve.centres) if curve else 0
        spreads = np.sqrt(np.r_[prior.slope_variances, np.full(bumps, prior.curve_variance)])
        rows = self._whitened(prior, model, curve)
        design = rows[:, :-1] * spreads
        information = Information.of(np.eye(len(spreads)) + design.T @ design, 1.0)
        coefficients = spreads * information.coefficients(design.T @ rows[:, -1:])[:, 0]

        typical_rows = evenly(len(steps), _IMPORTANCE_ROWS)
        typical = np.nan_to_num(observed_columns[typical_rows])
        directions = _few_directions(information.root * spreads, _with_bumps(typical, curve))
        rises = _average_rises(typical, curve, coefficients, len(self.numbers))
        slopes = {
            number.name: float(rise / number.spread)
            for number, rise in zip(self.numbers, rises, strict=True)
        }
        linear = iter(coefficients[len(self.numbers) :])
        offsets: dict[str, list[tuple[Hashable, float]]] = {}
        for classes in self.classes:
            added = np.array([next(linear) for _ in classes.levels]) @ classes.contrasts
            offsets[classes.name] = list(zip(classes.levels, added.tolist(), strict=True))
        return Effects(
            slopes,
            offsets=offsets,
            numbers=self.numbers,
            classes=self.classes,
            curve=curve,
            coefficients=coefficients.tolist(),
            directions=_shortened(directions),
            curve_spread=float(np.sqrt(prior.curve_variance)),
            importance=self._importance(typical, steps[typical_rows], curve, coefficients),
        )

    def _whitened(self, prior: CovariatePrior, model: Model, curve: Bumps | None) -> Array:
        """Give rows of (each column, value) whose ordinary least squares are the generalised ones.

        Each step's own mean is taken out, and so is the part of each site's mean that lasts.
        """
        observed = self.loaded.observed
        steps, sites = np.nonzero(self._is_valid)
        linear = self._columns_at(steps, sites)
        columns = _with_bumps(np.nan_to_num(linear), curve)
        errors = np.broadcast_to(observed.errors, self._is_valid.shape)[steps, sites]
        errors = errors + np.isnan(linear) @ prior.slope_variances
        if curve:
            errors = errors + prior.curve_variance * novelty(columns[:, linear.shape[1] :])
        table = pd.DataFrame(np.column_stack([columns, observed.values[steps, sites]]))
        table -= table.groupby(steps).transform("mean")
        if prior.lasting:  # the transformation of a regression with random effects
            repeats = np.bincount(sites)[sites]
            kept_share = (1 + repeats * prior.lasting / (1 - prior.lasting)) ** -0.5
            table -= table.groupby(sites).transform("mean").mul(1 - kept_share, axis=0)
            table /= np.sqrt(1 - prior.lasting)
        whitened = []
        for step, rows in table.groupby(steps).indices.items():
            if len(rows) > 1:
                whitened.append(
                    self._whitened_step(step, sites[rows], table.values[rows], errors[rows], model)
                )
        return np.vstack(whitened)

    def _whitened_step(
        self, step: int, sites: Array, table: Array, errors: Array, model: Model
    ) -> Array:
        loaded = self.loaded
        present = loaded.observed.at_steps(np.array([step])).at_sites(sites)
        neighbors = None if len(sites) <= PRIOR_VALUES else VECCHIA_NEIGHBORS
        if loaded.footprints:
            neighbors = loaded.automatic_neighbors
        sample = Replicates.of(loaded.ruler, present, neighbors, loaded.footprints)
        rows = np.vstack([np.ones(len(sites)), table.T])
        jitter = _ROUNDING * float(model.sill)
        data = replace(present, values=rows, errors=errors[None] + jitter)
        level, *others = replace(sample, data=data).whitened([model])[0][0]
        return (others - np.outer(others @ level / (level @ level), level)).T

    def _importance(
        self, typical: Array, steps: Array, curve: Bumps | None, coefficients: Array
    ) -> dict[str, float]:
        """Measure how much the trend changes over typical rows when each covariate is averaged.

        Only differences within one of the `steps` count, since each has a mean of its own.
        """
        step_numbers = np.unique(steps, return_inverse=True)[1]
        trend = _with_bumps(typical, curve) @ coefficients
        importance = {}
        names = [number.name for number in self.numbers] + [group.name for group in self.classes]
        for owner, name in enumerate(names):
            is_own = self.table.owners == owner
            if curve and owner in curve.axes:
                change = trend - _with_bumps(np.where(is_own, 0.0, typical), curve) @ coefficients
            else:
                change = typical[:, is_own] @ coefficients[: len(is_own)][is_own]
            step_means = np.bincount(step_numbers, change) / np.bincount(step_numbers)
            importance[name] = float((change - step_means[step_numbers]).std())
        return importance


@dataclass(frozen=True, eq=False)
class _SiteCovariances:
    """It gives the covariance matrix of some sites under any model, from distances found once."""

    loaded: LoadedSteps
    points: Array

    @cached_property
    def _pairs(self) -> RememberedPairs:
        return RememberedPairs(self.loaded.ruler, self.points, self.points)

    @cached_property
    def _distances(self) -> DistanceTable | None:
        footprints = self.loaded.footprints
        if footprints is None:
            return None
        return DistanceTable.of(self.loaded.ruler, self.points, footprints)

    def __call__(self, model: Model) -> Array:
        if self._distances is None or model._anisotropies():
            covariance = Covariance.of(model, self.loaded.ruler, observed=self.loaded.footprints)
            return covariance.among(self._pairs)
        lower = self._distances.lower_triangle(model)
        return lower + np.tril(lower, -1).T


def _class_columns(name: str, labels: Array) -> ClassColumns:
    counts = pd.Series(labels).replace("", None).value_counts().sort_index().nlargest(_MOST_CLASSES)
    shares = (counts / counts.sum()).tolist()
    return ClassColumns(name=name, levels=counts.index.tolist(), shares=shares)


def _number_column(
    name: str, covariate: xr.Variable, observed: Array, values: xr.Variable, power: float
) -> NumberColumn | None:
    """Standardise a covariate, or return None if it is constant.

    Where the values were raised to a power, so is a covariate that then follows them more closely.
    """
    is_known = ~np.isnan(observed)
    known = observed[is_known].astype(np.float64)
    if not len(known) or np.ptp(known) <= _ROUNDING * np.abs(known).max():
        return None
    stated = covariate.attrs.get("units")
    plain = NumberColumn(
        name=name,
        units=str(stated) if stated else None,
        power=1.0,
        centre=0.0,
        spread=1.0,
        least=float(known.min()),
        most=float(known.max()),
    )
    has_zero_point = plain.least > 0 or (power > 0 and plain.least >= -_ROUNDING * plain.most)
    if power != 1 and has_zero_point and not units.is_temperature(stated):
        anomalies = (values - values.mean(SITE)).values[values.notnull().values][is_known]
        plain = max(
            plain,
            replace(plain, power=power),
            key=lambda column: _closeness(column.powered(known), anomalies),
        )
    powered = plain.powered(known)
    return replace(plain, centre=float(powered.mean()), spread=float(powered.std()))


def _closeness(column: Array, anomalies: Array) -> float:
    """Give a number that rises with the size of their correlation."""
    return float(abs((column - column.mean()) @ anomalies) / column.std())


def _curve(prior: CovariatePrior, columns: Array) -> Bumps | None:
    """Lay bumps on evenly chosen observed rows, along the numbers that matter to the curve."""
    if not prior.curve_variance:
        return None
    weights = prior.curve_weights
    rising = np.argsort(weights)
    axes = np.sort(rising[weights[rising].cumsum() > _NEGLIGIBLE_WEIGHT * weights.sum()])
    distinct = np.unique(columns[:, axes].round(_DIGITS // 2), axis=0) + 0.0
    count = min(_MOST_CENTRES, _MOST_CENTRE_NUMBERS // len(axes))
    centres = distinct[evenly(len(distinct), count)]
    return Bumps(axes=axes.tolist(), weights=weights[axes].tolist(), centres=centres.tolist())


def _with_bumps(linear: Array, curve: Bumps | None) -> Array:
    return np.hstack([linear, curve.columns(linear)]) if curve else linear


def _average_rises(typical: Array, curve: Bumps | None, coefficients: Array, numbers: int) -> Array:
    """Give how much the trend rises over one standard deviation of each number, on average."""
    rises = coefficients[:numbers].copy()
    if curve is None:
        return rises
    of_bumps = coefficients[typical.shape[1] :]
    for axis in curve.axes:
        half_step = np.eye(typical.shape[1])[axis] / 2
        difference = curve.columns(typical + half_step) - curve.columns(typical - half_step)
        rises[axis] += (difference @ of_bumps).mean()
    return rises


def _few_directions(root: Array, typical: Array) -> Array:
    """Reduce the errors of the coefficients, over (direction, column), to a few directions.

    Those that move the trend most at `typical` rows stay as they are. The others are mixed at
    random into a few, whose squares still add up to the right variance on average, at any row.
    """
    if len(root) <= _LARGEST_DIRECTIONS + _SKETCHED_DIRECTIONS:
        return root
    moves = root @ (typical - typical.mean(axis=0)).T
    turned = np.linalg.eigh(moves @ moves.T)[1].T[::-1] @ root
    # An eigenvector's sign is arbitrary, and must not reach the sketch.
    leading_entries = np.take_along_axis(turned, np.abs(turned).argmax(axis=1)[:, None], axis=1)
    largest, others = np.split(turned * np.where(leading_entries < 0, -1, 1), [_LARGEST_DIRECTIONS])
    mixing = hashing.normal(np.arange(_SKETCHED_DIRECTIONS)[:, None], np.arange(len(others)))
    return np.vstack([largest, np.sign(mixing) @ others / np.sqrt(_SKETCHED_DIRECTIONS)])


def _shortened(table: Array) -> list[list[float]]:
    return [[float(f"{number:.{_DIGITS}g}") for number in row] for row in table]
