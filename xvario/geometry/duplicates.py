"""Finding points that coincide, to within rounding error."""

import numpy as np
import scipy

from xvario.runtime.types import Array


def first_occurrences(points: Array, tolerance: float) -> Array:
    """For each point, the row of the first one at the same place."""
    first = np.arange(len(points))
    # Along a skew axis only true neighbours come this close, so few points are examined.
    skew = np.cos(np.arange(points.shape[1]) * 0.7 + 0.4)
    position = sum(column * weight for column, weight in zip(points.T, skew, strict=True))
    order = np.argsort(position)
    close = np.flatnonzero(np.diff(np.take(position, order)) <= 4 * tolerance * len(skew))
    if not len(close):
        return first
    suspects = np.unique(order[np.r_[close, close + 1]])
    places, place_of = np.unique(points[suspects], axis=0, return_inverse=True)
    links = scipy.spatial.KDTree(places).query_pairs(tolerance, output_type="ndarray")
    joined = scipy.sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(places),) * 2)
    cluster = scipy.sparse.csgraph.connected_components(joined, directed=False)[1][place_of.ravel()]
    first[suspects] = suspects[np.unique(cluster, return_index=True)[1]][cluster]
    return first
