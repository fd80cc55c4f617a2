"""Every engine against direct sums, under any chunking."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xvario as xv
from tests import oracles
from tests.oracles import ESTIMATORS, assert_variogram
from xvario.variogram.graph import plan, tiling

seeds = st.integers(0, 2**31)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "POINTS_PER_TILE", 40)
    monkeypatch.setattr(plan, "VALUES_PER_TILE", 800)
    monkeypatch.setattr(plan, "PADDED_CELLS_PER_TILE", 150)


@pytest.fixture
def tree_always(monkeypatch):
    monkeypatch.setattr(plan, "EXACT_DISTANCES", 0)


@given(
    seeds,
    st.integers(3, 90),
    st.integers(1, 40),
    st.integers(1, 3),
    st.integers(1, 50),
    st.integers(1, 9),
)
def test_chunked_equals_in_memory_equals_direct_sums(
    seed, count, steps, ndim, station_chunk, time_chunk
):
    data = oracles.points(np.random.default_rng(seed), count, steps, gaps=0.2, ndim=ndim)
    edges = np.linspace(0, 150, 7)
    for each in (data, data.chunk(point=station_chunk + 4, time=time_chunk + 3)):
        assert_variogram(
            each.vario.estimate(bins=edges, pool="time").compute(),
            oracles.variogram(oracles.rows(data), data.v.values, edges),
        )
        last = each.vario.estimate(bins=edges).isel(time=-1).compute()
        assert_variogram(last, oracles.variogram(oracles.rows(data), data.v.values[:, -1], edges))


@given(seeds, st.sampled_from(list(ESTIMATORS)), st.booleans(), st.booleans(), st.integers(2, 9))
def test_one_field_gives_one_result_as_grid_series_and_points(
    small_tiles, seed, estimator, geographic, single, chunk
):
    rng = np.random.default_rng(seed)
    names, scale = (("lat", "lon"), 111.0) if geographic else (("y", "x"), 1.0)
    axes = {names[0]: (40 - 0.3 * np.arange(7)), names[1]: 10 + 0.3 * np.arange(9)}
    values = rng.normal(size=(2, 7, 9)).round(1) + 1e6
    grid = xr.DataArray(
        np.where(rng.random(values.shape) < 0.2, np.nan, values), {"time": [0, 1], **axes}
    )
    flat = grid.stack(point=names).reset_index("point")
    edges = np.array([0, 0.3, 0.6, 0.9, 1.5]) * scale
    places = np.column_stack([flat[name] for name in names[::-1]])
    expected = oracles.variogram(
        places, flat.values.T, edges, estimator, oracles.haversine if geographic else oracles.cdist
    )
    if single and not geographic:  # coordinates with float32 jitter
        grid, flat = (
            each.assign_coords({n: each[n].astype("f4") for n in names}) for each in (grid, flat)
        )
    long = flat.isel(point=rng.permutation(63)).stack(row=("time", "point"))
    for layout in (
        grid,
        grid.transpose(..., *names[::-1]).chunk(chunk),
        flat,
        flat.chunk(3 * chunk),
        long,
    ):
        found = layout.vario.estimate(bins=edges, pool="time", estimator=estimator).compute()
        assert_variogram(found, expected, 1e-5 if single else 1e-9)


@pytest.mark.parametrize("estimator", ["matheron", "cressie", "madogram"])
def test_series_over_several_blocks_and_strips(rng, estimator):
    members = [oracles.points(rng, 275, 131, gaps=gaps) for gaps in (0.0, 0.4)]
    data = xr.concat(members, "member", coords="minimal", compat="override") + 1e5
    edges = np.array([0, 4, 15, 30])
    found = data.vario.estimate(bins=edges, pool="time", estimator=estimator)
    assert found.attrs["engine"] == "series"
    for member, values in enumerate(data.v.values):
        expected = oracles.variogram(oracles.rows(data), values, edges, estimator)
        assert_variogram(found.isel(member=member), expected)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("estimator", ["matheron", "cressie", "madogram"])
def test_tree(tree_always, rng, ndim, estimator):
    data = oracles.points(rng, 2500, gaps=0.1, ndim=ndim)
    data = data.assign_coords(x=data.x**2 / 100 + 5e6).assign(v=data.v + 1e4)
    edges = np.array([0, 3, 20, 21, 60, 95])
    found = data.vario.estimate(bins=edges, estimator=estimator)
    assert found.attrs["engine"] == "tree"
    assert_variogram(
        found, oracles.variogram(oracles.rows(data), data.v.values, edges, estimator), 1e-3
    )


def test_tree_on_tight_clusters_adds_nodes_whole(tree_always, rng):
    places = rng.random((12, 2)).repeat(150, axis=0) * 100 + rng.exponential(0.8, (1800, 2))
    data = xr.Dataset(
        {"v": ("point", rng.normal(size=1800))},
        {"x": ("point", places[:, 0]), "y": ("point", places[:, 1])},
    )
    assert_variogram(
        data.vario.estimate(bins=4, max_lag=100),
        oracles.variogram(places, data.v.values, np.linspace(0, 100, 5)),
        1e-3,
    )


@pytest.mark.parametrize("longest", [3000, 11000, 20100])
def test_tree_on_the_sphere(tree_always, rng, longest):
    data, edges = oracles.on_globe(rng, 2500), np.linspace(0, longest, 4)
    expected = oracles.variogram(
        oracles.rows(data), data.v.values, edges, distance=oracles.haversine
    )
    assert_variogram(data.vario.estimate(bins=edges), expected, 1e-3)


@pytest.mark.parametrize("engine", ["tree", "pairs", "series"])
def test_points_shuffled_into_tiles(small_tiles, monkeypatch, rng, engine):
    monkeypatch.setattr(plan, "EXACT_DISTANCES", 0 if engine == "tree" else 5000)
    data, edges = oracles.points(rng, 300, 45 if engine == "series" else 2, gaps=0.3), [0, 10, 25]
    data["x"][5] = np.nan
    found = data.chunk(point=70).vario.estimate(bins=edges, pool="time").compute()
    known = data.drop_isel(point=5)
    assert found.attrs["engine"] == engine
    assert_variogram(found, oracles.variogram(oracles.rows(known), known.v.values, edges), 1e-3)


@pytest.mark.parametrize("shape", [(70,), (5, 6, 7), (1, 30), (23, 17)])
@pytest.mark.parametrize("reach", [2.2, 40])
def test_grids_in_any_dimension(small_tiles, rng, shape, reach):
    axes = {
        name: np.arange(size) * step
        for name, size, step in zip("xyz", shape, (1.0, -0.7, 0.5), strict=False)
    }
    grid = xr.DataArray(rng.normal(size=shape), axes).where(rng.random(shape) > 0.3)
    flat, edges = grid.stack(point=list(axes)), np.linspace(0, reach, 5)
    assert_variogram(
        grid.vario.estimate(bins=edges), oracles.variogram(oracles.rows(flat), flat.values, edges)
    )


@pytest.mark.parametrize(
    "longitudes", [np.arange(0, 360, 30), np.arange(-180, 181, 45), [340, 350, 0, 10, 20]]
)
def test_global_grids_wrap(small_tiles, rng, longitudes):
    grid = xr.DataArray(
        rng.normal(size=(6, len(longitudes))), {"lat": [90, 61, 20, 0, -45, -88], "lon": longitudes}
    )
    flat, edges = grid.stack(point=["lon", "lat"]), [0, 1500, 5000, 20100]
    found = grid.vario.estimate(bins=edges)
    assert found.attrs["engine"] == "grid"
    assert_variogram(
        found, oracles.variogram(oracles.rows(flat), flat.values, edges, distance=oracles.haversine)
    )


def test_uneven_and_curvilinear_grids(rng):
    uneven = xr.DataArray(rng.normal(size=(8, 9)), {"y": np.arange(8) ** 1.3, "x": np.arange(9.0)})
    warped = uneven.rename(x="i", y="j")
    warped = warped.assign_coords(x=warped.i + 0.3 * warped.j, y=warped.j - 0.02 * warped.i**2)
    for grid in (uneven, warped):
        flat = grid.stack(point=grid.dims)
        assert_variogram(
            grid.vario.estimate(bins=[0, 2, 5]),
            oracles.variogram(oracles.rows(flat), flat.values, [0, 2, 5]),
        )


def in_cone(azimuth, tolerance, bandwidth=np.inf, dip=0):
    turn, tilt = np.radians([azimuth, dip])
    axis = np.array([np.sin(turn) * np.cos(tilt), np.cos(turn) * np.cos(tilt), np.sin(tilt)])

    def keep(tails, heads):
        length = np.linalg.norm(heads - tails, axis=1)
        angle = np.arccos(np.minimum(np.abs((heads - tails) @ axis[: tails.shape[1]]) / length, 1))
        return (angle <= np.radians(tolerance) + 1e-7) & (
            length * np.sin(angle) <= bandwidth + 1e-7
        )

    return keep


@pytest.mark.parametrize("exact_up_to", [0, 5000])
@pytest.mark.parametrize(("ndim", "dip"), [(2, 0), (3, 25)])
def test_directions(monkeypatch, rng, exact_up_to, ndim, dip):
    monkeypatch.setattr(plan, "EXACT_DISTANCES", exact_up_to)
    data, edges = oracles.points(rng, 1500, ndim=ndim), [0, 15, 80]
    found = data.vario.estimate(
        bins=edges, direction=xv.Direction([20, 100, 290], 40, bandwidth=30, dip=dip)
    )
    for azimuth in (20, 100, 290):
        expected = oracles.variogram(
            oracles.rows(data), data.v.values, edges, keep=in_cone(azimuth, 40, 30, dip)
        )
        assert_variogram(found.sel(azimuth=azimuth), expected, 1e-3)


@pytest.mark.parametrize("exact_up_to", [0, 5000])
def test_directions_on_the_sphere_are_bearings_at_the_midpoint(monkeypatch, rng, exact_up_to):
    monkeypatch.setattr(plan, "EXACT_DISTANCES", exact_up_to)
    geod, data = pytest.importorskip("pyproj").Geod(a=6371e3, f=0), oracles.on_globe(rng, 400)

    def keep(tails, heads):
        bearing, _, length = geod.inv(*tails.T, *heads.T)
        return np.abs((geod.fwd(*tails.T, bearing, length / 2)[2] - 30 + 90) % 180 - 90) <= 20

    expected = oracles.variogram(
        oracles.rows(data), data.v.values, [0, 2000, 6000], distance=oracles.haversine, keep=keep
    )
    assert_variogram(
        data.vario.estimate(bins=[0, 2000, 6000], direction=xv.Direction(30, 20)), expected, 1e-3
    )


@pytest.mark.parametrize("latitude", [0, 55, 84, -90])
@pytest.mark.parametrize("bandwidth", [None, 150])
def test_the_tree_skips_no_pair_of_a_direction_on_the_sphere(monkeypatch, rng, latitude, bandwidth):
    x, y = rng.uniform(-600, 600, (2, 4000))
    lon, lat = pytest.importorskip("pyproj").Proj(
        proj="aeqd", lat_0=latitude, lon_0=178, units="km"
    )(x, y, inverse=True)
    data = xr.Dataset(
        {"v": ("point", rng.normal(size=4000))}, {"lon": ("point", lon), "lat": ("point", lat)}
    )
    options = {
        "bins": [0, 300, 1100],
        "direction": xv.Direction([0, 70, 135], 25, bandwidth=bandwidth),
    }
    listed = data.vario.estimate(**options)
    monkeypatch.setattr(plan, "EXACT_DISTANCES", 0)
    walked = data.vario.estimate(**options)
    assert (listed.attrs["engine"], walked.attrs["engine"]) == ("pairs", "tree")
    assert_variogram(walked, [listed.semivariance, listed.pairs, listed.distance], 1e-3)


def test_diagonal_of_a_grid():
    grid = xr.DataArray(np.arange(9.0).reshape(3, 3), {"y": [0, 1, 2], "x": [0, 1, 2]})
    for azimuth in (45, 225):
        found = grid.vario.estimate(bins=[0, 2, 3], direction=xv.Direction(azimuth, 1))
        assert_variogram(found, [[8, 32], [4, 1], [2**0.5, 8**0.5]])


@pytest.mark.parametrize("estimator", ["matheron", "dowd"])
def test_variogram_map(rng, estimator):
    grid = xr.DataArray(rng.normal(size=(12, 10)), {"y": np.arange(12.0), "x": np.arange(10.0)})
    for layout in (grid, grid.stack(point=["x", "y"])):
        found = layout.vario.variogram_map(bins=3, max_lag=3, estimator=estimator)
        increments = (grid.values[2:, :-1] - grid.values[:-2, 1:]).ravel()
        for cell in (found.sel(lag_x=-1, lag_y=2), found.sel(lag_x=1, lag_y=-2)):
            assert_variogram(cell, [ESTIMATORS[estimator](increments), 90, 5**0.5])


@pytest.mark.parametrize("layout", ["points", "tree", "series", "grid"])
def test_cross_variograms_and_covariograms(monkeypatch, rng, layout):
    monkeypatch.setattr(plan, "EXACT_DISTANCES", 0 if layout == "tree" else 5000)
    shape = (20 if layout == "series" else 1, 8, 9)
    a = xr.DataArray(
        rng.normal(size=shape),
        {"time": np.arange(shape[0]), "y": np.arange(8.0), "x": np.arange(9.0)},
    )
    grid = xr.Dataset(
        {"a": 1e7 * a.where(a < 1.5) + 5, "b": 1e-7 * (rng.normal(size=shape) - a).where(a > -1.5)}
    )
    flat = grid.stack(point=["x", "y"])
    data = grid if layout == "grid" else flat
    i, j = np.nonzero(np.triu(oracles.cdist(*[oracles.rows(flat)] * 2) <= 2, 1))
    first, second = flat.a.values, flat.b.values
    cross = data.vario.estimate(["a", "b"], bins=[0, 2], pool="time").semivariance.sel(
        variable="b", other_variable="a"
    )
    np.testing.assert_allclose(
        cross,
        np.nanmean((first[:, i] - first[:, j]) * (second[:, i] - second[:, j])) / 2,
        rtol=1e-9,
    )
    centred = first - np.nanmean(first, axis=1, keepdims=True)
    own = data.vario.estimate("a", bins=[0, 2], pool="time", estimator="covariance").covariance
    np.testing.assert_allclose(own, np.nanmean(centred[:, i] * centred[:, j]), rtol=1e-9)


@pytest.mark.parametrize("metric", ["cityblock", "mahalanobis", lambda a, b: abs(a[0] - b[0])])
def test_other_metrics(small_tiles, rng, metric):
    data = oracles.points(rng, 100)
    lags = oracles.cdist(
        *[oracles.rows(data)] * 2,
        metric,
        **({"VI": np.linalg.inv(np.cov(oracles.rows(data).T))} if metric == "mahalanobis" else {}),
    )
    (i, j), edges = np.triu_indices(100, 1), np.linspace(0, lags.max() / 2, 4)
    expected = oracles.binned(lags[i, j], (data.v.values[i] - data.v.values[j])[:, None], edges)
    assert_variogram(data.vario.estimate(bins=edges, metric=metric), expected)
