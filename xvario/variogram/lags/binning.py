"""Rules that place bin edges, given a sample of pair distances."""

from collections.abc import Callable

import numpy as np
import scipy

from xvario.runtime.types import Array

MOST_BINS = 200
HISTOGRAM_RULES = ("sturges", "scott", "fd", "sqrt", "doane", "rice")

_PAIRS_IN_FIRST_LOG_BIN = 30  # so that it is not empty
_MOST_KMEANS_ROUNDS = 2000
_WARD_SAMPLE = 4000  # distances; its memory grows as their square

# For `stable_entropy`.
_CANDIDATES_PER_BIN = 20  # the positions that an edge is tried at
_ENTROPY_CLASSES = 15  # of the histogram of increments
_ENTROPY_SWEEPS = 5  # over all edges


def by_histogram_rule(rule: str, distances: Array) -> Array:
    """Place even edges by one of NumPy's rules, but from 0. The distances must be sorted."""
    spread = distances[-1] - distances[0]
    quartile_range = np.ptp(np.quantile(distances, [0.25, 0.75]))
    # Under a tiny interquartile range, NumPy would allocate a vast number of bins.
    too_fine = rule == "fd" and 0 < 2 * quartile_range * MOST_BINS < spread * np.cbrt(
        len(distances)
    )
    edges = np.histogram_bin_edges(distances, MOST_BINS if too_fine else rule)
    edges = np.linspace(distances[0], distances[-1], min(len(edges), MOST_BINS + 1))
    return np.append(0.0, edges[1:])


def uniform(distances: Array, count: int) -> Array:
    """Place edges so that each bin holds as many of the distances."""
    return np.append(0.0, np.quantile(distances, np.arange(1, count + 1) / count))


def logarithmic(distances: Array, count: int, last: float) -> Array:
    """Space edges geometrically up to `last`, from a few pairs into the sorted distances."""
    positive = distances[distances > 0]
    first = positive[min(_PAIRS_IN_FIRST_LOG_BIN, len(positive) // (2 * count))]
    return np.append(0.0, np.geomspace(last, first, count)[::-1])


def _between(centres: Array, last: float) -> Array:
    """Place edges at 0, midway between sorted centres, and at `last`."""
    return np.r_[0.0, (centres[1:] + centres[:-1]) / 2, last]


def kmeans(distances: Array, count: int) -> Array:
    """Place edges between k-means clusters of the sorted distances.

    On sorted numbers, Lloyd's iteration needs only running totals.
    """
    totals = np.append(0.0, distances.cumsum())
    centres = np.unique(np.quantile(distances, (np.arange(count) + 0.5) / count))
    for _ in range(_MOST_KMEANS_ROUNDS):
        borders = np.unique(np.r_[0, np.searchsorted(distances, _between(centres, np.inf)[1:])])
        previous = centres
        centres = np.diff(totals[borders]) / np.diff(borders)
        if np.array_equal(centres, previous):
            break
    return _between(centres, distances[-1])


def ward(distances: Array, count: int) -> Array:
    """Place edges between Ward's clusters of an evenly thinned sample of the sorted distances."""
    ranks = np.linspace(0, len(distances) - 1, min(len(distances), _WARD_SAMPLE)).round()
    sample = distances[ranks.astype(int)]
    tree = scipy.cluster.hierarchy.linkage(sample[:, None], "ward")
    labels = scipy.cluster.hierarchy.fcluster(tree, count, "maxclust") - 1
    return _between(np.sort(np.bincount(labels, sample) / np.bincount(labels)), distances[-1])


def stable_entropy(distances: Array, increments: Array, count: int) -> Array:
    """Move even edges, by less than half a bin, until the increments' entropies differ least."""
    candidates = np.linspace(0, distances.max(), count * _CANDIDATES_PER_BIN + 1)
    table, *_ = np.histogram2d(distances, increments, [candidates, _ENTROPY_CLASSES])
    totals = np.vstack([np.zeros(_ENTROPY_CLASSES), table.cumsum(axis=0)])

    def unevenness(edges: Array) -> tuple[int, float]:
        """Score edges by the number of empty bins first, then by the variance of the entropies."""
        counts = np.diff(totals[edges], axis=0)
        filled = counts.sum(axis=1) > 0
        return int((~filled).sum()), float(scipy.stats.entropy(counts[filled], axis=1).var())

    even = np.arange(count + 1) * _CANDIDATES_PER_BIN
    edges = even.copy()
    room = _CANDIDATES_PER_BIN // 2 - 1
    for _ in range(_ENTROPY_SWEEPS):
        for index in range(1, count):
            trials = np.tile(edges, (2 * room + 1, 1))
            trials[:, index] = even[index] + np.arange(-room, room + 1)
            edges = min(trials, key=unevenness)
    return candidates[edges]


BY_COUNT: dict[str, Callable[[Array, int], Array]] = {
    "uniform": uniform,
    "kmeans": kmeans,
    "ward": ward,
}
