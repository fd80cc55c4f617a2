"""Folds: a label for each observation, such that those with one label are left out together.

Every validation builds its folds here. The unit of a fold is a site or a square block, so that
observations at one place never predict each other.
"""

import math
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from xvario.geometry.duplicates import first_occurrences
from xvario.geometry.embedding import Embedding
from xvario.geometry.folds import block_numbers, deal, site_numbers
from xvario.inputs.field import Field
from xvario.kriging.setup.timeline import Timeline
from xvario.runtime.errors import positive_number
from xvario.runtime.types import Array

FoldsLike: TypeAlias = int | str | xr.DataArray | None


def fold_labels(
    field: Field,
    embedding: Embedding,
    folds: FoldsLike = None,
    block_size: float | None = None,
    seed: int = 0,
    timeline: Timeline | None = None,
) -> xr.Variable:
    """Number the fold of each observation. The arguments are those of `cross_validate`."""
    shape = tuple(field.locations.sizes.values())
    points = _points(field, embedding)
    units = first_occurrences(points, embedding.ruler.tolerance)

    if are_labels(folds):
        if block_size is not None:
            raise ValueError(
                "Labelled folds say what is left out together. Give no block_size with them."
            )
        return _given_labels(field, folds, units, timeline)
    if block_size is not None:
        units = _blocks(points, embedding, block_size)[units]
    if folds is not None and not isinstance(folds, str | xr.DataArray):
        units = deal(units, folds, seed)
    labels = xr.Variable(field.locations.dims, units.reshape(shape))
    if timeline is None or folds is not None or block_size is not None:
        return labels
    # Each value of a series is left out by itself.
    times = timeline.times
    steps = np.unique(times.values, return_inverse=True)[1].reshape(times.shape)
    return xr.Variable(times.dims, steps) * math.prod(shape) + labels


def _points(field: Field, embedding: Embedding) -> Array:
    """Embed the locations as rows. Those without a place are gathered far from the others."""
    sizes = field.locations.sizes
    axes = [axis.set_dims(sizes).values for axis in field.locations.coordinates]
    points = embedding.rows(axes, tuple(sizes.values()))
    points[np.isnan(points).any(axis=1)] = np.nanmax(np.abs(points)) * 3 + 1
    return points


def _blocks(points: Array, embedding: Embedding, block_size: float) -> Array:
    horizontal = points[:, :-1] if embedding.space.needs_vertical_ratio else points
    return block_numbers(horizontal, positive_number("block_size", block_size))


def fold_units(field: Field, embedding: Embedding, block_size: float | None = None) -> xr.Variable:
    """Number each location's site, or its block of this side, whatever the order of the rows."""
    points = _points(field, embedding)
    units = site_numbers(points, embedding.ruler.tolerance)
    if block_size is not None:
        _, first_rows, sites = np.unique(units, return_index=True, return_inverse=True)
        units = _blocks(points, embedding, block_size)[first_rows][sites]
    return xr.Variable(field.locations.dims, units.reshape(tuple(field.locations.sizes.values())))


def are_labels(folds: FoldsLike) -> bool:
    """Tell whether ``folds=`` gives the fold of each observation, and not a way to build them."""
    return isinstance(folds, xr.DataArray) or (isinstance(folds, str) and folds != "station")


def _labels_array(field: Field, folds: FoldsLike) -> xr.DataArray:
    if isinstance(folds, xr.DataArray):
        return folds
    if folds not in field.dataset.variables:
        raise ValueError(f"folds={folds!r} must be a number, 'station', or a variable of the data.")
    return field.dataset[folds]


def _given_labels(
    field: Field, folds: FoldsLike, sites: Array, timeline: Timeline | None
) -> xr.Variable:
    """Number the user's labels. Observations at one site are merged, and take that of the first."""
    given = _labels_array(field, folds)
    codes = np.unique(given.values.astype(str), return_inverse=True)[1].reshape(given.shape)
    labels = field.companion("folds", given.copy(data=codes))
    series: Sequence[Hashable] = list(timeline.series) if timeline else []
    if not set(labels.dims) <= {*field.locations.dims, *series}:
        raise ValueError("folds must run along the dimensions that are kriged across.")
    if timeline:
        return labels
    labels = labels.set_dims(field.locations.sizes)
    return labels.copy(data=labels.values.ravel()[sites].reshape(labels.shape))


def named_folds(field: Field, folds: FoldsLike, codes: xr.Variable) -> xr.Variable:
    """Give the numbered folds the labels that the user gave them, if any."""
    numbers = codes.astype(np.int64)
    if not are_labels(folds):
        return numbers
    given = _labels_array(field, folds).values.ravel()
    labels = given[np.unique(given.astype(str), return_index=True)[1]]
    if labels.dtype.kind == "U":
        labels = labels.astype(object)
    return xr.Variable(codes.dims, labels[numbers.values])
