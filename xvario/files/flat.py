"""Writes a result as one flat table, with a row for each combination of its labels."""

import math
import re
from pathlib import Path

import pandas as pd
import xarray as xr

from xvario.files.features import write_vectors
from xvario.inputs.metadata import without_bounds
from xvario.runtime.errors import require
from xvario.runtime.execution import compute
from xvario.runtime.memory import ensure_fits

_BYTES_PER_CELL = 8.0
_COPIES = 4  # the arrays, their broadcast, the frame, and the writer's own


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    table = _as_table(dataset)
    for name in table:
        if table[name].dtype.kind == "O":
            table[name] = table[name].map(_without_formula)
    table.rename(columns=_without_formula).to_csv(path, index=False)


def write_features(dataset: xr.Dataset, path: Path) -> None:
    """Write a GeoPackage or GeoParquet. A variogram, which has no places, becomes plain Parquet."""
    if "lag" not in dataset.dims:
        _ensure_table_fits(without_bounds(dataset))
        write_vectors(compute("writing", dataset), path)
    elif path.suffix.lower() == ".parquet":
        require("pyarrow", "tables")
        _as_table(dataset).to_parquet(path, index=False)
    else:
        raise ValueError("A variogram has no places. Write it to .nc, .csv or .parquet.")


def _ensure_table_fits(dataset: xr.Dataset) -> None:
    size = _BYTES_PER_CELL * len(dataset.variables) * math.prod(dataset.sizes.values())
    ensure_fits(size, "The table", "Write .zarr or .nc instead.", copies=_COPIES, in_task=False)


def _as_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Compute the result, and make a column of each coordinate and then of each variable."""
    dataset = without_bounds(dataset)
    _ensure_table_fits(dataset)
    holders = [name for name, label in dataset.coords.items() if _only_holds_attributes(label)]
    loaded = compute("writing", dataset.drop_vars(holders))
    dims = list(dict.fromkeys(dim for array in loaded.data_vars.values() for dim in array.dims))
    table = loaded.to_dataframe(dims) if dims else loaded.expand_dims("row").to_dataframe()
    table = table.reset_index()
    return table[[name for name in (*loaded.coords, *loaded.data_vars) if name in table]]


def _only_holds_attributes(label: xr.DataArray) -> bool:
    """Recognise a grid mapping or the like: a single integer that has attributes but no unit."""
    is_single_integer = label.ndim == 0 and label.dtype.kind == "i"
    return is_single_integer and bool(label.attrs) and "units" not in label.attrs


def _without_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell):
        return f"'{cell}"
    return cell
