"""One variable, with its dimensions sorted into space and the rest."""

import functools
import math
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import (
    LOADED_LOCATIONS,
    Locations,
    Names,
    bounds_names,
    find_locations,
)
from xvario.inputs.crs import is_grid_mapping
from xvario.inputs.decoding import decoded, valid_only
from xvario.inputs.layouts import as_dataset
from xvario.inputs.ragged import warn_of_uneven_levels
from xvario.inputs.roles import role
from xvario.inputs.stations import Relocations, with_fixed_sites
from xvario.inputs.times import CALENDAR_FIELDS, find_time, is_calendar, wall_clock
from xvario.runtime.chunks import in_blocks, is_lazy
from xvario.runtime.errors import as_list, check_finite, listing
from xvario.runtime.execution import load_coordinates
from xvario.runtime.graph import broadcast_beside
from xvario.runtime.query_planning import refuse_query_planning
from xvario.runtime.types import Array, Attrs, ChunkSizes, Numeric, Unlabelled

Data: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame

# Values beside a variable: a number, the name of another variable, or an array.
Companion: TypeAlias = float | str | xr.DataArray | xr.Variable | Array | Sequence[float]

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


@dataclass(frozen=True, eq=False)
class Field:
    """The variable `name` of a dataset, and where it lies.

    `values` are those that are worked on: the variable's own, or a transform of them.
    """

    dataset: xr.Dataset
    name: str
    values: xr.Variable
    locations: Locations
    relocations: Relocations | None = None
    tables: xr.Variable | None = None  # of a transform that differs from step to step

    @property
    def attrs(self) -> Attrs:
        return {str(key): value for key, value in self.dataset.variables[self.name].attrs.items()}

    @property
    def kept(self) -> tuple[Hashable, ...]:
        """Give the dimensions that are not space."""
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
        """Return the spatial coordinates, chunked like the values so that they stay lazy."""
        axes = self.locations.coordinates
        if not self.is_lazy:
            return list(axes)
        # At full size, or local schedulers make all blocks of a function of them at once.
        dims = self.locations.dims
        chunks = tuple(self.values.chunksizes.get(dim, (self.values.sizes[dim],)) for dim in dims)
        arrays = [in_blocks(expand(axis, dims), chunks) for axis in axes]
        return [xr.Variable(dims, broadcast_beside(array, arrays, chunks)) for array in arrays]

    def labels(self, dims: Sequence[Hashable]) -> dict[Hashable, xr.Variable]:
        """Return the coordinates along these dimensions or along none, apart from spatial ones."""
        excluded = {*self.locations.space.names, self.name}
        return {
            key: self.dataset.variables[key]
            for key, coordinate in self.dataset.coords.items()
            if set(coordinate.dims) <= set(dims)
            and key not in excluded
            and not (coordinate.ndim == 0 and is_grid_mapping(coordinate.variable))
        }

    def has(self, name: str) -> bool:
        """Tell whether the data have this variable, along no other dimensions than the values."""
        other = self.dataset.variables.get(name)
        return other is not None and set(other.dims) <= set(self.values.dims)

    def companion(self, argument: str, value: Companion) -> xr.Variable:
        """Make a variable beside this one of a number, a name, a DataArray or a bare array."""
        if isinstance(value, np.ndarray | list | tuple):
            dims_of_shape = {
                self.values.shape: self.values.dims,
                tuple(self.locations.sizes.values()): self.locations.dims,
            }
            if np.shape(value) not in dims_of_shape:
                raise ValueError(
                    f"{argument} has the shape {np.shape(value)}, but {self.name!r} has "
                    f"{dict(self.values.sizes)}. Give a DataArray, whose dimensions have names."
                )
            return xr.Variable(dims_of_shape[np.shape(value)], np.asarray(value, dtype=np.float64))
        variable = resolve(argument, value, self.dataset, "the data")
        foreign = set(variable.dims) - set(self.values.dims)
        if foreign:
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
    """Read one variable of any kind of data, with its gaps as NaN, and find its locations.

    With `own_times` the caller relates observations across time, wherever each was made, so a
    station that moves is not split into several.
    """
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
    values = valid_only(given, name)
    if values is not given:
        dataset = dataset.assign({name: values})
    if not is_lazy(values):
        check_finite(values.data, repr(name))
    locations = find_locations(dataset, name, coords=coords, metric=metric, kind=kind)
    if not locations.dims:
        raise ValueError(f"The coordinates of {name!r} are scalars, so there is only one location.")
    if locations.count <= LOADED_LOCATIONS and is_lazy(*locations.coordinates):
        dataset, locations = _with_loaded_coordinates(dataset, locations)
    warn_of_uneven_levels(dataset, name, locations.dims)
    by_site, locations, relocations = with_fixed_sites(
        dataset, name, locations, may_split=not own_times
    )
    if by_site is not dataset:
        values = by_site.variables[name]
    return Field(by_site, name, values, locations, relocations)


def _with_loaded_coordinates(
    dataset: xr.Dataset, locations: Locations
) -> tuple[xr.Dataset, Locations]:
    """Load the spatial coordinates once, for both the dataset and its locations."""
    names = locations.space.names
    lazy_axes = xr.Dataset(dict(zip(names, locations.coordinates, strict=True)))
    loaded = load_coordinates(lazy_axes).variables
    axes = tuple(loaded[name].to_base_variable() for name in names)
    dataset = dataset.assign({name: loaded[name] for name in names})
    return dataset, replace(locations, coordinates=axes)


def value_units(fields: Sequence[Field]) -> str | None:
    """Join the units of the fields with commas, as a model records them; None if none has any."""
    stated = [str(field.attrs.get("units", "")) for field in fields]
    return ", ".join(stated) if any(stated) else None


def choose_variable(dataset: xr.Dataset, var: str | None, coords: Names = None) -> str:
    """Name the variable that `var` means, in any letter case; without `var`, the only candidate."""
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
    """List the data variables that could be observations."""
    taken = bounds_names(dataset) | set(as_list(coords))
    numeric = {
        str(key): array.variable
        for key, array in dataset.data_vars.items()
        if key not in taken and array.ndim and array.dtype.kind in "biuf"
        if "cf_role" not in array.attrs
    }
    grid_axes = {
        role(dim, dataset.variables[dim]) for dim in dataset.dims if dim in dataset.variables
    }

    def is_measurement(key: str) -> bool:
        """Tell whether a variable holds values, and is no coordinate.

        What is computed from a grid's axis inherits its attributes, but is no second axis.
        """
        axis = role(key, numeric[key])
        is_named_as_axis = role(key, xr.Variable((), 0)) is not None
        return axis is None or (axis in grid_axes and not is_named_as_axis)

    measurements = [key for key in numeric if is_measurement(key)]
    likeliest = [key for key in measurements if key not in ("time", "mask")]
    heights = [key for key, variable in numeric.items() if role(key, variable) == "z"]
    return likeliest or measurements or heights


def values_at(field: Field, positions: Array, most_steps: int) -> Array:
    """Load the values at some flat positions, over (step, position), for evenly chosen steps."""
    sizes = field.values.sizes

    def indexers(
        dims: Sequence[Hashable], flat: Array, new_dim: str
    ) -> dict[Hashable, xr.Variable]:
        indices = np.unravel_index(flat, [sizes[dim] for dim in dims]) if dims else ()
        return {dim: xr.Variable(new_dim, index) for dim, index in zip(dims, indices, strict=True)}

    step_count = math.prod(sizes[dim] for dim in field.kept)
    steps = np.unique(np.linspace(0, step_count - 1, most_steps).astype(int))
    selection = indexers(field.kept, steps, "_step")
    selection |= indexers(field.locations.dims, positions, "_site")
    return np.atleast_2d(field.values[selection].transpose(..., "_site").values.astype(np.float64))


def resolve(argument: str, value: Companion, dataset: xr.Dataset, place: str) -> xr.Variable:
    """Make a float variable of a number, a name in `dataset`, or a DataArray aligned with it.

    `argument` and `place` are what errors call the value and the dataset.
    """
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
        if groups is None or set(groups.dims) & {*across, *array.dims}:
            continue
        for_each_step = select_labels(array, dim, pd.Index(groups.values.ravel()), what)
        steps = xr.Variable(groups.dims, np.arange(groups.size).reshape(groups.shape))
        array = for_each_step.drop_vars([dim]).isel({dim: steps})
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
    """Return the coordinate of that name, or else that part of the dates in their time zone."""
    if name in dataset.coords:
        return dataset.variables[name]
    time = find_time(dataset) if name in CALENDAR_FIELDS else None
    if time is None or not is_calendar(dataset.variables[time]):
        return None
    stamps = dataset.variables[time]
    local = xr.DataArray(wall_clock(stamps.values, stamps.attrs.get("time_zone")), dims=stamps.dims)
    parts = local.dt.isocalendar() if name == "week" else local.dt
    return getattr(parts, str(name)).variable


def at_scalar_label(source: Labelled, dim: Hashable, dataset: xr.Dataset) -> Labelled:
    """Select the step of `source` at which `dataset` is a slice, if it has that step."""
    if dim not in source.indexes or dim not in dataset.coords or dataset[dim].ndim:
        return source
    matches = np.flatnonzero(source[dim].variable == dataset.variables[dim])
    return source.isel({dim: matches[0]}, drop=True) if len(matches) == 1 else source


def select_labels(source: Labelled, dim: Hashable, labels: pd.Index, what: str) -> Labelled:
    """Select exactly these labels along `dim`. Errors call the source `what`."""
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


def expand(variable: xr.Variable, dims: Sequence[Hashable]) -> Unlabelled:
    """Return the bare array with these axes, each of length one if the variable lacks it."""
    order = [variable.dims.index(dim) for dim in dims if dim in variable.dims]
    data = variable.data
    if order != list(range(variable.ndim)):
        data = data.transpose(order)
    new_axes = [slice(None) if dim in variable.dims else None for dim in dims]
    return data[(*new_axes, ...)]


def chunked(variable: xr.Variable, chunks: ChunkSizes) -> xr.Variable:
    """Put the variable in these chunks, so that arithmetic on it stays lazy."""
    along = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
    data = in_blocks(variable.data, along)
    return xr.Variable(variable.dims, data, variable.attrs, variable.encoding)


def elementwise(
    function: Callable[..., Array],
    /,
    *variables: xr.Variable | xr.DataArray | float,
    **options: object,
) -> Numeric:
    """Apply a NumPy function to broadcast variables, lazily if any is lazy.

    The result is a DataArray if any of them is one, and otherwise a Variable.
    """
    if is_lazy(*variables):
        refuse_query_planning()
    return xr.apply_ufunc(
        functools.partial(function, **options),
        *variables,
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={"meta": np.empty((0,), np.float64), "allow_rechunk": True},
    )
