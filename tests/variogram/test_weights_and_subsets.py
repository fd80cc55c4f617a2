"""Vertical lags, weights, groups, zones and windows, against direct sums."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv
from tests import oracles
from xvario.variogram.graph import plan

EDGES = np.array([0, 10.3, 25.1, 40.7])


def as_points(grid):
    return grid.stack(point=[dim for dim in grid.dims if dim != "time"]).transpose("point", ...)


def weighted(places, values, weights, edges, distance):
    values = values.reshape(len(places), -1)
    weights = np.broadcast_to(weights.reshape(len(places), -1), values.shape)
    i, j = np.triu_indices(len(places), 1)
    squares, lags = (values[i] - values[j]) ** 2, distance(places, places)[i, j, None]
    found = []
    for k in range(len(edges) - 1):
        inside = ((lags > edges[k]) | (k == 0)) & (lags <= edges[k + 1]) & ~np.isnan(squares)
        own = weights[i] * weights[j] * inside
        found.append(
            [np.nansum(own * squares) / own.sum() / 2, inside.sum(), (own * lags).sum() / own.sum()]
        )
    return np.array(found).T


@pytest.mark.parametrize("chunks", [None, 50])
@pytest.mark.parametrize(
    ("engine", "steps", "changing"),
    [
        ("pairs", 2, True),
        ("pairs", 20, True),
        ("series", 20, False),
        ("tree", 2, True),
        ("tree", 1, False),
    ],
)
def test_a_pair_counts_by_the_product_of_its_weights(
    rng, monkeypatch, engine, steps, changing, chunks
):
    monkeypatch.setattr(plan, "EXACT_DISTANCES", 0 if engine == "tree" else 5000)
    data = oracles.points(rng, 900 if engine == "tree" else 120, steps, gaps=0.1)
    weights = rng.random(data.v.shape[: 1 + changing]).round(1) * 1e6
    data["w"] = data.v.dims[: 1 + changing], weights
    found = (data.chunk(point=chunks) if chunks else data).vario.estimate(
        "v", bins=EDGES, pool="time", weights="w"
    )
    assert found.engine == engine
    oracles.assert_variogram(
        found,
        weighted(oracles.rows(data), data.v.values, weights, EDGES, oracles.cdist),
        1e-3 if engine == "tree" else 1e-9,
    )


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("layout", ["grid", "chunked", "stacked"])
def test_area_weights_on_a_global_grid_are_cosines(rng, layout, gaps):
    axes = {"time": [0, 1], "lat": np.arange(80, -90, -20.0), "lon": np.arange(0, 360, 24.0)}
    grid = xr.DataArray(
        np.where(rng.random((2, 9, 15)) < gaps, np.nan, rng.normal(size=(2, 9, 15))), axes
    )
    flat, edges = as_points(grid), EDGES * 250
    given = {"grid": grid, "chunked": grid.chunk(4), "stacked": flat}[layout]
    expected = weighted(
        oracles.rows(flat),
        flat.values,
        np.cos(np.radians(flat.lat.values)),
        edges,
        oracles.haversine,
    )
    oracles.assert_variogram(
        given.vario.estimate(bins=edges, pool="time", weights="area"), expected
    )


def test_weights_on_a_planar_grid_and_areas_of_a_curvilinear_one(rng):
    grid = xr.DataArray(
        rng.normal(size=(9, 11)), {"y": np.arange(9) * 7.0, "x": np.arange(11) * 6.0}
    )
    weights, flat = grid.copy(data=rng.random((9, 11)).round(1)), as_points(grid)
    expected = weighted(oracles.rows(flat), flat.values, weights.values, EDGES, oracles.cdist)
    oracles.assert_variogram(grid.vario.estimate(bins=EDGES, weights=weights), expected)
    globe = grid.rename(x="lon", y="lat")
    lat, lon = (each.variable.data for each in xr.broadcast(globe.lat, globe.lon))
    curved = xr.DataArray(
        grid.values, {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i")
    )
    found = [
        each.vario.estimate(bins=EDGES * 100, weights="area").semivariance
        for each in (globe, curved)
    ]
    np.testing.assert_allclose(*found, rtol=2e-3)


def test_declustering_undoes_a_crowd_in_a_rough_spot(rng):
    data = oracles.points(rng, 600)
    crowd = data.point < 300
    data = data.assign_coords({k: data[k].where(~crowd, data[k] / 30 + 50) for k in "xy"})
    data["v"] = data.v * (1 + 3 * crowd)
    plain, fair, lazy = (
        each.vario.estimate(bins=[20, 40], weights=w)
        for each, w in [(data, None), (data, "decluster"), (data.chunk(99), "decluster")]
    )
    assert plain.semivariance > 4 and abs(fair.semivariance - 1) < 0.35
    xr.testing.assert_allclose(fair, lazy)


def by_height(places, values, edges, vertical, distance, keep=True):
    i, j = np.triu_indices(len(places), 1)
    lags, rises = distance(places[:, :2], places[:, :2])[i, j], np.abs(places[i, 2] - places[j, 2])
    increments, found = (values[i] - values[j]).reshape(len(i), -1), []
    for k in range(len(vertical) - 1):
        inside = ((rises > vertical[k]) | (vertical[k] == 0)) & (rises <= vertical[k + 1]) & keep
        found.append(oracles.binned(lags[inside], increments[inside], np.r_[0, edges]))
    return np.stack(found, axis=1)


@pytest.mark.parametrize("chunks", [None, 2])
@pytest.mark.parametrize("layout", ["cube", "profiles", "points"])
@pytest.mark.parametrize("names", [("lon", "lat", "depth"), ("x", "y", "z")])
def test_vertical_lags_count_each_pair_once(rng, names, layout, chunks):
    axes = dict(
        zip(names[::-1], ([30.0, 0, 10, 55, 5], [70.0, 76, 82, 88], [170.0, 180, 190]), strict=True)
    )
    cube = xr.DataArray(rng.normal(size=(2, 5, 4, 3)), {"time": [0, 1], **axes}, name="v")
    cube = cube.where(rng.random(cube.shape) > 0.1)
    if layout == "profiles":
        cube = cube.stack(profile=names[:2]).reset_index("profile").rename({names[2]: "level"})
        heights = cube.level + xr.DataArray(rng.integers(0, 4, (5, 12)), dims=("level", "profile"))
        cube = cube.assign_coords({names[2]: heights}).drop_vars("level")
    flat = as_points(cube)
    given = flat if layout == "points" else cube
    edges, distance = (
        (EDGES * 50, oracles.haversine) if "lon" in names else (EDGES / 2, oracles.cdist)
    )
    found = (
        given.chunk(chunks * 3 if layout == "points" else chunks) if chunks else given
    ).vario.estimate(bins=edges, vertical_lags=[0, 5, 25, 45], pool="time", coords=names)
    assert found.semivariance.dims == ("vertical_lag", "lag") and found.lag[0] == 0
    assert (found.engine == "grid") == (layout == "cube")
    places = np.column_stack([flat[name] for name in names])
    oracles.assert_variogram(found, by_height(places, flat.values, edges, [0, 5, 25, 45], distance))
    assert ((found.vertical_distance <= found.vertical_lag_upper + 1e-9) | (found.pairs == 0)).all()
    assert (found.vertical_distance.min("lag") >= found.vertical_lag_lower).all()


@pytest.mark.parametrize("own_times", [False, True])
def test_vertical_lags_beside_time_lags(rng, own_times):
    names = ("lon", "lat", "depth")
    sites = np.column_stack([rng.integers(0, 4, (25, 2)) + 0.0, np.arange(25) * 3.0])
    data = oracles.labelled(sites, names, v=rng.normal(size=(25, 3))).assign_coords(time=[0, 1, 2])
    flat = data.stack(row=("point", "time")).reset_index("row").drop_vars("point")
    found = (flat if own_times else data).vario.estimate(
        bins=[0, 200, 400], time_lags=1, vertical_lags=[0, 20, 50], coords=names
    )
    places, (i, j) = np.column_stack([flat[name] for name in names]), np.triu_indices(75, 1)
    for lag in range(2):
        keep = np.abs(flat.time.values[i] - flat.time.values[j]) == lag
        oracles.assert_variogram(
            found.isel(time_lag=lag),
            by_height(places, flat.v.values, [0, 200, 400], [0, 20, 50], oracles.haversine, keep),
        )
    assert data.vario.estimate(pool="time", coords=names).sizes["vertical_lag"] == 10


@pytest.mark.parametrize("chunks", [None, 5])
@pytest.mark.parametrize("pool", ["time.month", "time.season", "phase"])
def test_each_group_pools_its_own_steps(rng, pool, chunks):
    data = oracles.points(rng, 25, 14, gaps=0.1).assign_coords(
        time=pd.date_range("2020-11-01", periods=14, freq="33D")
    )
    data.coords["phase"] = "time", [*"ab" * 7]
    found = (data.chunk(time=chunks) if chunks else data).vario.estimate(bins=EDGES, pool=pool)
    assert found.semivariance.dims == (pool.removeprefix("time."), "lag")
    for label, group in data.groupby(pool):
        oracles.assert_variogram(
            found.sel({found.semivariance.dims[0]: label}),
            oracles.variogram(oracles.rows(data), group.v.values, EDGES),
        )


@pytest.mark.parametrize("chunks", [None, 20])
def test_no_pair_crosses_a_zone(rng, chunks):
    data = oracles.points(rng, 70)
    data["rock"] = xr.where(data.x < 40, 7.0, 3.0).where(data.y > 5)
    given = data.chunk(chunks) if chunks else data
    pooled, apart = (
        given.vario.estimate("v", bins=EDGES, zones=xv.Zones("rock", each))
        for each in (False, True)
    )
    assert bool(pooled.pairs.chunks) == bool(chunks)

    def same(a, b):
        return ((a[:, 0] < 40) == (b[:, 0] < 40)) & (np.minimum(a, b)[:, 1] > 5)

    oracles.assert_variogram(
        pooled, oracles.variogram(oracles.rows(data), data.v.values, EDGES, keep=same)
    )
    oracles.assert_variogram(
        apart.sel(rock=7),
        oracles.variogram(oracles.rows(data), data.v.where(data.rock == 7).values, EDGES),
    )


@pytest.mark.parametrize("chunks", [None, 11])
@pytest.mark.parametrize("layout", ["points", "grid", "globe"])
def test_a_window_holds_the_pairs_with_both_ends_in_it(rng, layout, chunks):
    radius, edges, distance, centres = 28.5, EDGES, oracles.cdist, None
    if layout == "points":
        data = flat = oracles.points(rng, 150).v
    elif layout == "grid":
        data = xr.DataArray(
            rng.normal(size=(12, 15)), {"y": np.arange(12) * -7.0, "x": np.arange(15) * 6.0}
        )
    else:
        data = xr.DataArray(
            rng.normal(size=(9, 24)),
            {"lat": np.arange(5, 90, 10.0), "lon": np.arange(0, 360, 15.0)},
        )
        radius, edges, distance, centres = (
            2900,
            EDGES * 90,
            oracles.haversine,
            {"lon": [-3, 178], "lat": [-60, 20, 80]},
        )
    flat = data if layout == "points" else as_points(data)
    found = (
        (data.chunk(chunks) if chunks else data)
        .vario.estimate(bins=edges, window=xv.Window(radius, centres))
        .compute()
    )
    assert (found.engine == "grid") == (layout != "points")
    assert centres or np.allclose(np.diff(found.x), radius)
    places, each = oracles.rows(flat), found.stack(point=found.pairs.dims[:2])
    for index, centre in enumerate(oracles.rows(each)):
        inside = distance(places, centre[None])[:, 0] <= radius
        oracles.assert_variogram(
            each.isel(point=index),
            oracles.variogram(places, np.where(inside, flat, np.nan), edges, distance=distance),
        )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"weights": "area"}, "needs the cells of a grid"),
        ({"weights": -1.0}, "not negative"),
        ({"weights": "decluster", "estimator": "dowd"}, "mean over pairs"),
        ({"vertical_lags": 3}, "third coordinate"),
        ({"window": 1e-3}, "give a larger one"),
        ({"window": -1}, "window"),
        ({"pool": "time.month"}, "must name dates"),
        ({"zones": "rock"}, "is not among"),
    ],
)
def test_what_cannot_be_done_is_refused_at_the_call(rng, options, reason):
    with pytest.raises(ValueError, match=reason):
        oracles.points(rng, 20, 2).chunk().vario.estimate(**options)
