"""The target of an unconditional field: its places and times, its chunks and its labels."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
import xarray as xr

from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import OfCoordinates, at_coordinates
from xvario.inputs.field import Companion, chunked, resolve
from xvario.inputs.target import Target, TargetLike, read_target, target_dataset
from xvario.inputs.times import target_time
from xvario.kriging.setup.consistency import check_vertical
from xvario.kriging.setup.matching import check_model, check_provenance, check_straight_distances
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.steps import StepParameters
from xvario.runtime.chunks import fit_chunks
from xvario.runtime.errors import positive_number, whole_number
from xvario.runtime.hashing import resolve_seed
from xvario.runtime.memory import is_too_large
from xvario.simulation.generator import FieldGenerator
from xvario.simulation.graph import Ensemble

Periodic: TypeAlias = bool | float | Sequence[float | None] | Mapping[str, float]

# A chunked target keeps its chunks, unless a block would then hold more values than this.
_MOST_VALUES_IN_GIVEN_BLOCK = 4_000_000

# Any other field is cut in two or more, for the threads, into blocks of between so many values.
_VALUES_IN_CHOSEN_BLOCK = (2**12, 2**20)

# Each realisation draws its own waves, which takes time however few places a block has.
_MOST_REALISATIONS_IN_BLOCK = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Canvas:
    """A target with the realisations to draw on it.

    `position_dims` are the dimensions of time and space. `labels` are those of the realisations:
    of the members, and of the steps of the model's parameters.
    """

    target: Target
    time: xr.Variable | None
    position_dims: tuple[Hashable, ...]
    ensemble: Ensemble
    chunks: dict[Hashable, tuple[int, ...]]
    labels: dict[Hashable, xr.Variable]

    @classmethod
    def read(
        cls,
        model: Model,
        target: TargetLike,
        members: int | None,
        seed: int | None,
        periodic: Periodic,
        modes: int,
        coords: Names,
        incompressible: bool,
    ) -> Self:
        """Read the arguments of `random_field`, and check that the model suits the target."""
        dataset = target_dataset(target)
        provenance = check_model(model).provenance
        geometry = provenance.geometry if provenance else None
        places = read_target(dataset, coords=coords, kind=geometry)
        space = places.locations.space
        model._check_space(space)
        model._require_sill("A random field")
        check_provenance(model, space, "the target is")
        check_straight_distances(model)

        time = None
        position_sizes = dict(places.locations.sizes)
        if isinstance(model, SpaceTimeModel):
            time = _time_since_epoch(dataset, model)
            position_sizes = {**time.sizes, **position_sizes}
        parameters = StepParameters.of(model, dataset, space, position_sizes)
        check_vertical(model, space)
        if (periodic or incompressible) and parameters.fields:
            raise ValueError("A periodic or incompressible field cannot have parameter fields.")

        realisation_sizes, labels = _realisations(members, parameters, places)
        for dim in realisation_sizes:
            if dim in position_sizes:
                raise ValueError(f"The target already has a dimension {dim!r}. Rename it.")

        generator = FieldGenerator(
            model=model,
            space=space,
            seed=resolve_seed(seed),
            modes=whole_number("modes", modes),
            periods=_periods(periodic, places),
            incompressible=incompressible,
        )
        value_count = math.prod(realisation_sizes.values()) * math.prod(position_sizes.values())
        ensemble = Ensemble(
            generator=generator,
            members=members,
            steps=parameters.sizes,
            parameters=parameters,
            lazy=places.is_lazy or is_too_large(value_count),
        )
        return cls(
            target=places,
            time=time,
            position_dims=tuple(position_sizes),
            ensemble=ensemble,
            chunks=_choose_chunks(position_sizes, realisation_sizes, places),
            labels=labels,
        )

    def draw(self, components: xr.Variable | None) -> xr.Variable:
        """Draw the Gaussian field, with NaN outside the target's mask.

        A field of several variables, or a flow, also runs along the dimension of `components`,
        which holds their names.
        """
        chunks = dict(self.chunks)
        component_numbers = xr.Variable((), 0)
        if components is not None:
            (dim,) = components.dims
            component_numbers = xr.Variable(dim, np.arange(components.size))
            chunks[dim] = (1,) * components.size
        field = self.ensemble.draw(
            self._coordinates(), self.time, component_numbers, self.position_dims, chunks
        )
        mask = self.target.mask
        if mask is None or not set(mask.dims) <= set(field.dims):
            return field
        return field.where(self._chunked_like_field(mask)).transpose(*field.dims)

    def _coordinates(self) -> list[xr.Variable]:
        """Return the target's coordinates, which are lazy if the field is."""
        return self.target.coordinates(self.chunks if self.ensemble.lazy else None)

    def _chunked_like_field(self, variable: xr.Variable) -> xr.Variable:
        if self.ensemble.lazy and variable.ndim:
            return chunked(variable, self.chunks)
        return variable

    def evaluate(self, argument: str, value: Companion | OfCoordinates) -> xr.Variable:
        """Evaluate on the target a number, an array, a name or a function of the coordinates.

        `argument` is what errors call the value.
        """
        if callable(value):
            return at_coordinates(value, self._coordinates())
        return self._chunked_like_field(resolve(argument, value, self.target.dataset, "the target"))

    def label(
        self, field: xr.Variable, components: xr.Variable | None, **settings: object
    ) -> xr.DataArray:
        """Give a field its coordinates, and record the seed and `settings` as attributes."""
        generator = self.ensemble.generator
        attrs = metadata.settings(
            seed=generator.seed,
            modes=generator.modes,
            **metadata.space_settings(generator.space),
            **settings,
        )
        labels = dict(metadata.clean_labels(self.labels))
        if components is not None:
            labels[components.dims[0]] = components
        labels.update(self.target.labels(self.position_dims, self.chunks))
        return xr.DataArray(
            field.data,
            coords=labels,
            dims=field.dims,
            name="value",
            attrs=attrs | self.target.mapping_attrs(),
        )


def _realisations(
    members: int | None, parameters: StepParameters, target: Target
) -> tuple[dict[Hashable, int], dict[Hashable, xr.Variable]]:
    """Return the sizes and the labels of the dimensions along which fields are independent.

    These are the members, and the steps of the parameters. The target's labels of a step win.
    """
    sizes = dict(parameters.sizes)
    labels = dict(parameters.labels)
    for dim in sizes:
        if dim in target.dataset.indexes:
            labels[dim] = target.dataset.variables[dim]
    if members is not None:
        sizes = {"member": whole_number("members", members), **sizes}
        labels["member"] = xr.Variable("member", np.arange(members))
    return sizes, labels


def _choose_chunks(
    position_sizes: Mapping[Hashable, int],
    realisation_sizes: Mapping[Hashable, int],
    target: Target,
) -> dict[Hashable, tuple[int, ...]]:
    """Choose chunks that fill a block with positions first, and then with realisations."""
    position_shape = list(position_sizes.values())
    realisation_shape = list(realisation_sizes.values())
    given_chunks = target.chunk_sizes()
    if given_chunks:
        values_in_block = _MOST_VALUES_IN_GIVEN_BLOCK
    else:
        value_count = math.prod(position_shape) * math.prod(realisation_shape)
        values_in_block = np.clip(value_count / 2, *_VALUES_IN_CHOSEN_BLOCK)

    wanted_sides = [given_chunks.get(dim, size) for dim, size in position_sizes.items()]
    position_chunks = fit_chunks(position_shape, wanted_sides, values_in_block)
    positions_in_block = math.prod(max(chunks) for chunks in position_chunks)
    realisations_in_block = min(values_in_block / positions_in_block, _MOST_REALISATIONS_IN_BLOCK)
    realisation_chunks = fit_chunks(realisation_shape, realisation_shape, realisations_in_block)

    dims = [*realisation_sizes, *position_sizes]
    return dict(zip(dims, realisation_chunks + position_chunks, strict=True))


def _time_since_epoch(dataset: xr.Dataset, model: SpaceTimeModel) -> xr.Variable:
    """Express the target's times in the model's unit, counted from 1970, or numbers from 0.

    The origin does not depend on the target, so that a field can be continued in time.
    """
    stamps = target_time(dataset)
    clock = model._clock(stamps)
    if clock.stamps.dtype.kind == "O":  # cftime objects, whose epoch is in their own calendar
        epoch = clock.stamps[0].replace(
            year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0
        )
        origin = np.array([epoch])
    else:
        origin = np.zeros(1, clock.stamps.dtype)
    return replace(clock, stamps=origin).labelled(stamps)


def _periods(periodic: Periodic, target: Target) -> tuple[float, ...] | None:
    """Read `periodic` as one period for each coordinate, infinite where there is none."""
    if periodic is False or periodic is None:
        return None
    space = target.locations.space
    if space.radius:
        raise ValueError("A field on the sphere closes by itself. Leave periodic out.")

    periods: Sequence[object]
    if periodic is True:
        lattices = target.locations.lattices() or ()
        periods = [abs(lattice.step) * len(lattice.values) for lattice in lattices]
        if len(periods) != len(space.names):
            raise ValueError(
                "periodic=True needs an evenly spaced grid. For another target, give a period for "
                f"each of {space.names}."
            )
    elif isinstance(periodic, Mapping):
        if not set(periodic) <= set(space.names):
            raise ValueError(
                f"periodic={periodic!r} names something that is not a coordinate. Give a period "
                f"for each of {space.names} that repeats."
            )
        periods = [periodic.get(name) for name in space.names]
    elif isinstance(periodic, list | tuple):
        if len(periodic) != len(space.names):
            raise ValueError(f"periodic={periodic!r} needs a period for each of {space.names}.")
        periods = periodic
    else:
        periods = [periodic] * len(space.names)
    return tuple(
        np.inf if period is None else positive_number("periodic", period) for period in periods
    )
