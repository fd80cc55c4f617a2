"""Combining lazy data with summaries of itself, such as its mean, without holding all of it."""

from collections.abc import Sequence
from typing import TypeVar

import xarray as xr

from xvario.inputs.field import expand
from xvario.runtime.chunks import in_blocks, is_lazy
from xvario.runtime.graph import broadcast_beside
from xvario.runtime.rereading import reread

# Data waits in memory for one block of a summary if it takes no more bytes than this.
HELD_BYTES = 64e6

Summarised = TypeVar("Summarised", xr.Variable, xr.DataArray)


def second_pass(
    data: Sequence[Summarised], summaries: Sequence[Summarised]
) -> tuple[list[Summarised], list[Summarised]]:
    """The data, read again once the summaries are known, and those in the shape of `data[0]`.

    Each block of a summary waits for that of the data. Dask's local schedulers would otherwise
    leave any work on the summaries until every block had been read.
    """
    first = data[0]
    blocks = [each.data.npartitions for each in summaries if is_lazy(each)]
    if not is_lazy(first) or not blocks or first.nbytes <= HELD_BYTES * min(blocks):
        return list(data), list(summaries)
    small = [
        in_blocks(expand(xr.as_variable(each), first.dims), first.data.chunks) for each in summaries
    ]
    arrays = reread([each.data for each in data], small)
    spread = [broadcast_beside(each, arrays[:1], first.data.chunks) for each in small]
    return (
        [each.copy(deep=False, data=array) for each, array in zip(data, arrays, strict=True)],
        [first.copy(deep=False, data=array) for array in spread],
    )
