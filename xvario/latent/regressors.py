"""Copies of a scikit-learn regressor, each trained without one fold of the sites, on plain arrays.

A flexible regressor all but memorises its training values, so its own residuals are far too small.
Here copy fₖ never sees the sites of fold k, and the trend at a place s with covariates x is

    m(s) = Σₖ wₖ(s) fₖ(x),   with wₖ(s) ∝ 1 / dₖ(s)²,

where dₖ is the distance to the nearest site of fold k. At a site all weight is on the copy that has
not seen it. So residuals are out of fold (Wolpert 1992), and trend plus residual is the observed
value. Far from the sites the copies count alike. Between them the trend is continuous in s.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from xvario.geometry.folds import deal_into_at_most, site_numbers
from xvario.runtime.errors import listing, require
from xvario.runtime.types import Array

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

# Each copy sees four fifths of the sites. More folds would gain little, and each costs a fit and a
# prediction at every target.
FOLDS = 5

_FEWEST_SITES = 3  # so that each copy has two to learn from
_NEGLIGIBLE_WEIGHT = 1e-12  # such a copy is not asked, so a site costs one prediction
_VALUES_PER_BATCH = 2**21  # of covariates, which bounds the table that a regressor is given


class TrainingTable(NamedTuple):
    """These are observed `values`, with `points` (row, axis) and `covariates` (row, column)."""

    points: Array
    covariates: Array
    values: Array

    def rows(self, chosen: Array) -> "TrainingTable":
        return TrainingTable(self.points[chosen], self.covariates[chosen], self.values[chosen])

    def in_fixed_order(self) -> "TrainingTable":
        """Sort the rows by their content, as even a seeded regressor depends on their order."""
        return self.rows(np.lexsort([self.values, *self.covariates.T, *self.points.T]))


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressorInput:
    """This is how covariates are shown to a regressor, and which of them it can do without."""

    labels: Sequence[str]
    selects_by_name: bool
    may_be_missing: Array  # for each column

    def is_enough(self, covariates: Array) -> Array:
        """Mark the rows that have some covariate, and all those that the regressor needs."""
        is_missing = np.isnan(covariates)
        return ~is_missing.all(axis=1) & ~is_missing[:, ~self.may_be_missing].any(axis=1)

    def table(self, covariates: Array) -> Array | pd.DataFrame:
        if self.selects_by_name:
            return pd.DataFrame(covariates, columns=list(self.labels))
        return covariates


@dataclass(frozen=True, eq=False, kw_only=True)
class FoldRegressors:
    """Each of the `copies` has not seen the sites in its tree of `unseen_sites`.

    `left_out` counts the rows that lacked a covariate which the regressor needs.
    """

    copies: Sequence["BaseEstimator"]
    unseen_sites: Sequence["scipy.spatial.KDTree"]
    tolerance: float
    input: RegressorInput
    left_out: int

    @classmethod
    def train(
        cls,
        regressor: "BaseEstimator",
        table: TrainingTable,
        labels: Sequence[str],
        tolerance: float,
    ) -> Self:
        """Train the copies. Points within `tolerance` are one site, and `labels` name the columns.

        A regressor is shown gaps if it takes them. It is later trusted with a gap only in a column
        where it has seen some, since the residuals tell nothing of its error with any other.
        """
        has_gaps = np.isnan(table.covariates).any(axis=0)
        selects_by_name = _has_column_transformer(regressor)
        with_gaps = RegressorInput(
            labels=labels, selects_by_name=selects_by_name, may_be_missing=has_gaps
        )
        try:
            return cls._train(regressor, table, with_gaps, tolerance)
        except ValueError as error:
            # A pipeline's tags do not tell whether it takes gaps, so only its error can.
            if not has_gaps.any() or "NaN" not in str(error):
                raise
        complete = RegressorInput(
            labels=labels, selects_by_name=selects_by_name, may_be_missing=np.zeros_like(has_gaps)
        )
        return cls._train(regressor, table, complete, tolerance)

    @classmethod
    def _train(
        cls,
        regressor: "BaseEstimator",
        table: TrainingTable,
        shown: RegressorInput,
        tolerance: float,
    ) -> Self:
        usable = table.rows(shown.is_enough(table.covariates)).in_fixed_order()
        sites = site_numbers(usable.points, tolerance)
        site_count = len(np.unique(sites))
        if site_count < _FEWEST_SITES:
            raise ValueError(
                f"A learned trend needs at least {_FEWEST_SITES} sites with a value and with the "
                f"covariates {listing(shown.labels)}, but there are {site_count}."
            )
        folds = deal_into_at_most(sites, FOLDS, seed=0)
        copies = []
        unseen_sites = []
        for fold in np.unique(folds):
            training = usable.rows(folds != fold)
            copy = seeded_clone(regressor)
            copy.fit(shown.table(training.covariates), training.values)
            copies.append(copy)
            unseen_sites.append(
                scipy.spatial.KDTree(np.unique(usable.points[folds == fold], axis=0))
            )
        return cls(
            copies=copies,
            unseen_sites=unseen_sites,
            tolerance=tolerance,
            input=shown,
            left_out=len(table.values) - len(usable.values),
        )

    def predict(self, *columns: Array) -> Array:
        """Give the trend at arrays that broadcast: the Cartesian axes, and then the covariates."""
        arrays = np.broadcast_arrays(*columns)
        trend = np.empty(arrays[0].size)
        axis_count = self.unseen_sites[0].m
        batch_size = math.ceil(_VALUES_PER_BATCH / len(arrays))
        for start in range(0, trend.size, batch_size):
            batch = slice(start, start + batch_size)
            rows = finite_or_missing(np.column_stack([array.flat[batch] for array in arrays]))
            trend[batch] = self._predict_rows(rows[:, :axis_count], rows[:, axis_count:])
        return trend.reshape(arrays[0].shape)

    def _predict_rows(self, points: Array, covariates: Array) -> Array:
        is_usable = self.input.is_enough(covariates) & ~np.isnan(points).any(axis=1)
        trend = np.where(is_usable, 0.0, np.nan)
        usable = np.flatnonzero(is_usable)
        for copy, weights in zip(self.copies, self._weights(points[usable]), strict=True):
            asked = usable[weights > 0]
            if len(asked):
                predictions = np.ravel(copy.predict(self.input.table(covariates[asked])))
                trend[asked] += weights[weights > 0] * predictions
        return trend

    def _weights(self, points: Array) -> Array:
        """Weigh the copies at each point, over (copy, point)."""
        distances = np.array([tree.query(points)[0] for tree in self.unseen_sites])
        distances = np.maximum(distances, self.tolerance)
        weights = (distances.min(axis=0) / distances) ** 2
        weights[weights < _NEGLIGIBLE_WEIGHT] = 0.0
        return weights / weights.sum(axis=0)


def finite_or_missing(values: Array) -> Array:
    """Take infinite values, such as a ratio with 0 gives, for gaps."""
    return np.where(np.isfinite(values), values, np.nan)


def seeded_clone(regressor: "BaseEstimator") -> "BaseEstimator":
    """Make an untrained copy, in which every ``random_state`` that was left open is 0.

    So the call that fits a model and the call that kriges with it see the same residuals.
    """
    clone = require("sklearn.base", "learn").clone(regressor)
    open_seeds = [
        name
        for name, value in clone.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    clone.set_params(**dict.fromkeys(open_seeds, 0))
    return clone


def _has_column_transformer(regressor: "BaseEstimator") -> bool:
    kind = require("sklearn.compose", "learn").ColumnTransformer
    return any(isinstance(part, kind) for part in regressor.get_params().values())
