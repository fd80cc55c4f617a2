"""From columns to dimensions and coordinates."""

import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files import cells
from xvario.files.columns import STATION_NAMES, TIME_NAMES
from xvario.files.header import is_step
from xvario.files.text import opens_comment
from xvario.inputs.coordinates import role
from xvario.inputs.layouts import tabulate
from xvario.runtime.errors import listing, plain, require, warn
from xvario.runtime.types import Array, Foreign

ROW = "_row"

_SENTINELS = [
    -9999,
    -999,
    -99999,
    -999999,
    -9999.9,
    -999.9,
    -99.9,
    -99.99,
    -999.99,
    -999.25,
    -32768,
    -32767,
    9999,
    99999,
    999.9,
]
_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average", "summe", "gesamt")
_OF_STATIONS = ("altitude", "alt", "elevation", "elev", "height")


def warn_of_suspects(arrays: dict[str, Array], warned: set[str]) -> None:
    """Values that are read as they stand, but are unlikely to be observations."""
    for name, values in arrays.items():
        last = values[-1] if values.dtype == object and len(values) else ""
        if plain(last) in _TOTALS and (values == last).sum() == 1:
            warn(
                f"The row {last!r} looks like a summary, but is read as an observation. Delete it."
            )
        if name == next(iter(arrays)) and name not in warned and values.dtype == object:
            marked = next(filter(opens_comment, values), None) if "#" in "".join(values) else None
            if marked:
                warned.add(name)
                warn(f"The row {marked!r} is read as an observation. Delete it if it is none.")
        if name in warned or values.dtype.kind != "f" or plain(name) in STATION_NAMES:
            continue
        ends = np.array([each.reduce(values, initial=np.nan) for each in (np.fmin, np.fmax)])
        if not (np.isin(ends, _SENTINELS) | (np.abs(ends) >= 1e20)).any():
            continue
        suspect = np.isin(values, _SENTINELS) | ((np.abs(values) >= 1e20) & np.isfinite(values))
        others = values[~suspect & ~np.isnan(values)]
        outside = suspect & (
            (values < others.min(initial=np.inf)) | (values > others.max(initial=-np.inf))
        )
        if outside.any():
            warned.add(name)
            value = values[outside][0]
            warn(
                f"Column {name!r} holds {value:g}, which often marks a gap. If it does here, pass "
                f"missing={value:g}."
            )


def _named(
    flat: xr.Dataset, argument: str, given: str | None, usual: tuple[str, ...]
) -> str | None:
    by_plain = {plain(str(name)): str(name) for name in flat.variables}
    if given is not None and plain(given) not in by_plain:
        raise ValueError(
            f"{argument}={given!r} is not a column. They are {listing(flat.variables)}."
        )
    return next(
        (by_plain[each] for each in ([plain(given)] if given else usual) if each in by_plain), None
    )


def _with_time(flat: xr.Dataset, given: str | None) -> tuple[xr.Dataset, str | None]:
    dates = [str(name) for name in flat if flat[name].dtype.kind == "M"]
    name = _named(flat, "time", given, TIME_NAMES[:-1]) or (dates[0] if len(dates) == 1 else None)
    if name and flat[name].dtype.kind == "O" and len(dates) == 1:  # a date, and the hour beside it
        hours = pd.Series(flat[name].values).str.replace(r"^(\d\d?:\d\d)$", r"\1:00", regex=True)
        try:
            stamps = flat[dates[0]].values + pd.to_timedelta(hours).to_numpy()
        except ValueError as error:
            raise ValueError(
                f"Column {name!r} must hold times of day, such as 13:30 ({error})."
            ) from error
        return flat.drop_vars([name, dates[0]]).assign(time=(ROW, stamps)), "time"
    if name and name != "time" and "time" not in flat:
        return flat.rename({name: "time"}), "time"
    return flat, name


def structure(
    flat: xr.Dataset, station: str | bool | None, time: str | None, crs: Foreign
) -> xr.Dataset:
    flat, time = _with_time(flat, time)
    steps = (
        []
        if time
        else [str(name) for name in flat if is_step(str(name)) and flat[name].dtype.kind == "f"]
    )
    roles = {
        str(name): role(name, flat.variables[name]) for name in flat if flat[name].dtype.kind == "f"
    }
    station = (
        None
        if station is False
        else _named(flat, "station", station if isinstance(station, str) else None, STATION_NAMES)
    )
    is_only_value = (
        not set(roles) - {name for name, kind in roles.items() if kind} - {station, time}
    )
    spatial = [name for name, kind in roles.items() if kind and not (kind == "z" and is_only_value)]
    table = _as_series(flat, station, time, spatial) if station and time else None
    if table is None:
        dim = next(name for name in ("point", "row", "record", ROW) if name not in flat.variables)
        table = flat.set_coords([*spatial, *filter(None, [station, time])]).rename_dims({ROW: dim})
    if len(steps) > 1:
        table = _from_wide(table, steps)
    if crs is not None:
        table = table.assign_coords(crs=((), 0, {"crs_wkt": reference(crs).to_wkt()}))
    return table


def reference(crs: Foreign) -> Foreign:
    pyproj = require("pyproj", "crs")
    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"crs={crs!r} is not a coordinate reference system: {error}") from error


def _from_wide(table: xr.Dataset, steps: list[str]) -> xr.Dataset:
    """Columns that are named for years or dates, as the variable ``value`` over time."""
    names = pd.Series(steps, dtype="string", name="the header")
    times = cells.to_dates(names, cells.day_comes_first(names), ())
    series = xr.Variable.concat([table.variables[name] for name in steps], "time").T
    others = sum(each.dtype.kind == "f" for each in table.variables.values()) - len(steps)
    if len(steps) > others:  # a few such columns can be asked for by name too
        table = table.drop_vars(steps)
    name = "value" if "value" not in table.variables else "series"
    return table.assign({name: series}).assign_coords(time=times).sortby("time")


def _numbered(flat: xr.Dataset, station: str, time: str, spatial: list[str]) -> tuple[Array, Array]:
    """Each row's station, as a position among the sorted names; -1 for none.

    Names that differ only in case or Unicode form are one station, if place and time agree.
    """
    codes, names = pd.factorize(flat[station].values)
    spellings, kept = defaultdict(list), names.copy()
    for number, name in enumerate(names if names.dtype == object else ()):
        spellings[" ".join(unicodedata.normalize("NFKC", name).casefold().split())].append(number)
        kept[number] = name or None
    for alike in (each for each in spellings.values() if len(each) > 1):
        rows = np.isin(codes, alike)
        is_one_place = all(pd.Series(flat[name].values[rows]).nunique() <= 1 for name in spatial)
        if is_one_place and pd.Index(flat[time].values[rows]).is_unique:
            kept[alike] = kept[alike[0]]
    ranks, stations = pd.factorize(kept, sort=True)
    return np.append(ranks, -1)[codes], stations


def _for_each_station(values: Array, codes: Array, count: int) -> Array | None:
    """The one value that each station has, gaps aside; None if any has several."""
    is_text = values.dtype == object
    known = np.flatnonzero(values != "" if is_text else ~pd.isna(values))
    own = np.full(count, "" if is_text else np.nan, values.dtype)
    own[codes[known]] = values[known]
    return own if (own[codes[known]] == values[known]).all() else None


def _as_series(flat: xr.Dataset, station: str, time: str, spatial: list[str]) -> xr.Dataset | None:
    """None if no station comes twice, or if they move at most steps."""
    codes, stations = _numbered(flat, station, time, spatial)
    if (nameless := codes < 0).any():
        raise ValueError(
            f"Entry {nameless.argmax() + 1} of the data has no {station!r}. Fill it in, or pass "
            "station=False."
        )
    if len(stations) == len(codes):
        return None
    if (undated := flat[time].isnull().values).any():
        warn(f"{undated.sum()} rows have no {time!r}, and are left out.")
    fixed = {}
    for name in set(flat) - {station, time}:
        if name in spatial or flat[name].dtype.kind == "O" or plain(str(name)) in _OF_STATIONS:
            if (own := _for_each_station(flat[name].values, codes, len(stations))) is not None:
                fixed[name] = ("station", own, flat[name].attrs)
            elif name in spatial:
                places = pd.Series(flat[name].values).groupby(codes).nunique()
                if 2 * (places - 1).sum() < len(codes) - len(stations):
                    continue
                moved = stations[places.argmax()]
                warn(
                    f"Station {moved} has several values of {name!r}, so each row is kept as an "
                    "observation with its own place and time."
                )
                return None
    stations = (
        stations.astype(np.int64)
        if stations.dtype.kind == "f" and not (stations % 1).any()
        else stations
    )
    rest = (
        flat.drop_vars([station, *fixed])
        .set_coords(time)
        .assign_coords(station=np.asarray(stations))
    )
    table = tabulate(
        rest.assign_coords({name: fixed[name] for name in flat if name in fixed}),
        ROW,
        "station",
        codes,
    )
    table = table.set_coords(spatial)
    return table.rename_dims({ROW: "point"}) if ROW in table.dims else table
