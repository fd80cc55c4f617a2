import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

MODEL = xv.ProductSum(
    xv.Exponential(scale=30, nugget=0.1), xv.Exponential(scale=2, psill=0.5), k=2, time_unit="D"
)
START, DAY = np.datetime64("2020-01-01", "s"), np.timedelta64(86400, "s")


def covariance(first, second):
    lag = oracles.cdist(first[:, :2], second[:, :2])
    space, time = (
        np.exp(-lag / 30) + 0.1 * (lag == 0),
        0.5 * np.exp(-oracles.cdist(first[:, 2:], second[:, 2:]) / 2),
    )
    return space + time + 2 * space * time


def long_form(data):
    flat = data.stack(row=("time", "point")).dropna("row")
    return np.column_stack([flat.x, flat.y, (flat.time - START) / DAY]), flat.v.values


def dense(data, targets, count=None, within=np.inf, allowed=None):
    places, values = long_form(data)
    found = []
    for index, target in enumerate(targets):
        near = np.argsort(np.linalg.norm((places - target) * [1, 1, 15], axis=1), kind="stable")
        usable = np.abs(places[near, 2] - target[2]) <= within
        near = near[usable if allowed is None else usable & allowed(index, near)][:count]
        ones = np.ones((len(near), 1))
        solution = oracles.solve(
            covariance(places[near], places[near]),
            covariance(places[near], target[None]),
            2.7,
            values[near],
            ones,
            ones[:1],
        )
        found.append([solution[0][0], solution[1][0]])
    return np.transpose(found)


@pytest.fixture
def series(rng):
    return oracles.points(rng, 8, 12, gaps=0.2).assign_coords(
        time=START + rng.permutation(np.r_[0:6, 7:13]) * DAY
    )


@pytest.mark.parametrize(("count", "within"), [(None, np.inf), (14, np.inf), (9, 3), (None, 2.5)])
def test_every_layout_equals_a_dense_solve(series, rng, count, within):
    days = np.array([-1, 0, 1, 2, 3, 3.25, 4.25, 6, 9, 12, 13.5])
    grid = xv.grid({"x": (5, 95), "y": (10, 70)}, shape=(2, 3), time=START + (days * DAY))
    points = grid.drop_vars("mask").stack(spot=("time", "y", "x")).reset_index("spot")
    expected = dense(
        series.sortby("time"), np.column_stack([points.x, points.y, days.repeat(6)]), count, within
    )
    neighbors = xv.Neighborhood(
        count, time_radius=None if within == np.inf else f"{within * 24:g}h"
    )
    for data in (
        series,
        series.chunk(time=2, point=5),
        series.sortby("time").stack(row=("time", "point")),
    ):
        for target in (grid, grid.chunk(x=2), points):
            oracles.assert_kriged(
                data.vario.krige(model=MODEL, target=target, neighbors=neighbors), expected
            )


def test_members_drift_and_errors_that_vary_in_time(series, rng):
    data = xr.concat([series, 2 * series], "member").assign(
        cover=series.v.copy(data=rng.random(series.v.shape))
    )
    target = xv.grid({"x": (5, 95), "y": (10, 70)}, shape=2, time=np.sort(series.time))
    target["cover"] = target.mask * xr.DataArray(rng.random(12), dims="time")
    options = {"model": MODEL, "target": target, "drift": ["cover", "x"], "error_variance": "cover"}
    local = (
        data.chunk(time=5)
        .vario.krige("v", neighbors=xv.Neighborhood(time_radius=99), **options)
        .compute()
    )
    xr.testing.assert_allclose(local, data.vario.krige("v", **options))
    np.testing.assert_allclose(local.v[1], 2 * local.v[0])


def test_units_and_calendars_do_not_matter(series):
    series = series.sortby("time")
    hours = xv.ProductSum(MODEL.space, MODEL.time.replace(scale=48), k=2, time_unit="h")
    steps = ((series.time - START) / DAY).values.astype(int)
    monthly = xv.ProductSum(MODEL.space, MODEL.time, k=2, time_unit="months")
    axes = [
        (hours, (START + np.arange(14) * DAY).astype("M8[ns]")),
        (MODEL, xr.date_range("2001-02-25", periods=14, calendar="360_day", use_cftime=True)),
        (MODEL, np.arange(14) + 5000),
        (monthly, pd.date_range("2020", periods=14, freq="ME")),
    ]
    expected = dense(series, np.array([[50, 50, 6.0], [50, 50, 13]]), 10)
    for model, stamps in axes:
        target = {"x": [50], "y": [50], "time": stamps[[6, 13]]}
        oracles.assert_kriged(
            series.assign_coords(time=stamps[steps]).vario.krige(
                model=model, target=target, neighbors=10
            ),
            expected,
        )


def test_a_block_loads_only_its_time_window(rng):
    data, loaded = oracles.points(rng, 6, 200), set()

    def load(block, block_id=None):
        loaded.add(block_id[1])
        return block

    data["v"] = data.v.copy(
        data=da.from_array(data.v.values, (6, 20)).map_blocks(load, meta=np.empty((0, 0)))
    )
    found = data.vario.krige(
        model=MODEL, target=xv.grid(data, shape=3, time=data.time), neighbors=8
    )
    found.v.sel(time=110).compute()
    assert loaded == {4, 5, 6}
    assert found.attrs["time_window_steps"] == 8


@pytest.mark.parametrize("count", [None, 14])
@pytest.mark.parametrize("folds", [None, "station"])
def test_cross_validation(series, count, folds):
    series = series.sortby("time")
    places, _ = long_form(series)

    def allowed(index, near):
        return near != index if folds is None else places[near, 0] != places[index, 0]

    expected = dense(series, places, count, allowed=allowed)
    for data in (series, series.chunk(time=5), series.stack(row=("time", "point"))):
        found = data.vario.cross_validate(model=MODEL, neighbors=count, folds=folds).transpose(
            *set(data.dims) & {"time"}, ...
        )
        for name, values in zip(("prediction", "variance"), expected, strict=True):
            np.testing.assert_allclose(
                found[name].values[found.observed.notnull().values], values, rtol=1e-8
            )


def test_refusals(series):
    with pytest.raises(ValueError, match="target with times"):
        series.vario.krige(model=MODEL, target=xv.grid(series))
    with pytest.raises(ValueError, match="no time unit"):
        series.vario.krige(model=xv.Metric(MODEL.space, 1), target=series)
    with pytest.raises(ValueError, match="duplicate stamps"):
        series.isel(time=[0, 0, 1]).vario.krige(model=MODEL, target=series)
    with pytest.raises(ValueError, match="at most 3"):
        (series.rename(x="lon", y="lat").assign_coords(lat=lambda d: d.lat / 2)).pipe(
            lambda d: d.vario.krige(
                model=xv.Metric(xv.Spherical(range=1), 1, time_unit="D"), target=d
            )
        )
