"""ESRI's ASCII grid: lines such as ``ncols 480``, and then the cells from the north-west on.

GDAL reads it, but takes a word among the cells for 0, ignores surplus cells, and puts a grid whose
corner it cannot read at the origin. So it is given a copy that has been checked.
"""

import itertools
import re
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

import xarray as xr

from xvario.files.location import Location
from xvario.files.rasters import open_raster
from xvario.files.side_files import check_projection_was_read, read_side_file
from xvario.files.text import TextFile

if TYPE_CHECKING:
    from pyproj import CRS

_NUMBER = r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[-+]?[0-9]+)?|-?nan"
_CELL = re.compile(_NUMBER)
_ROW = re.compile(rf"(?:\s*(?:{_NUMBER})(?!\S))*\s*")
_ENTRY = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?)\s+(\S+)\s*"
)
_DEFAULT_NODATA = "-9999"  # as the format lays down
_OTHER_GRIDS = {"dsaa": "a Surfer grid", "north:": "a GRASS grid"}


def is_ascii_grid(lines: Sequence[str]) -> bool:
    """Recognise an ESRI grid by its first lines, and refuse the text grids of other programs."""
    first_word = lines[0].lower().split()[:1] if lines else []
    if first_word and first_word[0] in _OTHER_GRIDS:
        raise ValueError(
            f"This is {_OTHER_GRIDS[first_word[0]]}, and no table. Convert it to GeoTIFF, as with "
            "gdal_translate."
        )
    entries, _ = _header(lines)
    return {"ncols", "nrows"} <= entries.keys()


def open_ascii_grid(
    file: TextFile, source: Location, missing: tuple[str, ...], crs: "CRS | None"
) -> xr.Dataset:
    """Read the grid in `file`, with the reference system in the .prj that lies beside `source`."""
    entries, header_length = _header(file.head())
    _check_header(entries)
    entries.setdefault("nodata_value", _DEFAULT_NODATA)
    projection = read_side_file(source, ".prj") if crs is None else None

    with tempfile.TemporaryDirectory() as folder:
        stem = Path(source.name.removesuffix(".gz")).stem
        path = Path(folder, f"{stem}.asc")
        with file.open() as lines, path.open("w", encoding="ascii") as copy:
            copy.writelines(f"{key} {value}\n" for key, value in entries.items())
            body = itertools.islice(enumerate(lines, 1), header_length, None)
            cell_count = _copy_cells(body, copy)
        if cell_count != int(entries["nrows"]) * int(entries["ncols"]):
            raise ValueError(
                f"The grid has {cell_count:,} cells, but its header says {entries['nrows']} rows "
                f"of {entries['ncols']}. It may be cut short."
            )
        if projection:
            path.with_suffix(".prj").write_bytes(projection.content)
        # By default, GDAL would guess the type from the first cells, and keep only seven digits.
        grid = open_raster(path, None, missing, crs, driver="AAIGrid", DATATYPE="Float64")
    check_projection_was_read(projection, "spatial_ref" in grid.coords)
    return grid


def _header(lines: Sequence[str]) -> tuple[dict[str, str], int]:
    """Read the entries at the top, in any order and case, and count the lines that they take."""
    entries = {}
    length = 0
    for line in lines:
        entry = _ENTRY.fullmatch(line.lower())
        if entry:
            key = "nodata_value" if entry[1] == "nodata" else entry[1]
            entries[key] = entry[2].replace(",", ".")
        elif line.strip():
            break
        length += 1
    return entries, length


def _check_header(entries: dict[str, str]) -> None:
    for key, value in entries.items():
        is_count = key in ("ncols", "nrows")
        is_valid = value.isdecimal() if is_count else _CELL.fullmatch(value)
        if not is_valid or ("nan" in value and key != "nodata_value"):
            raise ValueError(f"The grid's {key} is {value!r}, which is not valid. Correct it.")
    keys = entries.keys()
    if not ({"xllcorner", "yllcorner"} <= keys or {"xllcenter", "yllcenter"} <= keys):
        raise ValueError(
            "The grid's header needs xllcorner and yllcorner, or else xllcenter and yllcenter."
        )
    if "cellsize" not in keys and not {"dx", "dy"} <= keys:
        raise ValueError("The grid's header needs cellsize, or else dx and dy.")


def _copy_cells(lines: Iterable[tuple[int, str]], copy: IO[str]) -> int:
    """Copy numbered lines of cells, which must be numbers, and count the cells."""
    count = 0
    for number, line in lines:
        line = line.lower().replace("\x1a", "")
        cells = line.split()
        if not _ROW.fullmatch(line):
            word = next(cell for cell in cells if not _CELL.fullmatch(cell))
            raise ValueError(f"Row {number} holds {word!r:.40}, which is not a number. Correct it.")
        count += len(cells)
        copy.write(" " + " ".join(cells).replace(",", ".") + "\n")
    return count
