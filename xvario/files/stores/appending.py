"""Adds steps to a Zarr result, so that a kill at any moment leaves the earlier ones whole.

New values go beyond the arrays' stated shapes, where no reader looks. Then the shapes are raised:
in each array, and last in the root's copy of them, which is what xarray reads.
"""

import contextlib

import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize

from xvario.files.blocks import Piece, pieces_of
from xvario.files.stores import labels, root
from xvario.files.stores.agreement import checked_steps, joint_attrs
from xvario.files.stores.claims import Claim
from xvario.files.stores.creating import is_same_job, skeleton_of
from xvario.files.stores.encoding import as_stored
from xvario.files.stores.journal import Journal
from xvario.files.stores.keys import METADATA, Keys
from xvario.files.stores.sources import state_of_sources
from xvario.runtime.chunks import is_lazy, regular_chunks
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Attrs


def open_stored(keys: Keys) -> xr.Dataset:
    """Open a result by its arrays' own metadata, since the root's copies may be stale."""
    if keys.metadata() is None:
        raise ValueError(f"{keys.label} has Zarr format 2. Store it with xv.write to append to it.")
    with without_library_warning("Object at .* is not recognized"):
        return xr.open_zarr(
            keys.store, group=keys.prefix or None, consolidated=False, zarr_format=3
        )


def append(dataset: xr.Dataset, keys: Keys, dim: str, fingerprint: str, claim: Claim) -> None:
    """Add the steps along `dim` that the result in a claimed and recovered store lacks."""
    as_opened = open_stored(keys)
    stored, given = checked_steps(as_opened, dataset, dim, keys.label)
    fresh = labels.new_steps(stored, given, dim)
    if not fresh.sizes[dim]:
        _discard_interrupted_job(keys)
        return

    old_root = keys.metadata() or {}
    new_root = old_root | {"attributes": old_root["attributes"] | joint_attrs(stored, fresh, dim)}
    old_nodes = keys.nodes()
    count = stored.sizes[dim]
    growing = [str(name) for name in as_opened.variables if dim in as_opened[name].dims]
    longer = {name: _resized(old_nodes[name], dim, count + fresh.sizes[dim]) for name in growing}
    arrays = {name: (keys / name).array(longer[name]) for name in growing}
    pieces: list[Piece] = []
    for name in growing:
        variable = as_stored(fresh.variables[name], as_opened.variables[name], name)
        pieces += _pieces_after(count, name, variable, arrays[name], dim)
    # These labels were stored once for all steps, and now get a value for each.
    spread = [str(name) for name in stored.coords if stored[name].dims != as_opened[name].dims]
    relabelled = _joint_labels(
        spread, stored, fresh, dim, {} if keys.is_transactional else old_nodes
    )
    changed = longer | relabelled.nodes()

    journal = Journal(keys)
    interrupted = journal.read()
    fingerprint = tokenize(fingerprint, dim, count, [piece.region for piece in pieces])
    sources = state_of_sources(fresh)
    if not (interrupted and is_same_job(interrupted, fingerprint, sources)):
        root.write_root(keys, old_root, old_nodes)  # to which a failure falls back
        journal.begin(len(pieces), fingerprint, sources)
    try:
        if keys.is_transactional:  # it takes no chunk beyond the shape
            root.write_nodes(keys, longer)
        journal.store(pieces, arrays, claim)
        claim.check()
        _store_labels(keys, relabelled)
        root.write_nodes(keys, changed)
        root.write_root(keys, new_root, old_nodes | changed)
    except BaseException:
        with contextlib.suppress(Exception):  # the store may be out of reach, or another's by now
            claim.check()
            root.write_root(keys, old_root, old_nodes)
            root.write_nodes(keys, {name: old_nodes[name] for name in changed})
            if keys.is_transactional:
                journal.end()
        raise
    journal.end()


def _discard_interrupted_job(keys: Keys) -> None:
    journal = Journal(keys)
    if journal.read():
        journal.end()


def _resized(metadata: Attrs, dim: str, new_size: int) -> Attrs:
    """Give an array's metadata another length along `dim`."""
    sizes = zip(metadata["dimension_names"], metadata["shape"], strict=True)
    return metadata | {"shape": [new_size if name == dim else size for name, size in sizes]}


def _pieces_after(
    count: int, name: str, variable: xr.Variable, array: zarr.Array, dim: str
) -> list[Piece]:
    """Cut new steps into pieces, whose regions follow the `count` steps of a stored array.

    No two pieces share a stored chunk, so the first along `dim` fills up the last stored one.
    """
    if is_lazy(variable):
        blocks = {}
        for axis_name, side in zip(variable.dims, array.shards or array.chunks, strict=True):
            size = variable.sizes[axis_name]
            filling = min(-count % side, size) if axis_name == dim else 0
            lengths = (filling, *regular_chunks(size - filling, side))
            blocks[axis_name] = tuple(length for length in lengths if length)
        variable = variable.chunk(blocks)
    axis = variable.dims.index(dim)
    pieces = []
    for piece in pieces_of(name, variable):
        region = list(piece.region)
        region[axis] = slice(region[axis].start + count, region[axis].stop + count)
        pieces.append(piece._replace(region=tuple(region)))
    return pieces


def _joint_labels(
    names: list[str], stored: xr.Dataset, fresh: xr.Dataset, dim: str, old_nodes: dict[str, Attrs]
) -> Keys:
    """Store these labels for the old and the new steps together, in memory."""
    if not names:
        return Keys.in_memory()
    joint = {}
    for name in names:
        old = stored.variables[name]
        new = fresh.variables[name].transpose(*old.dims)
        parts = [label.values for label in (old, new)]
        if old.dtype.kind in "OTU":
            parts = [part.astype(object) for part in parts]
        joint[name] = xr.Variable(old.dims, np.concatenate(parts), old.attrs)
    return skeleton_of(xr.Dataset(coords=joint), {}, {}, dim, old_nodes)


def _store_labels(keys: Keys, relabelled: Keys) -> None:
    """Copy the chunks of rewritten labels to the store, beside those that readers still use."""
    nodes = relabelled.nodes()
    if keys.is_transactional:
        for name in nodes:
            keys.delete([f"{name}/{METADATA}"])
        root.write_nodes(keys, nodes)
    for name, metadata in nodes.items():
        # Writing through Zarr also deletes a chunk that an earlier attempt left where none belongs.
        (keys / name).array(metadata)[...] = (relabelled / name).array(metadata)[...]
