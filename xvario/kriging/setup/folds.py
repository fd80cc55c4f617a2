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
from xvario.runtime.errors import listing, positive_number, whole_number
from xvario.runtime.execution import load_coordinates
from xvario.runtime.types import Array

FoldsLike: TypeAlias = int | str | xr.DataArray | None

NO_FOLD = -1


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


def withheld_folds(
    field: Field,
    embedding: Embedding,
    folds: FoldsLike,
    block_size: float | None,
    gaps: int | None,
    seed: int,
) -> xr.Variable:
    """Number the folds of `assess`, whose arguments these are. Only what has values is dealt.

    The rest is in `NO_FOLD`. Unlike those of `fold_labels`, random folds do not depend on the order
    of the rows.
    """
    if isinstance(folds, str | xr.DataArray) and are_labels(folds):
        return _labelled_folds(field, embedding, folds, block_size, gaps)
    count = whole_number("folds", folds, 2)
    units = fold_units(field, embedding, block_size)
    if gaps is not None:
        runs = _step_ranks(field) // whole_number("gaps", gaps)
        units = units * (int(runs.max()) + 1) + runs
    has_value = _has_value(field, units.dims).values
    numbers = np.full(units.shape, NO_FOLD)
    numbers[has_value] = deal(units.values[has_value], count, seed)
    return xr.Variable(units.dims, numbers)


def _labelled_folds(
    field: Field,
    embedding: Embedding,
    folds: str | xr.DataArray,
    block_size: float | None,
    gaps: int | None,
) -> xr.Variable:
    """Number the user's labels, which may also run along the steps."""
    for argument, value in {"block_size": block_size, "gaps": gaps}.items():
        if value is not None:
            raise ValueError(
                f"Labelled folds say what is left out together. Give no {argument} with them."
            )
    numbers = _label_numbers(field, folds)
    if set(numbers.dims) <= set(field.locations.dims):
        sites = first_occurrences(_points(field, embedding), embedding.ruler.tolerance)
        numbers = _same_at_each_site(field, numbers, sites)
    numbers = numbers.astype(np.int64)
    if len(observed_folds(field, numbers)) < 2:
        raise ValueError("folds must give the observed sites at least two different labels.")
    return numbers


def observed_folds(field: Field, numbers: xr.Variable) -> Array:
    """List those of the numbered folds that have a value."""
    return np.unique(numbers.values[_has_value(field, numbers.dims).values])


def _has_value(field: Field, dims: Sequence[Hashable]) -> xr.Variable:
    """Tell for each index of these dimensions whether it has a value. This reads lazy values."""
    flags = field.values.notnull().any(set(field.values.dims) - set(dims)).transpose(*dims)
    return load_coordinates(xr.Dataset({"_flags": flags})).variables["_flags"]


def _step_ranks(field: Field) -> xr.Variable:
    """Count the steps in the order of time. Without times, they are the one kept dimension."""
    time = None if field.time is None else field.dataset.variables[field.time]
    if time is not None and time.ndim == 1 and time.dims[0] in field.kept:
        return xr.Variable(time.dims, np.argsort(np.argsort(time.values, kind="stable")))
    if len(field.kept) != 1:
        raise ValueError(
            f"gaps needs series, but the dimensions of {field.name!r} beside space are "
            f"{listing(field.kept)}. Shape the data as (station, time), or leave gaps out."
        )
    return xr.Variable(field.kept, np.arange(field.values.sizes[field.kept[0]]))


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
    labels = _label_numbers(field, folds)
    series: Sequence[Hashable] = list(timeline.series) if timeline else []
    if not set(labels.dims) <= {*field.locations.dims, *series}:
        raise ValueError("folds must run along the dimensions that are kriged across.")
    return labels if timeline else _same_at_each_site(field, labels, sites)


def _label_numbers(field: Field, folds: FoldsLike) -> xr.Variable:
    given = _labels_array(field, folds)
    codes = np.unique(given.values.astype(str), return_inverse=True)[1].reshape(given.shape)
    return field.companion("folds", xr.DataArray(codes, given.coords, given.dims))


def _same_at_each_site(field: Field, labels: xr.Variable, sites: Array) -> xr.Variable:
    """Give each location the label of the first row at its site, which `sites` holds."""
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
