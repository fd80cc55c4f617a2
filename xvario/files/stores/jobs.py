"""Runs a job that writes Zarr: claims the place, and then creates a result or appends to one."""

import contextlib
from dataclasses import replace
from pathlib import Path

import xarray as xr
from dask.base import tokenize

from xvario.files.location import Location
from xvario.files.stores import appending, creating, folders, root
from xvario.files.stores.claims import Claim, claimed
from xvario.files.stores.creating import Job
from xvario.files.stores.journal import Journal
from xvario.files.stores.keys import METADATA, Keys


def write(
    dataset: xr.Dataset,
    place: object,
    *,
    append: str | None,
    overwrite: bool,
    resume: bool,
    name: str | None,
) -> None:
    """Write to a `Location` or to a store. The job's `name` is by default dask's token of it."""
    job = Job(
        overwrite=overwrite,
        resume=resume,
        append=append,
        fingerprint=name or str(tokenize(dataset)),
    )
    keys = Keys.at(place) if isinstance(place, Location) else Keys.of(place)
    path = place.local if isinstance(place, Location) else None
    if path and not (append and root.holds_result(keys)):
        _write_folder(dataset, path.absolute(), keys, job)
    else:
        _write_in_place(dataset, keys, job)


def _write_in_place(dataset: xr.Dataset, keys: Keys, job: Job) -> None:
    with claimed(keys) as claim:
        root.recover(keys)
        if job.append and root.holds_result(keys):
            appending.append(dataset, keys, job.append, job.fingerprint, claim)
        else:
            creating.create(dataset, keys, job, claim)


def _write_folder(dataset: xr.Dataset, path: Path, keys: Keys, job: Job) -> None:
    """Let the store grow in ``<path>.partial``, and move it to `path` when it is whole."""
    workspace = folders.PartialFolder(path)
    workspace.check_is_ours()
    try:
        with claimed(replace(Keys.at(Location.of(workspace.folder)), label=keys.label)) as claim:
            workspace.recover()
            # A result may have appeared since the destination was checked.
            if not root.holds_result(keys):
                _build_and_move(dataset, workspace, job, [claim])
            elif job.append:
                _write_in_place(dataset, keys, job)
            elif job.overwrite:
                with claimed(keys) as claim_on_old:  # or steps could be appended to it, and lost
                    _build_and_move(dataset, workspace, job, [claim, claim_on_old])
            else:
                raise FileExistsError(
                    f"{path} exists already. Choose another name, or pass overwrite=True."
                )
    finally:
        with contextlib.suppress(OSError):  # it stays if it holds an interrupted job
            workspace.folder.rmdir()


def _build_and_move(
    dataset: xr.Dataset, workspace: folders.PartialFolder, job: Job, claims: list[Claim]
) -> None:
    """Build the store under the first of the `claims`, and move it if all of them still hold."""
    keys = replace(Keys.at(Location.of(workspace.store)), label=str(workspace.folder))
    if Journal(keys).read() is None:
        workspace.discard_store()
    (workspace.store / METADATA).unlink(missing_ok=True)  # a job was cut off at its very end
    creating.create(dataset, keys, job, claims[0])
    for claim in claims:
        claim.check()
    workspace.move_into_place()
