"""The observed variables of a kriging call, and their times."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import pandas as pd
import xarray as xr

from xvario.inputs.coordinates import Locations
from xvario.inputs.field import Field
from xvario.inputs.target import Target
from xvario.inputs.times import Clock
from xvario.inputs.zones import Zoning
from xvario.kriging.setup.mean import Mean
from xvario.kriging.setup.options import KrigingOptions, for_variable
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.chunks import is_lazy
from xvario.runtime.types import Sizes
from xvario.transforms.apply import as_recorded, transformed
from xvario.transforms.censored import Censored
from xvario.transforms.normalizers import Transform
from xvario.transforms.predictive import BackTransform, as_limits


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedVariable:
    """`field` holds the values after their `transform`.

    Cokriging works on each variable over its `spread`, so that their units do not matter. In
    cross-validation, no observation is kriged from those with the same label in `folds`.
    """

    field: Field
    transform: Transform | None
    mean: Mean
    errors: xr.Variable
    spread: float
    limits: tuple[float, float]
    usable: xr.Variable  # false where it is known that there is never a value
    folds: xr.Variable | None = None
    zones: xr.Variable | None = None  # the number of each observation's

    @classmethod
    def of(
        cls,
        field: Field,
        model: Model,
        options: KrigingOptions,
        first: Locations,
        target: Target | None,
    ) -> Self:
        """Polynomials in the mean are centred on the `first` variable's locations."""
        is_one = not isinstance(model, Coregionalization)
        recorded = model.provenance.transform if model.provenance and is_one else None
        chosen = as_recorded(for_variable(options.transform, field.name), recorded)
        field, transform = transformed(field, chosen)
        given = for_variable(options.error_variance, field.name)
        errors = field.companion("error_variance", 0.0 if given is None else given)
        if not is_lazy(errors) and (errors < 0).any():
            raise ValueError(
                f"error_variance must not be negative, but it reaches {float(errors.min()):g}."
            )
        sill = model.direct(field.name).sill if isinstance(model, Coregionalization) else 1.0
        if isinstance(transform, Censored) and all(
            each is None for each in (options.mean, options.drift, options.zones)
        ):
            options = replace(options, mean=0.0)  # that of the latent field in each step
        return cls(
            limits=as_limits(for_variable(options.limits, field.name)),
            field=field,
            transform=transform,
            mean=Mean.parse(
                options, field.name, first, field.dataset, *([target.dataset] if target else [])
            ),
            errors=errors,
            spread=math.sqrt(sill or 1.0),
            usable=xr.Variable((), True)
            if field.is_lazy
            else field.values.notnull().any(field.kept),
        )

    def in_zones(self, zoning: Zoning, target: Target | None) -> Self:
        zones = zoning.at_data(self.field, target)
        return replace(self, field=zoning.split(self.field, target), zones=zones)

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.field.values, self.errors) or self.mean.is_lazy(self.field)

    @cached_property
    def back_transform(self) -> BackTransform:
        return BackTransform.of(self.transform, self.field, self.limits)

    @property
    def sites(self) -> int:
        """The most that one system can hold."""
        if (
            self.zones is not None
            and not is_lazy(self.zones)
            and set(self.zones.dims) <= set(self.field.locations.dims)
        ):
            return int(
                pd.Series(self.zones.set_dims(self.field.locations.sizes).values.ravel())
                .value_counts()
                .max()
            )
        return int(self.usable.sum()) if self.usable.ndim else self.field.locations.count


@dataclass(frozen=True, eq=False, kw_only=True)
class Timeline:
    """The times of the observations, as numbers in a space-time model's unit.

    Series have a dimension of time beside those of space, which `series` gives with its length.
    Otherwise each observation has its own time.
    """

    clock: Clock
    times: xr.Variable
    series: Sizes

    @classmethod
    def of(cls, field: Field, model: SpaceTimeModel) -> Self:
        stamps = field.dataset.variables[field.time]
        clock = Clock.of(stamps).in_unit(model.time_unit)
        series = {dim: n for dim, n in stamps.sizes.items() if dim not in field.locations.dims}
        return cls(clock=clock, times=clock.labelled(stamps), series=series)
