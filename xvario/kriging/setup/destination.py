"""Where predictions go: the places of a target, or those of the observations themselves."""

import functools
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from xvario.geometry.footprints import GridCells, Outlines
from xvario.geometry.support import Stencil
from xvario.inputs.classes import ClassTerm
from xvario.inputs.coordinates import Locations
from xvario.inputs.drift import at_coordinates
from xvario.inputs.field import Field, align, chunked, resolve, select_labels
from xvario.inputs.geometries import shapes_at
from xvario.inputs.sampling import background_at, sample_at
from xvario.inputs.target import Target
from xvario.inputs.times import target_time
from xvario.kriging.setup import planning
from xvario.kriging.setup.blocks import stencil_of
from xvario.kriging.setup.collocated import Secondary
from xvario.kriging.setup.observed import ObservedVariable
from xvario.kriging.setup.options import BlockLike, MeanTerm, as_block
from xvario.kriging.setup.problem import KrigingProblem
from xvario.kriging.setup.supports import LabelledNodes, at_footprints, mean_over, outlines_of
from xvario.kriging.solvers.system import Status
from xvario.runtime.errors import listing
from xvario.runtime.memory import is_too_large
from xvario.runtime.types import ChunkSizes, Numeric, Sizes
from xvario.transforms.censored import Censored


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
    footprints: GridCells | Outlines | None = None
    is_oversized: bool = False  # the result does not fit in memory
    folds: xr.Variable | None = None
    zones: xr.Variable | None = None  # the number of each target's

    @cached_property
    def coordinates(self) -> list[xr.Variable]:
        """In the data's system, and chunked if functions of them must stay lazy."""
        return self.target.coordinates(self.chunks if self.lazy else None)

    @property
    def support(self) -> Stencil | GridCells | Outlines | None:
        return self.stencil or self.footprints

    @property
    def averages_transformed(self) -> bool:
        """Whether a mean in the data's units is wanted of a field that is kriged in others.

        Transformed observations that are means themselves are taken for means of that field.
        """
        backs = [each.back_transform for each in self.problem.variables]
        is_transformed = any(each.transform and not each.gives_probabilities for each in backs)
        return bool(
            self.support and is_transformed and not (self.problem.footprints and self.footprints)
        )

    @cached_property
    def locations(self) -> Locations:
        """The target's, in the data's system."""
        axes = self.target.coordinates(None) if self.footprints else self.coordinates
        return replace(
            self.target.locations, space=self.problem.embedding.space, coordinates=tuple(axes)
        )

    def at_targets(self, field: Field, argument: str, term: MeanTerm) -> xr.Variable:
        """A term of the mean of `field`, which the user gave as this argument."""
        if callable(term):
            function = term
            return mean_over(
                self.support,
                self.locations,
                lambda nodes: at_coordinates(function, nodes.coordinates),
            )
        if isinstance(term, ClassTerm):
            term = term.of(self.target.dataset, "the target")
        elif isinstance(term, xr.DataArray):
            steps = field.dataset.drop_dims(field.locations.dims).coords.to_dataset()
            labels = self.target.dataset.drop_dims(steps.dims, errors="ignore").assign_coords(
                steps.indexes
            )
            sampled = background_at(self.target.locations, labels, term, argument, "targets")
            if sampled is not None and self.footprints:
                sample: Numeric = functools.partial(
                    background_at, dataset=labels, array=term, name=argument, subject="nodes"
                )
                own = replace(
                    field.locations,
                    coordinates=self.locations.coordinates,
                    dims=self.locations.dims,
                )
                sampled = mean_over(self.footprints, own, sample)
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
        dataset, is_class = self.target.dataset, isinstance(term, ClassTerm)
        name = term.name if isinstance(term, ClassTerm) else term
        if not isinstance(name, str) or name not in dataset.variables or field.has(name):
            return at_footprints(field, self.problem.footprints, argument, term)
        gridded = self.at_targets(field, argument, term)
        for dim in set(self.problem.series).intersection(gridded.dims):
            labelled = xr.DataArray(gridded, {dim: dataset[dim]})
            gridded = select_labels(
                labelled, dim, field.dataset.indexes[dim], f"The target's {name!r}"
            ).variable
        sample = functools.partial(
            sample_at, target=self.target, variable=gridded, name=name, nearest=is_class
        )
        return mean_over(self.problem.footprints, field.locations, sample)

    def secondary(self, variable: ObservedVariable) -> Secondary | None:
        """The collocated variable, if there is one."""
        problem, field, asked = self.problem, variable.field, self.problem.collocated
        if asked is None:
            return None
        if self.support and not isinstance(self, HeldOut):
            raise ValueError("collocated is for point targets. Krige a grid, and average that.")
        at_data, at_targets = (
            read(field, "collocated", asked.name) for read in (self.at_data, self.at_targets)
        )
        sill = problem.model._with(problem.parameters.values).sill
        found = Secondary.of(
            at_data, at_targets, field.values, field.locations.dims, asked.correlation, sill
        )
        mean = variable.mean
        if (
            mean.has_intercept
            or mean.drift
            or mean.trend
            or isinstance(variable.transform, Censored)
        ):
            return found
        over = [dim for dim in at_targets.dims if dim in self.places]
        spread = at_targets.std(over)
        known = sum(self.at_targets(field, *each) for each in mean.known.items())
        return replace(
            found,
            scores=(at_targets - at_targets.mean(over)) / spread.where(spread > 0),
            mean=found.mean * 0 + known,
            spread=sill**0.5,
        )


class HeldOut(Destination):
    """The targets are observations, so whatever describes those describes them."""

    def at_targets(self, field: Field, argument: str, term: MeanTerm) -> xr.Variable:
        if callable(term):
            return super().at_targets(field, argument, term)
        return at_footprints(field, self.problem.footprints, argument, term)


@dataclass(frozen=True, eq=False, kw_only=True)
class AtNodes(Destination):
    """The nodes of the blocks or shapes of `whole`, as point targets."""

    whole: Destination
    nodes: LabelledNodes | None  # of shapes; those of blocks run along a dimension of their own

    @classmethod
    def of(cls, whole: Destination, members: int = 1) -> Self:
        nodes, dataset, locations = None, whole.target.dataset, whole.locations
        if isinstance(whole.footprints, Outlines):
            nodes = LabelledNodes.of(whole.footprints, locations)
            labels = [
                name
                for name, each in dataset.variables.items()
                if each.dtype.kind == "O"
                and name in dataset.coords
                and set(each.dims) & set(locations.dims)
            ]
            dataset, locations = (
                dataset.drop_vars([*labels, *locations.dims], errors="ignore").isel(nodes.owners),
                nodes.locations,
            )
        elif whole.stencil:
            around = zip(*whole.stencil.around(whole.target.coordinates(None)), strict=True)
            axes = tuple(xr.Variable.concat(each, _NODE) for each in around)
            locations = replace(locations, coordinates=axes, dims=(_NODE, *locations.dims))
        points = _onto(whole.problem, Target(dataset, locations), members, lazy=True)
        return cls(
            **{each.name: getattr(points, each.name) for each in fields(points)},
            whole=whole,
            nodes=nodes,
        )

    def at_data(self, field: Field, argument: str, term: MeanTerm) -> xr.Variable:
        return self.whole.at_data(field, argument, term)

    def average(self, values: xr.Variable) -> xr.Variable:
        found = self.nodes.mean(values) if self.nodes else values.mean(_NODE, skipna=False)
        return chunked(found, self.whole.chunks)

    def repeat(self, values: xr.Variable) -> xr.Variable:
        return chunked(values.isel(self.nodes.owners), self.chunks) if self.nodes else values


_NODE = "_node"


def onto_target(
    problem: KrigingProblem, target: Target | None, block: BlockLike, members: int = 1
) -> Destination:
    """`members` is how many realisations should share a block."""
    if target is None:
        raise TypeError(
            "target is None. Build one with xv.grid, or pass the data to fill their gaps."
        )
    chosen, first = as_block(block), problem.variables[0].field
    has_shapes = shapes_at(target.dataset, target.locations.space.names) is not None
    if not has_shapes:
        return _onto(problem, target, members, stencil=stencil_of(chosen, target, problem))
    if (chosen and chosen.size != "cell") or problem.embedding.ruler.metric:
        raise ValueError(
            "Polygons and lines are their own blocks, under the default metric. Give no block "
            "size or metric."
        )
    nodes = chosen.points**2 if chosen and chosen.points else None
    return _onto(
        problem,
        target,
        members,
        footprints=outlines_of(target, first.locations, problem.model, nodes),
    )


def _onto(
    problem: KrigingProblem, target: Target, members: int, *, stencil: Stencil | None = None,
    footprints: Outlines | None = None, lazy: bool = False,
) -> Destination:  # fmt: skip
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
    points = len(stencil.weights) if stencil else 1
    is_oversized = is_too_large(members * math.prod([*problem.kept.values(), *places.values()]))
    lazy = lazy or is_oversized or target.is_lazy or any(each.is_lazy for each in problem.variables)
    most_steps = None
    if lazy:
        most_steps = planning.steps_per_lazy_block(
            problem.neighborhood, first.locations.count, members, bool(problem.parameters.sizes)
        )
    destination = Destination(
        problem=problem,
        target=target,
        places=places,
        chunks=planning.choose_chunks(
            first, target, problem.kept, places, members, points=points, most_steps=most_steps
        ),
        lazy=lazy,
        time=time,
        mask=mask,
        is_oversized=is_oversized,
        stencil=stencil,
        footprints=footprints,
    )
    if problem.zoning is None:
        return destination
    if footprints and problem.zoning.polygons is not None:
        nodes = LabelledNodes.of(footprints, destination.locations).nodes
        numbers = problem.zoning.of_shapes(footprints.space, nodes)
        zones = xr.Variable(destination.locations.dims, numbers)
    else:
        space = problem.embedding.space
        zones = problem.zoning.numbers(target.dataset, space, destination.coordinates)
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
        footprints=problem.footprints,
        folds=variable.folds,
        zones=variable.zones,
    )


def _places(target: Target, time: xr.Variable | None) -> Sizes:
    space, times = target.locations.sizes, {} if time is None else time.sizes
    if 0 in (*space.values(), *times.values()):
        raise ValueError("The target is empty.")
    return {dim: size for dim, size in times.items() if dim not in space} | space
