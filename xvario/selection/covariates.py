"""What the covariates add to the mean: slopes of numbers, and offsets of classes.

All come from one generalised least squares over all steps, so no neighbourhood can leave them open.
Two cautions keep them from overshooting:

- A covariate acts beyond the values that were seen only if its slope does not hang on a few sites.
- The offsets of a variable shrink by 1 - 1 / F, with the F statistic of its classes. A class with
  few sites, or none, gets the average.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xvario.inputs.classes import ClassIndicator, classes_in, is_categorical
from xvario.inputs.drift import Drift
from xvario.inputs.field import Field
from xvario.latent.options import DataOptions
from xvario.latent.slopes import Slopes
from xvario.latent.supports import Support
from xvario.latent.variable import prepare
from xvario.models.base import Model
from xvario.runtime.types import Array
from xvario.selection.rough_fit import whitened_regression
from xvario.selection.sample import SITE, STEP

_WELL_SUPPORTED = 10  # effective observations of a covariate
_BARELY_SUPPORTED = 2.5
_BEYOND_DOUBT = 5  # standard errors
_SITES_OF_A_CLASS = 5
_MOST_CLASSES = 30


class _LeastSquares(NamedTuple):
    coefficients: Array
    covariance: Array
    freedom: int

    @classmethod
    def of(cls, table: Array) -> "_LeastSquares":
        sizes = np.linalg.norm(table[:, :-1], axis=0)
        sizes = np.where(sizes > 0, sizes, 1.0)
        inverse = np.linalg.pinv(table[:, :-1] / sizes, rcond=1e-6) / sizes[:, None]
        found, freedom = inverse @ table[:, -1], max(len(table) - table.shape[1], 1)
        variance = ((table[:, -1] - table[:, :-1] @ found) ** 2).sum() / freedom
        return cls(found, variance * inverse @ inverse.T, freedom)


@dataclass(frozen=True, eq=False, kw_only=True)
class CovariateFit:
    """`field` is what is fitted, under `model`. `seen` has the covariates of the whole sample."""

    field: Field
    seen: xr.Dataset
    names: Sequence[str]
    model: Model
    support: Support

    def slopes(self, *, by_step: bool, is_transformed: bool, is_bounded: bool) -> Slopes:
        inertia, within = {}, {}
        for name in self._drift.names:
            own = self.seen[name].where(self.seen[self.field.name].notnull())
            own = own.dropna(STEP, how="all")
            squares = (own - own.mean(SITE)) ** 2
            if by_step:
                inertia[name] = float(squares.sum(SITE).mean()) / 2 or 1.0
            support = float(squares.sum()) ** 2 / (float((squares**2).sum()) or 1.0)
            if is_transformed or not (
                support > _WELL_SUPPORTED
                or (support > _BARELY_SUPPORTED and not is_bounded and self._is_confirmed(name))
            ):
                within[name] = [float(own.min()), float(own.max())]
        slopes = dict(zip(self._drift.names, self._fit.coefficients.tolist(), strict=False))
        offsets = {name: pairs for name in self._counts if (pairs := self._offsets(name))}
        if not slopes and not offsets:
            raise ValueError("The classes do not differ.")
        return Slopes(slopes, inertia, within, offsets)

    @cached_property
    def _counts(self) -> dict[str, "pd.Series[int]"]:
        """For each variable of classes: the number of sites in each that has enough."""
        found, is_observed = {}, self.field.values.notnull()
        for name in self.names:
            if is_categorical(labels := self.field.dataset.variables[name]):
                counts = pd.Series({
                    level: int(((labels == level) & is_observed).any(STEP).sum())
                    for level in classes_in(labels)
                }, dtype=int)  # fmt: skip
                found[name] = counts[counts >= _SITES_OF_A_CLASS].nlargest(_MOST_CLASSES)
        return found

    @cached_property
    def _drift(self) -> Drift:
        classes = tuple(
            ClassIndicator(name=name, level=level, levels=tuple(counts.index))
            for name, counts in self._counts.items()
            for level in counts.index[1:]
        )
        numbers = tuple(name for name in self.names if name not in self._counts)
        if not numbers and not classes:
            raise ValueError("No two classes have enough sites.")
        return Drift(names=numbers, classes=classes)

    @cached_property
    def _fit(self) -> _LeastSquares:
        return self._fit_of(self.field)

    def _fit_of(self, field: Field) -> _LeastSquares:
        (variable,) = prepare([field], DataOptions(), support=self.support)
        columns = [variable.read_term("drift", term) for term in self._drift.terms]
        variable = replace(variable, drift_columns=columns)
        return _LeastSquares.of(whitened_regression(variable, self.model))

    def _is_confirmed(self, name: str) -> bool:
        """Whether the slope is clear, and much the same, without the site that pulls most."""
        values, index = self.field.values, self._drift.names.index(name)
        own = self.field.dataset[name].where(self.field.dataset[self.field.name].notnull())
        pull = ((own - own.mean()) ** 2).sum(STEP).variable
        without = self._fit_of(self.field.with_values(values.where(pull < pull.max())))
        slope, error = without.coefficients[index], without.covariance[index, index] ** 0.5
        change = abs(slope - self._fit.coefficients[index])
        return bool(abs(slope) > _BEYOND_DOUBT * error and change < abs(slope) / 4)

    def _offsets(self, name: str) -> list[tuple[Hashable, float]]:
        """Empty unless the classes differ at the 5% level."""
        own = [
            index
            for index, term in enumerate(self._drift.terms)
            if isinstance(term, ClassIndicator) and term.name == name
        ]
        if not own:
            return []
        differences, counts = self._fit.coefficients[own], self._counts[name]
        precision = np.linalg.pinv(self._fit.covariance[np.ix_(own, own)])
        statistic = differences @ precision @ differences / len(own)
        if scipy.stats.f.sf(statistic, len(own), self._fit.freedom) > 0.05:
            return []
        offsets = np.r_[0.0, differences]
        offsets = (offsets - np.average(offsets, weights=counts)) * (1 - 1 / statistic)
        return list(zip(counts.index.tolist(), offsets.tolist(), strict=True))
