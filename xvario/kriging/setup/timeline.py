"""The times of the observations, for a space-time model."""

from dataclasses import dataclass
from typing import Self

import xarray as xr

from xvario.inputs.field import Field
from xvario.inputs.times import Clock
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.types import Sizes


@dataclass(frozen=True, eq=False, kw_only=True)
class Timeline:
    """It holds the `times` of the observations, as numbers in the model's unit.

    Series have a dimension of time beside those of space, which `series` gives with its length.
    Otherwise each observation has its own time.
    """

    clock: Clock
    times: xr.Variable
    series: Sizes

    @classmethod
    def of(cls, field: Field, model: SpaceTimeModel) -> Self:
        stamps = field.dataset.variables[field.time]
        clock = model._clock(stamps)
        space = field.locations.dims
        series = {dim: size for dim, size in stamps.sizes.items() if dim not in space}
        return cls(clock=clock, times=clock.labelled(stamps), series=series)
