"""A random field over labelled coordinates. Blocks need nothing from each other."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from xvario.inputs.field import expand
from xvario.models.steps import StepParameters
from xvario.runtime.execution import compute
from xvario.runtime.graph import map_blocks
from xvario.simulation.generator import FieldGenerator, generate


@dataclass(frozen=True, eq=False, kw_only=True)
class Ensemble:
    """The realisations to draw: independent ones for each member and each index of `steps`."""

    generator: FieldGenerator
    members: int | None
    steps: Mapping[Hashable, int]
    parameters: StepParameters
    lazy: bool

    @property
    def member(self) -> xr.Variable:
        return (
            xr.Variable((), 0)
            if self.members is None
            else xr.Variable("member", np.arange(self.members))
        )

    @property
    def step(self) -> xr.Variable:
        sizes = tuple(self.steps.values())
        return xr.Variable(tuple(self.steps), np.arange(math.prod(sizes)).reshape(sizes))

    def without_nugget(self) -> Self:
        model, parameters = self.generator.model, self.parameters
        nuggets = model._spatial_nuggets()
        values = {key: each for key, each in parameters.values.items() if key not in nuggets}
        fields = {key: each for key, each in parameters.fields.items() if key not in nuggets}
        generator = replace(self.generator, model=model._without_spatial_nugget())
        return replace(
            self, generator=generator, parameters=replace(parameters, values=values, fields=fields)
        )

    def draw(
        self,
        coordinates: Sequence[xr.Variable],
        time: xr.Variable | None,
        component: xr.Variable,
        places: Sequence[Hashable],
        chunks: Mapping[Hashable, tuple[int, ...]],
    ) -> xr.Variable:
        kept = (*self.member.dims, *self.steps, *component.dims)
        dims = (*kept, *places)
        blank, varying = self.parameters.blank(self.generator.model), self.parameters.values
        generator = replace(self.generator, model=blank, varying=tuple(varying))
        time = xr.Variable((), 0.0) if time is None else time
        inputs = [self.member, self.step, component, *varying.values(), time, *coordinates]
        along = tuple(chunks[dim] for dim in dims)
        task = functools.partial(generate, generator, len(kept))
        arrays = [expand(each, dims) for each in inputs]
        field = map_blocks("random-field", task, arrays, along, np.float64, self.lazy)
        return xr.Variable(
            dims, field if self.lazy else compute("simulation", field, optimize=False)
        )
