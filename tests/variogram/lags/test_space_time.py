import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv
from tests import oracles
from tests.oracles import assert_variogram
from xvario.variogram.graph import plan, tiling

EDGES = [0, 30, 70]


def direct(data, steps, lag, estimator="matheron"):
    """Ordered pairs of stations, `lag` apart by their `steps`."""
    places, values = oracles.rows(data), data.v.transpose("point", "time").values
    early, late = np.nonzero(steps[None] - steps[:, None] == lag)
    increments = (values[None, :, late] - values[:, None, early]).reshape(len(places) ** 2, -1)
    return np.hstack(
        [
            oracles.binned(oracles.cdist(places, places).ravel(), increments, edges, estimator)
            for edges in ([0, 1e-6], [1e-6, *EDGES[1:]])
        ]
    )


@pytest.mark.parametrize("estimator", oracles.ESTIMATORS)
def test_table_and_long_form_equal_direct_sums(monkeypatch, rng, estimator):
    monkeypatch.setattr(plan, "VALUES_PER_TILE", 20)  # tiles shorter than the largest lag
    monkeypatch.setattr(tiling, "POINTS_PER_TILE", 30)
    steps = rng.permutation([0, 1, 2, 3, 5, 6, 9, 10])
    data = oracles.points(rng, 9, 8, gaps=0.2).assign_coords(
        time=np.datetime64("2020-01-01") + steps
    )
    for layout in (data, data.chunk(time=2, point=4), data.stack(row=("point", "time"))):
        found = layout.vario.estimate(bins=EDGES, time_lags=4, estimator=estimator).compute()
        assert found.pairs[0, 0] == 0
        assert_variogram(
            found.isel(time_lag=0, lag=[1, 2]),
            oracles.variogram(oracles.rows(data), data.v.values, EDGES, estimator),
        )
        for lag in (1, 4):
            assert_variogram(found.isel(time_lag=lag), direct(data, steps, lag, estimator))


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_cubes_equal_series(monkeypatch, rng, names, gaps):
    monkeypatch.setattr(plan, "PADDED_CELLS_PER_TILE", 200)
    cube = xr.DataArray(
        rng.normal(size=(7, 12, 11)),
        {"time": np.arange(7), names[1]: np.arange(12.0), names[0]: np.arange(11.0)},
    )
    cube = cube.where(rng.random(cube.shape) >= gaps)
    options = {"time_lags": 2, "bins": 3, "direction": [0, 60], "drift": "linear"}
    gridded, series = (
        cube.chunk(time=2).vario.estimate(**options),
        cube.stack(point=names).vario.estimate(**options),
    )
    assert (gridded.attrs["engine"], series.attrs["engine"]) == ("grid", "pairs")
    xr.testing.assert_allclose(gridded.compute(), series, rtol=1e-9)


AXES = {
    "seconds": (pd.date_range("2020", periods=14, freq="6h").as_unit("s"), "h", 6),
    "nanoseconds": (pd.date_range("2020", periods=14, freq="D").as_unit("ns"), "D", 1),
    "month starts": (pd.date_range("2020", periods=14, freq="MS"), "months", 1),
    "month ends": (pd.date_range("2020", periods=14, freq="ME"), "months", 1),
    "mid-months": (
        pd.date_range("2020", periods=14, freq="MS")
        + pd.to_timedelta(pd.date_range("2020", periods=14, freq="MS").days_in_month / 2, "D"),
        "months",
        1,
    ),
    "years": (pd.date_range("2000", periods=14, freq="YS"), "years", 1),
    "thirty days": (pd.date_range("2020", periods=14, freq="30D"), "D", 30),
    "360-day": (
        xr.date_range("2020-02-25", periods=14, freq="D", calendar="360_day", use_cftime=True),
        "D",
        1,
    ),
    "no leap": (
        xr.date_range("2020", periods=14, freq="MS", calendar="noleap", use_cftime=True),
        "months",
        1,
    ),
    "numbers": (np.arange(14) * 0.1 + 2020, None, 0.1),
}


@pytest.mark.parametrize("axis", AXES)
def test_time_axes(rng, axis):
    stamps, unit, step = AXES[axis]
    data = oracles.points(rng, 6, 14).drop_isel(time=4)
    found = data.assign_coords(time=np.delete(stamps, 4)).vario.estimate(bins=EDGES, time_lags=2)
    assert_variogram(found.isel(time_lag=2), direct(data, data.time.values, 2))
    assert found.attrs.get("time_unit") == unit
    np.testing.assert_allclose(found.vario.marginals().time.lag, [step, 2 * step])


def test_lags_come_from_labels(rng):
    data = oracles.points(rng, 4, 3).assign_coords(
        time=np.datetime64("2020-01-01") + np.array([0, 7, 28])
    )
    for lags in (
        4,
        "28D",
        np.timedelta64(672, "h"),
        pd.to_timedelta([0, 7, 14, 21, 28], "D"),
        xv.Bins(["0D", "7D", "14D", "21D", "28D"]),
    ):
        assert data.vario.estimate(time_lags=lags).pairs.isel(lag=0).values.tolist() == [
            0,
            4,
            0,
            4,
            4,
        ]


def test_observations_with_their_own_times(rng):
    data = oracles.points(rng, 200).assign_coords(time=("point", rng.random(200) * 10))
    found = data.vario.estimate(bins=EDGES, time_lags=xv.Bins([0, 1, 3]))
    i, j = np.triu_indices(200, 1)
    elapsed = np.abs(data.time.values[i] - data.time.values[j])
    i, j = (each[(elapsed > 1) & (elapsed <= 3)] for each in (i, j))
    lags = oracles.cdist(*[oracles.rows(data)] * 2)[i, j]
    assert_variogram(
        found.isel(time_lag=2, lag=[1, 2]),
        oracles.binned(lags, (data.v.values[i] - data.v.values[j])[:, None], EDGES),
    )
    assert found.duration[2, 1] == pytest.approx(
        np.abs(data.time.values[i] - data.time.values[j])[lags <= 30].mean()
    )
    assert data.vario.estimate(bins=[0, 200]).pairs == 200 * 199 / 2
    with pytest.raises(ValueError, match="Give bin edges"):
        data.vario.estimate(time_lags=3)


def test_a_trend_in_height_leaves_no_residual(rng):
    data = oracles.points(rng, 8, 5).assign(height=("point", rng.random(8) * 900))
    data["v"] = 2 * data.height + 0 * data.v
    for layout in (data, data.stack(row=("point", "time"))):
        assert (
            layout.vario.estimate("v", time_lags=1, drift="height", max_lag=150).semivariance.max()
            < 1e-20
        )


def test_marginals_fit_and_plot():
    network = xv.datasets.sensor_network(days=700)
    space, time = network.vario.estimate("pm10", time_lags=8).vario.marginals()
    np.testing.assert_allclose(
        space.semivariance, network.vario.estimate("pm10", pool="time").semivariance
    )
    assert time.semivariance[0] == pytest.approx(float((network.pm10.diff("time") ** 2).mean() / 2))
    model = xv.Separable(space.vario.fit("exponential"), time.vario.fit("exponential"), sill=30)
    assert model.time_unit == "D"
    assert model.time.correlation(1) == pytest.approx(np.exp(-0.5), abs=0.05)
    assert time.vario.plot(model.time).get_xlabel() == "time lag [days]"


def test_duplicate_stamps(rng):
    with pytest.raises(ValueError, match="duplicate stamps"):
        oracles.points(rng, 5, 3).assign_coords(time=[0, 1, 1]).vario.estimate(time_lags=1)
