"""How much each observation counts. A pair counts by the product of the weights of its two ends.

Without weights, the places where observations crowd decide a variogram: the polar rows of a global
grid, or the cities of a network.
"""

import math
import re

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import coordinate_ranges
from xvario.inputs.field import LOADED_LOCATIONS, Companion, Field
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Array

_SPARSEST_GRID = 20  # cells for each point, in a list of points that is taken for part of a grid

# Declustering counts the places within this multiple of this quantile of the gaps to the nearest.
_RADIUS_IN_GAPS = 1.2
_SPARSE_QUANTILE = 0.95


def observation_weights(weights: Companion | None, field: Field) -> xr.Variable | None:
    """Read the argument `weights` as a variable along some of the field's dimensions.

    They are scaled so that the largest is 1. A variable of the data wins over a rule of its name.
    """
    if weights is None:
        return None
    rules = {"area": _areas, "decluster": _declustering}
    if isinstance(weights, str) and weights in rules and not field.has(weights):
        values = rules[weights](field)
    else:
        values = field.companion("weights", weights)
    if not is_lazy(values) and ((values < 0).any() or not 0 < values.max() < np.inf):
        raise ValueError("weights must be finite, not negative and not all zero.")
    return values / values.max()


def _areas(field: Field) -> xr.Variable:
    """Take the areas that CF's ``cell_measures`` names, or else measure the grid's cells."""
    named = re.search(r"area:\s*(\S+)", str(field.attrs.get("cell_measures", "")))
    if named and field.has(named[1]):
        return field.companion("weights", named[1])
    locations = field.locations.horizontal().loaded()
    if len(locations.dims) == 2 and not locations.is_rectilinear:
        return _curvilinear_areas(locations)
    return _rectilinear_areas(locations)


def _curvilinear_areas(locations: Locations) -> xr.Variable:
    """Measure the parallelogram that the steps along the grid's two dimensions span."""
    axes = [axis.set_dims(locations.sizes).values for axis in locations.coordinates]
    points = locations.space.embed(axes).reshape(*locations.sizes.values(), -1)
    down, across = np.gradient(points, axis=(0, 1))
    squared_sides = (down * down).sum(axis=-1) * (across * across).sum(axis=-1)
    squared_areas = squared_sides - (down * across).sum(axis=-1) ** 2
    return xr.Variable(locations.dims, np.sqrt(np.maximum(squared_areas, 0)))


def _rectilinear_areas(locations: Locations) -> xr.Variable:
    """Measure cells that end midway between nodes. A list of points may be part of such a grid."""
    space = locations.space
    axes = [axis.astype(np.float64) for axis in locations.coordinates]
    axes = space.unwrapped(axes, coordinate_ranges(locations))
    nodes_of_axes = [np.unique(axis.values[~np.isnan(axis.values)]) for axis in axes]
    cells = math.prod(map(len, nodes_of_axes))
    share_no_coordinate = len(axes) > 1 and cells == locations.count ** len(axes)
    if cells > _SPARSEST_GRID * locations.count or share_no_coordinate:
        raise ValueError(
            "weights='area' needs the cells of a grid. For scattered observations use 'decluster', "
            "or give a variable with their areas."
        )
    areas = xr.Variable((), 1.0)
    for index, (axis, nodes) in enumerate(zip(axes, nodes_of_axes, strict=True)):
        if len(nodes) > 1:
            extended = np.r_[2 * nodes[0] - nodes[1], nodes, 2 * nodes[-1] - nodes[-2]]
            borders = (extended[1:] + extended[:-1]) / 2
            widths = np.diff(space.even_in_area(index, borders))
            areas = areas * xr.Variable(axis.dims, np.interp(axis.values, nodes, widths))
    return areas


def _declustering(field: Field) -> xr.Variable:
    """Weigh each location that ever has a value by how few others are near it."""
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
    """Give each `used` point one over the number of such points nearby, and the others 0.

    Nearby is a little more than the spacing of the sparse points, so that those weigh about alike.
    """
    rows = used.ravel() & ~np.isnan(points).any(axis=1)
    distinct = np.unique(points[rows], axis=0)
    if len(distinct) < 2:
        return np.ones(used.shape)
    gaps = scipy.spatial.KDTree(distinct).query(distinct, 2)[0][:, 1]
    even_spacing = np.linalg.norm(np.ptp(distinct, axis=0)) / np.sqrt(2 * len(distinct))
    radius = _RADIUS_IN_GAPS * max(np.quantile(gaps, _SPARSE_QUANTILE), even_spacing)
    tree = scipy.spatial.KDTree(points[rows])
    weights = np.zeros(used.size)
    weights[rows] = 1 / tree.query_ball_point(tree.data, radius, return_length=True)
    return weights.reshape(used.shape)
