"""Loading a bounded sample of labelled values, with their covariates, to train a regressor on."""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import dask
import numpy as np
import xarray as xr

from xvario.inputs.field import elementwise
from xvario.latent.regressors import TrainingTable, finite_or_missing
from xvario.runtime import hashing
from xvario.runtime.chunks import is_lazy
from xvario.runtime.execution import compute
from xvario.runtime.types import Array

_ROW = "_row"

# For each dimension, the index of each row of a sample.
_Positions: TypeAlias = dict[Hashable, xr.Variable]

# A sample is first drawn this much too large, plus a few, so that chance never leaves it short.
_SURPLUS = 1.1
_SPARE_ROWS = 100


class TrainingSample(NamedTuple):
    """The `table` holds some of the `available` values, or all of them."""

    table: TrainingTable
    available: int


def training_sample(
    values: xr.Variable, axes: Sequence[xr.Variable], covariates: Sequence[xr.Variable], most: int
) -> TrainingSample:
    """Load at most so many of the values that have a place, along the Cartesian `axes`.

    Each value draws a lot from its place, its step and itself, and the lowest lots win. So the
    sample depends neither on chunks nor on the order of sites, and misses no small observed patch.
    """
    is_available = values.notnull()
    for axis in axes:
        is_available = is_available & axis.notnull()
    available = int(_loaded([is_available.sum()])[0])
    if not available:
        raise ValueError("A learned trend needs values to learn from, but all are missing.")

    spatial_dims = {dim for axis in axes for dim in axis.dims}
    steps = [
        xr.Variable(dim, np.arange(size))
        for dim, size in values.sizes.items()
        if dim not in spatial_dims
    ]
    lots = elementwise(_lots, values, *axes, *steps)
    share = (_SURPLUS * most + _SPARE_ROWS) / max(available, 1)
    is_drawn = is_available if share >= 1 else is_available & (lots < share)
    positions = _positions_of_true(is_drawn)

    columns = _loaded([_at(variable, positions) for variable in (lots, values, *axes, *covariates)])
    rows = np.column_stack(np.broadcast_arrays(*columns))
    rows = rows[np.argsort(rows[:, 0])[:most]]
    points, covariate_columns = np.hsplit(rows[:, 2:], [len(axes)])
    table = TrainingTable(points, finite_or_missing(covariate_columns), values=rows[:, 1])
    return TrainingSample(table, available)


def _lots(*numbers: Array) -> Array:
    """Hash the bits of numbers that broadcast, to uniform ones."""
    return hashing.uniform(*(np.asarray(array, np.float64).view(np.uint64) for array in numbers))


def _positions_of_true(flags: xr.Variable) -> _Positions:
    """Find the index along each dimension of every true flag. Lazy ones are read block by block."""
    if is_lazy(flags):
        blocks = flags.data.to_delayed()
        by_block = compute("sampling", [dask.delayed(np.argwhere)(block) for block in blocks.flat])
        starts = [np.cumsum([0, *chunks[:-1]]) for chunks in flags.data.chunks]
        corners = itertools.product(*starts)
        indices = np.vstack([rows + corner for rows, corner in zip(by_block, corners, strict=True)])
    else:
        indices = np.argwhere(flags.values)
    return {dim: xr.Variable(_ROW, index) for dim, index in zip(flags.dims, indices.T, strict=True)}


def _at(variable: xr.Variable, positions: _Positions) -> xr.Variable:
    return variable.isel(positions, missing_dims="ignore")


def _loaded(variables: Sequence[xr.Variable]) -> list[Array]:
    """Load variables together, so that what they share is read once."""
    arrays = [variable.data for variable in variables]
    return compute("sampling", arrays) if is_lazy(*arrays) else arrays
