"""The directions that the pairs of each class point in.

A class holds a whole sector, and fitting an anisotropic model to its axis alone would flatten
the anisotropy, so the model is averaged over these.
"""

import numpy as np
import xarray as xr

from xvario.fitting.table import FlatVariogram
from xvario.geometry.space import as_rows
from xvario.runtime.types import Array
from xvario.variogram.lags.directions import unit_vector

_NODES = 12  # across a narrow sector in the plane
_WIDE_TOLERANCE = 45  # degrees, from which a sector gets twice as many
_CONE_FACTOR = 3  # times as many for a cone
_CELL_NODES = np.linspace(-0.375, 0.375, 4)  # the centres of the quarters of a map's cell
_GOLDEN_TURN = 3 - 5**0.5  # the golden angle, over π
_LATTICE_OFFSETS = 4000  # beyond about this many, a grid's offsets fill a sector evenly
_ON_EDGE = 1e-6  # an offset within this share of an edge of its class is on it


def sectors(table: FlatVariogram) -> list[Array]:
    """Sample the directions in each class by equally weighted unit vectors.

    Return their components east, north and, for cones, up, each over (class, node).
    """
    empirical = table.empirical
    if table.has_height and "azimuth" not in empirical.coords:
        # Every horizontal direction is alike, so north stands for all.
        shape = (table.lag.shape[1], 1)
        return [np.zeros(shape), np.ones(shape)]
    if "lag_x" in empirical.dims:
        return _map_directions(table)

    azimuth = _by_class(table, "azimuth", default=0)
    dip = _by_class(table, "dip", default=0)
    tolerance = _by_class(table, "tolerance", default=90)
    bandwidth = _by_class(table, "bandwidth", default=np.nan)
    with np.errstate(divide="ignore"):
        within_band = np.arcsin(np.minimum(bandwidth / _by_class(table, "lag", default=0), 1.0))
    half_angle = np.fmin(np.radians(tolerance), within_band)

    is_horizontal = table.space.radius or table.has_height
    ndim = 2 if is_horizontal else min(table.space.ndim, 3)
    count = _NODES if tolerance.max() < _WIDE_TOLERANCE else 2 * _NODES
    if ndim < 3:
        vectors = _fan(azimuth, half_angle, count)
    else:
        vectors = _cone(azimuth, dip, half_angle, _CONE_FACTOR * count)

    if "grid_spacing" in empirical.attrs and "lag_upper" in empirical.coords:
        axes = np.array(unit_vector(azimuth, dip))[:ndim, :, 0].T
        lower = _by_class(table, "lag_lower", default=0)
        upper = _by_class(table, "lag_upper", default=0)
        limits = np.hstack([lower, upper, tolerance, bandwidth])
        _use_lattice(vectors, np.asarray(empirical.attrs["grid_spacing"]), axes, limits)
    return list(vectors)


def _by_class(table: FlatVariogram, name: str, default: float) -> Array:
    """Return a coordinate of the variogram over (class, 1), or the default if it has none."""
    empirical = table.empirical
    coordinate = empirical[name] if name in empirical.coords else xr.DataArray(default)
    return table.flat(coordinate)[0][:, None]


def _midpoints(count: int) -> Array:
    """Return the centres of `count` equal parts of the interval from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def _map_directions(table: FlatVariogram) -> list[Array]:
    """Point at the centre of each cell of a variogram map.

    On the sphere, point at 4 by 4 nodes within the cell, so that each latitude can have its share.
    """
    east = _by_class(table, "lag_x", default=0)
    north = _by_class(table, "lag_y", default=0)
    if table.space.radius:
        within_cell = _CELL_NODES * np.diff(table.empirical["lag_x"].values).min()
        east = east + np.tile(within_cell, len(within_cell))
        north = north + within_cell.repeat(len(within_cell))
    return unit_vector(np.degrees(np.arctan2(east, north)))[:2]


def _fan(azimuth: Array, half_angle: Array, count: int) -> Array:
    """Spread vectors evenly over each sector, over (east or north, class, node)."""
    azimuths = azimuth + np.degrees(half_angle) * (2 * _midpoints(count) - 1)
    return np.array(unit_vector(azimuths)[:2])


def _cone(azimuth: Array, dip: Array, half_angle: Array, count: int) -> Array:
    """Spread vectors evenly over each cone, on a golden spiral, over (component, class, node)."""
    along_axis = 1 - (1 - np.cos(half_angle)) * _midpoints(count)
    turn = np.arange(count) * np.pi * _GOLDEN_TURN
    sideways = np.cos(turn) * unit_vector(azimuth + 90)
    upwards = np.sin(turn) * unit_vector(azimuth, dip + 90)
    off_axis = np.sqrt(1 - along_axis**2)
    return along_axis * unit_vector(azimuth, dip) + off_axis * (sideways + upwards)


def _use_lattice(vectors: Array, spacing: Array, axes: Array, limits: Array) -> None:
    """Overwrite the `vectors` of short lags with a grid's own offsets, which are few and uneven.

    `vectors` is over (component, class, node), and `axes` over (class, component). Each row of
    `limits` holds a class's lower and upper lag, its tolerance and its bandwidth.
    """
    reach = int(_LATTICE_OFFSETS ** (1 / len(spacing)) / 2)  # in cells
    offsets = as_rows(np.meshgrid(*(np.arange(-reach, reach + 1) * step for step in spacing)))
    lengths = np.linalg.norm(offsets, axis=1)
    for index, (axis, (lower, upper, tolerance, band)) in enumerate(zip(axes, limits, strict=True)):
        along = offsets @ axis
        aside = np.sqrt(np.maximum(lengths**2 - along**2, 0)) - _ON_EDGE * lengths
        in_bin = (lengths > lower * (1 + _ON_EDGE)) & (lengths <= upper * (1 + _ON_EDGE))
        in_sector = (along >= 0) & (aside <= np.fmin(lengths * np.sin(np.radians(tolerance)), band))
        inside = in_bin & in_sector
        if inside.any() and upper <= reach * spacing.min():
            directions = offsets[inside] / lengths[inside, None]
            left_to_right = np.argsort(directions[:, 0] * axis[1] - directions[:, 1] * axis[0])
            evenly_spaced = (_midpoints(vectors.shape[-1]) * len(directions)).astype(int)
            vectors[:, index] = directions[left_to_right[evenly_spaced]].T
