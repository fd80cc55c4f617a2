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

_FACTOR = "_factor"
_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArealDistribution:
    """`average` takes values at the points to the areas, and `repeat` those of areas to their
    points.
    """

    points: PredictiveDistribution
    variance: xr.Variable
    average: Callable[[xr.Variable], xr.Variable]
    repeat: Callable[[xr.Variable], xr.Variable]

    def _at(self, factor: xr.Variable) -> xr.Variable:
        points, spread = self.points, self.points.variance**0.5
        usual = self.average(spread)
        share = self.repeat((self.variance**0.5 / usual.where(usual > 0, 1.0)).clip(max=1.0))
        given = replace(
            points,
            centre=points.centre + spread * share * factor,
            variance=points.variance * (1 - share**2),
        )
        return self.average(given.moments()[0]).transpose(*factor.dims, ...)

    def moments(self) -> tuple[xr.Variable, xr.Variable]:
        mean, weights = (
            self.average(self.points.moments()[0]),
            xr.Variable(_FACTOR, _WEIGHTS / _WEIGHTS.sum()),
        )
        return mean, ((self._at(xr.Variable(_FACTOR, _SCORES)) - mean) ** 2 * weights).sum(
            _FACTOR, skipna=False
        )

    def quantiles(self, levels: xr.Variable) -> xr.Variable:
        return self._at(levels.copy(data=scipy.special.ndtri(levels.values)))

    def exceedance(self, thresholds: xr.Variable) -> xr.Variable:
        raise ValueError(
            "The exceedance of a transformed variable's mean over an area needs an ensemble. Give "
            "exceedance= to simulate."
        )
