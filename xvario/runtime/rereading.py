"""Reading lazy data again for a second pass, which would otherwise hold all of it from the first.

Dask's `bind` does not serve: it leaves slices and rechunked blocks tied to their first reading.
"""

from collections.abc import Iterable, Sequence
from typing import cast

import dask.array as da
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.typing import Key

from xvario.runtime.chunks import block_indices, is_lazy
from xvario.runtime.fusing import is_persisted, nodes_of
from xvario.runtime.graph import FAN, QUEUED, Graph
from xvario.runtime.types import Foreign, Numeric


def reread(arrays: Sequence[Numeric], after: Sequence[Numeric]) -> list[Numeric]:
    """The arrays, read anew once the lazy ones among `after` are computed."""
    after = [*filter(is_lazy, after)]
    chosen = {array.name: array for array in arrays if after and _is_read_in_blocks(array)}
    nodes = nodes_of([*chosen.values()]) if chosen else None
    if not nodes:
        return [*arrays]
    suffix = tokenize(*chosen, *after)
    renamed = {
        key: (f"{key[0]}-{suffix}", *key[1:]) if isinstance(key, tuple) else f"{key}-{suffix}"
        for key in _in_order_of_use(nodes, [*chosen.values()])
        if not isinstance(nodes[key], DataNode)
    }
    tasks = {key: node for key, node in nodes.items() if key not in renamed}
    readers = []
    for key, new in renamed.items():
        inputs = {each: renamed[each] for each in nodes[key].dependencies if each in renamed}
        tasks[new] = nodes[key].substitute(inputs, key=new)
        if not inputs:
            readers.append(new)
    name, gates = f"reread-{suffix}", _gates(after, len(readers), suffix)
    for position, key in enumerate(readers):
        gate = TaskRef((gates.name, position // FAN))
        tasks[key] = Task(key, _last, gate, tasks[key], **QUEUED)
    shared = HighLevelGraph.from_collections(name, tasks, [cast(Foreign, gates)])

    def again(array: da.Array) -> da.Array:
        own = f"reread-{tokenize(array.name, suffix)}"
        keys: dict[Key, Key] = {
            (own, *index): (array.name, *index) for index in block_indices(array.chunks)
        }
        layer = {new: Alias(new, renamed.get(old, old)) for new, old in keys.items()}
        graph = HighLevelGraph({**shared.layers, own: layer}, {**shared.dependencies, own: {name}})
        return da.Array(graph, own, array.chunks, meta=array)

    return [again(each) if is_lazy(each) and each.name in chosen else each for each in arrays]


def _is_read_in_blocks(array: Numeric) -> bool:
    return is_lazy(array) and array.npartitions > 1 and not is_persisted(array)


def _in_order_of_use(nodes: dict[Key, Foreign], arrays: list[da.Array]) -> Iterable[Key]:
    """All keys, as they are met when the arrays are read side by side from start to end."""
    blocks = [
        (position / array.npartitions, (array.name, *index))
        for array in arrays
        for position, index in enumerate(block_indices(array.chunks))
    ]
    met: dict[Key, None] = {}
    pending = [key for _, key in sorted(blocks, reverse=True)]
    while pending:
        if (key := pending.pop()) not in met:
            met[key] = None
            pending += sorted(nodes[key].dependencies, key=str)
    return met


def _gates(after: Sequence[da.Array], readers: int, token: str) -> da.Array:
    """One for each few readers, and all open once `after` is computed.

    They branch as a tree, which keeps neighbours together. Behind a single gate dask starts the
    readers in no order, and their results pile up waiting for each other.
    """
    graph, done = Graph("gate", token), []
    for array in after:
        block = graph.blocks(array)
        done += [graph.add(_last, block(index), None) for index in block_indices(array.chunks)]
    gates, widths = [graph.reduce(_last, done)], [max(-(-readers // FAN), 1)]
    while widths[-1] > FAN:
        widths.append(-(-widths[-1] // FAN))
    for width in reversed(widths):
        gates = [graph.add(_last, gates[position // FAN]) for position in range(width)]
    return graph.finish({(position,): gate for position, gate in enumerate(gates)})


def _last(*values: object) -> object:
    return values[-1]
