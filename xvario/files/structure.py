"""From columns to dimensions and coordinates."""

import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from xvario.files import cells
from xvario.files.columns import STATION_NAMES, TIME_AXIS_NAMES, as_duration
from xvario.files.header import is_step
from xvario.files.sentinels import outlying_sentinel
from xvario.files.text import opens_comment
from xvario.inputs.coordinates import role
from xvario.inputs.layouts import tabulate
from xvario.runtime.errors import listing, plain, warn
from xvario.runtime.types import Array

ROW = "_row"

_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average", "summe", "gesamt")
_HEIGHT_NAMES = ("altitude", "alt", "elevation", "elev", "height")


def warn_of_suspects(arrays: dict[str, Array], warned: set[str]) -> None:
    """Warn of values that are read as they stand, but are unlikely to be observations.

    `warned` gathers the columns that have had a warning, so that later chunks do not repeat it.
    """
    for index, (name, values) in enumerate(arrays.items()):
        if values.dtype == object:
            _warn_of_total(values)
        if name in warned:
            continue

        if values.dtype == object and index == 0 and "#" in "".join(values):
            label = next(filter(opens_comment, values), None)
            if label:
                warned.add(name)
                warn(f"The row {label!r} is read as an observation. Delete it if it is none.")
        elif values.dtype.kind == "f" and plain(name) not in STATION_NAMES:
            sentinel = outlying_sentinel(values)
            if sentinel is not None:
                warned.add(name)
                warn(
                    f"Column {name!r} holds {sentinel:g}, which often marks a gap. If it does "
                    f"here, pass missing={sentinel:g}."
                )


def _warn_of_total(labels: Array) -> None:
    last = labels[-1] if len(labels) else ""
    if plain(last) in _TOTALS and (labels == last).sum() == 1:
        warn(f"The row {last!r} looks like a summary, but is read as an observation. Delete it.")


def structure(flat: xr.Dataset, station: str | bool | None, time: str | None) -> xr.Dataset:
    """Arrange columns along `ROW` as ``(station, time)`` if they are series, or else as points.

    `station` and `time` are as in `open_table`.
    """
    flat, time = _with_time(flat, time)
    station_column = None
    if station is not False:
        given = station if isinstance(station, str) else None
        station_column = _find_column(flat, "station", given, STATION_NAMES)
    labels = [name for name in (station_column, time) if name]
    numeric = [str(name) for name in flat if flat[name].dtype.kind == "f"]
    spatial = _spatial_columns(flat, [name for name in numeric if name not in labels])

    table = None
    if station_column and time:
        table = _as_series(flat, station_column, time, spatial)
    if table is None:
        dim = next(name for name in ("point", "row", "record", ROW) if name not in flat.variables)
        table = flat.set_coords([*spatial, *labels]).rename_dims({ROW: dim})

    steps = [name for name in numeric if is_step(name)]
    if time is None and len(steps) > 1:
        table = _from_wide(table, steps)
    return table


def _spatial_columns(flat: xr.Dataset, numeric: list[str]) -> list[str]:
    """Pick the coordinates among numeric columns. If there is no other value, z is the value."""
    roles = {name: role(name, flat.variables[name]) for name in numeric}
    has_other_value = None in roles.values()
    return [name for name, axis in roles.items() if axis and (axis != "z" or has_other_value)]


def _find_column(
    flat: xr.Dataset, argument: str, given: str | None, usual: tuple[str, ...]
) -> str | None:
    """Find the column that the user has `given`, or else the first that has a `usual` name."""
    columns = {plain(str(name)): str(name) for name in flat.variables}
    if given is None:
        return next((columns[name] for name in usual if name in columns), None)
    if plain(given) not in columns:
        raise ValueError(
            f"{argument}={given!r} is not a column. They are {listing(flat.variables)}."
        )
    return columns[plain(given)]


def _with_time(flat: xr.Dataset, given: str | None) -> tuple[xr.Dataset, str | None]:
    """Find the column of times and call it "time". A date and a time of day are joined."""
    dates = [str(name) for name in flat if flat[name].dtype.kind == "M"]
    only_date = dates[0] if len(dates) == 1 else None
    name = _find_column(flat, "time", given, TIME_AXIS_NAMES) or only_date
    if name is None:
        return flat, None

    time_of_day = _time_of_day(flat[name]) if only_date else None
    if only_date and time_of_day is not None:
        stamps = flat[only_date].values + time_of_day
        return flat.drop_vars([name, only_date]).assign(time=(ROW, stamps)), "time"
    if "time" not in flat:
        return flat.rename({name: "time"}), "time"
    return flat, name


def _time_of_day(column: xr.DataArray) -> Array | None:
    """Read text such as 13:30, or a spreadsheet's fractions of a day. Other columns give None."""
    if column.dtype.kind == "O":
        clocks = pd.Series(column.values).str.replace(r"^(\d\d?:\d\d)$", r"\1:00", regex=True)
        try:
            return pd.to_timedelta(clocks).to_numpy()
        except ValueError as error:
            raise ValueError(
                f"Column {column.name!r} must hold times of day, such as 13:30 ({error})."
            ) from error
    if column.dtype.kind != "f" or "units" in column.attrs:
        return None
    days = column.values
    if ((days < 0) | (days >= 1)).any() or not (days > 0).any():
        return None
    warn(
        f"Column {column.name!r} is read as a spreadsheet's times of day, where 0.5 is noon. To "
        f"keep the numbers, give a unit, as in '{column.name} [s]'."
    )
    return as_duration(days)


def _from_wide(table: xr.Dataset, steps: list[str]) -> xr.Dataset:
    """Join the columns that are named for years or dates into the variable ``value`` over time."""
    headings = pd.Series(steps, dtype="string", name="the header")
    times = cells.to_dates(headings, cells.day_comes_first(headings), ())
    series = xr.Variable.concat([table.variables[name] for name in steps], "time").T
    numeric_count = sum(variable.dtype.kind == "f" for variable in table.variables.values())
    if 2 * len(steps) > numeric_count:  # a few such columns stay, to be asked for by name too
        table = table.drop_vars(steps)
    name = "series" if "value" in table.variables else "value"
    return table.assign({name: series}).assign_coords(time=times).sortby("time")


def _number_stations(
    flat: xr.Dataset, station: str, time: str, spatial: list[str]
) -> tuple[Array, Array]:
    """Return each row's position among the sorted stations, or -1 for none, and those stations.

    Names that differ only in case or Unicode form are one station, if place and time agree.
    """
    codes, names = pd.factorize(flat[station].values)
    merged_names = names.copy()
    codes_by_spelling = defaultdict(list)
    if names.dtype == object:
        for code, name in enumerate(names):
            folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
            codes_by_spelling[folded].append(code)
            merged_names[code] = name or None

    for alike in codes_by_spelling.values():
        if len(alike) == 1:
            continue
        rows = np.isin(codes, alike)
        is_one_place = all(pd.Series(flat[name].values[rows]).nunique() <= 1 for name in spatial)
        if is_one_place and pd.Index(flat[time].values[rows]).is_unique:
            merged_names[alike] = merged_names[alike[0]]
    ranks, stations = pd.factorize(merged_names, sort=True)
    return np.append(ranks, -1)[codes], stations  # a code of -1 picks the appended -1


def _for_each_station(values: Array, codes: Array, count: int) -> Array | None:
    """Find the one value that each station has, gaps aside. None if any has several."""
    is_text = values.dtype == object
    given = np.flatnonzero(values != "" if is_text else ~pd.isna(values))
    station_values = np.full(count, "" if is_text else np.nan, values.dtype)
    station_values[codes[given]] = values[given]
    is_constant = (station_values[codes[given]] == values[given]).all()
    return station_values if is_constant else None


def _as_series(flat: xr.Dataset, station: str, time: str, spatial: list[str]) -> xr.Dataset | None:
    """Arrange rows as ``(station, time)``. None if no station comes twice, or they keep moving."""
    codes, stations = _number_stations(flat, station, time, spatial)
    is_nameless = codes < 0
    if is_nameless.any():
        raise ValueError(
            f"Entry {is_nameless.argmax() + 1} of the data has no {station!r}. Fill it in, or "
            "pass station=False."
        )
    if len(stations) == len(codes):
        return None
    undated_count = flat[time].isnull().values.sum()
    if undated_count:
        warn(f"{undated_count} rows have no {time!r}, and are left out.")

    properties = {}  # what is constant at each station, but for measurements that happen to be
    for name, column in flat.items():
        may_describe_station = (
            name in spatial or column.dtype.kind == "O" or plain(str(name)) in _HEIGHT_NAMES
        )
        if name in (station, time) or not may_describe_station:
            continue
        station_values = _for_each_station(column.values, codes, len(stations))
        if station_values is not None:
            properties[name] = ("station", station_values, column.attrs)
        elif name in spatial and _warn_if_moving(column, codes, stations):
            return None

    if stations.dtype.kind == "f" and not (stations % 1).any():
        stations = stations.astype(np.int64)
    rows = flat.drop_vars([station, *properties]).set_coords(time)
    rows = rows.assign_coords(station=np.asarray(stations)).assign_coords(properties)
    table = tabulate(rows, ROW, "station", codes).set_coords(spatial)
    return table.rename_dims({ROW: "point"}) if ROW in table.dims else table


def _warn_if_moving(coordinate: xr.DataArray, codes: Array, stations: Array) -> bool:
    """Tell whether the stations move at half their steps or more, as ships do, and warn if so."""
    place_counts = pd.Series(coordinate.values).groupby(codes).nunique()
    move_count = (place_counts - 1).sum()
    step_count = len(codes) - len(stations)
    if 2 * move_count < step_count:
        return False
    warn(
        f"Station {stations[place_counts.argmax()]} has several values of {coordinate.name!r}, so "
        "each row is kept as an observation with its own place and time."
    )
    return True
