"""Mean: known, or columns with unknown coefficients.

    m(s) = known(s) + Σ βₖ trendₖ(s) + Σ αₖ driftₖ(s)

What is known is taken off the observations, and added to the predictions. So is the trend, once
β is fitted by ordinary least squares (regression kriging). The drift stays in the system as F,
which estimates α along with the weights (universal kriging). Unless the mean is given, the drift
has an intercept, and with that alone this is ordinary kriging.
"""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import xarray as xr

from xvario.inputs import regression
from xvario.inputs.coordinates import Locations
from xvario.inputs.drift import Drift
from xvario.inputs.field import Field
from xvario.kriging.setup.options import KrigingOptions, MeanTerm, for_variable
from xvario.kriging.setup.slopes import Slopes
from xvario.runtime.chunks import is_lazy

# Given the name of an argument and one of its terms: the term's values.
TermReader: TypeAlias = Callable[[str, MeanTerm], xr.Variable]


@dataclass(frozen=True, eq=False, kw_only=True)
class Mean:
    """`known` holds terms under the names of their arguments."""

    known: Mapping[str, MeanTerm]
    trend: Drift
    drift: Drift
    has_intercept: bool
    slopes: Slopes | None = None  # of the trend, if they are given

    @classmethod
    def parse(
        cls, options: KrigingOptions, name: str, locations: Locations, *sources: xr.Dataset
    ) -> Self:
        known: dict[str, MeanTerm | None] = {"mean": for_variable(options.mean, name)}
        slopes, terms = (
            (options.trend, None) if isinstance(options.trend, Slopes) else (None, options.trend)
        )
        trend = Drift.parse(terms, locations, *sources, argument="trend")
        if slopes:
            trend = Drift(names=tuple(slopes.names), description=str(slopes))
        if callable(options.trend):  # a function on its own is taken as given
            known["trend"], trend = options.trend, replace(trend, functions=())
        return cls(
            known={argument: term for argument, term in known.items() if term is not None},
            trend=trend,
            drift=Drift.parse(options.drift, locations, *sources),
            has_intercept=options.mean is None,
            slopes=slopes,
        )

    def is_lazy(self, field: Field) -> bool:
        terms = [*self.known.values(), *self.trend.variables, *self.drift.variables]
        return is_lazy(
            *(field.dataset.variables.get(t) if isinstance(t, str) else t for t in terms)
        )

    def take_off(
        self, values: xr.Variable, at_data: TermReader, over: Sequence[Hashable]
    ) -> tuple[xr.Variable, list[xr.Variable]]:
        """The values that are kriged, and β, which is fitted `over` these dimensions."""
        if self.known:
            values = values - sum(itertools.starmap(at_data, self.known.items()))
        if not self.trend:
            return values, []
        columns = self._trend_columns(at_data)
        if self.slopes:
            slopes = self.slopes.fit(values, columns, over)
            return values - regression.trend(slopes, columns), slopes
        slopes = regression.fit_trend(values, columns, over)
        return regression.without_trend(values, columns, slopes), slopes

    def _trend_columns(self, read: TermReader) -> list[xr.Variable]:
        return (
            self.slopes.columns(read)
            if self.slopes
            else [read("trend", term) for term in self.trend.terms]
        )

    def taken_off(self, slopes: list[xr.Variable], at_targets: TermReader) -> xr.Variable | None:
        """What `take_off` amounts to at the targets."""
        parts = [*itertools.starmap(at_targets, self.known.items())]
        if slopes:
            parts.append(regression.trend(slopes, self._trend_columns(at_targets)))
        return sum(parts[1:], start=parts[0]) if parts else None
