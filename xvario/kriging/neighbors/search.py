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

THINNING = 6  # each scale has so many times fewer sites than the one before

_LEAF_SIZE = 16
_NO_FOLDS = np.empty(0, np.int64)
_HASHED_CELL = 1e4  # in tolerances: so wide that rounding hardly ever changes a site's cell
_EDGE_TURN = 1e-8  # radians by which sectors start early, so that a site on an edge is in the next
_EDGE_MARGIN = 1e-12  # in tolerances; it puts a site at the target into exactly one sector
_RADIUS_MARGIN = 1 + 1e-9  # another tree may round distances differently
_DISTANCES_AT_ONCE = 2_000_000


def place_lottery(ruler: Ruler, points: Array, *keys: int) -> Array:
    """Draw a uniform number for each point, as a hash of its place, so that chunks agree on it."""
    cells = np.rint(points[:, : ruler.ndim] / (_HASHED_CELL * ruler.tolerance)).astype(np.int64)
    return hashing.uniform(*keys, *cells.T)


@dataclass(frozen=True, kw_only=True)
class SearchRule:
    """Says which sites are a target's neighbours.

    `radius` is a chord. With `velocity`, the column after those of space is time.
    """

    ruler: Ruler
    count: int | None
    radius: float = np.inf
    min_count: int = 1
    anisotropy: Stretch | None = None
    velocity: float | None = None
    sectors: int = 1  # each of which gives `count` neighbours
    scales: int = 1  # and so does each of these
    thinning: float = THINNING

    def scale_of(self, points: Array) -> Array:
        """Assign each site to a scale at random, such that each is `thinning` times sparser."""
        if self.scales == 1:
            return np.zeros(len(points), int)
        scales = np.log(place_lottery(self.ruler, points)) // np.log(1 / self.thinning)
        return np.minimum(scales, self.scales - 1).astype(int)

    def coordinates(self, points: Array) -> Array:
        """Map points to coordinates in which nearness is plain distance."""
        axes = list(points[:, : self.ruler.ndim].T)
        if self.anisotropy is not None:
            axes = self.anisotropy.stretch(axes)
        if self.velocity is not None:
            axes = [*axes, points[:, self.ruler.ndim] * self.velocity]
        return np.column_stack(axes)

    def unstretching(self) -> Array:
        """Return the matrix that takes the spatial `coordinates`, as a column, back to a point."""
        identity = np.eye(self.ruler.ndim)
        if self.anisotropy is None:
            return identity
        return np.linalg.inv(np.array(self.anisotropy.stretch(list(identity))))

    def query(self, points: Array, folds: Array | None, windows: Array | None) -> NeighborQuery:
        """Pose the search for targets over (target, column), with their folds and time windows."""
        coordinates = self.coordinates(points)
        axes = coordinates.shape[1]
        return NeighborQuery(
            points=coordinates,
            radius=float(self.radius),
            radius_axes=axes if self.velocity is None else axes - 1,
            folds=_NO_FOLDS if folds is None else folds,
            site_folds=_NO_FOLDS,
            windows=np.empty((0, 2)) if windows is None else windows * (self.velocity or 1.0),
            normals=np.empty((0, 2, 0)),
            sector_edge=0.0,
        )

    def in_sectors(self, query: NeighborQuery) -> list[NeighborQuery]:
        """Repeat a query for each sector. A site at the target itself is in the first."""
        if self.sectors == 1:
            return [query]
        unstretching = self.unstretching()
        places = query.points[:, : self.ruler.ndim] @ unstretching.T
        east, north = (axis @ unstretching for axis in self.ruler.space.compass(places))
        bearings = np.linspace(0, 2 * np.pi, self.sectors + 1) - _EDGE_TURN
        clockwise = [east * np.cos(bearing) - north * np.sin(bearing) for bearing in bearings]
        margin = _EDGE_MARGIN * self.ruler.tolerance
        return [
            query._replace(
                normals=np.stack([start, -end], axis=1),
                sector_edge=-margin if sector == 0 else margin,
            )
            for sector, (start, end) in enumerate(itertools.pairwise(clockwise))
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchIndex:
    """Holds a tree for each variable and scale, with the rows of `points` that are its `sites`."""

    rule: SearchRule
    points: Array
    sites: list[Array]
    trees: list[Tree]

    @classmethod
    def of(cls, rule: SearchRule, points: Array, variables: Array | None) -> Self:
        tree_of_site = rule.scale_of(points)
        if variables is not None:
            tree_of_site = tree_of_site + variables * rule.scales
        sites = [np.flatnonzero(tree_of_site == tree) for tree in np.unique(tree_of_site)]
        coordinates = rule.coordinates(points)
        trees = [build_tree(coordinates[rows], _LEAF_SIZE) for rows in sites]
        return cls(rule=rule, points=points, sites=sites, trees=trees)

    @property
    def lists(self) -> int:
        """Count the lists of candidates that a target gets: one for each tree and sector."""
        return len(self.sites) * self.rule.sectors

    @property
    def largest(self) -> int:
        """Count the sites of the largest tree."""
        return max(map(len, self.sites))

    def most_within_reach(self, query: NeighborQuery) -> int:
        """Bound the length of any list of these targets, from the radius and the windows."""
        places = query.points[:, : query.radius_axes]
        most = 1
        for tree in self.trees:
            counts = np.full(len(places), len(tree.order))
            if query.radius < np.inf and self.rule.ruler.metric is None:
                counter = scipy.spatial.KDTree(tree.points[:, : query.radius_axes])
                radius = query.radius * _RADIUS_MARGIN
                counts = counter.query_ball_point(places, radius, return_length=True)
            if len(query.windows):
                times = np.sort(tree.points[:, -1])
                first, last = query.windows.T
                in_window = times.searchsorted(last, "right") - times.searchsorted(first)
                counts = np.minimum(counts, in_window)
            most = max(most, int(counts.max()))
        return most

    def candidates(self, query: NeighborQuery, folds: Array | None, depth: int) -> Array:
        """Find sites over (target, rank): `depth` for each list in turn, padded with -1."""
        metric = self.rule.ruler.metric
        sector_queries = self.rule.in_sectors(query)
        lists = []
        for sites, tree in zip(self.sites, self.trees, strict=True):
            for sector_query in sector_queries:
                if folds is not None:
                    sector_query = sector_query._replace(site_folds=folds[sites])
                if metric is None:
                    neighbors = nearest(tree, sector_query, depth)
                else:
                    coordinates = self.rule.coordinates(self.points[sites])
                    neighbors = _by_metric(metric, coordinates, sector_query, depth)
                if len(self.sites) > 1:  # from the tree's rows to all; the last entry keeps -1
                    neighbors = np.append(sites, -1).astype(np.int32)[neighbors]
                lists.append(neighbors)
        return np.hstack(lists) if len(lists) > 1 else lists[0]


def _by_metric(metric: DistanceMetric, points: Array, query: NeighborQuery, depth: int) -> Array:
    """Search as `nearest` does, but by sorting all distances: no tree bounds another metric."""
    neighbors = np.full((len(query.points), depth), -1, np.int32)
    stride = max(_DISTANCES_AT_ONCE // len(points), 1)
    for first in range(0, len(neighbors), stride):
        run = slice(first, first + stride)
        distances = metric.between(query.points[run], points)
        distances[distances > query.radius] = np.inf
        if len(query.folds):
            distances[query.folds[run, None] == query.site_folds] = np.inf
        order = np.argsort(distances, axis=1, kind="stable")[:, :depth]
        is_usable = np.isfinite(np.take_along_axis(distances, order, axis=1))
        neighbors[run, : order.shape[1]] = np.where(is_usable, order, -1)
    return neighbors
