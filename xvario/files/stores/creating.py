"""Writing a new Zarr result, so that an unfinished one never passes for whole.

Nothing opens a group without its root metadata, so those are written last. They repeat the
metadata of all arrays, which lets a later append switch to its new shapes in one request.
"""

import math
import shutil
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr
from dask.base import tokenize
from zarr.storage import MemoryStore

from xvario.files.blocks import pieces_of
from xvario.files.location import Location
from xvario.files.stores.journal import FOLDER, Journal
from xvario.files.stores.keys import METADATA, Keys
from xvario.inputs.metadata import time_encodings
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Attrs

ROOTS = (METADATA, ".zgroup", ".zmetadata")

_LEAST_VALUES, _MOST_STEPS = 250_000, 32  # in a chunk of a result that is to grow
_LABELS_PER_CHUNK = 4096  # room for steps that are appended later


@dataclass(frozen=True, kw_only=True)
class Start:
    """What may become of a result or an interrupted job that is there.

    A job that will `append` along a dimension resumes its own, and discards any other.
    """

    overwrite: bool
    resume: bool
    append: str | None
    fingerprint: str


def in_folder(dataset: xr.Dataset, path: Path, start: Start) -> None:
    """The store grows in ``<path>.partial``, and is renamed when it is whole."""
    folder = path.with_name(f"{path.name}.partial")
    ours = {"store", "old", "done", "fingerprint", "root.json"}
    if folder.exists() and not {each.name for each in folder.iterdir()} <= ours:
        raise FileExistsError(f"{folder} is in the way, and is not an interrupted job.")
    keys = replace(Keys.at(Location.of(folder / "store")), label=str(folder))
    if Journal(keys).read() is None:
        shutil.rmtree(folder / "store", ignore_errors=True)
    (folder / "store" / METADATA).unlink(missing_ok=True)  # a job was cut off at its very end
    in_store(dataset, keys, start)
    if path.exists():
        shutil.rmtree(folder / "old", ignore_errors=True)
        path.replace(folder / "old")
    (folder / "store").replace(path)
    shutil.rmtree(folder)


def in_store(dataset: xr.Dataset, keys: Keys, start: Start) -> None:
    """A result that is to be replaced stays until the new one is whole, and is copied over it."""
    chunks = {
        str(name): _stored_chunks(each, start.append)
        for name, each in dataset.variables.items()
        if is_lazy(each) and each.size and each.ndim and each.dtype.kind in "iuf"
    }
    lazy = {name: dataset.variables[name].chunk(sides) for name, sides in chunks.items()}
    fingerprint = tokenize(start.fingerprint, {name: each.chunks for name, each in lazy.items()})
    journal, is_whole = Journal(keys), any(root in keys for root in ROOTS)
    job = journal.read()
    resumes = _may_resume(keys, job, is_whole, replace(start, fingerprint=fingerprint))
    skeleton = _skeleton(dataset, lazy, chunks)
    pieces = [piece for name, each in lazy.items() for piece in pieces_of(name, each)]
    is_staged = job["is_staged"] if job and resumes else is_whole and not keys.is_transactional
    if not resumes:
        if job and is_whole:
            restore_shapes(keys)
        if not is_staged:
            _remove_result(keys)
        journal.begin(len(pieces), fingerprint=fingerprint, is_staged=is_staged)
    place = keys / FOLDER / "result" if is_staged else keys
    place.copy(skeleton, set(skeleton) - {METADATA})
    arrays = {str(name): (skeleton / str(name)).metadata() or {} for name in dataset.variables}
    journal.store(pieces, {name: (place / name).array(arrays[name]) for name in lazy})
    if is_staged:
        _remove_result(keys)
        keys.copy(place, place)
    write_root(keys, skeleton.metadata() or {}, arrays)
    journal.end()


def _stored_chunks(variable: xr.Variable, append: str | None) -> dict[Hashable, int]:
    """A first day alone would fix tiny chunks for all the days to come."""
    sides = {dim: max(along) for dim, along in variable.chunksizes.items()}
    if append in sides:
        wanted = _LEAST_VALUES * sides[append] // math.prod(sides.values())
        sides[append] = max(sides[append], min(wanted, _MOST_STEPS))
    return sides


def restore_shapes(keys: Keys) -> None:
    """Give the arrays the metadata that the root has of them. An append may have been cut off."""
    copies = ((keys.metadata() or {}).get("consolidated_metadata") or {}).get("metadata", {})
    keys.put({f"{name}/{METADATA}": each for name, each in copies.items()})


def write_root(keys: Keys, root: Attrs, arrays: dict[str, Attrs]) -> None:
    root = {key: value for key, value in root.items() if key != "consolidated_metadata"}
    if keys.store.supports_consolidated_metadata:
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": arrays,
        }
    keys.put({METADATA: root})


def _may_resume(keys: Keys, job: Attrs | None, is_whole: bool, start: Start) -> bool:
    """Raises if the store holds something that may be neither continued nor discarded."""
    overwrite, resume = start.overwrite, start.resume
    is_own = job is not None and job["fingerprint"] == start.fingerprint
    if job and start.append:
        return is_own
    if is_own and resume and (overwrite or not is_whole):
        return True
    if is_whole and not overwrite:
        raise FileExistsError(
            f"{keys.label} holds a result already. Choose another place, or pass overwrite=True."
        )
    if job and resume:
        raise ValueError(
            f"{keys.label} is from a job with other inputs or settings. Pass overwrite=True "
            "without resume to start again."
        )
    if job and not overwrite:
        raise FileExistsError(
            f"{keys.label} holds an interrupted job. Pass resume=True to finish it, or "
            "overwrite=True to start again."
        )
    if not (job or is_whole) and any(not key.startswith(FOLDER) for key in keys):
        raise FileExistsError(
            f"{keys.label} holds files and is not a Zarr store, so it is not overwritten."
        )
    return False


def _remove_result(keys: Keys) -> None:
    """The root goes first. Any journal stays."""
    keys.delete([root for root in ROOTS if root in keys])
    keys.delete([key for key in keys if not key.startswith(FOLDER)])


def _skeleton(
    dataset: xr.Dataset, lazy: dict[str, xr.Variable], chunks: dict[str, dict[Hashable, int]]
) -> Keys:
    """In memory: all metadata, and the values that are not `lazy`."""
    skeleton = dataset.drop_vars(lazy).compute().assign(lazy)
    skeleton = skeleton.set_coords(list(dataset.coords)).drop_encoding()
    encoding = time_encodings(skeleton)
    for name, each in skeleton.coords.items():
        if name in encoding and each.ndim and each.size < _LABELS_PER_CHUNK:
            encoding[name]["chunks"] = (_LABELS_PER_CHUNK, *each.shape[1:])
    encoding |= {name: {"chunks": tuple(sides.values())} for name, sides in chunks.items()}
    store = MemoryStore()
    skeleton.to_zarr(store, compute=False, zarr_format=3, consolidated=False, encoding=encoding)
    return Keys(store, "", "")
