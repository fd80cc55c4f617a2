"""One variable, with its dimensions sorted into space and the rest."""

import functools
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Locations, Names, bounds_names, find_locations, role
from xvario.inputs.decoding import decoded, valid_only
from xvario.inputs.layouts import as_dataset
from xvario.inputs.stations import Relocations, with_fixed_sites
from xvario.inputs.times import CALENDAR_FIELDS, find_time, is_calendar, wall_clock
from xvario.runtime.chunks import in_blocks, is_lazy
from xvario.runtime.errors import as_list, check_finite, listing
from xvario.runtime.execution import load_coordinates
from xvario.runtime.graph import broadcast_beside
from xvario.runtime.types import Array, Attrs, ChunkSizes, Numeric

Data: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame

# Values beside a variable: a number, the name of another variable, or an array.
Companion: TypeAlias = float | str | xr.DataArray | xr.Variable | Array | Sequence[float]

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

_BARE = xr.Variable((), 0)

# Lazy coordinates of up to this many locations are loaded; more are streamed.
LOADED_LOCATIONS = 2_000_000


@dataclass(frozen=True, eq=False)
class Field:
    """`values` are those that are worked on: those of `name`, or a transform of them."""

    dataset: xr.Dataset
    name: str
    values: xr.Variable
    locations: Locations
    relocations: Relocations | None = None
    tables: xr.Variable | None = None  # of a transform that differs from step to step

    @property
    def attrs(self) -> Attrs:
        return {str(key): each for key, each in self.dataset.variables[self.name].attrs.items()}

    @property
    def kept(self) -> tuple[Hashable, ...]:
        """The dimensions that are not space."""
        return tuple(dim for dim in self.values.dims if dim not in self.locations.dims)

    @property
    def is_lazy(self) -> bool:
        return is_lazy(self.values)

    @property
    def time(self) -> str | None:
        return find_time(self.dataset, self.name)

    def with_values(self, values: xr.Variable) -> Self:
        return replace(self, values=values)

    def coordinates(self) -> list[xr.Variable]:
        """The spatial coordinates, chunked like the values so that functions of them stay lazy."""
        axes = self.locations.coordinates
        if not self.is_lazy:
            return list(axes)
        # At full size, or local schedulers make all blocks of a function of them at once.
        dims = self.locations.dims
        chunks = tuple(self.values.chunksizes.get(dim, (self.values.sizes[dim],)) for dim in dims)
        arrays = [in_blocks(expand(axis, dims), chunks) for axis in axes]
        return [xr.Variable(dims, broadcast_beside(own, arrays, chunks)) for own in arrays]

    def labels(self, dims: Sequence[Hashable]) -> dict[Hashable, xr.Variable]:
        """The coordinates that run along these dimensions, or along none."""
        mapping = self.locations.mapping
        return {
            key: self.dataset.variables[key]
            for key, coordinate in self.dataset.coords.items()
            if set(coordinate.dims) <= set(dims)
            and key not in (*self.locations.space.names, mapping and mapping.name, self.name)
        }

    def has(self, name: str) -> bool:
        """Whether the data have this variable, along no other dimensions than the values."""
        other = self.dataset.variables.get(name)
        return other is not None and set(other.dims) <= set(self.values.dims)

    def companion(self, argument: str, value: Companion) -> xr.Variable:
        """A number, variable name, DataArray or bare array, as a variable beside this one."""
        if isinstance(value, np.ndarray | list | tuple):
            shapes = {self.values.shape: self.values.dims}
            shapes[tuple(self.locations.sizes.values())] = self.locations.dims
            if np.shape(value) not in shapes:
                raise ValueError(
                    f"{argument} has the shape {np.shape(value)}, but {self.name!r} has "
                    f"{dict(self.values.sizes)}. Give a DataArray, whose dimensions have names."
                )
            return xr.Variable(shapes[np.shape(value)], np.asarray(value, dtype=np.float64))
        variable = resolve(argument, value, self.dataset, "the data")
        if foreign := set(variable.dims) - set(self.values.dims):
            raise ValueError(
                f"{argument} runs along {listing(foreign)}, but {self.name!r} does not."
            )
        return variable


def read_field(
    data: Data,
    var: str | None,
    *,
    coords: Names = None,
    metric: MetricLike = None,
    kind: str | None = None,
    own_times: bool = False,
) -> Field:
    """With `own_times`, the caller relates observations across time, wherever each was made."""
    dataset = as_dataset(data)
    name = choose_variable(dataset, var, coords)
    values = dataset.variables[name].to_base_variable()
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{name!r} holds {values.dtype} values. Convert it to real numbers, or for classes "
            "pass transform='classes'."
        )
    if values.size == 0:
        raise ValueError(f"{name!r} is empty: its sizes are {dict(values.sizes)}.")
    given = values if is_lazy(values) else values.compute()
    if (values := valid_only(given, name)) is not given:
        dataset = dataset.assign({name: values})
    if not is_lazy(values):
        check_finite(values.data, repr(name))
    locations = find_locations(dataset, name, coords=coords, metric=metric, kind=kind)
    if not locations.dims:
        raise ValueError(f"The coordinates of {name!r} are scalars, so there is only one location.")
    if locations.count <= LOADED_LOCATIONS and is_lazy(*locations.coordinates):
        axes = dict(zip(locations.space.names, locations.coordinates, strict=True))
        loaded = load_coordinates(xr.Dataset(axes)).variables
        dataset = dataset.assign({key: loaded[key] for key in axes})
        locations = replace(
            locations, coordinates=tuple(loaded[key].to_base_variable() for key in axes)
        )
    fixed, locations, moves = with_fixed_sites(dataset, name, locations, may_split=not own_times)
    return Field(
        fixed, name, values if fixed is dataset else fixed.variables[name], locations, moves
    )


def value_units(fields: Sequence[Field]) -> str | None:
    stated = [str(field.attrs.get("units", "")) for field in fields]
    return ", ".join(stated) if any(stated) else None


def choose_variable(dataset: xr.Dataset, var: str | None, coords: Names = None) -> str:
    if isinstance(var, xr.Dataset | xr.DataArray | pd.DataFrame):
        raise ValueError(
            f"var must be a variable's name, not a {type(var).__name__}. "
            "A target goes by keyword, as target=."
        )
    if var is not None:
        alike = [str(key) for key in dataset.variables if str(key).lower() == str(var).lower()]
        if isinstance(var, str) and len(alike) == 1:
            return alike[0]
        if not isinstance(var, str) or var not in dataset.variables:
            raise ValueError(
                f"var={var!r} is not in the data. The variables are {listing(dataset.data_vars)}."
            )
        return var
    candidates = candidate_variables(dataset, coords)
    if len(candidates) != 1:
        raise ValueError(
            f"Say which variable is meant with var=. Candidates: {listing(candidates)}."
        )
    return candidates[0]


def candidate_variables(dataset: xr.Dataset, coords: Names = None) -> list[str]:
    """The data variables that could be observations."""
    taken = bounds_names(dataset) | set(as_list(coords))
    numeric = {
        str(key): variable.variable
        for key, variable in dataset.data_vars.items()
        if key not in taken and variable.ndim and variable.dtype.kind in "biuf"
        if "cf_role" not in variable.attrs
    }
    # What is computed from an axis inherits its attributes, and is no second such axis.
    axes = {role(dim, dataset.variables[dim]) for dim in dataset.dims if dim in dataset.variables}
    plain = [
        key
        for key, variable in numeric.items()
        if role(key, variable) is None or (role(key, variable) in axes and not role(key, _BARE))
    ]
    plain = [key for key in plain if key not in ("time", "mask")] or plain
    return plain or [key for key, variable in numeric.items() if role(key, variable) == "z"]


def values_at(field: Field, positions: Array, most_steps: int) -> Array:
    """Load the values at some flat positions, over (step, position), for evenly chosen steps."""
    sizes = field.values.sizes
    steps = np.unique(
        np.linspace(0, np.prod([sizes[dim] for dim in field.kept]) - 1, most_steps).astype(int)
    )
    index: dict[Hashable, xr.Variable] = {}
    for dims, flat, name in (
        (field.kept, steps, "_step"),
        (field.locations.dims, positions, "_site"),
    ):
        where = np.unravel_index(flat, [sizes[dim] for dim in dims]) if dims else ()
        index |= {dim: xr.Variable(name, at) for dim, at in zip(dims, where, strict=True)}
    return np.atleast_2d(field.values[index].transpose(..., "_site").values.astype(np.float64))


def resolve(argument: str, value: Companion, dataset: xr.Dataset, place: str) -> xr.Variable:
    """A number, the name of a variable, or a DataArray that is aligned with `dataset` by label."""
    if isinstance(value, str):
        if value not in dataset.variables:
            raise ValueError(
                f"{argument}={value!r} is not in {place}, which has {listing(dataset.variables)}."
            )
        value = valid_only(dataset.variables[value].to_base_variable(), value)
    elif isinstance(value, xr.DataArray):
        value = valid_only(align(value, dataset, argument).variable.to_base_variable(), argument)
    elif not isinstance(value, xr.Variable):
        if np.ndim(value):
            raise ValueError(f"{argument} must be a number, a variable's name or a DataArray.")
        value = xr.Variable((), value)
    if value.dtype.kind not in "biuf":
        raise ValueError(f"{argument} must hold numbers, not {value.dtype}.")
    return value.astype(np.float64)


def align(
    array: xr.DataArray, dataset: xr.Dataset, what: str, across: Collection[Hashable] = ()
) -> xr.DataArray:
    """Select the labels of `dataset` from `array`, along the dimensions that they share.

    A dimension such as ``month`` gives each step the entry of its group, unless the steps are
    `across` those that one value must serve.
    """
    array = decoded(array.to_dataset(name="_aligned"))["_aligned"]
    for dim in set(array.indexes) - set(dataset.dims):
        groups = group_labels(dataset, dim)
        if groups is not None and not set(groups.dims) & {*across, *array.dims}:
            chosen = select_labels(array, dim, pd.Index(groups.values.ravel()), what).drop_vars(
                [dim]
            )
            array = chosen.isel(
                {dim: xr.Variable(groups.dims, np.arange(groups.size).reshape(groups.shape))}
            )
    for dim in array.dims:
        array = at_scalar_label(array, dim, dataset)
        if dim in array.dims and dim in dataset.coords and dataset[dim].ndim == 0:
            raise ValueError(f"{what} lacks the label {dataset[dim].values} along {dim!r}.")
    for dim in set(array.dims).intersection(dataset.dims):
        if dim in array.indexes and dim in dataset.indexes:
            array = select_labels(array, dim, dataset.indexes[dim], what)
        elif array.sizes[dim] != dataset.sizes[dim]:
            raise ValueError(
                f"{what} has {array.sizes[dim]} entries along {dim!r}, "
                f"but {dataset.sizes[dim]} are needed."
            )
    return array


def group_labels(dataset: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """A coordinate of that name, or else that part of the dates, in their own time zone."""
    if name in dataset.coords:
        return dataset.variables[name]
    time = find_time(dataset) if name in CALENDAR_FIELDS else None
    if time is None or not is_calendar(dataset.variables[time]):
        return None
    stamps = dataset.variables[time]
    local = xr.DataArray(wall_clock(stamps.values, stamps.attrs.get("time_zone")), dims=stamps.dims)
    return getattr(local.dt.isocalendar() if name == "week" else local.dt, str(name)).variable


def at_scalar_label(source: Labelled, dim: Hashable, dataset: xr.Dataset) -> Labelled:
    """The step of `source` that `dataset` is a slice at, if it has that step."""
    if dim not in source.indexes or dim not in dataset.coords or dataset[dim].ndim:
        return source
    matches = np.flatnonzero(source[dim].variable == dataset.variables[dim])
    return source.isel({dim: matches[0]}, drop=True) if len(matches) == 1 else source


def select_labels(source: Labelled, dim: Hashable, labels: pd.Index, what: str) -> Labelled:
    index = source.indexes[dim]
    if index.equals(labels):
        return source
    if index.has_duplicates:
        raise ValueError(f"{what} has duplicate labels along {dim!r}. Use drop_duplicates.")
    positions = index.get_indexer(labels)
    if (positions < 0).any():
        raise ValueError(
            f"{what} lacks the label {labels[positions.argmin()]} along {dim!r}. "
            "Select the labels that both have."
        )
    return source.isel({dim: positions})


def expand(variable: xr.Variable, dims: Sequence[Hashable]) -> Numeric:
    """The bare array with exactly these axes, of length one where the variable lacks them."""
    order = [variable.dims.index(dim) for dim in dims if dim in variable.dims]
    data = (
        variable.data
        if order == sorted(order) and len(order) == variable.ndim
        else variable.data.transpose(order)
    )
    return data[(*(slice(None) if dim in variable.dims else None for dim in dims), ...)]


def chunked(variable: xr.Variable, chunks: ChunkSizes) -> xr.Variable:
    """The variable in these chunks, so that arithmetic on it stays lazy."""
    along = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
    return variable.to_base_variable().copy(deep=False, data=in_blocks(variable.data, along))


def elementwise(
    function: Callable[..., Array], /, *variables: Numeric, **options: object
) -> Numeric:
    """Apply a NumPy function to broadcast variables, lazily if any is lazy."""
    return xr.apply_ufunc(
        functools.partial(function, **options),
        *variables,
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={"meta": np.empty((0,), np.float64), "allow_rechunk": True},
    )
