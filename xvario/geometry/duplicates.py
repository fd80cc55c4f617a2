"""Finding points that coincide, to within rounding error."""

import numpy as np
import scipy

from xvario.runtime.types import Array


def first_occurrences(points: Array, tolerance: float) -> Array:
    """Return, for each point, the row of the first one at the same place.

    Points are at one place if steps of at most `tolerance` lead from one to the other.
    """
    first = np.arange(len(points))
    suspects = _possible_duplicates(points, tolerance)
    if not len(suspects):
        return first
    places, place_of_suspect = np.unique(points[suspects], axis=0, return_inverse=True)
    links = scipy.spatial.KDTree(places).query_pairs(tolerance, output_type="ndarray")
    graph = scipy.sparse.coo_array(
        (np.ones(len(links)), tuple(links.T)), shape=(len(places), len(places))
    )
    _, cluster_of_place = scipy.sparse.csgraph.connected_components(graph, directed=False)
    clusters = cluster_of_place[place_of_suspect.ravel()]
    _, first_in_cluster = np.unique(clusters, return_index=True)
    first[suspects] = suspects[first_in_cluster][clusters]
    return first


def _possible_duplicates(points: Array, tolerance: float) -> Array:
    """Find, by one sort, the rows of the few points that may coincide with another.

    The points are projected on an axis that is skew to any grid, along which hardly any but true
    neighbours come close.
    """
    ndim = points.shape[1]
    skew_axis = np.cos(np.arange(ndim) * 0.7 + 0.4)  # any numbers without a simple ratio
    positions = sum(column * weight for column, weight in zip(points.T, skew_axis, strict=True))
    order = np.argsort(positions)
    reach = 4 * ndim * tolerance  # with room for the rounding of the projection
    close = np.flatnonzero(np.diff(np.take(positions, order)) <= reach)
    return np.unique(order[np.r_[close, close + 1]])
