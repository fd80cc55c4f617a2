"""Writes netCDF from this process alone: HDF5 takes one writer, and workers may see other disks."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from xvario.files.blocks import computed, pieces_of
from xvario.inputs.coordinates import bounds_names
from xvario.inputs.metadata import time_encodings
from xvario.runtime.chunks import is_lazy
from xvario.runtime.execution import compute


class _DeferringWriter:
    """Takes the place of xarray's writer of arrays, and keeps the lazy ones for later."""

    def __init__(self) -> None:
        self.sources: dict[str, xr.Variable] = {}
        self.targets: dict[str, xr.backends.BackendArray] = {}

    def add(self, source: np.ndarray, target: xr.backends.BackendArray) -> None:
        """Take one encoded variable from xarray, with the array in the file that it is to fill."""
        if is_lazy(source) and source.ndim:
            name = target.variable_name  # type: ignore[attr-defined]
            dims = target.get_array().dimensions  # type: ignore[attr-defined]
            self.sources[name] = xr.Variable(dims, source)
            self.targets[name] = target
        else:
            target[...] = compute("writing", source)  # type: ignore[index]


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write the header and the values in memory, and then the lazy values block by block."""
    writer = _DeferringWriter()
    with _failures_as_os_errors(path):
        store = xr.backends.NetCDF4DataStore.open(path, mode="w")
        with contextlib.closing(store):
            _by_conventions(dataset).dump_to_store(store, writer=writer)
            sources = writer.sources.items()
            pieces = [piece for name, source in sources for piece in pieces_of(name, source)]
            for piece, values in computed(pieces):
                writer.targets[piece.name][piece.region] = values  # type: ignore[index]


@contextlib.contextmanager
def _failures_as_os_errors(path: Path) -> Iterator[None]:
    """Explain the bare `RuntimeError` that netCDF raises for a full disk."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF: HDF error"):
            raise
        raise OSError(
            f"{path.name} could not be written whole ({error}). Is the disk full? Nothing was "
            "replaced."
        ) from error


def _by_conventions(dataset: xr.Dataset) -> xr.Dataset:
    """Give flags their variable's type, and axes and their bounds no fill value, as CF asks."""
    dataset = dataset.copy()
    for name, encoding in time_encodings(dataset).items():
        if "units" not in dataset.variables[name].encoding:
            dataset.variables[name].encoding = encoding
    for name, variable in dataset.variables.items():
        flags = variable.attrs.get("flag_values")
        if isinstance(flags, list) and variable.dtype.kind in "iuf":
            variable.attrs["flag_values"] = np.asarray(flags).astype(variable.dtype)
        if name in dataset.dims or name in bounds_names(dataset):
            variable.encoding.setdefault("_FillValue", None)
    return dataset
