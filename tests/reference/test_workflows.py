"""Whole analyses of real data, judged by held-out values where there are any."""

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests.reference.cases import load

pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")


def test_the_four_lines_on_a_sensor_network(tmp_path):
    load("pm10_2005.nc").drop_vars(["x", "y"]).isel(time=slice(20)).chunk(time=8).to_zarr(
        tmp_path / "stations.zarr"
    )
    ds = xr.open_zarr(tmp_path / "stations.zarr")
    empirical = ds.vario.estimate("pm10", pool="time").compute()
    model = empirical.vario.fit("exponential")
    empirical.vario.plot(model)
    ds.vario.krige("pm10", model=model, target=xv.grid(ds, resolution=0.05), neighbors=32).to_zarr(
        tmp_path / "pm10.zarr"
    )
    field = xr.open_zarr(tmp_path / "pm10.zarr")
    assert field.pm10.dims == ("time", "lat", "lon")
    assert not field.pm10_status.any()
    assert np.corrcoef(field.pm10.mean(["lat", "lon"]), ds.pm10.mean("station"))[0, 1] > 0.97


@pytest.mark.parametrize(
    ("file", "name", "share"),
    [
        ("meuse.csv", "log(zinc)", 0.6),
        ("dwd_temperature.csv", "temp", 0.55),
        ("walker.csv", "V", 0.65),
    ],
)
def test_the_default_fit_kriges_well(file, name, share):
    data = load(file)
    scores = data.vario.cross_validate(
        name, model=data.vario.estimate(name).vario.fit()
    ).vario.summary()
    assert scores.rmse < share * data[name].std()
    assert 0.5 < scores.mean_squared_zscore < 2


@pytest.mark.parametrize(
    ("file", "name"),
    [("tereno_fendt.nc", "temperature"), ("pm10_2005.nc", "pm10"), ("irish_wind.nc", "speed")],
)
def test_space_time_from_data_to_a_cube(file, name):
    data = load(file)
    model = data.vario.estimate(name, time_lags=6, bins=6, max_lag="60%").vario.fit("product-sum")
    cube = data.vario.krige(
        name, model=model, target=xv.grid(data, shape=12, time=data.time[100:130]), neighbors=30
    )
    assert cube[name].shape == (30, 12, 12)
    assert cube[name].notnull().all()
    assert (
        np.corrcoef(cube[name].mean(cube[name].dims[1:]), data[name].mean("station")[100:130])[0, 1]
        > 0.9
    )


def test_herten_ensemble():
    aquifer = load("herten.nc")
    wells = aquifer.isel(x=slice(40, 161, 10), y=slice(40, 161, 10))
    model = wells.vario.estimate(transform="log", bins=np.linspace(0, 7, 10)).vario.fit(
        "exponential", fixed={"nugget": 0}
    )
    ensemble = wells.vario.simulate(
        model=model, target=aquifer, transform="log", members=20, seed=1
    ).transmissivity
    np.testing.assert_allclose(
        ensemble.sel(x=wells.x, y=wells.y) / wells.transmissivity, 1, rtol=1e-8
    )
    error = abs(np.log(ensemble).mean("member") - np.log(aquifer.transmissivity))
    assert error[40:161, 40:161].mean() < 0.6 * error[:, 220:].mean()


def test_pancake_from_bounds_to_entropy():
    field = (
        load("pancake.nc")
        .astype(float)
        .coarsen(x=5, y=5)
        .mean()
        .assign_coords(x=np.arange(100), y=np.arange(100))
    )
    sample = field.isel(x=slice(0, None, 11), y=slice(0, None, 11))
    band = sample.vario.bounds(method="monte_carlo", error_bounds=5, bins=14, max_lag=100)
    scores = sample.vario.score_models(models=band.vario.sample_models(30), bounds=band)
    models = scores.vario.select_models(["loo_rmse", "dic"], drop_worst=0.2)
    summary = sample.vario.krige(model=models, target=field).vario.ensemble_summary()
    assert summary.prediction_width.sel(x=sample.x, y=sample.y).max() < 1e-6
    assert 0 < summary.entropy.mean() < summary.entropy.max() <= 1
    assert ((summary["mean"] - field.red) ** 2).mean() < 0.6 * field.red.var()


def test_tereno_patterns():
    functions = load("tereno_fendt.nc").vario.dispersion("temperature", window=24, error=0.02)
    clusters = functions.vario.cluster_variograms()
    assert clusters["size"].sum() == 349 - 23
    assert 1 < clusters.sizes["cluster"] < 20
    assert 0 <= clusters.compressed_entropy < clusters.entropy
