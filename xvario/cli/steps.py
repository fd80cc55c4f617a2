"""The steps of an analysis from plain values, as both commands and job files give them."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import dask
import pandas as pd
import xarray as xr

import xvario as xv
from xvario.files.writing import replacing
from xvario.inputs.coordinates import Names, find_locations
from xvario.inputs.field import choose_variable
from xvario.inputs.geometries import anchored_name
from xvario.inputs.layouts import as_dataset
from xvario.inputs.times import find_time
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.errors import as_list, require
from xvario.runtime.types import Attrs

Settings = Attrs

_LOADED_BYTES = 200e6
_VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson")
_NETCDF_SIGNATURES = (b"CDF", b"\x89HD")

# In plain data, a table of arguments stands for the option object of its key.
_OPTION_OBJECTS: dict[str, type] = {
    "bins": xv.Bins, "time_lags": xv.Bins, "direction": xv.Direction, "estimator": xv.Estimator,
    "neighbors": xv.Neighborhood, "block": xv.Block, "vertical_lags": xv.Bins, "window": xv.Window,
    "zones": xv.Zones, "collocated": xv.Collocated, "trend": xv.Slopes,
}  # fmt: skip


def named_file(value: object) -> Path | None:
    return Path(value) if isinstance(value, str) and "." in value and Path(value).exists() else None


def file_tables(settings: Settings) -> Iterator[Attrs]:
    """The tables, at any depth, that name a file with ``path``."""
    for value in settings.values():
        if isinstance(value, dict):
            yield from [value] if "path" in value else file_tables(value)


def _read_argument(name: str, table: Settings, var: str | None) -> object:
    """``var`` chooses a variable of the file, or the column that labels its polygons."""
    path, chosen = Path(table["path"]), table.get("var")
    if name == "choice":
        return xv.Choice.from_json(path.read_bytes())
    if name == "zones":
        polygons = require("geopandas", "shapes").read_file(path)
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


def open_data(path: Path, chunks: int | None = None, **table: Any) -> xr.Dataset:
    """A Zarr store, netCDF files or a table. Large ones stay on disk, and `chunks` makes any."""
    if not path.exists():
        if matches := sorted(path.parent.glob(path.name)):
            return xr.open_mfdataset(
                matches, data_vars="minimal", coords="minimal", compat="override"
            )
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    if path.suffix.lower() in _VECTOR_SUFFIXES:
        return as_dataset(require("geopandas", "shapes").read_file(path))
    if path.is_dir() and path.suffix != ".parquet":
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise ValueError(f"{path} is a folder, but not a finished Zarr store.")
        dataset = xr.open_zarr(path, consolidated=False)
    elif path.is_file() and _signature(path) in _NETCDF_SIGNATURES:
        dataset = xr.open_dataset(
            path, engine="netcdf4", chunks="auto" if path.stat().st_size > _LOADED_BYTES else None
        )
    else:
        return xv.open_table(
            path, chunks=chunks, **{k: v for k, v in table.items() if v not in (None, ())}
        )
    return (
        dataset.chunk(chunks)
        if chunks
        else dataset.load()
        if dataset.nbytes <= _LOADED_BYTES
        else dataset
    )


def _signature(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(3)


def read_model(path: Path) -> Model:
    if path.stat().st_size > 50e6:
        raise ValueError(f"{path} is too large to be a model.")
    return xv.model_from_json(path.read_bytes())


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def build_target(
    data: xr.Dataset, model: Model | None, settings: Settings, coords: Names, lazy: bool
) -> xr.Dataset:
    """A file's locations, or a grid over the data. A space-time model gets the data's times."""
    options = {name: value for name, value in settings.items() if value is not None}
    if "path" in options:
        target = open_data(Path(options.pop("path")), options.pop("chunks", None), station=False)
        if options and anchored_name(target) is None:
            raise ValueError(f"Give a target file or {' and '.join(sorted(options))}, not both.")
        target = xv.grid(target, **options) if options else target  # polygons are then a mask
    else:
        target = xv.grid(options.pop("bounds", data), coords=coords, **options)
    if (
        isinstance(model, SpaceTimeModel)
        and find_time(target) is None
        and (time := find_time(data))
    ):
        target = target.assign_coords(
            time=pd.Index(data[time].values.ravel()).dropna().unique().sort_values()
        )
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


def save_plot(result: xr.Dataset, model: Model | None, path: Path) -> None:
    """Draw the result; where it has more dimensions than a plot can show, the first step."""
    import matplotlib

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    if "residual" not in result:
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
    with replacing(path) as scratch:
        plt.savefig(scratch, format=path.suffix[1:], dpi=130)
    plt.close()


def files_of(path: Path) -> list[Path]:
    if not path.exists():
        return sorted(path.parent.glob(path.name))
    return sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]


def checksum(path: Path) -> str:
    """SHA-256 of a file; for several, of their names and checksums."""
    digests = {}
    for each in files_of(path):
        with each.open("rb") as file:
            digests[each.relative_to(path if path.is_dir() else path.parent).as_posix()] = (
                hashlib.file_digest(file, "sha256").hexdigest()
            )
    return (
        digests[path.name]
        if path.is_file()
        else hashlib.sha256(json.dumps(digests).encode()).hexdigest()
    )


def fingerprint(settings: object, paths: list[Path]) -> str:
    """What must be unchanged for a job to resume. Inputs are judged by size and date."""
    stamps = [
        (each.name, each.stat().st_size, each.stat().st_mtime_ns)
        for path in paths
        for each in files_of(path)
    ]
    return str(
        dask.base.tokenize(
            json.dumps(settings, default=str, sort_keys=True), stamps, xv.__version__
        )
    )
