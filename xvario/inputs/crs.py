"""Coordinate reference systems. pyproj is needed only when two of them differ."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xvario.geometry.space import Plane, Sphere
from xvario.geometry.sphere import Pole
from xvario.inputs import units
from xvario.runtime.errors import require
from xvario.runtime.types import Array, Attrs, Foreign

_DEFINITIONS = ("crs_wkt", "spatial_ref", "epsg_code", "proj4", "proj4_params", "proj4text")
LONGITUDE_LATITUDE = {"epsg_code": "EPSG:4326"}


@dataclass(frozen=True, eq=False)
class GridMapping:
    """A CF grid mapping variable."""

    name: str
    attrs: Attrs

    @property
    def definition(self) -> str:
        return next((str(self.attrs[key]) for key in _DEFINITIONS if key in self.attrs), "")

    @property
    def kind(self) -> str:
        """That of the `Space` whose coordinates it describes."""
        pattern = r"GEOG(CS|CRS)\[|(EPSG:)?(4326|4258|4269)$|.*\+proj=longlat"
        if name := self.attrs.get("grid_mapping_name"):
            return Sphere.kind if name == "latitude_longitude" else Plane.kind
        return Sphere.kind if re.match(pattern, self.definition, re.IGNORECASE) else Plane.kind

    @property
    def pole(self) -> Pole | None:
        if "grid_north_pole_latitude" not in self.attrs:
            return None
        return (
            float(self.attrs["grid_north_pole_longitude"]),
            float(self.attrs["grid_north_pole_latitude"]),
            float(self.attrs.get("north_pole_grid_longitude", 0.0)),
        )

    @property
    def length_units(self) -> str | None:
        """In well-known text, the unit of the axes is the last one named."""
        found = re.findall(r'UNIT\["([^"]+)"', self.definition)
        return unit if found and (unit := units.canonical(found[-1])) in units.METRES else None

    def variable(self) -> xr.Variable:
        """With CF's own description beside a bare definition, where pyproj can give one."""
        attrs = {"long_name": "coordinate reference system", **self.attrs}
        if "grid_mapping_name" not in attrs:
            with contextlib.suppress(ValueError):
                attrs = parse_crs(attrs).to_cf() | attrs
        return xr.Variable((), np.int32(0), attrs)

    def same_as(self, other: "GridMapping") -> bool:
        if self.definition and self.definition == other.definition:
            return True
        if self.variable().identical(other.variable()):
            return True
        return bool(parse_crs(self.attrs).equals(parse_crs(other.attrs), ignore_axis_order=True))


WGS84 = GridMapping(
    "crs",
    {
        "grid_mapping_name": "latitude_longitude",
        "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
    },
)


def find_grid_mapping(dataset: xr.Dataset, name: str | None = None) -> GridMapping | None:
    """The mapping that a variable names (or any does), else the one under a customary name."""
    owners = [dataset.variables[name]] if name else dataset.variables.values()
    named = [o.encoding.get("grid_mapping") or o.attrs.get("grid_mapping") for o in owners]
    for entry in (*filter(None, named), "spatial_ref", "crs"):
        candidate = str(entry).partition(":")[0].strip()  # the extended form is "crs: x y"
        attrs = dataset.variables[candidate].attrs if candidate in dataset.variables else {}
        if any(key in attrs for key in ("grid_mapping_name", *_DEFINITIONS)):
            return GridMapping(candidate, dict(attrs))
    return None


def parse_crs(attrs: Attrs) -> Foreign:
    try:
        pyproj = require("pyproj", "crs")
    except ImportError as error:
        raise ValueError(
            f"Data and target are in different coordinate reference systems. {error}"
        ) from error
    definition = GridMapping("", attrs).definition
    try:
        return pyproj.CRS(definition) if definition else pyproj.CRS.from_cf(dict(attrs))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(f"The grid mapping {dict(attrs)} is not a valid CRS: {error}") from error


def native_per_unit(crs: Foreign, unit: str | None) -> float:
    if crs.is_geographic or unit not in units.METRES:
        return 1.0
    return float(units.METRES[unit] / crs.axis_info[0].unit_conversion_factor)


@dataclass(frozen=True, eq=False)
class Reprojection:
    """From one CRS to another, each with the units that its coordinates are written in."""

    source: Attrs
    source_units: str | None
    destination: Attrs
    destination_units: str | None

    def __call__(self, east: Array, north: Array) -> tuple[Array, Array]:
        source, destination = parse_crs(self.source), parse_crs(self.destination)
        transformer = require("pyproj", "crs").Transformer.from_crs(
            source, destination, always_xy=True
        )
        given = np.array(np.broadcast_arrays(east, north), dtype=np.float64)
        moved = np.array(transformer.transform(*given * native_per_unit(source, self.source_units)))
        moved[~np.isfinite(moved)] = np.nan
        moved /= native_per_unit(destination, self.destination_units)
        return moved[0], moved[1]
