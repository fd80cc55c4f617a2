"""Zones: parts of the region that share no pair, no weight and no mean.

A zone is a step. The values gain a dimension with one entry for each zone, which is NaN outside it.
Whatever keeps steps apart then keeps zones apart, and a model over that dimension applies as any.
That dimension is lazy, and kriging does not compute it: it partitions the observations instead.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.date_line import in_one_piece
from xvario.geometry.footprints import Nodes
from xvario.geometry.space import Space, Sphere
from xvario.inputs.classes import classes_in, positions_among
from xvario.inputs.coordinates import Locations, reference_system
from xvario.inputs.crs import GridMapping, Reprojection
from xvario.inputs.field import Field, elementwise
from xvario.inputs.geometries import (
    containing,
    geometry_crs,
    geometry_name,
    moved_by,
    warn_of_long_edges,
)
from xvario.inputs.sampling import sample_at
from xvario.inputs.target import Target
from xvario.runtime.errors import as_list, listing, require
from xvario.runtime.types import Array

if TYPE_CHECKING:
    import pyproj
    from shapely import Geometry

# The name of a variable, or polygons: a GeoDataFrame, xvec data or shapely's own.
ZonesSource: TypeAlias = (
    "str | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Geometry | Sequence[Geometry]"
    " | dict[Hashable, Geometry]"
)


@dataclass(frozen=True, eq=False)
class Zones:
    """Parts of the region that have nothing to do with each other, such as basins or rock types.

    No pair and no kriging weight crosses from one into another, and each has its own mean and
    drift. ``zones="basin"`` is short for ``Zones("basin")``.

    Parameters
    ----------
    by
        The name of a variable in data and target. Or polygons, as a GeoDataFrame, whose index
        labels them. A place in several belongs to the first.
    separate
        In `estimate` and `fit_likelihood`: one result for each zone, along a dimension with the
        variable's or the index's name. By default all zones add up to one.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 2, 50, 53], {"x": [0, 1, 2, 3], "rock": ("x", [*"aabb"])}, "x")
    >>> each = line.vario.estimate(bins=[0, 1], zones=xv.Zones("rock", separate=True))
    >>> each.semivariance.round(9).to_series().to_dict()
    {('a', 0.5): 0.5, ('b', 0.5): 4.5}
    """

    by: ZonesSource
    separate: bool = False


ZonesLike: TypeAlias = "Zones | ZonesSource | None"

# The share of a shape that must lie in one zone. Borders from two sources never agree exactly.
_WITHIN_ZONE = 0.97


@dataclass(frozen=True, eq=False, kw_only=True)
class _Polygons:
    """Shapely polygons, one for each of `labels`."""

    shapes: Array
    labels: pd.Index
    crs: "pyproj.CRS | str | None" = None

    @classmethod
    def read(cls, given: object) -> Self | None:
        """Read a GeoDataFrame, xvec data, or a list or dict of shapes. Anything else gives None."""
        if isinstance(given, pd.DataFrame | pd.Series) and hasattr(given, "crs"):
            return cls(shapes=np.asarray(given.geometry), labels=given.index, crs=given.crs)
        if isinstance(given, xr.DataArray | xr.Dataset):
            dataset = given if isinstance(given, xr.Dataset) else given.to_dataset(name="_shapes")
            name = geometry_name(dataset)
            if name is None:
                return None
            shapes = np.asarray(dataset.variables[name].values)
            crs = geometry_crs(dataset, name)
            return cls(shapes=shapes, labels=pd.RangeIndex(len(shapes)), crs=crs)
        listed = list(given.values()) if isinstance(given, dict) else as_list(given)
        if not listed or not all(hasattr(shape, "geom_type") for shape in listed):
            return None
        labels = pd.Index(list(given)) if isinstance(given, dict) else pd.RangeIndex(len(listed))
        return cls(shapes=np.array(listed, object), labels=labels)

    def in_system_of(self, locations: Locations) -> Array:
        """Convert the shapes to the data's coordinates. Without a system, they are in those."""
        space = locations.space
        if self.crs is None:
            return self._joined_at_date_line() if space.radius else self.shapes
        zone_system = {"crs_wkt": require("pyproj", "crs").CRS(self.crs).to_wkt()}
        zone_kind = GridMapping("", zone_system).kind
        data_system = reference_system(locations)
        if data_system is None and zone_kind != space.kind:
            raise ValueError(
                f"The zones are {zone_kind}, but the data are {space.describe()} and have no "
                "grid mapping. Give them one, or convert the zones."
            )
        shapes = self._joined_at_date_line() if zone_kind == Sphere.kind else self.shapes
        conversion = Reprojection(zone_system, None, data_system or zone_system, space.units)
        return moved_by(conversion, shapes, space)

    def _joined_at_date_line(self) -> Array:
        """Read shapes in longitude and latitude as targets with the same shapes are read."""
        warn_of_long_edges(self.shapes, self.labels)
        return in_one_piece(self.shapes)


def as_zones(zones: ZonesLike) -> Zones:
    return zones if isinstance(zones, Zones) else Zones(zones)


@dataclass(frozen=True, eq=False, kw_only=True)
class Zoning:
    """The zones that have observations, with their `labels` along `dim`.

    If they are `polygons`, those are in the data's coordinates, and `numbered` holds the position
    among them of each label's.
    """

    dim: str
    labels: pd.Index
    separate: bool
    polygons: Array | None = None
    numbered: pd.Index | None = None

    @classmethod
    def of(cls, zones: ZonesLike, field: Field, target: Target | None = None) -> Self | None:
        """Read the argument ``zones``, and keep those in which the field has a location."""
        if zones is None:
            return None
        zoning = cls._of_all(as_zones(zones), field, target)
        if zoning.dim in field.values.dims:
            raise ValueError(f"{zoning.dim!r} is a dimension of the data, so it cannot name zones.")
        used = np.array(classes_in(zoning.at_data(field, target)), int)
        if not len(used):
            raise ValueError("No observation lies in any of the zones.")
        numbered = None if zoning.numbered is None else zoning.numbered[used]
        return replace(zoning, labels=zoning.labels[used], numbered=numbered)

    @classmethod
    def _of_all(cls, zones: Zones, field: Field, target: Target | None) -> Self:
        """List every zone: the classes of a variable of the data or the target, or the polygons."""
        if isinstance(zones.by, str):
            source = field.dataset if field.has(zones.by) or target is None else target.dataset
            if zones.by not in source.variables:
                raise ValueError(
                    f"zones={zones.by!r} is not among {listing(field.dataset.variables)}."
                )
            labels = pd.Index(classes_in(source.variables[zones.by]))
            return cls(dim=zones.by, labels=labels, separate=zones.separate)
        polygons = _Polygons.read(zones.by)
        if polygons is None:
            raise ValueError("zones must be a variable's name, or polygons with a unique index.")
        if not polygons.labels.is_unique:
            raise ValueError("zones must be polygons with a unique index. Use reset_index.")
        return cls(
            dim=str(polygons.labels.name or "zone"),
            labels=polygons.labels,
            separate=zones.separate,
            polygons=polygons.in_system_of(field.locations),
            numbered=pd.RangeIndex(len(polygons.labels)),
        )

    def numbers(
        self, dataset: xr.Dataset, space: Space, coordinates: Sequence[xr.Variable]
    ) -> xr.Variable:
        """Find the zone of each place: its position in `labels`, -1 for another, NaN for none."""
        if self.polygons is not None:
            polygon_numbers = elementwise(
                containing, *coordinates[:2], shapes=self.polygons, period=space.periods[0]
            )
            return elementwise(_positions, polygon_numbers, labels=np.asarray(self.numbered))
        if self.dim not in dataset.variables:
            raise ValueError(
                f"zones={self.dim!r} is not in the target, which has {listing(dataset.variables)}."
            )
        classes = dataset.variables[self.dim].to_base_variable()
        return elementwise(_positions, classes, labels=np.asarray(self.labels))

    def of_shapes(self, space: Space, nodes: Nodes) -> Array:
        """Find the zone that holds each shape's nodes. Its anchor may lie in another."""
        axes = [xr.Variable("node", axis) for axis in nodes.points.T]
        table = pd.DataFrame(
            {
                "shape": np.arange(len(nodes.counts)).repeat(nodes.counts),
                "zone": self.numbers(xr.Dataset(), space, axes).values,
                "weight": nodes.weights,
            }
        )
        shares = table.groupby(["shape", "zone"]).weight.sum().unstack(fill_value=0.0)
        is_split = shares.max(axis=1) < _WITHIN_ZONE * shares.sum(axis=1)
        if is_split.any():
            raise ValueError(
                f"{is_split.sum()} of the target's shapes lie in several zones, the first at "
                f"position {is_split.idxmax()}. Split them with geopandas.overlay, and average "
                "the parts by area."
            )
        zone_numbers = np.full(len(nodes.counts), np.nan)
        if len(shares):
            zone_numbers[shares.index] = shares.idxmax(axis=1)
        return zone_numbers

    def at_data(self, field: Field, target: Target | None) -> xr.Variable:
        """Find the zone of each observation, on the target's grid if the data do not say."""
        if target is None or self.polygons is not None or field.has(self.dim):
            return self.numbers(field.dataset, field.locations.space, field.coordinates())
        gridded = self.numbers(target.dataset, target.locations.space, [])
        return sample_at(field.locations, target, gridded, self.dim, nearest=True)

    def members(self, numbers: xr.Variable) -> xr.Variable:
        """Tell lazily whether each place is in each zone, so that the zones are never all held."""
        return xr.Variable(self.dim, np.arange(len(self.labels))).chunk(1) == numbers

    def pick(self, values: xr.Variable, numbers: xr.Variable) -> xr.Variable:
        """Pick from `values` over the zones that of each place's own. Outside them it is NaN."""
        picked = values.where(self.members(numbers), 0).sum(self.dim, skipna=False)
        picked = picked.where(numbers >= 0, np.nan if values.dtype.kind == "f" else 0)
        dims = [dim for dim in values.dims if dim != self.dim]
        return picked.astype(values.dtype).transpose(*dims, ...)

    def split(self, field: Field, target: Target | None = None) -> Field:
        """Give the field a first dimension of zones, with NaN outside each."""
        inside = self.members(self.at_data(field, target))
        values = field.values.where(inside).transpose(self.dim, ...)
        dataset = field.dataset.drop_vars(self.dim, errors="ignore")
        dataset = dataset.assign_coords({self.dim: np.asarray(self.labels)})
        return replace(field, values=values, dataset=dataset)


def _positions(values: Array, labels: Array) -> Array:
    """Return each value's position among the labels: -1 for another value, NaN for none."""
    is_missing = pd.isna(values)
    if values.dtype.kind in "OU":
        is_missing = is_missing | (values == "")
    return np.where(is_missing, np.nan, positions_among(labels, values))
