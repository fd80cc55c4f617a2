"""Joins a subgraph into one task, together with the reading of its input."""

import sys
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import cloudpickle
import dask
import dask.array as da
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.typing import Key

Node: TypeAlias = Task | Alias | DataNode

_FUSING = "optimization.fuse.active"
_MOST_READERS = 2  # tasks that may each have a copy of one step

# dask's configuration is shared, so threads that changed it at once could leave it changed.
_changing_configuration = threading.Lock()


def is_persisted(array: da.Array) -> bool:
    """Tell whether an array, or one that it derives from, is held on a cluster."""
    distributed = sys.modules.get("distributed")
    return bool(distributed and distributed.futures_of(array))


def nodes_of(arrays: Sequence[da.Array]) -> dict[Key, Node] | None:
    """Return the arrays' tasks, or None if they cannot run twice, as a peer-to-peer rechunk."""
    # Optimising gives all tasks one form, unless fusing is switched off.
    with _changing_configuration:
        is_switched_off = dask.config.get(_FUSING, None) is False
        with dask.config.set({_FUSING: None} if is_switched_off else {}):
            optimized = dask.optimize(*arrays)
            nodes = {key: node for array in optimized for key, node in array.dask.items()}
    are_all_plain = all(type(node) in (Task, Alias, DataNode) for node in nodes.values())
    return nodes if are_all_plain else None


@dataclass(frozen=True, eq=False, repr=False)
class Steps:
    """Tasks that run one after another, each result held only until its last use."""

    nodes: Sequence[Node]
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
    """`Steps` as bytes, so that the scheduler does not unpack, hash and pack each of them."""

    packed: bytes

    __name__ = "steps"

    def __call__(self, *inputs: object) -> object:
        return Steps(*cloudpickle.loads(self.packed))(*inputs)


def fused(
    sinks: Sequence[Key], computing: Mapping[Key, Node], reading: Mapping[Key, Node]
) -> dict[Key, Task] | None:
    """Make one task for each sink, which runs all that it needs of `computing` and `reading`.

    Constants that many need, such as an open file, stay outside. The answer is None if many sinks
    share any other step, since that would be computed again and again, or travel.
    """
    nodes = {**reading, **computing}
    readers = Counter[Key]()
    for sink in sinks:
        for key in _upstream(sink, nodes):
            readers[key] += 1
            if readers[key] > _MOST_READERS and nodes[key].dependencies:
                return None
    tasks = {}
    for sink in sinks:
        steps = [nodes[key] for key in _upstream(sink, nodes) if readers[key] <= _MOST_READERS]
        needed = {key for step in steps for key in step.dependencies}
        inputs = list(needed - {step.key for step in steps})
        if any(key in reading and not isinstance(reading[key], DataNode) for key in inputs):
            return None
        tasks[sink] = Task(sink, Steps(steps, inputs), *map(TaskRef, inputs))
    return tasks


def _upstream(sink: Key, nodes: Mapping[Key, Node]) -> list[Key]:
    """List the keys among `nodes` that a sink needs, each after its inputs, and the sink last."""
    ordered: dict[Key, None] = {}
    pending: list[tuple[Key, bool]] = [(sink, False)]
    while pending:
        key, are_inputs_listed = pending.pop()
        if are_inputs_listed:
            ordered[key] = None
        elif key in nodes and key not in ordered:
            pending.append((key, True))
            inputs = sorted(nodes[key].dependencies, key=_position, reverse=True)
            pending.extend((input_key, False) for input_key in inputs)
    return list(ordered)


def _position(key: Key) -> tuple[int, ...]:
    """Take the block index out of a key, so that blocks can be read in their order."""
    if not isinstance(key, tuple):
        return ()
    return tuple(part for part in key if isinstance(part, int))
