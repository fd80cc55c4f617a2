"""Ordinary least squares over any dimensions, block by block.

The R of a QR factorisation of [1, columns, values] holds all that least squares needs, and the R
of two blocks is that of their two stacked. So blocks reduce in a tree, and the normal equations,
which would square the condition number, are never formed.
"""

import math
from collections.abc import Hashable, Sequence

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xvario.algebra.least_squares import LeastSquares
from xvario.inputs.field import expand
from xvario.inputs.summaries import second_pass
from xvario.runtime.chunks import block_indices, fit_chunks, follow_chunks, is_lazy
from xvario.runtime.errors import check_finite
from xvario.runtime.graph import Graph, token, unpack
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array

_BLOCK_SIZE = 4_000_000  # values of all columns together


def fit_trend(
    values: xr.Variable, columns: Sequence[xr.Variable], over: Sequence[Hashable]
) -> list[xr.Variable]:
    """Fit an intercept and a coefficient for each column, at each index of the other dimensions."""
    kept = [dim for dim in values.dims if dim not in over]
    arrays = [expand(variable, (*kept, *over)) for variable in (*columns, values)]
    response = arrays[-1]
    lazy = is_lazy(*arrays)
    wanted = getattr(response, "chunksize", response.shape)
    chunks = fit_chunks(response.shape, wanted, _BLOCK_SIZE / len(arrays))
    if isinstance(response, da.Array):
        chunks = tuple(map(follow_chunks, response.chunks, map(max, chunks)))
    kept_chunks, fitted_chunks = chunks[: len(kept)], chunks[len(kept) :]

    graph = Graph("regression", token(lazy, arrays, len(kept)))
    blocks = [graph.blocks(array, chunks) for array in arrays]
    results = {}
    for outer in block_indices(kept_chunks):
        triangles = [
            graph.add(_triangle, len(kept), *(block(outer + inner) for block in blocks))
            for inner in block_indices(fitted_chunks)
        ]
        results[outer] = graph.add(_coefficients, graph.reduce(_merge, triangles))
    packed = graph.finish(results, kept_chunks)
    names = [f"term{index}" for index in range(len(arrays))]
    terms = xr.Dataset({name: (kept, unpack(packed, name, np.float64)) for name in names})
    if not lazy:
        terms = terms.compute(scheduler="threads")
    return list(terms.variables.values())


def trend(coefficients: Sequence[xr.Variable], columns: Sequence[xr.Variable]) -> xr.Variable:
    """Evaluate the intercept plus each column times its coefficient."""
    terms = (slope * column for slope, column in zip(coefficients[1:], columns, strict=True))
    return sum(terms, start=coefficients[0])


def residuals(
    values: xr.Variable, columns: Sequence[xr.Variable], over: Sequence[Hashable]
) -> xr.Variable:
    """Take off the trend that `fit_trend` finds."""
    return without_trend(values, columns, fit_trend(values, columns, over))


def without_trend(
    values: xr.Variable, columns: Sequence[xr.Variable], coefficients: Sequence[xr.Variable]
) -> xr.Variable:
    """Take off a fitted trend. Lazy values are read again, or dask would hold them for the fit."""
    (values, *columns), coefficients = second_pass([values, *columns], coefficients)
    return values - trend(coefficients, columns)


def residuals_by_label(
    values: xr.Variable,
    columns: Sequence[xr.Variable],
    over: Sequence[Hashable],
    labels: xr.Variable,
) -> xr.Variable:
    """Take off a separate trend for each label along `over`, which a task must hold whole."""
    dims = (*(dim for dim in values.dims if dim not in over), *over)
    sizes = {dim: values.sizes[dim] for dim in over}
    ensure_fits(
        8.0 * math.prod(sizes.values()) * (len(columns) + 3),  # with labels, values and result
        "Fitting each step of observations with their own times",
        "Reshape them to (station, time).",
        copies=4,
        in_task=is_lazy(values),
    )
    arrays = []
    for variable in (labels, *columns, values):
        whole = variable.set_dims({**variable.sizes, **sizes})
        arrays.append(whole.chunk(dict.fromkeys(over, -1)) if is_lazy(whole) else whole)
    return xr.apply_ufunc(
        _labelled_residuals,
        *arrays,
        input_core_dims=[list(over)] * len(arrays),
        output_core_dims=[list(over)],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[np.float64],
    ).transpose(*dims)


def _labelled_residuals(labels: Array, *arrays: Array) -> Array:
    """Regress the last array on the others, within each label, and return the residuals."""
    remainders = np.full(labels.size, np.nan)
    for rows in pd.Series(labels.ravel()).groupby(labels.ravel()).indices.values():
        *columns, values = (array.flat[rows] for array in arrays)
        intercept, *slopes = _coefficients(_triangle(0, *columns, values)).values()
        remainders[rows] = values - intercept - sum(map(np.multiply, slopes, columns))
    return remainders.reshape(labels.shape)


def _triangle(kept: int, *arrays: Array) -> Array:
    """Reduce [1, *arrays] to the R of its QR, for each index of the first `kept` axes.

    A row with a gap counts for nothing.
    """
    table = np.stack(np.broadcast_arrays(np.ones(()), *arrays), axis=-1, dtype=np.float64)
    check_finite(table, "The variable or its drift")
    table = table.reshape(*table.shape[:kept], -1, table.shape[-1])
    table[np.isnan(table).any(axis=-1)] = 0.0
    return _merge(table)


def _merge(*triangles: Array) -> Array:
    return np.asarray(np.linalg.qr(np.concatenate(triangles, axis=-2), mode="r"))


def _coefficients(triangle: Array) -> dict[str, Array]:
    """Regress the last column of R on the others, which gives the fit of the whole table."""
    solution = LeastSquares.of(triangle[..., :-1]).coefficients(triangle[..., -1:])[..., 0]
    return {f"term{index}": solution[..., index] for index in range(solution.shape[-1])}
