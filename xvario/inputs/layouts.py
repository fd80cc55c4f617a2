"""Bringing the many ways to store observations to plain dimensions and coordinates."""

import pandas as pd
import xarray as xr

from xvario.inputs.decoding import decoded, from_pandas
from xvario.inputs.geometries import with_anchors
from xvario.inputs.ragged import tabulate, unpack_features
from xvario.runtime.chunks import without_empty_chunks
from xvario.runtime.query_planning import refuse_query_planning_for

__all__ = ["as_dataset", "tabulate"]


def as_dataset(data: object, argument: str = "data") -> xr.Dataset:
    """Return a Dataset with decoded values, plain coordinates and station series as tables."""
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
    refuse_query_planning_for(data)
    dataset = decoded(_without_multi_indexes(data))
    if dataset.sizes.get("band") == 1:
        dataset = dataset.squeeze("band", drop=True)
    dataset = unpack_features(with_anchors(dataset))
    return _drop_empty_chunks(dataset)


def _from_frame(table: pd.DataFrame) -> xr.Dataset:
    """Put the rows along ``point``. Polygons and lines keep the frame's index as a dimension."""
    columns = {str(name): xr.Variable("point", *from_pandas(table[name])) for name in table}
    if hasattr(table, "active_geometry_name") and table.active_geometry_name:
        columns[table.active_geometry_name].attrs["crs"] = table.crs
    has_shapes = hasattr(table, "geom_type") and (table.geom_type.dropna() != "Point").any()
    if table.index.nlevels > 1 or not has_shapes:
        return xr.Dataset(columns, _index_labels(table.index, columns))
    usual_names = (table.index.name, "feature", "shape", "_shape")
    dim = next(name for name in usual_names if name is not None and name not in columns)
    index, _ = from_pandas(table.index)
    return xr.Dataset(columns).rename_dims(point=dim).assign_coords({dim: index})


def _index_labels(index: pd.Index, columns: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Make coordinates of the levels of an index, but of no plain row number or second time."""
    has_time_column = any(column.dtype.kind == "M" for column in columns.values())
    labels = {}
    for number, name in enumerate(index.names):
        level = xr.Variable("point", *from_pandas(index.get_level_values(number)))
        is_time = level.dtype.kind == "M"
        if is_time and has_time_column:
            continue
        if not name and is_time:
            name = "time"
        elif not name and index.nlevels > 1:
            name = f"level_{number}"
        if name and str(name) not in columns:
            labels[str(name)] = level
    return labels


def _without_multi_indexes(dataset: xr.Dataset) -> xr.Dataset:
    """Make ordinary coordinates, which files can hold, of the levels of each MultiIndex."""
    stacked = [
        dim for dim in dataset.dims if dim in dataset.xindexes and dataset.xindexes.is_multi(dim)
    ]
    return dataset.reset_index(stacked) if stacked else dataset


def _drop_empty_chunks(dataset: xr.Dataset) -> xr.Dataset:
    mended = {
        name: variable.copy(deep=False, data=without_empty_chunks(variable.data))
        for name, variable in dataset.variables.items()
        if any(0 in sizes for sizes in variable.chunks or ())
    }
    return dataset.assign(mended) if mended else dataset
