"""Where locations lie, found without holding them all at once."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from xvario.geometry import sphere
from xvario.geometry.space import Frame, as_rows, bounding_box
from xvario.inputs.coordinates import Locations
from xvario.inputs.field import expand
from xvario.runtime.chunks import Chunks, block_indices, block_slices, is_lazy
from xvario.runtime.graph import Graph, token, unpack
from xvario.runtime.types import Array

_FINE_LONGITUDES = 3600


def coordinate_ranges(locations: Locations) -> list[tuple[float, float]]:
    """Each coordinate's least and greatest value. Longitude takes the short way round."""
    frame = locations.frame
    arrays = [axis.data for axis in locations.coordinates]
    summaries = [
        [dask.delayed(_landmarks)(block, frame.geographic) for block in array.to_delayed().flat]
        if is_lazy(array)
        else [_landmarks(array, frame.geographic)]
        for array in arrays
    ]
    axes = list(map(np.concatenate, dask.compute(*summaries) if is_lazy(*arrays) else summaries))
    if not all(map(len, axes)):
        raise ValueError(f"The coordinates {frame.names} are all missing.")
    frame.check(axes)
    ranges = [(float(axis.min()), float(axis.max())) for axis in axes]
    return [sphere.longitude_range(axes[0]), ranges[1]] if frame.geographic else ranges


def _landmarks(values: Array, geographic: bool) -> Array:
    """The few values that decide the range: the extremes, and for angles those beside gaps."""
    low, high = bounding_box(np.asarray(values, dtype=np.float64).reshape(-1, 1))[:, 0]
    if low > high:
        return np.empty(0)
    if not geographic or not 180 < high - low < np.inf:
        return np.array([low, high])
    levels = np.unique(values[~np.isnan(values)]).astype(np.float64)
    changes = np.flatnonzero(np.diff(np.floor(levels * _FINE_LONGITUDES / 360)))
    return levels[np.r_[0, changes, changes + 1, -1]]


def sample_coordinates(locations: Locations, size: int) -> tuple[Array, list[Array]]:
    """The flat positions and coordinates of a seeded sample of at most `size` locations."""
    total, shape = locations.count, tuple(locations.sizes.values())
    positions = np.arange(min(total, size))
    if total > size:
        positions = np.sort(np.random.default_rng(0).choice(total, size, replace=False))
    index = dict(zip(locations.dims, np.unravel_index(positions, shape), strict=True))
    picked = [
        (axis.data.vindex if is_lazy(axis) else axis.data)[tuple(index[dim] for dim in axis.dims)]
        if axis.ndim
        else axis.data
        for axis in locations.coordinates
    ]
    rows = as_rows(dask.compute(*picked) if is_lazy(*picked) else picked).astype(np.float64)
    valid = ~np.isnan(rows).any(axis=1)
    return positions[valid], list(rows[valid].T)


def block_boxes(locations: Locations, chunks: Chunks) -> Array:
    """The bounding box of each block in the embedding, over (*blocks, lower or upper, axis)."""
    arrays = [expand(axis, locations.dims) for axis in locations.coordinates]
    indices = block_indices(chunks)
    if is_lazy(*arrays):
        graph = Graph("survey", token(False))
        blocks = [graph.blocks(array, chunks) for array in arrays]
        boxes = {
            (number,): graph.add(_box_block, locations.frame, *(block(index) for block in blocks))
            for number, index in enumerate(indices)
        }
        packed = graph.finish(boxes, ((2 * locations.frame.ndim,) * len(indices),))
        found = unpack(packed, "box", np.float64).compute()
    else:
        slices = block_slices(chunks)
        found = np.array([
            _box(locations.frame, [_window(array, slices, index) for array in arrays])
            for index in indices
        ])  # fmt: skip
    return found.reshape(*map(len, chunks), 2, -1)


def _window(array: Any, slices: list[list[slice]], index: tuple[int, ...]) -> Array:
    extents = zip(array.shape, slices, index, strict=True)
    return array[(*(along[i] if size > 1 else slice(None) for size, along, i in extents), ...)]


def _box_block(frame: Frame, *coordinates: Array) -> dict[str, Array]:
    return {"box": _box(frame, coordinates).ravel()}


def _box(frame: Frame, coordinates: Sequence[Array]) -> Array:
    if frame.geographic and np.broadcast(*coordinates).size > max(c.size for c in coordinates):
        return _graticule_box(frame, *coordinates)
    columns = [axis.reshape(-1, 1) for axis in frame.cartesian(coordinates)]
    return np.hstack([bounding_box(column) for column in columns])


def _graticule_box(frame: Frame, longitudes: Array, latitudes: Array) -> Array:
    """A grid's extremes lie on its outer parallels, or on the one nearest the equator."""
    latitudes = latitudes[~np.isnan(latitudes)]
    rows = latitudes[[latitudes.argmin(), latitudes.argmax(), np.abs(latitudes).argmin()]]
    unturned = replace(frame, pole=None)
    box = bounding_box(unturned.embed([longitudes.reshape(1, -1), rows[:, None]]))
    if frame.pole is None:
        return box
    corners = np.array(list(itertools.product(*box.T)))
    return bounding_box(as_rows(sphere.unrotate(list(corners.T), frame.pole)))
