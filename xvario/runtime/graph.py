"""Building dask graphs: block by block, and by hand for work that `blockwise` cannot prune."""

import inspect
import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import dask.array as da
import dask.blockwise
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.typing import Key
from numpy.typing import DTypeLike

from xvario.runtime.chunks import (
    BlockIndex,
    Chunks,
    block_slices,
    broadcast_chunks,
    in_blocks,
    is_lazy,
)
from xvario.runtime.fusing import fused, is_persisted, nodes_of
from xvario.runtime.types import Array, Attrs, Foreign, Numeric

Reference: TypeAlias = TaskRef

FAN = 8  # branches at each node of a tree of tasks


def _queue_mark(builder: Callable[..., object]) -> Attrs:
    """Arguments that make a cluster hand tasks out only as their results are used.

    The mark is private to dask, and changes only the order of tasks. Where dask lacks it the
    results are the same, but more of them may wait in memory.
    """
    return dict.fromkeys({"_data_producer"} & inspect.signature(builder).parameters.keys(), True)


QUEUED = _queue_mark(Task)
_QUEUED_BLOCKS = _queue_mark(dask.blockwise.blockwise)


def token(lazy: bool, *inputs: object) -> str:
    """A name for a graph. One that is computed at once need not pay for hashing its data."""
    return tokenize(*inputs) if lazy else uuid.uuid4().hex


class Graph:
    """Collects tasks and hands them to dask as an array with one object in each block."""

    def __init__(self, label: str, token: str) -> None:
        self._name = f"{label}-{token}"
        self._tasks: dict[Key, Foreign] = {}
        self._sources: list[Foreign] = []
        self._runs: list[tuple[list[Key], range]] = []
        self.size = 0  # how many keys have been made

    def _key(self, label: str) -> tuple[str, int]:
        self.size += 1
        return (f"{label.strip('_')}-{self._name}", self.size - 1)

    def add(
        self, function: Callable[..., object], *arguments: object, queued: bool = False
    ) -> Reference:
        """Call a module-level function on plain values and references to other results.

        A `queued` task goes to the next free worker, not to the one that holds its inputs.
        """
        key = self._key(function.__name__)
        self._tasks[key] = Task(key, function, *arguments, **(QUEUED if queued else {}))
        return TaskRef(key)

    def constant(self, value: object) -> Reference:
        """Store a value once, however many tasks use it."""
        key = self._key("constant")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def blocks(
        self, array: Numeric, chunks: Chunks | None = None
    ) -> Callable[[BlockIndex], Reference]:
        """Look up the blocks of a NumPy or dask array. Axes of length one are broadcast."""
        own = array.chunks if chunks is None else broadcast_chunks(array.shape, chunks)
        slices = block_slices(own)
        if is_lazy(array):
            array = in_blocks(array, own)
            self._sources.append(array)
        stored: dict[BlockIndex, Reference] = {}

        def block(index: BlockIndex) -> Reference:
            index = tuple(int(i) if len(c) > 1 else 0 for i, c in zip(index, own, strict=True))
            if is_lazy(array):
                return TaskRef((array.name, *index))
            if index not in stored:
                stored[index] = self.constant(array[(*map(operator.getitem, slices, index), ...)])
            return stored[index]

        return block

    def reduce(
        self, merge: Callable[..., object], parts: Sequence[Reference], *leading: object
    ) -> Reference:
        """Call ``merge(*leading, *parts)`` in a tree."""
        while len(parts) > 1:
            starts = range(0, len(parts), FAN)
            parts = [self.add(merge, *leading, *parts[s : s + FAN]) for s in starts]
        return parts[0]

    def fuse(self, results: Sequence[Reference], since: int) -> None:
        """Have one task make each of these, from the reading of its input on, if that is possible.

        Only they may use what was added since the graph had that `size`.
        """
        self._runs.append(([each.key for each in results], range(since, self.size)))

    def _fuse_runs(self) -> None:
        sources = [each for each in self._sources if each.dtype != object]
        layers = (layer for each in sources for layer in each.dask.layers.values())
        if any(layer.annotations for layer in layers) or any(map(is_persisted, sources)):
            return
        if (reading := nodes_of(sources) if sources else None) is None:
            return
        numbers = {number for _, span in self._runs for number in span}
        own = {
            key: node
            for key, node in self._tasks.items()
            if isinstance(node, Task) and cast(tuple[str, int], key)[1] in numbers
        }
        if (runs := fused([key for keys, _ in self._runs for key in keys], own, reading)) is None:
            return
        outside = {key for task in runs.values() for key in task.dependencies}
        self._tasks = {key: node for key, node in self._tasks.items() if key not in own}
        self._tasks |= runs | {key: reading[key] for key in outside if key in reading}
        self._sources = [each for each in self._sources if each.dtype == object]

    def finish(
        self, results: Mapping[BlockIndex, Reference], chunks: Chunks | None = None
    ) -> da.Array:
        """The results as blocks, which claim the sizes in `chunks`, or else size one."""
        if self._runs:
            self._fuse_runs()
        if chunks is None:
            chunks = tuple((1,) * (last + 1) for last in max(results))
        for index, result in results.items():
            self._tasks[self._name, *index] = Alias((self._name, *index), result.key)
        graph = HighLevelGraph.from_collections(self._name, self._tasks, self._sources)
        return da.Array(graph, self._name, chunks, meta=np.empty((0,) * len(chunks), object))


def broadcast_beside(array: da.Array, others: Sequence[da.Array], chunks: Chunks) -> Numeric:
    """The array at full size, each block of which waits for those of the `others`.

    All of them must be `in_blocks` of these chunks.
    """
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.map_blocks(_broadcast_block, array, *others, chunks=chunks, meta=meta)


def _broadcast_block(block: Array, *others: Array) -> Array:
    return np.broadcast_to(block, np.broadcast(block, *others).shape)


def map_blocks(
    name: str,
    function: Callable[..., object],
    arrays: Sequence[Numeric],
    chunks: Chunks,
    dtype: DTypeLike,
    lazy: bool,
) -> da.Array:
    """Call a function on each block of arrays that broadcast. The graph's size is constant.

    An array of objects is taken as it is, with one in each block; None is passed through.
    """
    axes = tuple(range(len(chunks)))
    operands: list[Numeric] = []
    for array in arrays:
        if array is not None and array.dtype != object:
            array = in_blocks(array, chunks, lazy)
        operands += [array, None if array is None else axes[: array.ndim]]
    names = [each.name for each in operands[::2] if each is not None]
    return da.blockwise(
        function,
        axes,
        *operands,
        name=f"{name}-{token(lazy, function, chunks, names)}",
        adjust_chunks=dict(enumerate(chunks)),
        align_arrays=False,
        meta=np.empty((0,) * len(axes), dtype),
        **_QUEUED_BLOCKS,  # or all blocks may be made for one output, and held for the others
    )


def unpack(packed: da.Array, name: str, dtype: DTypeLike) -> da.Array:
    """One array out of blocks that each hold a dictionary of arrays."""
    axes = tuple(range(packed.ndim))
    meta = np.empty((0,) * packed.ndim, dtype)
    return da.blockwise(
        operator.getitem, axes, packed, axes, name, None,
        meta=meta, name=f"{name}-{packed.name}", align_arrays=False,
    )  # fmt: skip
