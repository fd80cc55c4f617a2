"""Attributes and coordinates of results, in forms that netCDF and Zarr both store."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.space import Plane, Space, Sphere
from xvario.inputs import units
from xvario.inputs.coordinates import Locations, bounds_names
from xvario.inputs.geometries import as_text
from xvario.runtime.types import Attrs
from xvario.version import __version__

# The layout of stored results. Raise it, and keep reading the older ones, when that changes.
RESULT_FORMAT = 1

CONVENTIONS = "CF-1.11"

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


def axis_attrs(locations: Locations, index: int, *, is_axis: bool) -> Attrs:
    """What CF calls the first or second coordinate, as far as that is known."""
    space, found = locations.space, {"axis": "XY"[index]} if is_axis else {}
    if not {"long_name", "standard_name"}.intersection(locations.coordinates[index].attrs):
        found["long_name"] = space.names[index]  # or plots would show the standard name
    if isinstance(space, Sphere):
        name = ("longitude", "latitude")[index]
        if locations.rotated:
            return found | {"standard_name": f"grid_{name}", "units": "degrees"}
        return found | {"standard_name": name, "units": ("degrees_east", "degrees_north")[index]}
    if locations.mapping and locations.mapping.kind == space.kind and space.units in units.METRES:
        found |= {"standard_name": f"projection_{'xy'[index]}_coordinate", "units": space.units}
    return found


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
        if name == "time" and variable.dtype.kind == "M":
            variable.attrs.setdefault("standard_name", "time")
        variable.encoding = {}
        cleaned[name] = variable
    return cleaned


def cell_bounds(
    labels: Mapping[Hashable, xr.Variable], source: xr.Dataset
) -> dict[Hashable, xr.Variable]:
    """Those of the `labels` that have bounds in `source`, naming them again; and the bounds."""
    found: dict[Hashable, xr.Variable] = {}
    for name in (each for each in labels if each in source.variables):
        own, label = source.variables[name], labels[name].copy(deep=False)
        key = own.attrs.get("bounds") or own.encoding.get("bounds")
        bounds = source.variables.get(key)
        if bounds is not None and bounds.ndim == label.ndim + 1 and label.dims == own.dims:
            label.attrs["bounds"], bounds = key, bounds.transpose(*label.dims, ...)
            found |= {name: label, key: xr.Variable(bounds.dims, bounds.data)}
    for name, clock in time_encodings(xr.Dataset(coords=found)).items():
        found[name].encoding = clock  # or xarray counts a time and its bounds in two units
    return found


def without_bounds(result: xr.Dataset) -> xr.Dataset:
    """For a table or a plot, which has no room for the dimension of the bounds."""
    if not (names := bounds_names(result)):
        return result
    result = result.drop_vars(names, errors="ignore").copy()
    for each in result.variables.values():
        each.attrs.pop("bounds", None)
        each.encoding.pop("bounds", None)
    return result


def time_encodings(result: xr.Dataset) -> dict[Hashable, Attrs]:
    """Seconds, where all dates are whole ones. xarray's choice of days leaves no room for noon."""
    found = {}
    for name, each in result.coords.items():
        if each.dtype.kind not in "MO" or each.chunks or not each.size:
            continue
        values = each.values.ravel()
        if each.dtype.kind == "M":
            is_whole = (values.astype("datetime64[s]") == values).all()
        else:
            is_whole = all(hasattr(stamp, "calendar") and not stamp.microsecond for stamp in values)
        if is_whole:
            found[name] = {"units": "seconds since 1970-01-01", "dtype": np.dtype("float64")}
    return found
