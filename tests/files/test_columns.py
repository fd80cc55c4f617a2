"""Codes, units and day numbers, in short tables and in those that take the quick way."""

import numpy as np
import pytest

import xvario as xv

pytestmark = pytest.mark.filterwarnings("error::xvario.XvarioWarning")


def with_column(name, cells):
    return f"{name},x,y,v\n" + "".join(f"{cell},{i},0,1.5\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize("count", [9, 2100])
@pytest.mark.parametrize(
    ("name", "odd"),
    [("WBAN", "B0001"), ("well_no", "17a"), ("ProbeID", "72E1"), ("stn", "KXYZ"), ("key", "C0003")],
)
def test_codes_with_some_letters_are_text(read, count, name, odd):
    codes = [*(str(10_000 + i) for i in range(count)), odd]
    assert read(with_column(name, codes))[name].values.tolist() == codes


@pytest.mark.parametrize("name", ["depth", "NO", "acid"])
def test_a_slip_among_whole_numbers_is_no_code(read, name):
    table = with_column(name, ["12", "140", "7", "1O"])
    with pytest.raises(ValueError, match=f"Row 5 .*station='{name}'"):
        read(table)
    assert read(table, station=name.lower())[name].values[-1] == "1O"


def test_a_total_is_no_code(read):
    with pytest.raises(ValueError, match="'Total'"):
        read(with_column("sample_id", [1, 2, 3, "Total"]))


@pytest.mark.parametrize(
    "header",
    [
        'time,latitude[unit="degrees_north"],longitude[unit="degrees_east"],a[unit="kg/(m2 s)"],b',
        'time,latitude,longitude,"a[unit=""kg/(m2 s)""]",b[unit=""]',
        "time (UTC),latitude (degrees_north),longitude (degrees_east),a (kg/(m2 s)),b",
        "time,latitude,longitude,a,b\nUTC,degrees_north,degrees_east,kg/(m2 s),",
    ],
)
def test_units_as_thredds_and_erddap_write_them(read, header):
    table = read(f"{header}\n2024-01-01T00:00:00Z,1,2,3,NaN\n2024-01-01T06:00:00Z,2,3,4,5\n")
    assert table.a.attrs == {"units": "kg/(m2 s)"}
    assert table.b.attrs == {}
    assert table.a.values.tolist() == [3, 4]


def test_erddaps_units_may_be_numbers_or_any_word(read):
    names = "latitude,longitude,a,b,c,d\ndegrees_north,degrees_east,1e-3,1,1,Siemens\n"
    table = read(names + "1,2,3,4,5,6\n2,3,4,5,6,7\n")
    assert [table[name].units for name in "abcd"] == ["1e-3", "1", "1", "Siemens"]
    assert table.a.values.tolist() == [3, 4]


@pytest.mark.parametrize("count", [2, 2100])
@pytest.mark.parametrize("name", ["time", "Day"])
def test_day_numbers_in_a_column_of_times(read, name, count):
    with pytest.warns(xv.XvarioWarning, match="day 45292 is 2024-01-01"):
        table = read(with_column(name, [45292.5, 45293] * count))
    assert table.time[0] == np.datetime64("2024-01-01T12:00")


@pytest.mark.parametrize(
    ("name", "times"),
    [("time [s]", [45292, 45293]), ("time", [0, 45293]), ("time", [30000, 33600, 37200])],
)
def test_other_counts_of_time_stay_numbers(read, name, times):
    assert read(with_column(name, times)).time.values.tolist() == times


def test_a_fraction_of_a_day_beside_a_date(read):
    with pytest.warns(xv.XvarioWarning, match="0.5 is noon"):
        table = read("date,time,x,v\n2024-01-01,0.25,1,2\n2024-01-02,0.25,2,3\n")
    np.testing.assert_array_equal(table.time, np.array(["2024-01-01T06", "2024-01-02T06"], "M8[h]"))


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:4979", "EPSG:4269+5703", "OGC:CRS84"])
@pytest.mark.parametrize("names", [("POINT_X", "POINT_Y"), ("X", "Y")])
def test_columns_declared_geographic_are_on_the_sphere(read, crs, names):
    pytest.importorskip("pyproj")
    table = read(f"{names[0]},{names[1]},v\n0,0,1\n0,2,3\n", crs=crs)
    distance = xv.estimate(table, "v", coords=names, bins=[0, 500]).distance.item()
    assert distance == pytest.approx(6371 * np.radians(2))
