"""The sheets of an xlsx workbook, as rows of text like those of any table."""

import datetime

import numpy as np
import pandas as pd

from xvario.files.location import Location
from xvario.files.text import Row
from xvario.runtime.errors import listing, require


def sheet_rows(location: Location, sheet: str | int | None) -> list[Row]:
    """Read the chosen sheet, or else the only one that holds a table."""
    require("openpyxl", "tables")
    try:
        with location.open() as file:
            sheets = pd.read_excel(
                file,
                sheet_name=None if sheet is None else [sheet],
                header=None,
                dtype=object,
                keep_default_na=False,
                engine="openpyxl",
            )
    except (KeyError, OSError) as error:
        raise ValueError("This archive is not an xlsx workbook. Unpack it first.") from error
    filled = {name: table for name, table in sheets.items() if min(table.shape) > 1}
    if len(filled) != 1:
        raise ValueError(
            f"{len(filled)} sheets hold a table: {listing(filled)}. Choose one with sheet=."
        )
    (table,) = filled.values()
    return [
        Row(number, [_as_text(cell) for cell in cells])
        for number, cells in enumerate(table.to_numpy(), 1)
    ]


def _as_text(cell: object) -> str:
    """Spell a typed cell so that its decimal mark, or its day and month, cannot be mistaken."""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.17e}"
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell).strip()
