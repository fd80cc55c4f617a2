"""Coordinate reference systems, as CF's grid mapping variables describe them.

pyproj is needed only when two systems differ. Where it is installed, it also reads their kind and
unit; without it, those are read from the text of the common definitions.
"""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from xvario.geometry.space import Plane, Sphere
from xvario.geometry.sphere import Pole
from xvario.inputs import units
from xvario.runtime.errors import require
from xvario.runtime.types import Array, Attrs

if TYPE_CHECKING:
    import pyproj

LONGITUDE_LATITUDE = {"epsg_code": "EPSG:4326"}

# The attributes that may hold a whole definition, the most trusted first.
_DEFINITIONS = ("crs_wkt", "spatial_ref", "epsg_code", "proj4", "proj4_params", "proj4text")
_CUSTOMARY_NAMES = ("spatial_ref", "crs")
_FALSE_ORIGIN = ("false_easting", "false_northing")
# No projection has a false origin of so many metres; the largest in use is below 7e7.
_LARGEST_FALSE_ORIGIN = 1e8
# GRS 80 and WGS 84 share this semi-major axis in metres, and their datums agree to about 2 m.
_GEOCENTRIC_AXIS = 6378137.0
_GEOGRAPHIC_TEXT = re.compile(
    r"((COMPD_CS|COMPOUNDCRS)\[\"[^\"]*\",\s*|BOUNDCRS\[\s*SOURCECRS\[\s*)*GEO(GCS|GCRS|DCRS)\["
    r"|(EPSG:)?(4326|4258|4269|4979)$|.*CRS84$|.*\+proj=(longlat|latlong)",
    re.IGNORECASE,
)
_AFTER_HORIZONTAL_TEXT = re.compile(r"VERT_?CS\[|VERTCRS\[|TARGETCRS\[|AXIS\[\"ellipsoidal")


@dataclass(frozen=True, eq=False)
class GridMapping:
    """A CF grid mapping variable.

    `attrs` are what pyproj is given, so a false origin in them is in metres. `as_written` holds
    the variable's own value of each attribute that was converted for that.
    """

    name: str
    attrs: Attrs
    as_written: Attrs = field(default_factory=dict)

    @property
    def definition(self) -> str:
        """Give the well-known text, code or PROJ string; empty with CF's parameters alone."""
        return next((str(self.attrs[key]) for key in _DEFINITIONS if key in self.attrs), "")

    @property
    def crs(self) -> pyproj.CRS | None:
        """Give the definition as pyproj reads it; None without one, or without pyproj."""
        if not self.definition:
            return None
        try:
            return parse_crs(self.attrs)
        except ValueError:
            return None

    @functools.cached_property
    def parameters(self) -> Attrs:
        """Give the attributes, with CF's parameters added where there is only a definition."""
        if "grid_mapping_name" in self.attrs or self.crs is None:
            return self.attrs
        return _cf_parameters(self.definition) | self.attrs

    @property
    def kind(self) -> str:
        """Give the kind of `Space` that it describes. A rotated grid is planar here."""
        if "grid_mapping_name" in self.parameters:
            is_geographic = self.parameters["grid_mapping_name"] == "latitude_longitude"
        elif self.crs is not None:
            is_geographic = self.crs.is_geographic
        else:
            is_geographic = bool(_GEOGRAPHIC_TEXT.match(self.definition))
        return Sphere.kind if is_geographic else Plane.kind

    @property
    def pole(self) -> Pole | None:
        """Give the pole of a rotated grid."""
        parameters = self.parameters
        if "grid_north_pole_latitude" not in parameters:
            return None
        return (
            float(parameters["grid_north_pole_longitude"]),
            float(parameters["grid_north_pole_latitude"]),
            float(parameters.get("north_pole_grid_longitude", 0.0)),
        )

    @property
    def is_geostationary(self) -> bool:
        """Tell whether the axes may be the scanning angles of a satellite."""
        return self.parameters.get("grid_mapping_name") == "geostationary"

    @property
    def horizontal_units(self) -> str | None:
        """Give the unit of the first two axes. That of a height beside them does not count."""
        crs = self.crs
        if crs is not None and crs.axis_info:
            axis = crs.axis_info[0]
            if crs.is_geographic:
                is_degree = np.isclose(axis.unit_conversion_factor, np.pi / 180)
                return "degrees" if is_degree else units.canonical(axis.unit_name)
            return units.length_called(axis.unit_conversion_factor)
        horizontal_text = _AFTER_HORIZONTAL_TEXT.split(self.definition)[0]
        named_units = re.findall(r'UNIT\["([^"]+)"', horizontal_text)
        return units.canonical(named_units[-1]) if named_units else None

    @property
    def length_units(self) -> str | None:
        """Give the unit of the first two axes, if it is a known length."""
        unit = self.horizontal_units
        return unit if unit in units.METRES else None

    @property
    def names_other_degrees(self) -> bool:
        """Tell whether it defines longitudes and latitudes in degrees, but not as plain WGS 84."""
        if self.kind != Sphere.kind or self.definition == WGS84.definition or self.crs is None:
            return False
        is_wgs84 = self.crs.equals(parse_crs(LONGITUDE_LATITUDE), ignore_axis_order=True)
        return not is_wgs84 and self.horizontal_units == "degrees"

    @property
    def has_local_datum(self) -> bool:
        """Tell whether its longitudes and latitudes differ from WGS 84's by over a few metres."""
        crs = self.crs if self.names_other_degrees else None
        if crs is None or crs.ellipsoid is None or crs.prime_meridian is None:
            return False
        if crs.prime_meridian.longitude != 0:
            return True
        # Models state the sphere that they compute on, but take their places from WGS 84.
        is_sphere = crs.ellipsoid.semi_minor_metre == crs.ellipsoid.semi_major_metre
        return not is_sphere and crs.ellipsoid.semi_major_metre != _GEOCENTRIC_AXIS

    def for_axes_in(self, unit: str | None) -> Self:
        """Convert the false origin, which CF gives in the unit of the axes, to metres.

        One that is absurd in that unit is in metres already: the axes were converted after it
        was written.
        """
        metres = units.metres_in(unit)
        if self.definition or metres in (None, 1.0):
            return self
        as_written = {key: self.attrs[key] for key in _FALSE_ORIGIN if key in self.attrs}
        in_metres = {key: float(np.ravel(value)[0]) * metres for key, value in as_written.items()}
        if any(abs(value) > _LARGEST_FALSE_ORIGIN for value in in_metres.values()):
            return self
        return replace(self, attrs=self.attrs | in_metres, as_written=as_written)

    def for_another_grid(self) -> Self:
        """Leave out GDAL's GeoTransform, which places one particular grid."""
        attrs = {key: value for key, value in self.attrs.items() if key != "GeoTransform"}
        return replace(self, attrs=attrs)

    def variable(self) -> xr.Variable:
        """Make the variable that a result stores, with CF's parameters where they are known."""
        attrs = {"long_name": "coordinate reference system"} | self.parameters | self.as_written
        return xr.Variable((), np.int32(0), attrs)

    def same_as(self, other: GridMapping) -> bool:
        """Tell whether the two put the same coordinates in the same place."""
        if self.definition and self.definition == other.definition:
            return True
        if _are_alike(self.attrs, other.attrs):
            return True
        first, second = (_horizontal(parse_crs(mapping.attrs)) for mapping in (self, other))
        return bool(first.equals(second, ignore_axis_order=True))


def _are_alike(first: Attrs, second: Attrs) -> bool:
    """Compare the attributes of two grid mappings, apart from those that place nothing."""
    ignored = {"long_name": "", "GeoTransform": ""}
    return xr.Variable((), 0, first | ignored).identical(xr.Variable((), 0, second | ignored))


def _horizontal(crs: pyproj.CRS) -> pyproj.CRS:
    """Leave out the vertical part of a compound system."""
    return crs.sub_crs_list[0] if crs.is_compound else crs


WGS84 = GridMapping(
    "crs",
    {
        "grid_mapping_name": "latitude_longitude",
        "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]',
    },
)


def is_grid_mapping(variable: xr.Variable) -> bool:
    """Tell whether a variable's attributes describe a reference system."""
    return any(key in variable.attrs for key in ("grid_mapping_name", *_DEFINITIONS))


def find_grid_mapping(
    dataset: xr.Dataset, name: str | None = None, coordinates: Collection[Hashable] = ()
) -> GridMapping | None:
    """Find the grid mapping of the variable `name`, or of any, for these of its `coordinates`.

    It is the one that the attribute ``grid_mapping`` names, or else one with a customary name.
    Where CF's extended form names several, that which lists the coordinates is taken, and never
    one that lists only others.
    """
    listed = _named_mappings(dataset, name)
    candidates = [
        GridMapping(key, dict(dataset.variables[key].attrs))
        for key in dict.fromkeys([*listed, *_CUSTOMARY_NAMES])
        if key in dataset.variables and is_grid_mapping(dataset.variables[key])
    ]
    for mapping in candidates:
        if listed.get(mapping.name, set()).intersection(coordinates):
            return mapping
    for mapping in candidates:
        # Coordinates that the dataset lacks have been renamed, and may be the ones asked for.
        is_for_others = listed.get(mapping.name, set()).intersection(dataset.variables)
        if not (coordinates and is_for_others):
            return mapping
    return None


def _named_mappings(dataset: xr.Dataset, name: str | None) -> dict[str, set[str]]:
    """Read ``grid_mapping`` attributes into the coordinates that they list for each mapping.

    The simple form is "crs", and lists none. The extended one is "osgb: x y wgs: lat lon".
    """
    owners = [dataset.variables[name]] if name else dataset.variables.values()
    listed: dict[str, set[str]] = {}
    for owner in owners:
        text = str(owner.encoding.get("grid_mapping") or owner.attrs.get("grid_mapping") or "")
        if ":" not in text:
            listed.setdefault(text.strip(), set())
            continue
        _, *pieces = re.split(r"([^\s:]+)\s*:", text)
        for mapping_name, coordinates in zip(pieces[::2], pieces[1::2], strict=True):
            listed.setdefault(mapping_name, set()).update(coordinates.split())
    return listed


def parse_crs(attrs: Attrs) -> pyproj.CRS:
    """Make a pyproj CRS of the attributes of a grid mapping."""
    try:
        library = require("pyproj", "crs")
    except ImportError as error:
        raise ValueError(
            f"Data and target are in different coordinate reference systems. {error}"
        ) from error
    definition = GridMapping("", attrs).definition
    try:
        return _parse_definition(definition) if definition else library.CRS.from_cf(dict(attrs))
    except (library.exceptions.CRSError, KeyError) as error:
        raise ValueError(f"The grid mapping {dict(attrs)} is not a valid CRS: {error}") from error


@functools.lru_cache(maxsize=64)
def _parse_definition(definition: str) -> pyproj.CRS:
    """Parse each text only once. Threads may share the result."""
    return require("pyproj", "crs").CRS(definition)


@functools.lru_cache(maxsize=64)
def _cf_parameters(definition: str) -> Attrs:
    """Describe a definition by CF's attributes, or by none if CF has no such projection."""
    with contextlib.suppress(KeyError, ValueError):
        return _parse_definition(definition).to_cf()
    return {}


def native_per_unit(crs: pyproj.CRS, unit: str | None) -> float:
    """Return how many of the system's own units make one `unit` of a coordinate.

    PROJ's geostationary coordinates are the scanning angles times the satellite's height.
    """
    if crs.is_geographic:
        return 1.0
    metres = units.metres_in(unit)
    if unit in units.RADIANS:
        parameters = _cf_parameters(crs.srs)
        if parameters.get("grid_mapping_name") != "geostationary":
            raise ValueError(
                f"The coordinates are in {unit}, but their reference system, {crs.name!r}, has "
                "lengths as its axes. Correct their units or their grid mapping."
            )
        metres = units.RADIANS[unit] * parameters["perspective_point_height"]
    if metres is None:
        return 1.0
    return float(metres / crs.axis_info[0].unit_conversion_factor)


@dataclass(frozen=True, eq=False)
class Reprojection:
    """Converts from one CRS to another, each with the unit that its coordinates are written in.

    Places that the destination cannot represent become NaN.
    """

    source: Attrs
    source_units: str | None
    destination: Attrs
    destination_units: str | None

    def __call__(self, east: Array, north: Array) -> tuple[Array, Array]:
        source = parse_crs(self.source)
        destination = parse_crs(self.destination)
        transformer = require("pyproj", "crs").Transformer.from_crs(
            source, destination, always_xy=True
        )
        given = np.array(np.broadcast_arrays(east, north), dtype=np.float64)
        given *= native_per_unit(source, self.source_units)
        moved = np.array(transformer.transform(*given))
        moved[~np.isfinite(moved)] = np.nan
        moved /= native_per_unit(destination, self.destination_units)
        return moved[0], moved[1]
