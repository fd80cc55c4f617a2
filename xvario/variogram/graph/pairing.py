"""Which tiles meet in a task, and how much of each need take part."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xvario.geometry.boxes import enclosing_box
from xvario.runtime.chunks import BlockIndex, block_indices
from xvario.runtime.graph import Graph, Reference
from xvario.runtime.spilling import Fetching
from xvario.runtime.types import Array
from xvario.variogram.graph.tasks import Pairing
from xvario.variogram.graph.tiling import TileMaker, Tiling
from xvario.variogram.lags.classes import PairClasses
from xvario.variogram.lags.links import Seam

_TASK_NANOSECONDS = 2e7
_TASKS_TO_SHARE = 8
_FEWEST_FOR_RUNS = 16  # blocks
_FEWEST_RUNS, _SHORTEST_RUN, _LONGEST_RUN = 64, 4, 32
_WIDEST_RIM = 0.5  # as a share of its tile; beyond this the whole tile travels


class _Neighbours(NamedTuple):
    """Two tiles within reach, and roughly how many pairs of points they hold."""

    first: int
    second: int
    pairs: float


class Pairings:
    """The tasks of one pass. `seams` join blocks of steps, and `cost` is that of `EnginePlan`."""

    def __init__(
        self,
        graph: Graph,
        classes: PairClasses,
        tiling: Tiling,
        make: TileMaker,
        seams: Mapping[tuple[BlockIndex, BlockIndex], Seam],
        cost: float,
        *,
        reads_at_once: bool,
    ) -> None:
        self._reads_at_once = reads_at_once  # and waits for no earlier pass
        self._graph, self._tiling, self._seams, self._cost = graph, tiling, seams, cost
        self._classes, self._neighbours = graph.constant(classes), _neighbours(classes, tiling)
        fewest_tasks = len(self._neighbours) * math.prod(map(len, tiling.outer_chunks))
        self._most_parts = -(-_TASKS_TO_SHARE // fewest_tasks)
        self._tiles = functools.cache(make)
        self._steps = functools.cache(functools.partial(tiling.steps, graph))
        self._rims: dict[Reference, dict[int, Reference]] = {}
        self._distant = defaultdict(list)
        for a, b, _ in self._neighbours:
            for own, other in ((a, b), (b, a)):
                if a != b and _rim_share(classes, *tiling.boxes[[own, other]]) < _WIDEST_RIM:
                    self._distant[own].append(other)

    def merged(
        self,
        group: BlockIndex,
        function: Callable[..., object],
        leading: Sequence[Reference],
        merge: Callable[..., object],
        merge_leading: Sequence[Reference],
    ) -> Reference:
        """Merge ``function(*leading, pairing, tail, head)`` of the pairings in a block of groups.

        Where one tile spans space and there are many in time, one task reads and sums a whole run
        of them. Then no tile travels, and only the tiles at the runs' ends are read twice.
        """
        graph, fetching, first = self._graph, Fetching(function), self._graph.size
        pairings = sorted(self._pairings(group), key=lambda each: each[0])
        parts = [
            graph.add(fetching, *leading, pairing, *tiles, queued=self._most_parts > 1)
            for _, pairing, *tiles in pairings
        ]
        blocks = len({place for place, *_ in pairings})
        is_series = len(self._neighbours) == 1 and all(each[1].parts == 1 for each in pairings)
        if is_series and self._reads_at_once and blocks >= _FEWEST_FOR_RUNS:
            run = int(np.clip(blocks // _FEWEST_RUNS, _SHORTEST_RUN, _LONGEST_RUN))
            length = run * round(len(parts) / blocks)
            parts = [
                graph.reduce(merge, parts[start : start + length], *merge_leading)
                for start in range(0, len(parts), length)
            ]
            graph.fuse(parts, since=first)
        return graph.reduce(merge, parts, *merge_leading)

    def _pairings(
        self, group: BlockIndex
    ) -> Iterator[tuple[BlockIndex, Pairing, Reference, Reference]]:
        """Each with the block that its tail is in."""
        chunks, (groups, steps, _) = self._tiling.outer_chunks, self._tiling.roles
        columns = math.prod(map(max, chunks))
        for pooled, ((early, late), seam), (a, b, pairs) in itertools.product(
            block_indices(chunks[groups + steps :]), self._seams.items(), self._neighbours
        ):
            later = [link for link in seam.links if not link.is_simultaneous]
            effort = pairs * columns * len(seam.links) * self._cost / _TASK_NANOSECONDS
            parts = int(np.clip(effort, 1, max(self._most_parts, effort**0.5 / 4)))
            orders = [(a, b, seam.links), *([(b, a, later)] if a != b and later else [])]
            for (tail, head, links), part in itertools.product(orders, range(parts)):
                yield (
                    pooled + early,
                    Pairing(a == b, links, part, parts),
                    self._facing(group + early + pooled, tail, head, seam.tail),
                    self._facing(group + late + pooled, head, tail, seam.head),
                )

    def _facing(self, outer: BlockIndex, own: int, other: int, steps: range | None) -> Reference:
        """Where lags are short, only the rim of a tile need travel and wait for its partner."""
        tile, distant = self._tiles(outer)[own], self._distant[own]
        if other in distant:
            if tile not in self._rims:
                self._rims[tile] = self._tiling.rims(self._graph, self._classes, tile, distant)
            tile = self._rims[tile][other]
        return tile if steps is None else self._steps(tile, steps)


def _neighbours(classes: PairClasses, tiling: Tiling) -> list[_Neighbours]:
    sizes = tiling.sizes
    boxes = tiling.boxes if len(sizes) > 1 or classes.reach < np.inf else np.zeros((1, 2, 1))
    sides = np.maximum(np.diff(enclosing_box(boxes), axis=0)[0], 0)
    if len(sizes) == 1:
        return [_Neighbours(0, 0, sizes[0] ** 2 / 2 * _share(classes.reach, sides))]
    found = []
    for b, box in enumerate(boxes):
        near = classes.within_reach(box, boxes[: b + 1])
        near[b] = True
        share = _share(classes.reach, np.maximum(box[1] - box[0], 0))
        found += [
            _Neighbours(int(a), b, sizes[a] * sizes[b] * share / 2)
            for a in tiling.within_halo(b, np.flatnonzero(near))
        ]
    return found


def _share(reach: float, sides: Array) -> float:
    return float(np.prod([min(2 * reach / side, 1.0) for side in sides if side > 0]))


def _rim_share(classes: PairClasses, own: Array, other: Array) -> float:
    """Roughly how much of one box is within reach of another."""
    reach = np.full(own.shape[1], classes.reach)
    reach[classes.space.ndim :] = classes.own_reaches
    reached = np.minimum(own[1], other[1] + reach) - np.maximum(own[0], other[0] - reach)
    sides = own[1] - own[0]
    return float(np.prod(np.maximum(reached[sides > 0], 0) / sides[sides > 0]))
