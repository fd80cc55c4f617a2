"""Reading a gridded variable at other places: those of the observations, or of a target."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import scipy
import xarray as xr

from xvario.geometry import sphere
from xvario.inputs.coordinates import Locations
from xvario.inputs.decoding import valid_only
from xvario.inputs.field import align
from xvario.inputs.layouts import as_dataset
from xvario.inputs.target import Target, read_target
from xvario.runtime.errors import warn
from xvario.runtime.types import Array


def sample_at(
    locations: Locations,
    target: Target,
    variable: xr.Variable,
    name: str,
    *,
    nearest: bool = False,
    subject: str = "observations",
) -> xr.Variable:
    """Interpolate linearly on a rectilinear target, and take the nearest cell of another grid."""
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
        corners, inside = _bilinear(places, grid)
    else:
        corners, inside = _nearest(places, locations, target)
    if nearest:
        heaviest = np.argmax([weights for _, weights in corners], axis=0)
        corners = [(index, 1.0 * (heaviest == k)) for k, (index, _) in enumerate(corners)]
    if outside := int((~inside & ~np.isnan(sum(places))).sum()):
        warn(f"{outside} {subject} lie outside the grid of {name!r}, have none, and are left out.")
    renamed = {dim: f"_{dim}" for dim in grid.dims}  # the data may use the same names
    variable = xr.Variable([renamed.get(dim, dim) for dim in variable.dims], variable.data)
    total = weight_sum = xr.Variable((), 0.0)
    for index, weights in corners:
        picks = zip(renamed.values(), index, strict=True)
        values = variable[
            {d: xr.Variable(locations.dims, i) for d, i in picks if d in variable.dims}
        ]
        weight = xr.Variable(locations.dims, weights * inside) * values.notnull()
        total, weight_sum = total + weight * values.fillna(0.0), weight_sum + weight
    return total / weight_sum.where(weight_sum > 0)


def background_at(
    locations: Locations, dataset: xr.Dataset, array: xr.DataArray, name: str, subject: str
) -> xr.Variable | None:
    """An array on a grid of its own, at the `locations` of a dataset. None if it is on no other."""
    gridded = as_dataset(_on_all_axes(array, locations, dataset).rename("_background"))
    try:
        grid = read_target(gridded, like=locations, coords=locations.space.names)
    except ValueError:
        return None
    own = grid.locations.dims
    if _is_shared(own, array, locations, dataset) or len(own) < len(grid.locations.coordinates):
        return None
    steps = dataset.drop_dims(own, errors="ignore").drop_vars(own, errors="ignore")
    values = valid_only(align(gridded["_background"], steps, name).variable, name)
    return sample_at(locations, grid, values, name, subject=subject)


def _is_shared(
    dims: Sequence[Hashable], array: xr.DataArray, locations: Locations, dataset: xr.Dataset
) -> bool:
    """Whether the array has a value for each of the dataset's own labels along these."""
    return set(dims) <= set(locations.dims) & set(array.dims) and all(
        dataset.indexes[dim].isin(array.indexes[dim]).all()
        if dim in dataset.indexes and dim in array.indexes
        else dataset.sizes[dim] == array.sizes[dim]
        for dim in dims
    )


def _on_all_axes(array: xr.DataArray, locations: Locations, dataset: xr.Dataset) -> xr.DataArray:
    """A mean profile or a zonal mean, made level along the axes that it lacks."""
    space = locations.space
    own = [name for name in space.names if name in array.indexes]
    if len(own) in (0, len(space.names)) or _is_shared(own, array, locations, dataset):
        return array
    axes = zip(space.names, locations.coordinates, space.periods, space.upper_limits, strict=True)
    for name, axis, period, limit in axes:
        if name not in array.coords:
            end = period / 4 if period else min(limit, 1e30)
            array = array.expand_dims({name: [-end, end]})
            array[name].attrs = axis.attrs
    return array


def _bilinear(
    places: list[Array], grid: Locations
) -> tuple[list[tuple[list[Array], Array]], Array]:
    choices, inside = {}, np.ones(places[0].shape, bool)
    for place, axis, period in zip(places, grid.coordinates, grid.space.periods, strict=True):
        nodes, order = sphere.ordered_nodes(axis.values, period)
        place = sphere.wrap_near(place, (nodes[0] + nodes[-1]) / 2) if period else place
        margins = np.diff(nodes)[[0, -1]] / 2 * (1 + 1e-9) if len(nodes) > 1 else (0.0, 0.0)
        inside &= (place >= nodes[0] - margins[0]) & (place <= nodes[-1] + margins[1])
        position = np.nan_to_num(np.interp(place, nodes, np.arange(len(nodes))))
        lower, share = position.astype(int), position % 1
        choices[axis.dims[0]] = [
            (order[lower], 1 - share),
            (order[np.minimum(lower + 1, len(nodes) - 1)], share),
        ]
    corners = itertools.product(*(choices[dim] for dim in grid.dims))
    return [
        ([i for i, _ in corner], np.prod([w for _, w in corner], axis=0)) for corner in corners
    ], inside


def _nearest(
    places: list[Array], locations: Locations, target: Target
) -> tuple[list[tuple[list[Array], Array]], Array]:
    sizes, shape = target.locations.sizes, places[0].shape
    cells = locations.space.embed(
        [axis.set_dims(sizes).values for axis in target.coordinates(None)]
    )
    known = np.flatnonzero(~np.isnan(cells).any(axis=1))
    tree = scipy.spatial.KDTree(cells[known])
    distance, found = tree.query(np.nan_to_num(locations.space.embed(places)))
    spacing = tree.query(cells[known[found]], 2 * len(sizes) + 1)[0][:, -1]
    index = np.unravel_index(known[found].reshape(shape), tuple(sizes.values()))
    inside = (distance <= spacing).reshape(shape) & ~np.isnan(sum(places))
    return [(list(index), np.ones(shape))], inside
