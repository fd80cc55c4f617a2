"""Covariates whose slopes are known, or nearly so.

A step's own slope is that of ridge regression about the given b, for the centred covariate f:

    b + Σ f (z - b f) / (Σ f² + inertia).

So a step in which the covariate hardly varies keeps b, and one in which it varies much finds its
own.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xvario.inputs import regression
from xvario.inputs.classes import ClassOffsets
from xvario.runtime.errors import is_number, listing, positive_number


@dataclass(frozen=True, eq=False)
class Slopes:
    """A `trend` of covariates with given slopes, as `choose` finds them. It can never be ill-posed.

    Parameters
    ----------
    slopes
        For each variable of data and target: the change in the values for one unit of it.
    inertia
        For any of them: the sum of its squared deviations at which a step's own least-squares slope
        counts as much as the given one. Without it, the slope is the same in all steps.
    within
        For any of them: (lower, upper), beyond which it has no further effect.
    offsets
        For each variable of classes, such as land use: pairs of a class and what it adds to the
        values. Any other class adds nothing.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> valley = xr.Dataset({"t": ("x", [15.0, 15]), "height": ("x", [0.0, 0])}, {"x": [0, 2]})
    >>> peak = xr.Dataset({"height": ("x", [2000.0])}, {"x": [1]})
    >>> lapse = xv.Slopes({"height": -0.0065})
    >>> valley.vario.krige("t", model=xv.Power(), target=peak, trend=lapse).t.values
    array([2.])
    """

    slopes: Mapping[str, float]
    inertia: Mapping[str, float] = field(default_factory=dict)
    within: Mapping[str, Sequence[float]] = field(default_factory=dict)
    offsets: Mapping[str, Sequence[tuple[Hashable, float]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.slopes, Mapping) or not all(
            is_number(b) and np.isfinite(b) for b in self.slopes.values()
        ):
            raise ValueError(f"slopes={self.slopes!r} must give a finite number for each name.")
        if unknown := {*self.inertia, *self.within} - set(self.slopes):
            raise ValueError(f"{listing(unknown)} has no slope.")
        for each in self.inertia.values():
            positive_number("inertia", each)
        # Pairs, because the keys of JSON would turn numbered classes into text.
        pairs = {name: list(dict(each).items()) for name, each in self.offsets.items()}
        if not all(is_number(b) and np.isfinite(b) for own in pairs.values() for _, b in own):
            raise ValueError(f"offsets={self.offsets!r} must give a finite number for each class.")
        object.__setattr__(self, "offsets", pairs)

    @property
    def names(self) -> list[str]:
        """The variables that data and target need."""
        return [*self.slopes, *self.offsets]

    def columns(self, read: Callable[[str, str | ClassOffsets], xr.Variable]) -> list[xr.Variable]:
        """Those of the slopes, and then those of the offsets, whose slope is 1."""
        numbers = [
            read("trend", name).clip(*self.within.get(name, (-np.inf, np.inf)))
            for name in self.slopes
        ]
        classes = (
            ClassOffsets(name=name, levels=tuple(dict(pairs)), offsets=tuple(dict(pairs).values()))
            for name, pairs in self.offsets.items()
        )
        return numbers + [read("trend", each) for each in classes]

    def fit(
        self, values: xr.Variable, columns: Sequence[xr.Variable], over: Sequence[Hashable]
    ) -> list[xr.Variable]:
        """An intercept of 0 and each step's slopes, one covariate after another."""
        given = (0.0, *self.slopes.values(), *[1.0] * len(self.offsets))
        found = [xr.Variable((), each) for each in given]
        for index, (name, column) in enumerate(zip(self.names, columns, strict=True), 1):
            if name in self.inertia:
                rest = values - regression.trend(found, columns)
                own = xr.where(rest.notnull(), column, np.nan)
                own = own - own.sum(over) / own.count(over).clip(min=1)
                found[index] = found[index] + (own * rest).sum(over) / (
                    (own**2).sum(over) + self.inertia[name]
                )
        return found
