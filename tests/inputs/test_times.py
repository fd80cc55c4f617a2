import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

pytestmark = pytest.mark.filterwarnings("error::xvario.XvarioWarning")

DAYS, MIDDLE = pd.date_range("2021-03-20", periods=20), {"x": [50.0], "y": [50.0]}
COMPOSITES = pd.date_range("2020-11-16", "2020-12-31", freq="8D").append(
    pd.date_range("2021", periods=9, freq="8D")
)


def series(rng, times):
    return oracles.points(rng, 6, len(times)).assign_coords(time=times)


@pytest.mark.parametrize(
    "times",
    [
        DAYS.tz_localize("Europe/Oslo"),
        DAYS.tz_localize("Europe/Oslo").tz_convert(None),
        pd.date_range("2021", periods=14, freq="MS", tz="Europe/London"),
        pd.period_range("2020Q1", periods=9, freq="Q"),
        DAYS + pd.to_timedelta(np.arange(20) ** 2 % 17, "min"),
        COMPOSITES,
    ],
    ids=["zone", "local midnights", "local months", "periods", "jitter", "composites"],
)
def test_nearly_even_steps_pair_as_even_ones(rng, times):
    data = series(rng, times)
    found = data.vario.estimate(bins=[0, 200], time_lags=2).isel(lag=0, time_lag=[1, 2])
    increments = [data.v.values[:, lag:] - data.v.values[:, :-lag] for lag in (1, 2)]
    np.testing.assert_array_equal(found.pairs, [each.size for each in increments])
    np.testing.assert_allclose(found.semivariance, [np.mean(each**2) / 2 for each in increments])


@pytest.mark.parametrize("stray", ["2021-03-25 00:01", "2021-03-25 12:00"])
def test_a_stray_stamp_leaves_the_step_as_it_is(rng, stray):
    found = series(rng, DAYS.union([pd.Timestamp(stray)])).vario.estimate(
        bins=[0, 200], time_lags=2
    )
    assert found.indexes["time_lag"].equals(pd.to_timedelta([0, 1, 2], "D"))
    assert (found.pairs[1:, 0] >= 6 * 18).all()


def test_months_are_those_of_the_time_zone_and_results_can_be_stored(rng, tmp_path):
    data = series(rng, pd.date_range("2021-01-31", periods=2, tz="Asia/Tokyo"))
    model = xv.Exponential(scale=xr.DataArray([10.0, 40.0], {"month": [1, 2]}))
    means = xr.DataArray([5.0, -5.0], {"month": [1, 2]})
    found = data.vario.krige(model=model, target=MIDDLE, mean=means)
    for step, (scale, mean) in enumerate([(10, 5), (40, -5)]):
        expected = oracles.krige(
            oracles.rows(data), data.v.values[:, step], np.array([[50.0, 50.0]]),
            oracles.exponential(scale), mean=mean, sill=1.0,
        )  # fmt: skip
        oracles.assert_kriged(found.isel(time=step), expected)
    found.to_netcdf(tmp_path / "v.nc")
    assert xr.load_dataset(tmp_path / "v.nc").time[0] == np.datetime64("2021-01-30T15")


def test_a_model_that_lacks_a_month_is_refused(rng):
    model = xv.Exponential(scale=xr.DataArray([10.0, 40.0], {"month": [1, 3]}))
    with pytest.raises(ValueError, match="lacks the label 4"):
        series(rng, DAYS).vario.krige(model=model, target=MIDDLE)


def test_a_target_without_a_time_zone_is_ambiguous(rng):
    data, model = (
        series(rng, DAYS.tz_localize("Asia/Tokyo")),
        xv.Metric(xv.Exponential(scale=30), 9, time_unit="D"),
    )
    with pytest.warns(xv.XvarioWarning, match="time zone"):
        data.vario.krige(model=model, target=xv.grid(data, 50, time=DAYS[:2]))
    found = data.vario.krige(model=model, target=data.isel(time=[3]))
    np.testing.assert_allclose(found.v[0], data.v[:, 3])


@pytest.mark.parametrize(
    "time",
    [
        ("time", [48.0], {"units": "hours since 2021-03-19"}),
        ("time", [np.datetime64("2021-03-21", "ns")]),
    ],
)
@pytest.mark.parametrize(
    "model", [xv.Exponential(scale=30), xv.Metric(xv.Exponential(scale=30), 9, time_unit="D")]
)
def test_undecoded_times_are_compared_in_one_unit(rng, time, model):
    data = oracles.points(rng, 6, 50)
    data.time.attrs["units"] = "days since 2021-03-20"
    found = data.vario.krige(model=model, target=data.drop_dims("time").assign_coords(time=time))
    np.testing.assert_allclose(found.v[0], data.v[:, 1])
