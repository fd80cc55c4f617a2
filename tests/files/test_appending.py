"""Which steps continue a stored result, and how their values and labels are stored."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from zarr.storage import MemoryStore

import xvario as xv
from tests.files.test_stores import kills, load

pytestmark = pytest.mark.filterwarnings("ignore:Object at", "ignore:Consolidated metadata")

MODEL = xv.Exponential(range=300, psill=30, nugget=2)
NETWORK = xv.datasets.sensor_network(20, 4)
AXES = {"lat": np.linspace(40, 60, 5), "lon": np.linspace(0, 20, 5)}
LEVEL = xr.DataArray(np.ones((5, 5)), AXES)
TARGET = xv.grid(NETWORK, shape=3)


def kriged(days, data=NETWORK, target=TARGET, **options):
    return xv.krige(data.isel(time=days), "pm10", model=MODEL, target=target, **options)


def halves(border):
    return [shapely.box(-50, 0, border, 80), shapely.box(border, 0, 50, 80)]


def named_zones(border):
    return {
        "zones": "side",
        "data": NETWORK.assign(side=("station", (NETWORK.lon.values > 10).astype(int))),
        "target": TARGET.assign(side=("lon", (TARGET.lon.values > border).astype(int))),
    }


@pytest.mark.parametrize(
    "options",
    [
        lambda n: {"zones": halves(9 + n)},
        lambda n: named_zones(10 + 90 * n),
        lambda n: {"mean": LEVEL * n},
        lambda n: {"mean": (LEVEL * n).chunk()},
        lambda n: {"mean": lambda lon, lat: n * lon},
        lambda n: {"error_variance": np.full(20, 1.0 + n)},
        lambda n: {"step_variance": 1.0 + n},
        lambda n: {"drift": "dem", "target": (LEVEL * LEVEL.lon ** (n + 1)).to_dataset(name="dem")},
    ],
    ids=range(8),
)
def test_other_zones_backgrounds_and_settings_are_refused(options):
    xv.write(kriged(slice(2), **options(0)), store := MemoryStore())
    with pytest.raises(ValueError, match="cannot take these steps"):
        xv.write(kriged(slice(4), **options(1)), store, append="time")
    with warnings.catch_warnings(action="error", category=xv.XvarioWarning):
        xv.write(kriged(slice(4), **options(0)), store, append="time")
    assert load(store).sizes["time"] == 4


def test_a_background_may_change_with_its_day():
    backgrounds = LEVEL * xr.DataArray([1, 2, 3, 4], {"time": NETWORK.time})
    store = MemoryStore()
    with warnings.catch_warnings(action="error", category=xv.XvarioWarning):
        for day in (slice(2), 2, 3):
            xv.write(kriged(day, mean=backgrounds.isel(time=day)), store, append="time")
    np.testing.assert_allclose(load(store).pm10, kriged(slice(4), mean=backgrounds).pm10)
    xv.write(kriged(0, mean=LEVEL), store := MemoryStore(), append="time")
    with pytest.warns(xv.XvarioWarning, match="give it a coordinate 'time'"):
        xv.write(kriged(1, mean=LEVEL * 2), store, append="time")


def step(number, values, **labels):
    return xr.Dataset({"v": (("day", "x"), np.float32([values]))}, {"day": [number], **labels})


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("marker", ["_FillValue", "missing_value"])
def test_a_store_of_integers_keeps_gaps_and_refuses_what_it_cannot_hold(marker, lazy):
    store = MemoryStore()
    step(0, [3, np.nan]).to_zarr(store, encoding={"v": {"dtype": "int16", marker: -99}})

    def append(values):
        xv.write(step(1, values).chunk() if lazy else step(1, values), store, append="day")

    for value in (0.5, 40_000, -99, np.inf):
        with pytest.raises(ValueError, match=r"cannot hold|marks a gap"):
            append([1, value])
    append([np.nan, 0])
    np.testing.assert_array_equal(load(store).v, [[3, np.nan], [np.nan, 0]])


def test_a_label_of_whole_numbers_takes_no_gap():
    xv.write(step(0, [1], run=("day", [7])), store := MemoryStore())
    with pytest.raises(ValueError, match="no fill value"):
        xv.write(step(1, [1], run=("day", [np.nan])), store, append="day")


def test_a_selected_step_may_bring_a_variable_that_has_no_steps():
    series = xr.concat([step(0, [1]), step(1, [2])], "day").assign(area=("x", [5.0]))
    xv.write(series.isel(day=[0]), store := MemoryStore())
    xv.write(series.isel(day=1), store, append="day")
    xr.testing.assert_equal(load(store), series)


def labelled_series():
    times = pd.date_range("2020", periods=3, name="time")
    labels = {
        "valid_time": ("time", times + pd.Timedelta("6h")),
        "lead": ("time", pd.to_timedelta([24, 48, 6], "h")),
        "run": ("time", [4, 4, 0]),
        "sensor": ("time", ["a", "bb", "cccc"]),
        "height": 2.0,
    }
    return xr.Dataset({"v": ("time", [1.0, 2, 3])}, {"time": times, **labels})


@pytest.mark.filterwarnings("ignore:The data type")
@pytest.mark.parametrize("parts", [(0, 1, 2), (slice(1), 1, 2), (0, slice(3))], ids=range(3))
@pytest.mark.parametrize("kind", ["folder", "icechunk"])
def test_labels_along_time_follow_their_steps(parts, kind, tmp_path):
    series, where = labelled_series(), tmp_path / "a.zarr"
    if kind == "icechunk":
        icechunk = pytest.importorskip("icechunk")
        repository = icechunk.Repository.create(icechunk.in_memory_storage())
        where = repository.writable_session("main").store
    for part in parts:
        xv.write(series.isel(time=part), where, append="time")
    stored = load(where, consolidated=False)
    assert stored.to_dict()["coords"] == series.to_dict()["coords"]
    assert stored.v.values.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="'height' has other values"):
        xv.write(series.assign_coords(height=10.0), where, append="time")


def test_a_kill_while_a_label_is_spread_over_the_steps_loses_nothing():
    series = labelled_series()[["v"]].drop_vars(["lead", "run", "sensor"]).isel(time=slice(2))
    first, second = series.isel(time=0), series.isel(time=1)
    for store in kills(
        lambda store: xv.write(first, store, append="time"),
        lambda store: xv.write(second, store, append="time"),
    ):
        stored = load(store)
        assert (stored.valid_time - stored.time == np.timedelta64(6, "h")).all()
        xv.write(second, store, append="time")
        xr.testing.assert_equal(load(store, consolidated=False), series)


@pytest.mark.parametrize("release", ["first", "second"])
def test_the_stores_of_earlier_releases_take_further_steps(release, tmp_path):
    path = tmp_path / "a.zarr"
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures" / f"days-{release}.zip", path)
    whole = kriged(slice(4), neighbors=8)
    xv.write(whole, path, append="time")
    np.testing.assert_allclose(load(path).pm10, whole.pm10)
    with pytest.raises(ValueError, match="neighbors"):
        xv.write(kriged(slice(4), neighbors=9), path, append="time")
