"""Calling a verb on each node of a DataTree."""

import inspect
from collections.abc import Callable, Mapping

import xarray as xr

from xvario.runtime.errors import as_list, warn
from xvario.runtime.types import Foreign


def map_over_nodes(
    verb: Callable[..., object], tree: xr.DataTree, *args: object, **kwargs: object
) -> Foreign:
    """A tree of the results; or where those are no Datasets, as models, a dictionary by path.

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
            own = [_for_node(each, path) for each in args]
            named = {name: _for_node(each, path) for name, each in kwargs.items()}
            results[path] = verb(node.to_dataset(), *own, **named)
        except (ValueError, TypeError) as error:
            error.add_note(f"This is about the node {path!r}.")
            raise
    if not all(isinstance(each, xr.Dataset | xr.DataArray) for each in results.values()):
        return results
    return _as_tree(results, tree.name)


def _path(node: xr.DataTree, tree: xr.DataTree) -> str:
    return "/" if node is tree else f"/{node.relative_to(tree)}"


def _for_node(argument: object, path: str) -> object:
    if isinstance(argument, xr.DataTree):
        argument = {_path(node, argument): node.to_dataset() for node in argument.subtree}
    if not isinstance(argument, dict) or not argument:
        return argument
    if not all(str(key).startswith("/") for key in argument):
        return argument
    if path not in argument:
        raise ValueError(f"An argument has entries for {', '.join(argument)}, but not for {path}.")
    return argument[path]


def _as_tree(results: Mapping[str, Foreign], name: str | None) -> xr.DataTree:
    datasets = {
        path: each if isinstance(each, xr.Dataset) else each.to_dataset(name=each.name or "value")
        for path, each in results.items()
    }
    try:
        return xr.DataTree.from_dict(datasets, name=name)
    except ValueError:
        inner = {a for a in datasets for b in datasets if a != b and b.startswith(_below(a))}
        warn(
            f"The results of {', '.join(sorted(inner))} have other coordinates than those of their "
            "children, which a DataTree forbids. They are in children called 'result'."
        )
        moved = {_below(k) + "result" if k in inner else k: v for k, v in datasets.items()}
        return xr.DataTree.from_dict(moved, name=name)


def _below(path: str) -> str:
    return path.rstrip("/") + "/"
