"""The mean covariance between places with footprints: C(A, B) = Σᵢ Σⱼ wᵢ vⱼ C(sᵢ, tⱼ).

That is all that kriging of areal data needs (Kyriakidis 2004; Skøien, Merz and Blöschl 2006).
The double sum is costly, so pairs of cells that are congruent share one, and those of polygons
are remembered for the next block of steps.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xvario.geometry.footprints import Footprints, Nodes, Outlines
from xvario.geometry.separation import Pairs, Ruler
from xvario.runtime import hashing
from xvario.runtime.types import Array

_RUN = 256  # nodes, against twice as many partners at a time
_REMEMBERED_BYTES = 64e6

_remembered: OrderedDict[object, Array] = OrderedDict()
_remembering = threading.Lock()


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanCovariance:
    """`first` and `second` are the footprints of the two ends of pairs; None for points.

    `of_points` holds between two points, and `of_nodes`, which lacks the nugget, wherever an end is
    extended. `reach` gives the chord beyond which that is negligible. `model` identifies them.
    """

    first: Footprints | None
    second: Footprints | None
    of_points: Callable[[Pairs], Array]
    of_nodes: Callable[[Pairs], Array]
    reach: Callable[[], float]
    is_stationary: bool
    model: object

    def __call__(self, pairs: Pairs) -> Array:
        shape = (len(pairs.first), len(pairs.second)) if pairs.index is None else (-1,)
        rows, columns = pairs.index or np.indices(shape, np.int32).reshape(2, -1)
        if isinstance(self.first, Outlines) or isinstance(self.second, Outlines):
            return self._recalled(pairs, rows, columns).reshape(shape)
        if not self.is_stationary or not len(rows):
            return self._means(pairs, rows, columns).reshape(shape)
        examples, which = _congruent(pairs, rows, columns)
        return self._means(pairs, rows[examples], columns[examples])[which].reshape(shape)

    def _recalled(self, pairs: Pairs, rows: Array, columns: Array) -> Array:
        arrays = (pairs.first, pairs.second, rows, columns, pairs.ruler.origin)
        digest = hashlib.sha256(b"|".join(each.tobytes() for each in arrays)).digest()
        ends = (
            each.fingerprint if isinstance(each, Outlines) else each
            for each in (self.first, self.second)
        )
        key = (self.model, pairs.ruler.space, digest, *ends)
        found = _remembered.get(key)
        if found is None:
            found = self._means(pairs, rows, columns)
            with _remembering:
                _remembered[key] = found
                while (
                    len(_remembered) > 2000
                    or sum(each.nbytes for each in _remembered.values()) > _REMEMBERED_BYTES
                ):
                    _remembered.popitem(last=False)
        return found.copy()

    def _means(self, pairs: Pairs, rows: Array, columns: Array) -> Array:
        ruler, found = pairs.ruler, np.empty(len(rows))
        (tails, is_wide_tail, tail), (heads, is_wide_head, head) = (
            spread(footprints, ruler, points, used)
            for footprints, points, used in (
                (self.first, pairs.first, rows),
                (self.second, pairs.second, columns),
            )
        )
        by_head, by_tail = is_wide_head[head], is_wide_tail[tail] & ~is_wide_head[head]
        found[by_head] = self._place_by_place(ruler, heads, head[by_head], tails, tail[by_head])
        found[by_tail] = self._place_by_place(ruler, tails, tail[by_tail], heads, head[by_tail])
        if (plain := ~(by_head | by_tail)).any():
            found[plain] = self.of_points(replace(pairs, index=(rows[plain], columns[plain])))
        return found

    def _place_by_place(
        self, ruler: Ruler, own: Nodes, places: Array, others: Nodes, partners: Array
    ) -> Array:
        found, order = np.empty(len(places)), np.argsort(places, kind="stable")
        for group in (
            np.split(order, np.flatnonzero(np.diff(places[order])) + 1) if len(order) else ()
        ):
            here, there = own.take(places[group[:1]]), others.take(partners[group])
            sums, near = np.zeros(len(there.points)), np.arange(len(there.points))
            reach = self.reach() if len(here.points) > 8 * _RUN else np.inf
            for start in range(0, len(here.points), _RUN):
                points, weights = (
                    here.points[start : start + _RUN],
                    here.weights[start : start + _RUN],
                )
                if reach < np.inf:
                    near = _within(there.points[:, : ruler.ndim], points[:, : ruler.ndim], reach)
                stride = 2 * _RUN**2 // len(points)
                for rows in (near[first : first + stride] for first in range(0, len(near), stride)):
                    sums[rows] += weights @ self.of_nodes(Pairs(ruler, points, there.points[rows]))
            found[group] = np.add.reduceat(
                sums * there.weights, there.counts.cumsum() - there.counts
            )
        return found


def spread(
    footprints: Footprints | None, ruler: Ruler, points: Array, used: Array
) -> tuple[Nodes, Array, Array]:
    """The embedded nodes of the rows that are `used`, which are extended, and each use's place."""
    rows, place = np.unique(used, return_inverse=True)
    if footprints is None or not len(rows):
        return (
            Nodes(points[rows], np.ones(len(rows)), np.ones(len(rows), int)),
            np.zeros(len(rows), bool),
            place,
        )
    anchors = np.column_stack(ruler.coordinates(points[rows]))
    nodes = footprints.about(anchors)
    embedded = ruler.space.embed(list(nodes.points.T)) - ruler.origin
    others = points[rows, ruler.ndim :].repeat(nodes.counts, axis=0)
    return (
        nodes._replace(points=np.hstack([embedded, others])),
        footprints.is_extended(anchors),
        place,
    )


def _within(points: Array, run: Array, reach: float) -> Array:
    near = np.arange(len(points))
    for axis, own in enumerate(run.T):
        along = points[:, axis] if axis == 0 else points[near, axis]
        near = near[(along >= own.min() - reach) & (along <= own.max() + reach)]
    return near


def _congruent(pairs: Pairs, rows: Array, columns: Array) -> tuple[Array, Array]:
    """One example of each kind of pair, and the kind of each pair."""
    ruler = pairs.ruler
    first, second = (
        [axis[used] for axis in ruler.coordinates(points)]
        for points, used in ((pairs.first, rows), (pairs.second, columns))
    )
    offsets = ruler.space.congruence(first, second)
    quantum = 1e-11 * (max(np.abs(each).max() for each in offsets) or 1.0)
    keys = [np.rint(each / quantum).astype(np.int64) for each in offsets]
    keys += [
        each.view(np.int64)
        for column in range(ruler.ndim, pairs.first.shape[1])
        for each in (pairs.first[rows, column], pairs.second[columns, column])
    ]
    _, examples, which = np.unique(hashing.mix(*keys), return_index=True, return_inverse=True)
    return examples, which
