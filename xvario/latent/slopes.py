"""Covariates whose slopes are known, or nearly so.

A step's own slope is that of ridge regression about the given b, for the centred covariate f:

    b + Σ f (z - b f) / (Σ f² + inertia).

So a step in which the covariate hardly varies keeps b, and one in which it varies much finds its
own.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvario.inputs import regression
from xvario.inputs.classes import ClassOffsets
from xvario.latent.terms import TermReader
from xvario.latent.trend import FittedTrend, Trend
from xvario.runtime.errors import is_number, listing, positive_number


@dataclass(frozen=True, eq=False)
class Slopes(Trend):
    """Give `trend` the slopes of covariates, in place of fitting them.

    Use it where physics or a longer record knows a slope better than one step can, as for the
    lapse rate of temperature. The covariates' effect is taken off the observations, the rest is
    kriged, and the effect is added at the targets. Unlike a drift, it is never undetermined.

    Parameters
    ----------
    slopes
        For each variable of data and target: the change in the values for one unit of it.
    inertia
        Lets each step adapt the slope of a covariate to its own values. The step's least-squares
        slope is weighted by the covariate's sum of squared deviations in that step, and the given
        slope by this number. Without an inertia, the slope is the same in all steps.
    within
        For any of them: (lower, upper). A value beyond these bounds counts as the bound.
    offsets
        For each variable of classes, such as land use: pairs of a class and what it adds to the
        values. Any other class adds nothing.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> valley = xr.Dataset({"t": ("x", [15.0, 15]), "height": ("x", [0.0, 0])}, {"x": [0, 2]})
    >>> peak = xr.Dataset({"height": ("x", [2000.0])}, {"x": [1]})
    >>> lapse = xv.Slopes({"height": -0.0065})
    >>> valley.vario.krige("t", model=xv.Power(), target=peak, trend=lapse).t.values
    array([2.])
    """

    slopes: Mapping[str, float]
    inertia: Mapping[str, float] = field(default_factory=dict)
    within: Mapping[str, Sequence[float]] = field(default_factory=dict)
    offsets: Mapping[str, Sequence[tuple[Hashable, float]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.slopes, Mapping) or not all(map(_is_finite, self.slopes.values())):
            raise ValueError(f"slopes={self.slopes!r} must give a finite number for each name.")
        without_slope = {*self.inertia, *self.within} - set(self.slopes)
        if without_slope:
            raise ValueError(f"{listing(without_slope)} has no slope.")
        for inertia in self.inertia.values():
            positive_number("inertia", inertia)
        by_class = {name: dict(pairs) for name, pairs in self.offsets.items()}
        if not all(all(map(_is_finite, offsets.values())) for offsets in by_class.values()):
            raise ValueError(f"offsets={self.offsets!r} must give a finite number for each class.")
        # They are kept as pairs, because the keys of JSON would turn numbered classes into text.
        pairs = {name: list(offsets.items()) for name, offsets in by_class.items()}
        object.__setattr__(self, "offsets", pairs)

    @property
    def names(self) -> list[str]:
        """List the variables that data and target need."""
        return [*self.slopes, *self.offsets]

    @property
    def description(self) -> str:
        return str(self)

    def columns(self, read: TermReader) -> list[xr.Variable]:
        """Read each covariate within its bounds, and then the offset of each place's class."""
        columns = []
        for name in self.slopes:
            lower, upper = self.within.get(name, (-np.inf, np.inf))
            columns.append(read("trend", name).clip(lower, upper))
        for name, pairs in self.offsets.items():
            by_class = dict(pairs)
            term = ClassOffsets(name=name, levels=tuple(by_class), offsets=tuple(by_class.values()))
            columns.append(read("trend", term))
        return columns

    def fit(self, values: xr.Variable, read: TermReader, over: Sequence[Hashable]) -> FittedTrend:
        """Adapt to each step the slopes that have an inertia, one covariate after another."""
        columns = self.columns(read)
        # The intercept is left to kriging, and a column of offsets has the slope 1.
        given = (0.0, *self.slopes.values(), *[1.0] * len(self.offsets))
        coefficients = [xr.Variable((), coefficient) for coefficient in given]
        for index, (name, column) in enumerate(zip(self.names, columns, strict=True), 1):
            if name not in self.inertia:
                continue
            residuals = values - regression.trend(coefficients, columns)
            change = step_slope(residuals, column, over, self.inertia[name])
            coefficients[index] = coefficients[index] + change.slope
        residuals = values - regression.trend(coefficients, columns)
        return _FittedSlopes(residuals=residuals, slopes=self, coefficients=coefficients)


class StepSlope(NamedTuple):
    """`weight` is the sum of squares that stands behind the slope, with the inertia."""

    slope: xr.Variable
    weight: xr.Variable


def step_slope(
    residuals: xr.Variable, column: xr.Variable, over: Sequence[Hashable], inertia: float
) -> StepSlope:
    """Regress each step's residuals on a column, with a ridge that draws the slope towards 0."""
    observed = xr.where(residuals.notnull(), column, np.nan)
    centred = observed - observed.sum(over) / observed.count(over).clip(min=1)
    weight = (centred**2).sum(over) + inertia
    return StepSlope((centred * residuals).sum(over) / weight, weight)


@dataclass(frozen=True, eq=False, kw_only=True)
class _FittedSlopes(FittedTrend):
    slopes: Slopes
    coefficients: list[xr.Variable]

    def at(self, read: TermReader) -> xr.Variable:
        return regression.trend(self.coefficients, self.slopes.columns(read))


def _is_finite(value: float) -> bool:
    return is_number(value) and bool(np.isfinite(value))
