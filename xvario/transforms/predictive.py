"""Predictive distribution: a normal, and a rising map back to the data's units.

Kriging gives Y ~ N(m, v) in the space of a transform, and the variable is g(Y), where g is the
transform's inverse. A rising map keeps the order of values, so every quantile maps through it:

    quantile(p) = g(m + Φ⁻¹(p) √v),   and the median is g(m).

So does the probability of exceeding x, which is 1 - Φ((g⁻¹(x) - m) / √v). Limits make g level
beyond them, and so put a mass of probability on each.

Moments do not map through. They are integrals over the part where g rises, plus those masses. For
g = exp the mean is exp(m + v / 2).
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeAlias

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.field import Field
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import as_list, is_number
from xvario.runtime.types import Array
from xvario.transforms.base import Transform
from xvario.transforms.censored import KNOT, ScoreTable
from xvario.transforms.indicators import Classes, Indicator
from xvario.transforms.rising_map import RisingMap

# Some inverses reach infinity at a finite y, which the tail of a normal passes. They are capped
# this many times the span of the data beyond its ends.
_SPANS = 30

_LEAST_PROBABILITY = 1e-12  # so that the classes at a target never all have the probability 0

Limits: TypeAlias = Sequence[float | None] | None

# A method of `RisingMap`, which returns one array or several.
_MapMethod: TypeAlias = Callable[..., Array | tuple[Array, ...]]


def as_limits(limits: Limits) -> tuple[float, float]:
    """Read ``limits=`` as two numbers, of which a missing one is infinite."""
    if limits is None:
        return -np.inf, np.inf
    if len(as_list(limits)) == 2 and all(end is None or is_number(end) for end in limits):
        lower = -np.inf if limits[0] is None else float(limits[0])
        upper = np.inf if limits[1] is None else float(limits[1])
        if lower < upper:
            return lower, upper
    raise ValueError(f"limits={limits!r} must be (lower, upper), with None for no limit.")


@dataclass(frozen=True, eq=False, kw_only=True)
class BackTransform:
    """This is g on labelled values. It takes a kriged value to the median.

    It is held within the user's `limits`, and between `floor` and `ceiling` against overflow. With
    `tables`, each step has its own.
    """

    transform: Transform | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)
    floor: float | xr.Variable = -np.inf
    ceiling: float | xr.Variable = np.inf
    tables: xr.Variable | None = None

    @classmethod
    def of(cls, transform: Transform | None, field: Field, limits: tuple[float, float]) -> Self:
        """Build the way back for a transformed field, whose dataset holds the observed values."""
        back = cls(transform=transform, limits=limits, tables=field.tables)
        if transform is None or not transform.has_pole:
            return back
        observed = field.dataset.variables[field.name]
        lowest = observed.min().astype(np.float64)
        highest = observed.max().astype(np.float64)
        margin = _SPANS * (highest - lowest).where(highest > lowest, np.inf)
        return replace(back, floor=lowest - margin, ceiling=highest + margin)

    @property
    def may_overflow(self) -> bool:
        return self.transform is not None and self.transform.may_overflow

    @property
    def gives_probabilities(self) -> bool:
        return self.transform is not None and self.transform.gives_probabilities

    @property
    def bends(self) -> bool:
        """Tell whether a transform makes the mean of values differ from g of their latent mean."""
        return self.transform is not None and not self.gives_probabilities

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    def has_overflowed(self, mapped: xr.Variable) -> xr.Variable:
        return (mapped <= self.floor) | (mapped >= self.ceiling)

    def __call__(self, values: xr.Variable) -> xr.Variable:
        if isinstance(self.transform, Classes):
            shares = values.clip(_LEAST_PROBABILITY, 1.0)
            return shares / shares.sum("class", skipna=False)
        if isinstance(self.transform, Indicator):
            return _as_probabilities(values) if self.transform.ordered else values
        if self.transform is None and not self.is_limited:
            return values
        return self.apply(RisingMap.__call__, values)[0]

    def apply(
        self, method: _MapMethod, *variables: xr.Variable, outputs: int = 1
    ) -> tuple[xr.Variable, ...]:
        """Call a method of each step's `RisingMap` on broadcast variables, lazily if any is."""
        if self.tables is None:
            function = functools.partial(_with_one_map, method, self.transform, self.limits)
            further = [self.floor, self.ceiling]
            further_core_dims: list[tuple[str, ...]] = [(), ()]
        else:
            function = functools.partial(_with_tables, method, outputs, self.limits)
            further = [self.tables]
            further_core_dims = [(KNOT,)]
        mapped = xr.apply_ufunc(
            function,
            *variables,
            *further,
            input_core_dims=[()] * len(variables) + further_core_dims,
            output_core_dims=[()] * outputs,
            dask="parallelized",
            keep_attrs=False,
            output_dtypes=[np.float64] * outputs,
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
        return (mapped,) if outputs == 1 else mapped


def _with_one_map(
    method: _MapMethod, transform: Transform | None, limits: tuple[float, float], *blocks: Array
) -> Array | tuple[Array, ...]:
    """Call a method of the map that all steps share. The last blocks are its floor and ceiling."""
    *arrays, floor, ceiling = map(np.asarray, blocks)
    rising = RisingMap(transform, max(floor.item(), limits[0]), min(ceiling.item(), limits[1]))
    return method(rising, *arrays)


def _with_tables(
    method: _MapMethod, outputs: int, limits: tuple[float, float], *blocks: Array
) -> Array | tuple[Array, ...]:
    """Call a method of each step's own map. The last block holds the tables, over (..., knot)."""
    *arrays, tables = map(np.asarray, blocks)
    shape = np.broadcast_shapes(tables.shape[:-1], *(array.shape for array in arrays))
    arrays = [array[(None,) * (len(shape) - array.ndim)] for array in arrays]
    tables = tables[(None,) * (len(shape) + 1 - tables.ndim)]
    steps = tables.shape[:-1]
    mapped = np.empty((outputs, *shape))
    for step in np.ndindex(steps):
        rising = RisingMap(ScoreTable(tables[step]), *limits)
        parts = (array[_slices_at(step, steps, array.shape)] for array in arrays)
        mapped[:, *_slices_at(step, steps, shape)] = method(rising, *parts)
    return mapped[0] if outputs == 1 else tuple(mapped)


def _slices_at(
    step: tuple[int, ...], steps: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[slice, ...]:
    """Index one of the `steps` in an array of this shape. Axes that either lacks stay whole."""
    return tuple(
        slice(position, position + 1) if min(count, size) > 1 else slice(None)
        for position, count, size in zip(step, steps, shape, strict=True)
    )


class Distribution(Protocol):
    """This is what a result can report of a prediction, in the data's units."""

    def moments(self) -> tuple[xr.Variable, xr.Variable]: ...

    def quantiles(self, levels: xr.Variable) -> xr.Variable: ...

    def exceedance(self, thresholds: xr.Variable) -> xr.Variable: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictiveDistribution:
    """`centre` and `variance` are those of the normal, and `back` is g."""

    centre: xr.Variable
    variance: xr.Variable
    back: BackTransform

    def moments(self) -> tuple[xr.Variable, xr.Variable]:
        """Give the mean and the variance in the data's units."""
        mean, variance = self.back.apply(RisingMap.moments, self.centre, self.variance, outputs=2)
        return mean, variance

    def exceedance(self, thresholds: xr.Variable) -> xr.Variable:
        """Give the probability of a value above each threshold."""
        (chance,) = self.back.apply(RisingMap.exceedance, self.centre, self.variance, thresholds)
        return chance.transpose(*thresholds.dims, ...)

    def quantiles(self, levels: xr.Variable) -> xr.Variable:
        deviations = levels.copy(data=scipy.special.ndtri(levels.values)) * self.variance**0.5
        return self.back(deviations + self.centre)

    def zscores(self, transformed: xr.Variable, errors: xr.Variable) -> xr.Variable:
        """Standardise transformed values that were observed with these error variances."""
        spread = (self.variance + errors) ** 0.5
        return (transformed - self.centre) / spread.where(spread > 0)


def _as_probabilities(values: xr.Variable) -> xr.Variable:
    """Make kriged indicators lie between 0 and 1, and rise with their threshold."""
    if "threshold" not in values.dims:
        return values.clip(0.0, 1.0)
    ordered = xr.apply_ufunc(
        _order_probabilities,
        values.chunk({"threshold": -1}) if is_lazy(values) else values,
        input_core_dims=[["threshold"]],
        output_core_dims=[["threshold"]],
        dask="parallelized",
        output_dtypes=[np.float64],
    )
    return ordered.transpose(*values.dims)


def _order_probabilities(probabilities: Array) -> Array:
    """Average an upward and a downward correction (Deutsch and Journel 1998)."""
    clipped = np.clip(probabilities, 0.0, 1.0)
    downward = np.fmin.accumulate(clipped[..., ::-1], axis=-1)[..., ::-1]
    upward = np.fmax.accumulate(clipped, axis=-1)
    return np.where(np.isnan(clipped), np.nan, (upward + downward) / 2)
