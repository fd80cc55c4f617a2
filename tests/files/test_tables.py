import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xvario as xv

CLEAN = "x,y,höhe\n1.5,2,10.25\n3,4.5,\n5,6,-7.5\n"
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "quoted commas": 'x,y,höhe\n"1,5",2,"10,25"\n3,"4,5",NA\n5,6,"-7,5"\n',
    "whitespace": "Three word name\n  x    y   höhe\n 1.5  2  1.025D1\n 3  4.5  NaN\n 5  6  -7.5\n",
    "whitespace and commas": "x y höhe\n1,5 2 10,25\n3 4,5 -\n5 6 −7,5\n",
    "commented names": "# made in 2020\n# x y höhe\n1.5 2 10.25\n3 4.5 nan\n# a remark\n5 6 -7.5\n",
    "gslib": "A title\n3\nx\ny\nhöhe\n1.5 2 10.25\n3 4.5 NaN\n5 6 -7.5\n",
    "title": "Survey of 2020,,\nSecond line\n,,\n" + CLEAN,
    "units row": CLEAN.replace("höhe\n", "höhe\nm,m,mg/kg\n"),
    "units in names": CLEAN.replace("x,y,höhe", "x [m],y (m),höhe [mg/kg]"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "padding and case": CLEAN.replace(",", " , ").replace("x", "X").replace("y", " Y"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "index": ",x,y,höhe\n0,1.5,2,10.25\n1,3,4.5,#N/A\n2,5,6,-7.5",
    "row names": 'x y höhe\n"1" 1.5 2 10.25\n"2" 3 4.5 NA\n"3" 5 6 -7.5',
}


def assert_clean(table):
    table = table.rename({name: name.lower() for name in table.variables})
    assert (set(table.coords), set(table)) == ({"x", "y"}, {"höhe"})
    np.testing.assert_array_equal(
        [table.x, table.y, table["höhe"]], [[1.5, 3, 5], [2, 4.5, 6], [10.25, np.nan, -7.5]]
    )


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chunks", [None, 2])
def test_ordinary_files_read_like_a_clean_one(read, form, chunks):
    table = read(FORMS[form], chunks=chunks)
    assert_clean(table)
    assert bool(table["höhe"].chunks) == bool(chunks)
    assert table["höhe"].attrs == ({"units": "mg/kg"} if "units" in form else {})


def test_a_legacy_code_page_is_detected_and_reported(read):
    with pytest.warns(xv.XvarioWarning, match="cp1251"):
        assert "температура воздуха" in read(
            CLEAN.replace("höhe", "температура воздуха").encode("cp1251")
        )


def test_workbooks_parquet_and_gzip(tmp_path):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    frame = pd.read_csv(tmp_path / "a.csv.gz")
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=2)
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    for name in ("a.csv.gz", "a.parquet", "a.xlsx"):
        for chunks in (None, 2):
            assert_clean(xv.open_table(tmp_path / name, chunks=chunks))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame.to_excel(book, sheet_name="one"), frame.to_excel(book, sheet_name="two")
    with pytest.raises(ValueError, match=r"'one', 'two'.*sheet="):
        xv.open_table(tmp_path / "two.xlsx")
    assert_clean(xv.open_table(tmp_path / "two.xlsx", sheet="two"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-7.5", "broken"), "Row 4 of column 'höhe' holds 'broken'"),
        (CLEAN.replace("1.5,", "<0.1,"), "Row 2 of column 'x' holds '<0.1'"),
        (CLEAN.replace("5,6,", "5,6,7,"), "Row 4 has 4 cells"),
        (CLEAN + "7,8\n", "Row 5 has 2 cells"),
        ("x;y;v\n1;2;1,234\n3;4;5,678\n", "decimal="),
        ("x;y;v\n1;2;1,5\n3;4;2.5\n5;6;3.5\n", "Row 2 of column 'v'"),
        ("1,2,3\n4,5,6\n", "names="),
        ("x,y,y\n1,2,3\n", "Several columns"),
        ("x,time,v\n1,01/02/2024,3\n2,03/02/2024,4\n", "dayfirst=True"),
        ("x,time,v\n1,2024-02-01,3\n2,2024-02-31,4\n", "Row 3 of column 'time'"),
        (
            "station,x,time,v\nA,1,2024-02-01,3\nA,1,2024-02-01,4\n",
            "Station A has duplicate time stamps",
        ),
        ("", "no rows"),
        (b"\x89HDF\r\n\x00\x01 binary data", "not a text table"),
    ],
    ids=range(13),
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_it(read):
    assert read("x;y;v\n1;2;1,234\n", decimal=",").v == 1.234
    assert read("x;y;v\n1;2;1,234\n", decimal=".").v == 1234
    assert read("1,2,3\n4,5,6\n", names=["x", "y", "z"]).z.values.tolist() == [3, 6]
    assert read("x,time,v\n1,01/02/2024,3\n", dayfirst=False).time == np.datetime64("2024-01-02")
    with pytest.warns(xv.XvarioWarning, match="missing=-9999"):
        read(CLEAN.replace("4.5,", "4.5,-9999"))
    assert_clean(read(CLEAN.replace("4.5,", "4.5,-9999.0"), missing=-9999))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%Y/%m/%d %H:%M:%S",
        "%d %b %Y %H:%M",
        "%Y%m%d%H",
        "%Y-%m-%d %H:%M+00:00",
        "%Y-%m-%d,%H:%M",
    ],
)
@pytest.mark.parametrize("chunks", [None, 3])
def test_a_long_table_becomes_series(read, spelling, chunks):
    stamps = pd.to_datetime(["2024-01-02 06:00", "2024-01-13 18:00"]).as_unit("us")
    rows = [
        f"{name},{x},0,{stamps[t].strftime(spelling)},{v}"
        for name, x, t, v in [("007", 2, 1, 4), ("NA", 1, 1, 3), ("007", 2, 0, 5)]
    ]
    table = read(
        "\n".join([f"Station ID,lon,lat,{'date,time' if ',' in spelling else 'Date'},pm10", *rows]),
        chunks=chunks,
    )
    expected = xr.Dataset(
        {"pm10": (("station", "time"), [[5, 4], [np.nan, 3]])},
        {
            "station": ["007", "NA"],
            "time": stamps,
            "lon": ("station", [2, 1]),
            "lat": ("station", [0, 0]),
        },
    )
    xr.testing.assert_equal(table.compute(), expected)


@pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")
@given(
    st.lists(st.tuples(*[st.integers(-(10**7), 10**7)] * 3), min_size=2, max_size=6),
    st.integers(0, 4),
    st.sampled_from([",", ";", "\t", " ", "|"]),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from(["", "Title\n", "A title, with 2 parts\n\n", "# x, y\n"]),
    st.none() | st.sampled_from(["oops", "1 2", "1..2", "3;4", '"']),
)
@pytest.mark.parametrize("round_", range(6))
def test_only_right_values_or_clear_errors(
    read, round_, rows, digits, delimiter, comma, encoding, title, damage
):
    values = np.array(rows) // 10**round_ / 10**digits
    cells = [
        [
            f"{value:.{digits}f}".replace(".", "," if comma and delimiter != "," else ".")
            for value in row
        ]
        for row in values
    ]
    cells[-1][1] = damage or cells[-1][1]
    try:
        table = read(
            (title + "\n".join(map(delimiter.join, [["x", "y", "é"], *cells]))).encode(encoding)
        )
    except ValueError as error:
        assert damage or (digits == 3 and "decimal=" in str(error))
        return
    assert not damage
    np.testing.assert_array_equal(np.column_stack([table.x, table.y, table["é"]]), values)


def test_a_row_of_totals_is_warned_of(read):
    with pytest.warns(xv.XvarioWarning, match="'Grand Total' looks like a summary"):
        read("name,x,y,v\na,1,2,3\nb,2,3,4\nGrand Total,3,5,7\n")


@pytest.mark.parametrize("chunks", [None, 1])
def test_a_hash_starts_a_label_or_a_comment(read, chunks):
    with pytest.warns(xv.XvarioWarning, match="'#1' is read as an observation"):
        mixed = read("well,x,y,v\n#1,1,2,3\n#2,2,3,4\nMW-3,4,5,6\n", chunks=chunks)
    assert list(mixed.v.values) == [3, 4, 6]
    only = read("well,x,y,v\n#1,1,2,3\n# a remark\n#2,2,3,4\n", chunks=chunks)
    assert list(only.well.values) == ["#1", "#2"]
    assert list(read("x,y,v\n1,2,3\n#2,3,4\n4,5,6\n", chunks=chunks).v.values) == [3, 6]


def test_a_first_row_of_gaps_is_no_header(read):
    np.testing.assert_array_equal(read("id,x,y,v\nA,NA,NA,NA\nB,1,2,3\n").v, [np.nan, 3])


def dated(read, stamps, **options):
    return read("date,x,y,v\n" + "".join(f"{each},1,2,3\n" for each in stamps), **options)


@pytest.mark.parametrize(
    "form", ["%d/%m/%y", "%d-%b-%y", "%d.%m.%y %H:%M", "%d/%m/%y %T.%f", "%d/%m/%y %T -0000"]
)
def test_years_of_two_digits(read, form):
    days = pd.to_datetime(["1961-01-30", "1968-12-31", "1969-01-01", "2000-02-29", "2029-05-06"])
    with pytest.warns(xv.XvarioWarning, match="1950 to 2049"):
        np.testing.assert_array_equal(dated(read, days.strftime(form)).time, days)
    with pytest.raises(ValueError, match="century"):
        dated(read, pd.to_datetime(["1949-12-31", "1950-01-01"]).strftime(form))


def test_months_and_other_dates_without_separators(read):
    months = pd.date_range("2019-11", periods=4, freq="MS")
    np.testing.assert_array_equal(dated(read, months.strftime("%Y%m")).time, months)
    with pytest.warns(xv.XvarioWarning, match="If they spell dates"):
        dated(read, ["2019365", "2020001"])


def written(tmp_path, *lines):
    (tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
    return tmp_path / "t.csv"


def test_a_spreadsheets_day_numbers_are_dates(tmp_path):
    with pytest.warns(xv.XvarioWarning, match="2021-03-14"):
        table = xv.open_table(written(tmp_path, "Date,x,y,v", "44269,0,0,1", "44270.25,5,1,2"))
    np.testing.assert_array_equal(table.time, np.array(["2021-03-14", "2021-03-15T06"], "M8[h]"))


@pytest.mark.parametrize(
    ("second", "x", "stations"), [("Zu\u0308rich", 0, 2), ("ZÜRICH", 0, 2), ("ZÜRICH", 9, 3)]
)
def test_spellings_of_a_station_are_one_if_they_share_their_place(tmp_path, second, x, stations):
    rows = [
        "Zürich,2021-03-14,0,0,1",
        "Bern,2021-03-14,5,1,2",
        f"{second},2021-03-15,{x},0,3",
        "Bern,2021-03-15,5,1,4",
    ]
    assert (
        xv.open_table(written(tmp_path, "station,date,x,y,v", *rows)).sizes["station"] == stations
    )


@pytest.mark.parametrize(
    "steps", ["2019,2020,2021", "2019-01-01,2020-01-01,2021-01-01", "2019,2020"]
)
def test_a_column_for_each_year_or_date(tmp_path, steps):
    values = np.arange(9.0).reshape(3, 3)[:, : steps.count(",") + 1]
    rows = [f"s{i},{i},{i * i},{','.join(map(str, row))}" for i, row in enumerate(values)]
    table = xv.open_table(written(tmp_path, f"station,x,y,{steps}", *rows))
    np.testing.assert_array_equal(table.value.transpose(..., "time"), values)
    assert table.time.dt.year.values.tolist() == [2019, 2020, 2021][: values.shape[1]]
    assert ("2019" in table) == (values.shape[1] == 2)


def test_tables_side_by_side_are_refused_as_such(tmp_path):
    with pytest.raises(ValueError, match="side by side"):
        xv.open_table(written(tmp_path, "x,y,v,,x,y,v", "1,2,3,,4,5,6", "2,3,4,,5,6,7"))


def test_a_station_that_moved_keeps_its_series(tmp_path):
    rows = [
        f"{name},2021-03-1{day},{x + (name == 'a' and day > 1)},0,{day + x}"
        for name, x in (("a", 0), ("b", 9))
        for day in range(4)
    ]
    table = xv.open_table(written(tmp_path, "station,date,x,y,v", *rows))
    found = table.vario.krige(model=xv.Power(), target={"x": [1], "y": [0]})
    np.testing.assert_allclose(found.v.squeeze(), [1, 2, 2, 3])
