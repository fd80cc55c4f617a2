"""The covariance among areal observations, for the hundreds of models that a likelihood tries.

An isotropic model sees two areas only through the distribution of the distances between them. That
is tabulated once, at a fixed set of lags; a model then costs one product with its values there.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Lags, Pairs, Ruler
from xvario.models.averaging import spread
from xvario.models.base import Model
from xvario.runtime.compiled import kernel
from xvario.runtime.types import Array

_LAGS = 160
MOST_AREAS = 600  # a table of all their pairs takes 230 MB while it is made
_LAG_POWER = 3  # the lags are closest near 0, where a covariance bends most
_BEYOND_LONGEST = 1 + 1e-9  # so that every distance lies below the last lag


@dataclass(frozen=True, eq=False, kw_only=True)
class DistanceTable:
    """Holds the distribution of the distances between the two areas of some pairs."""

    lags: Array
    shares: "scipy.sparse.csr_array"  # (pair, lag)
    has_nugget: Array  # (pair,): whether it is of a point with itself

    @classmethod
    def of(cls, ruler: Ruler, points: Array, footprints: Footprints) -> Self | None:
        """Tabulate a lower triangle of the areas at `points`. Return None if there are too many."""
        if len(points) > MOST_AREAS:
            return None
        return cls.of_pairs(Pairs(ruler, points, points, np.tril_indices(len(points))), footprints)

    @classmethod
    def of_pairs(cls, pairs: Pairs, footprints: Footprints) -> Self:
        """Tabulate the listed pairs among the areas that are anchored at `pairs.first`."""
        assert pairs.index is not None
        ruler = pairs.ruler
        rows, columns = (ends.astype(np.int64) for ends in pairs.index)
        anchors = pairs.first[:, : ruler.ndim]
        nodes, is_extended, _ = spread(footprints, ruler, anchors, np.arange(len(anchors)))
        longest = np.linalg.norm(np.ptp(nodes.points, axis=0))
        lags = longest * np.linspace(0, _BEYOND_LONGEST, _LAGS) ** _LAG_POWER
        starts = np.append(0, nodes.counts.cumsum())
        shares = np.zeros((len(rows), _LAGS))
        _add_distances(nodes.points, nodes.weights, starts, rows, columns, lags, shares)
        has_nugget = (rows == columns) & ~is_extended[rows]
        return cls(lags=lags, shares=scipy.sparse.csr_array(shares), has_nugget=has_nugget)

    def covariances(self, model: Model) -> Array:
        """Return the covariance of each pair under an isotropic model."""
        at_lags = model._without_spatial_nugget()._covariance(Lags(self.lags))
        nugget = sum(model._spatial_nuggets().values())
        return np.asarray(self.shares @ at_lags + np.where(self.has_nugget, nugget, 0.0))

    def lower_triangle(self, model: Model) -> Array:
        """Return C over (area, area), from a table that was made by `of`."""
        areas = math.isqrt(2 * len(self.has_nugget))
        matrix = np.zeros((areas, areas))
        matrix[np.tril_indices(areas)] = self.covariances(model)
        return matrix


@kernel
def _add_distances(
    points: Array,
    weights: Array,
    starts: Array,
    rows: Array,
    columns: Array,
    lags: Array,
    shares: Array,
) -> None:
    """Add to `shares` (pair, lag) the distances between the areas `rows` and `columns` (pair,).

    Area a has the `points` (node, axis) from `starts[a]` to `starts[a + 1]`. A distance is split
    between the two lags about it.
    """
    below = 0  # successive distances are close, so the search goes on from the last lag
    for pair in range(len(rows)):
        pair_shares = shares[pair]
        for j in range(starts[columns[pair]], starts[columns[pair] + 1]):
            for i in range(starts[rows[pair]], starts[rows[pair] + 1]):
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
                pair_shares[below] += weight - upper
                pair_shares[below + 1] += upper
