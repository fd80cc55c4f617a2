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

_NODES = 12
_LATTICE_OFFSETS = 4000  # beyond about this many, a grid's offsets fill a sector evenly


def sectors(table: FlatVariogram) -> list[Array]:
    """The components of equally weighted unit vectors, over (class, node)."""
    data, ndim = (
        table.empirical,
        2 if table.space.radius or table.has_height else min(table.space.ndim, 3),
    )
    if table.has_height and "azimuth" not in data.coords:  # every horizontal direction is alike
        return [np.full((table.lag.shape[1], 1), part) for part in (0.0, 1.0)]

    def column(name: str, default: float) -> Array:
        return table.flat(data[name] if name in data.coords else xr.DataArray(default))[0][:, None]

    if "lag_x" in data.dims:
        east, north = column("lag_x", 0), column("lag_y", 0)
        if table.space.radius:  # nodes within each cell also give each latitude its share
            within = np.linspace(-0.375, 0.375, 4) * np.diff(data["lag_x"].values).min()
            east, north = east + np.tile(within, 4), north + within.repeat(4)
        return unit_vector(np.degrees(np.arctan2(east, north)))[:2]
    azimuth, dip, tolerance = column("azimuth", 0), column("dip", 0), column("tolerance", 90)
    bandwidth = column("bandwidth", np.nan)
    with np.errstate(divide="ignore"):
        banded = np.arcsin(np.minimum(bandwidth / column("lag", 0), 1.0))
    opening = np.fmin(np.radians(tolerance), banded)
    count = _NODES * (1 if tolerance.max() < 45 else 2) * (1 if ndim < 3 else 3)
    shares = (np.arange(count) + 0.5) / count
    if ndim < 3:
        vectors = np.array(unit_vector(azimuth + np.degrees(opening) * (2 * shares - 1))[:2])
    else:  # a spiral covers the cone's cap evenly
        cosine, turn = 1 - (1 - np.cos(opening)) * shares, np.arange(count) * np.pi * (3 - 5**0.5)
        around = np.cos(turn) * unit_vector(azimuth + 90)
        around += np.sin(turn) * unit_vector(azimuth, dip + 90)
        vectors = cosine * unit_vector(azimuth, dip) + np.sqrt(1 - cosine**2) * around
    if "grid_spacing" in data.attrs and "lag_upper" in data.coords:
        axes = np.array(unit_vector(azimuth, dip))[:ndim, :, 0].T
        limits = np.hstack([column("lag_lower", 0), column("lag_upper", 0), tolerance, bandwidth])
        _use_lattice(vectors, np.asarray(data.attrs["grid_spacing"]), axes, limits, shares)
    return list(vectors)


def _use_lattice(vectors: Array, spacing: Array, axes: Array, limits: Array, shares: Array) -> None:
    """Put a grid's own offsets in place of the even sectors of the short lags."""
    cells = int(_LATTICE_OFFSETS ** (1 / len(spacing)) / 2)
    offsets = as_rows(np.meshgrid(*(np.arange(-cells, cells + 1) * step for step in spacing)))
    lengths = np.linalg.norm(offsets, axis=1)
    for index, (axis, (lower, upper, tolerance, band)) in enumerate(zip(axes, limits, strict=True)):
        along = offsets @ axis
        aside = np.sqrt(np.maximum(lengths**2 - along**2, 0)) - 1e-6 * lengths
        inside = (lengths > lower * (1 + 1e-6)) & (lengths <= upper * (1 + 1e-6)) & (along >= 0)
        inside &= aside <= np.fmin(lengths * np.sin(np.radians(tolerance)), band)
        if inside.any() and upper <= cells * spacing.min():
            units = offsets[inside] / lengths[inside, None]
            order = np.argsort(units[:, 0] * axis[1] - units[:, 1] * axis[0])
            vectors[:, index] = units[order[(shares * len(units)).astype(int)]].T
