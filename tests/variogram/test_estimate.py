import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist
from scipy.stats import entropy

import xvario as xv
from tests import oracles
from tests.oracles import assert_variogram
from xvario.variogram.estimators.catalogue import NAMES
from xvario.variogram.lags.bins import METHODS

NAN = np.nan


def line(x, values):
    return xr.DataArray(np.array(values, float), {"x": x})


def test_missing_values_and_empty_bins():
    assert_variogram(
        line([0, 1, 2, 3], [1, NAN, 3, 6]).vario.estimate(bins=[0, 1, 2, 3]),
        [[4.5, 2, 12.5], [1, 1, 1], [1, 2, 3]],
    )
    found = line([0, 1, 10], [0, 1, 3]).vario.estimate(bins=[0, 2, 5, 11])
    assert_variogram(found, [[0.5, NAN, 3.25], [1, 0, 2], [1, NAN, 9.5]])
    assert found.lag.values.tolist() == [1, 3.5, 8]


def test_pooling_never_pairs_across_steps():
    data = xr.DataArray([[0, 10, 20], [2, 14, NAN]], {"x": [0, 1], "time": [0, 1, 2]})
    assert_variogram(data.vario.estimate(bins=[0, 1], pool="time"), [[5], [2], [1]])


def test_a_number_is_always_a_distance():
    data = line([0, 0.3, 0.9, 10], [0, 1, 2, 3])
    assert data.vario.estimate(max_lag=0.5).pairs.sum() == 1
    assert data.vario.estimate(max_lag="50%").pairs.sum() == 3
    lags = pdist(data.x.values[:, None])
    for word, expected in {"median": np.median(lags), "mean": lags.mean(), None: 10 / 3}.items():
        assert data.vario.estimate(max_lag=word).lag_upper[-1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("longitudes", "latitude", "km"),
    [([0, 1], 0, 111.19), ([179.5, -179.5], 60, 55.60), ([0, 180], 89.5, 111.19)],
)
def test_great_circles(longitudes, latitude, km):
    data = xr.DataArray([0.0, 1.0], {"lon": ("p", longitudes), "lat": ("p", [latitude] * 2)}, "p")
    found = data.vario.estimate(bins=[0, 150])
    assert found.distance.item() == pytest.approx(km, abs=0.01)
    assert found.lag.units == "km"


def test_default_max_lag_is_the_same_across_the_dateline(rng):
    data = oracles.points(rng, 50, extent=20).rename(x="lon", y="lat")
    moved = data.assign_coords(lon=(data.lon + 350) % 360 - 180)
    xr.testing.assert_allclose(data.vario.estimate(), moved.vario.estimate())


@pytest.mark.parametrize("estimator", ["matheron", "cressie", "dowd", "genton"])
def test_white_noise_has_semivariance_one(rng, estimator):
    data = oracles.points(rng, 2000)
    np.testing.assert_allclose(
        data.vario.estimate(bins=4, estimator=estimator).semivariance, 1, atol=0.12
    )


def test_dowd_by_hand():
    assert line([0, 1, 2, 3], [0, 1, 3, 6]).vario.estimate(
        bins=[0, 1], estimator="dowd"
    ).semivariance == pytest.approx(4.396)


@pytest.mark.parametrize("percentile", [0, 12.5, 90, 100])
def test_percentiles_are_exact(rng, percentile):
    data = oracles.points(rng, 400)
    data["v"] = np.exp(20 * data.v)
    found = data.vario.estimate(bins=[0, 200], estimator=xv.Estimator("percentile", percentile))
    assert found.semivariance.item() == pytest.approx(
        np.percentile(pdist(data.v.values[:, None]), percentile), rel=1e-12
    )


def test_entropy_and_functions(rng):
    data = oracles.points(rng, 60, 3).chunk(time=1)
    sizes = pdist(data.v.values[:, [2]])
    found = data.vario.estimate(bins=[0, 200], estimator="entropy").semivariance[2]
    assert float(found[0]) == pytest.approx(
        entropy(np.histogram(sizes, 15, (0, sizes.max()))[0], base=2)
    )
    assert float(
        data.vario.estimate(bins=[0, 200], estimator=np.std).semivariance[2, 0]
    ) == pytest.approx(sizes.std())


def test_a_sample_of_pairs_is_recorded_and_independent_of_chunks(rng):
    data, estimator = oracles.points(rng, 300, 4), xv.Estimator("genton", max_pairs=2000)
    found = data.vario.estimate(bins=2, estimator=estimator, pool="time")
    assert (found.pairs > 10_000).all()
    np.testing.assert_allclose(found.sampled_pairs, 2000, rtol=0.1)
    xr.testing.assert_allclose(
        found,
        data.chunk(point=70, time=3)
        .vario.estimate(bins=2, estimator=estimator, pool="time")
        .compute(),
    )


@pytest.mark.parametrize(
    "method", [*METHODS, lambda lags: np.quantile(lags, [0, 0.1, 0.5]) - lags[0]]
)
@pytest.mark.parametrize("count", [80, 4000])
def test_no_binning_loses_a_pair(rng, method, count):
    data = oracles.points(rng, count)
    found = data.vario.estimate(bins=xv.Bins(8, method, closed="left"), max_lag=30)
    assert found.pairs.sum() == (pdist(oracles.rows(data)) <= 30).sum()
    assert found.sizes["lag"] <= 200
    assert ("binning_sample" in found.attrs) == (count > 3000 and method != "even")


def test_what_the_binnings_aim_at(rng):
    data = oracles.points(rng, 200)
    assert np.ptp(data.vario.estimate(bins=xv.Bins(6, "uniform")).pairs.values) <= 1
    assert (
        np.ptp(np.diff(np.log(data.vario.estimate(bins=xv.Bins(6, "log")).lag_upper.values))) < 1e-9
    )
    clustered = data.vario.estimate(bins=xv.Bins(6, "kmeans"))
    np.testing.assert_allclose(
        clustered.lag_upper[:-1], clustered.distance.rolling(lag=2).mean()[1:], rtol=1e-9
    )
    data["v"] = data.v + data.x / 10
    even, stable = (
        data.vario.estimate(bins=xv.Bins(6, m), estimator="entropy").semivariance.std()
        for m in ("even", "stable_entropy")
    )
    assert stable < even


def test_sampling_draws_only_valid_points(rng):
    data = oracles.points(rng, 100)
    data["v"][:60] = np.nan
    pairs = {
        size: data.vario.estimate(bins=[0, 200], sample=size).pairs.item() for size in (30, 50)
    }
    assert pairs == {30: 30 * 29 // 2, 50: 40 * 39 // 2}
    first = data.vario.estimate(sample=30, seed=1)
    xr.testing.assert_allclose(
        first, data.chunk(point=17).vario.estimate(sample=30, seed=1).compute()
    )
    assert not first.equals(data.vario.estimate(sample=30, seed=2))


def test_residuals_from_a_drift(rng):
    data = oracles.points(rng, 70, 3, gaps=0.1).assign(height=("point", 1e6 + rng.random(70)))
    places, values = oracles.rows(data), data.v.values.copy()
    design = np.column_stack([np.ones(70), places, data.height - 1e6])
    for column in values.T:
        known = ~np.isnan(column)
        column -= design @ np.linalg.lstsq(design[known], column[known])[0]
    data = data.assign_coords(x=data.x + 4e6).chunk(point=30)
    found = data.vario.estimate("v", bins=[0, 20, 50], drift=["linear", "height"], pool="time")
    np.testing.assert_allclose(
        found.semivariance, oracles.variogram(places, values, [0, 20, 50])[0], rtol=1e-7
    )


@pytest.mark.parametrize("estimator", NAMES)
def test_nothing_is_computed_at_the_call(rng, nothing_computed, estimator):
    data = oracles.points(rng, 40, 6)
    data["v"] = np.exp(data.v).chunk(point=15, time=4)
    with nothing_computed():
        found = data.vario.estimate(
            estimator=estimator,
            bins="uniform",
            drift="linear",
            transform="log",
            sample=30,
            direction=[0, 90],
        )
    assert all(each.chunks for each in found.data_vars.values())


def test_variants_computed_together_stay_apart(rng):
    data = oracles.points(rng, 40, 4).chunk(time=2)
    variants = [
        data.vario.estimate(**options)
        for options in (
            {},
            {"max_lag": 20},
            {"estimator": "cressie"},
            {"sample": 20},
            {"sample": 20, "seed": 1},
        )
    ]
    for together, alone in zip(dask.compute(*variants), variants, strict=True):
        xr.testing.assert_allclose(together, alone.compute())


def test_pairs_are_streamed(rng):
    data, grid = (
        oracles.points(rng, 20_000),
        xr.DataArray(rng.normal(size=(300, 300)), {"y": np.arange(300), "x": np.arange(300)}),
    )
    data.isel(point=slice(6000)).vario.estimate(bins=10)  # compiling is not what is measured
    tracemalloc.start()
    data.vario.estimate(bins=10)
    assert grid.vario.estimate(bins=[0, 1]).pairs == 179_400
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


def test_a_huge_raster_is_only_planned(nothing_computed):
    axis = np.arange(40_000.0)
    raster = xr.DataArray(da.zeros((40_000, 40_000), chunks=4000), {"y": axis, "x": axis})
    with nothing_computed():
        assert len(raster.vario.estimate(max_lag=100).semivariance.data.dask) < 20_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var": "w"}, "variables are 'v'"),
        ({"max_lag": 1e-3}, "smallest distance is"),
        ({"max_lag": -1}, "positive"),
        ({"max_lag": "half"}, "'60%'"),
        ({"bins": 0}, "at least 1"),
        ({"bins": [3, 1]}, "increase"),
        ({"bins": [0, 50], "max_lag": 20}, "beyond max_lag"),
        ({"bins": "best"}, "sturges"),
        ({"estimator": "mean"}, "matheron"),
        ({"pool": "point"}, "beside those of space"),
        ({"time_lags": 2}, "time labels"),
        ({"metric": "walking"}, "scipy.spatial.distance"),
        ({"direction": 0, "metric": "cityblock"}, "default metric"),
        ({"direction": xv.Direction(0, dip=10)}, "three coordinates"),
        ({"transform": "log"}, "positive values"),
        ({"drift": "height"}, "not in the data"),
    ],
)
def test_bad_arguments(rng, options, message):
    with pytest.raises(ValueError, match=message):
        oracles.points(rng, 20).vario.estimate(**options)


def test_bad_data(rng):
    with pytest.raises(ValueError, match="at least two points"):
        line([0, 1], [1, NAN]).vario.estimate()
    with pytest.raises(ValueError, match="smallest distance is 20"):
        line([0, 20, 40], [1, 2, 3]).vario.estimate(max_lag=5)
    for data in (line([0, 1, 2], [1, np.inf, 3]), line([0, 1, 2], [1, np.inf, 3]).chunk()):
        with pytest.raises(ValueError, match="infinite"):
            data.vario.estimate(max_lag=2).compute()


@pytest.mark.parametrize(
    "file", ["ostia_monthly", "orca2_votemper", "rotated_pole", "A1B_north_america"]
)
def test_climate_files_need_no_coordinate_arguments(file):
    data = xr.load_dataset(f"{pytest.importorskip('iris_sample_data').path}/{file}.nc")
    whole = data.vario.estimate()
    assert whole.lag.units == "km"
    assert (whole.semivariance.isel(lag=1) < whole.semivariance.isel(lag=-1)).all()
    field = data[whole.attrs["source_variable"]].isel(time=0, missing_dims="ignore")
    part = field[:: -(-field.shape[0] // 20), :: -(-field.shape[1] // 30)]
    flat, found = part.stack(point=part.dims), part.vario.estimate(bins=5)
    places = np.column_stack(
        [flat[name] for name in found.attrs["spatial_coordinates"].split(", ")]
    ).astype(float)
    expected = oracles.variogram(
        places, flat.values.astype(float), np.append(0, found.lag_upper), distance=oracles.haversine
    )
    np.testing.assert_allclose(found.semivariance, expected[0], rtol=1e-3)
