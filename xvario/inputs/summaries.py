"""Combining lazy data with summaries of itself, such as its mean, without holding all of it."""

from collections.abc import Sequence
from typing import TypeVar, cast

import xarray as xr

from xvario.inputs.field import expand
from xvario.runtime.chunks import in_blocks, is_lazy
from xvario.runtime.graph import broadcast_beside
from xvario.runtime.rereading import reread
from xvario.runtime.types import Array

# Data waits in memory for one block of a summary if it takes no more bytes than this.
HELD_BYTES = 64e6

Summarised = TypeVar("Summarised", xr.Variable, xr.DataArray)


def second_pass(
    data: Sequence[Summarised], summaries: Sequence[Summarised]
) -> tuple[list[Summarised], list[Summarised]]:
    """Read the data again once the summaries are known, and broadcast those like `data[0]`.

    Each block of a summary waits for that of the data. Dask's local schedulers would otherwise
    leave any work on the summaries until every block had been read. Data that are small enough to
    wait in memory are returned as they are.
    """
    first = data[0]
    block_counts = [summary.data.npartitions for summary in summaries if is_lazy(summary)]
    if not is_lazy(first) or not block_counts or first.nbytes <= HELD_BYTES * min(block_counts):
        return list(data), list(summaries)
    chunks = first.data.chunks
    summary_arrays = [
        in_blocks(expand(xr.as_variable(summary), first.dims), chunks) for summary in summaries
    ]
    reread_arrays = reread([variable.data for variable in data], summary_arrays)
    broadcast = [broadcast_beside(array, reread_arrays[:1], chunks) for array in summary_arrays]
    reread_data = [
        variable.copy(deep=False, data=array)
        for variable, array in zip(data, reread_arrays, strict=True)
    ]
    return reread_data, [first.copy(deep=False, data=cast(Array, array)) for array in broadcast]
