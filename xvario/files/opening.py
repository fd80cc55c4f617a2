"""Any file that xvario reads, by its content or its suffix."""

import contextlib
from typing import Any

import xarray as xr

from xvario.files import parquet, vectors
from xvario.files.location import Location
from xvario.files.rasters import open_geotiff
from xvario.files.tables import gap_spellings, open_table, parse_given_crs
from xvario.runtime.errors import require, warn
from xvario.runtime.silencing import without_library_warning

_LOADED_BYTES = 200e6
_LOADED_TIFF_BYTES = _LOADED_BYTES / 20  # it may be compressed that much
_TILE_SIDE = 2048
_NETCDF_SIGNATURES = (b"CDF", b"\x89HD")
_TIFF_SIGNATURES = (b"II*", b"II+", b"MM\x00")
_CONCATENATION: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}


def open_data(
    location: Location, chunks: int | None = None, *, loads: bool = True, **table: Any
) -> xr.Dataset:
    """Open Zarr, netCDF, a GeoTIFF, a table, or the netCDF files that match a pattern.

    Small data are loaded, unless `loads` is false or they are to have `chunks`. `table` holds
    arguments of `open_table`, of which ``missing`` and ``crs`` also apply to a GeoTIFF.
    """
    options = {key: value for key, value in table.items() if value not in (None, ())}
    with location.guarded():
        if _is_zarr(location):
            dataset = _open_zarr(location)
        elif not location.exists():
            dataset = _open_several(location)
            loads = False
        else:
            signature = _signature(location)
            if signature in _NETCDF_SIGNATURES:
                dataset = _open_netcdf(location)
            elif signature in _TIFF_SIGNATURES:
                tile_side = _TILE_SIDE if location.size() > _LOADED_TIFF_BYTES else None
                missing = gap_spellings(options.pop("missing", ()))
                crs = parse_given_crs(options.pop("crs", None))
                dataset = open_geotiff(location, tile_side, missing, crs)
            else:
                return open_table(location, chunks=chunks, **options)  # type: ignore[arg-type]
        for name, value in options.items():
            if (name, value) != ("station", False):  # which asks for the data as they are
                warn(f"{name}= has no effect on {location.name}, which is not a table.")
        if chunks:
            return dataset.chunk(chunks)
        return dataset.load() if loads and dataset.nbytes <= _LOADED_BYTES else dataset


def _signature(location: Location) -> bytes:
    """Read the first bytes of a file. A folder has none, and must hold Parquet."""
    if location.is_file():
        return location.read(3)
    if not parquet.is_folder_of_parts(location):
        raise ValueError(f"{location} is a folder, but not a finished Zarr store.")
    return b""


def _is_zarr(location: Location) -> bool:
    if location.suffix in vectors.SUFFIXES or (location.is_web and location.suffix != ".zarr"):
        return False
    if location.suffix != ".zarr" and location.is_file():  # a key that may not list sees no more
        return False
    return any((location / name).is_file() for name in ("zarr.json", ".zgroup"))


def _open_zarr(location: Location) -> xr.Dataset:
    """Open a store by the metadata of its arrays, because the root's copy may be stale.

    The copy serves only where nothing else does: on a web server, which lists nothing, and while
    steps are being appended.
    """
    options = None if location.local else location._settings()
    with without_library_warning("Object at .* is not recognized"), contextlib.suppress(ValueError):
        if not location.is_web:
            return xr.open_zarr(location.address, consolidated=False, storage_options=options)
    return xr.open_zarr(location.address, storage_options=options)


def _open_netcdf(location: Location) -> xr.Dataset:
    """Open a large file lazily. A small remote one is downloaded, which takes one request."""
    is_large = location.size() > _LOADED_BYTES
    if location.local:
        chunks = "auto" if is_large else None
        return xr.open_dataset(location.local, engine="netcdf4", chunks=chunks)
    if is_large:
        require("h5netcdf", "cloud")
        return xr.open_dataset(location.open(), chunks="auto")  # type: ignore[arg-type]
    with location.fetched() as path:
        return xr.load_dataset(path, engine="netcdf4")


def _open_several(pattern: Location) -> xr.Dataset:
    matches = pattern.matches()
    if not matches:
        raise FileNotFoundError(f"There is no file {str(pattern)!r}.")
    files = [match.local or match.open() for match in matches]
    return xr.open_mfdataset(files, **_CONCATENATION)  # type: ignore[arg-type]
