"""The observations and the target of a job, with the covariates and masks of other files."""

import pandas as pd
import xarray as xr

import xvario as xv
from xvario.files.opening import open_data
from xvario.inputs.coordinates import Names, find_locations
from xvario.inputs.field import candidate_variables, choose_variable
from xvario.inputs.geometries import anchored_name
from xvario.inputs.overlay import overlay
from xvario.inputs.times import find_time
from xvario.jobs.description import SHARED_ARGUMENTS
from xvario.jobs.sources import located
from xvario.runtime.silencing import without_own_warnings
from xvario.runtime.types import Attrs

# Both give blocks of 65,536 targets.
_GRID_CHUNK_SIDE = 256
_LIST_CHUNK_LENGTH = 65_536


def open_observations(section: Attrs, append: str | None = None) -> xr.Dataset:
    """Open the file that a job's [data] names, without its covariates.

    With `append`, a table whose rows all have one date becomes a single step of that dimension.
    """
    other_keys = ("path", "storage_options", "covariates", *SHARED_ARGUMENTS)
    table_options = {key: value for key, value in section.items() if key not in other_keys}
    data = open_data(located(section), **table_options)
    if append is None or append in data.dims or append not in data.variables:
        return data
    stamps = pd.unique(data[append].values.ravel())
    return data.drop_vars(append).assign_coords({append: stamps[0]}) if len(stamps) == 1 else data


def read_covariate(table: Attrs) -> tuple[str, xr.Dataset]:
    """Open a covariate's file, and return the name of its variable and the file's data.

    A file without numbers may give classes, in its only variable of text.
    """
    layer = open_data(located(table), station=False)
    chosen = table.get("var")
    texts = [str(name) for name, values in layer.data_vars.items() if values.dtype.kind in "OU"]
    if chosen is None and len(texts) == 1 and not candidate_variables(layer):
        chosen = texts[0]
    return choose_variable(layer, chosen), layer


def with_covariates(places: xr.Dataset, covariates: dict[str, Attrs], coords: Names) -> xr.Dataset:
    """Sample each covariate's file at the places, as a coordinate that replaces any of its name."""
    for name, table in covariates.items():
        variable, layer = read_covariate(table)
        values = overlay(places, layer, variable, coords)
        places = places.drop_vars(name, errors="ignore").assign_coords({name: values})
    return places


def open_target(section: Attrs, data: xr.Dataset, coords: Names) -> xr.Dataset:
    """Build what a job's [target] describes: the places in a file, or a grid over the data."""
    options = {key: value for key, value in section.items() if value is not None}
    mask = options.pop("mask", None)
    if "path" in options:
        target = _from_file(options)
    else:
        region = options.pop("bounds", data)
        target = xv.grid(region, coords=coords, **options)
    return _masked(target, mask, coords) if mask else target


def _from_file(section: Attrs) -> xr.Dataset:
    """Read a target's places. With options for a grid, its polygons are the mask of that grid."""
    target = open_data(located(section), section.get("chunks"), station=False)
    file_keys = ("path", "storage_options", "chunks")
    grid_options = {key: value for key, value in section.items() if key not in file_keys}
    if not grid_options:
        return _with_identifiers(target)
    if anchored_name(target) is None:
        raise ValueError(f"Give a target file or {' and '.join(sorted(grid_options))}, not both.")
    return xv.grid(target, **grid_options)


def _with_identifiers(target: xr.Dataset) -> xr.Dataset:
    """Make the names and numbers of a list of places into coordinates, which results keep."""
    if len(target.dims) != 1:
        return target
    identifiers = [
        name
        for name, values in target.data_vars.items()
        if values.dtype.kind in "iuOU" and name != "mask"
    ]
    return target.set_coords(identifiers)


def _masked(target: xr.Dataset, table: Attrs, coords: Names) -> xr.Dataset:
    """Narrow the target's mask to a file's polygons, or to where its variable is not 0."""
    layer = open_data(located(table), station=False)
    is_outline = anchored_name(layer) is not None and "var" not in table
    name = None if is_outline else choose_variable(layer, table.get("var"))
    with without_own_warnings(".* lie outside the grid"):
        inside = overlay(target, layer, name, coords, nearest=True).fillna(0) != 0
    if "mask" in target.variables:
        inside = (target.variables["mask"].fillna(0) != 0) & inside
    return target.assign(mask=inside)


def with_times_of(data: xr.Dataset, target: xr.Dataset) -> xr.Dataset:
    """Give a target without times those of the data, as a space-time model needs."""
    time = find_time(data)
    if time is None or find_time(target) is not None:
        return target
    stamps = pd.Index(data[time].values.ravel()).dropna().unique().sort_values()
    return target.assign_coords(time=stamps)


def with_target_covariates(
    target: xr.Dataset, covariates: dict[str, Attrs], data: xr.Dataset, coords: Names
) -> xr.Dataset:
    """Sample the covariates at the target, as variables. One that changes gets the data's steps."""
    if not covariates:
        return target
    time = find_time(data)
    borrows_steps = time in data.indexes and time not in target.variables
    if borrows_steps:
        target = target.assign_coords({time: data[time].variable})
    target = with_covariates(target, covariates, coords).reset_coords(list(covariates))
    if borrows_steps and not any(time in values.dims for values in target.data_vars.values()):
        target = target.drop_vars([time])
    return target


def with_chunks(target: xr.Dataset, coords: Names) -> xr.Dataset:
    """Chunk a target that has no chunks, so that a map on it is lazy."""
    if any(variable.chunks for variable in target.variables.values()):
        return target
    if "mask" not in target:  # only a data variable can carry chunks
        has_coords = set(coords or ()) <= set(target.variables)
        sizes = find_locations(target, coords=coords if has_coords else None).sizes
        target = target.assign(mask=xr.Variable((), True).set_dims(sizes))
    dims = target["mask"].dims
    length = _GRID_CHUNK_SIDE if len(dims) > 1 else _LIST_CHUNK_LENGTH
    return target.chunk(dict.fromkeys(dims, length))
