"""Fits find the known parameters of fields that are drawn by Cholesky's factor."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xvario as xv
from tests import oracles

DIRECTIONS = [0, 45, 90, 135]


def drawn(rng, places, names, matrix, steps):
    values = np.linalg.cholesky(matrix) @ rng.normal(size=(len(places), steps))
    return oracles.labelled(places, names, v=values)


@pytest.mark.parametrize("south", [-20, 55])
def test_ratio_and_azimuth_on_the_sphere(rng, south):
    places = (160, south) + rng.random((400, 2)) * (45, 30)
    data = drawn(
        rng,
        places,
        ("lon", "lat"),
        oracles.paciorek(*oracles.ellipsoids(places, True, 700, 0.35, 60)),
        300,
    )
    models = [
        data.vario.estimate(pool="time", direction=DIRECTIONS).vario.fit(
            "exponential", anisotropy=True
        ),
        data.vario.variogram_map(pool="time").vario.fit("exponential", anisotropy=True),
        data.isel(time=slice(10)).vario.fit_likelihood(pool="time", anisotropy=True),
    ]
    for model in models:
        np.testing.assert_allclose([model.scale, model.anisotropy.ratio], [700, 0.35], rtol=0.15)
        assert abs(model.anisotropy.azimuth - 60) < 4


@pytest.mark.parametrize("own_levels", [False, True])
def test_the_vertical_ratio(rng, own_levels):
    sites, levels, names = (
        (175, -5) + rng.random((40, 2)) * 10,
        np.arange(0, 300, 20.0),
        ("lon", "lat", "pressure"),
    )
    places = np.column_stack(
        [sites.repeat(15, 0), np.tile(levels, 40) + own_levels * rng.uniform(0, 20, 600)]
    )
    data = drawn(
        rng,
        places,
        names,
        oracles.paciorek(*oracles.ellipsoids(places, True, 250, vertical_ratio=0.2)),
        300,
    )
    data.pressure.attrs["units"] = "dbar"
    empirical = data.vario.estimate(pool="time", coords=names)
    for model in (
        empirical.vario.fit(),
        data.isel(time=slice(30)).vario.fit_likelihood(pool="time", coords=names),
    ):
        np.testing.assert_allclose(
            [model.scale, model.anisotropy.vertical_ratio], [250, 0.2], rtol=0.15
        )
        assert xv.model_from_json(model.to_json()).provenance.vertical_units == "dbar"
    data.pressure.attrs["units"] = "m"
    with pytest.raises(ValueError, match="dbar"):
        data.vario.cross_validate(model=model, coords=names)


def test_each_nested_structure_gets_its_own_vertical_ratio():
    short = xv.Exponential(scale=5, anisotropy=xv.Anisotropy(vertical_ratio=2))
    truth = short + xv.Gaussian(scale=40, psill=2, anisotropy=xv.Anisotropy(vertical_ratio=0.1))
    lag, height = (
        xr.DataArray(np.arange(0, 90, 3.0), dims="lag"),
        xr.DataArray(np.arange(25.0), dims="vertical_lag"),
    )
    exact = truth.variogram(
        np.hypot(lag, height), azimuth=0, dip=np.degrees(np.arctan2(height, lag))
    )
    empirical = xr.Dataset(
        {"semivariance": exact}, {"lag": lag, "vertical_lag": height}, {"spatial_dimensions": 3}
    )
    found = empirical.vario.fit("exponential+gaussian")
    np.testing.assert_allclose(
        [each.anisotropy.vertical_ratio for each in found.structures], [2, 0.1], rtol=1e-4
    )


@pytest.mark.parametrize("steps", [5, 30])
def test_a_range_that_triples_and_intervals_that_cover_in_both_thirds(rng, steps):
    places = rng.random((2600, 2)) * (300, 100)
    matrix = oracles.paciorek(*oracles.ellipsoids(places, False, 4 * 3 ** (places[:, 0] / 300)))
    data, fresh = (drawn(rng, places, "xy", matrix, count) for count in (steps, 10))
    model = data.vario.estimate(pool="time", window=45).vario.fit("exponential")
    assert model.scale.dims == ("y", "x")
    if steps > 5:
        np.testing.assert_allclose(model.scale.mean("y"), 4 * 3 ** (model.scale.x / 300), rtol=0.2)

    def coverage(model):
        inside = abs(fresh.vario.cross_validate(model=model, neighbors=24).zscore) < 1.96
        return np.array(
            [inside[third].mean() for third in (places[:, 0] < 100, places[:, 0] > 200)]
        )

    assert (np.abs(coverage(model) - 0.95) < 0.02).all()
    assert (
        np.abs(
            coverage(data.vario.estimate(pool="time", max_lag=45).vario.fit("exponential")) - 0.95
        )
        > 0.02
    ).all()


def test_windows_follow_a_turning_azimuth_and_an_empty_one_gets_the_whole(rng):
    places = rng.random((1200, 2)) * (200, 80)
    matrix = oracles.paciorek(*oracles.ellipsoids(places, False, 15, 0.3, 140 + 0.4 * places[:, 0]))
    data = drawn(rng, places, "xy", matrix, 30)
    window = xv.Window(35, {"x": [40, 100, 160, 900, 990], "y": [40]})
    model = data.vario.estimate(pool="time", direction=DIRECTIONS, window=window).vario.fit()
    turns = (model.anisotropy.azimuth[0, :3] - [156, 180, 204] + 90) % 180 - 90
    assert abs(turns).max() < 7 and abs(model.anisotropy.ratio[0, :3] - 0.3).max() < 0.1
    assert model.scale[0, 3] == model.scale[0, 4] and 8 < model.scale[0, 3] < 20
    scattered = xv.Window(35, oracles.labelled(np.array([[40.0, 30], [100, 50], [160, 40]]), "xy"))
    assert data.vario.estimate(pool="time", window=scattered).vario.fit().scale.dims == ("y", "x")


def test_a_zonal_stretch_fills_gaps_in_sea_surface_temperature_better(rng):
    samples = pytest.importorskip("iris_sample_data")
    sea = xr.open_dataset(f"{samples.path}/ostia_monthly.nc").surface_temperature[::9].load()
    hidden = xr.zeros_like(sea[0], bool).drop_vars(["time", "forecast_reference_time"])
    for row, column in zip(rng.integers(0, 13, 40), rng.integers(0, 426, 40), strict=True):
        hidden[row : row + 5, column : column + 6] = True
    known = sea.where(~hidden)

    def rmse(**options):
        empirical = known.vario.estimate(pool="time", **options)
        model = empirical.vario.fit("exponential", anisotropy=bool(options))
        filled = known.vario.krige(
            model=model, target=hidden.rename("mask").to_dataset(), neighbors=32
        )
        return float(np.sqrt(((filled.surface_temperature - sea) ** 2).mean()))

    with pytest.warns(xv.XvarioWarning, match="does not level off"):
        assert rmse(direction=DIRECTIONS) < 0.8 * rmse()


@pytest.mark.parametrize("neighbors", [None, 59])
def test_coefficients_are_those_of_generalised_least_squares_in_the_users_units(rng, neighbors):
    data = oracles.points(rng, 60)
    data["height"], data["soil"] = data.v * 0 + rng.uniform(0, 900, 60), ("point", [*"abc" * 20])
    data["v"] = data.v + 0.01 * data.height
    model = xv.Exponential(scale=20, nugget=0.2)
    found = data.vario.fit_likelihood(
        "v",
        model=model,
        fixed=["scale", "nugget"],
        drift=["linear", "height", "soil"],
        neighbors=neighbors,
    )
    terms = {
        "intercept": np.ones(60),
        "x": data.x,
        "y": data.y,
        "height": data.height,
        "soil=b": data.soil == "b",
        "soil=c": data.soil == "c",
    }
    drift, matrix = (
        np.column_stack([*terms.values()]),
        found.covariance(oracles.cdist(*[oracles.rows(data)] * 2)),
    )
    inverse = scipy.linalg.inv(drift.T @ np.linalg.solve(matrix, drift))
    table = xv.model_from_json(found.to_json()).diagnostics.coefficients.sel(term=[*terms])
    np.testing.assert_allclose(
        table.estimate, inverse @ drift.T @ np.linalg.solve(matrix, data.v.values), rtol=1e-8
    )
    np.testing.assert_allclose(table.standard_error, np.sqrt(inverse.diagonal()), rtol=1e-8)


def test_zones_are_independent_in_a_likelihood(rng):
    data = oracles.points(rng, 60)
    data["rock"] = data.x > 50
    options = {"model": xv.Exponential(scale=9), "fixed": ["scale", "psill", "nugget"]}
    whole = data.vario.fit_likelihood("v", zones="rock", **options).diagnostics.log_likelihood
    parts = [
        part.vario.fit_likelihood("v", **options).diagnostics.log_likelihood
        for _, part in data.groupby("rock")
    ]
    np.testing.assert_allclose(whole, sum(parts))
