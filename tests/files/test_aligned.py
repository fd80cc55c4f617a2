"""Tables of fixed width."""

import numpy as np
import pandas as pd
import pytest

NAMES = ["Ost", "Sankt Peter am See", "Hof 2", "Neu Dorf", "Lindau, Insel"]
TABLE = pd.DataFrame(
    {
        "code": ["A1", "B22", "C3", "D4", "E5"],
        "town": NAMES,
        "lon": [9.5, 10.25, -1.125, 11.0, 7.75],
        "lat": [50.5, 51.25, 9.0, 48.5, 47.0],
        "rain": [1.5, np.nan, 120.25, 3.0, np.nan],
        "land": ["Nord", "Nord", "Sued West", "Nord", "Ost"],
    }
)


def body(table=TABLE):
    return "".join(
        f"{row.code:<4} {row.town:<22} {row.lon:8.3f} {row.lat:7.2f} {row.rain:7.2f} {row.land}\n"
        for row in table.itertuples()
    ).replace("nan", "   ")


ALIGNED = f"{'code':<4} {'town':<22} {'lon':>8} {'lat':>7} {'rain':>7} land\n"
FORMS = {
    "aligned names": ALIGNED + body(),
    "names that stand anywhere": "code town lon lat rain land\n---- ---- --- --- ---- ----\n"
    + body(),
    "title and remarks": "Gauges, as of 2024\n\n" + ALIGNED + "# checked\n" + body(),
    "right-aligned": TABLE.to_string(index=False, na_rep="") + "\n",
    "commented names": "# code town lon lat rain land\n" + body(),
    "windows": (ALIGNED + body()).replace("\n", "   \r\n") + "\x1a",
}


def assert_whole(table, expected=TABLE):
    for name in expected:
        pd.testing.assert_series_equal(
            pd.Series(table[name].values), expected[name], check_names=False, check_dtype=False
        )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chunks", [None, 2])
def test_blanks_within_cells_and_empty_cells(read, form, chunks):
    assert_whole(read(FORMS[form], chunks=chunks))


def test_names_of_two_words_and_units(read):
    names = ALIGNED.replace("town     ", "town name").replace("   rain", "rain mm")
    assert read(names + body())["town name"].values.tolist() == NAMES
    units = f"{'':<27} {'deg':>8} {'deg':>7} {'mm':>7}\n"
    assert read(ALIGNED + units + body()).rain.attrs == {"units": "mm"}


def test_a_list_without_a_header(read):
    assert_whole(read(body(), names=list(TABLE)))


def test_the_first_blank_may_come_late(read):
    plain = TABLE.iloc[[0] * 2100]
    table = pd.concat([plain, TABLE], ignore_index=True)
    assert_whole(read(ALIGNED + body(table)), table)


def test_names_that_all_have_two_words_are_no_row_names(read):
    table = read(
        "id  lon  lat    v place\nA1  1.5  2.5  3.5 Bad Ems\nB2  4.5  5.5  6.5 St Gallen\n"
    )
    assert table.lon.values.tolist() == [1.5, 4.5]
    assert table.place.values.tolist() == ["Bad Ems", "St Gallen"]


def test_a_name_that_is_wider_than_its_numbers(read):
    table = read("rain [mm]    x\n     1.5   2.5\n           3.5\n     2.5   4.5\n")
    assert table.rain.attrs == {"units": "mm"}
    assert list(table) == ["rain"]


def test_no_row_is_dropped_as_a_title_or_a_comment(read):
    with pytest.warns(match="'#1' is read as an observation"):
        assert read(ALIGNED + body().replace("A1", "#1")).lon.size == 5
    with pytest.raises(ValueError, match=r"Row \d"):
        read(2 * (ALIGNED + body()))


def test_a_table_that_splits_evenly_is_not_read_by_position(read):
    table = read("date x y kind\n2024-01-02 1.5 -20.25 sand\n2024-01-03 10.25 3 clay\n")
    assert table.y.values.tolist() == [-20.25, 3]


def test_a_date_with_its_hour(read):
    table = read("time               x  y\n2024-01-02 06:00   1  2\n2024-01-02 18:00  10  3\n")
    assert table.time.dt.hour.values.tolist() == [6, 18]


@pytest.mark.parametrize(
    "content",
    [
        "x y v\n1 2 3\n4 5\n6 7 8\n",
        "x y v\n10.5 20.1 3.2\n11.5  3.1\n12.5 21.1 3.3\n",
        "x  y  v\n10.5  20.1  3.2\n11.5    3.1\n12.5  21.1  3.3\n",
        "x    y v\n1.5  2 30\n2.5  20 3 4\n3.5  200 1\n",
        "   x    y    v\n 1.5  2.5  3.5\n 2.5  3.5  4.5\n 3.5  4.",
    ],
    ids=["short row", "lost cell", "lost wide cell", "ragged", "cut off"],
)
def test_rows_that_line_up_by_chance_are_refused(read, content):
    with pytest.raises(ValueError, match="cells"):
        read(content)
