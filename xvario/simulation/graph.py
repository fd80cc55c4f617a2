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
        """Number the members. Without `members` there is one, which has no dimension."""
        if self.members is None:
            return xr.Variable((), 0)
        return xr.Variable("member", np.arange(self.members))

    @property
    def step(self) -> xr.Variable:
        """Number the steps consecutively, across all their dimensions."""
        sizes = tuple(self.steps.values())
        return xr.Variable(tuple(self.steps), np.arange(math.prod(sizes)).reshape(sizes))

    def without_nugget(self) -> Self:
        """Return the same ensemble without the white noise of the model's spatial nugget."""
        model = self.generator.model
        nuggets = model._spatial_nuggets()
        values = {key: value for key, value in self.parameters.values.items() if key not in nuggets}
        fields = {key: field for key, field in self.parameters.fields.items() if key not in nuggets}
        return replace(
            self,
            generator=replace(self.generator, model=model._without_spatial_nugget()),
            parameters=replace(self.parameters, values=values, fields=fields),
        )

    def draw(
        self,
        coordinates: Sequence[xr.Variable],
        time: xr.Variable | None,
        component: xr.Variable,
        places: Sequence[Hashable],
        chunks: Mapping[Hashable, tuple[int, ...]],
    ) -> xr.Variable:
        """Draw every realisation at these coordinates and times, with one task for each block.

        `component` numbers the variables, or the axes of a flow. `places` are the dimensions of
        time and space. The result is over (member, *steps, component, *places), in `chunks`.
        """
        kept = (*self.member.dims, *self.steps, *component.dims)
        dims = (*kept, *places)
        varying = self.parameters.values
        generator = replace(
            self.generator,
            model=self.parameters.blank(self.generator.model),
            varying=tuple(varying),
        )
        if time is None:
            time = xr.Variable((), 0.0)
        inputs = [self.member, self.step, component, *varying.values(), time, *coordinates]
        arrays = [expand(variable, dims) for variable in inputs]
        task = functools.partial(generate, generator, len(kept))
        field_chunks = tuple(chunks[dim] for dim in dims)
        field = map_blocks("random-field", task, arrays, field_chunks, np.float64, self.lazy)
        if not self.lazy:
            field = compute("simulation", field, optimize=False)
        return xr.Variable(dims, field)
