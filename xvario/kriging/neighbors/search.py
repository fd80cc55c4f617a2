"""A neighbourhood as a search: its coordinates, its index, and its lists of candidates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.geometry.separation import Space, Stretch
from xvario.geometry.tree import Tree, build_tree
from xvario.kriging.neighbors.nearest import Query, nearest
from xvario.kriging.solvers.system import Observations, Targets
from xvario.runtime.types import Array

_LEAF_SIZE = 16
_NO_LABELS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Reach:
    """`radius` is a chord. With `velocity`, the column after those of space is time."""

    space: Space
    count: int | None
    radius: float = np.inf
    min_count: int = 1
    anisotropy: Stretch | None = None
    velocity: float | None = None

    def coordinates(self, points: Array) -> Array:
        axes = list(points[:, : self.space.ndim].T)
        axes = self.anisotropy.stretch(axes) if self.anisotropy else axes
        time = [] if self.velocity is None else [points[:, self.space.ndim] * self.velocity]
        return np.column_stack([*axes, *time])


@dataclass(frozen=True, eq=False)
class Index:
    """The sites of each variable, and their tree."""

    reach: Reach
    sites: list[Array]
    trees: list[Tree]

    @classmethod
    def of(cls, reach: Reach, data: Observations) -> Self:
        if isinstance(data.cache, cls) and data.cache.reach == reach:
            return data.cache
        kinds = np.zeros(len(data.points)) if data.kinds is None else data.kinds
        sites = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        coordinates = reach.coordinates(data.points)
        return cls(reach, sites, [build_tree(coordinates[each], _LEAF_SIZE) for each in sites])

    @property
    def largest(self) -> int:
        return max(map(len, self.sites))

    def _query(self, targets: Targets, site_labels: Array | None) -> Query:
        points, reach = self.reach.coordinates(targets.points), self.reach
        return Query(
            points,
            float(reach.radius),
            points.shape[1] - (reach.velocity is not None),
            _NO_LABELS if targets.labels is None else targets.labels,
            _NO_LABELS if site_labels is None else site_labels,
            np.empty((0, 2))
            if targets.windows is None
            else targets.windows * (reach.velocity or 1.0),
        )

    def most_within_reach(self, targets: Targets) -> int:
        """An upper limit on the neighbours of any of these targets, from radius and windows."""
        query, most = self._query(targets, None), 1
        for tree in self.trees:
            counts = np.full(len(query.points), len(tree.order))
            if query.radius < np.inf and self.reach.space.metric is None:
                counter = scipy.spatial.KDTree(tree.points[:, : query.radius_axes])
                places = query.points[:, : query.radius_axes]
                counts = counter.query_ball_point(
                    places, query.radius * (1 + 1e-9), return_length=True
                )
            if len(query.windows):
                times = np.sort(tree.points[:, -1])
                spanned = times.searchsorted(query.windows[:, 1], "right") - times.searchsorted(
                    query.windows[:, 0]
                )
                counts = np.minimum(counts, spanned)
            most = max(most, int(counts.max()))
        return most

    def candidates(self, data: Observations, targets: Targets, depth: int) -> Array:
        """Over (target, rank): `depth` ranks for each variable in turn, padded with -1."""
        lists = []
        for sites, tree in zip(self.sites, self.trees, strict=True):
            query = self._query(targets, None if data.labels is None else data.labels[sites])
            if self.reach.space.metric is None:
                found = nearest(tree, query, depth)
            else:
                found = self._by_metric(self.reach.coordinates(data.points[sites]), query, depth)
            lists.append(
                found if len(self.sites) == 1 else np.append(sites, -1).astype(np.int32)[found]
            )
        return np.hstack(lists) if len(lists) > 1 else lists[0]

    def _by_metric(self, points: Array, query: Query, depth: int) -> Array:
        assert self.reach.space.metric is not None
        found = np.full((len(query.points), depth), -1, np.int32)
        stride = max(2_000_000 // len(points), 1)
        for rows in (slice(first, first + stride) for first in range(0, len(found), stride)):
            distances = self.reach.space.metric.between(query.points[rows], points)
            distances[distances > query.radius] = np.inf
            if len(query.labels):
                distances[query.labels[rows, None] == query.site_labels] = np.inf
            order = np.argsort(distances, axis=1, kind="stable")[:, :depth]
            usable = np.isfinite(np.take_along_axis(distances, order, axis=1))
            found[rows, : order.shape[1]] = np.where(usable, order, -1)
        return found
