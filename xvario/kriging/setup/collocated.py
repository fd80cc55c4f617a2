"""Collocated cokriging, under the Markov model (Almeida and Journel 1994).

In standard units the secondary variable is y = r z + √(1 - r²) e, where e is independent of the
field z and has the same covariance. Its value at a target is then one more observation of z there,
which `solvers.collocated` adds to that target's system. This module puts it in the field's units.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xvario.runtime.errors import is_number

_STRONGEST_CORRELATION = 0.99  # an estimate of 1 would make the secondary variable exact
_FEWEST_PAIRS = 3  # two values always correlate perfectly
_ROUNDING = 1e-12  # a spread below this share of the mean is that of a constant


@dataclass(frozen=True)
class Collocated:
    """A secondary variable that is known at every target, such as radar beside gauges.

    Unlike a drift it needs no linear relation within each neighbourhood, and it never fails: where
    it is missing, plain kriging stands. ``collocated="radar"`` is short for
    ``Collocated("radar")``.

    Each step is standardised by the means and standard deviations at the observations. With a known
    `mean`, one sill and point targets, that sill and the secondary variable's statistics over the
    target take their place.

    Parameters
    ----------
    name
        A variable of the target. If the data lack it, it is sampled at the observations.
    correlation
        With the variable, after any transform. By default that at the observations, in each step.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> radar = xr.Dataset({"radar": ("x", [1.0, 9, 2, 3])}, {"x": [0, 1, 2, 3]})
    >>> gauges, model = xr.DataArray([1.0, 2, 4], {"x": [0, 2, 3]}), xv.Exponential(range=2)
    >>> helper = xv.Collocated("radar", correlation=0.7)
    >>> merged = gauges.vario.krige(model=model, target=radar, collocated=helper)
    >>> int(merged.value.values.argmax())
    1
    """

    name: str
    correlation: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise ValueError("collocated must be the name of a variable of the target.")
        if self.correlation is None:
            return
        if not is_number(self.correlation) or not -1 < self.correlation < 1:
            raise ValueError(f"correlation={self.correlation!r} must lie between -1 and 1.")


def as_collocated(collocated: str | Collocated | None) -> Collocated | None:
    return collocated if isinstance(collocated, Collocated | None) else Collocated(collocated)


class _Moments(NamedTuple):
    mean: xr.Variable
    spread: xr.Variable  # NaN for a constant


@dataclass(frozen=True, eq=False, kw_only=True)
class JointMoments:
    """These describe the field and the secondary variable in each step, where both are known."""

    primary: _Moments
    secondary: _Moments
    correlation: xr.Variable

    @classmethod
    def of(cls, primary: xr.Variable, secondary: xr.Variable, over: Sequence[Hashable]) -> Self:
        has_both = (primary + secondary).notnull()
        count = has_both.sum(over).astype(np.float64)

        def mean(values: xr.Variable) -> xr.Variable:
            return xr.where(has_both, values, 0.0).sum(over) / count.where(count > 0)

        def moments(values: xr.Variable) -> _Moments:
            centre = mean(values)
            spread = mean((values - centre) ** 2) ** 0.5
            return _Moments(centre, spread.where(spread > _ROUNDING * abs(centre)))

        first = moments(primary)
        second = moments(secondary)
        covariance = mean((primary - first.mean) * (secondary - second.mean))
        correlation = covariance / (first.spread * second.spread)
        correlation = correlation.clip(-_STRONGEST_CORRELATION, _STRONGEST_CORRELATION)
        return cls(
            primary=first, secondary=second, correlation=correlation.where(count >= _FEWEST_PAIRS)
        )


class Secondary(NamedTuple):
    """At each target, `values` observe `correlation` times the residual, with an error."""

    values: xr.Variable
    correlation: xr.Variable
