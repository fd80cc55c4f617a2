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
from xvario.inputs.crs import WGS84, GridMapping, Reprojection
from xvario.inputs.field import Data, Field, chunked
from xvario.inputs.layouts import as_dataset
from xvario.inputs.mesh import is_mesh, mesh_target
from xvario.inputs.metadata import axis_attrs, clean_labels
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.execution import load_coordinates
from xvario.runtime.types import Array, ChunkSizes

Conversion = Callable[[Array, Array], tuple[Array, Array]]
TargetLike: TypeAlias = Data | Mapping[str, ArrayLike]  # or a meshio mesh


@dataclass(frozen=True, eq=False)
class Target:
    """`locations` describes the target's own coordinates, which results keep."""

    dataset: xr.Dataset
    locations: Locations
    reprojection: Conversion | None = None

    @property
    def is_lazy(self) -> bool:
        return is_lazy(*self.dataset.variables.values())

    @cached_property
    def mask(self) -> xr.Variable | None:
        """0 and NaN are skipped; but where NaN surrounds numbered regions, 0 is one of them."""
        mask = self.dataset.variables.get("mask")
        if mask is None or mask.dtype == bool:
            return mask
        tests = {"zero": mask == 0, "numbered": (mask > 1) & (mask % 1 == 0), "gaps": mask.isnull()}
        has = load_coordinates(xr.Dataset({name: each.any() for name, each in tests.items()}))
        if mask.attrs.get("standard_name") == "region" or (has.numbered and has.gaps):
            return mask.notnull()
        if has.numbered and has.zero:
            warn(
                "The target's mask numbers several regions, and its region 0 is skipped. Make the "
                "mask true where values are wanted, as in mask >= 0 or mask > 0."
            )
        return mask.notnull() & (mask != 0)

    def chunk_sizes(self) -> dict[Hashable, int]:
        """The size of the chunks along each dimension that has any."""
        return {
            dim: max(chunks)
            for variable in reversed(list(self.dataset.variables.values()))
            for dim, chunks in variable.chunksizes.items()
        }

    def coordinates(self, chunks: ChunkSizes | None) -> list[xr.Variable]:
        """The coordinates in the data's system; lazy, if `chunks` are given."""
        axes = [axis.astype(np.float64) for axis in self.locations.coordinates]
        axes = axes if chunks is None else [chunked(axis, chunks) for axis in axes]
        if self.reprojection is not None:
            axes[:2] = xr.apply_ufunc(
                self.reprojection,
                *axes[:2],
                output_core_dims=[(), ()],
                dask="parallelized",
                output_dtypes=[np.float64] * 2,
            )
        return axes

    def labels(self, dims: tuple[Hashable, ...], chunks: ChunkSizes) -> dict[Hashable, xr.Variable]:
        """The coordinates for a result over `dims`, chunked like it if they are lazy."""
        variables = self.dataset.variables
        names = dict.fromkeys([*self.dataset.coords, *self.locations.space.names])
        labels = {n: variables[n] for n in names if set(variables[n].dims) <= set(dims)}
        labels = {n: chunked(v, chunks) if is_lazy(v) else v for n, v in labels.items()}
        if mapping := self._mapping:
            labels[mapping.name] = mapping.variable()
        labels = clean_labels(labels)
        for index, name in enumerate(self.locations.space.names[:2]):
            described = axis_attrs(self.locations, index, is_axis=self._is_raster)
            labels[name].attrs = described | labels[name].attrs
        return labels

    @property
    def _is_raster(self) -> bool:
        dims = [axis.dims for axis in self.locations.coordinates[:2]]
        return len(set(dims)) == 2 and all(len(each) == 1 for each in dims)

    @property
    def _mapping(self) -> GridMapping | None:
        """A raster of longitudes and latitudes needs one too, or a GIS cannot place it."""
        locations = self.locations
        is_global = isinstance(locations.space, Sphere) and not locations.rotated
        is_plain = is_global and self._is_raster and "crs" not in self.dataset.coords
        return locations.mapping or (WGS84 if is_plain else None)

    def mapping_attrs(self) -> dict[str, str]:
        mapping = self._mapping
        return {"grid_mapping": mapping.name} if mapping else {}


def target_dataset(target: TargetLike) -> xr.Dataset:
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
        names = names if names and set(names) <= set(dataset.variables) else None
    locations = find_locations(dataset, coords=names, metric=metric, kind=kind)
    vertical = like.space.vertical if like else None
    if vertical in dataset.variables and len(locations.coordinates) == 2:
        locations = find_locations(
            dataset, coords=[*locations.space.names, str(vertical)], metric=metric
        )
    axes = locations.coordinates
    is_level = len(axes) == 3 and axes[2].ndim == 0 and not locations.space.needs_vertical_ratio
    if is_level and (like is None or len(like.coordinates) == 2):
        locations = find_locations(dataset, coords=locations.space.names[:2], metric=metric)
    if not is_lazy(*locations.coordinates):
        locations = locations.loaded()
        locations.space.check([axis.data for axis in locations.coordinates])
    target = Target(dataset, locations)
    return target if like is None else replace(target, reprojection=_bridge(like, locations))


def _bridge(data: Locations, target: Locations) -> Conversion | None:
    """How to bring the target's coordinates into the data's system, if they are not in it."""
    ours, theirs = data.space, target.space
    problem = (
        f"The data are {ours.describe()} but the target is {theirs.describe()}: "
        "they are in different coordinate systems or units."
    )
    if len(ours.names) != len(theirs.names):
        raise ValueError(f"{problem} Give both the same coordinates, or name them with coords=.")
    if ours.needs_vertical_ratio:
        _check_vertical(data, target)
    if isinstance(ours, Sphere) and isinstance(theirs, Sphere):
        if data.rotated != target.rotated and not (ours.pole or theirs.pole):
            raise ValueError(
                f"{problem} The rotated grid needs a grid mapping that gives its pole."
            )
        if ours.pole == theirs.pole or (
            data.rotated and target.rotated and not (ours.pole and theirs.pole)
        ):
            return None
        return partial(sphere.change_pole, source=theirs.pole, destination=ours.pole)
    source, destination = reference_system(target), reference_system(data)
    if ours.kind == theirs.kind and (
        not (data.mapping and target.mapping) or data.mapping.same_as(target.mapping)
    ):
        if ours.units and theirs.units and ours.units != theirs.units:
            raise ValueError(f"{problem} Convert the target's coordinates to {ours.units}.")
        return None
    if source is None or destination is None:
        raise ValueError(
            f"{problem} Convert one of them, or give the projected one a grid mapping so that "
            "pyproj can."
        )
    reprojection = Reprojection(source, theirs.units, destination, ours.units)
    reprojection(np.zeros(1), np.zeros(1))  # fails now, not in a task
    return reprojection


def _check_vertical(data: Locations, target: Locations) -> None:
    senses = [each.coordinates[2].attrs.get("positive") for each in (data, target)]
    for ours, theirs in ([each.space.vertical_units for each in (data, target)], senses):
        if ours and theirs and str(ours).lower() != str(theirs).lower():
            raise ValueError(
                f"{data.space.vertical!r} is counted in {ours!r} in the data, but in {theirs!r} in "
                "the target. Convert one of them to the other's unit and direction."
            )
