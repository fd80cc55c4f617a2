"""The graph of a sparse factor: each site's nearest earlier sites, in an order of `ordering`.

The likelihood and the sparse solver both regress each value on these predecessors (Vecchia 1988).
Any rule for which earlier sites may be used gives a valid covariance, so the rule is free: it is
the `SearchRule`.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from xvario.geometry.separation import Pairs
from xvario.kriging.neighbors.search import SearchIndex, SearchRule
from xvario.runtime.types import Array

# The rank is searched as if it were a time, at a velocity too small to affect any distance.
_NEGLIGIBLE_VELOCITY = 2.0**-200
_SITES_PER_RUN = 320  # their pairs stay in the cache
_SORTED_UP_TO = 320  # sites; sorting all their distances is over before the search has compiled

RunMapper: TypeAlias = Callable[[Callable[[Array], Array], list[Array]], Iterable[Array]]


def find_predecessors(
    rule: SearchRule, points: Array, ranks: Array, map_runs: RunMapper = map, first_rank: int = 0
) -> list[Array]:
    """List each site after its `rule.count` nearest sites of lower rank, the nearest last.

    The result is runs of nearby sites, each over (site, member) and padded at the start with -1.
    Sites below `first_rank` are not listed. `map_runs` may search the runs in parallel.
    """
    assert rule.count is not None
    depth = max(min(rule.count, len(points) - 1), 1)
    if len(points) <= _SORTED_UP_TO:
        return [_by_sorting(rule, points, ranks, depth)[ranks >= first_rank]]
    ranked_rule = replace(rule, velocity=_NEGLIGIBLE_VELOCITY)
    ranked_points = np.column_stack([points, ranks])
    index = SearchIndex.of(ranked_rule, ranked_points, None)

    def search(sites: Array) -> Array:
        earlier = np.column_stack([np.full(len(sites), -1.0), ranks[sites] - 0.5])
        neighbors = index.candidates(
            ranked_rule.query(ranked_points[sites], None, earlier), None, depth
        )
        return np.column_stack([neighbors[:, ::-1], sites]).astype(np.int32)

    sites = index.trees[0].order
    sites = sites[ranks[sites] >= first_rank]
    runs = np.array_split(sites, -(-len(sites) // _SITES_PER_RUN))
    return list(map_runs(search, runs))


def _by_sorting(rule: SearchRule, points: Array, ranks: Array, depth: int) -> Array:
    """Find the predecessors of a few sites, as one run, from all their distances."""
    distances = Pairs(rule.ruler, points, points).distance(rule.anisotropy)
    distances[ranks >= ranks[:, None]] = np.inf
    neighbors = distances.argsort(axis=1, kind="stable")[:, :depth]
    neighbors[np.isinf(np.take_along_axis(distances, neighbors, axis=1))] = -1
    return np.column_stack([neighbors[:, ::-1], np.arange(len(ranks))]).astype(np.int32)
