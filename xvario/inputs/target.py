"""Targets, and the coordinate system that they share with the data."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.geometry import sphere
from xvario.geometry.metric import MetricLike
from xvario.geometry.space import Sphere
from xvario.inputs.coordinates import (
    Locations,
    Names,
    bounds_names,
    find_locations,
    reference_system,
)
from xvario.inputs.crs import LONGITUDE_LATITUDE, WGS84, GridMapping, Reprojection
from xvario.inputs.field import Data, Field, chunked
from xvario.inputs.layouts import as_dataset
from xvario.inputs.mesh import is_mesh, mesh_target
from xvario.inputs.metadata import axis_attrs, clean_labels
from xvario.inputs.roles import axis_units, vertical_direction
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.execution import load_coordinates
from xvario.runtime.types import Array, Attrs, ChunkSizes

Conversion = Callable[[Array, Array], tuple[Array, Array]]
TargetLike: TypeAlias = Data | Mapping[str, ArrayLike]  # or a meshio mesh


@dataclass(frozen=True, eq=False)
class Target:
    """The places where values are wanted.

    `locations` describes the target's own coordinates, which results keep. `reprojection` converts
    them to the data's, if those differ.
    """

    dataset: xr.Dataset
    locations: Locations
    reprojection: Conversion | None = None

    @property
    def is_lazy(self) -> bool:
        return is_lazy(*self.dataset.variables.values())

    @cached_property
    def mask(self) -> xr.Variable | None:
        """Mark where values are wanted: where the variable ``mask`` is neither 0 nor NaN.

        But where NaN surrounds numbered regions, 0 is one of them.
        """
        mask = self.dataset.variables.get("mask")
        if mask is None or mask.dtype == bool:
            return mask
        tests = {"zero": mask == 0, "numbered": (mask > 1) & (mask % 1 == 0), "gaps": mask.isnull()}
        has = load_coordinates(xr.Dataset({name: test.any() for name, test in tests.items()}))
        if mask.attrs.get("standard_name") == "region" or (has.numbered and has.gaps):
            return mask.notnull()
        if has.numbered and has.zero:
            warn(
                "The target's mask numbers several regions, and its region 0 is skipped. Make the "
                "mask true where values are wanted, as in mask >= 0 or mask > 0."
            )
        return mask.notnull() & (mask != 0)

    def chunk_sizes(self) -> dict[Hashable, int]:
        """Return the size of the chunks along each dimension, from the first variable with any."""
        return {
            dim: max(chunks)
            for variable in reversed(list(self.dataset.variables.values()))
            for dim, chunks in variable.chunksizes.items()
        }

    def coordinates(self, chunks: ChunkSizes | None) -> list[xr.Variable]:
        """Return the coordinates in the data's system. They are lazy if `chunks` are given."""
        axes = [axis.astype(np.float64) for axis in self.locations.coordinates]
        if chunks is not None:
            axes = [chunked(axis, chunks) for axis in axes]
        if self.reprojection is not None:
            axes[:2] = xr.apply_ufunc(
                self.reprojection,
                *axes[:2],
                output_core_dims=[(), ()],
                dask="parallelized",
                output_dtypes=[np.float64, np.float64],
            )
        return axes

    def labels(self, dims: tuple[Hashable, ...], chunks: ChunkSizes) -> dict[Hashable, xr.Variable]:
        """Return the coordinates for a result over `dims`, chunked like it if they are lazy."""
        labels = {}
        for name in dict.fromkeys([*self.dataset.coords, *self.locations.space.names]):
            variable = self.dataset.variables[name]
            if set(variable.dims) <= set(dims):
                labels[name] = chunked(variable, chunks) if is_lazy(variable) else variable
        mapping = self._mapping
        if mapping:
            labels[mapping.name] = mapping.variable()
        labels = clean_labels(labels)
        for index, name in enumerate(self.locations.space.names[:2]):
            described = axis_attrs(self.locations, index, is_axis=self._is_raster)
            labels[name].attrs = described | labels[name].attrs
        return labels

    @property
    def _is_raster(self) -> bool:
        """Tell whether the first two coordinates run along two different dimensions, one each."""
        axes = self.locations.coordinates[:2]
        return len({axis.dims for axis in axes}) == 2 and all(axis.ndim == 1 for axis in axes)

    @property
    def _mapping(self) -> GridMapping | None:
        """Give the result's grid mapping. A GIS needs one even for a raster in degrees."""
        locations = self.locations
        if locations.mapping:
            return locations.mapping
        is_in_degrees = isinstance(locations.space, Sphere) and not locations.rotated
        if is_in_degrees and self._is_raster and "crs" not in self.dataset.coords:
            return WGS84
        return None

    def mapping_attrs(self) -> dict[str, str]:
        """Return the attribute by which each variable of a result names its grid mapping."""
        mapping = self._mapping
        return {"grid_mapping": mapping.name} if mapping else {}


def target_dataset(target: TargetLike) -> xr.Dataset:
    """Make a Dataset of any kind of target. An unnamed boolean array is its mask."""
    if is_mesh(target):
        return mesh_target(target)
    if isinstance(target, Mapping) and not isinstance(target, xr.Dataset):
        return xr.Dataset(coords=target)
    if isinstance(target, xr.DataArray) and target.dtype == bool and target.name is None:
        target = target.rename("mask")
    return as_dataset(target, "target")


def gaps_as_target(field: Field, covariates: Collection[str]) -> xr.Dataset:
    """Make a target of the places where the field is missing, in its own reference system."""
    dataset = field.dataset
    mapping = field.locations.mapping
    needed = {*covariates, *field.locations.space.names, *bounds_names(dataset)}
    mask = xr.Variable(field.values.dims, field.values.isnull().data)
    if mapping:
        needed.add(mapping.name)
        mask.attrs["grid_mapping"] = mapping.name
    unused = [name for name in dataset.data_vars if name not in needed]
    return dataset.drop_vars(unused).assign(mask=mask)


def read_target(
    dataset: xr.Dataset,
    *,
    like: Locations | None = None,
    coords: Names = None,
    metric: MetricLike = None,
    kind: str | None = None,
) -> Target:
    """Find a target's coordinates, and how they map to those of the data, `like`."""
    names = [coords] if isinstance(coords, str) else coords
    if like is not None:
        kind = like.space.kind if metric is None else None
        if not (names and set(names) <= set(dataset.variables)):
            names = None
    locations = find_locations(dataset, coords=names, metric=metric, kind=kind)
    wanted_names = _with_levels_of(like, locations, dataset)
    mapping = None if like is None else _inherited_mapping(like, locations, dataset)
    if mapping or wanted_names != locations.space.names:
        locations = find_locations(
            dataset, coords=wanted_names, metric=metric, default_mapping=mapping
        )
    if like is not None and mapping and not any(map(axis_units, locations.coordinates)):
        locations = replace(locations, space=replace(locations.space, units=like.space.units))
    if not is_lazy(*locations.coordinates):
        locations = locations.loaded()
        locations.space.check([axis.data for axis in locations.coordinates])
    if like is None:
        return Target(dataset, locations)
    return Target(dataset, locations, _conversion_to(like, locations))


def _with_levels_of(
    data: Locations | None, target: Locations, dataset: xr.Dataset
) -> tuple[str, ...]:
    """Name the target's coordinates, with the data's third one, or without a needless scalar z."""
    names = target.space.names
    vertical = data.space.vertical if data else None
    if len(names) == 2 and vertical and vertical in dataset.variables:
        return (*names, vertical)
    has_one_level = len(names) == 3 and target.coordinates[2].ndim == 0
    data_are_flat = data is None or len(data.coordinates) == 2
    if has_one_level and data_are_flat and not target.space.needs_vertical_ratio:
        return names[:2]
    return names


def _inherited_mapping(
    data: Locations, target: Locations, dataset: xr.Dataset
) -> GridMapping | None:
    """Return the data's grid mapping, if the target states none and is taken to be in that one."""
    mapping = data.mapping
    if mapping is None or target.mapping is not None:
        return None
    if mapping.name in dataset.variables and dataset.variables[mapping.name].ndim:
        return None
    if (data.space.kind, data.rotated) == (target.space.kind, target.rotated):
        system = reference_system(data)
        is_inherited = system is not None and system is not LONGITUDE_LATITUDE
    else:  # only the mapping says that columns of these names are angles
        is_inherited = data.space.names[:2] == target.space.names[:2] and data.space.radius > 0
    return mapping.for_another_grid() if is_inherited else None


def _conversion_to(data: Locations, target: Locations) -> Conversion | None:
    """Return what converts the target's coordinates to the data's, or None if they agree."""
    problem = (
        f"The data are {data.space.describe()} but the target is {target.space.describe()}: "
        "they are in different coordinate systems or units."
    )
    if len(data.space.names) != len(target.space.names):
        raise ValueError(f"{problem} Give both the same coordinates, or name them with coords=.")
    if data.space.vertical:
        _check_vertical(data, target)
    source = reference_system(target)
    destination = reference_system(data)
    if isinstance(data.space, Sphere) and isinstance(target.space, Sphere):
        if data.rotated or target.rotated:
            return _change_of_pole(data, target, problem)
        if not _have_other_datums(data.mapping, target.mapping):
            return None
    elif data.space.kind == target.space.kind and _may_be_one_system(source, destination):
        if data.space.units and target.space.units and data.space.units != target.space.units:
            raise ValueError(f"{problem} Convert the target's coordinates to {data.space.units}.")
        return None
    if source is None or destination is None:
        raise ValueError(
            f"{problem} Convert one of them, or give the projected one a grid mapping so that "
            "pyproj can."
        )
    reprojection = Reprojection(source, target.space.units, destination, data.space.units)
    reprojection(np.zeros(1), np.zeros(1))  # so that it fails now, and not in a task
    return reprojection


def _have_other_datums(first: GridMapping | None, second: GridMapping | None) -> bool:
    """Tell whether the same longitude and latitude are noticeably different places in the two."""
    if first is None or second is None:
        return False
    return (first.has_local_datum or second.has_local_datum) and not first.same_as(second)


def _may_be_one_system(first: Attrs | None, second: Attrs | None) -> bool:
    """Tell whether two reference systems are the same, or either is unknown."""
    if first is None or second is None:
        return True
    return GridMapping("", first).same_as(GridMapping("", second))


def _change_of_pole(data: Locations, target: Locations, problem: str) -> Conversion | None:
    """Return the rotation between two kinds of longitude and latitude, or None if they are one."""
    data_pole = data.mapping.pole if data.rotated and data.mapping else None
    target_pole = target.mapping.pole if target.rotated and target.mapping else None
    if data.rotated and target.rotated and not (data_pole and target_pole):
        return None  # one is taken to have the other's pole
    if not (data_pole or target_pole):
        raise ValueError(f"{problem} The rotated grid needs a grid mapping that gives its pole.")
    if data_pole == target_pole:
        return None
    return partial(sphere.change_pole, source=target_pole, destination=data_pole)


def _check_vertical(data: Locations, target: Locations) -> None:
    """Refuse third coordinates that state opposite directions, or different units of their own."""
    comparisons = [[vertical_direction(side.coordinates[2]) for side in (data, target)]]
    if data.space.needs_vertical_ratio or target.space.needs_vertical_ratio:
        comparisons.append([side.space.vertical_units for side in (data, target)])
    for in_data, in_target in comparisons:
        if in_data and in_target and in_data.lower() != in_target.lower():
            raise ValueError(
                f"{data.space.vertical!r} is counted in {in_data!r} in the data, but in "
                f"{in_target!r} in the target. Convert one of them to the other's unit and "
                "direction."
            )
