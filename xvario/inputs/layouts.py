"""Bringing the many ways to store observations to plain dimensions and coordinates."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xvario.inputs.coordinates import role
from xvario.inputs.decoding import decoded, from_pandas
from xvario.inputs.geometries import with_anchors
from xvario.inputs.times import find_time
from xvario.runtime.chunks import without_empty_chunks
from xvario.runtime.types import Array, Attrs

# Series become a table unless that would have this many cells, and be mostly empty.
_TABLE_CELLS = 20_000_000


def as_dataset(data: object, argument: str = "data") -> xr.Dataset:
    """A Dataset with decoded values, plain coordinates and station series as tables."""
    if isinstance(data, pd.Series) and hasattr(data, "geom_type"):
        data = data.to_frame("geometry")
    if isinstance(data, pd.DataFrame):
        data = _from_frame(data)
    if isinstance(data, xr.DataArray):
        name = "value" if data.name is None else data.name
        data = data.coords.to_dataset() if name in data.coords else data.to_dataset(name=name)
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"{argument} must be an xarray Dataset or DataArray, or a DataFrame, "
            f"not {type(data).__name__}."
        )
    dataset = data
    for step in (_unstack_indexes, decoded, _drop_single_band, with_anchors, _unpack_series):
        dataset = step(dataset)
    return _drop_empty_chunks(dataset)


def _from_frame(table: pd.DataFrame) -> xr.Dataset:
    columns = {str(name): xr.Variable("point", *from_pandas(table[name])) for name in table}
    if hasattr(table, "active_geometry_name") and table.active_geometry_name:
        columns[table.active_geometry_name].attrs["crs"] = table.crs
    has_time, labels = any(each.dtype.kind == "M" for each in columns.values()), {}
    for number, name in enumerate(table.index.names):
        level = xr.Variable("point", *from_pandas(table.index.get_level_values(number)))
        is_time = level.dtype.kind == "M"
        name = name or ("time" if is_time else table.index.nlevels > 1 and f"level_{number}")
        if name and str(name) not in columns and not (is_time and has_time):
            labels[str(name)] = level
    dataset = xr.Dataset(columns, labels)
    if (
        table.index.nlevels > 1
        or not hasattr(table, "geom_type")
        or (table.geom_type.dropna() == "Point").all()
    ):
        return dataset
    # Polygons and lines keep the frame's index as their dimension.
    name = next(
        each
        for each in (table.index.name, "feature", "shape", "_shape")
        if each not in (None, *columns)
    )
    return (
        dataset.drop_vars(labels)
        .rename_dims(point=name)
        .assign_coords({name: from_pandas(table.index)[0]})
    )


def _drop_single_band(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.squeeze("band", drop=True) if dataset.sizes.get("band") == 1 else dataset


def _drop_empty_chunks(dataset: xr.Dataset) -> xr.Dataset:
    mended = {
        name: variable.copy(deep=False, data=without_empty_chunks(variable.data))
        for name, variable in dataset.variables.items()
        if not all(map(all, variable.chunks or ()))
    }
    return dataset.assign(mended) if mended else dataset


def _unstack_indexes(dataset: xr.Dataset) -> xr.Dataset:
    """The levels of a MultiIndex become ordinary coordinates, which files can hold."""
    stacked = [
        dim for dim in dataset.dims if dim in dataset.xindexes and dataset.xindexes.is_multi(dim)
    ]
    return dataset.reset_index(stacked) if stacked else dataset


def _unpack_series(dataset: xr.Dataset) -> xr.Dataset:
    """CF's two ragged layouts, and its incomplete one with a two-dimensional time."""
    for name, variable in dataset.variables.items():
        attrs = {**variable.encoding, **variable.attrs}
        if attrs.get("sample_dimension") in dataset.dims:
            sample, counts = attrs["sample_dimension"], np.nan_to_num(variable.values).astype(int)
            if counts.sum() > dataset.sizes[sample]:
                raise ValueError(f"The counts in {name!r} exceed the length of {sample!r}.")
            stations = np.repeat(np.arange(len(counts)), counts)
            used = dataset.drop_vars([name]).isel({sample: slice(len(stations))})
            return tabulate(used, sample, variable.dims[0], stations)
        if (instance := attrs.get("instance_dimension")) in dataset.dims:
            sample, known = variable.dims[0], np.flatnonzero(variable.values >= 0)
            stations = variable.values[known].astype(int)
            if (stations >= dataset.sizes[instance]).any():
                raise ValueError(f"The index {name!r} points beyond the last {instance!r}.")
            used = dataset.drop_vars([name]).isel({sample: known})
            return tabulate(used, sample, instance, stations)
    time = dataset.variables.get("time")
    if time is None or time.ndim != 2:
        return dataset
    placed = {d for key, v in dataset.variables.items() if role(key, v) for d in v.dims}
    if len(placed.intersection(time.dims)) != 1:
        return dataset
    (instance,), (element,) = placed.intersection(time.dims), set(time.dims) - placed
    flat = {
        key: variable.set_dims({**time.sizes, **variable.sizes}).stack(_sample=(instance, element))
        for key, variable in dataset.variables.items()
        if element in variable.dims and key != element
    }
    stations = np.repeat(np.arange(time.sizes[instance]), time.sizes[element])
    return tabulate(dataset.drop_dims([element]).assign(flat), "_sample", instance, stations)


def tabulate(
    dataset: xr.Dataset, sample: Hashable, instance: Hashable, stations: Array
) -> xr.Dataset:
    """Turn observations along `sample`, each at one of `stations`, into (station, time)."""
    along = [str(key) for key, variable in dataset.variables.items() if sample in variable.dims]
    time = find_time(dataset[along].drop_dims([instance], errors="ignore"))
    if time is not None:
        steps, stamps = pd.factorize(dataset[time].values, sort=True)
        shape = (dataset.sizes[instance], len(stamps))
    if time is None or shape[0] * shape[1] > max(_TABLE_CELLS, 10 * len(stations)):
        return dataset.isel({instance: xr.Variable((sample,), stations)})
    rows = np.flatnonzero(steps >= 0)
    cells = stations[rows] * shape[1] + steps[rows]
    source = np.full(shape[0] * shape[1], -1)
    source[cells] = rows
    if (source >= 0).sum() < len(rows):
        row = rows[pd.Index(cells).duplicated().argmax()]
        raise ValueError(
            f"Station {dataset[instance].values[stations[row]]} has duplicate time stamps, such as "
            f"{pd.Index(stamps)[steps[row]]}. Remove or average them first."
        )
    filled = xr.Variable((instance, time), source.reshape(shape) >= 0)

    def spread(variable: xr.Variable) -> xr.Variable:
        taken = variable.to_base_variable()[{sample: np.maximum(source, 0)}]
        table = taken.unstack({sample: dict(filled.sizes)})
        table = table if filled.all() else table.where(filled)
        return xr.Variable(table.dims, table.data, variable.attrs, _mapping_only(variable))

    tables = {key: spread(dataset.variables[key]) for key in along if key not in (time, sample)}
    axis = xr.Variable(time, np.asarray(stamps), dataset[time].attrs)
    return dataset.drop_dims([sample]).assign_coords({time: axis}).assign(tables)


def _mapping_only(variable: xr.Variable) -> Attrs:
    return {key: value for key, value in variable.encoding.items() if key == "grid_mapping"}
