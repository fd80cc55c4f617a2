"""Writes results so that nothing is lost, and nothing half-written looks complete."""

import contextlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import pandas as pd
import xarray as xr

from xvario.files.flat import write_csv, write_features
from xvario.files.geotiff import write_geotiff
from xvario.files.location import Location, StorageOptions
from xvario.files.netcdf import write_netcdf
from xvario.inputs.metadata import CONVENTIONS, without_bounds
from xvario.runtime.errors import listing
from xvario.runtime.query_planning import refuse_query_planning_for

if TYPE_CHECKING:
    from zarr.storage import StoreLike

Destination: TypeAlias = "str | os.PathLike[str] | Location | StoreLike | None"

_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".nc": write_netcdf,
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
    ".parquet": write_features,
    ".gpkg": write_features,
    ".csv": write_csv,
}
SUFFIXES = (".zarr", *_WRITERS)

# What GDAL and SQLite add to a file's name for the files that they keep beside it: statistics,
# overviews, masks and pending changes. They would apply those of an old file to its successor.
_SIDE_FILES = {
    ".tif": (".aux.xml", ".ovr", ".msk"),
    ".tiff": (".aux.xml", ".ovr", ".msk"),
    ".nc": (".aux.xml",),
    ".gpkg": ("-wal", "-shm", "-journal"),
}


def write(
    result: xr.Dataset | xr.DataArray,
    path: Destination = None,
    storage_options: StorageOptions = None,
    *,
    append: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    fingerprint: str | None = None,
    where: Destination = None,
) -> None:
    """Compute a result and store it, block by block. It can be opened only once it is whole.

    Parameters
    ----------
    result
        What to store. A DataArray without a name is called ``value``.
    path, where
        A path in a folder that exists, a URL such as ``s3://bucket/rain.zarr``, or a Zarr store.
        The suffix chooses the format: ``.zarr``, ``.nc``, ``.tif`` (cloud-optimised), ``.parquet``
        (GeoParquet), ``.gpkg`` or ``.csv``. Commit a session of Icechunk afterwards. The two
        names mean the same.
    storage_options
        For the file system of fsspec that the URL names, such as ``endpoint_url`` and ``key``.
    append
        A dimension, such as ``"time"``. The steps that a Zarr result lacks are added, and the rest
        of a lazy result is never computed. Another grid, model, unit or setting is refused.
    overwrite
        Replace an existing result, once the new one is complete; and discard an interrupted one.
    resume
        Continue an interrupted Zarr job, skipping its finished blocks.
    fingerprint
        Text that identifies the job, which must match to resume. By default dask's token of it.
        The files that the job reads must be unchanged in any case.

    Returns
    -------
    None

    Examples
    --------
    >>> import pathlib, tempfile, xarray as xr, xvario as xv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "zinc.csv")
    ...     xv.write(xr.DataArray([1.5, 2.5], {"x": [0, 1]}, name="zinc"), path)
    ...     path.read_text().split()
    ['x,zinc', '0,1.5', '1,2.5']
    """
    if (where is None) == (path is None):
        raise TypeError("Say where to write the result, once: xv.write(result, 'map.nc').")
    if append and overwrite:
        raise ValueError("append keeps a result and overwrite=True replaces it. Choose one.")
    destination = path if where is None else where
    dataset = _as_dataset(result)
    refuse_query_planning_for(dataset)
    if append is not None:
        dataset = _along(dataset, append)

    def write_zarr(place: "Location | StoreLike") -> None:
        from xvario.files.stores import jobs  # Zarr is slow to import

        jobs.write(
            dataset, place, append=append, overwrite=overwrite, resume=resume, name=fingerprint
        )

    if not _is_path(destination):
        write_zarr(destination)
        return
    location = Location.of(destination, storage_options)
    with location.guarded():
        check_destination(location, overwrite or bool(append))
        if location.suffix == ".zarr":
            write_zarr(location)
        elif resume or append:
            raise ValueError(
                f"Only a Zarr job can {'resume' if resume else 'append'}. Give the output a name "
                "that ends in .zarr."
            )
        else:
            _write_file(dataset, location, overwrite)


def _is_path(destination: object) -> "TypeGuard[str | os.PathLike[str] | Location]":
    """Tell a path or URL from a store. A path of universal_pathlib has a `protocol`."""
    if isinstance(destination, Mapping):
        return False
    return isinstance(destination, str | os.PathLike | Location) or hasattr(destination, "protocol")


def _write_file(dataset: xr.Dataset, location: Location, overwrite: bool) -> None:
    with location.replacing(overwrite) as scratch:
        _WRITERS[location.suffix](dataset, scratch)
    if overwrite:
        for ending in _SIDE_FILES.get(location.suffix, ()):
            with contextlib.suppress(PermissionError):  # a key may be allowed only to write
                location.sibling(location.name + ending).remove()


def check_destination(
    location: Location, overwrite: bool, suffixes: tuple[str, ...] = SUFFIXES
) -> None:
    """Refuse, before any work is done, a place that cannot or must not be written to."""
    path = location.local
    if location.suffix not in suffixes:
        raise ValueError(f"The name {location.name!r} must end in one of {listing(suffixes)}.")
    if location.is_web:
        raise ValueError(f"{location} is on a web server, which takes no files. Use s3:// or such.")
    if path and not path.absolute().parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.absolute().parent)!r} to write {path.name!r} in."
        )
    if not overwrite and _is_taken(location):
        raise FileExistsError(
            f"{location} exists already. Choose another name, or pass overwrite=True."
        )
    if path and path.is_dir() and any(path.iterdir()) and not is_zarr_result(location):
        raise FileExistsError(f"{path} is a folder and not a Zarr store, so it is not overwritten.")


def _is_taken(location: Location) -> bool:
    """Tell whether a result is there. In an object store, an unfinished Zarr job is none."""
    if location.local:
        return location.exists()
    try:
        return location.is_file() or is_zarr_result(location)
    except PermissionError as error:
        raise PermissionError(
            f"{location} may exist already, but it cannot be looked at ({error}). Use credentials "
            "that may read and list it, or pass overwrite=True."
        ) from None


def is_zarr_result(location: Location) -> bool:
    """Tell whether the root of a Zarr group, of format 3 or 2, is there."""
    return any((location / root).is_file() for root in ("zarr.json", ".zgroup"))


def _as_dataset(result: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(result, xr.DataArray):
        dataset = without_bounds(result.to_dataset(name=result.name or "value"))
        return dataset.assign_attrs(Conventions=CONVENTIONS)
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"A result is a Dataset or a DataArray, not {type(result).__name__}. Write a model "
            "with to_json, and a DataTree node by node."
        )
    return result


def _along(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """Check that the steps along `dim` have labels. One selected step gets its dimension back."""
    if dim in dataset.coords and dataset[dim].ndim == 0:
        bounds = {dataset[dim].attrs.get("bounds")} & set(dataset.coords)
        dataset = dataset.reset_coords(bounds).expand_dims(dim).set_coords(bounds)
    if dim not in dataset.indexes:
        raise ValueError(
            f"append={dim!r} must name a dimension with labels. Those are "
            f"{listing(dataset.indexes)}."
        )
    if dataset.indexes[dim].has_duplicates:
        raise ValueError(f"{dim!r} has repeated labels, so steps cannot be matched.")
    if pd.isna(dataset[dim].values).any():
        raise ValueError(f"{dim!r} has missing labels, so steps cannot be matched.")
    return dataset
