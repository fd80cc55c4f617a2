"""Joining a subgraph into one task, together with the reading of its input."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cloudpickle
import dask
import dask.array as da
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.typing import Key

from xvario.runtime.types import Foreign

_FUSING = "optimization.fuse.active"
_MOST_READERS = 2  # tasks that may each have a copy of one step


def is_persisted(array: da.Array) -> bool:
    """Whether it, or what it derives from, is held on a cluster."""
    distributed = sys.modules.get("distributed")
    return bool(distributed and distributed.futures_of(array))


def nodes_of(arrays: Sequence[da.Array]) -> dict[Key, Foreign] | None:
    """The arrays' tasks, if they can run again. A peer-to-peer rechunk, for one, cannot."""
    # Optimising gives all tasks one form, unless fusing is switched off.
    with dask.config.set({_FUSING: None} if dask.config.get(_FUSING, None) is False else {}):
        nodes = {key: node for each in dask.optimize(*arrays) for key, node in each.dask.items()}
    return nodes if {*map(type, nodes.values())} <= {Task, Alias, DataNode} else None


@dataclass(frozen=True, eq=False, repr=False)
class Steps:
    """Tasks that run one after another, each result held only until its last use."""

    nodes: Sequence[Foreign]
    inputs: Sequence[Key]

    __name__ = "steps"

    def __call__(self, *inputs: object) -> object:
        values = dict(zip(self.inputs, inputs, strict=True))
        uses = Counter(key for node in self.nodes for key in node.dependencies)
        for node in self.nodes:
            values[node.key] = node(values)
            for key in node.dependencies:
                uses[key] -= 1
                if not uses[key]:
                    del values[key]
        return values[self.nodes[-1].key]

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _PackedSteps, (cloudpickle.dumps((self.nodes, self.inputs)),)


@dataclass(frozen=True, eq=False, repr=False)
class _PackedSteps:
    """They pass the scheduler as bytes. It would else unpack, hash and pack each step again."""

    packed: bytes

    __name__ = "steps"

    def __call__(self, *inputs: object) -> object:
        return Steps(*cloudpickle.loads(self.packed))(*inputs)


def fused(
    sinks: Sequence[Key], own: Mapping[Key, Foreign], reading: Mapping[Key, Foreign]
) -> dict[Key, Task] | None:
    """For each sink, one task with all that it needs of `own` and `reading`.

    Constants that many need, such as an open file, stay outside. None if the sinks have more in
    common than their ends, since that would be computed again and again, or travel.
    """
    nodes = {**reading, **own}
    readers = Counter[Key]()
    for sink in sinks:
        for key in _upstream(sink, nodes):
            readers[key] += 1
            if readers[key] > _MOST_READERS and nodes[key].dependencies:
                return None
    tasks = {}
    for sink in sinks:
        steps = [nodes[key] for key in _upstream(sink, nodes) if readers[key] <= _MOST_READERS]
        inputs = list({key for each in steps for key in each.dependencies} - {n.key for n in steps})
        if any(key in reading and not isinstance(reading[key], DataNode) for key in inputs):
            return None
        tasks[sink] = Task(sink, Steps(steps, inputs), *map(TaskRef, inputs))
    return tasks


def _upstream(sink: Key, nodes: Mapping[Key, Foreign]) -> list[Key]:
    """The keys among `nodes` that a sink needs, each after its own inputs, and the sink last."""
    order: dict[Key, None] = {}
    pending: list[tuple[Key, bool]] = [(sink, False)]
    while pending:
        key, is_ready = pending.pop()
        if is_ready:
            order[key] = None
        elif key in nodes and key not in order:
            earlier = sorted(nodes[key].dependencies, key=_position, reverse=True)
            pending += [(key, True), *((each, False) for each in earlier)]
    return list(order)


def _position(key: Key) -> tuple[int, ...]:
    return tuple(each for each in key if isinstance(each, int)) if isinstance(key, tuple) else ()
