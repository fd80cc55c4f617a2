"""Attributes and coordinates of results, in forms that netCDF and Zarr both store."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.space import Plane, Space, Sphere
from xvario.inputs import units
from xvario.inputs.geometries import as_text
from xvario.runtime.types import Attrs
from xvario.version import __version__

# The layout of stored results. Raise it, and keep reading the older ones, when that changes.
RESULT_FORMAT = 1

# These describe how the input was stored or what it held, and are untrue of a result.
_STALE = {
    "_FillValue", "missing_value", "scale_factor", "add_offset", "valid_range", "valid_min",
    "valid_max", "actual_range", "coordinates", "grid_mapping", "ancillary_variables", "bounds",
    "cell_measures", "flag_values", "flag_meanings",
}  # fmt: skip


def storable(attrs: Mapping[Any, object]) -> Attrs:
    """Strings, finite numbers and flat lists of numbers. None is left out."""
    return {str(key): _plain(value) for key, value in attrs.items() if value is not None}


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        numeric = value and all(isinstance(_plain(each), int | float) for each in value)
        return [_plain(each) for each in value] if numeric else ", ".join(map(str, value))
    if isinstance(value, int):
        return int(value)
    return value if isinstance(value, float) and np.isfinite(value) else str(value)


def settings(**recorded: object) -> Attrs:
    return storable({"xvario_version": __version__, "xvario_format": RESULT_FORMAT, **recorded})


def check_format(result: xr.Dataset | xr.DataArray) -> None:
    if result.attrs.get("xvario_format", RESULT_FORMAT) > RESULT_FORMAT:
        raise ValueError(
            f"This result has format {result.attrs['xvario_format']}, but this version of xvario "
            f"reads formats up to {RESULT_FORMAT}. Upgrade xvario."
        )


def space_settings(space: Space) -> Attrs:
    return {
        "spatial_coordinates": space.names,
        "geometry": space.kind,
        "spatial_dimensions": space.ndim,
        "distance_units": space.units,
        "vertical_units": space.own_vertical_units,
    }


def recorded_space(result: xr.Dataset) -> Space:
    """The space of a variogram, as far as its attributes tell."""
    if result.attrs.get("geometry") == Sphere.kind:
        names = ("lon", "lat", "vertical")[: 2 + ("vertical_lag" in result.coords)]
        return Sphere(names, own_vertical_units=result.attrs.get("vertical_units"))
    ndim = int(result.attrs.get("spatial_dimensions", 2 if "azimuth" in result.coords else 1))
    return Plane(("x", "y", "z")[:ndim] if ndim <= 3 else ("x",) * ndim)


def inherited(attrs: Mapping[Any, object]) -> Attrs:
    return storable({key: value for key, value in attrs.items() if key not in _STALE})


def variance_attrs(long_name: str, unit: str | None) -> Attrs:
    return storable({"long_name": long_name, "units": unit and units.squared(str(unit))})


def clean_labels(labels: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """Coordinates without the chunking and packing of the file that they came from."""
    cleaned = {}
    for name, variable in labels.items():
        variable = as_text(variable).copy(deep=False)
        if isinstance(variable.dtype, pd.IntervalDtype):
            variable = xr.Variable(variable.dims, variable.values.astype(str), variable.attrs)
        if variable.dtype.kind == "U":  # Zarr has no fixed-width strings
            variable = variable.copy(data=variable.data.astype(object))
        variable.attrs = storable({k: v for k, v in variable.attrs.items() if k != "bounds"})
        variable.encoding = {}
        cleaned[name] = variable
    return cleaned
