"""Collocated cokriging, under the Markov model (Almeida and Journel 1994).

In standard units the secondary variable is y = r z + √(1 - r²) e, where e is independent of the
field z. Its value at the target is then one more observation of z there. So a kriged N(m, v)
becomes

    m + k (y - r m)  and  v (1 - k r),   with k = r v / (1 - r² + r² v),

which is the solution of the collocated system, without building it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from xvario.runtime.errors import is_number
from xvario.runtime.types import Numeric


@dataclass(frozen=True)
class Collocated:
    """A secondary variable that is known at every target, such as radar beside gauges.

    Unlike a drift it needs no linear relation within each neighbourhood, and it never fails: where
    it is missing, plain kriging stands. ``collocated="radar"`` is short for
    ``Collocated("radar")``.

    Each step is standardised by the means and standard deviations at the observations. With a known
    `mean`, the model's sill and the secondary variable's statistics over the target take their
    place.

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
        if self.correlation is not None and not (
            is_number(self.correlation) and -1 < self.correlation < 1
        ):
            raise ValueError(f"correlation={self.correlation!r} must lie between -1 and 1.")


def as_collocated(collocated: str | Collocated | None) -> Collocated | None:
    return collocated if isinstance(collocated, Collocated | None) else Collocated(collocated)


@dataclass(frozen=True, eq=False, kw_only=True)
class Secondary:
    """`scores` are y at the targets. The field has this `mean` and `spread`, and the model this
    `sill`.
    """

    scores: xr.Variable
    correlation: xr.Variable
    mean: xr.Variable
    spread: xr.Variable
    sill: Numeric

    @classmethod
    def of(
        cls,
        at_data: xr.Variable,
        at_targets: xr.Variable,
        values: xr.Variable,
        over: Sequence[Hashable],
        correlation: float | None,
        sill: Numeric,
    ) -> Self:
        """From the observations that have both variables, along the dimensions `over`."""
        both = (values + at_data).notnull()
        count = both.sum(over).astype(np.float64)

        def mean(each: xr.Variable) -> xr.Variable:
            return xr.where(both, each, 0.0).sum(over) / count.where(count > 0)

        centres = mean(values), mean(at_data)
        own, other = values - centres[0], at_data - centres[1]
        spreads = [mean(each**2) ** 0.5 for each in (own, other)]
        spreads = [
            each.where(each > 1e-12 * abs(centre))
            for each, centre in zip(spreads, centres, strict=True)
        ]
        found = (mean(own * other) / (spreads[0] * spreads[1])).clip(-0.99, 0.99).where(count > 2)
        return cls(
            scores=(at_targets - centres[1]) / spreads[1],
            mean=centres[0],
            spread=spreads[0],
            sill=sill,
            correlation=found if correlation is None else xr.Variable((), correlation),
        )

    def _gain(self, variance: xr.Variable) -> xr.Variable:
        share, r = variance / self.sill, self.correlation
        return share * r / (1 - r**2 + r**2 * share)

    def prediction(
        self, kriged: xr.Variable, variance: xr.Variable, noise: Numeric = 0.0
    ) -> xr.Variable:
        """A member is moved as a prediction is, after `noise` has been drawn for e."""
        r = self.correlation
        surprise = (self.scores - (1 - r**2) ** 0.5 * noise) * self.spread - r * (
            kriged - self.mean
        )
        return (kriged + (self._gain(variance) * surprise).fillna(0.0)).transpose(*kriged.dims)

    def variance(self, kriged: xr.Variable) -> xr.Variable:
        explained = (self._gain(kriged) * self.correlation + 0 * self.scores * self.spread).fillna(
            0.0
        )
        return (kriged * (1 - explained)).transpose(*kriged.dims)
