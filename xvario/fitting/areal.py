"""The covariance among areal observations, for the hundreds of models that a likelihood tries.

An isotropic model sees two areas only through the distribution of the distances between them. That
is tabulated once, at a fixed set of lags; a model then costs one product with its values there.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Lags, Ruler
from xvario.models.averaging import spread
from xvario.models.base import Model
from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array

_LAGS = 160
_MOST_AREAS = 600  # their table then takes 230 MB
_LAG_POWER = 3  # the lags are closest near 0, where a covariance bends most
_BEYOND_LONGEST = 1 + 1e-9  # so that every distance lies below the last lag


@dataclass(frozen=True, eq=False, kw_only=True)
class DistanceTable:
    """Holds the distribution of the distances between each two areas."""

    lags: Array
    shares: Array  # (pair of the lower triangle, lag)
    is_point: Array  # (area,)

    @classmethod
    def of(cls, ruler: Ruler, points: Array, footprints: Footprints) -> Self | None:
        """Tabulate the areas that are anchored at `points`. Return None if there are too many."""
        areas = len(points)
        if areas > _MOST_AREAS:
            return None
        nodes, is_extended, _ = spread(footprints, ruler, points[:, : ruler.ndim], np.arange(areas))
        longest = np.linalg.norm(np.ptp(nodes.points, axis=0))
        lags = longest * np.linspace(0, _BEYOND_LONGEST, _LAGS) ** _LAG_POWER
        owners = np.arange(areas).repeat(nodes.counts)
        starts = [0, *nodes.counts.cumsum().tolist()]
        shares = np.zeros((areas * (areas + 1) // 2, _LAGS))
        for area in range(areas):
            row = shares[area * (area + 1) // 2 :][: area + 1]
            start, stop = starts[area : area + 2]
            _add_distances(nodes.points, nodes.weights, owners, start, stop, lags, row)
        return cls(lags=lags, shares=shares, is_point=~is_extended)

    def lower_triangle(self, model: Model) -> Array:
        """Return C over (area, area). Only an area that is a point keeps the nugget."""
        areas = len(self.is_point)
        covariances = model._without_spatial_nugget()._covariance(Lags(self.lags))
        matrix = np.zeros((areas, areas))
        matrix[np.tril_indices(areas)] = self.shares @ covariances
        nugget = sum(model._spatial_nuggets().values())
        return matrix + np.diag(np.where(self.is_point, nugget, 0.0))


@kernel
def _add_distances(
    points: Array, weights: Array, owners: Array, start: int, stop: int, lags: Array, shares: Array
) -> None:
    """Add to `shares` (owner, lag) the pairs of one area's nodes with those of all areas so far.

    That area has the `points` (node, axis) from `start` to `stop`. A pair is split between the two
    lags about its distance.
    """
    for j in range(stop):
        owner_shares = shares[owners[j]]
        below = 0  # successive distances are close, so the search goes on from the last lag
        for i in range(start, stop):
            squared = 0.0
            for axis in range(points.shape[1]):
                squared += (points[i, axis] - points[j, axis]) ** 2
            distance = np.sqrt(squared)
            while distance < lags[below]:
                below -= 1
            while distance >= lags[below + 1]:
                below += 1
            weight = weights[i] * weights[j]
            upper = weight * (distance - lags[below]) / (lags[below + 1] - lags[below])
            owner_shares[below] += weight - upper
            owner_shares[below + 1] += upper
