"""Where predictions go: the places of a target, or those of the observations themselves."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xvario.geometry.support import Stencil, weighted_sum
from xvario.inputs.classes import ClassIndicator
from xvario.inputs.drift import at_coordinates, at_observations
from xvario.inputs.field import Field, align, chunked, resolve, select_labels
from xvario.inputs.sampling import background_at, sample_at
from xvario.inputs.target import Target
from xvario.inputs.times import target_time
from xvario.kriging.setup import planning
from xvario.kriging.setup.blocks import stencil_of
from xvario.kriging.setup.observed import ObservedVariable
from xvario.kriging.setup.options import BlockLike, MeanTerm, as_block
from xvario.kriging.setup.problem import KrigingProblem
from xvario.kriging.solvers.system import Status
from xvario.runtime.errors import listing
from xvario.runtime.types import ChunkSizes, Sizes


@dataclass(frozen=True, eq=False, kw_only=True)
class Destination:
    """The result is over (*problem.kept, *places), in these `chunks`.

    `time` is in the model's unit. Only where `mask` is true is a value wanted.
    """

    problem: KrigingProblem
    target: Target
    places: Sizes
    chunks: ChunkSizes
    lazy: bool
    time: xr.Variable | None
    mask: xr.Variable | None
    stencil: Stencil | None = None
    folds: xr.Variable | None = None
    zones: xr.Variable | None = None  # the number of each target's

    @cached_property
    def coordinates(self) -> list[xr.Variable]:
        """In the data's system, and chunked if functions of them must stay lazy."""
        return self.target.coordinates(self.chunks if self.lazy else None)

    def average(self, function: Callable[[Sequence[xr.Variable]], xr.Variable]) -> xr.Variable:
        """The mean of a function of the coordinates over each target's support."""
        if self.stencil is None:
            return function(self.coordinates)
        return weighted_sum(
            self.stencil.weights, map(function, self.stencil.around(self.coordinates))
        )

    def at_targets(self, field: Field, argument: str, term: MeanTerm) -> xr.Variable:
        """A term of the mean of `field`, which the user gave as this argument."""
        if callable(term):
            return self.average(functools.partial(at_coordinates, term))
        if isinstance(term, ClassIndicator):
            term = term.of(self.target.dataset, "the target")
        elif isinstance(term, xr.DataArray):
            steps = field.dataset.drop_dims(field.locations.dims).coords.to_dataset()
            labels = self.target.dataset.drop_dims(steps.dims, errors="ignore").assign_coords(
                steps.indexes
            )
            sampled = background_at(self.target.locations, labels, term, argument, "targets")
            if sampled is None and not set(term.dims) & {*self.places, *field.locations.dims}:
                return field.companion(argument, term)
            term = term if sampled is None else sampled
            if isinstance(term, xr.DataArray):
                term = align(term, steps.drop_dims(self.places, errors="ignore"), argument)
        variable = resolve(argument, term, self.target.dataset, "the target")
        if foreign := set(variable.dims) - {*self.problem.kept, *self.places}:
            raise ValueError(
                f"{argument} runs along {listing(foreign)}, but the result does not. Give a "
                "number, a function of the coordinates, or the name of a variable in both data "
                "and target."
            )
        return variable

    def in_own_zone(self, values: xr.Variable, is_status: bool) -> xr.Variable:
        """Of values for every zone, those of each target's own."""
        zoning, zones = self.problem.zoning, self.zones
        if zoning is None or zones is None or zoning.dim not in values.dims:
            return values
        own = values.where(zoning.members(chunked(zones, self.chunks)), 0).sum(
            zoning.dim, skipna=False
        )
        if is_status:
            lost = own.where(zones >= 0, Status.TOO_FEW_OBSERVATIONS).where(
                zones.notnull(), Status.MISSING_TARGET_INPUT
            )
            own = lost if self.target.mask is None else lost.where(self.target.mask, Status.MASKED)
        else:
            own = own.where(zones >= 0, np.nan if values.dtype.kind == "f" else 0)
        return own.astype(values.dtype).transpose(
            *(dim for dim in values.dims if dim != zoning.dim)
        )

    def at_data(self, field: Field, argument: str, term: MeanTerm) -> xr.Variable:
        """The same term at the observations. A variable that they lack is read off the target."""
        dataset, is_class = self.target.dataset, isinstance(term, ClassIndicator)
        name = term.name if isinstance(term, ClassIndicator) else term
        if not isinstance(name, str) or name not in dataset.variables or field.has(name):
            return at_observations(field, argument, term)
        gridded = self.at_targets(field, argument, term)
        for dim in set(self.problem.series).intersection(gridded.dims):
            labelled = xr.DataArray(gridded, {dim: dataset[dim]})
            gridded = select_labels(
                labelled, dim, field.dataset.indexes[dim], f"The target's {name!r}"
            ).variable
        return sample_at(field.locations, self.target, gridded, name, nearest=is_class)


class HeldOut(Destination):
    """The targets are observations, so whatever describes those describes them."""

    def at_targets(self, field: Field, argument: str, term: MeanTerm) -> xr.Variable:
        return (super().at_targets if callable(term) else at_observations)(field, argument, term)


def onto_target(
    problem: KrigingProblem, target: Target | None, block: BlockLike, members: int = 1
) -> Destination:
    """`members` is how many realisations should share a block."""
    if target is None:
        raise TypeError(
            "target is None. Build one with xv.grid, or pass the data to fill their gaps."
        )
    time = (
        problem.timeline.clock.labelled(target_time(target.dataset)) if problem.timeline else None
    )
    places, first, mask = _places(target, time), problem.variables[0].field, target.mask
    if clash := set(problem.parameters.sizes).intersection(places):
        raise ValueError(
            f"The model's parameters cannot vary along {listing(clash)}, which is kriged across."
        )
    if mask is not None and (foreign := set(mask.dims) - {*problem.kept, *places}):
        raise ValueError(
            f"The target's mask runs along {listing(foreign)}, but the result does not."
        )
    stencil = stencil_of(as_block(block), target, problem)
    points = len(stencil.weights) if stencil else 1
    destination = Destination(
        problem=problem,
        target=target,
        places=places,
        chunks=planning.choose_chunks(first, target, problem.kept, places, members, points=points),
        lazy=target.is_lazy or any(each.is_lazy for each in problem.variables),
        time=time,
        mask=mask,
        stencil=stencil,
    )
    if problem.zoning is None:
        return destination
    zones = problem.zoning.numbers(target.dataset, problem.embedding.space, destination.coordinates)
    if foreign := set(zones.dims) - {*problem.kept, *places}:
        raise ValueError(
            f"The target's zones run along {listing(foreign)}, but the result does not."
        )
    inside = problem.zoning.members(chunked(zones, destination.chunks))
    return replace(destination, zones=zones, mask=inside if mask is None else inside & mask)


def onto_observations(problem: KrigingProblem, variable: ObservedVariable) -> Destination:
    field, time = variable.field, problem.timeline.times if problem.timeline else None
    others = [name for name in field.dataset.data_vars if name not in field.locations.space.names]
    target = Target(field.dataset.drop_vars(others), field.locations)
    places, whole = _places(target, time), problem.neighborhood.is_global
    return HeldOut(
        problem=problem,
        target=target,
        places=places,
        chunks=planning.choose_chunks(field, target, problem.kept, places, whole=whole),
        lazy=target.is_lazy or any(each.is_lazy for each in problem.variables),
        time=time,
        mask=field.values.notnull(),
        folds=variable.folds,
        zones=variable.zones,
    )


def _places(target: Target, time: xr.Variable | None) -> Sizes:
    space, times = target.locations.sizes, {} if time is None else time.sizes
    if 0 in (*space.values(), *times.values()):
        raise ValueError("The target is empty.")
    return {dim: size for dim, size in times.items() if dim not in space} | space
