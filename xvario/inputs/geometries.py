"""Polygons and lines, from GeoPandas, xvec or shapely. shapely is imported on first use."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.coordinates import Locations, reference_system
from xvario.inputs.crs import GridMapping, Reprojection
from xvario.runtime.errors import as_list, require
from xvario.runtime.types import Array, Attrs, Foreign


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometries:
    """`shapes` are shapely's, one for each of `labels`. `crs` is a grid mapping's attributes."""

    shapes: Array
    labels: pd.Index
    crs: Attrs | None

    @classmethod
    def read(cls, given: Foreign) -> Self | None:
        """None if `given` holds no geometries."""
        if hasattr(given, "geometry") and hasattr(given, "crs") and hasattr(given, "index"):
            return cls(shapes=np.asarray(given.geometry), labels=given.index, crs=_attrs(given.crs))
        if isinstance(given, xr.DataArray | xr.Dataset):
            dataset = given if isinstance(given, xr.Dataset) else given.to_dataset(name="_shapes")
            name = geometry_name(dataset)
            if name is None:
                return None
            shapes = np.asarray(dataset.variables[name].values)
            return cls(
                shapes=shapes,
                labels=pd.RangeIndex(len(shapes)),
                crs=_attrs(geometry_crs(dataset, name)),
            )
        listed = list(given.values()) if isinstance(given, dict) else as_list(given)
        if not listed or not all(hasattr(each, "geom_type") for each in listed):
            return None
        labels = pd.Index(list(given)) if isinstance(given, dict) else pd.RangeIndex(len(listed))
        return cls(shapes=np.array(listed, object), labels=labels, crs=None)

    def in_system_of(self, locations: Locations) -> Array:
        """The shapes in the coordinates of some data. Without a system they are taken to be."""
        ours = reference_system(locations)
        if self.crs is None:
            return self.shapes
        theirs = GridMapping("", self.crs)
        if ours is None and theirs.kind != locations.space.kind:
            raise ValueError(
                f"The geometries are {theirs.kind}, but the data are {locations.space.describe()} "
                "and have no grid mapping. Give them one, or convert the geometries."
            )
        move = Reprojection(self.crs, None, ours or self.crs, locations.space.units)
        return require("shapely", "shapes").transform(
            self.shapes, lambda xy: np.column_stack(move(*xy.T))
        )


def _attrs(crs: Foreign) -> Attrs | None:
    return None if crs is None else {"crs_wkt": require("pyproj", "crs").CRS(crs).to_wkt()}


def geometry_name(dataset: xr.Dataset) -> Hashable | None:
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and variable.dtype.kind == "O" and not variable.chunks:
            first = next((each for each in np.asarray(variable.values) if not pd.isna(each)), None)
            if hasattr(first, "geom_type"):
                return name
    return None


def geometry_crs(dataset: xr.Dataset, name: Hashable) -> Foreign:
    variable = dataset.variables[name]
    crs = variable.attrs.get("crs") or getattr(dataset.xindexes.get(name), "crs", None)
    return crs or getattr(variable.data, "crs", None)


def containing(east: Array, north: Array, *, shapes: Array, period: float | None) -> Array:
    """The number of the first shape that each place lies in or on; NaN for none."""
    shapely = require("shapely", "shapes")
    east, north = np.broadcast_arrays(east, north)
    found = np.full(east.size, np.inf)
    for turn in (0.0, -period, period) if period else (0.0,):
        places = shapely.points(east.ravel() + turn, north.ravel())
        rows, numbers = shapely.STRtree(shapes).query(places, "intersects")
        np.minimum.at(found, rows, numbers)
    return np.where(np.isinf(found), np.nan, found).reshape(east.shape)
