"""Reads lazy data again for a second pass, which would otherwise hold all of it from the first.

Dask's `bind` does not serve: it leaves slices and rechunked blocks tied to their first reading.
"""

import math
from collections.abc import Iterable, Sequence
from typing import TypeGuard, cast

import dask.array as da
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.typing import Key

from xvario.runtime.chunks import block_indices, is_lazy
from xvario.runtime.fusing import Node, is_persisted, nodes_of
from xvario.runtime.graph import FAN, QUEUED, Graph
from xvario.runtime.types import Foreign, Numeric


def reread(arrays: Sequence[Numeric], after: Sequence[Numeric]) -> list[Numeric]:
    """Return the same arrays, read anew once the lazy ones among `after` are computed.

    Their tasks are copied under new keys, and the copies that start the reading wait for `after`.
    Arrays that are in memory, persisted or in one block are returned as they are.
    """
    awaited = [array for array in after if is_lazy(array)]
    if not awaited:
        return list(arrays)
    by_name = {array.name: array for array in arrays if _is_read_in_blocks(array)}
    originals = list(by_name.values())
    nodes = nodes_of(originals) if originals else None
    if not nodes:
        return list(arrays)
    suffix = tokenize(*by_name, *awaited)
    new_keys = {
        key: _with_suffix(key, suffix)
        for key in _in_order_of_use(nodes, originals)
        if not isinstance(nodes[key], DataNode)
    }
    layer_name = f"reread-{suffix}"
    copied = _copy_behind_gates(layer_name, nodes, new_keys, awaited, suffix)

    def from_copies(array: da.Array) -> da.Array:
        name = f"reread-{tokenize(array.name, suffix)}"
        aliases: dict[Key, Alias] = {}
        for index in block_indices(array.chunks):
            old_key = (array.name, *index)
            aliases[name, *index] = Alias((name, *index), new_keys.get(old_key, old_key))
        layers = {**copied.layers, name: aliases}
        dependencies = {**copied.dependencies, name: {layer_name}}
        return da.Array(HighLevelGraph(layers, dependencies), name, array.chunks, meta=array)

    return [
        from_copies(array) if is_lazy(array) and array.name in by_name else array
        for array in arrays
    ]


def _with_suffix(key: Key, suffix: str) -> Key:
    """Append to the name in a key, and keep any block index."""
    if isinstance(key, tuple):
        return (f"{key[0]}-{suffix}", *key[1:])
    return f"{key}-{suffix}"


def _copy_behind_gates(
    name: str,
    nodes: dict[Key, Node],
    new_keys: dict[Key, Key],
    awaited: Sequence[da.Array],
    token: str,
) -> HighLevelGraph:
    """Copy tasks under their new keys. Those that use no other copy first wait for `awaited`."""
    tasks = {key: node for key, node in nodes.items() if key not in new_keys}
    readers = []
    for key, new_key in new_keys.items():
        inputs = {used: new_keys[used] for used in nodes[key].dependencies if used in new_keys}
        tasks[new_key] = cast(Node, nodes[key].substitute(cast(Foreign, inputs), key=new_key))
        if not inputs:
            readers.append(new_key)
    gates = _gates(awaited, len(readers), token)
    for position, key in enumerate(readers):
        gate = TaskRef((gates.name, position // FAN))
        tasks[key] = Task(key, _last, gate, tasks[key], **QUEUED)
    return HighLevelGraph.from_collections(name, tasks, [cast(Foreign, gates)])


def _is_read_in_blocks(array: object) -> TypeGuard[da.Array]:
    """Tell whether an array is read piece by piece, so that reading again saves memory."""
    return isinstance(array, da.Array) and array.npartitions > 1 and not is_persisted(array)


def _in_order_of_use(nodes: dict[Key, Node], arrays: list[da.Array]) -> Iterable[Key]:
    """List all keys as they are met when the arrays are read side by side, from start to end."""
    progress_and_keys = [
        (position / array.npartitions, (array.name, *index))
        for array in arrays
        for position, index in enumerate(block_indices(array.chunks))
    ]
    met: dict[Key, None] = {}
    pending: list[Key] = [key for _, key in sorted(progress_and_keys, reverse=True)]
    while pending:
        key = pending.pop()
        if key not in met:
            met[key] = None
            pending += sorted(nodes[key].dependencies, key=str)
    return met


def _gates(awaited: Sequence[da.Array], readers: int, token: str) -> da.Array:
    """Make one empty task for every `FAN` readers. All of them finish once `awaited` is computed.

    They branch as a tree, which keeps neighbours together. Behind a single gate dask starts the
    readers in no order, and their results pile up waiting for each other.
    """
    graph = Graph("gate", token)
    blocks_done = []
    for array in awaited:
        block = graph.blocks(array)
        for index in block_indices(array.chunks):
            blocks_done.append(graph.add(_last, block(index), None))
    gates = [graph.reduce(_last, blocks_done)]
    level_widths = [max(math.ceil(readers / FAN), 1)]
    while level_widths[-1] > FAN:
        level_widths.append(math.ceil(level_widths[-1] / FAN))
    for width in reversed(level_widths):
        gates = [graph.add(_last, gates[position // FAN]) for position in range(width)]
    return graph.finish({(position,): gate for position, gate in enumerate(gates)})


def _last(*values: object) -> object:
    """Return the last argument. The others are there to be waited for."""
    return values[-1]
