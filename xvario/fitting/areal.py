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
_MOST_AREAS = 600


@dataclass(frozen=True, eq=False, kw_only=True)
class DistanceTable:
    """`shares` run over (pair, lag), for the pairs of the lower triangle."""

    lags: Array
    shares: Array
    is_point: Array

    @classmethod
    def of(cls, ruler: Ruler, points: Array, footprints: Footprints) -> Self | None:
        if len(points) > _MOST_AREAS:
            return None
        nodes, is_extended, _ = spread(
            footprints, ruler, points[:, : ruler.ndim], np.arange(len(points))
        )
        longest, ends = np.linalg.norm(np.ptp(nodes.points, axis=0)), nodes.counts.cumsum()
        lags = longest * np.linspace(0, 1 + 1e-9, _LAGS) ** 3  # close where a covariance bends
        owners, shares = (
            np.arange(len(points)).repeat(nodes.counts),
            np.zeros((len(points) * (len(points) + 1) // 2, _LAGS)),
        )
        for place, (end, count) in enumerate(
            zip(ends.tolist(), nodes.counts.tolist(), strict=True)
        ):
            own = shares[place * (place + 1) // 2 :][: place + 1]
            _add_distances(nodes.points, nodes.weights, owners, end - count, end, lags, own)
        return cls(lags=lags, shares=shares, is_point=~is_extended)

    def lower_triangle(self, model: Model) -> Array:
        matrix = np.zeros((len(self.is_point),) * 2)
        matrix[np.tril_indices(len(matrix))] = (
            self.shares @ model._without_spatial_nugget()._covariance(Lags(self.lags))
        )
        return matrix + np.diag(self.is_point * sum(model._spatial_nuggets().values()))


@kernel
def _add_distances(
    points: Array, weights: Array, owners: Array, start: int, stop: int, lags: Array, shares: Array
) -> None:
    """Adds to `shares` (owner, lag) the pairs of the nodes from `start` to `stop` with all up to
    there.

    `points` are (node, axis). A pair is split between the two lags about its distance.
    """
    for j in range(stop):
        own, below = shares[owners[j]], 0
        for i in range(start, stop):
            squared = 0.0
            for axis in range(points.shape[1]):
                squared += (points[i, axis] - points[j, axis]) ** 2
            distance, weight = np.sqrt(squared), weights[i] * weights[j]
            while distance < lags[below]:
                below -= 1
            while distance >= lags[below + 1]:
                below += 1
            upper = weight * (distance - lags[below]) / (lags[below + 1] - lags[below])
            own[below] += weight - upper
            own[below + 1] += upper
