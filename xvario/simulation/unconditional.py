"""Gaussian random fields."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xvario.inputs import metadata
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import OfCoordinates, at_coordinates
from xvario.inputs.field import Companion, chunked, elementwise, resolve
from xvario.inputs.precision import as_precision, rounded
from xvario.inputs.target import Target, TargetLike, read_target, target_dataset
from xvario.inputs.times import Clock, target_time
from xvario.kriging.setup.consistency import check_vertical
from xvario.kriging.setup.matching import check_model, check_provenance, check_straight_distances
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.spatial import SpatialModel
from xvario.models.steps import StepParameters
from xvario.runtime.chunks import fit_chunks
from xvario.runtime.errors import positive_number, whole_number
from xvario.runtime.hashing import resolve_seed
from xvario.runtime.memory import is_too_large
from xvario.runtime.types import Array, Numeric
from xvario.simulation.generator import FieldGenerator
from xvario.simulation.graph import Ensemble
from xvario.transforms.apply import TransformLike, as_transform
from xvario.transforms.normalizers import Indicator

Periodic = bool | float | Sequence[float | None] | Mapping[str, float]

MODES = 1000
_VALUES_PER_BLOCK = 4_000_000


def random_field(
    model: Model,
    target: TargetLike,
    members: int | None = None,
    seed: int | None = None,
    *,
    mean: Companion | OfCoordinates = 0.0,
    trend: Companion | OfCoordinates | None = None,
    transform: TransformLike = None,
    periodic: Periodic = False,
    cell_volume: Companion | OfCoordinates | None = None,
    modes: int = MODES,
    coords: Names = None,
    dtype: DTypeLike = "float64",
) -> xr.DataArray:
    """Draw ``trend + inverse_transform(mean + Gaussian field)``; lazily, if it is chunked or large.

    Use it for synthetic data, or as the input of a Monte Carlo study. The field is a sum of random
    waves with the model's spectrum, in the units whose square the model's sill is in.

    A location's value depends on the seed, the member and the position alone, so a field can be
    extended or refined without a seam.

    Parameters
    ----------
    model
        Any model with a sill. Each step of labelled parameters gets an independent field.
    target
        As for `krige`. A space-time model needs one with times.
    members
        The size of a dimension ``member``.
    seed
        Fixes the result. Without one, a fresh seed is drawn and recorded in the attributes.
    mean, trend
        A number, a DataArray, a variable of the target, or a function of the coordinates.
    transform
        A normalizer whose inverse is applied: ``"log"`` gives a lognormal field.
    periodic
        True makes a regular grid wrap round. Or give the period: one, one for each coordinate,
        or a mapping. It should be several ranges long.
    cell_volume
        Reduce the variance to that of cells of this volume, by coarse graining (Attinger 2003).
    modes
        The number of waves for each structure.
    coords, dtype
        As for `krige`.

    Returns
    -------
    xarray.DataArray
        On the target, with the seed and the model as attributes.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> target = xv.grid({"x": (0, 100), "y": (0, 50)}, resolution=1)
    >>> dict(xv.random_field(xv.Exponential(range=20), target, members=3, seed=1).sizes)
    {'member': 3, 'y': 51, 'x': 101}
    """
    inverse, precision = as_transform(transform), as_precision(dtype)
    if isinstance(inverse, Indicator) or (inverse and not inverse.is_fitted):
        raise ValueError(
            f"transform={transform!r} has no inverse, or lacks a parameter such as lmbda."
        )
    names = np.array(model.variables, object) if isinstance(model, Coregionalization) else None
    drawn = model if cell_volume is None else check_model(model)._without_spatial_nugget()
    canvas = _Canvas.read(
        drawn, target, members, seed, periodic, modes, coords, incompressible=False
    )
    field = canvas.draw(None if names is None else ("variable", names))
    if cell_volume is not None:
        field = field * _coarse_graining(
            model, canvas.term("cell_volume", cell_volume), canvas.target
        )
    field = field + canvas.term("mean", mean)
    field = elementwise(inverse.inverse, field) if inverse else field
    field = field if trend is None else field + canvas.term("trend", trend)
    return canvas.label(
        rounded(field, precision),
        {} if names is None else {"variable": names},
        transform=inverse,
        model=model.to_json(),
    )


def incompressible_field(
    model: Model,
    target: TargetLike,
    members: int | None = None,
    seed: int | None = None,
    *,
    mean_velocity: float = 1.0,
    periodic: Periodic = False,
    modes: int = MODES,
    coords: Names = None,
) -> xr.DataArray:
    """Draw a velocity field without divergence, over a dimension ``component`` (Kraichnan 1970).

    The flow is `mean_velocity` along the first coordinate, plus the model's waves projected so
    that none compresses: each is multiplied by e₁ - k k₁ / (k · k), for its wave vector k. Use it
    to drive transport through a heterogeneous aquifer.

    Parameters
    ----------
    mean_velocity
        In the unit of the field.
    model, target, members, seed, periodic, modes, coords
        As for `random_field`. The model has no nugget, and the target 2 or 3 planar coordinates.

    Returns
    -------
    xarray.DataArray

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> target = xv.grid({"x": (0, 9), "y": (0, 4)}, resolution=1)
    >>> xv.incompressible_field(xv.Gaussian(range=5), target, seed=1).dims
    ('component', 'y', 'x')
    """
    if not isinstance(model, SpatialModel) or np.any(model.nugget > 0):
        raise ValueError("An incompressible field needs a spatial model without a nugget.")
    canvas = _Canvas.read(
        model, target, members, seed, periodic, modes, coords, incompressible=True
    )
    space = canvas.target.locations.space
    if space.radius or space.ndim not in (2, 3):
        raise ValueError(
            f"An incompressible field needs 2 or 3 planar coordinates, not {space.describe()}."
        )
    names = np.array(space.names, object)
    flow = xr.Variable("component", np.eye(space.ndim)[0] * mean_velocity)
    return canvas.label(
        canvas.draw(("component", names)) + flow, {"component": names}, model=model.to_json()
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Canvas:
    """A target with the realisations to draw on it."""

    target: Target
    time: xr.Variable | None
    places: tuple[Hashable, ...]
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
    ) -> "_Canvas":
        dataset, fitted = target_dataset(target), check_model(model).provenance
        places = read_target(dataset, coords=coords, kind=fitted.geometry if fitted else None)
        space = places.locations.space
        model._check_space(space)
        model._require_sill("A random field")
        check_provenance(model, space, "the target is")
        check_straight_distances(model)
        time = _absolute_time(dataset, model) if isinstance(model, SpaceTimeModel) else None
        sizes = {**({} if time is None else time.sizes), **places.locations.sizes}
        parameters = StepParameters.of(model, dataset, space, sizes)
        check_vertical(model, space)
        if (periodic or incompressible) and parameters.fields:
            raise ValueError("A periodic or incompressible field cannot have parameter fields.")
        steps, labels = parameters.sizes, dict(parameters.labels)
        labels |= {dim: places.dataset.variables[dim] for dim in steps if dim in dataset.indexes}
        outer = dict(steps)
        if members is not None:
            outer = {"member": whole_number("members", members), **steps}
            labels["member"] = xr.Variable("member", np.arange(members))
        if clash := set(outer).intersection(sizes):
            raise ValueError(f"The target already has a dimension {clash.pop()!r}. Rename it.")
        generator = FieldGenerator(
            model=model, space=space, seed=resolve_seed(seed), modes=whole_number("modes", modes),
            periods=_periods(periodic, places), incompressible=incompressible,
        )  # fmt: skip
        ensemble = Ensemble(
            generator=generator,
            members=members,
            steps=steps,
            parameters=parameters,
            lazy=places.is_lazy or is_too_large(math.prod([*outer.values(), *sizes.values()])),
        )
        chunks = _choose_chunks(sizes, outer, places)
        return cls(
            target=places,
            time=time,
            places=tuple(sizes),
            ensemble=ensemble,
            chunks=chunks,
            labels=labels,
        )

    def draw(self, components: tuple[str, Array] | None) -> xr.Variable:
        component, chunks = xr.Variable((), 0), self.chunks
        if components is not None:
            component = xr.Variable(components[0], np.arange(len(components[1])))
            chunks = {**chunks, components[0]: (1,) * component.size}
        field = self.ensemble.draw(self._coordinates(), self.time, component, self.places, chunks)
        mask = self.target.mask
        if mask is None or not set(mask.dims) <= set(field.dims):
            return field
        return field.where(self._like_field(mask)).transpose(*field.dims)

    def _coordinates(self) -> list[xr.Variable]:
        return self.target.coordinates(self.chunks if self.ensemble.lazy else None)

    def _like_field(self, variable: xr.Variable) -> xr.Variable:
        return chunked(variable, self.chunks) if self.ensemble.lazy and variable.ndim else variable

    def term(self, argument: str, value: Companion | OfCoordinates) -> xr.Variable:
        if callable(value):
            return at_coordinates(value, self._coordinates())
        return self._like_field(resolve(argument, value, self.target.dataset, "the target"))

    def label(
        self, field: xr.Variable, labels: dict[Hashable, Numeric], **recorded: object
    ) -> xr.DataArray:
        generator = self.ensemble.generator
        space = metadata.space_settings(generator.space)
        attrs = metadata.settings(seed=generator.seed, modes=generator.modes, **space, **recorded)
        labels = {
            **metadata.clean_labels(self.labels),
            **labels,
            **self.target.labels(self.places, self.chunks),
        }
        return xr.DataArray(
            field.data, labels, field.dims, "value", attrs | self.target.mapping_attrs()
        )


def _choose_chunks(
    space: Mapping[Hashable, int], outer: Mapping[Hashable, int], target: Target
) -> dict[Hashable, tuple[int, ...]]:
    given, cells = target.chunk_sizes(), math.prod(space.values())
    count = math.prod(outer.values())
    budget = _VALUES_PER_BLOCK if given else np.clip(cells * count / 2, 2**12, 2**20)
    inner = fit_chunks(
        list(space.values()), [given.get(dim, n) for dim, n in space.items()], budget
    )
    room = min(budget / math.prod(map(max, inner)), 256)
    return dict(
        zip(
            [*outer, *space],
            fit_chunks(list(outer.values()), list(outer.values()), room) + inner,
            strict=True,
        )
    )


def _absolute_time(dataset: xr.Dataset, model: SpaceTimeModel) -> xr.Variable:
    """Counted from a fixed epoch, so that a field can be continued in time."""
    stamps = target_time(dataset)
    own = Clock.of(stamps).in_unit(model.time_unit)
    epoch = own.stamps[0]
    if own.stamps.dtype.kind == "O":
        epoch = epoch.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    origin = np.array([epoch]) if own.stamps.dtype.kind == "O" else np.zeros(1, own.stamps.dtype)
    return replace(own, stamps=origin).labelled(stamps)


def _periods(periodic: Periodic, target: Target) -> tuple[float, ...] | None:
    if periodic is False or periodic is None:
        return None
    locations = target.locations
    names = locations.space.names
    if locations.space.radius:
        raise ValueError("A field on the sphere closes by itself. Leave periodic out.")
    given: Numeric = periodic
    if periodic is True:
        given = [abs(each.step) * len(each.values) for each in locations.lattices() or ()]
    elif isinstance(periodic, Mapping):
        given = [periodic.get(name) for name in names] if set(periodic) <= set(names) else []
    given = list(given) if isinstance(given, list | tuple) else [given] * len(names)
    if len(given) != len(names):
        raise ValueError(
            f"periodic={periodic!r} needs an evenly spaced grid, or a period for each of {names}."
        )
    return tuple(np.inf if each is None else positive_number("periodic", each) for each in given)


def _coarse_graining(model: Model, volume: xr.Variable, target: Target) -> xr.Variable:
    """The factor on the standard deviation. It is derived for a Gaussian model."""
    if not isinstance(model, SpatialModel) or model.sizes or not model.structures:
        raise ValueError("cell_volume needs a spatial model with a structure and plain parameters.")
    if volume.chunks is None and (volume < 0).any():
        raise ValueError("cell_volume must not be negative.")
    ndim = len(target.locations.space.names)
    return (1 + (volume ** (1 / ndim) / (2 * model.integral_scale)) ** 2) ** (-ndim / 4)
