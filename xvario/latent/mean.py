"""Mean: what is known of it, what is fitted first, and what the kriging system estimates.

    m(s) = known(s) + trend(s) + Σ αₖ driftₖ(s)

What is known is taken off the observations, and added to the predictions. So is the `Trend`, once
it is fitted (regression kriging). The drift stays in the system as F, which estimates α along with
the weights (universal kriging). Unless the mean is given, the drift has an intercept, and with that
alone this is ordinary kriging.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, cast

import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.drift import Drift, DriftLike
from xvario.inputs.field import Field
from xvario.latent.learned import Learned, LearnedTrend
from xvario.latent.options import DataOptions, for_variable
from xvario.latent.terms import MeanTerm, TermReader
from xvario.latent.trend import NO_TREND, LeastSquaresTrend, Trend
from xvario.runtime.chunks import is_lazy


@dataclass(frozen=True, eq=False, kw_only=True)
class Mean:
    """`known` holds each known term under the name of the argument that gave it."""

    known: Mapping[str, MeanTerm]
    trend: Trend
    drift: Drift
    has_intercept: bool

    @classmethod
    def parse(
        cls, options: DataOptions, name: str, locations: Locations, *sources: xr.Dataset
    ) -> Self:
        """Read the mean of the variable `name`. Its terms are looked up in the `sources`."""
        known: dict[str, MeanTerm] = {}
        given_mean = for_variable(options.mean, name)
        if given_mean is not None:
            known["mean"] = given_mean
        trend = NO_TREND
        if isinstance(options.trend, Learned):
            trend = LearnedTrend.of(options.trend, locations, *sources)
        elif isinstance(options.trend, Trend):
            trend = options.trend
        elif callable(options.trend):  # a function on its own is taken as given
            known["trend"] = options.trend
        else:
            given_terms = cast(DriftLike, options.trend)  # a regressor is a `Learned` by now
            terms = Drift.parse(given_terms, locations, *sources, argument="trend")
            if terms:
                trend = LeastSquaresTrend(terms)
        return cls(
            known=known,
            trend=trend,
            drift=Drift.parse(options.drift, locations, *sources),
            has_intercept=options.mean is None,
        )

    @property
    def is_known(self) -> bool:
        """Tell whether nothing of it is left to estimate, as in simple kriging."""
        return not self.has_intercept and not self.drift and self.trend is NO_TREND

    @property
    def trend_description(self) -> str | None:
        function = self.known.get("trend")
        if function is None:
            return self.trend.description
        return str(getattr(function, "__name__", function))

    def is_lazy(self, field: Field) -> bool:
        terms = [*self.known.values(), *self.trend.names, *self.drift.variables]
        variables = field.dataset.variables
        return is_lazy(*(variables.get(term) if isinstance(term, str) else term for term in terms))

    def known_at(self, read: TermReader) -> xr.Variable | None:
        """Add up the known terms, at the places whose terms `read` gives."""
        return sum_of(*(read(argument, term) for argument, term in self.known.items()))

    def drift_at(self, read: TermReader) -> list[xr.Variable]:
        """Read the columns of the drift, without the intercept."""
        return [read("drift", term) for term in self.drift.terms]


def sum_of(*parts: xr.Variable | None) -> xr.Variable | None:
    """Add up the parts that exist. None stands for 0, and spares a pass over the values."""
    present = [part for part in parts if part is not None]
    return sum(present[1:], start=present[0]) if present else None
