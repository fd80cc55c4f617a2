"""Rasters as Datasets, through GDAL. A band holds one variable at one step, as its name says."""

import itertools
import math
import re
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files.cells import sentinel_numbers
from xvario.files.location import Location
from xvario.files.sentinels import void_value
from xvario.files.side_files import SideFile, read_side_file
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import require, warn
from xvario.runtime.silencing import without_library_warning
from xvario.runtime.types import Attrs

if TYPE_CHECKING:
    from pyproj import CRS
    from rasterio import DatasetReader

# What GDAL's .aux.xml may say that changes the values or their place. Mostly it has statistics.
_TELLING_ELEMENTS = ("SRS", "GeoTransform", "NoDataValue", "Scale", "Offset", "UnitType")
_TIFF_SIGNATURES = (b"II", b"MM")
_WINDOW_SIDE = 512
_SEARCHED_CELLS = 25_000_000  # for voids; about a second of reading


def open_geotiff(
    location: Location, chunks: int | None, missing: tuple[str, ...] = (), crs: "CRS | None" = None
) -> xr.Dataset:
    """Open a GeoTIFF with its side files, lazily in tiles of side `chunks` if that is given.

    GDAL finds side files only on a local disk, so a remote file that depends on them is loaded.
    """
    if location.local:
        _side_files(location, location.local)
        return open_raster(location.local, chunks, missing, crs, driver="GTiff")
    with location.fetched() as copy:
        # An address without the suffix is a service's, which has no files beside its answers.
        sides = _side_files(location, copy) if location.suffix in (".tif", ".tiff") else []
        for side in sides:
            copy.with_name(side.name).write_bytes(side.content)
        if sides or not chunks:
            return open_raster(copy, None, missing, crs, driver="GTiff")
        return open_raster(copy, chunks, missing, crs, lasting=location, driver="GTiff")


def _side_files(location: Location, copy: Path) -> list[SideFile]:
    """Read and check those side files of a TIFF that bear on its values or its place.

    `copy` is the TIFF itself on a local disk.
    """
    with _open(copy, driver="GTiff", georef_sources="INTERNAL") as raster:
        has_transform = not raster.transform.is_identity
        is_placed = has_transform and bool(raster.crs)
        has_nodata = raster.nodata is not None

    sides = [] if has_transform else [_world_file(location)]
    try:
        sides += [_auxiliary_file(location), _mask_file(location)]
    except PermissionError as error:
        # A store that may not be listed also answers so for an absent file, as these mostly are.
        if location.local or not is_placed:
            raise
        if not has_nodata:
            warn(f"{error}. If there is such a file, the gaps that it marks are read as values.")
    return [side for side in sides if side]


def _world_file(location: Location) -> SideFile | None:
    """Read the six numbers that place a plain TIFF, from the first of the files that GDAL tries."""
    for ending in (".tfw", f"{location.suffix}w", ".wld"):
        side = read_side_file(location, ending)
        if side is None:
            continue
        terms = pd.to_numeric(side.content.decode("latin-1").replace(",", ".").split(), "coerce")
        if len(terms) < 6 or np.isnan(terms[:6]).any() or not terms[[0, 2]].any():
            raise ValueError(f"{side.name} is not a world file of six numbers. Replace it.")
        return side
    return None


def _auxiliary_file(location: Location) -> SideFile | None:
    """Read GDAL's .aux.xml, if there is one that holds more than statistics."""
    rasterio = require("rasterio", "raster")
    side = read_side_file(location, f"{location.suffix}.aux.xml")
    if side is None or not side.content.strip():
        return None
    damaged = f"{side.name} is damaged. It may hold the raster's place or its gaps: replace it."
    try:
        root = ElementTree.fromstring(side.content.decode("utf-8", "replace"))
    except ElementTree.ParseError:
        raise ValueError(damaged) from None
    if root.tag != "PAMDataset":
        raise ValueError(damaged)
    system = (root.findtext("SRS") or "").strip()
    if system and not system.startswith(("EPSG:", "+proj")):
        try:
            rasterio.CRS.from_wkt(system)
        except rasterio.errors.CRSError:
            raise ValueError(damaged) from None
    is_telling = any(element.tag in _TELLING_ELEMENTS for element in root.iter())
    return side if is_telling else None


def _mask_file(location: Location) -> SideFile | None:
    """Read the TIFF that marks the valid cells of a raster, if there is one."""
    side = read_side_file(location, f"{location.suffix}.msk")
    if side and not side.content.startswith(_TIFF_SIGNATURES):
        raise ValueError(f"{side.name} is damaged. It marks the raster's gaps: replace it.")
    return side


def _open(path: Path, **options: str) -> "DatasetReader":
    with without_library_warning("Dataset has no geotransform"):  # rioxarray will say so
        return require("rasterio", "raster").open(path, **options)


def open_raster(
    path: Path,
    chunks: int | None,
    missing: tuple[str, ...],
    crs: "CRS | None",
    lasting: Location | None = None,
    **options: str,
) -> xr.Dataset:
    """Make variables of named bands, and one of the others, which is named for the file.

    `missing` are stored values that mark voids. If `path` is a temporary copy, the values come
    from the `lasting` original. `options` are for ``rasterio.open``.
    """
    sentinels = sentinel_numbers(missing)
    with _open(path, **options) as raster:
        if raster.transform.b or raster.transform.d:
            raise ValueError(
                f"{path.name} is rotated. Warp it to north up first, as with gdalwarp."
            )
        descriptions = raster.descriptions
        band_attrs = [_band_attrs(raster, band) for band in raster.indexes]
        _warn_of_voids(raster, path.name, sentinels)

    location = lasting or Location.of(path)
    bands = _open_bands(location, chunks, mask_and_scale=True, **options)
    if sentinels:
        stored = _open_bands(location, chunks, mask_and_scale=False, **options)
        bands = bands.where(~stored.isin(_as_stored(sentinels, stored.dtype)).variable)
    if crs is not None:
        bands = bands.rio.write_crs(crs)
    elif bands.rio.crs is None:
        bands = bands.drop_vars("spatial_ref", errors="ignore")

    steps_by_band: dict[str, dict[int, dict[str, str]]] = defaultdict(dict)
    for band, description in enumerate(descriptions):
        # A description is such as "rain time=2024-01-31 member=3".
        name, *labels = re.split(r" (?=\w+=)", description or path.stem)
        steps_by_band[name][band] = dict(label.split("=", 1) for label in labels)
    variables = {}
    for name, steps in steps_by_band.items():
        layer = bands.isel(band=list(steps)).assign_attrs(band_attrs[min(steps)])
        variables[name] = _over_steps(layer, pd.DataFrame(list(steps.values())))
    return xr.Dataset(variables).drop_encoding()


def _open_bands(location: Location, chunks: int | None, **options: str | bool) -> xr.DataArray:
    rioxarray = require("rioxarray", "raster")
    tiles = {"band": 1, "y": chunks, "x": chunks} if chunks else None
    bands = rioxarray.open_rasterio(location.local or location.open(), chunks=tiles, **options)
    if not is_lazy(bands):
        with bands:
            bands.load()
    return bands.drop_attrs(deep=False)


def _band_attrs(raster: "DatasetReader", band: int) -> Attrs:
    tags = raster.tags(band)
    attrs = {key: tags[key] for key in ("long_name", "standard_name") if key in tags}
    if raster.units[band - 1]:
        attrs["units"] = raster.units[band - 1]
    return attrs


def _as_stored(numbers: list[float], dtype: np.dtype) -> np.ndarray:
    """Round numbers as a raster of single precision has stored them."""
    with np.errstate(over="ignore"):
        return np.array(numbers, dtype if dtype.kind == "f" else np.float64)


def _warn_of_voids(raster: "DatasetReader", name: str, sentinels: list[float]) -> None:
    """Warn of a value that seems to mark voids, and that neither the file nor the user names.

    Of a large raster, only windows that are spread evenly over it are searched.
    """
    rows = range(0, raster.height, _WINDOW_SIDE)
    columns = range(0, raster.width, _WINDOW_SIDE)
    corners = list(itertools.product(raster.indexes, rows, columns))
    cell_count = raster.count * raster.height * raster.width
    searched_count = math.ceil(len(corners) * min(1, _SEARCHED_CELLS / cell_count))

    samples = defaultdict(list)
    for index in np.linspace(0, len(corners) - 1, searched_count).round().astype(int):
        band, row, column = corners[index]
        window = (row, row + _WINDOW_SIDE), (column, column + _WINDOW_SIDE)
        samples[band].append(raster.read(band, window=window, masked=True).compressed())

    for windows in samples.values():
        cells = np.concatenate(windows)
        void = void_value(cells[~np.isin(cells, _as_stored(sentinels, cells.dtype))])
        if void is not None:
            spelt = str(cells.dtype.type(void)).removesuffix(".0")
            warn(
                f"{name} holds {spelt}, which often marks a void, but the file does not say so. "
                f"If it does here, pass missing={spelt}."
            )
            return


def _over_steps(layer: xr.DataArray, steps: pd.DataFrame) -> xr.DataArray:
    """Turn bands into dimensions. `steps` has a row of labels for each band, which must differ."""
    if steps.empty or steps.isna().any(axis=None) or steps.duplicated().any():
        return layer.squeeze("band", drop=True) if layer.sizes["band"] == 1 else layer
    labels = {name: ("band", _parse_labels(column)) for name, column in steps.items()}
    layer = layer.drop_vars("band").assign_coords(labels)
    if len(labels) == 1:
        return layer.swap_dims(band=steps.columns[0])
    return layer.set_index(band=list(labels)).unstack("band").transpose(*labels, ...)


def _parse_labels(labels: pd.Series) -> np.ndarray:
    """Read labels as numbers if all are, else as dates if all are, else as text."""
    numbers = pd.to_numeric(labels, errors="coerce")
    if numbers.notna().all():
        return numbers.to_numpy()
    dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
    return dates.to_numpy() if dates.notna().all() else labels.to_numpy(object)
