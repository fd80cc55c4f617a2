"""Attributes and coordinates of results, in forms that netCDF and Zarr both store."""

import itertools
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.space import Plane, Space, Sphere
from xvario.inputs import units
from xvario.inputs.coordinates import BOUNDS_ATTRS, Locations, bounds_names
from xvario.inputs.crs import find_grid_mapping
from xvario.inputs.geometries import FROM_GEOMETRY, as_text, height_name
from xvario.inputs.times import is_calendar
from xvario.inputs.valid_range import without_valid_range
from xvario.runtime.types import Attrs
from xvario.version import __version__

# The layout of stored results. Raise it, and keep reading the older ones, when that changes.
RESULT_FORMAT = 1

CONVENTIONS = "CF-1.11"

# The attributes by which CF refers to other variables. A result has those only by chance.
_REFERENCES = {
    "ancillary_variables",
    "cell_measures",
    "compress",
    "coordinate_interpolation",
    "coordinates",
    "formula_terms",
    "geometry",
    "grid_mapping",
    "location_index_set",
    "mesh",
    "nodes",
    "quantization",
    *BOUNDS_ATTRS,
}
# These mean something only beside such a reference.
_DEPENDENT_ON = {
    "location": "mesh",
    "quantization_nsb": "quantization",
    "quantization_nsd": "quantization",
}
# These say how the input was stored or where it lay, and are untrue of a result.
_OF_STORAGE = {
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "_ChunkSizes",
    "unpacked_valid_range",
    "flag_values",
    "flag_masks",
    "flag_meanings",
    "nodatavals",
    "scales",
    "offsets",
    "esri_pe_string",
    FROM_GEOMETRY,
}
# Summaries of the input's values, as GDAL, CF, GrADS, GRIB decoders and others name them.
_STATISTICS = re.compile(
    r"statistics_.*|histogram|((actual|data|observed|grib)_?)(range|min|max|mean|minimum|maximum)"
    r"|v?(min|max)|(min|max|minimum|maximum|mean)(_?val(ue)?)?",
    re.IGNORECASE,
)


def storable(attrs: Mapping[Any, object]) -> Attrs:
    """Reduce attributes to strings, finite numbers and flat lists of numbers, leaving out None."""
    return {str(key): _storable_value(value) for key, value in attrs.items() if value is not None}


def _storable_value(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        items = [_storable_value(item) for item in value]
        is_numeric = items and all(isinstance(item, int | float) for item in items)
        return items if is_numeric else ", ".join(map(str, value))
    if isinstance(value, int):
        return int(value)  # netCDF has no booleans
    if isinstance(value, float) and np.isfinite(value):
        return value
    return str(value)


def settings(**recorded: object) -> Attrs:
    """Return the attributes of a result: these settings, and the version that made it."""
    return storable({"xvario_version": __version__, "xvario_format": RESULT_FORMAT, **recorded})


def check_format(result: xr.Dataset | xr.DataArray) -> None:
    """Refuse a result that a later version has stored in a newer layout."""
    if result.attrs.get("xvario_format", RESULT_FORMAT) > RESULT_FORMAT:
        raise ValueError(
            f"This result has format {result.attrs['xvario_format']}, but this version of xvario "
            f"reads formats up to {RESULT_FORMAT}. Upgrade xvario."
        )


def space_settings(space: Space) -> Attrs:
    """Return what a result records of its space."""
    return {
        "spatial_coordinates": space.names,
        "geometry": space.kind,
        "spatial_dimensions": space.ndim,
        "distance_units": space.units,
        "vertical_units": space.own_vertical_units,
    }


def recorded_space(result: xr.Dataset) -> Space:
    """Rebuild the space of a variogram, as far as its attributes tell."""
    if result.attrs.get("geometry") == Sphere.kind:
        names = ("lon", "lat", "vertical") if "vertical_lag" in result.coords else ("lon", "lat")
        return Sphere(names, own_vertical_units=result.attrs.get("vertical_units"))
    least_ndim = 2 if "azimuth" in result.coords else 1
    ndim = int(result.attrs.get("spatial_dimensions", least_ndim))
    return Plane(("x", "y", "z")[:ndim] if ndim <= 3 else ("x",) * ndim)


def inherited(attrs: Mapping[Any, object]) -> Attrs:
    """Return those of an input's attributes that are also true of what is predicted from it."""
    kept = without_statistics(_without_references(attrs, present=()))
    return storable({key: value for key, value in kept.items() if key not in _OF_STORAGE})


def without_statistics(attrs: Mapping[Any, object]) -> Attrs:
    """Leave out the attributes that summarise or bound the values, for other values."""
    kept = without_valid_range(attrs)
    return {key: value for key, value in kept.items() if not _STATISTICS.fullmatch(str(key))}


def _without_references(attrs: Mapping[Any, object], present: Collection[Hashable]) -> Attrs:
    """Leave out the attributes that name any variable other than those `present`."""
    broken = set()
    for key in _REFERENCES.intersection(attrs):
        # A word with a colon is the role of the names after it, as in "area: cell_area".
        names = [word for word in str(attrs[key]).split() if not word.endswith(":")]
        if not names or not all(name in present for name in names):
            broken.add(key)
    return {
        key: value
        for key, value in attrs.items()
        if key not in broken and _DEPENDENT_ON.get(key) not in broken
    }


def variance_attrs(long_name: str, unit: str | None) -> Attrs:
    return storable({"long_name": long_name, "units": unit and units.squared(str(unit))})


def axis_attrs(locations: Locations, index: int, *, is_axis: bool) -> Attrs:
    """Describe the first or second coordinate in CF's terms, as far as they are known.

    `is_axis` says that it is the axis of a grid, and not a coordinate of scattered points.
    """
    space = locations.space
    attrs = {"axis": "XY"[index]} if is_axis else {}
    if not {"long_name", "standard_name"}.intersection(locations.coordinates[index].attrs):
        attrs["long_name"] = space.names[index]  # or plots would show the standard name
    if isinstance(space, Sphere):
        name = ("longitude", "latitude")[index]
        if locations.rotated:
            return attrs | {"standard_name": f"grid_{name}", "units": "degrees"}
        return attrs | {"standard_name": name, "units": ("degrees_east", "degrees_north")[index]}
    mapping = locations.mapping
    if mapping and mapping.kind == space.kind and space.units:
        if units.metres_in(space.units):
            attrs["standard_name"] = f"projection_{'xy'[index]}_coordinate"
        attrs["units"] = space.units
    return attrs


def clean_labels(labels: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """Make coordinates storable, without their file's chunks, packing and other variables.

    `cell_bounds` names the bounds again where a result has them.
    """
    cleaned = {}
    for name, variable in labels.items():
        variable = as_text(variable).copy(deep=False)
        if isinstance(variable.dtype, pd.IntervalDtype):
            variable = xr.Variable(variable.dims, variable.values.astype(str), variable.attrs)
        if variable.dtype.kind == "U":  # Zarr has no fixed-width strings
            variable = variable.copy(data=variable.data.astype(object))
        attrs = _without_references(variable.attrs, present=labels)
        # The result may have fewer labels than the input, and counts its dates in another unit.
        if variable.dtype.kind == "M":
            attrs = without_valid_range(attrs)
        for outdated in (*BOUNDS_ATTRS, "actual_range"):
            attrs.pop(outdated, None)
        variable.attrs = storable(attrs)
        if name == "time" and variable.dtype.kind == "M":
            variable.attrs.setdefault("standard_name", "time")
        variable.encoding = {}
        cleaned[name] = variable
    return cleaned


def cell_bounds(
    labels: Mapping[Hashable, xr.Variable], source: xr.Dataset
) -> dict[Hashable, xr.Variable]:
    """Return the bounds that `source` has for any of the `labels`, and those labels naming them."""
    bounded: dict[Hashable, xr.Variable] = {}
    for name, attribute in itertools.product(labels, BOUNDS_ATTRS):
        original = source.variables.get(name)
        if original is None or original.dims != labels[name].dims:
            continue
        bounds_name = original.attrs.get(attribute) or original.encoding.get(attribute)
        bounds = source.variables.get(bounds_name)
        if bounds is None or bounds.ndim != original.ndim + 1:
            continue
        if is_calendar(original) and not is_calendar(bounds):
            continue  # xarray leaves a climatology in the file's unit, which the result forgets
        label = labels[name].copy(deep=False)
        label.attrs[attribute] = bounds_name
        bounds = bounds.transpose(*label.dims, ...)
        bounded[name] = label
        bounded[bounds_name] = xr.Variable(bounds.dims, bounds.data)
    for name, encoding in time_encodings(xr.Dataset(coords=bounded)).items():
        bounded[name].encoding = encoding  # or xarray counts a time and its bounds in two units
    return bounded


def without_bounds(result: xr.Dataset) -> xr.Dataset:
    """Drop the bounds of cells, for a table or a plot that has no room for their dimension."""
    names = bounds_names(result)
    if not names:
        return result
    result = result.drop_vars(names, errors="ignore").copy()
    for variable, attribute in itertools.product(result.variables.values(), BOUNDS_ATTRS):
        variable.attrs.pop(attribute, None)
        variable.encoding.pop(attribute, None)
    return result


def labelled_as_stored(given: xr.Dataset, stored: xr.Dataset) -> xr.Dataset:
    """Leave out the labels that earlier releases did not write, if a stored result lacks them.

    Those are the Z of geometries, the bounds of a climatology, and the reference system and unit
    that a plain target takes from the data. None changes a value, so the steps can be appended.
    """
    later = {
        height_name(given),
        *(label.attrs.get("climatology") for label in given.coords.values()),
    }
    mapping = find_grid_mapping(given)
    if mapping and find_grid_mapping(stored) is None:
        later.add(mapping.name)
        given = given.copy()
        for name in str(given.attrs.get("spatial_coordinates")).split(", "):
            if name in stored.coords and name in given.coords and "units" not in stored[name].attrs:
                given[name].attrs.pop("units", None)
    return given.drop_vars(later - {None, *stored.variables}, errors="ignore")


def time_encodings(result: xr.Dataset) -> dict[Hashable, Attrs]:
    """Choose seconds as the stored unit of each coordinate whose dates are whole seconds.

    xarray would choose days for daily dates, which leaves no room to append a step at noon.
    """
    encodings = {}
    for name, label in result.coords.items():
        if label.dtype.kind not in "MO" or label.chunks or not label.size:
            continue
        values = label.values.ravel()
        if label.dtype.kind == "M":
            is_whole = (values.astype("datetime64[s]") == values).all()
        else:
            is_whole = all(hasattr(stamp, "calendar") and not stamp.microsecond for stamp in values)
        if is_whole:
            encodings[name] = {"units": "seconds since 1970-01-01", "dtype": np.dtype("float64")}
    return encodings
