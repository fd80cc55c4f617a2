"""Labels and options that disagree are reconciled, warned of or refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv

MODEL = xv.Exponential(scale=20, psill=2, nugget=0.2)
GRID = xv.grid({"x": (0, 100), "y": (0, 100)}, shape=(4, 5))


@pytest.fixture
def data(rng):
    x, y = rng.uniform(0, 100, (2, 30))
    values = np.exp(0.3 * rng.normal(size=(30, 5)) + np.sin(x / 20)[:, None] + np.arange(5) / 3)
    labels = {"x": ("station", x), "y": ("station", y), "time": pd.date_range("2000", periods=5)}
    return xr.Dataset({"v": (("station", "time"), values)}, labels)


@pytest.fixture
def radar(data, rng):
    target = GRID.assign_coords(time=data.time)
    return target.assign(r=(("time", "y", "x"), rng.normal(size=(5, 4, 5))))


def test_one_step_is_transformed_as_the_model_was(data):
    model = data.vario.estimate(pool="time", transform="box-cox").vario.fit("exponential")
    options = {"model": model, "target": GRID, "transform": "box-cox"}
    whole, one = data.vario.krige(**options), data.isel(time=1).vario.krige(**options)
    xr.testing.assert_allclose(one, whole.isel(time=1))


@pytest.mark.parametrize("fitted, given", [(None, "log"), ("log", "box-cox"), ("log", None)])
def test_another_transform_is_warned_of(data, fitted, given):
    model = data.vario.estimate(pool="time", transform=fitted).vario.fit("exponential")
    with pytest.warns(xv.XvarioWarning, match="same transform"):
        data.vario.krige(model=model, target=GRID, transform=given)


@pytest.mark.parametrize("chunks", [None, 40])
@pytest.mark.parametrize("options", [{"drift": "linear"}, {"estimator": "covariance"}])
def test_each_step_of_a_long_table_has_its_own_mean(data, options, chunks):
    data["v"] = data.v + data.x * xr.DataArray([-1, 1, 0, 0.5, -0.5], dims="time")
    long = data.stack(obs=["station", "time"]).reset_index("obs")
    long = long.chunk(chunks) if chunks else long
    found, wide = (
        each.vario.estimate("v", bins=4, pool="time", **options) for each in (long, data)
    )
    for name in wide:
        np.testing.assert_allclose(found[name], wide[name])


def test_a_slice_serves_as_a_template(data, radar):
    expected = data.vario.krige(model=MODEL, target=GRID)
    template = radar.isel(time=2)
    xr.testing.assert_equal(data.vario.krige(model=MODEL, target=template), expected)
    one = data.isel(time=1)
    xr.testing.assert_allclose(one.vario.krige(model=MODEL, target=template), expected.isel(time=1))
    with pytest.warns(xv.XvarioWarning, match="other values of 'time'"):
        one.vario.krige(model=MODEL, target=template, drift="r")


def test_one_step_finds_its_drift_and_its_parameters(data, radar):
    model = MODEL.replace(nugget=xr.DataArray(np.arange(1, 6) / 5, {"time": data.time}))
    whole = data.vario.krige(model=model, target=radar, drift="r")
    one = data.isel(time=3).vario.krige(model=model, target=radar, drift="r")
    xr.testing.assert_allclose(one, whole.isel(time=3))
    with pytest.raises(ValueError, match="lacks the label"):
        data.isel(time=3).vario.krige(model=model.isel(time=[0, 1]), target=GRID)


def test_coordinates_repeated_at_every_step_do_not_make_time_space(data):
    steps = [data.reset_coords(["x", "y"]).isel(time=[i]) for i in range(5)]
    joined = xr.concat(steps, "time", data_vars="all")
    found, expected = (each.vario.krige("v", model=MODEL, target=GRID) for each in (joined, data))
    xr.testing.assert_allclose(found.transpose(*expected.v.dims), expected)


def test_averaging_over_time_is_warned_of(data):
    long = data.stack(obs=["station", "time"]).reset_index("obs")
    with pytest.warns(xv.XvarioWarning, match="different times"):
        long.vario.krige("v", model=MODEL, target=GRID)


@pytest.mark.parametrize(
    "option", [{"mean": {"w": 5}}, {"mean": {}}, {"error_variance": {"w": 1}}], ids=str
)
def test_entries_must_name_the_variables(data, option):
    with pytest.raises(ValueError, match="the variables are 'v'"):
        data.vario.krige(model=MODEL, target=GRID, **option)


def test_a_drift_has_one_unit(data):
    data["h"] = ("station", data.x.values / 1000, {"units": "km"})
    target = GRID.assign(h=("x", GRID.x.values, {"units": "metres"}))
    with pytest.raises(ValueError, match="Convert one"):
        data.vario.krige("v", model=MODEL, target=target, drift="h")


def test_a_global_drift_is_sampled_across_the_seam(rng):
    places = {"lon": ("s", [354.0, 356, 100, 200, 3]), "lat": ("s", [0.0, 20, -30, 40, 5])}
    stations = xr.DataArray(rng.normal(size=5), places, "s")
    found = []
    for first in (0, -180):
        target = xr.Dataset(coords={"lon": np.arange(first, first + 360, 10.0), "lat": [-50, 50]})
        target["h"] = np.sin(np.deg2rad(target.lon))
        kriged = stations.vario.krige(model=xv.Exponential(range=5000), target=target, drift="h")
        found.append(kriged.assign_coords(lon=kriged.lon % 360).sortby("lon"))
    xr.testing.assert_allclose(*found)


def test_a_dimension_named_model_must_be_renamed(data):
    with pytest.raises(ValueError, match="Rename"):
        data.rename(time="model").vario.krige(model=[MODEL, MODEL], target=GRID)


def test_fits_that_cannot_krige_well_are_warned_of(data):
    with pytest.warns(xv.XvarioWarning, match="gives no variance"):
        data.vario.estimate(pool="time", estimator="madogram").vario.fit()
    with pytest.warns(xv.XvarioWarning, match="Without pair counts"):
        xv.fit(data.vario.estimate(pool="time").semivariance)


def test_interval_labels_can_be_stored(data, tmp_path):
    binned = data.assign_coords(time=np.arange(5)).groupby_bins("time", [-1, 2, 5]).mean()
    binned.vario.krige(model=MODEL, target=GRID).to_netcdf(tmp_path / "binned.nc")
    assert xr.load_dataset(tmp_path / "binned.nc").time_bins.values[0] == "(-1, 2]"


def test_a_resolution_that_can_only_be_degrees(data):
    both = data.assign_coords(
        x=(data.x * 5000).assign_attrs(units="m"),
        y=(data.y * 5000).assign_attrs(units="m"),
        lon=data.x / 20,
        lat=data.y / 20,
    )
    with pytest.warns(xv.XvarioWarning, match="taken as degrees"):
        assert xv.grid(both, resolution=0.02).mask.dims == ("lat", "lon")


def test_the_times_of_a_list_of_points_do_not_hide_those_of_the_steps():
    network = xv.datasets.sensor_network(12, 3)
    rows = {"lon": [8.0, 9.0], "lat": [50.0, 51.0], "time": network.time.values[:2]}
    target = xr.Dataset(coords={name: ("point", values) for name, values in rows.items()})
    found = network.vario.krige(model=xv.Power(), target=target)
    np.testing.assert_array_equal(found.time, network.time)
    np.testing.assert_array_equal(found.target_time, rows["time"])
