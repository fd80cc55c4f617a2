"""Ordinary least squares over any dimensions, block by block.

The R of a QR factorisation of [1, columns, values] holds all that least squares needs, and the R
of two blocks is that of their two stacked. So blocks reduce in a tree, and the normal equations,
which would square the condition number, are never formed.
"""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.field import expand
from xvario.inputs.summaries import second_pass
from xvario.runtime.chunks import block_indices, fit_chunks, follow_chunks, is_lazy
from xvario.runtime.errors import check_finite
from xvario.runtime.graph import Graph, token, unpack
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array

_BLOCK_SIZE = 4_000_000


def fit_trend(
    values: xr.Variable, columns: Sequence[xr.Variable], over: Sequence[Hashable]
) -> list[xr.Variable]:
    """The intercept and one coefficient for each column, for each index of the other dimensions."""
    kept = [dim for dim in values.dims if dim not in over]
    dims = (*kept, *over)
    arrays = [expand(variable, dims) for variable in (*columns, values)]
    shape = arrays[-1].shape
    lazy = is_lazy(*arrays)
    chunks = fit_chunks(shape, getattr(arrays[-1], "chunksize", shape), _BLOCK_SIZE / len(arrays))
    if is_lazy(arrays[-1]):
        chunks = tuple(map(follow_chunks, arrays[-1].chunks, map(max, chunks)))
    graph = Graph("regression", token(lazy, arrays, len(kept)))
    blocks = [graph.blocks(array, chunks) for array in arrays]
    results = {}
    for outer in block_indices(chunks[: len(kept)]):
        parts = [
            graph.add(_triangle, len(kept), *(block(outer + inner) for block in blocks))
            for inner in block_indices(chunks[len(kept) :])
        ]
        results[outer] = graph.add(_coefficients, graph.reduce(_merge, parts))
    packed = graph.finish(results, chunks[: len(kept)])
    fitted = [unpack(packed, f"term{index}", np.float64) for index in range(len(arrays))]
    variables = xr.Dataset({str(i): (kept, array) for i, array in enumerate(fitted)})
    return list((variables if lazy else variables.compute(scheduler="threads")).variables.values())


def trend(coefficients: Sequence[xr.Variable], columns: Sequence[xr.Variable]) -> xr.Variable:
    terms = (slope * column for slope, column in zip(coefficients[1:], columns, strict=True))
    return sum(terms, start=coefficients[0])


def residuals(
    values: xr.Variable, columns: Sequence[xr.Variable], over: Sequence[Hashable]
) -> xr.Variable:
    return without_trend(values, columns, fit_trend(values, columns, over))


def without_trend(
    values: xr.Variable, columns: Sequence[xr.Variable], coefficients: Sequence[xr.Variable]
) -> xr.Variable:
    (values, *columns), coefficients = second_pass([values, *columns], coefficients)
    return values - trend(coefficients, columns)


def residuals_by_label(
    values: xr.Variable,
    columns: Sequence[xr.Variable],
    over: Sequence[Hashable],
    labels: xr.Variable,
) -> xr.Variable:
    """One fit for each label along `over`, which a task must therefore hold whole."""
    dims = (*(dim for dim in values.dims if dim not in over), *over)
    sizes = {dim: values.sizes[dim] for dim in over}
    ensure_fits(
        8.0 * math.prod(sizes.values()) * (len(columns) + 3),
        "Fitting each step of observations with their own times",
        "Reshape them to (station, time).",
        copies=4,
        in_task=is_lazy(values),
    )
    arrays = [each.set_dims({**each.sizes, **sizes}) for each in (labels, *columns, values)]
    return xr.apply_ufunc(
        _labelled_residuals,
        *(each.chunk(dict.fromkeys(over, -1)) if is_lazy(each) else each for each in arrays),
        input_core_dims=[list(over)] * len(arrays),
        output_core_dims=[list(over)],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[np.float64],
    ).transpose(*dims)


def _labelled_residuals(labels: Array, *arrays: Array) -> Array:
    found = np.full(labels.size, np.nan)
    for rows in pd.Series(labels.ravel()).groupby(labels.ravel()).indices.values():
        *columns, values = (array.flat[rows] for array in arrays)
        intercept, *slopes = _coefficients(_triangle(0, *columns, values)).values()
        found[rows] = values - intercept - sum(map(np.multiply, slopes, columns))
    return found.reshape(labels.shape)


def _triangle(kept: int, *arrays: Array) -> Array:
    """The R of a QR factorisation of [1, columns, values]: all that least squares needs."""
    table = np.stack(np.broadcast_arrays(np.ones(()), *arrays), axis=-1, dtype=np.float64)
    check_finite(table, "The variable or its drift")
    table = table.reshape(*table.shape[:kept], -1, table.shape[-1])
    table[np.isnan(table).any(axis=-1)] = 0.0
    return _merge(table)


def _merge(*triangles: Array) -> Array:
    return np.asarray(np.linalg.qr(np.concatenate(triangles, axis=-2), mode="r"))


def _coefficients(triangle: Array) -> dict[str, Array]:
    design, response = triangle[..., :-1], triangle[..., -1:]
    norms = np.linalg.norm(design, axis=-2, keepdims=True)
    norms[norms == 0] = 1.0
    solution = (np.linalg.pinv(design / norms, rtol=1e-12) @ response)[..., 0] / norms[..., 0, :]
    return {f"term{index}": solution[..., index] for index in range(solution.shape[-1])}
