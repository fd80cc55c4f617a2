"""Writing results so that nothing is lost, and nothing half-written looks complete."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr
from dask.base import tokenize

from xvario.runtime.chunks import block_indices, block_slices, is_lazy, regular_chunks
from xvario.runtime.errors import listing
from xvario.runtime.execution import compute
from xvario.runtime.graph import Graph, token
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array

SUFFIXES = (".zarr", ".nc", ".csv")


def check_destination(path: Path, overwrite: bool, suffixes: tuple[str, ...] = SUFFIXES) -> None:
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"The name {path.name!r} must end in one of {listing(suffixes)}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(path.parent)!r} to write {path.name!r} in."
        )
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists already. Choose another name, or pass overwrite=True."
        )
    if (
        path.is_dir()
        and any(path.iterdir())
        and not any((path / each).exists() for each in ("zarr.json", ".zgroup"))
    ):
        raise FileExistsError(f"{path} is a folder and not a Zarr store, so it is not overwritten.")


def _partial(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once it is written."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write(
    result: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    resume: bool = False,
    fingerprint: str | None = None,
) -> None:
    """Compute a result and store it as ``.zarr``, ``.nc`` or ``.csv``. It appears only when whole.

    A Zarr store grows in the folder ``<path>.partial``, which an interruption leaves behind.

    Parameters
    ----------
    result
        What to store. A DataArray without a name is called ``value``.
    path
        Where, in a folder that exists. The suffix chooses the format.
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
    path = Path(path).expanduser().absolute()
    check_destination(path, overwrite)
    dataset = (
        result.to_dataset(name=result.name or "value")
        if isinstance(result, xr.DataArray)
        else result
    )
    if path.suffix.lower() == ".zarr":
        _write_zarr(dataset, path, overwrite, resume, fingerprint or tokenize(dataset))
        return
    if resume:
        raise ValueError("Only a Zarr job can resume. Give the output a name that ends in .zarr.")
    with replacing(path) as scratch:
        if path.suffix.lower() == ".csv":
            _write_csv(dataset, scratch)
        elif is_lazy(*dataset.variables.values()):
            compute("writing", dataset.to_netcdf(scratch, engine="netcdf4", compute=False))
        else:
            dataset.to_netcdf(scratch, engine="netcdf4")


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    size = 8.0 * len(dataset.variables) * np.prod(list(dataset.sizes.values()), dtype=float)
    ensure_fits(size, "The table", "Write .zarr or .nc instead.", copies=4, in_task=False)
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
    table = table[[name for name in (*dataset.coords, *dataset.data_vars) if name in table]]
    for name in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
        table[name] = table[name].map(_inert)
    table.rename(columns=_inert).to_csv(path, index=False)


def _write_zarr(
    dataset: xr.Dataset, path: Path, overwrite: bool, resume: bool, fingerprint: str
) -> None:
    folder = _partial(path)
    store, done, stamp, root = (
        folder / "store",
        folder / "done",
        folder / "fingerprint",
        folder / "root.json",
    )
    lazy = {
        str(k): v
        for k, v in dataset.variables.items()
        if is_lazy(v) and v.ndim and v.dtype.kind in "iuf"
    }
    lazy = {
        k: v.chunk({d: regular_chunks(sum(c), max(c)) for d, c in v.chunksizes.items()})
        for k, v in lazy.items()
    }
    fingerprint = tokenize(fingerprint, {name: variable.chunks for name, variable in lazy.items()})
    if resume and stamp.exists():
        if stamp.read_text() != fingerprint:
            raise ValueError(
                f"{folder} is from a job with other inputs or settings. Pass overwrite=True "
                "without resume to start again."
            )
    else:
        if stamp.exists() and not overwrite:
            raise FileExistsError(
                f"{folder} holds an interrupted job. Pass resume=True to finish it, or "
                "overwrite=True to start again."
            )
        if folder.exists() and not {each.name for each in folder.iterdir()} <= {
            "store",
            "done",
            "fingerprint",
            "root.json",
            "old",
        }:
            raise FileExistsError(f"{folder} is in the way, and is not an interrupted job.")
        shutil.rmtree(folder, ignore_errors=True)
        done.mkdir(parents=True)
        skeleton = (
            dataset.drop_vars(lazy)
            .compute()
            .assign(lazy)
            .set_coords(list(dataset.coords))
            .drop_encoding()
        )
        skeleton.to_zarr(store, compute=False, zarr_format=3, consolidated=False)
        (store / "zarr.json").replace(root)  # without its root, the store cannot be opened
        stamp.write_text(fingerprint)
    _store_blocks(lazy, store, done)
    shutil.copy(root, store / "zarr.json")
    if path.exists():
        path.replace(folder / "old")
    store.replace(path)
    shutil.rmtree(folder)


def _store_blocks(variables: dict[str, xr.Variable], store: Path, done: Path) -> None:
    graph, finished, tasks = (
        Graph("store", token(False)),
        {each.name for each in done.iterdir()},
        [],
    )
    for number, (name, variable) in enumerate(variables.items()):
        blocks, slices = graph.blocks(variable.data), block_slices(variable.data.chunks)
        for index in block_indices(variable.data.chunks):
            marker = "-".join(map(str, (number, *index)))
            if marker not in finished:
                region = tuple(along[i] for along, i in zip(slices, index, strict=True))
                tasks.append(
                    graph.add(
                        _store_block, str(store / name), region, str(done / marker), blocks(index)
                    )
                )
    if tasks:
        stored = graph.finish({(index,): task for index, task in enumerate(tasks)})
        compute("writing", stored.astype(bool))


def _store_block(array: str, region: tuple[slice, ...], marker: str, block: Array) -> Array:
    import zarr

    zarr.open_array(array, mode="r+")[region] = block
    Path(marker).touch()
    return np.ones(1, bool)
