"""Finding where a Dataset's values lie: their coordinates, space and reference system."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import xarray as xr

from xvario.geometry.lattice import Lattice, find_lattice
from xvario.geometry.metric import GREAT_CIRCLE, MetricLike, is_builtin
from xvario.geometry.space import Plane, Space, Sphere
from xvario.inputs.crs import LONGITUDE_LATITUDE, GridMapping, find_grid_mapping
from xvario.inputs.geometries import anchor_names
from xvario.inputs.roles import ANGLE_PAIRS, axis_units, is_projected, role, search_coordinates
from xvario.inputs.valid_range import has_valid_range, outside_valid_range
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import is_default_fill, listing
from xvario.runtime.execution import load_coordinates
from xvario.runtime.types import Attrs

Names: TypeAlias = str | Sequence[str] | None

# Lazy coordinates of up to this many locations are loaded; more are streamed.
LOADED_LOCATIONS = 2_000_000

# The attributes by which a coordinate names the variable with the limits of its cells.
BOUNDS_ATTRS = ("bounds", "climatology")


@dataclass(frozen=True, eq=False)
class Locations:
    """Where values lie. The coordinates broadcast against each other over `dims`."""

    space: Space
    coordinates: tuple[xr.Variable, ...]
    dims: tuple[Hashable, ...]
    mapping: GridMapping | None = None
    rotated: bool = False

    @property
    def sizes(self) -> dict[Hashable, int]:
        sizes = {dim: size for axis in self.coordinates for dim, size in axis.sizes.items()}
        return {dim: sizes[dim] for dim in self.dims}

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    @property
    def is_rectilinear(self) -> bool:
        """Tell whether each coordinate runs along a dimension of its own."""
        if len(self.dims) != len(self.coordinates):
            return False
        return all(axis.ndim == 1 for axis in self.coordinates)

    def lattices(self) -> list[Lattice] | None:
        """Return the lattice of each coordinate, or None unless this is an evenly spaced grid."""
        if not self.is_rectilinear:
            return None
        lattices = []
        for axis, period in zip(self.coordinates, self.space.periods, strict=True):
            lattice = find_lattice(axis.values, period)
            if lattice is None:
                return None
            lattices.append(lattice)
        return lattices

    def horizontal(self) -> Self:
        """Leave out a third coordinate, and the dimensions that only it has."""
        space = self.space.horizontal
        axes = self.coordinates[: len(space.names)]
        dims = tuple(dim for dim in self.dims if any(dim in axis.dims for axis in axes))
        return replace(self, space=space, coordinates=axes, dims=dims)

    def loaded(self) -> Self:
        return replace(self, coordinates=tuple(axis.compute() for axis in self.coordinates))


def reference_system(locations: Locations) -> Attrs | None:
    """Return the attributes that define the system of the coordinates, or None if it is unknown.

    A dataset's grid mapping may be that of other coordinates: a projection beside longitudes and
    latitudes, or a datum beside lengths.
    """
    mapping = locations.mapping
    if isinstance(locations.space, Sphere) and not locations.rotated:
        return mapping.attrs if mapping and mapping.names_other_degrees else LONGITUDE_LATITUDE
    if mapping is None:
        return None
    if mapping.kind == Sphere.kind and locations.space.units != "degrees":
        return None
    return mapping.attrs


def find_locations(
    dataset: xr.Dataset,
    name: str | None = None,
    *,
    coords: Names = None,
    metric: MetricLike = None,
    kind: str | None = None,
    default_mapping: GridMapping | None = None,
) -> Locations:
    """Find the locations of the variable `name`, or of a target; if possible, of this `kind`.

    `default_mapping` applies if the dataset has no grid mapping for the coordinates.
    """
    usable = _usable_variables(dataset, name)
    if coords is None:
        names = anchor_names(dataset, name) or search_coordinates(dataset, name, usable, kind)
    else:
        names = (coords,) if isinstance(coords, str) else tuple(coords)
        _check_named(names, usable, name)
    axes = tuple(_valid_coordinate(key, dataset.variables[key]) for key in names)
    mapping = find_grid_mapping(dataset, name, names[:2])
    mapping = mapping.for_axes_in(axis_units(axes[0])) if mapping else default_mapping
    roles = [role(key, axis, mapping) for key, axis in zip(names, axes, strict=True)]
    if mapping and len(names) > 1:
        roles[:2] = _roles_under(mapping, dataset, names[:2], roles[:2])
    dims = _spatial_dims(dataset, name, axes)
    if not _is_geographic(names, roles, metric):
        plane = Plane(names, _planar_units(names, axes, roles, mapping))
        return Locations(plane, axes, dims, mapping)
    is_rotated = roles[0] == "rlon"
    sphere = Sphere(
        names,
        own_vertical_units=axis_units(axes[2]) if len(axes) > 2 else None,
        pole=mapping.pole if is_rotated and mapping else None,
    )
    axes = (*(_in_degrees(angle, mapping) for angle in axes[:2]), *axes[2:])
    return Locations(sphere, axes, dims, mapping, is_rotated)


def recorded_locations(result: xr.Dataset) -> Locations:
    """Find the locations of a result, by the names that it records if it still has them."""
    recorded = str(result.attrs.get("spatial_coordinates", "")).split(", ")
    is_usable = set(recorded) <= set(result.variables) and anchor_names(result) is None
    return find_locations(result, coords=recorded if is_usable else None)


def bounds_names(dataset: xr.Dataset) -> set[Hashable]:
    """Return the names of the variables that hold the limits of cells or of climatologies."""
    names = {
        variable.attrs.get(key) or variable.encoding.get(key)
        for variable in dataset.variables.values()
        for key in BOUNDS_ATTRS
    }
    return names - {None}


def _usable_variables(dataset: xr.Dataset, name: str | None) -> dict[str, xr.Variable]:
    """Return the numeric variables that could be coordinates of `name`, or of a target."""
    dims = set(dataset.variables[name].dims if name else dataset.dims)
    excluded = {name, *bounds_names(dataset)}
    return {
        str(key): variable
        for key, variable in dataset.variables.items()
        if key not in excluded and variable.dtype.kind in "iuf" and set(variable.dims) <= dims
    }


def _check_named(names: tuple[str, ...], usable: Iterable[str], name: str | None) -> None:
    """Refuse a ``coords=`` that does not name different, usable variables."""
    if not names or len(set(names)) < len(names):
        raise ValueError(f"coords={names} must name different numeric variables, east first.")
    if not set(names) <= set(usable):
        raise ValueError(
            f"coords={names} must name different numeric variables along the dimensions of "
            f"{repr(name) if name else 'the target'}. Those are {listing(usable)}."
        )


def _valid_coordinate(name: str, variable: xr.Variable) -> xr.Variable:
    """Return a coordinate with NaN where it is outside its valid range, or was never written."""
    axis = variable.to_base_variable()
    if has_valid_range(axis):
        if is_lazy(axis) and axis.size <= LOADED_LOCATIONS:  # to tell if the range is out of date
            axis = load_coordinates(xr.Dataset({"_axis": axis})).variables["_axis"]
        is_longitude = role(name, axis) in ANGLE_PAIRS
        is_missing = outside_valid_range(axis, name, is_longitude=is_longitude)
        if is_lazy(is_missing) or is_missing.any():
            axis = axis.copy(deep=False, data=np.where(is_missing, np.nan, axis.data))
    if is_lazy(axis) or axis.dtype.kind != "f":
        return axis
    is_unwritten = is_default_fill(axis.data)
    if not is_unwritten.any():
        return axis
    return axis.copy(data=np.where(is_unwritten, np.nan, axis.data))


def _roles_under(
    mapping: GridMapping, dataset: xr.Dataset, names: Sequence[str], roles: list[str | None]
) -> Sequence[str | None]:
    """Make angles of the first two coordinates, if their grid mapping declares them so.

    Their own attributes count for more than the mapping, which may belong to others.
    """
    east, north = (dataset.variables[key] for key in names)
    if is_projected(east):
        return roles
    if mapping.pole and roles == [None, None]:
        return ["rlon", "rlat"]
    if mapping.kind != Sphere.kind:
        return roles
    if roles[0] not in ("x", "lon", None) or roles[1] not in ("y", "lat", None):
        return roles
    other_longitudes = [
        variable
        for key, variable in dataset.variables.items()
        if key != names[0] and role(key, variable) == "lon"
    ]
    if other_longitudes and not any(_is_copy(east, other) for other in other_longitudes):
        return roles
    if None in roles and _exceed_angles(east, north):
        return roles
    return ["lon", "lat"]


def _is_copy(first: xr.Variable, second: xr.Variable) -> bool:
    """Tell whether two longitudes in memory agree, to the four decimals that tables often keep."""
    if first.dims != second.dims or is_lazy(first, second):
        return False
    return bool(np.allclose(first.values, second.values, rtol=0, atol=1e-4, equal_nan=True))


def _exceed_angles(east: xr.Variable, north: xr.Variable) -> bool:
    """Tell whether most values are too large to be longitudes and latitudes."""
    is_too_large = (abs(east) > 360) | (abs(north) > 90)
    return bool(load_coordinates(xr.Dataset({"share": is_too_large.mean()})).share > 0.5)


def _spatial_dims(
    dataset: xr.Dataset, name: str | None, axes: Sequence[xr.Variable]
) -> tuple[Hashable, ...]:
    """Return the dimensions of the coordinates: as the values order them, or else east last."""
    spanned = tuple(dict.fromkeys(dim for axis in reversed(axes) for dim in axis.dims))
    owners = [dataset.variables[name]] if name else dataset.data_vars.values()
    for owner in owners:
        if set(spanned) <= set(owner.dims):
            return tuple(dim for dim in owner.dims if dim in spanned)
    return spanned


def _is_geographic(names: tuple[str, ...], roles: list[str | None], metric: MetricLike) -> bool:
    """Tell whether distances are on the sphere, and refuse angles that are in the wrong order."""
    if metric == "euclidean" or not is_builtin(metric):
        return False
    longitudes = set(ANGLE_PAIRS)
    latitudes = set(ANGLE_PAIRS.values())
    angles = longitudes | latitudes
    if metric not in GREAT_CIRCLE and not angles.intersection(roles):
        return False
    rule = (
        "on the sphere give longitude, then latitude, and then at most a depth or height. To "
        "treat degrees as planar, pass metric='euclidean'."
    )
    if len(names) not in (2, 3):
        raise ValueError(f"coords={names} names {len(names)} coordinates, but {rule}")
    if roles[0] in latitudes or roles[1] in longitudes or angles.intersection(roles[2:]):
        raise ValueError(f"coords={names} are in the wrong order: {rule}")
    if metric is None and not angles.issuperset(roles[:2]):
        raise ValueError(
            f"Only one of coords={names} is known to be an angle. Say which is meant with "
            "metric='great_circle' or metric='euclidean'."
        )
    return True


def _in_degrees(angle: xr.Variable, mapping: GridMapping | None) -> xr.Variable:
    """Convert radians to degrees, and refuse an angle that only its system says is in neither."""
    unit = axis_units(angle)
    if unit == "radians":
        degrees = np.degrees(angle.data.astype(np.float64))
        return xr.Variable(angle.dims, degrees, {**angle.attrs, "units": "degrees"})
    if unit is None and mapping and mapping.kind == Sphere.kind:
        system_unit = mapping.horizontal_units
        if system_unit not in (None, "degrees"):
            raise ValueError(
                f"The reference system counts longitude and latitude in the unit {system_unit!r}. "
                "Convert them to degrees, as with to_crs(4326)."
            )
    return angle


def _planar_units(
    names: tuple[str, ...],
    axes: tuple[xr.Variable, ...],
    roles: list[str | None],
    mapping: GridMapping | None,
) -> str | None:
    """Return the one unit of the coordinates: their own, or else that of their grid mapping."""
    if roles[0] in ANGLE_PAIRS:
        return "degrees"
    stated = {name: axis_units(axis) for name, axis in zip(names, axes, strict=True)}
    distinct = set(stated.values()) - {None}
    if len(distinct) > 1:
        raise ValueError(
            f"The coordinates have different units: {stated}. Convert them to one unit, or leave "
            "one out with coords=."
        )
    if distinct:
        return distinct.pop()
    return mapping.length_units if mapping else None
