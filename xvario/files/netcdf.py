"""netCDF, written by this process alone: HDF5 takes one writer, and workers may see other disks."""

from pathlib import Path

import numpy as np
import xarray as xr

from xvario.files.blocks import computed, pieces_of
from xvario.inputs.coordinates import bounds_names
from xvario.inputs.metadata import time_encodings
from xvario.runtime.chunks import is_lazy
from xvario.runtime.execution import compute


class _Blocks:
    """Takes the place of xarray's writer of arrays, and keeps the lazy ones for later."""

    def __init__(self) -> None:
        self.sources: dict[str, xr.Variable] = {}
        self.targets: dict[str, xr.backends.BackendArray] = {}

    def add(self, source: np.ndarray, target: xr.backends.BackendArray) -> None:
        if is_lazy(source) and source.ndim:
            name = target.variable_name  # type: ignore[attr-defined]
            dims = target.get_array().dimensions  # type: ignore[attr-defined]
            self.sources[name], self.targets[name] = xr.Variable(dims, source), target
        else:
            target[...] = compute("writing", source)  # type: ignore[index]


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    dataset, blocks = _by_conventions(dataset), _Blocks()
    store = xr.backends.NetCDF4DataStore.open(path, mode="w")
    try:
        dataset.dump_to_store(store, writer=blocks)
        pieces = [piece for item in blocks.sources.items() for piece in pieces_of(*item)]
        for piece, values in computed(pieces):
            blocks.targets[piece.name][piece.region] = values  # type: ignore[index]
    finally:
        store.close()


def _by_conventions(dataset: xr.Dataset) -> xr.Dataset:
    """CF wants flags of their variable's type, and no fill value in axes and their bounds."""
    dataset = dataset.copy()
    for name, clock in time_encodings(dataset).items():
        if "units" not in dataset.variables[name].encoding:
            dataset.variables[name].encoding = clock
    for name, each in dataset.variables.items():
        if isinstance(flags := each.attrs.get("flag_values"), list) and each.dtype.kind in "iuf":
            each.attrs["flag_values"] = np.asarray(flags).astype(each.dtype)
        if name in dataset.dims or name in bounds_names(dataset):
            each.encoding.setdefault("_FillValue", None)
    return dataset
