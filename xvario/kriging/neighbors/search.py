"""A neighbourhood as a search: its coordinates, its index, and its lists of candidates."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.geometry.metric import DistanceMetric
from xvario.geometry.separation import Ruler, Stretch
from xvario.geometry.tree import Tree, build_tree
from xvario.kriging.neighbors.nearest import NeighborQuery, nearest
from xvario.runtime import hashing
from xvario.runtime.types import Array

THINNING = 6

_LEAF_SIZE = 16
_NO_FOLDS = np.empty(0, np.int64)


@dataclass(frozen=True, kw_only=True)
class SearchRule:
    """`radius` is a chord. With `velocity`, the column after those of space is time."""

    ruler: Ruler
    count: int | None
    radius: float = np.inf
    min_count: int = 1
    anisotropy: Stretch | None = None
    velocity: float | None = None
    sectors: int = 1  # each of which gives `count` neighbours
    scales: int = 1  # and so does each of these

    def scale_of(self, points: Array) -> Array:
        """Each has a sixth of the sites of the one before, chosen by a hash of their places."""
        if self.scales == 1:
            return np.zeros(len(points), int)
        cells = np.rint(points[:, : self.ruler.ndim] / (1e4 * self.ruler.tolerance)).astype(
            np.int64
        )
        found = np.log(hashing.uniform(*cells.T)) // np.log(1 / THINNING)
        return np.minimum(found, self.scales - 1).astype(int)

    def coordinates(self, points: Array) -> Array:
        axes = list(points[:, : self.ruler.ndim].T)
        axes = self.anisotropy.stretch(axes) if self.anisotropy else axes
        time = [] if self.velocity is None else [points[:, self.ruler.ndim] * self.velocity]
        return np.column_stack([*axes, *time])

    def query(self, points: Array, folds: Array | None, windows: Array | None) -> NeighborQuery:
        """For targets over (target, column), with their folds and their first and last times."""
        coordinates = self.coordinates(points)
        return NeighborQuery(
            points=coordinates,
            radius=float(self.radius),
            radius_axes=coordinates.shape[1] - (self.velocity is not None),
            folds=_NO_FOLDS if folds is None else folds,
            site_folds=_NO_FOLDS,
            windows=np.empty((0, 2)) if windows is None else windows * (self.velocity or 1.0),
            normals=np.empty((0, 2, 0)),
            sector_edge=0.0,
        )

    def in_sectors(self, query: NeighborQuery) -> list[NeighborQuery]:
        """The query once for each sector. A site at the target itself is in the first."""
        if self.sectors == 1:
            return [query]
        ndim, stretch = self.ruler.ndim, self.anisotropy
        matrix = np.array(stretch.stretch(list(np.eye(ndim)))) if stretch else np.eye(ndim)
        undo = np.linalg.inv(matrix)
        east, north = (
            each @ undo for each in self.ruler.space.compass(query.points[:, :ndim] @ undo.T)
        )
        # A site due north, or on any other edge, falls in the sector that starts there.
        edges = np.linspace(0, 2 * np.pi, self.sectors + 1) - 1e-8
        clockwise = [east * np.cos(edge) - north * np.sin(edge) for edge in edges]
        tiny = 1e-12 * self.ruler.tolerance
        return [
            query._replace(
                normals=np.stack([start, -end], axis=1), sector_edge=tiny if k else -tiny
            )
            for k, (start, end) in enumerate(itertools.pairwise(clockwise))
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchIndex:
    """The rows of `points` that hold each variable and scale, and their tree."""

    rule: SearchRule
    points: Array
    sites: list[Array]
    trees: list[Tree]

    @classmethod
    def of(cls, rule: SearchRule, points: Array, variables: Array | None) -> Self:
        variables = np.zeros(len(points)) if variables is None else variables
        variables = variables * rule.scales + rule.scale_of(points)
        sites = [np.flatnonzero(variables == each) for each in np.unique(variables)]
        coordinates = rule.coordinates(points)
        trees = [build_tree(coordinates[each], _LEAF_SIZE) for each in sites]
        return cls(rule=rule, points=points, sites=sites, trees=trees)

    @property
    def lists(self) -> int:
        return len(self.sites) * self.rule.sectors

    @property
    def largest(self) -> int:
        return max(map(len, self.sites))

    def most_within_reach(self, query: NeighborQuery) -> int:
        """An upper limit on the neighbours of any of these targets, from radius and windows."""
        most, places = 1, query.points[:, : query.radius_axes]
        for tree in self.trees:
            counts = np.full(len(places), len(tree.order))
            if query.radius < np.inf and self.rule.ruler.metric is None:
                counter = scipy.spatial.KDTree(tree.points[:, : query.radius_axes])
                counts = counter.query_ball_point(
                    places, query.radius * (1 + 1e-9), return_length=True
                )
            if len(query.windows):
                times, (first, last) = np.sort(tree.points[:, -1]), query.windows.T
                counts = np.minimum(
                    counts, times.searchsorted(last, "right") - times.searchsorted(first)
                )
            most = max(most, int(counts.max()))
        return most

    def candidates(self, query: NeighborQuery, folds: Array | None, depth: int) -> Array:
        """Over (target, rank): `depth` for each variable and sector in turn, padded with -1."""
        lists, metric = [], self.rule.ruler.metric
        searches = itertools.product(
            zip(self.sites, self.trees, strict=True), self.rule.in_sectors(query)
        )
        for (sites, tree), query in searches:
            query = query if folds is None else query._replace(site_folds=folds[sites])
            if metric is None:
                found = nearest(tree, query, depth)
            else:
                found = _by_metric(metric, self.rule.coordinates(self.points[sites]), query, depth)
            lists.append(
                found if len(self.sites) == 1 else np.append(sites, -1).astype(np.int32)[found]
            )
        return np.hstack(lists) if len(lists) > 1 else lists[0]


def _by_metric(metric: DistanceMetric, points: Array, query: NeighborQuery, depth: int) -> Array:
    """No tree can bound another metric, so all distances are sorted."""
    found = np.full((len(query.points), depth), -1, np.int32)
    stride = max(2_000_000 // len(points), 1)
    for rows in (slice(first, first + stride) for first in range(0, len(found), stride)):
        distances = metric.between(query.points[rows], points)
        distances[distances > query.radius] = np.inf
        if len(query.folds):
            distances[query.folds[rows, None] == query.site_folds] = np.inf
        order = np.argsort(distances, axis=1, kind="stable")[:, :depth]
        usable = np.isfinite(np.take_along_axis(distances, order, axis=1))
        found[rows, : order.shape[1]] = np.where(usable, order, -1)
    return found
