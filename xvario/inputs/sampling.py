"""Reading a gridded variable at other places: those of the observations, or of a target."""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from xvario.geometry import sphere
from xvario.inputs.coordinates import Locations
from xvario.inputs.decoding import valid_only
from xvario.inputs.field import align
from xvario.inputs.layouts import as_dataset
from xvario.inputs.target import Target, read_target
from xvario.inputs.valid_range import without_valid_range
from xvario.runtime.errors import warn
from xvario.runtime.types import Array

# A coordinate that stands for "everywhere" along an axis that has no limit.
_FAR = 1e30


class _Corner(NamedTuple):
    """For each place, one node of the grid about it: its index along each axis, and its weight."""

    indices: list[Array]
    weights: Array


def sample_at(
    locations: Locations,
    target: Target,
    variable: xr.Variable,
    name: str,
    *,
    nearest: bool = False,
    subject: str = "observations",
) -> xr.Variable:
    """Read a variable on the target's grid at the locations, and warn of those outside it.

    A rectilinear grid is interpolated linearly between the nodes that have values, unless `nearest`
    is set. Of any other grid the nearest cell is taken. Messages call the variable `name`, and the
    locations `subject`.
    """
    grid = target.locations
    if len(grid.dims) < len(grid.coordinates):
        raise ValueError(
            f"{name!r} is in the target but not in the data, and the target is not a grid that "
            "could be sampled at the observations. Add it to the data."
        )
    places = [
        axis.set_dims(locations.sizes).values.astype(np.float64) for axis in locations.coordinates
    ]
    if grid.is_rectilinear and target.reprojection is None:
        corners, is_inside = _linear_corners(places, grid)
    else:
        corners, is_inside = _nearest_cell(places, locations, target)
    if nearest:
        heaviest = np.argmax([corner.weights for corner in corners], axis=0)
        corners = [
            _Corner(corner.indices, np.where(heaviest == number, 1.0, 0.0))
            for number, corner in enumerate(corners)
        ]
    outside = int((~is_inside & ~np.isnan(sum(places))).sum())
    if outside:
        warn(f"{outside} {subject} lie outside the grid of {name!r}, have none, and are left out.")
    renamed = {dim: f"_{dim}" for dim in grid.dims}  # the data may use the same names
    variable = xr.Variable([renamed.get(dim, dim) for dim in variable.dims], variable.data)
    total = weight_sum = xr.Variable((), 0.0)
    for corner in corners:
        indexers = {
            dim: xr.Variable(locations.dims, index)
            for dim, index in zip(renamed.values(), corner.indices, strict=True)
            if dim in variable.dims
        }
        values = variable[indexers]
        weights = xr.Variable(locations.dims, corner.weights * is_inside) * values.notnull()
        total = total + weights * values.fillna(0.0)
        weight_sum = weight_sum + weights
    return total / weight_sum.where(weight_sum > 0)


def background_at(
    locations: Locations, dataset: xr.Dataset, array: xr.DataArray, name: str, subject: str
) -> xr.Variable | None:
    """Sample an array that has a grid of its own at the `locations` of a dataset.

    The result is None if the array has no grid, or the dataset's own, which needs no sampling.
    """
    gridded = as_dataset(_on_all_axes(array, locations, dataset).rename("_background"))
    try:
        grid = read_target(gridded, like=locations, coords=locations.space.names)
    except ValueError:
        return None
    grid_dims = grid.locations.dims
    is_scattered = len(grid_dims) < len(grid.locations.coordinates)
    if is_scattered or _is_shared(grid_dims, array, locations, dataset):
        return None
    steps = dataset.drop_dims(grid_dims, errors="ignore").drop_vars(grid_dims, errors="ignore")
    values = valid_only(align(gridded["_background"], steps, name).variable, name)
    return sample_at(locations, grid, values, name, subject=subject)


def _is_shared(
    dims: Sequence[Hashable], array: xr.DataArray, locations: Locations, dataset: xr.Dataset
) -> bool:
    """Tell whether the array has a value for each of the dataset's labels along these `dims`."""

    def covers(dim: Hashable) -> bool:
        if dim not in locations.dims or dim not in array.dims:
            return False
        if dim in dataset.indexes and dim in array.indexes:
            return bool(dataset.indexes[dim].isin(array.indexes[dim]).all())
        return dataset.sizes[dim] == array.sizes[dim]

    return all(covers(dim) for dim in dims)


def _on_all_axes(array: xr.DataArray, locations: Locations, dataset: xr.Dataset) -> xr.DataArray:
    """Extend a mean profile or a zonal mean, unchanged, along the spatial axes that it lacks."""
    space = locations.space
    indexed = [name for name in space.names if name in array.indexes]
    if len(indexed) in (0, len(space.names)) or _is_shared(indexed, array, locations, dataset):
        return array
    axes = zip(space.names, locations.coordinates, space.periods, space.upper_limits, strict=True)
    for name, axis, period, limit in axes:
        if name not in array.coords:
            # Two nodes half a turn apart count as a grid that circles the globe.
            end = period / 4 if period else min(limit, _FAR)
            array = array.expand_dims({name: [-end, end]})
            array[name].attrs = without_valid_range(axis.attrs)
    return array


def _linear_corners(places: list[Array], grid: Locations) -> tuple[list[_Corner], Array]:
    """Find the nodes about each place with their weights, and whether it is inside the grid.

    A grid reaches half a step beyond its outer nodes, where their values hold.
    """
    is_inside = np.ones(places[0].shape, bool)
    neighbours = {}  # along each dimension: the index and weight of the node below, and above
    for place, axis, period in zip(places, grid.coordinates, grid.space.periods, strict=True):
        nodes, order = sphere.ordered_nodes(axis.values, period)
        if period:
            place = sphere.wrap_near(place, (nodes[0] + nodes[-1]) / 2)
        outer_steps = np.diff(nodes)[[0, -1]] if len(nodes) > 1 else np.zeros(2)
        margins = outer_steps / 2 * (1 + 1e-9)  # so that the very edge is inside
        is_inside &= (place >= nodes[0] - margins[0]) & (place <= nodes[-1] + margins[1])
        position = np.nan_to_num(np.interp(place, nodes, np.arange(len(nodes))))
        below = position.astype(int)
        above = np.minimum(below + 1, len(nodes) - 1)
        share = position % 1
        neighbours[axis.dims[0]] = [(order[below], 1 - share), (order[above], share)]
    corners = []
    for choice in itertools.product(*(neighbours[dim] for dim in grid.dims)):
        indices, weights = zip(*choice, strict=True)
        corners.append(_Corner(list(indices), np.prod(weights, axis=0)))
    return corners, is_inside


def _nearest_cell(
    places: list[Array], locations: Locations, target: Target
) -> tuple[list[_Corner], Array]:
    """Find the cell nearest to each place, and whether it is as near as that cell's neighbours."""
    sizes = target.locations.sizes
    shape = places[0].shape
    space = locations.space
    centres = space.embed([axis.set_dims(sizes).values for axis in target.coordinates(None)])
    placed_cells = np.flatnonzero(~np.isnan(centres).any(axis=1))
    tree = scipy.spatial.KDTree(centres[placed_cells])
    distances, rows = tree.query(np.nan_to_num(space.embed(places)))
    cells = placed_cells[rows]
    # A cell's nearest points are itself and two neighbours along each axis.
    neighbour_distances, _ = tree.query(centres[cells], 2 * len(sizes) + 1)
    is_near = (distances <= neighbour_distances[:, -1]).reshape(shape)
    indices = np.unravel_index(cells.reshape(shape), tuple(sizes.values()))
    return [_Corner(list(indices), np.ones(shape))], is_near & ~np.isnan(sum(places))
