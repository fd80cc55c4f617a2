"""Recognising spatial coordinates by their CF attributes and their names.

A variable's role is the axis that it is: "lon" and "lat", "rlon" and "rlat" on a rotated grid, or
"x", "y" and "z" on the plane.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from xvario.geometry.space import Plane
from xvario.inputs import units
from xvario.inputs.crs import GridMapping, find_grid_mapping
from xvario.inputs.geometries import FROM_GEOMETRY
from xvario.runtime.errors import listing

# Each kind of longitude, with its latitude.
ANGLE_PAIRS = {"lon": "lat", "rlon": "rlat"}

_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "grid_longitude": "rlon",
    "grid_latitude": "rlat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
}
_COMMON_NAMES = {
    "lon": ("lon", "long", "lng", "longitude", "nav_lon"),
    "lat": ("lat", "latitude", "nav_lat"),
    "rlon": ("rlon", "grid_longitude"),
    "rlat": ("rlat", "grid_latitude"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "z": ("z",),
}
_ROLE_OF_NAME = {name: role for role, names in _COMMON_NAMES.items() for name in names}
_HEIGHT_WORDS = "depths?|z|lev|level|plev|layer|horizon|height|alt|altitude|pres|pressure"
_REMEDY = "Name them with coords=('x', 'y'), east first."


def role(name: Hashable, variable: xr.Variable, mapping: GridMapping | None = None) -> str | None:
    """Tell which axis a variable is: by its CF attributes, or else by its name."""
    axis = _declared_role(variable) or _ROLE_OF_NAME.get(str(name).strip().lower())
    if axis is None and variable.attrs.get("axis") in ("X", "Y"):
        axis = variable.attrs["axis"].lower()
    unit = axis_units(variable)
    if axis not in ("x", "y") or units.metres_in(unit):
        return axis
    if mapping and mapping.pole:
        return {"x": "rlon", "y": "rlat"}[axis]
    if unit == "degrees" and not (mapping and mapping.is_geostationary):
        return {"x": "lon", "y": "lat"}[axis]
    return axis


def _declared_role(variable: xr.Variable) -> str | None:
    """Return the role that a standard name or a unit such as ``degrees_east`` states."""
    standard_name = str(variable.attrs.get("standard_name"))
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    unit = str(variable.attrs.get("units")).strip().lower()
    if re.fullmatch(r"degrees?_?e(ast)?", unit):
        return "lon"
    if re.fullmatch(r"degrees?_?n(orth)?", unit):
        return "lat"
    return None


def is_horizontal(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable is a longitude, a latitude, an x or a y."""
    return role(name, variable) not in (None, "z")


def is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable is a depth, height or level: by CF's attributes, or a word."""
    if variable.attrs.get("axis") == "Z" or "positive" in variable.attrs:
        return True
    return bool(re.fullmatch(rf"(?i)(.*[_ ])?({_HEIGHT_WORDS})([_ ].*)?", str(name)))


def vertical_direction(variable: xr.Variable) -> str | None:
    """Tell whether a vertical coordinate counts "up" or "down", if its attributes say."""
    if "positive" in variable.attrs:
        return str(variable.attrs["positive"]).strip().lower()
    first_word = str(variable.attrs.get("standard_name")).split("_")[0]
    return {"depth": "down", "height": "up", "altitude": "up"}.get(first_word)


def axis_units(variable: xr.Variable) -> str | None:
    """Return the unit of a coordinate. A scanning angle that states none is in radians."""
    is_scanning_angle = str(variable.attrs.get("standard_name")).endswith("_angular_coordinate")
    default = "radians" if is_scanning_angle else None
    return units.canonical(variable.attrs.get("units")) or default


def is_projected(east: xr.Variable) -> bool:
    """Tell whether the attributes of a first coordinate mark it as a length."""
    unit = axis_units(east)
    if unit is None:
        return _declared_role(east) == "x"
    return units.metres_in(unit) is not None


def search_coordinates(
    dataset: xr.Dataset, name: str | None, usable: Mapping[str, xr.Variable], kind: str | None
) -> tuple[str, ...]:
    """Pick the coordinates of the variable `name`, or of a target, among the `usable` variables.

    Where there are both kinds, `kind` decides. Without it, x and y win if they are marked as
    projected, and otherwise the angles do.
    """
    by_role: dict[str | None, list[str]] = defaultdict(list)
    for key, variable in usable.items():
        axis = role(key, variable)
        if axis is not None:
            axis = role(key, variable, find_grid_mapping(dataset, name, [key]))
        by_role[axis].append(key)

    def are_present(*roles: str) -> bool:
        """Scalars place a target, but not observations."""
        varies = any(usable[key].ndim for axis in roles for key in by_role[axis])
        return all(by_role[axis] for axis in roles) and (varies or name is None)

    def pick(*roles: str) -> tuple[str, ...]:
        return tuple(_best_candidate(axis, by_role[axis], usable, dataset) for axis in roles)

    has_plane = are_present("x", "y")
    if kind is None:
        prefers_plane = any(is_projected(usable[key]) for key in by_role["x"])
    else:
        prefers_plane = kind == Plane.kind
    angles = next((pair for pair in ANGLE_PAIRS.items() if are_present(*pair)), None)
    if angles and not (has_plane and prefers_plane):
        return pick(*angles)
    if has_plane:
        # Beside coordinates x and y, a data variable z is a measurement.
        is_flat_table = by_role["x"][0] not in dataset.coords
        by_role["z"] = [
            key
            for key in by_role["z"]
            if (is_flat_table or key in dataset.coords) and FROM_GEOMETRY not in usable[key].attrs
        ]
        has_third = are_present("z") and (usable[by_role["z"][0]].ndim or name is None)
        return pick("x", "y", "z") if has_third else pick("x", "y")
    may_have_y = any(re.match(r"(?i)y($|[\W_]|coord|loc)", str(key)) for key in dataset)
    if are_present("x") and not may_have_y:
        return pick("x")
    raise ValueError(
        f"Found no spatial coordinates for {repr(name) if name else 'the target'} among the "
        f"numeric variables {listing(usable)}. {_REMEDY}"
    )


def _best_candidate(
    axis: str, candidates: Sequence[str], usable: Mapping[str, xr.Variable], dataset: xr.Dataset
) -> str:
    """Narrow the variables with one role down to one, by each preference that any of them meets.

    The attribute ``axis`` marks a station's nominal position beside its precise ones. What is
    computed from a coordinate inherits its attributes, so the coordinate itself is preferred.
    """
    preferences = (
        lambda key: usable[key].ndim > 0,
        lambda key: _declared_role(usable[key]) is not None,
        lambda key: "axis" in usable[key].attrs,
        lambda key: usable[key].dims == (key,),
        lambda key: key in dataset.coords,
    )
    for is_preferred in preferences:
        candidates = [key for key in candidates if is_preferred(key)] or candidates
    if len(candidates) > 1:
        raise ValueError(f"The {axis} coordinate is ambiguous: {listing(candidates)}. {_REMEDY}")
    return candidates[0]
