"""Zones: parts of the region that share no pair, no weight and no mean.

A zone is a step. The values gain a dimension with one entry for each zone, which is NaN outside it.
Whatever keeps steps apart then keeps zones apart, and a model over that dimension applies as any.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.footprints import Nodes
from xvario.geometry.space import Space
from xvario.inputs.classes import classes_in, positions_among
from xvario.inputs.coordinates import Locations, reference_system
from xvario.inputs.crs import GridMapping, Reprojection
from xvario.inputs.field import Field, elementwise
from xvario.inputs.geometries import containing, geometry_crs, geometry_name, moved_by
from xvario.inputs.sampling import sample_at
from xvario.inputs.target import Target
from xvario.runtime.errors import as_list, listing, require
from xvario.runtime.types import Array, Foreign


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

    by: Foreign
    separate: bool = False


ZonesLike: TypeAlias = str | Zones | Foreign

_WITHIN_ZONE = 0.97  # of a shape; borders from two sources never agree exactly


@dataclass(frozen=True, eq=False, kw_only=True)
class _Polygons:
    """`shapes` are shapely's, one for each of `labels`."""

    shapes: Array
    labels: pd.Index
    crs: Foreign = None

    @classmethod
    def read(cls, given: Foreign) -> Self | None:
        """None if `given` holds no geometries."""
        if hasattr(given, "geometry") and hasattr(given, "crs") and hasattr(given, "index"):
            return cls(shapes=np.asarray(given.geometry), labels=given.index, crs=given.crs)
        if isinstance(given, xr.DataArray | xr.Dataset):
            dataset = given if isinstance(given, xr.Dataset) else given.to_dataset(name="_shapes")
            if (name := geometry_name(dataset)) is None:
                return None
            shapes = np.asarray(dataset.variables[name].values)
            return cls(
                shapes=shapes, labels=pd.RangeIndex(len(shapes)), crs=geometry_crs(dataset, name)
            )
        listed = list(given.values()) if isinstance(given, dict) else as_list(given)
        if not listed or not all(hasattr(each, "geom_type") for each in listed):
            return None
        labels = pd.Index(list(given)) if isinstance(given, dict) else pd.RangeIndex(len(listed))
        return cls(shapes=np.array(listed, object), labels=labels)

    def in_system_of(self, locations: Locations) -> Array:
        """The shapes in the coordinates of some data. Without a system they are taken to be."""
        if self.crs is None:
            return self.shapes
        ours, theirs = (
            reference_system(locations),
            {"crs_wkt": require("pyproj", "crs").CRS(self.crs).to_wkt()},
        )
        if ours is None and (kind := GridMapping("", theirs).kind) != locations.space.kind:
            raise ValueError(
                f"The zones are {kind}, but the data are {locations.space.describe()} and have no "
                "grid mapping. Give them one, or convert the zones."
            )
        conversion = Reprojection(theirs, None, ours or theirs, locations.space.units)
        return moved_by(conversion, self.shapes, locations.space)


def as_zones(zones: ZonesLike) -> Zones:
    return zones if isinstance(zones, Zones) else Zones(zones)


@dataclass(frozen=True, eq=False, kw_only=True)
class Zoning:
    """The zones that have observations, along `dim`. `polygons` are in the data's coordinates."""

    dim: str
    labels: pd.Index
    separate: bool
    polygons: Array | None = None
    numbered: pd.Index | None = None  # the polygon of each label

    @classmethod
    def of(cls, zones: ZonesLike, field: Field, target: Target | None = None) -> Self | None:
        if zones is None:
            return None
        zones = as_zones(zones)
        if isinstance(zones.by, str):
            source = field.dataset if field.has(zones.by) or target is None else target.dataset
            if zones.by not in source.variables:
                raise ValueError(
                    f"zones={zones.by!r} is not among {listing(field.dataset.variables)}."
                )
            zoning = cls(
                dim=zones.by,
                labels=pd.Index(classes_in(source.variables[zones.by])),
                separate=zones.separate,
            )
        elif (polygons := _Polygons.read(zones.by)) and polygons.labels.is_unique:
            zoning = cls(
                dim=str(polygons.labels.name or "zone"), labels=polygons.labels,
                separate=zones.separate, polygons=polygons.in_system_of(field.locations),
                numbered=pd.RangeIndex(len(polygons.labels)),
            )  # fmt: skip
        else:
            raise ValueError("zones must be a variable's name, or polygons with a unique index.")
        if zoning.dim in field.values.dims:
            raise ValueError(f"{zoning.dim!r} is a dimension of the data, so it cannot name zones.")
        used = np.array(classes_in(zoning.at_data(field, target)), int)
        if not len(used):
            raise ValueError("No observation lies in any of the zones.")
        numbered = None if zoning.numbered is None else zoning.numbered[used]
        return replace(zoning, labels=zoning.labels[used], numbered=numbered)

    def numbers(
        self, dataset: xr.Dataset, space: Space, coordinates: Sequence[xr.Variable]
    ) -> xr.Variable:
        """The zone of each place: its position in `labels`, -1 for another, or NaN for none."""
        if self.polygons is not None:
            found = elementwise(
                containing, *coordinates[:2], shapes=self.polygons, period=space.periods[0]
            )
            return elementwise(_positions, found, labels=np.asarray(self.numbered))
        if self.dim not in dataset.variables:
            raise ValueError(
                f"zones={self.dim!r} is not in the target, which has {listing(dataset.variables)}."
            )
        return elementwise(
            _positions,
            dataset.variables[self.dim].to_base_variable(),
            labels=np.asarray(self.labels),
        )

    def of_shapes(self, space: Space, nodes: Nodes) -> Array:
        """The number of the polygon that holds each shape. Its anchor may lie in another."""
        axes = [xr.Variable("node", axis) for axis in nodes.points.T]
        table = pd.DataFrame(
            {
                "shape": np.arange(len(nodes.counts)).repeat(nodes.counts),
                "zone": self.numbers(xr.Dataset(), space, axes).values,
                "weight": nodes.weights,
            }
        )
        shares = table.groupby(["shape", "zone"]).weight.sum().unstack(fill_value=0.0)
        if (is_split := shares.max(axis=1) < _WITHIN_ZONE * shares.sum(axis=1)).any():
            raise ValueError(
                f"{is_split.sum()} of the target's shapes lie in several zones, the first at "
                f"position {is_split.idxmax()}. Split them with geopandas.overlay, and average "
                "the parts by area."
            )
        found = np.full(len(nodes.counts), np.nan)
        found[shares.index] = shares.idxmax(axis=1) if len(shares) else []
        return found

    def at_data(self, field: Field, target: Target | None) -> xr.Variable:
        if target is None or self.polygons is not None or field.has(self.dim):
            return self.numbers(field.dataset, field.locations.space, field.coordinates())
        gridded = self.numbers(target.dataset, target.locations.space, [])
        return sample_at(field.locations, target, gridded, self.dim, nearest=True)

    def members(self, numbers: xr.Variable) -> xr.Variable:
        """Whether each place is in each zone. It is lazy, so that the zones are never all held."""
        return xr.Variable(self.dim, np.arange(len(self.labels))).chunk(1) == numbers

    def split(self, field: Field, target: Target | None = None) -> Field:
        inside = self.members(self.at_data(field, target))
        values = field.values.where(inside).transpose(self.dim, ...)
        dataset = field.dataset.drop_vars(self.dim, errors="ignore")
        return replace(
            field, values=values, dataset=dataset.assign_coords({self.dim: np.asarray(self.labels)})
        )


def _positions(values: Array, labels: Array) -> Array:
    found = positions_among(labels, values)
    return np.where(pd.isna(values) | (values.dtype.kind in "OU" and values == ""), np.nan, found)
