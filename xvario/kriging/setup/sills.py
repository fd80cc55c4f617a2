"""Each step's sill, as a factor on the model's.

Scaling all covariances of a step by one factor is the same as dividing its values by the factor's
root. So the solvers are given standardised values and one model, and steps keep sharing their
factorisation.
"""

import functools
import operator
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.geometry.space import Space
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.parameter import Role
from xvario.models.steps import spatial_axes
from xvario.runtime.chunks import is_lazy

# Deviations below this share of the mean are the rounding error of that mean.
_ROUNDING = 1e-12

# Fewer equal values than this may be equal by chance, so their step does not count as constant.
_CONSTANT_FROM = 5

# The model's own sill counts as this many values in a step of one, and as fewer in a fuller step.
_PRIOR_VALUES = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Standardisation:
    """It takes one variable's residuals to the units that the solvers work in, and back.

    Cokriging divides each variable by its `unit`, the root of its sill, so that the data's units
    do not matter. `sill_factor` is each step's sill over the model's, if they differ.
    """

    unit: float = 1.0
    sill_factor: xr.Variable | None = None

    @property
    def _is_identity(self) -> bool:
        return self.unit == 1 and self.sill_factor is None

    @functools.cached_property
    def spread(self) -> float | xr.Variable:
        """Give the size, in the data's units, of a standardised error of 1."""
        return self.unit * self.sill_root

    @functools.cached_property
    def sill_root(self) -> float | xr.Variable:
        return 1.0 if self.sill_factor is None else self.sill_factor**0.5

    @functools.cached_property
    def _divisor(self) -> float | xr.Variable:
        """Give the `spread`, except that a step without any keeps its values as they are."""
        if isinstance(self.spread, xr.Variable):
            return self.spread.where(self.spread > 0, self.unit)
        return self.spread

    def standardise(self, values: xr.Variable) -> xr.Variable:
        return values if self._is_identity else values / self._divisor

    def standardise_errors(self, errors: xr.Variable) -> xr.Variable:
        """Scale error variances. Zeros stay as they are, and so the same in all steps."""
        if self._is_identity or (not is_lazy(errors) and not errors.any()):
            return errors
        return errors / self._divisor**2

    def restore(self, prediction: xr.Variable) -> xr.Variable:
        return prediction if self._is_identity else prediction * self._divisor

    def restore_variance(self, variance: xr.Variable | None) -> xr.Variable | None:
        if variance is None or self._is_identity:
            return variance
        return variance * self.spread**2


def squares_about_mean(values: xr.Variable, over: Sequence[Hashable]) -> xr.Variable:
    """Sum each step's squared deviations from its mean. A constant step gets exactly 0."""
    count = values.count(over)
    mean = values.sum(over) / count.clip(min=1)
    squares = ((values - mean) ** 2).sum(over)
    return squares.where(squares > count * (_ROUNDING * mean) ** 2, 0.0)


def variance_ratio(values: xr.Variable, over: Sequence[Hashable], usual: float) -> xr.Variable:
    """Estimate each step's variance over the `usual` one. Few values are drawn towards 1."""
    count = values.count(over)
    squares = squares_about_mean(values, over)
    is_constant = (squares == 0) & (count >= _CONSTANT_FROM)
    prior_values = xr.where(is_constant, 0.0, _PRIOR_VALUES / count.clip(min=1) ** 0.5)
    return (squares / usual + prior_values) / ((count - 1).clip(min=0) + prior_values)


def flat_steps(model: Model, space: Space, kept: Collection[Hashable]) -> xr.DataArray | None:
    """Mark the steps in which the model has no variance anywhere. Return None if there are none.

    A fit gives such a model to a constant step, and to one whose only differing values lie beyond
    the largest lag. A step is one index of the data's dimensions beside space, which are `kept`.
    Any other dimension of a variance belongs to a parameter field, which must be 0 throughout.
    """
    is_zero = []
    for variance in map(xr.DataArray, model._variances().values()):
        is_zero.append((variance == 0).all(list(spatial_axes(variance, space, kept))))
    if not is_zero:
        return None
    is_flat = functools.reduce(operator.and_, is_zero)
    return is_flat if is_flat.any() else None


def with_unit_sill(model: Model, is_flat: xr.DataArray) -> Model:
    """Give the flat steps a sill of 1: in the first structure, or else in the nugget."""
    by_role = {parameter.role: parameter for parameter in reversed(model._records())}
    has_structure = model.is_bounded and Role.PARTIAL_SILL in by_role
    raised = by_role[Role.PARTIAL_SILL if has_structure else Role.NUGGET]
    addition = is_flat.astype(np.float64) if is_flat.ndim else 1.0
    return model._with({raised.key: model._value(raised) + addition})


def own_variance(variable: LatentVariable, over: Sequence[Hashable]) -> xr.Variable:
    """Estimate the variance of each step's residuals, about their mean unless that is known."""
    residuals = variable.residuals
    count = residuals.count(over)
    if variable.mean.has_intercept:
        return squares_about_mean(residuals, over) / (count - 1).clip(min=1)
    return (residuals**2).sum(over) / count.clip(min=1)
