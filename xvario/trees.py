"""Calling a verb on each node of a DataTree."""

import contextlib
import inspect
from collections.abc import Callable, Mapping

import xarray as xr

from xvario.runtime.errors import as_list, warn


def map_over_nodes(
    verb: Callable[..., object], tree: xr.DataTree, *args: object, **kwargs: object
) -> xr.DataTree | dict[str, object]:
    """Call `verb` on each node, and return a tree. Results such as models come in a dictionary.

    Nodes without data, or without the variable, are passed over. An argument that is a tree or a
    dictionary by path gives each node its own entry.
    """
    call = inspect.signature(verb).bind(tree, *args, **kwargs)
    wanted = {name for name in as_list(call.arguments.get("var")) if isinstance(name, str)}
    nodes = [node for node in tree.subtree if node.data_vars and wanted <= set(node.variables)]
    if not nodes:
        raise ValueError(f"No node of the tree has {' and '.join(map(repr, wanted)) or 'data'}.")

    results = {}
    for node in nodes:
        path = _path(node, tree)
        try:
            node_args = [_for_node(argument, path) for argument in args]
            node_kwargs = {name: _for_node(argument, path) for name, argument in kwargs.items()}
            results[path] = verb(node.to_dataset(), *node_args, **node_kwargs)
        except (ValueError, TypeError) as error:
            error.add_note(f"This is about the node {path!r}.")
            raise

    datasets = {}
    for path, result in results.items():
        if isinstance(result, xr.DataArray):
            result = result.to_dataset(name=result.name or "value")
        if not isinstance(result, xr.Dataset):
            return results
        datasets[path] = result
    return _as_tree(datasets, tree.name)


def _path(node: xr.DataTree, tree: xr.DataTree) -> str:
    """Return the path of a node as if `tree` were the root."""
    return "/" if node is tree else f"/{node.relative_to(tree)}"


def _for_node(argument: object, path: str) -> object:
    """Pick a node's entry from a tree or a dictionary by path. Other arguments are for all."""
    if isinstance(argument, xr.DataTree):
        argument = {_path(node, argument): node.to_dataset() for node in argument.subtree}
    if not isinstance(argument, dict) or not argument:
        return argument
    if not all(str(key).startswith("/") for key in argument):
        return argument
    if path not in argument:
        raise ValueError(f"An argument has entries for {', '.join(argument)}, but not for {path}.")
    return argument[path]


def _as_tree(datasets: Mapping[str, xr.Dataset], name: str | None) -> xr.DataTree:
    """Build a tree. If parents do not align with their children, their results move to leaves."""
    with contextlib.suppress(ValueError):
        return xr.DataTree.from_dict(datasets, name=name)
    parents = {
        path
        for path in datasets
        if any(other != path and other.startswith(_child(path, "")) for other in datasets)
    }
    warn(
        f"The results of {', '.join(sorted(parents))} have other coordinates than those of their "
        "children, which a DataTree forbids. They are in children called 'result'."
    )
    leaves = {
        _child(path, "result") if path in parents else path: dataset
        for path, dataset in datasets.items()
    }
    return xr.DataTree.from_dict(leaves, name=name)


def _child(path: str, name: str) -> str:
    return f"{path.rstrip('/')}/{name}"
