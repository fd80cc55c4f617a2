"""The quick reader gives what the careful one does: values, warnings and errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv
from xvario.files import tables

pytest.importorskip("pyarrow")

ROWS = 2100


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = xv.open_table(path, **options)
        except ValueError as error:
            found = str(error)
    return found, [str(each.message) for each in caught]


@pytest.fixture
def compare(monkeypatch, tmp_path):
    def run(text, encoding="utf-8", **options):
        (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
        taken, quick = [], tables.read_clean
        with monkeypatch.context() as patch:
            patch.setattr(tables, "read_clean", lambda *a: taken.append(quick(*a)) or taken[0])
            ours, said = outcome(path, **options)
            patch.setattr(tables, "read_clean", lambda *a: None)
            theirs, expected = outcome(path, **options)
        assert said == expected
        if isinstance(theirs, str):
            assert ours == theirs
        else:
            xr.testing.assert_identical(ours, theirs)
            assert ours.dtypes == theirs.dtypes
        return taken[0] is not None

    return run


def table():
    rng = np.random.default_rng(1)
    days = pd.date_range("2020-01-01", periods=ROWS // 70).repeat(70)
    places = {name: np.tile(rng.uniform(0, 50, 70), ROWS // 70) for name in ("lon", "lat")}
    rain = np.where(rng.random(ROWS) < 0.1, np.nan, rng.gamma(1, 3, ROWS))
    names = [f"Köln{number}" for number in range(70)] * (ROWS // 70)
    return pd.DataFrame({"station": names, "date": days, **places, "rain": rain})


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"},
        {"sep": "\t", "na_rep": "NA", "lineterminator": "\r\n"},
        {"sep": " ", "na_rep": "-9999"},
        {"quoting": 2, "na_rep": "nan"},
        {"index": True, "date_format": "%Y%m%d"},
    ],
    ids=range(6),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_clean_tables_take_the_quick_way(compare, style, encoding):
    assert compare(table().to_csv(**{"index": False} | style), encoding)


def test_so_do_titles_units_numbered_stations_and_aligned_columns(compare):
    header, body = table().to_csv(index=False).split("\n", 1)
    assert compare(f"Daily rain\n# checked\n\n{header}\n,,deg,deg,mm\n{body}", missing=-1)
    assert compare(table().assign(station=np.arange(ROWS) % 70).to_csv(index=False))
    assert compare(table().to_string(index=False, formatters={"date": "{:%F}".format}))


CELLS = [
    "", " ", "x", "NA", "nA", "nan", "+nan", "inf", "INF", "1,5", '"1,500"', "1 500", "1d3", "−1",
    "0x10", "1_0", "1e400", " 2.5 ", "-9999", "#", "# a", '"a', '"a""b"', ' "a"', "2020-13-01",
    "01/02/2020", "köln1", "\ufeff1", "Total", "007", "1.",
]  # fmt: skip


@pytest.mark.parametrize("cell", CELLS)
def test_one_odd_cell_far_down(compare, cell):
    lines = table().to_csv(index=False).splitlines()
    for column in (0, 1, 4):
        cells = lines[-1].split(",")
        cells[column] = cell
        compare("\n".join([*lines[:-1], ",".join(cells)]))


@pytest.mark.parametrize(
    "line", ["", ",,,,", "a,b", "# a,b,c,d,e", "a,2020-01-01,1,2,3,", "station,date,lon,lat,rain"]
)
def test_one_odd_row_far_down(compare, line):
    compare(table().to_csv(index=False) + line + "\n")


def test_a_mark_that_only_late_rows_show(compare):
    compare("x;y;v\n" + "1;2;3\n" * ROWS + "1;2;1.234\n")
    compare("x;y;v\n" + "1;2;3,5\n" * ROWS + "1;2;1.234\n")
    compare("x,y,v\n" + "1,2,\n" * ROWS + "1,2,sand\n")
    compare("x,y,v\n" + "1,2,sand\n" * 50 + "1,2,3.5\n" * ROWS)
