"""Finding the spatial coordinates among a Dataset's variables."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import xarray as xr

from xvario.geometry.lattice import Lattice, find_lattice
from xvario.geometry.metric import GREAT_CIRCLE, MetricLike, is_builtin
from xvario.geometry.space import Plane, Space, Sphere
from xvario.inputs import units
from xvario.inputs.crs import LONGITUDE_LATITUDE, GridMapping, find_grid_mapping
from xvario.inputs.geometries import anchor_names
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import is_default_fill, listing
from xvario.runtime.types import Attrs

Names: TypeAlias = str | Sequence[str] | None

_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "grid_longitude": "rlon",
    "grid_latitude": "rlat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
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
_ANGLES = {"lon": "lat", "rlon": "rlat"}
_REMEDY = "Name them with coords=('x', 'y'), east first."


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
        known = {dim: size for axis in self.coordinates for dim, size in axis.sizes.items()}
        return {dim: known[dim] for dim in self.dims}

    @property
    def count(self) -> int:
        return int(np.prod(list(self.sizes.values()), dtype=object))

    @property
    def is_rectilinear(self) -> bool:
        """Whether each coordinate runs along a dimension of its own."""
        return len(self.dims) == len(self.coordinates) and all(
            axis.ndim == 1 for axis in self.coordinates
        )

    def lattices(self) -> list[Lattice] | None:
        """That of each coordinate, if this is an evenly spaced grid."""
        axes = zip(self.coordinates, self.space.periods, strict=True)
        found = [find_lattice(axis.values, period) for axis, period in axes if self.is_rectilinear]
        return [each for each in found if each] if found and all(found) else None

    def horizontal(self) -> Self:
        """Without a third coordinate, and without the dimensions that only it has."""
        space = self.space.horizontal
        axes = self.coordinates[: len(space.names)]
        dims = tuple(dim for dim in self.dims if any(dim in axis.dims for axis in axes))
        return replace(self, space=space, coordinates=axes, dims=dims)

    def loaded(self) -> Self:
        return replace(self, coordinates=tuple(axis.compute() for axis in self.coordinates))


def reference_system(locations: Locations) -> Attrs | None:
    if isinstance(locations.space, Sphere) and not locations.rotated:
        return LONGITUDE_LATITUDE
    return locations.mapping.attrs if locations.mapping else None


def role(name: Hashable, variable: xr.Variable, mapping: GridMapping | None = None) -> str | None:
    """Which axis a variable is: by its CF attributes, or else by its name."""
    found = _declared_role(variable) or _ROLE_OF_NAME.get(str(name).strip().lower())
    if found is None and variable.attrs.get("axis") in ("X", "Y"):
        found = variable.attrs["axis"].lower()
    unit = units.canonical(variable.attrs.get("units"))
    if found in ("x", "y") and unit not in units.METRES:
        if mapping and mapping.pole:
            return {"x": "rlon", "y": "rlat"}[found]
        if unit == "degrees":
            return {"x": "lon", "y": "lat"}[found]
    return found


def _declared_role(variable: xr.Variable) -> str | None:
    if found := _STANDARD_NAMES.get(str(variable.attrs.get("standard_name"))):
        return found
    unit = str(variable.attrs.get("units")).strip().lower()
    if re.fullmatch(r"degrees?_?e(ast)?", unit):
        return "lon"
    return "lat" if re.fullmatch(r"degrees?_?n(orth)?", unit) else None


def _is_projected(variable: xr.Variable) -> bool:
    unit = units.canonical(variable.attrs.get("units"))
    return unit in units.METRES or (_declared_role(variable) == "x" and unit is None)


def find_locations(
    dataset: xr.Dataset,
    name: str | None = None,
    *,
    coords: Names = None,
    metric: MetricLike = None,
    kind: str | None = None,
) -> Locations:
    """The coordinates of the variable `name`, or of a target; if possible, of this `kind`."""
    mapping = find_grid_mapping(dataset, name)
    if coords is None:
        names = anchor_names(dataset, name) or _search(dataset, name, mapping, kind)
    else:
        names = (coords,) if isinstance(coords, str) else tuple(coords)
        _check_given(dataset, name, names)
    axes = tuple(_written(dataset.variables[each].to_base_variable()) for each in names)
    roles = [role(each, axis, mapping) for each, axis in zip(names, axes, strict=True)]
    if roles[:2] == ["x", "y"] and mapping and mapping.kind == Sphere.kind:
        angles_too = any(role(*item) == "lon" for item in dataset.variables.items())
        roles[:2] = roles[:2] if angles_too or _is_projected(axes[0]) else ["lon", "lat"]
    geographic = _is_geographic(names, roles, metric)
    rotated = geographic and roles[0] == "rlon"
    space: Space
    if geographic:
        axes = (*map(_in_degrees, axes[:2]), *axes[2:])
        own = units.canonical(axes[2].attrs.get("units")) if len(axes) > 2 else None
        space = Sphere(
            names, own_vertical_units=own, pole=mapping.pole if rotated and mapping else None
        )
    else:
        space = Plane(names, _planar_units(names, axes, roles, mapping))
    spanned = dict.fromkeys(dim for axis in reversed(axes) for dim in axis.dims)
    owners = [dataset.variables[name]] if name else dataset.data_vars.values()
    order = next((owner.dims for owner in owners if set(spanned) <= set(owner.dims)), spanned)
    return Locations(space, axes, tuple(dim for dim in order if dim in spanned), mapping, rotated)


def recorded_locations(result: xr.Dataset) -> Locations:
    """Those of a result: by the names that it records, if it has them."""
    recorded = str(result.attrs.get("spatial_coordinates", "")).split(", ")
    is_usable = set(recorded) <= set(result.variables) and anchor_names(result) is None
    return find_locations(result, coords=recorded if is_usable else None)


def _written(axis: xr.Variable) -> xr.Variable:
    if is_lazy(axis) or axis.dtype.kind != "f" or not is_default_fill(axis.data).any():
        return axis
    return axis.copy(data=np.where(is_default_fill(axis.data), np.nan, axis.data))


def _in_degrees(angle: xr.Variable) -> xr.Variable:
    if units.canonical(angle.attrs.get("units")) != "radians":
        return angle
    degrees = np.degrees(angle.data.astype(np.float64))
    return xr.Variable(angle.dims, degrees, {**angle.attrs, "units": "degrees"})


def _usable(dataset: xr.Dataset, name: str | None) -> dict[str, xr.Variable]:
    bounds = bounds_names(dataset)
    return {
        str(key): variable
        for key, variable in dataset.variables.items()
        if key != name
        and key not in bounds
        and variable.dtype.kind in "iuf"
        and (name is None or set(variable.dims) <= set(dataset.variables[name].dims))
    }


def bounds_names(dataset: xr.Dataset) -> set[Hashable]:
    variables = dataset.variables.values()
    return {v.attrs.get("bounds") or v.encoding.get("bounds") for v in variables} - {None}


def _check_given(dataset: xr.Dataset, name: str | None, names: tuple[str, ...]) -> None:
    usable = _usable(dataset, name)
    if not names or len(set(names)) < len(names) or not set(names) <= set(usable):
        raise ValueError(
            f"coords={names} must name different numeric variables along the dimensions of "
            f"{repr(name) if name else 'the target'}. Those are {listing(usable)}."
        )


def _search(
    dataset: xr.Dataset, name: str | None, mapping: GridMapping | None, kind: str | None
) -> tuple[str, ...]:
    usable = _usable(dataset, name)
    found: dict[str | None, list[str]] = defaultdict(list)
    for key, variable in usable.items():
        found[role(key, variable, mapping)].append(key)

    def present(*roles: str) -> bool:
        varies = any(usable[key].ndim for each in roles for key in found[each])
        return all(found[each] for each in roles) and (varies or name is None)

    def only(*roles: str) -> tuple[str, ...]:
        return tuple(_single(each, found[each], usable) for each in roles)

    angles = next((pair for pair in _ANGLES.items() if present(*pair)), None)
    projected = present("x", "y") and any(_is_projected(usable[key]) for key in found["x"])
    planar_first = kind == "planar" or (projected and kind is None)
    if angles and not (planar_first and present("x", "y")):
        return only(*angles)
    if present("x", "y"):
        flat_table = found["x"][0] not in dataset.coords
        found["z"] = [key for key in found["z"] if flat_table or key in dataset.coords]
        vertical = present("z") and (usable[found["z"][0]].ndim or name is None)
        return only("x", "y", "z") if vertical else only("x", "y")
    if present("x") and not any(re.match(r"y($|[\W_]|coord|loc)", str(k), re.I) for k in dataset):
        return only("x")
    raise ValueError(
        f"Found no spatial coordinates for {repr(name) if name else 'the target'} among the "
        f"numeric variables {listing(usable)}. {_REMEDY}"
    )


def _single(axis: str, candidates: Collection[str], usable: dict[str, xr.Variable]) -> str:
    varying = [key for key in candidates if usable[key].ndim] or list(candidates)
    declared = [key for key in varying if _declared_role(usable[key])]
    with_axis = [key for key in varying if "axis" in usable[key].attrs]
    best = declared or with_axis or varying
    # What is computed from an axis inherits its attributes.
    best = [key for key in best if usable[key].dims == (key,)] or best
    if len(best) > 1:
        raise ValueError(f"The {axis} coordinate is ambiguous: {listing(best)}. {_REMEDY}")
    return best[0]


def _is_geographic(names: tuple[str, ...], roles: list[str | None], metric: MetricLike) -> bool:
    if metric == "euclidean" or not is_builtin(metric):
        return False
    angles = {*_ANGLES, *_ANGLES.values()}
    if metric not in GREAT_CIRCLE and not angles.intersection(roles):
        return False
    is_misplaced = (
        roles[0] in _ANGLES.values() or {*roles[1:2]} & {*_ANGLES} or {*roles[2:]} & angles
    )
    if len(names) not in (2, 3) or is_misplaced:
        raise ValueError(
            f"coords={names}: on the sphere give longitude, then latitude, and then at most a "
            "depth or height. To treat degrees as planar, pass metric='euclidean'."
        )
    if metric is None and not (roles[0] in angles and roles[1] in angles):
        raise ValueError(
            f"Only one of coords={names} is known to be an angle. Say which is meant with "
            "metric='great_circle' or metric='euclidean'."
        )
    return True


def _planar_units(
    names: tuple[str, ...],
    axes: tuple[xr.Variable, ...],
    roles: list[str | None],
    mapping: GridMapping | None,
) -> str | None:
    if roles[0] in _ANGLES:
        return "degrees"
    stated = {
        name: units.canonical(axis.attrs.get("units"))
        for name, axis in zip(names, axes, strict=True)
    }
    distinct = set(stated.values()) - {None}
    if len(distinct) > 1:
        raise ValueError(
            f"The coordinates have different units: {stated}. Convert them to one unit, or leave "
            "one out with coords=."
        )
    return distinct.pop() if distinct else (mapping and mapping.length_units) or None
