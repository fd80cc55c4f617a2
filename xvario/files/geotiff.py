"""Writes cloud-optimised GeoTIFF. A band holds one variable at one step, and its name says which.

Blocks go into a plain tiled file as they are computed. GDAL then copies that into the compressed,
cloud-optimised order. It only logs many failures to write, so both files are checked afterwards.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xvario.files.blocks import computed, pieces_of
from xvario.files.georeference import north_up
from xvario.runtime.errors import listing, require
from xvario.runtime.shared_setting import SharedSetting
from xvario.runtime.types import Array, Attrs

if TYPE_CHECKING:
    from rasterio.io import DatasetReader, DatasetWriter

_MOST_BANDS = 65_535  # TIFF counts them in 16 bits
_LONGEST_TAG = 100_000
_CACHE_BYTES = 64_000_000  # GDAL's default is 5% of the machine's memory
_TILE_SIDES = (256, 128, 64, 32, 16)
_LEAST_OVERVIEW_TILE = 64  # GDAL gives the overviews of smaller tiles a side of 128
_MOST_TILE_BYTES = 16e6  # GDAL holds several copies of a tile

# Attributes that are no tags. The first two are arguments of rasterio's. The others describe the
# file that the input came from, and GDAL or rioxarray would believe them of this one.
_NOT_TAGS = (
    "bidx",
    "ns",
    "Conventions",
    "grid_mapping",
    "AREA_OR_POINT",
    "actual_range",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
)


@contextmanager
def _with_small_cache() -> Iterator[None]:
    """Limit GDAL's cache of blocks. Unlike its other options, this one holds for all threads."""
    environment = require("rasterio.env", "raster")
    before = environment.get_gdal_config("GDAL_CACHEMAX")
    environment.set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
    try:
        yield
    finally:
        environment.set_gdal_config("GDAL_CACHEMAX", before)


_small_cache = SharedSetting(_with_small_cache)


def write_geotiff(dataset: xr.Dataset, path: Path) -> None:
    """Write the variables on a regular grid, in memory that does not grow with their steps."""
    rasterio = require("rasterio", "raster")
    grid = north_up(dataset)
    layers = _layers(grid.dataset, grid.dims)
    bands = _band_numbers(layers)
    height, width = (grid.dataset.sizes[dim] for dim in grid.dims)
    count = sum(numbers.size for numbers in bands.values())
    dtype = np.result_type(np.float32, *(layer.dtype for layer in layers.values()))
    side, interleave = _tiling(max(height, width), count * dtype.itemsize)
    tiles = {"tiled": True, "blockxsize": side, "blockysize": side, "bigtiff": "if_safer"}
    plain = path.with_name(f"{path.stem}.plain")

    with _small_cache, rasterio.Env(GDAL_PAM_ENABLED="NO"):
        _check_crs_is_held(grid.georeference)
        with rasterio.open(
            plain,
            "w",
            driver="GTiff",
            height=height,
            width=width,
            count=count,
            dtype=dtype.name,
            nodata=np.nan,
            interleave="band",
            **tiles,
            **grid.georeference,
        ) as raster:
            raster.update_tags(**_tags(dataset.attrs))
            for name, layer in layers.items():
                _describe_bands(raster, grid.dataset, name, layer, bands[name])
            checksums = _write_bands(raster, layers, bands)
        try:
            _add_overviews(plain)
            require("rasterio.shutil", "raster").copy(
                plain,
                path,
                driver="GTiff",
                copy_src_overviews=True,
                interleave=interleave,
                compress="deflate",
                predictor=3,  # the one for floats
                **tiles,
            )
            _check_written(path, checksums)
        except Exception as error:  # GDAL's errors have no public base class
            raise OSError(
                f"{path.name} could not be written whole ({error}). Is the disk full? It needs "
                "room for an uncompressed copy too. Nothing was replaced."
            ) from error


def _layers(dataset: xr.Dataset, dims: tuple[str, str]) -> dict[str, xr.Variable]:
    """Pick the variables that lie on the grid, with its rows and columns as their last axes."""
    layers = {
        str(name): array.variable.transpose(..., *dims)
        for name, array in dataset.data_vars.items()
        if set(dims) <= set(array.dims)
    }
    not_numeric = [name for name, layer in layers.items() if layer.dtype.kind not in "biuf"]
    if not_numeric:
        raise ValueError(
            f"A GeoTIFF holds numbers, and {listing(not_numeric)} does not. Drop it first."
        )
    return layers


def _band_numbers(layers: dict[str, xr.Variable]) -> dict[str, Array]:
    """Number the bands from 1. Each variable gets an array in the shape of its steps."""
    bands = {}
    count = 0
    for name, layer in layers.items():
        steps = layer.shape[:-2]
        bands[name] = count + 1 + np.arange(math.prod(steps)).reshape(steps)
        count += math.prod(steps)
    if not 0 < count <= _MOST_BANDS:
        raise ValueError(
            f"The result would have {count:,} bands, but a GeoTIFF has 1 to {_MOST_BANDS:,}. "
            "Select some steps, or write .zarr."
        )
    return bands


def _tiling(longest_side: int, bytes_per_cell: int) -> tuple[int, str]:
    """Choose the side of the tiles, and whether a tile holds all bands ("pixel") or one ("band").

    GDAL calls a file cloud-optimised only if its tiles hold all bands, so they shrink as the bands
    grow in number. Where even the smallest would be too large, each band gets its own.
    """
    has_overviews = bool(_overview_factors(longest_side))
    for side in _TILE_SIDES:
        if has_overviews and side < _LEAST_OVERVIEW_TILE:
            break
        if side**2 * bytes_per_cell <= _MOST_TILE_BYTES:
            return side, "pixel"
    covering = [side for side in _TILE_SIDES if side >= longest_side]
    return min(covering, default=_TILE_SIDES[0]), "band"


def _overview_factors(longest_side: int) -> list[int]:
    """List the reductions 2, 4, 8 and so on, until the raster fits in the largest tile."""
    levels = math.ceil(math.log2(longest_side / _TILE_SIDES[0]))
    return [2**level for level in range(1, levels + 1)]


def _check_crs_is_held(georeference: Attrs) -> None:
    """Try the reference system on a file of one cell. GDAL drops one that it cannot store."""
    profile = {"driver": "GTiff", "width": 1, "height": 1, "count": 1, "dtype": "uint8"}
    with require("rasterio", "raster").MemoryFile() as memory:
        memory.open(**profile, **georeference).close()
        with memory.open() as raster:
            is_dropped = georeference["crs"] and not raster.crs
    if is_dropped:
        raise ValueError(
            "A GeoTIFF cannot hold this reference system, such as a rotated pole. Krige onto "
            "longitudes and latitudes, or write .nc."
        )


def _tags(attrs: Attrs) -> dict[str, str]:
    """Turn attributes into tags. An input's statistics would set a GIS's colour scale wrongly."""
    texts = {str(key): str(value) for key, value in attrs.items()}
    return {
        key: text
        for key, text in texts.items()
        if key not in _NOT_TAGS
        and not key.upper().startswith("STATISTICS_")
        and len(text) < _LONGEST_TAG
    }


def _describe_bands(
    raster: "DatasetWriter", dataset: xr.Dataset, name: str, layer: xr.Variable, bands: Array
) -> None:
    """Give a variable's bands its unit, its tags, and names like ``rain time=2024-01-31``."""
    labels = [
        [f"{dim}={label}" for label in dataset[dim].to_index().astype(str)]
        for dim in layer.dims[:-2]
    ]
    tags = _tags(layer.attrs)
    for band, step in zip(bands.ravel().tolist(), itertools.product(*labels), strict=True):
        raster.set_band_description(band, " ".join([name, *step]))
        raster.set_band_unit(band, str(layer.attrs.get("units", "")))
        raster.update_tags(band, **tags)


def _write_bands(
    raster: "DatasetWriter", layers: dict[str, xr.Variable], bands: dict[str, Array]
) -> Array:
    """Compute and write every block, and return the checksum of each band."""
    checksums = np.zeros(raster.count, np.uint64)
    dtype = raster.dtypes[0]
    pieces = [piece for name, layer in layers.items() for piece in pieces_of(name, layer)]
    for piece, values in computed(pieces):
        *steps, rows, columns = piece.region
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        for step, band in np.ndenumerate(bands[piece.name][tuple(steps)]):
            cells = values[step].astype(dtype)[np.newaxis]
            raster.write(cells, [int(band)], window=window)
            checksums[band - 1 : band] += _checksums(cells)
    return checksums


def _checksums(cells: Array) -> Array:
    """Add up the bit patterns in each band of (band, row, column), modulo 2⁶⁴.

    A sum does not depend on how the raster is cut into blocks. A gap counts as 0 and a number as
    its pattern plus 1, so that a lost tile shows whether it is read as gaps or as zeros.
    """
    patterns = cells.view(f"u{cells.itemsize}")
    is_number = ~np.isnan(cells)
    total = patterns.sum(axis=(1, 2), dtype=np.uint64, where=is_number)
    return total + is_number.sum(axis=(1, 2), dtype=np.uint64)


def _add_overviews(path: Path) -> None:
    rasterio = require("rasterio", "raster")
    with rasterio.open(path, "r+") as raster:
        factors = _overview_factors(max(raster.shape))
        if factors:  # of the nearest cell, since a mean of flags would mean nothing
            raster.build_overviews(factors, rasterio.enums.Resampling.nearest)
    _check_tiles_are_stored(path)


def _check_tiles_are_stored(path: Path) -> None:
    """Check that the file reaches to the end of every tile, in the image and in its overviews."""
    rasterio = require("rasterio", "raster")
    file_size = path.stat().st_size
    with rasterio.open(path) as raster:
        if not all(raster.descriptions):
            raise OSError("the names of its bands are missing")
        overviews = range(len(_overview_factors(max(raster.shape))))
    for level in (None, *overviews):
        with rasterio.open(path, overview_level=level) as raster:
            tiles = [f"{column}_{row}" for (row, column), _ in raster.block_windows(1)]
            for band, tile in itertools.product(_separate_bands(raster), tiles):
                start = raster.get_tag_item(f"BLOCK_OFFSET_{tile}", "TIFF", bidx=band)
                length = raster.get_tag_item(f"BLOCK_SIZE_{tile}", "TIFF", bidx=band)
                if not start or not length or int(start) + int(length) > file_size:
                    raise OSError("some of its tiles are missing")


def _separate_bands(raster: "DatasetReader") -> tuple[int, ...]:
    """List the bands that have tiles of their own. If all share them, that is the first alone."""
    is_shared = raster.tags(ns="IMAGE_STRUCTURE").get("INTERLEAVE") == "PIXEL"
    return raster.indexes[:1] if is_shared else raster.indexes


def _check_written(path: Path, checksums: Array) -> None:
    """Read the finished file tile by tile, and compare the checksum of each band."""
    _check_tiles_are_stored(path)
    read_back = np.zeros_like(checksums)
    with require("rasterio", "raster").open(path) as raster:
        bands_at_once = raster.count // len(_separate_bands(raster))
        for first in range(0, raster.count, bands_at_once):
            bands = slice(first, first + bands_at_once)
            for _, window in raster.block_windows(1):
                read_back[bands] += _checksums(raster.read(raster.indexes[bands], window=window))
    if not np.array_equal(read_back, checksums):
        raise OSError("it does not hold the values that were written")
