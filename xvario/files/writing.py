"""Writing results so that nothing is lost, and nothing half-written looks complete."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from xvario.files.features import write_vectors
from xvario.files.geotiff import write_geotiff
from xvario.files.location import Location, StorageOptions
from xvario.files.netcdf import write_netcdf
from xvario.inputs.metadata import CONVENTIONS, without_bounds
from xvario.runtime.errors import listing, require
from xvario.runtime.execution import compute
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Foreign

SUFFIXES = (".zarr", ".nc", ".tif", ".tiff", ".parquet", ".gpkg", ".csv")


def write(
    result: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str] | Foreign = None,
    storage_options: StorageOptions = None,
    *,
    append: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    fingerprint: str | None = None,
    where: str | os.PathLike[str] | Foreign = None,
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
        of a lazy result is never computed. Another grid, model or unit is refused.
    overwrite
        Replace an existing result, once the new one is complete; and discard an interrupted one.
    resume
        Continue an interrupted Zarr job, skipping its finished blocks.
    fingerprint
        Text that identifies the job, which must match to resume. By default dask's token of it.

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
    given: Foreign = path if where is None else where
    dataset = _as_dataset(result, append)
    if append and overwrite:
        raise ValueError("append keeps a result and overwrite=True replaces it. Choose one.")
    if isinstance(given, Mapping) and hasattr(given, "fs"):  # a mapper of fsspec
        given = require("zarr.storage", "all").FsspecStore.from_mapper(given)
    if not isinstance(given, str | os.PathLike | Location) and not hasattr(given, "protocol"):
        _write_zarr(dataset, given, append, overwrite, resume, fingerprint)
        return
    location = Location.of(given, storage_options)
    with location.guarded():
        check_destination(location, overwrite or bool(append))
        if location.suffix == ".zarr":
            _write_zarr(dataset, location, append, overwrite, resume, fingerprint)
        elif resume or append:
            raise ValueError(
                f"Only a Zarr job can {'resume' if resume else 'append'}. Give the output a name "
                "that ends in .zarr."
            )
        else:
            with location.replacing() as scratch:
                _WRITERS[location.suffix](dataset, scratch)


def check_destination(
    location: Location, overwrite: bool, suffixes: tuple[str, ...] = SUFFIXES
) -> None:
    path = location.local
    if location.suffix not in suffixes:
        raise ValueError(f"The name {location.name!r} must end in one of {listing(suffixes)}.")
    if location.is_web:
        raise ValueError(f"{location} is on a web server, which takes no files. Use s3:// or such.")
    if path and not path.absolute().parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.absolute().parent)!r} to write {path.name!r} in."
        )
    with location.guarded():
        is_taken = path.exists() if path else location.is_file() or is_zarr_result(location)
    if is_taken and not overwrite:
        raise FileExistsError(
            f"{location} exists already. Choose another name, or pass overwrite=True."
        )
    if path and path.is_dir() and any(path.iterdir()) and not is_zarr_result(location):
        raise FileExistsError(f"{path} is a folder and not a Zarr store, so it is not overwritten.")


def is_zarr_result(location: Location) -> bool:
    return any((location / root).is_file() for root in ("zarr.json", ".zgroup"))


def _as_dataset(result: xr.Dataset | xr.DataArray, append: str | None) -> xr.Dataset:
    if isinstance(result, xr.DataArray):
        result = without_bounds(result.to_dataset(name=result.name or "value"))
        result = result.assign_attrs(Conventions=CONVENTIONS)
    if not isinstance(result, xr.Dataset):
        raise TypeError(
            f"A result is a Dataset or a DataArray, not {type(result).__name__}. Write a model "
            "with to_json, and a DataTree node by node."
        )
    if append is None:
        return result
    if append in result.coords and result[append].ndim == 0:  # one step, which was selected
        bounds = {result[append].attrs.get("bounds")} & set(result.coords)
        result = result.reset_coords(bounds).expand_dims(append).set_coords(bounds)
    if append not in result.indexes:
        raise ValueError(
            f"append={append!r} must name a dimension with labels. Those are "
            f"{listing(result.indexes)}."
        )
    if result.indexes[append].has_duplicates or pd.isna(result[append].values).any():
        raise ValueError(f"{append!r} has repeated or missing labels, so steps cannot be matched.")
    return result


def _write_zarr(
    dataset: xr.Dataset,
    where: Location | Foreign,
    append: str | None,
    overwrite: bool,
    resume: bool,
    fingerprint: str | None,
) -> None:
    from xvario.files.stores import appending, creating  # Zarr is slow to import
    from xvario.files.stores.keys import Keys

    keys = Keys.at(where) if isinstance(where, Location) else Keys.of(where)
    fingerprint = fingerprint or str(tokenize(dataset))
    if append and any(root in keys for root in creating.ROOTS):
        appending.append(dataset, keys, append, fingerprint)
        return
    start = creating.Start(
        overwrite=overwrite, resume=resume, append=append, fingerprint=fingerprint
    )
    if isinstance(where, Location) and where.local:
        creating.in_folder(dataset, where.local.absolute(), start)
    else:
        creating.in_store(dataset, keys, start)


def _ensure_table_fits(dataset: xr.Dataset) -> None:
    size = 8.0 * len(dataset.variables) * np.prod(list(dataset.sizes.values()), dtype=float)
    ensure_fits(size, "The table", "Write .zarr or .nc instead.", copies=4, in_task=False)


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    _ensure_table_fits(dataset := without_bounds(dataset))
    dataset = dataset.drop_vars(
        [
            name
            for name, each in dataset.coords.items()
            if not each.ndim and each.attrs and each.dtype.kind == "i" and "units" not in each.attrs
        ]
    )
    dims = list(dict.fromkeys(dim for each in dataset.data_vars.values() for dim in each.dims))
    loaded = compute("writing", dataset)
    table = (
        loaded.to_dataframe(dims) if dims else loaded.expand_dims("row").to_dataframe()
    ).reset_index()
    return table[[name for name in (*dataset.coords, *dataset.data_vars) if name in table]]


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    table = _as_table(dataset)
    for name in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
        table[name] = table[name].map(_inert)
    table.rename(columns=_inert).to_csv(path, index=False)


def _write_features(dataset: xr.Dataset, path: Path) -> None:
    if "lag" not in dataset.dims:
        _ensure_table_fits(without_bounds(dataset))
        write_vectors(compute("writing", dataset), path)
    elif path.suffix.lower() == ".parquet":
        require("pyarrow", "tables")
        _as_table(dataset).to_parquet(path, index=False)
    else:
        raise ValueError("A variogram has no places. Write it to .nc, .csv or .parquet.")


_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".nc": write_netcdf,
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
    ".parquet": _write_features,
    ".gpkg": _write_features,
    ".csv": _write_csv,
}
