"""Any file that xvario reads, by its content or its suffix."""

import contextlib
from typing import Any

import xarray as xr

from xvario.files import vectors
from xvario.files.location import Location
from xvario.files.rasters import open_geotiff
from xvario.files.tables import open_table
from xvario.runtime.errors import require
from xvario.runtime.silencing import without_library_warning

_LOADED_BYTES = 200e6
_NETCDF_SIGNATURES = (b"CDF", b"\x89HD")
_TIFF_SIGNATURES = (b"II*", b"II+", b"MM\x00")
_CONCATENATION: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}


def open_data(
    location: Location, chunks: int | None = None, *, loads: bool = True, **table: Any
) -> xr.Dataset:
    """It `loads` small data, unless they are to have `chunks`. `table` is for `open_table`."""
    with location.guarded():
        if _is_zarr(location):
            dataset = _open_zarr(location)
        elif not location.exists():
            return _open_several(location)
        elif not location.is_file() and location.suffix != ".parquet":
            raise ValueError(f"{location} is a folder, but not a finished Zarr store.")
        elif (start := location.read(3) if location.is_file() else b"") in _NETCDF_SIGNATURES:
            dataset = _open_netcdf(location)
        elif start in _TIFF_SIGNATURES:
            dataset = open_geotiff(location, 2048 if location.size() > _LOADED_BYTES / 20 else None)
        else:
            given = {key: value for key, value in table.items() if value not in (None, ())}
            return open_table(location, chunks=chunks, **given)  # type: ignore[arg-type]
        if chunks:
            return dataset.chunk(chunks)
        return dataset.load() if loads and dataset.nbytes <= _LOADED_BYTES else dataset


def _is_zarr(location: Location) -> bool:
    if location.suffix in vectors.SUFFIXES or (location.is_web and location.suffix != ".zarr"):
        return False
    return any((location / name).is_file() for name in ("zarr.json", ".zgroup"))


def _open_zarr(location: Location) -> xr.Dataset:
    """The root's copy of the metadata may be stale, so it serves only where nothing else does.

    That is on a web server, which lists nothing, and while steps are being appended.
    """
    options = None if location.local else location._settings()
    with without_library_warning("Object at .* is not recognized"), contextlib.suppress(ValueError):
        if not location.is_web:
            return xr.open_zarr(location.address, consolidated=False, storage_options=options)
    return xr.open_zarr(location.address, storage_options=options)


def _open_netcdf(location: Location) -> xr.Dataset:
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
    return xr.open_mfdataset([each.local or each.open() for each in matches], **_CONCATENATION)  # type: ignore[arg-type,misc]
