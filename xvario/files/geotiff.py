"""Cloud-optimised GeoTIFF. A band holds one variable at one step, and its name says which."""

from pathlib import Path

import numpy as np
import xarray as xr

from xvario.files.blocks import computed, pieces_of
from xvario.geometry.lattice import Lattice, find_lattice
from xvario.inputs.coordinates import Locations, recorded_locations, reference_system
from xvario.inputs.crs import native_per_unit, parse_crs
from xvario.runtime.errors import listing, require, warn
from xvario.runtime.types import Attrs, Foreign

_TILE = 256
_MOST_BANDS = 65_535
_LONGEST_TAG = 100_000


def write_geotiff(dataset: xr.Dataset, path: Path) -> None:
    """Blocks go into a plain tiled file, which GDAL then copies into the cloud-optimised order."""
    rasterio = require("rasterio", "raster")
    locations = recorded_locations(dataset).horizontal()
    if not locations.is_rectilinear or len(locations.dims) != 2:
        raise ValueError("A GeoTIFF holds a grid. Write points and polygons to .gpkg or .parquet.")
    east, north = (axis.dims[0] for axis in locations.coordinates)
    across, down = _lattices(locations)
    order = {east: across.step < 0, north: down.step > 0}  # west to east, and north to south
    dataset = dataset.isel({dim: slice(None, None, -1) for dim, turn in order.items() if turn})
    layers = {
        str(name): each.variable.transpose(..., north, east)
        for name, each in dataset.data_vars.items()
        if {east, north} <= set(each.dims)
    }
    if text := [name for name, each in layers.items() if each.dtype.kind not in "biuf"]:
        raise ValueError(f"A GeoTIFF holds numbers, and {listing(text)} does not. Drop it first.")
    counts = [int(np.prod(each.shape[:-2])) for each in layers.values()]
    if not 0 < sum(counts) <= _MOST_BANDS:
        raise ValueError(
            f"The result would have {sum(counts):,} bands, but a GeoTIFF has 1 to "
            f"{_MOST_BANDS:,}. Select some steps, or write .zarr."
        )
    numbers = {
        name: first + 1 + np.arange(count).reshape(each.shape[:-2])
        for (name, each), count, first in zip(
            layers.items(), counts, np.cumsum([0, *counts]), strict=False
        )
    }
    dtype = np.result_type(np.float32, *(each.dtype for each in layers.values()))
    plain = path.with_name("plain.tiff" if path.name != "plain.tiff" else "plain.tif")
    profile = {
        "width": dataset.sizes[east], "height": dataset.sizes[north], "count": sum(counts),
        "dtype": dtype.name, "nodata": np.nan, "tiled": True, "blockxsize": _TILE,
        "blockysize": _TILE, "interleave": "band", "bigtiff": "if_safer", "sparse_ok": True,
    }  # fmt: skip
    placing = _georeference(locations, across, down)
    with rasterio.Env(GDAL_PAM_ENABLED="NO", GDAL_CACHEMAX=128_000_000):
        with rasterio.open(plain, "w", driver="GTiff", **profile, **placing) as raster:
            raster.update_tags(**_tags(dataset.attrs))
            for name, layer in layers.items():
                _describe(raster, dataset, name, layer, numbers[name])
        with rasterio.open(plain, "r+") as raster:
            if placing["crs"] and not raster.crs:
                raise ValueError(
                    "A GeoTIFF cannot hold this reference system, such as a rotated pole. Krige "
                    "onto longitudes and latitudes, or write .nc."
                )
            pieces = [piece for name, each in layers.items() for piece in pieces_of(name, each)]
            for piece, values in computed(pieces):
                *steps, rows, columns = piece.region
                raster.write(
                    values.astype(dtype, copy=False).reshape(-1, *values.shape[-2:]),
                    np.ravel(numbers[piece.name][tuple(steps)]).tolist(),
                    window=((rows.start, rows.stop), (columns.start, columns.stop)),
                )
        require("rasterio.shutil", "raster").copy(
            plain, path, driver="COG", compress="deflate", predictor="yes", blocksize=_TILE,
            bigtiff="if_safer", resampling="nearest",  # a mean of flags would mean nothing
        )  # fmt: skip


def _lattices(locations: Locations) -> list[Lattice]:
    axes = zip(locations.coordinates, locations.space.periods, strict=True)
    found = [find_lattice(axis.values, period) for axis, period in axes]
    if not all(found):
        raise ValueError(
            "A GeoTIFF needs evenly spaced coordinates, with two or more along each axis. Krige "
            "onto xv.grid(...), or write .nc."
        )
    return [each for each in found if each]


def _georeference(locations: Locations, across: Lattice, down: Lattice) -> Attrs:
    """Coordinates are the centres of cells, and the transform starts at a corner."""
    system = reference_system(locations)
    if system and locations.mapping and locations.mapping.kind == locations.space.kind:
        system = locations.mapping.attrs  # which may name another datum than WGS 84
    crs = system and parse_crs(system)
    if not crs:
        warn(
            "The result has no reference system, so a GIS cannot place it. Give the data one, as "
            "with crs= in open_table."
        )
    scale = native_per_unit(crs, locations.space.units) if crs else 1.0
    width, height = abs(across.step), abs(down.step)
    west = across.values[-1 if across.step < 0 else 0] - width / 2
    terms = np.array([width, 0, west, 0, -height, down.values.max() + height / 2]) * scale
    return {"crs": crs and crs.to_wkt(), "transform": require("rasterio", "raster").Affine(*terms)}


def _tags(attrs: Attrs) -> dict[str, str]:
    texts = {str(key): str(value) for key, value in attrs.items() if key != "grid_mapping"}
    return {
        key: text
        for key, text in texts.items()
        if len(text) < _LONGEST_TAG and key not in ("bidx", "ns", "Conventions")
    }


def _describe(
    raster: Foreign, dataset: xr.Dataset, name: str, layer: xr.Variable, numbers: np.ndarray
) -> None:
    """Names such as ``rain time=2024-01-31 member=3``."""
    labels = [dataset[dim].to_index().astype(str) for dim in layer.dims[:-2]]
    for index in np.ndindex(numbers.shape):
        steps = [f"{d}={own[i]}" for d, own, i in zip(layer.dims, labels, index, strict=False)]
        band = int(numbers[index])
        raster.set_band_description(band, " ".join([name, *steps]))
        raster.set_band_unit(band, str(layer.attrs.get("units", "")))
        raster.update_tags(band, **_tags(layer.attrs))
