"""Where predictions go: the places of a target, or those of the observations themselves."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xvario.geometry.space import Space
from xvario.inputs.classes import ClassTerm
from xvario.inputs.coordinates import Locations
from xvario.inputs.drift import at_coordinates
from xvario.inputs.field import Field, align, chunked, resolve
from xvario.inputs.sampling import background_at
from xvario.inputs.target import Target
from xvario.inputs.times import target_time
from xvario.inputs.zones import Zoning
from xvario.kriging.setup import planning
from xvario.kriging.setup.blocks import block_support
from xvario.kriging.setup.options import BlockLike, as_block
from xvario.kriging.setup.problem import KrigingProblem
from xvario.kriging.solvers.system import Status
from xvario.latent.discretisation import support_of_target
from xvario.latent.supports import POINTS, NodeSet, Support
from xvario.latent.terms import MeanTerm, TermReader
from xvario.latent.variable import LatentVariable
from xvario.runtime.errors import listing
from xvario.runtime.memory import is_too_large
from xvario.runtime.types import ChunkSizes, Sizes


@dataclass(frozen=True, eq=False, kw_only=True)
class Destination:
    """The result is over (*steps, *places), in these `chunks`.

    `space` is that of the data, and `time` is in the model's unit. Only where `mask` is true is a
    value wanted.
    """

    target: Target
    support: Support
    space: Space
    steps: Sizes
    places: Sizes
    chunks: ChunkSizes
    lazy: bool
    time: xr.Variable | None
    mask: xr.Variable | None
    is_oversized: bool = False  # the result does not fit in memory
    folds: xr.Variable | None = None
    zoning: Zoning | None = None
    zones: xr.Variable | None = None  # the number of each target's zone

    @cached_property
    def coordinates(self) -> list[xr.Variable]:
        """Give those in the data's system, chunked if functions of them must stay lazy."""
        return self.target.coordinates(self.chunks if self.lazy else None)

    @cached_property
    def loaded_locations(self) -> Locations:
        """Give the target's locations in the data's system, without chunking them."""
        axes = tuple(self.target.coordinates(None))
        return replace(self.target.locations, space=self.space, coordinates=axes)

    @cached_property
    def locations(self) -> Locations:
        """Give the target's locations in the data's system. Shapes are cut up in memory."""
        if self.support.footprints:
            return self.loaded_locations
        return replace(self.target.locations, space=self.space, coordinates=tuple(self.coordinates))

    def reader(self, variable: LatentVariable) -> TermReader:
        """Return the function that reads the terms of a variable's mean at these targets."""
        return _AtTargets(self, variable.field)

    def in_own_zone(self, values: xr.Variable) -> xr.Variable:
        """Pick, for each target, the value of the zone that it lies in. Outside them it is NaN."""
        if self.zoning is None or self.zones is None or self.zoning.dim not in values.dims:
            return values
        return self.zoning.pick(values, chunked(self.zones, self.chunks))

    def status_in_own_zone(self, status: xr.Variable) -> xr.Variable:
        """Pick the status of each target's zone, or say why it lies in none with observations."""
        if self.zones is None:
            return status
        picked = self.in_own_zone(status)
        flagged = picked.where(self.zones >= 0, Status.TOO_FEW_OBSERVATIONS)
        flagged = flagged.where(self.zones.notnull(), Status.MISSING_TARGET_INPUT)
        if self.target.mask is not None:
            flagged = flagged.where(self.target.mask, Status.MASKED)
        return flagged.astype(status.dtype).transpose(*picked.dims)


class HeldOut(Destination):
    """The targets are observations, so whatever describes those describes them."""

    def reader(self, variable: LatentVariable) -> TermReader:
        return variable.read_term


@dataclass(frozen=True, eq=False)
class _AtTargets:
    """This `TermReader` gives the mean of a term of `field` over the support of each target."""

    destination: Destination
    field: Field

    def __call__(self, argument: str, term: MeanTerm) -> xr.Variable:
        destination = self.destination
        dataset = destination.target.dataset
        if callable(term):
            function = term
            return destination.support.mean(
                destination.locations, lambda nodes: at_coordinates(function, nodes.coordinates)
            )
        if isinstance(term, ClassTerm):
            term = term.of(dataset, "the target")
        elif isinstance(term, xr.DataArray):
            term = self._array(argument, term)
        values = resolve(argument, term, dataset, "the target")
        unmatched = set(values.dims) - {*destination.steps, *destination.places}
        if unmatched:
            raise ValueError(
                f"{argument} runs along {listing(unmatched)}, but the result does not. Give a "
                "number, a function of the coordinates, or the name of a variable in both data "
                "and target."
            )
        return values

    def _array(self, argument: str, array: xr.DataArray) -> xr.DataArray | xr.Variable:
        """Sample an array that is on a grid of its own, and align any other with the steps."""
        field = self.field
        places = self.destination.places
        steps = field.dataset.drop_dims(field.locations.dims).coords.to_dataset()
        sampled = self._background(argument, array, steps)
        if sampled is not None:
            return sampled
        if not set(array.dims) & {*places, *field.locations.dims}:
            return field.companion(argument, array)
        return align(array, steps.drop_dims(places, errors="ignore"), argument)

    def _background(
        self, argument: str, array: xr.DataArray, steps: xr.Dataset
    ) -> xr.Variable | None:
        """Interpolate a gridded array to the targets. Return None if it is on no other grid."""
        destination = self.destination
        target = destination.target
        labels = target.dataset.drop_dims(steps.dims, errors="ignore").assign_coords(steps.indexes)
        at_anchors = background_at(target.locations, labels, array, argument, "targets")
        if at_anchors is None or not destination.support.footprints:
            return at_anchors

        def at_nodes(nodes: Locations) -> xr.Variable:
            sampled = background_at(nodes, labels, array, argument, "nodes")
            assert sampled is not None
            return sampled

        anchors = destination.locations
        in_data_system = replace(
            self.field.locations, coordinates=anchors.coordinates, dims=anchors.dims
        )
        return destination.support.mean(in_data_system, at_nodes)


@dataclass(frozen=True, eq=False, kw_only=True)
class AtNodes:
    """The `nodes` of the blocks or shapes of `whole` are the targets of `points`."""

    whole: Destination
    points: Destination
    nodes: NodeSet

    @classmethod
    def where_needed(
        cls, problem: KrigingProblem, whole: Destination, members: int = 1
    ) -> "AtNodes | None":
        """Lay out the nodes, if means in the data's units are wanted of a transformed field.

        Transformed observations that are means themselves are taken for means of that field.
        """
        is_transformed = any(variable.back_transform.bends for variable in problem.variables)
        is_areal_throughout = problem.support.footprints and whole.support.footprints
        if whole.support.is_point or not is_transformed or is_areal_throughout:
            return None
        nodes = whole.support.nodes(whole.loaded_locations)
        target = Target(nodes.repeat_dataset(whole.target.dataset), nodes.locations)
        points = _onto(problem, target, POINTS, members, lazy=True)
        return cls(whole=whole, points=points, nodes=nodes)

    def average(self, values: xr.Variable) -> xr.Variable:
        """Take values at the nodes to the mean of each block or shape."""
        return chunked(self.nodes.average(values), self.whole.chunks)

    def repeat(self, values: xr.Variable) -> xr.Variable:
        """Give each node the value of its block or shape."""
        return chunked(self.nodes.repeat(values), self.points.chunks)


def onto_target(
    problem: KrigingProblem, target: Target | None, block: BlockLike, members: int = 1
) -> Destination:
    """Aim at a target's points, blocks or shapes. So many `members` should share a chunk."""
    if target is None:
        raise TypeError(
            "target is None. Build one with xv.grid, or pass the data to fill their gaps."
        )
    chosen = as_block(block)
    nodes = chosen.points**2 if chosen and chosen.points else None
    support = support_of_target(target, problem.field.locations, problem.model, nodes)
    if support.is_point and chosen is not None:
        support = block_support(chosen, target, problem)
    return _onto(problem, target, support, members)


def _onto(
    problem: KrigingProblem, target: Target, support: Support, members: int, *, lazy: bool = False
) -> Destination:
    time = None
    if problem.timeline:
        time = problem.timeline.clock.labelled(target_time(target.dataset))
    places = _places(target, time)
    kriged_across = set(problem.parameters.sizes).intersection(places)
    if kriged_across:
        raise ValueError(
            f"The model's parameters cannot vary along {listing(kriged_across)}, which is kriged "
            "across."
        )
    if target.mask is not None:
        _check_dims("mask runs", target.mask, [*problem.kept, *places])
    points = len(support.stencil.weights) if support.stencil else 1
    is_oversized = is_too_large(members * math.prod([*problem.kept.values(), *places.values()]))
    most_steps = None
    if is_oversized or target.is_lazy or problem.is_lazy:  # the user may select a few steps
        most_steps = planning.steps_per_lazy_block(
            problem.neighborhood,
            problem.field.locations.count,
            members,
            bool(problem.parameters.sizes),
        )
    chunks = planning.choose_chunks(
        problem.field, target, problem.kept, places, members, points=points, most_steps=most_steps
    )
    destination = Destination(
        target=target,
        support=support,
        space=problem.embedding.space,
        steps=problem.kept,
        places=places,
        chunks=chunks,
        lazy=lazy or is_oversized or _is_lazy(problem, target),
        time=time,
        mask=target.mask,
        is_oversized=is_oversized,
    )
    return _in_zones(destination, problem.zoning) if problem.zoning else destination


def _in_zones(destination: Destination, zoning: Zoning) -> Destination:
    """Find each target's zone."""
    if destination.support.footprints and zoning.polygons is not None:
        locations = destination.locations
        anchors = np.column_stack([axis.values for axis in locations.coordinates])
        nodes = destination.support.footprints.about(anchors)
        zones = xr.Variable(locations.dims, zoning.of_shapes(destination.space, nodes))
    else:
        dataset = destination.target.dataset
        zones = zoning.numbers(dataset, destination.space, destination.coordinates)
    _check_dims("zones run", zones, [*destination.steps, *destination.places])
    return replace(destination, zoning=zoning, zones=zones)


def _check_dims(subject: str, variable: xr.Variable, result_dims: Iterable[Hashable]) -> None:
    unmatched = set(variable.dims) - set(result_dims)
    if unmatched:
        raise ValueError(
            f"The target's {subject} along {listing(unmatched)}, but the result does not."
        )


def onto_observations(problem: KrigingProblem, index: int) -> Destination:
    """Aim at the observations of one variable, each without those of its own fold."""
    assert problem.folds is not None
    variable = problem.variables[index]
    field = variable.field
    time = problem.timeline.times if problem.timeline else None
    others = [name for name in field.dataset.data_vars if name not in field.locations.space.names]
    target = Target(field.dataset.drop_vars(others), field.locations)
    places = _places(target, time)
    has_closed_form = problem.neighborhood.is_global
    return HeldOut(
        target=target,
        support=variable.support,
        space=problem.embedding.space,
        steps=problem.kept,
        places=places,
        chunks=planning.choose_chunks(field, target, problem.kept, places, whole=has_closed_form),
        lazy=_is_lazy(problem, target),
        time=time,
        mask=variable.observations.values.notnull(),
        folds=problem.folds[index],
        zoning=variable.zoning,
        zones=variable.zones,
    )


def _is_lazy(problem: KrigingProblem, target: Target) -> bool:
    """Tell whether the graph is left to be computed later. That of zones always is."""
    return target.is_lazy or problem.is_lazy or problem.zoning is not None


def _places(target: Target, time: xr.Variable | None) -> Sizes:
    """Give the dimensions that are kriged across: any of time, and then those of space."""
    space = target.locations.sizes
    times = {} if time is None else time.sizes
    if 0 in (*space.values(), *times.values()):
        raise ValueError("The target is empty.")
    return {dim: size for dim, size in times.items() if dim not in space} | space
