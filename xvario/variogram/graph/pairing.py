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

_TASK_NANOSECONDS = 2e7  # less work than this does not repay a task of its own
_TASKS_TO_SHARE = 8  # a job with fewer splits its pairings into parts, to use all threads

# Runs of blocks in time are fused into one task each. The lengths are in blocks.
_FEWEST_FOR_RUNS = 16
_FEWEST_RUNS = 64
_SHORTEST_RUN = 4
_LONGEST_RUN = 32

_WIDEST_RIM = 0.5  # as a share of its tile; beyond this the whole tile travels


class _Neighbours(NamedTuple):
    """Two tiles within reach, and roughly how many pairs of points they hold."""

    first: int
    second: int
    pairs: float


class _PairTask(NamedTuple):
    """The arguments of one task, and the pooled and step block that its tail is in."""

    block: BlockIndex
    pairing: Pairing
    tail: Reference
    head: Reference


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
        self._reads_at_once = reads_at_once  # and neither waits for a pass nor shares its input
        self._graph = graph
        self._tiling = tiling
        self._seams = seams
        self._cost = cost
        self._classes = graph.constant(classes)
        self._neighbours = _neighbours(classes, tiling)
        fewest_tasks = len(self._neighbours) * math.prod(map(len, tiling.outer_chunks))
        self._most_parts = math.ceil(_TASKS_TO_SHARE / fewest_tasks)
        self._tiles = functools.cache(make)
        self._steps = functools.cache(functools.partial(tiling.steps, graph))
        self._rims: dict[Reference, dict[int, Reference]] = {}
        self._rim_partners = _rim_partners(classes, tiling, self._neighbours)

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
        graph = self._graph
        size_before = graph.size
        fetching = Fetching(function)
        tasks = sorted(self._tasks(group), key=lambda task: task.block)
        queued = self._most_parts > 1
        parts = [
            graph.add(fetching, *leading, task.pairing, task.tail, task.head, queued=queued)
            for task in tasks
        ]
        blocks = len({task.block for task in tasks})
        is_series = len(self._neighbours) == 1 and all(task.pairing.parts == 1 for task in tasks)
        if is_series and self._reads_at_once and blocks >= _FEWEST_FOR_RUNS:
            blocks_per_run = int(np.clip(blocks // _FEWEST_RUNS, _SHORTEST_RUN, _LONGEST_RUN))
            parts_per_run = blocks_per_run * round(len(parts) / blocks)
            parts = [
                graph.reduce(merge, parts[start : start + parts_per_run], *merge_leading)
                for start in range(0, len(parts), parts_per_run)
            ]
            graph.fuse(parts, since=size_before)
        return graph.reduce(merge, parts, *merge_leading)

    def _tasks(self, group: BlockIndex) -> Iterator[_PairTask]:
        """List the tasks for a block of groups: each pooled block, seam and two tiles in reach.

        Within a step, two tiles are paired one way round. Across steps either may be the earlier.
        """
        chunks = self._tiling.outer_chunks
        group_dims, step_dims, _ = self._tiling.roles
        columns = math.prod(map(max, chunks))
        pooled_blocks = block_indices(chunks[group_dims + step_dims :])
        for pooled, ((early, late), seam), (first, second, pairs) in itertools.product(
            pooled_blocks, self._seams.items(), self._neighbours
        ):
            is_same = first == second
            parts = self._parts(pairs * columns * len(seam.links))
            orders = [(first, second, seam.links)]
            lagged_links = [link for link in seam.links if not link.is_simultaneous]
            if lagged_links and not is_same:
                orders.append((second, first, lagged_links))
            for (tail, head, links), part in itertools.product(orders, range(parts)):
                yield _PairTask(
                    block=pooled + early,
                    pairing=Pairing(is_same, links, part, parts),
                    tail=self._facing(group + early + pooled, tail, head, seam.tail),
                    head=self._facing(group + late + pooled, head, tail, seam.head),
                )

    def _parts(self, terms: float) -> int:
        """Choose how many tasks share the summing of so many terms.

        Beyond what fills the threads, their number grows only as the root of the work, since each
        repeats the preparation of the tiles.
        """
        effort = terms * self._cost / _TASK_NANOSECONDS
        return int(np.clip(effort, 1, max(self._most_parts, effort**0.5 / 4)))

    def _facing(
        self, outer: BlockIndex, number: int, partner: int, steps: range | None
    ) -> Reference:
        """Refer to as much of tile `number` as its `partner` needs, at these steps.

        Where lags are short, only the rim of a tile need travel and wait for its partner.
        """
        tile = self._tiles(outer)[number]
        rim_partners = self._rim_partners[number]
        if partner in rim_partners:
            if tile not in self._rims:
                self._rims[tile] = self._tiling.rims(self._graph, self._classes, tile, rim_partners)
            tile = self._rims[tile][partner]
        return tile if steps is None else self._steps(tile, steps)


def _neighbours(classes: PairClasses, tiling: Tiling) -> list[_Neighbours]:
    """List each two tiles that are within reach once, and each tile with itself."""
    sizes = tiling.sizes
    if len(sizes) == 1:
        share = 1.0
        if classes.reach < np.inf:
            share = _share_within_reach(classes.reach, enclosing_box(tiling.boxes))
        return [_Neighbours(0, 0, sizes[0] ** 2 / 2 * share)]
    boxes = tiling.boxes
    neighbours = []
    for second, box in enumerate(boxes):
        is_near = classes.within_reach(box, boxes[: second + 1])
        is_near[second] = True
        share = _share_within_reach(classes.reach, box)
        for first in tiling.within_halo(second, np.flatnonzero(is_near)):
            pairs = sizes[first] * sizes[second] * share / 2
            neighbours.append(_Neighbours(int(first), second, pairs))
    return neighbours


def _share_within_reach(reach: float, box: Array) -> float:
    """Estimate the share of the pairs of points in a box that are within reach."""
    return float(np.prod([min(2 * reach / side, 1.0) for side in box[1] - box[0] if side > 0]))


def _rim_partners(
    classes: PairClasses, tiling: Tiling, neighbours: Sequence[_Neighbours]
) -> dict[int, list[int]]:
    """List, for each tile, the others that reach only a thin rim of it."""
    partners = defaultdict(list)
    for first, second, _ in neighbours:
        if first == second:
            continue
        for number, partner in ((first, second), (second, first)):
            if _rim_share(classes, tiling.boxes[number], tiling.boxes[partner]) < _WIDEST_RIM:
                partners[number].append(partner)
    return partners


def _rim_share(classes: PairClasses, box: Array, other: Array) -> float:
    """Estimate the share of a box that is within reach of another."""
    reach = np.full(box.shape[1], classes.reach)
    reach[classes.space.ndim :] = classes.own_reaches
    reached = np.minimum(box[1], other[1] + reach) - np.maximum(box[0], other[0] - reach)
    sides = box[1] - box[0]
    return float(np.prod(np.maximum(reached[sides > 0], 0) / sides[sides > 0]))
