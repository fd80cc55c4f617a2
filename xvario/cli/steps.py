"""The steps of an analysis from plain values, as both commands and job files give them."""

import json
from collections.abc import Mapping

import pandas as pd
import xarray as xr

import xvario as xv
from xvario.cli.sources import located
from xvario.files.location import Location
from xvario.files.opening import open_data
from xvario.files.vectors import read_frame
from xvario.files.writing import is_zarr_result
from xvario.inputs.coordinates import Names, find_locations
from xvario.inputs.field import candidate_variables, choose_variable
from xvario.inputs.geometries import anchored_name
from xvario.inputs.metadata import without_bounds
from xvario.inputs.overlay import overlay
from xvario.inputs.times import find_time
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.errors import as_list
from xvario.runtime.silencing import without_own_warnings
from xvario.runtime.types import Attrs

Settings = Attrs


# In plain data, a table of arguments stands for the option object of its key.
_OPTION_OBJECTS: dict[str, type] = {
    "bins": xv.Bins, "time_lags": xv.Bins, "direction": xv.Direction, "estimator": xv.Estimator,
    "neighbors": xv.Neighborhood, "block": xv.Block, "vertical_lags": xv.Bins, "window": xv.Window,
    "zones": xv.Zones, "collocated": xv.Collocated, "trend": xv.Slopes,
}  # fmt: skip


def _read_argument(name: str, table: Settings, var: str | None) -> object:
    """``var`` chooses a variable of the file, or the column that labels its polygons."""
    path, chosen = located(table), table.get("var")
    if name == "choice":
        return xv.Choice.from_json(path.read())
    if name == "zones":
        polygons = read_frame(path)
        return xv.Zones(
            polygons.set_index(chosen) if chosen else polygons, table.get("separate", False)
        )
    dataset = open_data(path)
    if name == "centers":
        return dataset
    return dataset[choose_variable(dataset, chosen or (var if var in dataset else None))]


def arguments(settings: Settings, var: str | None = None) -> Attrs:
    """Keyword arguments for a function of the package, which works on the variable `var`."""
    built = {}
    for name, value in settings.items():
        if isinstance(value, Mapping) and "path" in value:
            value = _read_argument(name, dict(value), var if isinstance(var, str) else None)
        elif name == "transform" and isinstance(value, Mapping) and "threshold" in value:
            value = xv.Indicator(**value)
        elif name == "transform" and isinstance(value, Mapping) and "limit" in value:
            value = xv.Censored(**value)
        elif name == "limits" and value not in (None, "auto"):
            value = [None if each in ("", "none", "None") else each for each in as_list(value)]
        elif name in _OPTION_OBJECTS and isinstance(value, Mapping):
            value = _OPTION_OBJECTS[name](**arguments(dict(value)))
        built[name] = value
    return {name: value for name, value in built.items() if value is not None}


def read_model(location: Location) -> Model:
    with location.guarded():
        if location.size() > 50e6:
            raise ValueError(f"{location} is too large to be a model.")
    return xv.model_from_json(location.read())


def recorded(output: Location, key: str) -> str | None:
    """An attribute of the Zarr result that steps are to be appended to, if there is one."""
    with output.guarded():
        if not is_zarr_result(output) or not (root := output / "zarr.json").is_file():
            return None
        return json.loads(root.read()).get("attributes", {}).get(key)


def as_one_step(data: xr.Dataset, dim: str | None) -> xr.Dataset:
    """A table whose rows all have one date is a step, which can be appended along `dim`."""
    if dim is None or dim in data.dims or dim not in data.variables:
        return data
    stamps = pd.unique(data[dim].values.ravel())
    return data.drop_vars(dim).assign_coords({dim: stamps[0]}) if len(stamps) == 1 else data


def read_covariate(table: Settings) -> tuple[str, xr.Dataset]:
    """The name of the variable in the file that a table names, and that file's data."""
    layer, chosen = open_data(located(table), station=False), table.get("var")
    texts = [str(name) for name, each in layer.data_vars.items() if each.dtype.kind in "OU"]
    if chosen is None and len(texts) == 1 and not candidate_variables(layer):
        chosen = texts[0]
    return choose_variable(layer, chosen), layer


def with_covariates(places: xr.Dataset, tables: Settings, coords: Names) -> xr.Dataset:
    """With each covariate read from its file, as a coordinate that hides any of its name."""
    for name, table in tables.items():
        variable, layer = read_covariate(table)
        values = overlay(places, layer, variable, coords)
        places = places.drop_vars(name, errors="ignore").assign_coords({name: values})
    return places


def _with_identifiers(target: xr.Dataset) -> xr.Dataset:
    """The names and numbers of a list of places become labels, which results keep."""
    dims = [*target.dims]
    return target.set_coords(
        [
            name
            for name, each in target.data_vars.items()
            if len(dims) == 1 and each.dtype.kind in "iuOU" and name != "mask"
        ]
    )


def _masked(target: xr.Dataset, table: Settings, coords: Names) -> xr.Dataset:
    layer = open_data(located(table), station=False)
    is_outline = anchored_name(layer) is not None and "var" not in table
    name = None if is_outline else choose_variable(layer, table.get("var"))
    with without_own_warnings(".* lie outside the grid"):
        inside = overlay(target, layer, name, coords, nearest=True).fillna(0) != 0
    own = target.variables.get("mask")
    return target.assign(mask=inside if own is None else (own.fillna(0) != 0) & inside)


def build_target(
    data: xr.Dataset, model: Model | None, settings: Settings, coords: Names, lazy: bool
) -> xr.Dataset:
    """A file's locations, or a grid over the data. A space-time model gets the data's times."""
    options = {name: value for name, value in settings.items() if value is not None}
    mask, covariates = options.pop("mask", None), options.pop("covariates", {})
    if "path" in options:
        target = open_data(located(options), options.pop("chunks", None), station=False)
        covariates = {  # but those that are the target's own variables
            name: table
            for name, table in covariates.items()
            if table["path"] != options["path"] or name != read_covariate(table)[0]
        }
        options = {k: v for k, v in options.items() if k not in ("path", "storage_options")}
        if options and anchored_name(target) is None:
            raise ValueError(f"Give a target file or {' and '.join(sorted(options))}, not both.")
        # With options for a grid, polygons are its mask.
        target = xv.grid(target, **options) if options else _with_identifiers(target)
    else:
        target = xv.grid(options.pop("bounds", data), coords=coords, **options)
    target = _masked(target, mask, coords) if mask else target
    if (
        isinstance(model, SpaceTimeModel)
        and find_time(target) is None
        and (time := find_time(data))
    ):
        target = target.assign_coords(
            time=pd.Index(data[time].values.ravel()).dropna().unique().sort_values()
        )
    steps = {dim: data[dim] for dim in data.indexes if dim == find_time(data)}
    if covariates:  # whose steps are matched with the data's
        own = set(target.variables)
        target = with_covariates(
            target.assign_coords(steps | dict(target.coords)), covariates, coords
        )
        target = target.reset_coords([*covariates])
        used = {dim for each in target.data_vars.values() for dim in each.dims}
        target = target.drop_vars(set(steps) - own - used)
    if not lazy or any(each.chunks for each in target.variables.values()):
        return target
    if "mask" not in target:  # only a data variable can carry chunks
        sizes = find_locations(
            target, coords=coords if set(coords or ()) <= set(target.variables) else None
        ).sizes
        target["mask"] = xr.Variable((), True).set_dims(sizes)
    return target.chunk(
        dict.fromkeys(target["mask"].dims, 256 if target["mask"].ndim > 1 else 65536)
    )


def save_plot(result: xr.Dataset, model: Model | None, path: Location) -> None:
    """Draw the result; where it has more dimensions than a plot can show, the first step."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    result = without_bounds(result)
    if not {"residual", "layout_x", "membership"}.intersection(result.variables):
        places = {
            d
            for name in str(result.attrs.get("spatial_coordinates")).split(", ")
            if name in result
            for d in result[name].dims
        }
        shown = places or {"lag", "azimuth", "time_lag", "variable", "other_variable"}
        if "lag" in result.dims and model is None:  # ellipses need a model
            places, shown = set(), {"lag", "azimuth", "time_lag", "variable", "other_variable"}
        if "vertical_lag" in result.dims:
            shown = {"lag", "vertical_lag"}
        elif len(places) > 2:
            shown = set(str(result.attrs["spatial_coordinates"]).split(", ")[:2])
        extra = [dim for dim in result.dims if dim not in (*shown, "member")]
        result = result.isel(
            dict.fromkeys(extra[(not places and len(result.dims) == 2 and model is None) :], 0)
        )
        result = result.isel(member=0) if result.sizes.get("member") == 1 else result
    xv.plot(result, model)
    with path.guarded(), path.replacing() as scratch:
        plt.savefig(scratch, format=path.suffix[1:], dpi=130)
    plt.close()
