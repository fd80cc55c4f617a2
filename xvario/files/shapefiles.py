"""Shapefiles: geometries in .shp, their index in .shx, columns in .dbf and a system in .prj."""

import struct
import tempfile
import zipfile
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from xvario.files.location import Location
from xvario.files.side_files import SideFile, check_projection_was_read, read_side_file
from xvario.runtime.errors import listing, require, warn

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_SIGNATURE = b"\x00\x00\x27\x0a"
_ENDINGS = (".shx", ".dbf", ".prj", ".cpg")
_INDEX_HEADER_BYTES = 100
_INDEX_RECORD_BYTES = 8
# A dBASE file starts with its version and date, and then the number of records, the length of the
# header and the length of a record.
_DBASE_HEADER = struct.Struct("<4xIHH")


def read_shapefile(location: Location, *, needs_crs: bool) -> "GeoDataFrame":
    """Read a shapefile with its side files. Without `needs_crs`, the .prj is left alone."""
    sides = {}
    for ending in _ENDINGS:
        if ending == ".prj" and not needs_crs:
            continue
        try:
            side = read_side_file(location, ending)
        except PermissionError as error:  # which some servers also answer for an absent file
            if ending != ".cpg":
                raise
            warn(f"{error}. If there is such a file, letters with accents may be wrong.")
            continue
        if side:
            sides[ending] = side
    with location.fetched() as path:
        shapes = path.read_bytes()
    return _read_parts(location.name, shapes, sides)


def zipped_shapefiles(location: Location) -> list[str]:
    """List the shapefiles in a zip archive, by their paths within it."""
    with location.open() as file, zipfile.ZipFile(file) as archive:
        members = archive.namelist()
    return [
        member
        for member in members
        if member.lower().endswith(".shp") and not member.startswith("__MACOSX/")
    ]


def read_zipped_shapefile(
    location: Location, layer: str | int | None, *, needs_crs: bool
) -> "GeoDataFrame":
    """Read the only shapefile of a local archive, or the one with the name or position `layer`."""
    members = zipped_shapefiles(location)
    names = [PurePosixPath(member).stem for member in members]
    chosen = [
        member
        for position, (member, name) in enumerate(zip(members, names, strict=True))
        if layer in (None, position, name, member)
    ]
    if len(chosen) != 1:
        raise ValueError(
            f"{location.name} has the layers {listing(names)}. Choose one with sheet=."
        )

    main = PurePosixPath(chosen[0])
    sides = {}
    with location.open() as file, zipfile.ZipFile(file) as archive:
        shapes = archive.read(chosen[0])
        for member in archive.namelist():
            path = PurePosixPath(member)
            if path.with_suffix("") == main.with_suffix("") and path.suffix.lower() in _ENDINGS:
                sides[path.suffix.lower()] = SideFile(path.name, archive.read(member))
    if not needs_crs:
        sides.pop(".prj", None)
    return _read_parts(main.name, shapes, sides)


def _read_parts(name: str, shapes: bytes, sides: dict[str, SideFile]) -> "GeoDataFrame":
    """Check the parts of the shapefile `name`, and give GDAL a folder that holds just those."""
    geopandas = require("geopandas", "shapes")
    if not shapes.startswith(_SIGNATURE):
        raise ValueError(f"{name} is not the kind of file that its suffix says.")
    stated_bytes = 2 * int.from_bytes(shapes[24:28], "big")  # the header counts words of 16 bits
    if len(shapes) < stated_bytes:
        raise ValueError(f"{name} is cut short. Copy or download it again.")
    if ".shx" not in sides:
        raise ValueError(f"{name} cannot be read without its index, the .shx file beside it.")
    if ".dbf" in sides:
        shape_count = (len(sides[".shx"].content) - _INDEX_HEADER_BYTES) // _INDEX_RECORD_BYTES
        _check_columns(sides[".dbf"], shape_count)

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "layer.shp")
        path.write_bytes(shapes)
        for ending, side in sides.items():
            path.with_suffix(ending).write_bytes(side.content)
        try:
            frame = geopandas.read_file(path)
        except RuntimeError as error:  # as GDAL's errors are
            if type(error).__name__ == "CRSError":  # that of pyogrio or of pyproj
                check_projection_was_read(sides.get(".prj"), crs=None)
            cause = str(error).replace(str(path.with_suffix("")), PurePosixPath(name).stem)
            raise ValueError(f"{name} cannot be read: {cause}") from None
    check_projection_was_read(sides.get(".prj"), frame.crs)
    return frame


def _check_columns(table: SideFile, shape_count: int) -> None:
    """Refuse a .dbf that is damaged, or that belongs to another version of the shapes."""
    damaged = f"{table.name} is damaged or cut short. Copy or download it again."
    if len(table.content) < _DBASE_HEADER.size:
        raise ValueError(damaged)
    record_count, header_bytes, record_bytes = _DBASE_HEADER.unpack_from(table.content)
    if not record_bytes or len(table.content) < header_bytes + record_count * record_bytes:
        raise ValueError(damaged)
    if record_count != shape_count:
        raise ValueError(
            f"{table.name} has {record_count} rows, but there are {shape_count} shapes. Copy all "
            "parts of the shapefile again."
        )
