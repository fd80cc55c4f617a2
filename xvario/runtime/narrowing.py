"""Lazy results that compute only what is selected of them.

A block of a kriging result holds many steps, because they share their work. Dask would compute
all of it to look at one step. So selecting from a variable of the result builds the graph again,
with the blocks cut at the ends of the selection, and selects from that.
"""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from xvario.runtime.types import ChunkSizes, Foreign

# Along some dimensions, the positions at which a block must begin.
Cuts: TypeAlias = dict[Hashable, tuple[int, ...]]

_LEAST_SPARED = 250_000  # values; fewer are computed sooner than a graph is built


@dataclass(eq=False)
class _Rebuilding:
    """All variables of a Dataset are selected from alike, so the last graph is remembered."""

    build: Callable[[Cuts], xr.Dataset]
    dims: frozenset[Hashable]
    _last: tuple[object, xr.Dataset | None] = field(default=(None, None))

    def __call__(self, cuts: Cuts) -> xr.Dataset:
        known, result = self._last
        if result is None or cuts != known:
            with warnings.catch_warnings(action="ignore"):  # they were given at the call
                result = self.build(cuts)
            self._last = cuts, result
        return result


class _SameKind(type):
    """xarray refuses to compute arrays together if the set of their types has two members."""

    def __hash__(cls) -> int:
        return hash(da.Array)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is da.Array


class _NarrowingArray(da.Array, metaclass=_SameKind):
    """Any other operation gives a plain dask array."""

    __slots__ = ("_origin",)

    _origin: tuple[str, Hashable, tuple[Hashable, ...], _Rebuilding]

    def __getitem__(self, index: Foreign) -> da.Array:
        name, variable, dims, rebuilding = self._origin
        cuts = _cuts(self, index, dims, rebuilding.dims) if self.name == name else None
        if cuts is None:
            return super().__getitem__(index)
        return da.Array.__getitem__(rebuilding(cuts).variables[variable].data, index)


def narrowing(
    result: xr.Dataset, dims: frozenset[Hashable], build: Callable[[Cuts], xr.Dataset]
) -> xr.Dataset:
    """`build` gives the same result, in blocks that are cut further along any of `dims`."""
    result, rebuilding = result.copy(), _Rebuilding(build, dims)
    for name in result.data_vars:
        variable = result.variables[name]
        if isinstance(plain := variable.data, da.Array):
            array = _NarrowingArray(plain.dask, plain.name, plain.chunks, meta=plain._meta)
            array._origin = plain.name, name, variable.dims, rebuilding
            variable.data = array
    return result


def with_cuts(chunks: ChunkSizes, cuts: Cuts) -> ChunkSizes:
    borders = {dim: np.union1d(np.cumsum([0, *chunks[dim]]), own) for dim, own in cuts.items()}
    return {**chunks, **{dim: tuple(np.diff(own).tolist()) for dim, own in borders.items()}}


def derived(result: xr.Dataset, function: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    """A function of each place and step by itself, which narrows as `result` does."""
    arrays = (each.data for each in result.data_vars.values())
    source = next((each._origin[-1] for each in arrays if isinstance(each, _NarrowingArray)), None)
    if source is None:
        return function(result)
    return narrowing(function(result), source.dims, lambda cuts: function(source.build(cuts)))


def _cuts(
    array: da.Array, index: Foreign, dims: tuple[Hashable, ...], divisible: frozenset[Hashable]
) -> Cuts | None:
    """None unless the index takes a few runs, which are a small part of the blocks they touch."""
    parts = list(index) if isinstance(index, tuple) else [index]
    parts = parts[:-1] if parts and parts[-1] is Ellipsis else parts
    if len(parts) > len(dims) or not all(map(_is_plain, parts)):
        return None
    cuts, selected, touched = {}, 1.0, 1.0
    parts += [slice(None)] * (len(dims) - len(parts))
    for dim, part, chunks in zip(dims, parts, array.chunks, strict=True):
        positions = np.unique(np.arange(sum(chunks))[part])
        blocks = np.unique(np.cumsum(chunks).searchsorted(positions, "right"))
        covered = int(np.take(chunks, blocks).sum())
        ends = np.setxor1d(positions, positions + 1)
        if dim in divisible and len(positions) < covered and len(ends) <= 4 * len(blocks):
            cuts[dim] = tuple(ends.tolist())
        selected *= len(positions) if dim in cuts else covered
        touched *= covered
    return cuts if 0 < 2 * selected < touched and touched - selected > _LEAST_SPARED else None


def _is_plain(part: object) -> bool:
    if isinstance(part, np.ndarray):
        return part.ndim == 1 and part.dtype.kind == "i"
    return isinstance(part, int | np.integer | slice) and not isinstance(part, bool)
