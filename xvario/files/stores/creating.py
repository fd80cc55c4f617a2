"""Writes a new Zarr result, so that an unfinished one never passes for whole.

The chunks come first and the root last. A result that is to be replaced stays readable until then.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from dask.base import tokenize

from xvario.files.blocks import pieces_of
from xvario.files.stores import root
from xvario.files.stores.claims import Claim
from xvario.files.stores.journal import Journal
from xvario.files.stores.keys import Keys, is_bookkeeping
from xvario.files.stores.sources import UNKNOWN, state_of_sources
from xvario.inputs.metadata import time_encodings
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.types import Attrs

# A chunk of a result that is to grow holds this many values, unless that takes more steps.
_LEAST_VALUES = 250_000
_MOST_STEPS = 32
_LABELS_PER_CHUNK = 4096  # room for steps that are appended later

Chunking = dict[str, dict[Hashable, int]]  # for each lazy variable, the sides of its chunks


@dataclass(frozen=True, kw_only=True)
class Job:
    """What may become of a result or an interrupted job that is there. `write` explains each.

    A job that will `append` along a dimension resumes its own, and discards any other.
    """

    overwrite: bool
    resume: bool
    append: str | None
    fingerprint: str


def create(dataset: xr.Dataset, keys: Keys, job: Job, claim: Claim) -> None:
    """Write the dataset, or finish writing it, in a store that may hold an older result."""
    chunking = {
        str(name): _stored_chunks(variable, job.append)
        for name, variable in dataset.variables.items()
        if is_lazy(variable) and variable.size and variable.ndim and variable.dtype.kind in "iuf"
    }
    lazy = {name: dataset.variables[name].chunk(sides) for name, sides in chunking.items()}
    pieces = [piece for name, variable in lazy.items() for piece in pieces_of(name, variable)]
    fingerprint = tokenize(job.fingerprint, {name: lazy[name].chunks for name in lazy})
    has_result = root.holds_result(keys)
    is_beside_old = has_result and not keys.is_transactional
    old_nodes = keys.nodes() if is_beside_old else {}
    if is_beside_old:  # which decides the keys of the new chunks
        fingerprint = tokenize(fingerprint, old_nodes)
    sources = state_of_sources(dataset)
    resumes = _may_resume(keys, job, has_result, fingerprint, sources)

    journal = Journal(keys)
    skeleton = skeleton_of(dataset, lazy, chunking, job.append, old_nodes)
    arrays = skeleton.nodes()
    if not resumes:
        journal.end()
        if is_beside_old:
            root.refresh_copies(keys)
        else:
            _remove_result(keys)
        journal.begin(len(pieces), fingerprint, sources)
    if is_beside_old:
        # The chunks of an earlier attempt would show through where this one stores none.
        rewritten = {name: arrays[name] for name in arrays if not resumes or name not in lazy}
        keys.delete(root.chunk_keys(keys, rewritten))
    else:
        root.write_nodes(keys, arrays)  # Icechunk takes no chunk of an unknown array
    keys.copy(skeleton, root.chunk_keys(skeleton, arrays))
    journal.store(pieces, {name: (keys / name).array(arrays[name]) for name in lazy}, claim)

    claim.check()
    if is_beside_old:
        root.switch(keys, skeleton.metadata() or {}, arrays)
    else:
        root.write_root(keys, skeleton.metadata() or {}, arrays)
        journal.end()


def _stored_chunks(variable: xr.Variable, append: str | None) -> dict[Hashable, int]:
    """Choose the sides of a variable's chunks: those of its blocks, but longer along `append`.

    A first day alone would fix tiny chunks for all the days to come.
    """
    sides = {dim: max(lengths) for dim, lengths in variable.chunksizes.items()}
    if append in sides:
        wanted_steps = _LEAST_VALUES * sides[append] // math.prod(sides.values())
        sides[append] = max(sides[append], min(wanted_steps, _MOST_STEPS))
    return sides


def _may_resume(keys: Keys, job: Job, has_result: bool, fingerprint: str, sources: str) -> bool:
    """Tell whether to go on with an interrupted job, rather than to start anew.

    Raise if the store holds something that may be neither continued nor discarded.
    """
    if has_result and not job.overwrite:
        raise FileExistsError(
            f"{keys.label} holds a result already. Choose another place, or pass overwrite=True."
        )
    interrupted = Journal(keys).read()
    if interrupted is None:
        if not has_result and not all(is_bookkeeping(key) for key in keys):
            raise FileExistsError(
                f"{keys.label} holds files and is not a Zarr store, so it is not overwritten."
            )
        return False
    if job.append:
        return is_same_job(interrupted, fingerprint, sources)
    if job.resume:
        _check_is_same_job(keys, interrupted, fingerprint, sources)
        return not interrupted.get("is_staged")  # an earlier release put those blocks elsewhere
    if not job.overwrite:
        raise FileExistsError(
            f"{keys.label} holds an interrupted job. Pass resume=True to finish it, or "
            "overwrite=True to start again."
        )
    return False


def is_same_job(interrupted: Attrs, fingerprint: str, sources: str) -> bool:
    """Tell whether the blocks of an interrupted job are surely those that this one would write."""
    has_same_sources = sources != UNKNOWN and interrupted.get("sources") == sources
    return has_same_sources and interrupted["fingerprint"] == fingerprint


def _check_is_same_job(keys: Keys, interrupted: Attrs, fingerprint: str, sources: str) -> None:
    remedy = "Pass overwrite=True without resume to start again."
    if interrupted["fingerprint"] != fingerprint:
        raise ValueError(f"{keys.label} is from a job with other inputs or settings. {remedy}")
    earlier_sources = interrupted.get("sources", sources)  # earlier releases did not record them
    if UNKNOWN in (earlier_sources, sources):
        warn(
            "The files that this job reads cannot be listed, so it is not known whether they have "
            "changed since it was interrupted. If they have, write again with overwrite=True."
        )
    elif earlier_sources != sources:
        raise ValueError(
            f"{keys.label} is from a job with other inputs: the files that it reads have changed "
            f"since it was interrupted. {remedy}"
        )


def _remove_result(keys: Keys) -> None:
    """Delete all but the job's own keys. The root goes first, so that no part passes for whole."""
    keys.delete([name for name in root.ROOTS if name in keys])
    keys.delete([key for key in keys if not is_bookkeeping(key)])


def skeleton_of(
    dataset: xr.Dataset,
    lazy: dict[str, xr.Variable],
    chunking: Chunking,
    append: str | None,
    old_nodes: dict[str, Attrs],
) -> Keys:
    """Store, in memory, all metadata and the values of the variables that are not `lazy`.

    The keys of the chunks differ from those of the `old_nodes`, beside which they will lie.
    """
    skeleton = dataset.drop_vars(lazy).compute().assign(lazy)
    skeleton = skeleton.set_coords(list(dataset.coords)).drop_encoding()
    encodings = time_encodings(skeleton)
    for name, variable in list(skeleton.variables.items()):
        is_dated = name in encodings
        encoding = encodings.setdefault(name, {})
        if is_dated and variable.ndim and variable.size < _LABELS_PER_CHUNK:
            encoding["chunks"] = (_LABELS_PER_CHUNK, *variable.shape[1:])
        if name in chunking:
            encoding["chunks"] = tuple(chunking[str(name)].values())
        if name in old_nodes:
            spelling = root.spelling_beside(old_nodes[str(name)], variable.ndim)
            encoding["chunk_key_encoding"] = spelling
        if append in variable.dims and _holds_whole_seconds(variable):
            encoding["units"] = "seconds"  # xarray's choice of days would leave no room for hours
        if append in variable.dims and variable.dtype.kind == "U":
            skeleton[name] = variable.astype(object)  # later texts may be longer
    keys = Keys.in_memory()
    skeleton.to_zarr(
        keys.store, compute=False, zarr_format=3, consolidated=False, encoding=encodings
    )
    return keys


def _holds_whole_seconds(variable: xr.Variable) -> bool:
    """Tell whether a variable holds durations, none of which has a fraction of a second."""
    if variable.dtype.kind != "m":
        return False
    return np.array_equal(variable.values.astype("m8[s]"), variable.values, equal_nan=True)
