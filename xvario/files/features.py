"""Results as the features of GeoPackage and GeoParquet."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from xvario.files.frames import to_geodataframe
from xvario.inputs.metadata import storable
from xvario.runtime.errors import require
from xvario.runtime.types import Foreign

_ACROSS = ("quantile", "threshold", "class")  # a GIS wants these side by side, as columns


def as_features(dataset: xr.Dataset) -> Foreign:
    """A GeoDataFrame with a row for each place and step, and all labels as columns."""
    for dim in (dim for dim in _ACROSS if dim in dataset.indexes):
        columns = {
            f"{name}_{label:g}" if isinstance(label, float) else f"{name}_{label}": each.isel(
                {dim: index}, drop=True
            )
            for name, each in dataset.data_vars.items()
            if dim in each.dims
            for index, label in enumerate(dataset.indexes[dim])
        }
        dataset = dataset.drop_dims(dim).assign(columns)
    frame = to_geodataframe(dataset)
    frame = frame.reset_index([name for name in frame.index.names if name and name not in frame])
    frame = frame.reset_index(drop=True)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:  # such as dates of other calendars
        frame[name] = frame[name].map(str, na_action="ignore")
    return frame


def write_vectors(dataset: xr.Dataset, path: Path) -> None:
    """As GeoPackage or GeoParquet, by the suffix."""
    frame = as_features(dataset)
    if path.suffix.lower() == ".parquet":
        require("pyarrow", "tables")
        frame.attrs = storable(dataset.attrs)
        frame.to_parquet(path, index=False)
    else:
        notes = {str(key): str(value) for key, value in dataset.attrs.items()}
        layer = re.sub("^(?=gpkg|sqlite_)", "result_", path.stem)  # those are reserved
        # GDAL would take a column of this name for its own key, which may not repeat.
        key = "row_fid" if "fid" in map(str.lower, frame) else "fid"
        frame.to_file(path, driver="GPKG", layer=layer, index=False, layer_metadata=notes, FID=key)
