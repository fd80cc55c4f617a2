"""Labels, laziness, failures and refusals."""

import warnings

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles
from xvario.kriging.setup import planning

MODEL = xv.Exponential(scale=25, nugget=0.1)
SQUARE = {"x": (0, 100), "y": (0, 100)}
both_solvers = pytest.mark.parametrize(
    "neighbors", [None, xv.Neighborhood(radius=1e4)], ids=["global", "local"]
)


def line(x, values):
    return xr.Dataset({"v": ("p", np.array(values, float))}, {"x": ("p", x)})


def meanings(status):
    return set(np.array(status.flag_meanings.split())[status.values].ravel())


@both_solvers
def test_duplicates_are_averaged(neighbors):
    options = {"model": xv.Power(), "target": {"x": [0, 1]}, "neighbors": neighbors}
    np.testing.assert_allclose(line([0, 0, 2], [1, 3, 6]).vario.krige(**options).v, [2, 4])
    np.testing.assert_allclose(
        line([0.3, 0.1 + 0.2, 2, np.nan], [np.nan, 3, 6, 9]).vario.krige(**options).v[0], 3
    )
    weighted = line([0, 0], [1, 3]).vario.krige(error_variance=[1, 3], **options)
    oracles.assert_kriged(weighted, [[1.5, 1.5], [0.75, 2.75]])


@both_solvers
def test_all_spellings_of_a_place_coincide(neighbors):
    data = xr.Dataset(
        {"v": ("p", [1.0, 3, 5, 7, 0])},
        {"lon": ("p", [-170, 190, 0, 77, 20]), "lat": ("p", [10, 10, 90, 90, 0])},
    )
    found = data.vario.krige(
        model=xv.Exponential(range=3000, nugget=1), target=data, neighbors=neighbors
    )
    oracles.assert_kriged(found, [[2, 2, 6, 6, 0], np.zeros(5)])


@both_solvers
def test_variance_is_never_negative(rng, neighbors):
    data = oracles.points(rng, 10)
    for shift in (0, 1e-9):
        found = data.vario.krige(
            model=xv.Gaussian(range=30),
            target=data.assign_coords(x=data.x + shift),
            neighbors=neighbors,
        )
        assert 0 <= found.v_variance.min() <= found.v_variance.max() < 1e-12


@both_solvers
def test_ill_conditioned_systems_are_regularised_openly(rng, neighbors):
    x = np.arange(30) * 0.01
    with pytest.warns(xv.XvarioWarning, match="regularised"):
        found = line(x, np.sin(x)).vario.krige(
            model=xv.Gaussian(scale=10), target={"x": [0.105]}, neighbors=neighbors
        )
    assert meanings(found.v_status) == {"regularized"}
    assert found.v.item() == pytest.approx(np.sin(0.105), abs=1e-3)
    data = oracles.points(rng, 200)
    data["x"][1], data["y"][1] = data.x[0] + 1e-12, data.y[0]
    with warnings.catch_warnings(action="ignore", category=xv.XvarioWarning):
        found = data.vario.krige(
            model=xv.Exponential(scale=25), target=xv.grid(SQUARE, shape=9), neighbors=neighbors
        )
    assert abs(found.v).max(skipna=False) < 5


@both_solvers
def test_an_invalid_covariance_is_flagged(rng, neighbors):
    class Box(xv.CovarianceModel):
        compact = True
        rho = staticmethod(np.ones_like)

    found = oracles.points(rng, 40).vario.krige(
        model=Box(range=30), target=oracles.points(rng, 5), neighbors=neighbors
    )
    assert meanings(found.v_status) == {"not_positive_definite"}
    assert found.v.isnull().all()


@both_solvers
def test_collinear_points_determine_a_drift_only_on_their_line(neighbors):
    data = line([0.0, 1, 2, 5], [0, 1, 2, 5]).assign_coords(y=lambda each: 2 * each.x)
    found = data.vario.krige(
        model=MODEL,
        target={"x": ("p", [3, 3]), "y": ("p", [6, 7])},
        drift="linear",
        neighbors=neighbors,
    )
    np.testing.assert_allclose(found.v, [3, np.nan])
    assert meanings(found.v_status[1:]) == {"drift_undetermined"}


def test_a_small_neighbourhood_in_a_large_domain_keeps_its_accuracy(rng):
    data, target = oracles.points(rng, 40, extent=10), oracles.points(rng, 9, extent=10)
    data["x"][0] = data["y"][0] = -3e4
    options = {"model": MODEL, "target": target, "drift": "quadratic", "neighbors": 15}
    xr.testing.assert_allclose(
        data.vario.krige(**options), data.drop_isel(point=0).vario.krige(**options), atol=1e-6
    )


@both_solvers
def test_masks_and_missing_inputs_fail_alone(neighbors):
    data = line([0, 1, 2, 4], [3, 5, 7, 4]).assign(cover=("p", [0, 1, 2, np.nan]))
    target = xr.Dataset(
        {"cover": ("q", [10, 10, np.nan, 10]), "mask": ("q", [1, 0, 1, 1])},
        {"x": ("q", [0.5, 1, 2, np.nan])},
    )
    found = data.vario.krige("v", model=MODEL, target=target, drift="cover", neighbors=neighbors)
    np.testing.assert_allclose(found.v, [23, np.nan, np.nan, np.nan])
    assert found.v_status.values.tolist() == [0, 1, 3, 3]
    assert meanings(
        (data * np.nan).vario.krige("v", model=MODEL, target=data, neighbors=neighbors).v_status
    ) == {"too_few_observations"}


def test_only_a_radius_leaves_a_target_without_neighbours():
    data, options = (
        line([0, 10, 20], [1, 2, 6]),
        {"model": xv.Spherical(range=1), "target": {"x": [4, 19]}},
    )
    np.testing.assert_allclose(data.vario.krige(neighbors=2, **options).v, [1.5, 4])
    found = data.vario.krige(neighbors=xv.Neighborhood(radius=2), **options)
    np.testing.assert_array_equal([found.v, found.v_neighbors], [[np.nan, 6], [0, 1]])
    assert (
        data.vario.krige(neighbors=xv.Neighborhood(radius=2, min_count=0), mean=7, **options).v[0]
        == 7
    )


def test_negative_rain_is_legitimate():
    assert (
        line([0, 1, 2, 3], [0, 0, 0, 20])
        .vario.krige(model=xv.Gaussian(range=3), target={"x": [1.5]})
        .v
        < 0
    )


@pytest.mark.parametrize("curvilinear", [False, True])
@pytest.mark.parametrize("neighbors", [None, 8])
def test_a_drift_that_only_the_grid_has_is_sampled(rng, neighbors, curvilinear):
    target = (
        xv.grid({"lon": (5, 10), "lat": (45, 50)}, resolution=0.5)
        .isel(lat=slice(None, None, -1))
        .assign_coords(time=[0, 1])
    )
    target["height"] = (100 * target.lon + 20 * target.lat * (1 + target.time)).chunk(time=1)
    data = oracles.points(rng, 20, 2, extent=5).rename(x="lon", y="lat")
    data = data.assign_coords(lon=data.lon + 5, lat=data.lat + 45)
    if curvilinear:
        data = data.assign_coords(lon=(2 * data.lon).round() / 2, lat=(2 * data.lat).round() / 2)
        lon, lat = xr.broadcast(target.lon, target.lat)
        target = (
            target.drop_vars(["lon", "lat"])
            .rename(lon="i", lat="j")
            .assign_coords(lon=(("i", "j"), lon.data), lat=(("i", "j"), lat.data))
        )
    data["v"] = 20 - 0.0065 * (100 * data.lon + 20 * data.lat * (1 + data.time))
    found = data.vario.krige(
        model=xv.Exponential(range=200), target=target, drift="height", neighbors=neighbors
    )
    assert abs(found.v - (20 - 0.0065 * target.height)).max(skipna=False) < 1e-9


def test_labels_and_metadata(rng):
    data = oracles.points(rng, 30, 2).expand_dims(member=["a", "b", "c"])
    data["v"] = (data.x + 0 * data.v).assign_attrs(
        units="m s-1", long_name="wind", valid_range=[0, 1]
    )
    before = data.copy(deep=True)
    for order in (["x", "y"], ["y", "x"]):
        target = xv.grid({"x": (0, 90), "y": (0, 20)}, shape=(3, 5)).transpose(*order)
        found = data.vario.krige(model=[MODEL, xv.Power()], target=target, drift="linear")
        assert set(found) == {"v", "v_variance", "v_status"}
        assert found.v.dims[0] == "model" and found.v.dims[-2:] == tuple(order)
        assert abs(found.v - found.x).max() < 1e-9
    assert found.v.attrs == {"units": "m s-1", "long_name": "wind"}
    assert found.v_variance.units == "(m s-1)^2"
    xr.testing.assert_identical(data, before)
    assert set(
        data.v.rename(None).vario.krige(model=MODEL, target={"x": 1.0, "y": 2.0}, variance=False)
    ) == {"value", "value_status"}


def test_a_target_with_times_selects_steps(rng):
    data = oracles.points(rng, 9, 4)
    assert data.vario.krige(
        model=MODEL, target=xv.grid(SQUARE, shape=2, time=[3, 1])
    ).time.values.tolist() == [3, 1]
    with pytest.raises(ValueError, match="space-time model"):
        data.vario.krige(model=MODEL, target=xv.grid(SQUARE, shape=2, time=[1.5]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"neighbors": 5, "trend": "linear", "transform": "log", "quantiles": 0.9},
        {"drift": "quadratic", "mean": np.add},
    ],
)
def test_nothing_is_computed_at_the_call(rng, nothing_computed, options):
    data = np.exp(oracles.points(rng, 20, 6))
    for each, chunks in ((data.assign(v=data.v.chunk(time=2).variable), None), (data, 200)):
        target = xv.grid(SQUARE, shape=4000 if chunks else 9, chunks=chunks)
        each = each.assign_coords(x=data.x, y=data.y)
        with nothing_computed():
            found = each.vario.krige(model=MODEL, target=target, **options)
        assert all(variable.chunks for variable in found.data_vars.values())
    assert found.v.chunks[1:] == ((200,) * 20,) * 2


def test_a_terabyte_is_planned_with_the_observations_in_it_once(rng):
    data = oracles.points(rng, 2000, 1000)
    found = data.vario.krige(model=MODEL, target=xv.grid(SQUARE, shape=12_000), neighbors=16)
    assert found.v.nbytes > 1e12
    assert len(cloudpickle.dumps(found.__dask_graph__())) < 1.3 * data.v.nbytes
    assert xv.model_from_json(found.attrs["model"]) == MODEL


def test_variants_computed_together_stay_apart(rng):
    data, target = oracles.points(rng, 20), xv.grid(SQUARE, shape=6, chunks=3)
    choices = [
        {},
        {"neighbors": 4},
        {"neighbors": 5},
        {"model": xv.Power()},
        {"mean": 1},
        {"block": 9},
        {"drift": lambda x, y: x},
        {"drift": lambda x, y: y},
    ]
    variants = [data.vario.krige(target=target, **{"model": MODEL, **each}) for each in choices]
    for together, alone in zip(dask.compute(*variants), variants, strict=True):
        xr.testing.assert_allclose(together, alone.compute())


def test_a_block_loads_only_what_it_can_reach(monkeypatch, rng):
    raster, loaded = xv.datasets.raster((60, 80)).moisture, set()

    def load(block, block_id=None):
        loaded.add(block_id)
        return block

    lazy = raster.copy(
        data=da.from_array(raster.values, 20).map_blocks(load, meta=np.empty((0, 0)))
    )
    whole = raster.vario.krige(model=MODEL, target=raster, neighbors=xv.Neighborhood(8, 150))
    filled = lazy.vario.krige(model=MODEL, target=lazy, neighbors=xv.Neighborhood(8, 150))
    filled.moisture[:20, :20].compute()
    assert loaded == {(0, 0), (0, 1), (1, 0), (1, 1)}
    xr.testing.assert_allclose(filled.compute(), whole)
    np.testing.assert_allclose(whole.moisture.where(raster.notnull()), raster)
    monkeypatch.setattr(planning, "MOST_SITES", 1000)
    implied = lazy.vario.krige(model=MODEL, target=lazy, neighbors=8)
    assert implied.attrs["implied_radius"] == pytest.approx(500, rel=0.05)
    xr.testing.assert_allclose(
        implied.moisture.compute(),
        raster.vario.krige(model=MODEL, target=raster, neighbors=8).moisture,
    )


def test_a_result_too_large_for_memory_is_lazy(rng):
    data, target = oracles.points(rng, 50), xv.grid(SQUARE, shape=200, chunks=None)
    calls = {
        "krige": lambda: data.vario.krige(model=MODEL, target=target),
        "simulate": lambda: data.vario.simulate(model=MODEL, target=target, seed=1, modes=16),
        "field": lambda: xv.random_field(MODEL, target, seed=1, modes=16).to_dataset(),
    }
    for call in calls.values():
        with dask.config.set({"xvario.memory-limit": "2 MB"}):
            lazy = call()
        eager = call()
        assert lazy.chunksizes and not eager.chunksizes
        xr.testing.assert_allclose(lazy.compute(), eager, rtol=1e-10)
    huge = xv.grid(SQUARE, shape=100_000, chunks=None)
    assert data.vario.krige(model=MODEL, target=huge, neighbors=4).nbytes > 1e11


def test_what_cannot_fit_is_refused_before_it_is_allocated(rng):
    data = oracles.points(rng, 100_000)
    with dask.config.set({"xvario.memory-limit": "16 GB"}):
        with pytest.raises(MemoryError, match=r"80 GB.*neighbors=32"):
            data.vario.krige(model=MODEL, target=data.isel(point=[0]))
        assert data.vario.krige(
            model=MODEL, target=data.isel(point=[5]), neighbors=16
        ).v.item() == pytest.approx(data.v[5].item())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": {"lon": [0.0], "lat": [0.0]}}, "different coordinate systems"),
        ({"target": {"x": [0.0]}}, "different coordinate systems"),
        (
            {"target": {"x": ("x", [0.0], {"units": "km"}), "y": ("y", [0.0], {"units": "km"})}},
            "Convert the target's coordinates to m",
        ),
        ({"target": {"a": [0.0]}}, "no spatial coordinates"),
        ({"model": xv.Linear(range=1)}, "at most 1"),
        ({"model": xv.Power(), "mean": 0}, "unbounded"),
        ({"neighbors": 0}, "at least 1"),
        ({"error_variance": -1}, "negative"),
        ({"error_variance": [1, 2]}, "shape"),
        ({"drift": "v2"}, "not in the data"),
        ({"var": ["v", "v2"]}, "Coregionalization"),
        ({"model": xv.Metric(MODEL, 1)}, "needs times"),
    ],
)
def test_bad_arguments(rng, options, message):
    data = oracles.points(rng, 9)
    data.x.attrs["units"] = "metres"
    with pytest.raises(ValueError, match=message):
        data.vario.krige(**{"model": MODEL, "target": data, **options})


def test_a_model_remembers_its_units_and_transform():
    soil = xv.datasets.soil_samples()
    model = soil.vario.estimate("zinc", transform="log").vario.fit()
    in_km = soil.assign_coords(
        {name: (soil[name] / 1000).assign_attrs(units="km") for name in "xy"}
    )
    with pytest.raises(ValueError, match=r"distances in m, but the data are planar .* in km"):
        in_km.vario.krige("zinc", model=model, target=in_km, transform="log")
    with pytest.warns(xv.XvarioWarning, match="no transform is given"):
        soil.vario.krige("zinc", model=model, target=soil)


@pytest.mark.parametrize("argument", ["mean", "drift", "trend", "collocated"])
def test_a_variable_does_not_explain_itself(rng, argument):
    gauges, radar = oracles.points(rng, 20), oracles.points(rng, 5)
    with pytest.raises(ValueError, match="'v' cannot be its own"):
        gauges.vario.krige("v", model=xv.Exponential(range=30), target=radar, **{argument: "v"})
