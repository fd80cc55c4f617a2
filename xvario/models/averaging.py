"""The mean covariance between places with footprints: C(A, B) = Σᵢ Σⱼ wᵢ vⱼ C(sᵢ, tⱼ).

That is all that kriging of areal data needs (Kyriakidis 2004; Skøien, Merz and Blöschl 2006).
The double sum is costly, so pairs of cells that are congruent share one, and those of polygons
are remembered. For large or many shapes, distant nodes give way to `proxies`.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xvario.geometry.footprints import Footprints, GridCells, Nodes, Outlines
from xvario.geometry.separation import Pairs, Ruler
from xvario.geometry.tree import Tree, build_tree
from xvario.models.proxies import Box, Proxies
from xvario.runtime import hashing
from xvario.runtime.types import Array

_RUN = 256  # nodes of one place that are taken at a time
_PAIRS_AT_ONCE = 2 * _RUN**2  # few enough to stay in the processor's cache
_LARGE_PLACE = 8 * _RUN  # nodes; for a smaller place, a tree of them does not pay
_SMALLEST_BOX = 200  # nodes
_MANY_SHAPES = 64  # among fewer, too few pairs are far apart for proxies to pay
_SAME_OFFSET = 1e-11  # offsets that differ by less than this share of the longest count as equal

_REMEMBERED_BYTES = 64e6
_REMEMBERED_RESULTS = 2000

_remembered: OrderedDict[object, Array] = OrderedDict()
_remembering = threading.Lock()


class PlaceNodes(NamedTuple):
    """The distinct places at one end of some pairs, as weighted nodes."""

    nodes: Nodes
    is_extended: Array  # for each place: whether it is more than a point
    place_of_pair: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanCovariance:
    """The covariance of pairs of places, as a function that averages over their footprints.

    `first` and `second` are the footprints at the two ends of the pairs, or None for points.
    `of_points` is the covariance of two points. `of_nodes` lacks the nugget, and applies wherever
    an end is extended. `reach` gives the chord beyond which that is negligible. `model` is the key
    under which results are remembered.
    """

    first: Footprints | None
    second: Footprints | None
    of_points: Callable[[Pairs], Array]
    of_nodes: Callable[[Pairs], Array]
    reach: Callable[[], float]
    is_stationary: bool
    model: object

    def __call__(self, pairs: Pairs) -> Array:
        shape: tuple[int, ...]
        if pairs.index is None:
            shape = (len(pairs.first), len(pairs.second))
            rows, columns = np.indices(shape, np.int32).reshape(2, -1)
        else:
            shape = (-1,)
            rows, columns = pairs.index
        is_spatial = pairs.first.shape[1] == pairs.ruler.ndim and pairs.ruler.metric is None
        if self._is_among_many_shapes and is_spatial:
            return self._means_pair_by_pair(pairs, rows, columns).reshape(shape)
        if isinstance(self.first, Outlines) or isinstance(self.second, Outlines):
            return self._remembered_means(pairs, rows, columns).reshape(shape)
        if not self.is_stationary or not len(rows):
            return self._means(pairs, rows, columns).reshape(shape)
        examples, kind_of_pair = _congruent(pairs, rows, columns)
        means_by_kind = self._means(pairs, rows[examples], columns[examples])
        return means_by_kind[kind_of_pair].reshape(shape)

    @property
    def _is_among_many_shapes(self) -> bool:
        shapes = self.first
        return (
            isinstance(shapes, Outlines)
            and shapes is self.second
            and len(shapes.shapes) > _MANY_SHAPES
        )

    def _means_pair_by_pair(self, pairs: Pairs, rows: Array, columns: Array) -> Array:
        """Compute `_means` only for the pairs of shapes that this process has not lately met.

        Nearby targets have most of those pairs in common.
        """
        shapes = self.first
        assert isinstance(shapes, Outlines)
        ruler = pairs.ruler
        points = np.vstack([pairs.first, pairs.second])
        numbers = shapes.numbers(np.column_stack(ruler.coordinates(points)))
        ends = np.sort([numbers[rows], numbers[len(pairs.first) + columns]], axis=0)
        codes = ends[0] * len(shapes.shapes) + ends[1]

        key = (self.model, ruler.space, ruler.origin.tobytes(), shapes.fingerprint)
        table = _remembered.get(key, np.empty((2, 0)))  # the sorted codes, and their means
        new_codes = np.setdiff1d(codes, table[0]).astype(np.int64)
        if len(new_codes):
            by_number = np.zeros((len(shapes.shapes), ruler.ndim))
            by_number[numbers] = points
            new_ends = np.divmod(new_codes, len(shapes.shapes))
            new_means = self._means(Pairs(ruler, by_number, by_number), *new_ends)
            table = np.insert(table, table[0].searchsorted(new_codes), [new_codes, new_means], 1)
            _remember(key, table)
        return table[1, table[0].searchsorted(codes)]

    def _remembered_means(self, pairs: Pairs, rows: Array, columns: Array) -> Array:
        """Compute `_means`, unless this process has lately done so for the same pairs."""
        arrays = (pairs.first, pairs.second, rows, columns, pairs.ruler.origin)
        digest = hashlib.sha256(b"|".join(array.tobytes() for array in arrays)).digest()
        footprint_keys = (
            footprints.fingerprint if isinstance(footprints, Outlines) else footprints
            for footprints in (self.first, self.second)
        )
        key = (self.model, pairs.ruler.space, digest, *footprint_keys)
        means = _remembered.get(key)
        if means is None:
            means = self._means(pairs, rows, columns)
            _remember(key, means)
        return means.copy()

    def _means(self, pairs: Pairs, rows: Array, columns: Array) -> Array:
        """Compute the mean covariance of ``pairs.first[rows]`` with ``pairs.second[columns]``.

        Pairs are grouped by an end that is extended: the head if it is, and else the tail.
        """
        ruler = pairs.ruler
        tails = spread(self.first, ruler, pairs.first, rows)
        heads = spread(self.second, ruler, pairs.second, columns)
        by_head = heads.is_extended[heads.place_of_pair]
        by_tail = tails.is_extended[tails.place_of_pair] & ~by_head
        between_points = ~(by_head | by_tail)

        means = np.empty(len(rows))
        means[by_head] = self._place_by_place(ruler, heads, tails, by_head)
        means[by_tail] = self._place_by_place(ruler, tails, heads, by_tail)
        if between_points.any():
            index = (rows[between_points], columns[between_points])
            means[between_points] = self.of_points(replace(pairs, index=index))
        return means

    def _place_by_place(
        self, ruler: Ruler, grouping_end: PlaceNodes, other_end: PlaceNodes, is_chosen: Array
    ) -> Array:
        """Compute the means of the chosen pairs, taking together all that share one place."""
        places = grouping_end.place_of_pair[is_chosen]
        partners = other_end.place_of_pair[is_chosen]
        means = np.empty(len(places))
        if not len(places):
            return means
        uses_proxies = self._is_among_many_shapes and ruler.metric is None
        if uses_proxies:
            boxes = Box.about_each(ruler, self.of_nodes, grouping_end.nodes)
            partner_proxies = Proxies.of(ruler, other_end.nodes)
        order = np.argsort(places, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
            place = places[group[:1]]
            by_nodes = group
            if uses_proxies:
                others = partner_proxies.take(partners[group])
                served, far_means = boxes[place.item()].to_sets(others)
                means[group[served]] = far_means
                by_nodes = np.delete(group, served)
            if not len(by_nodes):
                continue
            place_nodes = grouping_end.nodes.take(place)
            partner_nodes = other_end.nodes.take(partners[by_nodes])
            if len(place_nodes.points) > _LARGE_PLACE and ruler.metric is None:
                by_node = self._by_boxes(ruler, place_nodes, partner_nodes)
            else:
                by_node = self._by_nodes(ruler, place_nodes, partner_nodes.points)
            first_nodes = partner_nodes.counts.cumsum() - partner_nodes.counts
            means[by_nodes] = np.add.reduceat(by_node * partner_nodes.weights, first_nodes)
        return means

    def _by_nodes(self, ruler: Ruler, place: Nodes, points: Array) -> Array:
        """Compute Σᵢ wᵢ C(sᵢ, t) over the nodes s of one place, for each of the points t."""
        sums = np.zeros(len(points))
        for run_start in range(0, len(place.points), _RUN):
            run = place.points[run_start : run_start + _RUN]
            weights = place.weights[run_start : run_start + _RUN]
            batch_size = _PAIRS_AT_ONCE // len(run)
            for batch_start in range(0, len(points), batch_size):
                batch = slice(batch_start, batch_start + batch_size)
                sums[batch] += weights @ self.of_nodes(Pairs(ruler, run, points[batch]))
        return sums

    def _by_boxes(self, ruler: Ruler, place: Nodes, partners: Nodes) -> Array:
        """Compute sums at the partners' nodes that average as those of `_by_nodes`, down a tree.

        Each box of the place's nodes serves the points that are far from it by its proxies, and
        leaves the others within reach to its two halves. Only the smallest boxes use their nodes.
        If the partner is the place itself, a point takes earlier boxes twice, and no later ones.
        """
        tree = build_tree(place.points[:, : ruler.ndim], _SMALLEST_BOX)
        in_order = Nodes(place.points[tree.order], place.weights[tree.order], place.counts)
        boxes = self._boxes(ruler, tree, in_order)
        is_itself = all(map(np.array_equal, place, partners))
        points = in_order.points if is_itself else partners.points
        reach = self.reach()
        sums = np.zeros(len(points))
        pending = [(0, np.arange(len(points)))]
        while pending:
            number, rows = pending.pop()
            run = slice(tree.start[number], tree.stop[number])
            if is_itself:
                rows = rows[rows >= run.start]
            if reach < np.inf:
                rows = rows[_within(points[rows, : ruler.ndim], tree.boxes[number], reach)]
            if boxes:
                served, far_sums = boxes[number].to_points(points[rows])
                sums[rows[served]] += far_sums
                rows = np.delete(rows, served)
            if not len(rows):
                continue
            if 2 * number + 1 < len(tree.start):
                pending += [(2 * number + 1, rows), (2 * number + 2, rows)]
                continue
            leaf = in_order._replace(points=in_order.points[run], weights=in_order.weights[run])
            near_sums = self._by_nodes(ruler, leaf, points[rows])
            if is_itself:
                near_sums[rows < run.stop] /= 2  # within one box, each pair is met from both ends
            sums[rows] += near_sums
        return 2 * sums[tree.order.argsort()] if is_itself else sums

    def _boxes(self, ruler: Ruler, tree: Tree, in_order: Nodes) -> list[Box]:
        """Make the box of each node of a tree, level by level.

        Cells get none, so that finer ones average back to them exactly.
        """
        if isinstance(self.first, GridCells) or isinstance(self.second, GridCells):
            return []
        counts = tree.stop - tree.start
        boxes: list[Box] = []
        while len(boxes) < len(counts):
            level = in_order._replace(counts=counts[len(boxes) : 2 * len(boxes) + 1])
            boxes += Box.about_each(ruler, self.of_nodes, level)
        return boxes


def _remember(key: object, means: Array) -> None:
    """Keep a result, and forget the oldest ones while there are too many or they are too large."""
    with _remembering:
        _remembered[key] = means
        while (
            len(_remembered) > _REMEMBERED_RESULTS
            or sum(result.nbytes for result in _remembered.values()) > _REMEMBERED_BYTES
        ):
            _remembered.popitem(last=False)


def spread(footprints: Footprints | None, ruler: Ruler, points: Array, used: Array) -> PlaceNodes:
    """Replace each distinct row of ``points[used]`` by the weighted nodes of its footprint.

    The nodes have the same columns as the points: the embedding, then any time and variable.
    """
    rows, place_of_pair = np.unique(used, return_inverse=True)
    if footprints is None or not len(rows):
        single_nodes = Nodes(points[rows], np.ones(len(rows)), np.ones(len(rows), int))
        return PlaceNodes(single_nodes, np.zeros(len(rows), bool), place_of_pair)
    anchors = np.column_stack(ruler.coordinates(points[rows]))
    nodes = footprints.about(anchors)
    embedded = ruler.space.embed(list(nodes.points.T)) - ruler.origin
    other_columns = points[rows, ruler.ndim :].repeat(nodes.counts, axis=0)
    nodes = nodes._replace(points=np.hstack([embedded, other_columns]))
    return PlaceNodes(nodes, footprints.is_extended(anchors), place_of_pair)


def _within(points: Array, box: Array, reach: float) -> Array:
    """Tell which points lie in a box (lower or upper, axis) that is widened by `reach`."""
    return ((points >= box[0] - reach) & (points <= box[1] + reach)).all(axis=1)


def _congruent(pairs: Pairs, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Sort pairs into kinds that have the same offset, and the same times and variables.

    Return the index of one example of each kind, and the kind of each pair.
    """
    ruler = pairs.ruler
    tails = [axis[rows] for axis in ruler.coordinates(pairs.first)]
    heads = [axis[columns] for axis in ruler.coordinates(pairs.second)]
    offsets = ruler.space.congruence(tails, heads)
    longest = max(np.abs(offset).max() for offset in offsets) or 1.0
    keys = [np.rint(offset / (_SAME_OFFSET * longest)).astype(np.int64) for offset in offsets]
    for column in range(ruler.ndim, pairs.first.shape[1]):
        keys.append(pairs.first[rows, column].view(np.int64))
        keys.append(pairs.second[columns, column].view(np.int64))
    hashes = hashing.mix(*keys)
    _, examples, kind_of_pair = np.unique(hashes, return_index=True, return_inverse=True)
    return examples, kind_of_pair
