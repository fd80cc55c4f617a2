"""Predictive distribution: a normal, and a rising map back to the data's units.

Kriging gives Y ~ N(m, v) in the space of a transform, and the variable is g(Y), where g is the
transform's inverse. A rising map keeps the order of values, so every quantile maps through it:

    quantile(p) = g(m + Φ⁻¹(p) √v),   and the median is g(m).

So does the probability of exceeding x, which is 1 - Φ((g⁻¹(x) - m) / √v). Limits make g level
beyond them, and so put a mass of probability on each.

Moments do not map through. They are integrals over the part where g rises, plus those masses. For
g = exp the mean is exp(m + v / 2), less a correction if the mean of Y was estimated (Chilès and
Delfiner 2012, on lognormal kriging).
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeAlias

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.field import Field
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import as_list, is_number
from xvario.runtime.types import Array, Numeric
from xvario.transforms.censored import KNOT, Censored, ScoreTable
from xvario.transforms.normalizers import Classes, Indicator, Log, NormalScore, Transform

# Some inverses reach infinity at a finite y, which the tail of a normal passes. They are capped
# this many times the span of the data beyond its ends.
_SPANS = 30


_QUADRATURE = np.polynomial.legendre.leggauss(40)
_WIDEST = 7.5  # standard deviations

Limits: TypeAlias = Sequence[float | None] | None


def as_limits(limits: Limits) -> tuple[float, float]:
    if limits is None:
        return -np.inf, np.inf
    if len(as_list(limits)) == 2 and all(each is None or is_number(each) for each in limits):
        low, high = (
            default if each is None else float(each)
            for each, default in zip(limits, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            return low, high
    raise ValueError(f"limits={limits!r} must be (lower, upper), with None for no limit.")


@dataclass(frozen=True, eq=False)
class _RisingMap:
    """g for one step, on plain arrays."""

    transform: Transform | None
    floor: float
    ceiling: float

    def __call__(self, values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            mapped = values if self.transform is None else self.transform.inverse(values)
        return np.clip(mapped, self.floor, self.ceiling)

    def _turning(self, is_above: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        """The y from which on g(y) passes a test, by bisection."""
        low, width = np.full(shape, -300.0), 600.0
        for _ in range(62):
            width /= 2
            low = np.where(is_above(self(np.sinh(low + width))), low, low + width)
        return np.where(np.abs(low) > 299, np.copysign(np.inf, low), np.sinh(low))

    def exceedance(self, centre: Array, variance: Array, threshold: Array) -> Array:
        margin = centre - self._turning(lambda x: x > threshold, threshold.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            likely = scipy.special.ndtr(margin / np.sqrt(variance))
        rounding = 1e-10 * np.maximum(np.abs(threshold), 1e-2)  # of a value kriged onto its site
        return np.where(variance == 0, self(centre) > threshold + rounding, likely)

    def moments(self, centre: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and the variance. Sums are about the median, so that no digits are lost."""
        spread, median = np.sqrt(variance), self(centre)
        is_free = self.floor == -np.inf and self.ceiling == np.inf
        if is_free and self.transform is None:
            return centre, variance
        if is_free and isinstance(self.transform, Log):
            mean = np.exp(centre + variance / 2)
            return mean - self.transform.shift, mean**2 * np.expm1(variance)
        least, most = self(np.array([-1e100, 1e100]))
        ends = self._turning(lambda x: np.array([x[0] > least, x[1] >= most]), (2,))
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = (
                np.nan_to_num((end - centre) / spread).clip(-_WIDEST, _WIDEST) for end in ends
            )
        high, sums = np.maximum(low, high), np.zeros((2, *np.shape(low)))
        for score, weight in _nodes(low, high):
            deviation = self(centre + spread * score) - median
            sums += weight * deviation, weight * deviation**2
        return median + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0.0)


def _nodes(low: Array, high: Array) -> Iterator[tuple[Array, Array]]:
    """Standard normal scores and weights: a quadrature, and the tails as masses at its ends."""
    yield low - 1e-9, scipy.special.ndtr(low)
    yield high + 1e-9, scipy.special.ndtr(-high)
    middle, half = (low + high) / 2, (high - low) / 2
    for node, weight in zip(*_QUADRATURE, strict=True):
        score = middle + half * node
        yield score, weight / np.sqrt(2 * np.pi) * half * np.exp(-(score**2) / 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class BackTransform:
    """g, which takes a kriged value to the median.

    It is held within the user's `limits`, and between `floor` and `ceiling` against overflow. With
    `tables`, each step has its own.
    """

    transform: Transform | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)
    floor: Numeric = -np.inf
    ceiling: Numeric = np.inf
    tables: xr.Variable | None = None

    @classmethod
    def of(cls, transform: Transform | None, field: Field, limits: tuple[float, float]) -> Self:
        back = cls(transform=transform, limits=limits, tables=field.tables)
        if transform is None or not transform.has_pole:
            return back
        observed = field.dataset.variables[field.name]
        low, high = observed.min().astype(np.float64), observed.max().astype(np.float64)
        margin = _SPANS * (high - low).where(high > low, np.inf)
        return replace(back, floor=low - margin, ceiling=high + margin)

    @property
    def may_overflow(self) -> bool:
        return not isinstance(self.transform, NormalScore | Indicator | Classes | Censored | None)

    @property
    def gives_probabilities(self) -> bool:
        return isinstance(self.transform, Indicator | Classes)

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.limits).any())

    def has_overflowed(self, mapped: xr.Variable) -> xr.Variable:
        return (mapped <= self.floor) | (mapped >= self.ceiling)

    def __call__(self, values: xr.Variable) -> xr.Variable:
        if isinstance(self.transform, Classes):
            shares = values.clip(1e-12, 1.0)
            return shares / shares.sum("class", skipna=False)
        if isinstance(self.transform, Indicator):
            return _as_probabilities(values) if self.transform.ordered else values
        if self.transform is None and not self.is_limited:
            return values
        return self.apply(_RisingMap.__call__, values)

    def apply(
        self, method: Callable[..., Numeric], *variables: xr.Variable, outputs: int = 1
    ) -> Numeric:
        """A method of each step's `_RisingMap`, on broadcast variables; lazily if any is lazy."""
        tables = xr.Variable(KNOT, np.zeros(1)) if self.tables is None else self.tables
        function = functools.partial(_step_by_step, method, self.transform, self.limits, outputs)
        found = xr.apply_ufunc(
            function,
            *variables,
            self.floor,
            self.ceiling,
            tables,
            input_core_dims=[()] * (len(variables) + 2) + [(KNOT,)],
            output_core_dims=[()] * outputs,
            dask="parallelized",
            keep_attrs=False,
            output_dtypes=[np.float64] * outputs,
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
        return found


def _step_by_step(
    method: Callable[..., Numeric],
    transform: Transform | None,
    limits: tuple[float, float],
    outputs: int,
    *blocks: Array,
) -> Numeric:
    *arrays, floor, ceiling, tables = map(np.asarray, blocks)
    held = max(floor.item(), limits[0]), min(ceiling.item(), limits[1])
    if not isinstance(transform, Censored):
        return method(_RisingMap(transform, *held), *arrays)
    shape = np.broadcast_shapes(tables.shape[:-1], *(each.shape for each in arrays))
    *arrays, firsts = (
        each[(None,) * (len(shape) - each.ndim)] for each in (*arrays, tables[..., 0])
    )
    found, tables = np.empty((outputs, *shape)), tables.reshape(*firsts.shape, -1)
    for step in np.ndindex(firsts.shape):

        def own(sizes: tuple[int, ...], step: tuple[int, ...] = step) -> tuple[slice, ...]:
            axes = zip(step, firsts.shape, sizes, strict=True)
            return tuple(
                slice(i, i + 1) if min(steps, size) > 1 else slice(None) for i, steps, size in axes
            )

        found[:, *own(shape)] = method(
            _RisingMap(ScoreTable(tables[step]), *held), *(each[own(each.shape)] for each in arrays)
        )
    return found[0] if outputs == 1 else tuple(found)


class Distribution(Protocol):
    """What a result can report of a prediction, in the data's units."""

    def moments(self) -> tuple[xr.Variable, xr.Variable]: ...

    def quantiles(self, levels: xr.Variable) -> xr.Variable: ...

    def exceedance(self, thresholds: xr.Variable) -> xr.Variable: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictiveDistribution:
    """`centre` and `variance` are those of the normal."""

    centre: xr.Variable
    variance: xr.Variable
    back: BackTransform

    def moments(self) -> tuple[xr.Variable, xr.Variable]:
        """The mean and the variance in the data's units."""
        mean, variance = self.back.apply(_RisingMap.moments, self.centre, self.variance, outputs=2)
        return mean, variance

    def exceedance(self, thresholds: xr.Variable) -> xr.Variable:
        found = self.back.apply(_RisingMap.exceedance, self.centre, self.variance, thresholds)
        return found.transpose(*thresholds.dims, ...)

    def quantiles(self, levels: xr.Variable) -> xr.Variable:
        deviations = levels.copy(data=scipy.special.ndtri(levels.values)) * self.variance**0.5
        return self.back(deviations + self.centre)

    def lognormal_mean(self, lagrange: xr.Variable) -> xr.Variable:
        return self.back(self.centre + self.variance / 2 - lagrange)

    def zscores(self, transformed: xr.Variable, errors: xr.Variable) -> xr.Variable:
        """Of values that were observed with these error variances."""
        spread = (self.variance + errors) ** 0.5
        return (transformed - self.centre) / spread.where(spread > 0)


def _as_probabilities(values: xr.Variable) -> xr.Variable:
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
    """The mean of an upward and a downward correction (Deutsch and Journel 1998)."""
    clipped = np.clip(probabilities, 0.0, 1.0)
    downward = np.fmin.accumulate(clipped[..., ::-1], axis=-1)[..., ::-1]
    return np.where(
        np.isnan(clipped), np.nan, (np.fmax.accumulate(clipped, axis=-1) + downward) / 2
    )
