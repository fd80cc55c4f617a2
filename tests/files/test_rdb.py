"""The tables of the US Geological Survey."""

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error::xvario.XvarioWarning")


def rdb(*rows):
    return "# A remark, with 2 commas, here\n#\n" + "".join(
        row.replace("|", "\t") + "\n" for row in rows
    )


@pytest.mark.parametrize(
    "definitions", ["5s|15s|50s|16s|16s|8n|4s", "5S|15S<|50|16N>|16N|8N feet above datum|4S"]
)
@pytest.mark.parametrize("chunks", [None, 1])
def test_a_list_of_sites(read, definitions, chunks):
    sites = read(
        rdb(
            "agency_cd|site_no|station_nm|dec_lat_va|dec_long_va|alt_va|huc_cd",
            definitions,
            'USGS|01100|"OLD MILL, MD|39.125|-77.250| 37.5|0207',
            "USGS|01200|DRY RUN|38.500|-76.750|12",
        ),
        chunks=chunks,
    )
    assert sites.site_no.values.tolist() == ["01100", "01200"]
    assert sites.station_nm.values.tolist() == ['"OLD MILL, MD', "DRY RUN"]
    assert sites.huc_cd.values.tolist() == ["0207", ""]
    assert sites.alt_va.values.tolist() == [37.5, 12]
    assert sites.vario.estimate("alt_va", max_lag=100).attrs["geometry"] == "geographic"


def test_each_site_may_have_its_own_block(read):
    first = rdb("site_no|datetime|flow", "15s|20d|14n", "01|2024-01-01|1", "01|2024-01-02|2")
    second = rdb("site_no|stage|datetime|flow", "15s|14n|20d|14n", "02|7|2024-01-02|3")
    series = read(first + second)
    assert series.station.values.tolist() == ["01", "02"]
    np.testing.assert_array_equal(series.flow, [[1, 2], [np.nan, 3]])
    np.testing.assert_array_equal(series.stage, [[np.nan, np.nan], [np.nan, 7]])


@pytest.mark.parametrize(
    ("names", "gap"), [("datetime|tz_cd", " "), ("lev_dt|lev_tm|lev_tz_cd", "|")]
)
def test_the_hour_that_comes_twice_in_autumn(read, names, gap):
    definitions = "20d" + "|6s" * names.count("|")
    rows = [f"01|2023-11-05{gap}01:30|{zone}|1" for zone in ("EDT", "EST")]
    series = read(rdb(f"site_no|{names}|v", f"15s|{definitions}|14n", *rows))
    expected = np.array(["2023-11-05T05:30", "2023-11-05T06:30"], "M8[m]")
    np.testing.assert_array_equal(series.time, expected)


def test_a_declared_number_stays_one_in_a_frozen_month(read):
    rows = [f"01|2024-01-0{day}|{flow}" for day, flow in enumerate(["Ice"] * 5 + ["4"], 1)]
    table = rdb("site_no|datetime|flow", "15s|20d|14n", *rows)
    with pytest.raises(ValueError, match=r"Row 5 .*'Ice'.*missing="):
        read(table)
    assert read(table, missing="Ice").flow.sum() == 4


def test_a_row_without_its_value_is_refused(read):
    with pytest.raises(ValueError, match="Row 6 has 2 cells"):
        read(rdb("site_no|x|v", "15s|8n|8n", "01|1|2", "02|1"))
