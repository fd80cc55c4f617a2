"""Folds: a label for each observation, such that those with one label are left out together."""

import math
from typing import TypeAlias

import numpy as np
import xarray as xr

from xvario.geometry.duplicates import first_occurrences
from xvario.inputs.field import Field
from xvario.kriging.setup.problem import KrigingProblem
from xvario.runtime import hashing
from xvario.runtime.errors import positive_number, whole_number
from xvario.runtime.types import Array

FoldsLike: TypeAlias = int | str | xr.DataArray | None


def fold_labels(
    problem: KrigingProblem, field: Field, folds: FoldsLike, block_size: float | None, seed: int
) -> xr.Variable:
    embedding, sizes = problem.embedding, field.locations.sizes
    shape = tuple(sizes.values())
    points = embedding.rows(
        [axis.set_dims(sizes).values for axis in field.locations.coordinates], shape
    )
    points[np.isnan(points).any(axis=1)] = np.nanmax(np.abs(points)) * 3 + 1  # they take no part
    place = first_occurrences(points, embedding.ruler.tolerance)
    if block_size is not None:
        points = points[:, :-1] if embedding.space.needs_vertical_ratio else points
        cells = np.floor((points - points.min(axis=0)) / positive_number("block_size", block_size))
        place = np.unique(cells, axis=0, return_inverse=True)[1].ravel()[place]
    if isinstance(folds, xr.DataArray) or (isinstance(folds, str) and folds != "station"):
        if block_size is not None:
            raise ValueError(
                "Labelled folds say what is left out together. Give no block_size with them."
            )
        return _given_labels(problem, field, folds, place)
    if folds is not None and not isinstance(folds, str):
        units, place = np.unique(place, return_inverse=True)
        if whole_number("folds", folds, 2) > len(units):
            raise ValueError(
                f"folds={folds} exceeds the {len(units)} locations or blocks that there are."
            )
        place = (np.argsort(hashing.mix(seed, np.arange(len(units)))) % folds)[place]
    labels = xr.Variable(field.locations.dims, place.reshape(shape))
    if folds is not None or block_size is not None or problem.timeline is None:
        return labels
    time = problem.timeline.times
    step = np.unique(time.values, return_inverse=True)[1].reshape(time.shape)
    return xr.Variable(time.dims, step) * math.prod(shape) + labels


def _given_labels(
    problem: KrigingProblem, field: Field, folds: str | xr.DataArray, place: Array
) -> xr.Variable:
    """Observations at one `place` are merged, so they take the label of the first."""
    if isinstance(folds, str) and folds not in field.dataset.variables:
        raise ValueError(f"folds={folds!r} must be a number, 'station', or a variable of the data.")
    given = field.dataset[folds] if isinstance(folds, str) else folds
    codes = np.unique(given.values.astype(str), return_inverse=True)[1].reshape(given.shape)
    labels = field.companion("folds", given.copy(data=codes))
    if not set(labels.dims) <= {*field.locations.dims, *problem.series}:
        raise ValueError("folds must run along the dimensions that are kriged across.")
    if problem.timeline:
        return labels
    spread = labels.set_dims(field.locations.sizes)
    if len(np.unique(place)) == len(place):
        return spread
    return spread.copy(data=spread.values.ravel()[place].reshape(spread.shape))


def named_folds(field: Field, folds: FoldsLike, codes: xr.Variable) -> xr.Variable:
    """The folds under the labels that the user gave them, if any."""
    if not isinstance(folds, xr.DataArray) and folds not in set(field.dataset.variables) - {
        "station"
    }:
        return codes.astype(np.int64)
    given = (folds if isinstance(folds, xr.DataArray) else field.dataset[folds]).values.ravel()
    labels = given[np.unique(given.astype(str), return_index=True)[1]]
    labels = labels.astype(object) if labels.dtype.kind == "U" else labels
    return xr.Variable(codes.dims, labels[codes.values.astype(np.int64)])
