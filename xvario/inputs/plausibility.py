"""Checks for a target that is valid, but cannot be the one that was meant for these data."""

from collections.abc import Collection, Hashable

import numpy as np

from xvario.geometry.boxes import bounding_box, box_gaps
from xvario.geometry.space import as_rows
from xvario.inputs.coordinates import Locations, reference_system
from xvario.inputs.extent import sample_coordinates
from xvario.inputs.field import Field
from xvario.inputs.roles import is_vertical
from xvario.inputs.target import Target
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import warn
from xvario.runtime.types import Array

# The false origins of projections, which set their coordinates apart, are at least this large.
_GAP_BETWEEN_SYSTEMS = 1e5
# Where both state their system, only a gap as wide as a country suggests that one is mistaken.
_GAP_WITHIN_ONE_SYSTEM = 1e6
# A target within this many diameters of the data is an ordinary extrapolation.
_EXTRAPOLATION_DIAMETERS = 2
# Projected coordinates in km lie at least this far from the same places in degrees.
_GAP_FROM_DEGREES = 1e3
# So many reprojected targets are enough to tell where they lie.
_PROBED_TARGETS = 1000


def check_target(field: Field, target: Target, model_dims: Collection[Hashable] = ()) -> None:
    """Refuse a target whose levels the data lack, and warn of one that lies far from the data.

    `model_dims` are the dimensions of the model's parameters, which the result gains.
    """
    _check_levels(field, target, model_dims)
    _warn_if_far(field.locations, target)


def _check_levels(field: Field, target: Target, model_dims: Collection[Hashable]) -> None:
    """Refuse a grid with levels, if the data have them neither as a coordinate nor as steps."""
    if "mask" not in target.dataset.variables:
        return
    result_dims = {*field.kept, *target.locations.dims, *model_dims}
    for dim in target.dataset.variables["mask"].dims:
        if dim in result_dims or not is_vertical(dim, target.dataset[dim].variable):
            continue
        names = field.locations.space.names
        raise ValueError(
            f"The target has levels of {dim!r}, but the data are placed by {names} alone. A "
            f"depth or height counts only where it is named: give coords={(*names[:2], dim)}, "
            "or leave the levels out."
        )


def _warn_if_far(data: Locations, target: Target) -> None:
    """Warn if all targets are so far from the data that their coordinates seem of another kind.

    On the sphere no place is that far. Coordinates that are too many to load are not looked at.
    """
    if data.space.radius or len(data.coordinates) < 2 or is_lazy(*data.coordinates):
        return
    data_box = _horizontal_box(data)
    target_box = _target_box(target)
    gap = float(np.linalg.norm(box_gaps(data_box, target_box)))
    if not np.isfinite(gap):
        return
    stated = [reference_system(data) is not None, reference_system(target.locations) is not None]
    diameter = float(np.linalg.norm(data_box[1] - data_box[0]))
    is_outside = gap > _EXTRAPOLATION_DIAMETERS * diameter
    if stated == [False, True] and _could_be_degrees(data_box):
        is_far = gap > _GAP_FROM_DEGREES
    elif _could_be_degrees(target_box):
        is_far = gap > _GAP_BETWEEN_SYSTEMS
    elif all(stated) and target.reprojection is not None:
        is_far = is_outside and gap > _GAP_WITHIN_ONE_SYSTEM
    else:
        is_far = is_outside and gap > _GAP_BETWEEN_SYSTEMS
    if is_far:
        warn(
            f"The target lies {gap:,.0f} units from the data, which span {diameter:.4g}, so the "
            "result says little more than their mean. The two are probably in different reference "
            "systems or units. Give each its own, as with crs= in open_table."
        )


def _horizontal_box(locations: Locations) -> Array:
    """Return the lower and upper corner of the first two coordinates, which are in memory."""
    columns = [np.asarray(axis.data, np.float64) for axis in locations.coordinates[:2]]
    return np.hstack([bounding_box(column.reshape(-1, 1)) for column in columns])


def _target_box(target: Target) -> Array:
    """Return the corners of the target in the data's system, or an empty box if that is costly."""
    locations = target.locations.horizontal()
    if is_lazy(*locations.coordinates) or not locations.count:
        return bounding_box(np.empty((0, 2)))
    if target.reprojection is None:
        return _horizontal_box(locations)
    _, (east, north, *_) = sample_coordinates(locations, _PROBED_TARGETS)
    return bounding_box(as_rows(target.reprojection(east, north)))


def _could_be_degrees(box: Array) -> bool:
    """Tell whether a box lies within the range of longitudes and latitudes."""
    return bool((np.abs(box) <= (360, 90)).all())
