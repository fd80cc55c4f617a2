"""Builds dask graphs: block by block, and by hand for work that `blockwise` cannot prune."""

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
)
from xvario.runtime.fusing import Node, fused, is_persisted, nodes_of
from xvario.runtime.query_planning import refuse_query_planning
from xvario.runtime.types import Array, Attrs, Foreign, Unlabelled

Reference: TypeAlias = TaskRef

FAN = 8  # branches at each node of a tree of tasks


def _queue_mark(builder: Callable[..., object]) -> Attrs:
    """Return the arguments that make a cluster hand tasks out only as their results are used.

    The mark is private to dask, and changes only the order of tasks. Where dask lacks it the
    results are the same, but more of them may wait in memory.
    """
    if "_data_producer" in inspect.signature(builder).parameters:
        return {"_data_producer": True}
    return {}


QUEUED = _queue_mark(Task)
_QUEUED_BLOCKS = _queue_mark(dask.blockwise.blockwise)


def token(lazy: bool, *inputs: object) -> str:
    """Name a graph by its inputs. One that is computed at once gets a cheap, random name."""
    refuse_query_planning()
    return tokenize(*inputs) if lazy else uuid.uuid4().hex


class Graph:
    """Collects tasks and hands them to dask as an array with one object in each block."""

    def __init__(self, label: str, token: str) -> None:
        refuse_query_planning()
        self._name = f"{label}-{token}"
        self._tasks: dict[Key, Node] = {}
        self._sources: list[da.Array] = []
        # For each call of `fuse`: the keys of its results, and the numbers of their tasks.
        self._runs: list[tuple[list[Key], range]] = []
        self.size = 0  # how many keys have been made

    def _key(self, label: str) -> tuple[str, int]:
        """Make the next key, which ends in its running number."""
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
        self, array: Unlabelled, chunks: Chunks | None = None
    ) -> Callable[[BlockIndex], Reference]:
        """Return a function that refers to a block of the array, given its index.

        `chunks` default to those of a dask array. Axes with a single block are broadcast.
        """
        if chunks is None:
            array_chunks = cast(da.Array, array).chunks
        else:
            array_chunks = broadcast_chunks(array.shape, chunks)
        slices = block_slices(array_chunks)
        if isinstance(array, da.Array):
            array = in_blocks(array, array_chunks)
            self._sources.append(array)
        constants: dict[BlockIndex, Reference] = {}

        def block(index: BlockIndex) -> Reference:
            index = tuple(
                int(position) if len(along_axis) > 1 else 0
                for position, along_axis in zip(index, array_chunks, strict=True)
            )
            if isinstance(array, da.Array):
                return TaskRef((array.name, *index))
            if index not in constants:
                extent = [along_axis[i] for along_axis, i in zip(slices, index, strict=True)]
                # The ellipsis keeps a block without axes an array.
                constants[index] = self.constant(array[cast(Foreign, (*extent, ...))])
            return constants[index]

        return block

    def reduce(
        self, merge: Callable[..., object], parts: Sequence[Reference], *leading: object
    ) -> Reference:
        """Merge the parts in a tree, in which each task calls ``merge(*leading, *few_parts)``."""
        while len(parts) > 1:
            starts = range(0, len(parts), FAN)
            parts = [self.add(merge, *leading, *parts[start : start + FAN]) for start in starts]
        return parts[0]

    def fuse(self, results: Sequence[Reference], since: int) -> None:
        """Have one task make each of these results, from the reading of its input on, if possible.

        Only they may use what was added since the graph had the `size` in `since`.
        """
        self._runs.append(([result.key for result in results], range(since, self.size)))

    def _fuse_runs(self) -> None:
        """Replace the tasks that `fuse` named by one for each result, or else change nothing.

        Inputs that are annotated, persisted or cannot be read twice are not fused.
        """
        inputs = [source for source in self._sources if source.dtype != object]
        layers = (layer for source in inputs for layer in source.dask.layers.values())
        if not inputs or any(layer.annotations for layer in layers):
            return
        if any(is_persisted(source) for source in inputs):
            return
        reading = nodes_of(inputs)
        if reading is None:
            return
        task_numbers = {number for _, numbers in self._runs for number in numbers}
        computing = {
            key: node
            for key, node in self._tasks.items()
            if isinstance(node, Task) and cast(tuple[str, int], key)[1] in task_numbers
        }
        result_keys = [key for keys, _ in self._runs for key in keys]
        fused_tasks = fused(result_keys, computing, reading)
        if fused_tasks is None:
            return
        still_needed = {key for task in fused_tasks.values() for key in task.dependencies}
        self._tasks = {key: node for key, node in self._tasks.items() if key not in computing}
        self._tasks |= fused_tasks
        self._tasks |= {key: reading[key] for key in still_needed if key in reading}
        self._sources = [source for source in self._sources if source.dtype == object]

    def finish(
        self, results: Mapping[BlockIndex, Reference], chunks: Chunks | None = None
    ) -> da.Array:
        """Make an array of the results. Its blocks claim the sizes in `chunks`, or else one."""
        if self._runs:
            self._fuse_runs()
        if chunks is None:
            chunks = tuple((1,) * (last + 1) for last in max(results))
        for index, result in results.items():
            self._tasks[self._name, *index] = Alias((self._name, *index), result.key)
        graph = HighLevelGraph.from_collections(
            self._name, self._tasks, cast(Foreign, self._sources)
        )
        return da.Array(graph, self._name, chunks, meta=np.empty((0,) * len(chunks), object))


def broadcast_beside(array: da.Array, others: Sequence[da.Array], chunks: Chunks) -> da.Array:
    """Broadcast an array to full size, so that each block waits for those of the `others`.

    All of them must be `in_blocks` of these chunks.
    """
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.map_blocks(_broadcast_block, array, *others, chunks=chunks, meta=meta)


def _broadcast_block(block: Array, *others: Array) -> Array:
    return np.broadcast_to(block, np.broadcast(block, *others).shape)


def map_blocks(
    name: str,
    function: Callable[..., object],
    arrays: Sequence["Unlabelled | None"],
    chunks: Chunks,
    dtype: DTypeLike,
    lazy: bool,
) -> da.Array:
    """Call a function on each block of arrays that broadcast. The graph's size is constant.

    An array of objects is taken as it is, with one in each block; None is passed through.
    """
    axes = tuple(range(len(chunks)))
    arrays_and_axes: list[object] = []
    input_names = []
    for array in arrays:
        if array is None:
            arrays_and_axes += [None, None]
            continue
        blocks = cast(da.Array, array) if array.dtype == object else in_blocks(array, chunks, lazy)
        arrays_and_axes += [blocks, axes[: blocks.ndim]]
        input_names.append(blocks.name)
    return da.blockwise(
        function,
        axes,
        *arrays_and_axes,
        name=f"{name}-{token(lazy, function, chunks, input_names)}",
        adjust_chunks=dict(enumerate(chunks)),
        align_arrays=False,
        meta=np.empty((0,) * len(axes), dtype),
        **_QUEUED_BLOCKS,  # or all blocks may be made for one output, and held for the others
    )


def unpack(packed: da.Array, name: str, dtype: DTypeLike) -> da.Array:
    """Take one array out of blocks that each hold a dictionary of arrays."""
    axes = tuple(range(packed.ndim))
    meta = np.empty((0,) * packed.ndim, dtype)
    return da.blockwise(
        operator.getitem,
        axes,
        packed,
        axes,
        name,
        None,
        meta=meta,
        name=f"{name}-{packed.name}",
        align_arrays=False,
    )
