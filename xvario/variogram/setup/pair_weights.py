"""How much each observation counts. A pair counts by the product of the weights of its two ends.

Without weights, the places where observations crowd decide a variogram: the polar rows of a global
grid, or the cities of a network.
"""

import math
import re

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import LOADED_LOCATIONS, Companion, Field
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Array

_SPARSEST_GRID = 20  # cells for each point, in a list of points that is taken for part of a grid


def observation_weights(weights: Companion | None, field: Field) -> xr.Variable | None:
    """Weights of order one, along some of the field's dimensions."""
    if weights is None:
        return None
    rule = (
        {"area": _areas, "decluster": _declustering}.get(weights)
        if isinstance(weights, str)
        else None
    )
    found = (
        rule(field) if rule and not field.has(str(weights)) else field.companion("weights", weights)
    )
    if not is_lazy(found) and ((found < 0).any() or not 0 < found.max() < np.inf):
        raise ValueError("weights must be finite, not negative and not all zero.")
    return found / found.max()


def _areas(field: Field) -> xr.Variable:
    """Those that CF's ``cell_measures`` names, or those of cells that end midway between nodes."""
    named = re.search(r"area:\s*(\S+)", str(field.attrs.get("cell_measures", "")))
    if named and field.has(named[1]):
        return field.companion("weights", named[1])
    locations = field.locations.horizontal().loaded()
    space = locations.space
    if len(locations.dims) == 2 and not locations.is_rectilinear:
        points = space.embed(
            [axis.set_dims(locations.sizes).values for axis in locations.coordinates]
        )
        a, b = np.gradient(points.reshape(*locations.sizes.values(), -1), axis=(0, 1))
        squares = (a * a).sum(axis=-1) * (b * b).sum(axis=-1) - (a * b).sum(axis=-1) ** 2
        return xr.Variable(locations.dims, np.sqrt(np.maximum(squares, 0)))
    axes = space.unwrapped(
        [axis.astype(np.float64) for axis in locations.coordinates], coordinate_ranges(locations)
    )
    nodes = [np.unique(axis.values[~np.isnan(axis.values)]) for axis in axes]
    cells = math.prod(map(len, nodes))
    if cells > _SPARSEST_GRID * locations.count or (
        len(nodes) > 1 and cells == locations.count ** len(nodes)
    ):
        raise ValueError(
            "weights='area' needs the cells of a grid. For scattered observations use 'decluster', "
            "or give a variable with their areas."
        )
    areas = xr.Variable((), 1.0)
    for index, (axis, own) in enumerate(zip(axes, nodes, strict=True)):
        if len(own) > 1:
            extended = np.r_[2 * own[0] - own[1], own, 2 * own[-1] - own[-2]]
            widths = np.diff(space.even_in_area(index, (extended[1:] + extended[:-1]) / 2))
            areas = areas * xr.Variable(axis.dims, np.interp(axis.values, own, widths))
    return areas


def _declustering(field: Field) -> xr.Variable:
    locations = field.locations.horizontal()
    if locations.count > LOADED_LOCATIONS:
        raise ValueError(
            f"weights='decluster' takes up to {LOADED_LOCATIONS:,} locations. Use 'area' for a "
            "grid, or give a variable."
        )
    others = [dim for dim in field.values.dims if dim not in locations.dims]
    used = field.values.notnull().any(others).transpose(*locations.dims)
    points = locations.space.embed(
        [axis.set_dims(locations.sizes).values for axis in locations.coordinates]
    )
    if is_lazy(used):
        return used.copy(
            data=used.data.rechunk(-1).map_blocks(_inverse_counts, points, meta=np.empty(0))
        )
    return used.copy(data=_inverse_counts(used.data, points))


def _inverse_counts(used: Array, points: Array) -> Array:
    """One over the number of places nearby, which is within the spacing of the sparse ones."""
    rows, weights = used.ravel() & ~np.isnan(points).any(axis=1), np.zeros(used.size)
    distinct = np.unique(points[rows], axis=0)
    if len(distinct) < 2:
        return np.ones(used.shape)
    gaps = scipy.spatial.KDTree(distinct).query(distinct, 2)[0][:, 1]
    even = np.linalg.norm(np.ptp(distinct, axis=0)) / np.sqrt(2 * len(distinct))
    radius = 1.2 * max(np.quantile(gaps, 0.95), even)
    tree = scipy.spatial.KDTree(points[rows])
    weights[rows] = 1 / tree.query_ball_point(tree.data, radius, return_length=True)
    return weights.reshape(used.shape)
