"""The distribution of a mean over an area, where each point has a `PredictiveDistribution`.

Its expectation is the mean of the points' own. For its spread, the errors at the points are taken
to share one standard normal factor U, and to be otherwise independent (the discrete Gaussian model
of Chilès and Delfiner 2012). The rest then averages out, which leaves a rising map of U:

    T(u) = Σᵢ wᵢ E g(mᵢ + r √vᵢ u + √((1 - r²) vᵢ) ε),   with r = √v / Σᵢ wᵢ √vᵢ,

where v is the kriging variance of the mean of the transformed field. That is exact for a linear g.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy
import xarray as xr

from xvario.transforms.predictive import PredictiveDistribution

# Gauss-Hermite quadrature over the shared factor U. It is exact if T is a polynomial of degree 6.
_FACTOR = "_factor"
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArealDistribution:
    """The predictive distribution of each area's mean, in the data's units.

    `points` is the distribution at the areas' points, and `variance` is v for each area. `average`
    takes values at the points to their areas, and `repeat` takes values of areas to their points.
    """

    points: PredictiveDistribution
    variance: xr.Variable
    average: Callable[[xr.Variable], xr.Variable]
    repeat: Callable[[xr.Variable], xr.Variable]

    def _mean_given(self, factor: xr.Variable) -> xr.Variable:
        """Compute T(u): each area's expected mean, given that the shared factor is `factor`."""
        points = self.points
        deviation = points.variance**0.5
        mean_deviation = self.average(deviation)
        ratio = self.variance**0.5 / mean_deviation.where(mean_deviation > 0, 1.0)
        correlation = self.repeat(ratio.clip(max=1.0))  # r, between a point's error and the factor
        given_factor = replace(
            points,
            centre=points.centre + deviation * correlation * factor,
            variance=points.variance * (1 - correlation**2),
        )
        point_means, _ = given_factor.moments()
        return self.average(point_means).transpose(*factor.dims, ...)

    def moments(self) -> tuple[xr.Variable, xr.Variable]:
        """Compute the expectation and the variance of each area's mean."""
        point_means, _ = self.points.moments()
        mean = self.average(point_means)
        at_nodes = self._mean_given(xr.Variable(_FACTOR, _NODES))
        weights = xr.Variable(_FACTOR, _WEIGHTS / _WEIGHTS.sum())
        variance = ((at_nodes - mean) ** 2 * weights).sum(_FACTOR, skipna=False)
        return mean, variance

    def quantiles(self, levels: xr.Variable) -> xr.Variable:
        """Compute quantiles of each area's mean. As T rises, they are T of those of the factor."""
        return self._mean_given(levels.copy(data=scipy.special.ndtri(levels.values)))

    def exceedance(self, thresholds: xr.Variable) -> xr.Variable:
        raise ValueError(
            "The exceedance of a transformed variable's mean over an area needs an ensemble. Give "
            "exceedance= to simulate."
        )
