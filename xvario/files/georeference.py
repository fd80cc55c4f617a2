"""Lays a result's grid out as a GIS expects a raster: north up, with longitudes of -180 to 180."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xvario.geometry.lattice import find_lattice, is_single_precision
from xvario.inputs.coordinates import Locations, recorded_locations, reference_system
from xvario.inputs.crs import native_per_unit, parse_crs
from xvario.runtime.errors import require, warn
from xvario.runtime.types import Array, Attrs

# How far a coordinate may lie from its place on an even axis, as a share of a cell.
_ANY_DEVIATION = 0.001
_DEVIATION_BY_ROUNDING = 0.05  # only where the few decimals of the coordinates explain it
_MOST_DECIMALS = 8


class Grid(NamedTuple):
    """A result whose `dims` run from north to south and from west to east."""

    dataset: xr.Dataset
    dims: tuple[str, str]
    georeference: Attrs  # rasterio's crs and transform


class _Axis(NamedTuple):
    """Evenly spaced centres of cells. Longitudes do not jump within it."""

    least: float
    step: float  # positive
    is_falling: bool


def north_up(dataset: xr.Dataset) -> Grid:
    """Put the rows and columns of a result in a raster's order, and find where its cells lie."""
    locations = recorded_locations(dataset).horizontal()
    if not locations.is_rectilinear or len(locations.dims) != 2:
        raise ValueError("A GeoTIFF holds a grid. Write points and polygons to .gpkg or .parquet.")
    column_dim, row_dim = (str(axis.dims[0]) for axis in locations.coordinates)
    period = locations.space.periods[0]
    east = _even_axis(locations.coordinates[0].values, period)
    north = _even_axis(locations.coordinates[1].values, None)
    if east.is_falling:
        dataset = dataset.isel({column_dim: slice(None, None, -1)})
    if not north.is_falling:
        dataset = dataset.isel({row_dim: slice(None, None, -1)})
    if period:
        dataset, east = _around_greenwich(dataset, column_dim, east)
    georeference = _georeference(locations, east, north, dataset.sizes[row_dim])
    return Grid(dataset, (row_dim, column_dim), georeference)


def _even_axis(coordinates: Array, period: float | None) -> _Axis:
    """Find the even axis that the coordinates lie on, allowing for their rounding."""
    lattice = find_lattice(coordinates, period)
    given = np.asarray(lattice.values if lattice else coordinates, np.float64)
    centres = np.unwrap(given, period=period) if period else given
    if not lattice and not _is_even_but_for_rounding(centres, _rounding_unit(given)):
        raise ValueError(
            "A GeoTIFF needs evenly spaced coordinates, with two or more along each axis. Krige "
            "onto xv.grid(...), or write .nc."
        )
    step = float(centres[-1] - centres[0]) / (len(centres) - 1)
    return _Axis(least=float(centres.min()), step=abs(step), is_falling=step < 0)


def _is_even_but_for_rounding(centres: Array, rounding_unit: float) -> bool:
    """Compare the centres with the even axis between their ends.

    Rounding moves each centre, and each end, by up to half a unit.
    """
    if len(centres) < 2 or not np.isfinite(centres).all():
        return False
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    deviation = np.abs(centres - even).max()
    explained = min(rounding_unit, _DEVIATION_BY_ROUNDING * abs(step))
    return bool(deviation < max(explained, _ANY_DEVIATION * abs(step)))


def _rounding_unit(values: Array) -> float:
    """Return the unit of the last decimal that the values use, plus the error of their floats."""
    float_type = np.float32 if is_single_precision(values) else np.float64
    noise = 2 * float(np.spacing(float_type(np.abs(values).max(initial=0))))
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.abs(values.round(decimals) - values) <= noise).all():
            return 10.0**-decimals + noise
    return noise


def _around_greenwich(dataset: xr.Dataset, dim: str, axis: _Axis) -> tuple[xr.Dataset, _Axis]:
    """Bring rising longitudes into the range of -180 to 180.

    A raster is one rectangle. One that crosses the date line and spans over half the globe is cut
    there, and has no data between its parts. A narrower one runs on past 180, as is usual in GDAL.
    """
    count = dataset.sizes[dim]
    slack = _DEVIATION_BY_ROUNDING * axis.step
    turns = np.floor((axis.least + 180 + slack) / 360)
    axis = axis._replace(least=float(axis.least - 360 * turns))
    crosses_date_line = axis.least + (count - 1) * axis.step > 180 + slack
    is_wide = count * axis.step > 180
    columns_of_globe = round(360 / axis.step)
    divides_globe = abs(columns_of_globe * axis.step - 360) < 2 * slack
    if not (crosses_date_line and is_wide and divides_globe):
        return dataset, axis

    columns_before_date_line = int(np.ceil((180 - slack - axis.least) / axis.step))
    dataset = dataset.drop_vars([name for name in dataset.coords if dim in dataset[name].dims])
    dataset = dataset.isel({dim: slice(columns_of_globe)})  # 0 and 360 are one meridian
    if count < columns_of_globe:
        dataset = dataset.pad({dim: (0, columns_of_globe - count)}, keep_attrs=True)
    dataset = dataset.roll({dim: -columns_before_date_line})
    return dataset, axis._replace(least=axis.least + columns_before_date_line * axis.step - 360)


def _georeference(locations: Locations, east: _Axis, north: _Axis, rows: int) -> Attrs:
    """Return the reference system, and the transform from the north-west corner in its units."""
    system = reference_system(locations)
    if system and locations.mapping and locations.mapping.kind == locations.space.kind:
        system = locations.mapping.attrs  # which may name another datum than WGS 84
    if system:
        crs = parse_crs(system)
        definition = crs.to_wkt()
        scale = native_per_unit(crs, locations.space.units)
    else:
        warn(
            "The result has no reference system, so a GIS cannot place it. Give the data one, as "
            "with crs= in open_table."
        )
        definition = None
        scale = 1.0
    left = east.least - east.step / 2
    top = north.least + (rows - 0.5) * north.step
    terms = np.array([east.step, 0, left, 0, -north.step, top]) * scale
    return {"crs": definition, "transform": require("rasterio", "raster").Affine(*terms)}
