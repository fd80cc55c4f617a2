"""The one place where dask graphs are built by hand, for work that `blockwise` cannot prune."""

import inspect
import itertools
import math
import operator
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef

from xvario.runtime.types import Array, Numeric

Chunks: TypeAlias = tuple[tuple[int, ...], ...]
Index: TypeAlias = tuple[int, ...]
Reference: TypeAlias = TaskRef

FAN = 8  # branches at each node of a tree of tasks

# A cluster keeps tasks with this mark in a queue, and hands them out as workers become free,
# after whatever uses the results so far. The mark is private to dask, so it is looked for.
QUEUED = dict.fromkeys({"_data_producer"} & inspect.signature(Task).parameters.keys(), True)


def is_lazy(*arrays: Any) -> bool:
    """Whether any of these arrays, or xarray wrappers of arrays, is chunked."""
    return any(getattr(array, "chunks", None) is not None for array in arrays)


def token(lazy: bool, *inputs: Any) -> str:
    """A name for a graph. One that is computed at once need not pay for hashing its data."""
    return tokenize(*inputs) if lazy else uuid.uuid4().hex


class Graph:
    """Collects tasks and hands them to dask as an array with one object in each block."""

    def __init__(self, label: str, token: str) -> None:
        self._name = f"{label}-{token}"
        self._tasks: dict[Any, Any] = {}
        self._sources: list[Any] = []

    def _key(self, label: str) -> tuple[str, int]:
        return (f"{label.strip('_')}-{self._name}", len(self._tasks))

    def add(self, function: Callable[..., Any], *arguments: Any, queued: bool = False) -> Reference:
        """Call a module-level function on plain values and references to other results.

        A `queued` task goes to the next free worker, not to the one that holds its inputs.
        """
        key = self._key(function.__name__)
        self._tasks[key] = Task(key, function, *arguments, **(QUEUED if queued else {}))
        return TaskRef(key)

    def constant(self, value: Any) -> Reference:
        """Store a value once, however many tasks use it."""
        key = self._key("constant")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def blocks(self, array: Numeric, chunks: Chunks | None = None) -> Callable[[Index], Reference]:
        """Look up the blocks of a NumPy or dask array. Axes of length one are broadcast."""
        own = array.chunks if chunks is None else broadcast_chunks(array.shape, chunks)
        slices = block_slices(own)
        if is_lazy(array):
            array = in_blocks(array, own)
            self._sources.append(array)
        stored: dict[Index, Reference] = {}

        def block(index: Index) -> Reference:
            index = tuple(int(i) if len(c) > 1 else 0 for i, c in zip(index, own, strict=True))
            if is_lazy(array):
                return TaskRef((array.name, *index))
            if index not in stored:
                stored[index] = self.constant(array[(*map(operator.getitem, slices, index), ...)])
            return stored[index]

        return block

    def reduce(self, merge: Callable[..., Any], parts: Sequence[Reference], *leading: Any) -> Any:
        """Call ``merge(*leading, *parts)`` in a tree."""
        while len(parts) > 1:
            starts = range(0, len(parts), FAN)
            parts = [self.add(merge, *leading, *parts[s : s + FAN]) for s in starts]
        return parts[0]

    def finish(self, results: Mapping[Any, Reference], chunks: Chunks | None = None) -> da.Array:
        """The results as blocks, which claim the sizes in `chunks`, or else size one."""
        if chunks is None:
            chunks = tuple((1,) * (last + 1) for last in max(results))
        for index, result in results.items():
            self._tasks[self._name, *index] = Alias((self._name, *index), result.key)
        graph = HighLevelGraph.from_collections(self._name, self._tasks, self._sources)
        return da.Array(graph, self._name, chunks, meta=np.empty((0,) * len(chunks), object))


def broadcast_chunks(shape: Sequence[int], chunks: Chunks) -> Chunks:
    return tuple((1,) if size == 1 else along for size, along in zip(shape, chunks, strict=True))


def block_slices(chunks: Chunks) -> list[list[slice]]:
    """For each axis, the extent of each of its blocks."""
    borders = (itertools.accumulate(along, initial=0) for along in chunks)
    return [[slice(*pair) for pair in itertools.pairwise(axis)] for axis in borders]


def block_indices(chunks: Chunks) -> list[Index]:
    return list(itertools.product(*(range(len(along)) for along in chunks)))


def regular_chunks(size: int, chunk: int) -> tuple[int, ...]:
    """Equal chunks with a shorter last one, which is what Zarr can store."""
    whole, rest = divmod(size, max(int(chunk), 1))
    return (max(int(chunk), 1),) * whole + (rest,) * (rest > 0 or size == 0)


def follow_chunks(own: Sequence[int], side: int) -> tuple[int, ...]:
    """Chunks of at most `side` that are even parts of those in `own`, or runs of whole ones."""
    chunks: list[int] = []
    for size in filter(None, own):
        if chunks and chunks[-1] + size <= side:
            chunks[-1] += size
        else:
            chunks += regular_chunks(size, math.ceil(size / math.ceil(size / side)))
    return tuple(chunks) or (0,)


def fit_chunks(shape: Sequence[int], wanted: Sequence[int], budget: float) -> Chunks:
    """Chunks no larger than `wanted`, with the longest side cut until a block meets `budget`."""
    sides = [max(1, min(size, side)) for size, side in zip(shape, wanted, strict=True)]
    counts = [1] * len(sides)
    current = list(sides)
    while np.prod(current, dtype=float) > max(budget, 1):
        axis = int(np.argmax(current))
        counts[axis] += 1 + counts[axis] // 8
        current[axis] = -(-sides[axis] // counts[axis])
    return tuple(map(regular_chunks, shape, current))


def without_empty_chunks(array: Numeric) -> Numeric:
    """Slicing with a step leaves such chunks, and much of dask trips over them."""
    if not is_lazy(array) or not array.size or all(map(all, array.chunks)):
        return array
    for axis, along in enumerate(array.chunks):
        array = array.blocks[(slice(None),) * axis + (np.flatnonzero(along).tolist(),)]
    return array


def in_blocks(array: Numeric, chunks: Chunks, lazy: bool = True) -> da.Array:
    """A NumPy or dask array in these chunks, but for axes of length one."""
    own = broadcast_chunks(array.shape, chunks)
    if is_lazy(array):
        return array.rechunk(own, method="tasks")
    return da.from_array(array, own, name=None if lazy else False)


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
    function: Callable[..., Any],
    arrays: Sequence[Numeric],
    chunks: Chunks,
    dtype: Any,
    lazy: bool,
) -> da.Array:
    """Call a function on each block of arrays that broadcast. The graph's size is constant.

    An array of objects is taken as it is, with one in each block; None is passed through.
    """
    axes = tuple(range(len(chunks)))
    operands: list[Any] = []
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
        **QUEUED,  # or all blocks may be made for one output, and held for the others
    )


def unpack(packed: da.Array, name: str, dtype: Any) -> da.Array:
    """One array out of blocks that each hold a dictionary of arrays."""
    axes = tuple(range(packed.ndim))
    meta = np.empty((0,) * packed.ndim, dtype)
    return da.blockwise(
        operator.getitem, axes, packed, axes, name, None,
        meta=meta, name=f"{name}-{packed.name}", align_arrays=False,
    )  # fmt: skip


def flat_positions(shape: Sequence[int], slices: Sequence[slice]) -> Array:
    """The position of each element of a block in the whole, flattened array."""
    positions = np.zeros((), np.int64)
    for size, extent in zip(shape, slices, strict=True):
        positions = positions[..., None] * size + np.arange(extent.start, extent.stop)
    return positions.ravel()
