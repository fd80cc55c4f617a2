"""Trends: the part of the mean that is fitted first, and taken off before kriging.

That is regression kriging (Webster and Oliver 2007). Its cases differ in how they fit.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import xarray as xr

from xvario.inputs import regression
from xvario.inputs.drift import Drift, DriftLike
from xvario.latent.terms import TermReader
from xvario.runtime.types import Attrs

ERROR = "_error"


class TrendErrors(NamedTuple):
    """A trend errs by each of these `columns` along `ERROR`, times a standard normal number.

    If the error `lasts`, that number is the same in all steps.
    """

    columns: xr.Variable
    lasts: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedTrend:
    """The base class is the fit of no trend, whose `residuals` are the values themselves."""

    residuals: xr.Variable

    @property
    def settings(self) -> Attrs:
        """Give what a result records of the fit, beside the trend's description."""
        return {}

    def at(self, read: TermReader) -> xr.Variable | None:
        """Predict the trend at the places whose terms `read` gives."""
        return None

    def errors(self, read: TermReader, most_at_once: int) -> list[TrendErrors]:
        """Give the errors that places share, in batches of at most so many columns."""
        return []

    def unexplained(self, read: TermReader) -> xr.Variable | None:
        """Give the variance of the errors that each place has to itself, if there are any."""
        return None


class Trend:
    """The base class is no trend at all."""

    # Whether it is fitted to the values, and so needs them to be exact.
    is_regression: ClassVar[bool] = False

    @property
    def names(self) -> list[str]:
        """List the variables that data and target need."""
        return []

    @property
    def description(self) -> str | None:
        """Give the text that a result records."""
        return None

    @property
    def learned_from(self) -> str | None:
        """List the covariates of a learned trend, as results and models record them."""
        return None

    def check_units(self, dataset: xr.Dataset, place: str) -> None:
        """Refuse variables that are in other units than those that the trend was made for."""

    def fit(self, values: xr.Variable, read: TermReader, over: Sequence[Hashable]) -> FittedTrend:
        """Fit `over` these dimensions, for each index of the others, to terms that `read` gives."""
        return FittedTrend(residuals=values)


NO_TREND = Trend()


class Regressor(Protocol):
    """This is a scikit-learn regressor, which stands for `Learned` with its defaults."""

    def get_params(self, deep: bool = True) -> Attrs: ...


TrendLike: TypeAlias = DriftLike | Trend | Regressor


def is_regression(trend: TrendLike) -> bool:
    """Tell whether ``trend=`` asks for a fit. A function on its own is taken as given."""
    if isinstance(trend, Trend):
        return trend.is_regression
    return bool(trend) and not callable(trend)


@dataclass(frozen=True, eq=False)
class LeastSquaresTrend(Trend):
    """An intercept and these terms are fitted to each step by ordinary least squares."""

    terms: Drift

    is_regression = True

    @property
    def names(self) -> list[str]:
        return self.terms.variables

    @property
    def description(self) -> str | None:
        return self.terms.description

    def columns(self, read: TermReader) -> list[xr.Variable]:
        return [read("trend", term) for term in self.terms.terms]

    def fit(self, values: xr.Variable, read: TermReader, over: Sequence[Hashable]) -> FittedTrend:
        columns = self.columns(read)
        coefficients = regression.fit_trend(values, columns, over)
        residuals = regression.without_trend(values, columns, coefficients)
        return _FittedLeastSquares(residuals=residuals, trend=self, coefficients=coefficients)


@dataclass(frozen=True, eq=False, kw_only=True)
class _FittedLeastSquares(FittedTrend):
    trend: LeastSquaresTrend
    coefficients: list[xr.Variable]

    def at(self, read: TermReader) -> xr.Variable:
        return regression.trend(self.coefficients, self.trend.columns(read))
