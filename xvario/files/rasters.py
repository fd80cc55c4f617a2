"""Cloud-optimised GeoTIFF. A band holds one variable at one step, and its name says which."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files.location import Location
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import require


def open_geotiff(location: Location, chunks: int | None) -> xr.Dataset:
    """Named bands become variables; others become one, which is named for the file."""
    rioxarray, rasterio = require("rioxarray", "raster"), require("rasterio", "raster")
    source = location.local or location.open()
    with rasterio.open(location.local or location.open()) as raster:
        names, stated, transform = raster.descriptions, raster.units, raster.transform
        tags = [raster.tags(band) for band in raster.indexes]
    if transform.b or transform.d:
        raise ValueError(f"{location} is rotated. Warp it to north up first, as with gdalwarp.")
    bands = rioxarray.open_rasterio(
        source,
        mask_and_scale=True,
        chunks=chunks and {"band": 1, "y": chunks, "x": chunks},
    ).drop_attrs(deep=False)
    bands = bands if is_lazy(bands) else bands.load()
    if bands.rio.crs is None:
        bands = bands.drop_vars("spatial_ref", errors="ignore")
    found: dict[str, list[tuple[int, dict[str, str]]]] = defaultdict(list)
    for number, text in enumerate(names):
        name, *steps = re.split(r" (?=\w+=)", text or location.name.rpartition(".")[0])
        found[name].append((number, dict(step.split("=", 1) for step in steps)))
    variables = {}
    for name, members in found.items():
        first = members[0][0]
        attrs = {k: v for k, v in tags[first].items() if k in ("long_name", "standard_name")}
        attrs |= {"units": stated[first]} if stated[first] else {}
        layer = bands.isel(band=[number for number, _ in members]).assign_attrs(attrs)
        variables[name] = _over_steps(layer, pd.DataFrame([steps for _, steps in members]))
    return xr.Dataset(variables).drop_encoding()


def _over_steps(layer: xr.DataArray, steps: pd.DataFrame) -> xr.DataArray:
    if steps.empty or steps.isna().any(axis=None) or steps.duplicated().any():
        return layer.squeeze("band", drop=True) if layer.sizes["band"] == 1 else layer
    labels = {name: ("band", _typed(column)) for name, column in steps.items()}
    layer = layer.drop_vars("band").assign_coords(labels)
    if len(labels) == 1:
        return layer.swap_dims(band=steps.columns[0])
    return layer.set_index(band=list(labels)).unstack("band").transpose(*labels, ...)


def _typed(labels: pd.Series) -> np.ndarray:
    if (numbers := pd.to_numeric(labels, errors="coerce")).notna().all():
        return numbers.to_numpy()
    dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
    return dates.to_numpy() if dates.notna().all() else labels.to_numpy(object)
