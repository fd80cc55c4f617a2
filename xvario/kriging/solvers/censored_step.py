"""What the intervals of one step say about the latent field, given its exact values.

Given those, the values at the censored sites are normal, and truncated at their bounds, which
`truncation` solves. A step with many sites is worked tile by tile, each with the sites around it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from xvario.algebra.cholesky import Cholesky
from xvario.geometry.tree import build_tree
from xvario.kriging.solvers.truncation import NormalFactors, draw_below, propagate
from xvario.models.covariance import Covariance
from xvario.runtime import hashing
from xvario.runtime.types import Array

# A tile's cost is cubic in its sites. Its halo is gathered from the nearest others of each.
_TILE = 400
_HALO = 300
_NEAREST_IN_HALO = 32

_VAGUE = 100.0  # in sills: the variance of an unknown coefficient, and the most of an error
_JITTER = 1e-8  # in sills, which keeps a smooth model positive definite
_GIBBS_STREAM = 2**41  # keeps these random numbers apart from those of the free field


class _Truncated(NamedTuple):
    """The censored rows of a tile are `means` plus a normal below `room`, in each member."""

    rows: Array
    means: Array  # (member, row)
    room: Array  # (member, row)
    prior_precision: Array  # (row, row)
    factors: NormalFactors


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredStep:
    """All arrays run over the rows of the data. `bounds` is NaN where a value is exact.

    `sites` gives for each row the first one at the same place.
    """

    covariance: Covariance
    points: Array
    sites: Array
    values: Array
    bounds: Array
    errors: Array
    drift: list[Array]
    has_intercept: bool

    def as_measurements(self) -> tuple[Array, Array]:
        """Give a value and an error variance in place of each interval.

        Kriging those gives the same as kriging the conditional expectations, and a variance that
        allows for their uncertainty.
        """
        merged, leaders = self._without_twins()
        values = merged.values.copy()
        added_errors = np.zeros(len(values))
        is_interval = ~np.isnan(merged.bounds)
        for tile, near in merged._tiles():
            truncated = merged._truncated(near, is_interval, merged.values[None])
            precisions, shifts, _ = truncated.factors
            in_tile = np.isin(truncated.rows, tile)
            values[truncated.rows[in_tile]] = (truncated.means[0] + shifts / precisions)[in_tile]
            added_errors[truncated.rows[in_tile]] = 1 / precisions[in_tile]
        # Kriging merges twins by their precision, so each takes its share of the site's.
        twins = np.bincount(leaders)[leaders]
        return values[leaders], self.errors + added_errors[leaders] * twins

    def drawn(self, seed: int, members: Array) -> Array:
        """Draw a value within each interval, over (member, row). `members` are random keys."""
        merged, leaders = self._without_twins()
        values = np.tile(merged.values, (len(members), 1))
        is_interval = ~np.isnan(merged.bounds)
        for tile, near in merged._tiles():
            truncated = merged._truncated(near, is_interval, values)
            keys = hashing.mix(seed, _GIBBS_STREAM, members[:, None], truncated.rows)
            states = hashing.mix(keys[:, 0], tile[0])
            deviations = draw_below(
                truncated.prior_precision, truncated.room, truncated.factors, keys, states
            )
            in_tile = np.isin(truncated.rows, tile)
            values[:, truncated.rows[in_tile]] = (truncated.means + deviations)[:, in_tile]
            is_interval[truncated.rows[in_tile]] = False  # later tiles are conditioned on these
        return values[:, leaders]

    @property
    def _is_usable(self) -> Array:
        return ~np.isnan(sum(self.drift, start=self.values + self.points.sum(axis=1)))

    def _without_twins(self) -> tuple[Self, Array]:
        """Average the rows without error at one place into the first, which leads them.

        The place is censored only if all of them are. Returns each row's leader too.
        """
        leaders = np.arange(len(self.values))
        rows = np.flatnonzero(self._is_usable & (self.errors == 0))
        _, first, group = np.unique(self.sites[rows], return_index=True, return_inverse=True)
        leaders[rows] = rows[first][group]
        counts = np.bincount(leaders, minlength=len(leaders)).astype(np.float64)
        counts[counts == 0] = np.nan
        values = np.bincount(leaders, self.values, len(leaders)) / counts
        bounds = np.bincount(leaders, self.bounds, len(leaders)) / counts
        return replace(self, values=values, bounds=bounds), leaders

    def _tiles(self) -> Iterator[tuple[Array, Array]]:
        """Yield the rows of each tile that has an interval, and those with the nearest others."""
        rows = np.flatnonzero(self._is_usable)
        is_interval = ~np.isnan(self.bounds[rows])
        if len(rows) <= _TILE + _HALO:
            if is_interval.any():
                yield rows, rows
            return
        points = self.points[rows]
        tree = build_tree(points)
        search = scipy.spatial.KDTree(points)
        for node in tree.level(_TILE):
            tile = tree.order[tree.start[node] : tree.stop[node]]
            if is_interval[tile].any():
                by_nearness = pd.unique(search.query(points[tile], _NEAREST_IN_HALO)[1].T.ravel())
                yield rows[tile], rows[np.union1d(tile, by_nearness[: len(tile) + _HALO])]

    def _truncated(self, near: Array, is_interval: Array, values: Array) -> _Truncated:
        """Condition the intervals among the rows `near` on the other `values` (member, row)."""
        hidden = near[is_interval[near]]
        exact = near[~is_interval[near]]
        # With the exact values first, the factor ends in that of the others given them.
        matrix, sill = self._covariances(np.concatenate([exact, hidden]))
        lower = Cholesky.of(matrix).lower
        known = len(exact)
        means = np.zeros((len(values), len(hidden)))
        if known:
            innovations = Cholesky(lower[:known, :known]).whiten(values[:, exact].T)
            means = (lower[known:, :known] @ innovations).T
        prior_precision = Cholesky(lower[known:, known:]).inverse()
        room = self.bounds[hidden] - means
        factors = propagate(prior_precision, room[0], 1 / (_VAGUE * sill))
        return _Truncated(hidden, means, room, prior_precision, factors)

    def _covariances(self, rows: Array) -> tuple[Array, float]:
        """Give the lower triangle of the covariance matrix of these rows, and its sill.

        Each unknown coefficient of the mean adds a vague prior along its standardised column.
        """
        matrix = self.covariance.lower_triangle(self.points[rows])
        sill = float(matrix.diagonal().mean()) or 1.0
        columns = []
        for term in self.drift:
            centre = term[rows].mean() if self.has_intercept else 0.0
            columns.append((term[rows] - centre) / (term[rows].std() or 1.0))
        for column in columns:
            matrix += np.outer(_VAGUE * sill * column, column)
        if self.has_intercept:
            matrix += _VAGUE * sill
        matrix[np.diag_indices(len(rows))] += self.errors[rows] + _JITTER * sill
        return matrix, sill
