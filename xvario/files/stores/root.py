"""The root metadata of a result, whose one request makes a job take effect.

Nothing opens a group without its root. The root also repeats the metadata of all arrays, and xarray
reads that copy. So new chunks can be put where no reader looks, and appear all at once: beyond the
arrays' shapes to append, and under another spelling of the chunks' keys to overwrite.
"""

import re

from xvario.files.stores.journal import Journal
from xvario.files.stores.keys import METADATA, UNFINISHED, Keys, is_bookkeeping
from xvario.runtime.types import Attrs

ROOTS = (METADATA, ".zgroup", ".zmetadata")

# While one result takes another's place, the arrays' own metadata are a mixture of both. A reader
# that ignores the root's copy lists this key as a node, and fails on it since it holds no JSON.
_BARRIER = f"{UNFINISHED}/{METADATA}"
_BARRIER_TEXT = b"This result is being replaced. Open it with its consolidated metadata."

# Zarr's spellings of the key of a chunk: c/1/2, c.1.2 and 1.2. A scalar's is c, c and 0.
_SLASHES = {"name": "default", "configuration": {"separator": "/"}}
_DOTS = {"name": "default", "configuration": {"separator": "."}}
_BARE = {"name": "v2", "configuration": {"separator": "."}}


def holds_result(keys: Keys) -> bool:
    return any(root in keys for root in ROOTS)


def copies_in(root: Attrs | None) -> dict[str, Attrs]:
    """Return the root's copy of the metadata of each node, by its path."""
    consolidated = (root or {}).get("consolidated_metadata") or {}
    return consolidated.get("metadata", {})


def write_root(keys: Keys, root: Attrs, nodes: dict[str, Attrs]) -> None:
    """Store the root, with a copy of the metadata of the `nodes`. Icechunk takes no such copy."""
    root = {key: value for key, value in root.items() if key != "consolidated_metadata"}
    if not keys.is_transactional:
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": nodes,
        }
    keys.put({METADATA: root})


def write_nodes(keys: Keys, nodes: dict[str, Attrs]) -> None:
    """Store each node's own metadata."""
    keys.put({f"{path}/{METADATA}": metadata for path, metadata in nodes.items()})


def recover(keys: Keys) -> None:
    """Make the arrays agree with the root again, where a job was cut off as it took effect."""
    if keys.is_transactional:
        return
    if _BARRIER in keys:
        _settle(keys)
    elif Journal(keys).read():
        copies = copies_in(keys.metadata())
        stale = {path: copy for path, copy in copies.items() if (keys / path).metadata() != copy}
        write_nodes(keys, stale)


def refresh_copies(keys: Keys) -> None:
    """Bring the root's copies up to date, since another program may have left them out or stale."""
    root = keys.metadata()
    if root is not None and root["node_type"] == "group" and not keys.is_transactional:
        write_root(keys, root, keys.nodes())


def switch(keys: Keys, root: Attrs, arrays: dict[str, Attrs]) -> None:
    """Put a result whose chunks are all stored in the place of the old one, and end the job."""
    keys.put({_BARRIER: _BARRIER_TEXT})
    write_root(keys, root, arrays)
    _settle(keys)


def _settle(keys: Keys) -> None:
    """Keep the result that the root describes, whether it is the old or the new, and no other."""
    nodes = copies_in(keys.metadata())
    if nodes:
        write_nodes(keys, nodes)
        wanted = {METADATA, *(f"{path}/{METADATA}" for path in nodes), *chunk_keys(keys, nodes)}
        keys.delete([key for key in keys if key not in wanted and not is_bookkeeping(key)])
    Journal(keys).end()  # which lifts the barrier


def chunk_keys(keys: Keys, nodes: dict[str, Attrs]) -> list[str]:
    """List the stored keys that are spelt as the chunks of any of these arrays are."""
    patterns = [
        f"{re.escape(path)}/{_chunk_pattern(metadata)}"
        for path, metadata in nodes.items()
        if metadata["node_type"] == "array"
    ]
    is_chunk = re.compile("|".join(patterns)).fullmatch
    return [key for key in keys if is_chunk(key)]


def _chunk_pattern(metadata: Attrs) -> str:
    """Return a regular expression for the keys of an array's chunks."""
    name, separator = _spelling(metadata)
    further_index = f"{re.escape(separator)}[0-9]+"
    ndim = len(metadata["shape"])
    if name == "v2":
        return "[0-9]+" + further_index * max(ndim - 1, 0)
    return "c" + further_index * ndim


def _spelling(metadata: Attrs) -> tuple[str, str]:
    """Return the name and the separator of an array's encoding of chunk keys."""
    encoding = metadata["chunk_key_encoding"]
    default_separator = "." if encoding["name"] == "v2" else "/"
    return encoding["name"], encoding.get("configuration", {}).get("separator", default_separator)


def spelling_beside(old: Attrs | None, ndim: int) -> Attrs:
    """Choose chunk keys for a new array that leave those of the `old` one in its place alone."""
    if old is None or old["node_type"] != "array":
        return _SLASHES
    name, separator = _spelling(old)
    if name == "v2":
        return _SLASHES
    if ndim == 0:
        return _BARE
    # On a disk, a scalar's file c is in the way of the folder c/.
    return _DOTS if separator == "/" or not old["shape"] else _SLASHES
