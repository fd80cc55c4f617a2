"""The files that lie beside a shapefile or a raster, and hold its attributes or its place.

GDAL takes a side file that it cannot read for an absent one, and goes on without the reference
system or the columns. So these files are looked at here first, and only "no such file" is absence.
"""

from pathlib import PurePosixPath
from typing import NamedTuple

from xvario.files.location import Location

# The suffixes of the side files of a raster.
RASTER_SIDE_SUFFIXES = (".prj", ".tfw", ".tifw", ".tiffw", ".wld", ".xml", ".msk", ".ovr")

_ARCGIS_UNKNOWN = b"{B286C06B-0879-11D2-AACA-00C04FA33C20}"  # its .prj for "no reference system"


class SideFile(NamedTuple):
    name: str
    content: bytes


def read_side_file(main: Location, ending: str) -> SideFile | None:
    """Read the file named as `main` with `ending` for its suffix. None if there is no such file.

    A name in capitals, as from DOS, is found too. Any other failure raises `OSError`.
    """
    name = PurePosixPath(main.name.removesuffix(".gz"))
    spellings = [ending, ending.upper()]
    if name.suffix.isupper():
        spellings = [ending.upper(), ending.replace(name.suffix.lower(), name.suffix), ending]

    for spelling in dict.fromkeys(spellings):
        side = main.sibling(name.stem + spelling)
        try:
            with side.guarded(), side.fetched() as path:
                return SideFile(side.name, path.read_bytes())
        except OSError as error:
            is_broken_link = side.local is not None and side.local.is_symlink()
            if isinstance(error, FileNotFoundError) and not is_broken_link:
                continue
            kind = PermissionError if isinstance(error, PermissionError) else OSError
            raise kind(f"{side.name}, a part of {main.name}, cannot be read: {error}") from None
    return None


def check_projection_was_read(projection: SideFile | None, crs: object) -> None:
    """Refuse a .prj from which GDAL got no `crs`, unless it says that there is none."""
    if crs or projection is None or projection.content.strip() in (b"", _ARCGIS_UNKNOWN):
        return
    raise ValueError(
        f"{projection.name} does not describe a reference system. Replace it, or name the system "
        "with crs=."
    )
