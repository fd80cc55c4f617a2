"""Reading a variable of the target at the places of the observations."""

import itertools

import numpy as np
import scipy
import xarray as xr

from xvario.geometry import sphere
from xvario.inputs.coordinates import Locations
from xvario.inputs.target import Target
from xvario.runtime.errors import warn
from xvario.runtime.types import Array


def sample_at(
    locations: Locations, target: Target, variable: xr.Variable, name: str, *, nearest: bool = False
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
        warn(f"{outside} observations lie outside the target, have no {name!r}, and are left out.")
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


def _bilinear(
    places: list[Array], grid: Locations
) -> tuple[list[tuple[list[Array], Array]], Array]:
    choices, inside = {}, np.ones(places[0].shape, bool)
    for place, axis, period in zip(places, grid.coordinates, grid.space.periods, strict=True):
        nodes = axis.values.astype(np.float64)
        if period:
            centre = sum(sphere.longitude_range(nodes)) / 2
            nodes, place = sphere.wrap_near(nodes, centre), sphere.wrap_near(place, centre)
        order = np.argsort(nodes)
        nodes = nodes[order]
        if period and _closes_circle(nodes):
            order = np.r_[order[-1], order, order[0]]
            nodes = np.r_[nodes[-1] - period, nodes, nodes[0] + period]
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


def _closes_circle(longitudes: Array) -> bool:
    gap = longitudes[0] + 360 - longitudes[-1]
    return len(longitudes) > 1 and 0 < gap <= np.diff(longitudes).max() * (1 + 1e-6)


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
