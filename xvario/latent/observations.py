"""Observation: an exact value, one with an error, or an interval.

Exact values are those whose error variance is 0. An interval says only that the latent field lies
below a threshold, as a dry rain gauge does. `kriging.intervals` conditions on those.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.field import Field, elementwise
from xvario.runtime import hashing
from xvario.transforms.censored import thresholds
from xvario.transforms.predictive import PredictiveDistribution


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedValues:
    """These are `values` of the latent field, measured with the variances `errors`."""

    values: xr.Variable
    errors: xr.Variable

    has_intervals: ClassVar[bool] = False

    @staticmethod
    def of(field: Field, errors: xr.Variable) -> "ObservedValues":
        """Take a transformed field. One with a table for each step has been censored."""
        if field.tables is None:
            return ObservedValues(values=field.values, errors=errors)
        return CensoredValues(values=field.values, errors=errors, limits=thresholds(field))

    @property
    def upper_bounds(self) -> xr.Variable:
        """Give the bound of each observation that is an interval, and NaN for the others."""
        return xr.Variable((), np.nan)

    def where_informative(self, values: xr.Variable) -> xr.Variable:
        """Blank out the steps that say nothing about the correlation of the field."""
        return values

    def zscores(self, predicted: PredictiveDistribution, seed: int) -> xr.Variable:
        """Standardise the errors of predictions. They are standard normal if the model is right."""
        return predicted.zscores(self.values, self.errors)


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredValues(ObservedValues):
    """A value below its step's entry in `limits` stands for the whole interval below that.

    The limit is infinite in a step whose values are all censored, and so tell nothing.
    """

    limits: xr.Variable

    has_intervals = True

    @property
    def upper_bounds(self) -> xr.Variable:
        is_interval = (self.values < self.limits) & (self.limits < np.inf)
        return xr.where(is_interval, self.limits, np.nan).transpose(*is_interval.dims)

    def where_informative(self, values: xr.Variable) -> xr.Variable:
        return values.where(self.limits < np.inf)

    def zscores(self, predicted: PredictiveDistribution, seed: int) -> xr.Variable:
        """Draw the z-score of an interval from the part of the normal that it leaves open."""
        of_values = super().zscores(predicted, seed)
        chance_below = elementwise(scipy.special.ndtr, predicted.zscores(self.limits, self.errors))
        positions = [xr.Variable(dim, np.arange(size)) for dim, size in of_values.sizes.items()]
        shares = elementwise(hashing.uniform, seed, *positions)
        of_intervals = elementwise(scipy.special.ndtri, chance_below * shares)
        return self.where_informative(of_values.where(self.upper_bounds.isnull(), of_intervals))
