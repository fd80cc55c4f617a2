"""Adding steps to a Zarr result, so that a kill at any moment leaves the earlier ones whole.

New values go beyond the arrays' stated shapes, where no reader looks. Then the shapes are raised:
in each array, and last in the root's copy of them, which is what xarray reads.
"""

import contextlib

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xvario.files.blocks import pieces_of
from xvario.files.stores.agreement import check_agreement, joint_attrs
from xvario.files.stores.creating import restore_shapes, write_root
from xvario.files.stores.journal import Journal
from xvario.files.stores.keys import METADATA, Keys
from xvario.runtime.chunks import is_lazy, regular_chunks
from xvario.runtime.errors import warn
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Attrs


def open_stored(keys: Keys) -> xr.Dataset:
    """As it was when the last job finished."""
    root = keys.metadata()
    if root is None:
        raise ValueError(f"{keys.label} has Zarr format 2. Store it with xv.write to append to it.")
    is_interrupted = bool(Journal(keys).read() and root.get("consolidated_metadata"))
    with without_library_warning("Object at .* is not recognized"):
        return xr.open_zarr(
            keys.store, group=keys.prefix or None, consolidated=is_interrupted, zarr_format=3
        )


def append(dataset: xr.Dataset, keys: Keys, dim: str, fingerprint: str) -> None:
    stored, journal = open_stored(keys), Journal(keys)
    check_agreement(stored, dataset, dim, keys.label)
    fresh = _new_steps(stored, dataset, dim)
    job, root, count = journal.read(), keys.metadata() or {}, stored.sizes[dim]
    if not (fresh.sizes[dim] or job):
        return
    copies = (root.get("consolidated_metadata") or {}).get("metadata") if job else None
    before = {
        name: copies[name] if copies else (keys / name).metadata() or {}
        for name in map(str, stored.variables)
    }
    growing = [name for name in before if dim in stored[name].dims]
    before |= keys.subgroups() if keys.store.supports_consolidated_metadata else {}
    after = {name: _longer(before[name], dim, count + fresh.sizes[dim]) for name in growing}
    arrays = {name: (keys / name).array(after[name]) for name in growing}
    pieces = []
    for name in growing if fresh.sizes[dim] else ():
        variable = _as_stored(fresh.variables[name], stored.variables[name], name)
        variable = _aligned(variable, arrays[name].shards or arrays[name].chunks, dim, count)
        pieces += [
            each._replace(region=_shifted(each.region, variable.dims.index(dim), count))
            for each in pieces_of(name, variable)
        ]
    attrs = root["attributes"] | joint_attrs(stored, fresh, dim)
    fingerprint = tokenize(fingerprint, dim, count, [each.region for each in pieces])
    if not job:
        write_root(keys, root, before)
    if not job or job["fingerprint"] != fingerprint:
        restore_shapes(keys)
        journal.begin(len(pieces), fingerprint=fingerprint, is_staged=False)
    try:
        if keys.is_transactional:  # it takes no chunk beyond the shape
            _reshape(keys, after, growing)
        journal.store(pieces, arrays)
        _reshape(keys, after, growing)
        write_root(keys, root | {"attributes": attrs}, before | after)
    except BaseException:
        with contextlib.suppress(Exception):  # the store may be out of reach
            write_root(keys, root, before)
            _reshape(keys, before, growing)
            if keys.is_transactional:
                journal.end()
        raise
    journal.end()


def _reshape(keys: Keys, metadata: dict[str, Attrs], names: list[str]) -> None:
    keys.put({f"{name}/{METADATA}": metadata[name] for name in names})


def _new_steps(stored: xr.Dataset, dataset: xr.Dataset, dim: str) -> xr.Dataset:
    old, given = stored.indexes[dim], dataset.indexes[dim]
    if isinstance(old, pd.DatetimeIndex):  # stored as seconds, a date is only so exact
        old, given = old.round("us"), given.round("us")
    positions = np.flatnonzero(~given.isin(old))
    is_run = len(positions) and positions[-1] - positions[0] + 1 == len(positions)
    fresh = dataset.isel({dim: slice(positions[0], positions[-1] + 1) if is_run else positions})
    new = fresh.indexes[dim]
    if len(new) and old.is_monotonic_increasing and not old.append(new).is_monotonic_increasing:
        warn(
            f"The steps are added after {old[-1]}, but not all of them are later. Sort the result "
            f"when you open it: .sortby({dim!r})."
        )
    seed = dataset.attrs.get("seed")
    repeats = len(new) and positions[0] < len(old)  # a step's field follows from its position
    if repeats and seed is not None and seed == stored.attrs.get("seed"):
        warn(
            "These steps were drawn with the seed of the stored ones, and may repeat their random "
            "fields. Give another seed, or simulate from data that begin with the stored steps."
        )
    return fresh


def _longer(metadata: Attrs, dim: str, size: int) -> Attrs:
    sizes = zip(metadata["dimension_names"], metadata["shape"], strict=True)
    return metadata | {"shape": [size if name == dim else own for name, own in sizes]}


def _as_stored(variable: xr.Variable, stored: xr.Variable, name: str) -> xr.Variable:
    """In the stored order of dimensions, and with times as the stored numbers."""
    variable, encoding = variable.to_base_variable().transpose(*stored.dims), stored.encoding
    if {"scale_factor", "add_offset"}.intersection(encoding):
        raise ValueError(f"The stored {name!r} is packed. Store it with xv.write to append to it.")
    if "units" in encoding:
        clock = {key: encoding[key] for key in ("units", "calendar") if key in encoding}
        coder = xr.coders.CFDatetimeCoder if "calendar" in clock else xr.coders.CFTimedeltaCoder
        variable = coder().encode(xr.Variable(variable.dims, variable.values, encoding=clock))
        if not np.array_equal(variable.astype(encoding["dtype"]), variable, equal_nan=True):
            raise ValueError(
                f"The stored {name!r} counts whole {encoding['units']}, and the new steps fall "
                "between those. Store the result anew with xv.write."
            )
    if stored.dtype.kind == "U" and variable.astype(str).dtype.itemsize > stored.dtype.itemsize:
        raise ValueError(f"The new texts in {name!r} are longer than the stored ones may be.")
    return variable if variable.dtype.kind in "iuf" else variable.compute()


def _aligned(variable: xr.Variable, sides: tuple[int, ...], dim: str, count: int) -> xr.Variable:
    """In blocks that share no stored chunk. The first fills up the last chunk of `count` steps."""
    if not is_lazy(variable):
        return variable
    chunks = {}
    for (name, size), side in zip(variable.sizes.items(), sides, strict=True):
        first = min(-count % side, size) if name == dim else 0
        chunks[name] = tuple(filter(None, (first, *regular_chunks(size - first, side))))
    return variable.chunk(chunks)


def _shifted(region: tuple[slice, ...], axis: int, by: int) -> tuple[slice, ...]:
    moved = slice(region[axis].start + by, region[axis].stop + by)
    return (*region[:axis], moved, *region[axis + 1 :])
