"""Many tiles and short lags: rims, the shuffle's stages, and waiting on disk."""

import dask
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split

from tests import oracles
from tests.oracles import assert_variogram
from xvario.variogram.graph import plan, shuffle, tiling


def steps(result):
    return [key_split(key).partition("-")[0] for key in result.__dask_graph__()]


@pytest.fixture
def many_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "POINTS_PER_TILE", 100)
    monkeypatch.setattr(shuffle, "LEVELS_PER_STAGE", 2)


ARRANGEMENTS = {
    "unsorted": lambda data: data,
    "sorted": lambda data: data.sortby("x"),
    "clustered": lambda data: data.assign_coords(x=data.x**4 / 1e6, y=data.y.round(-1)),
    "a chunk without places": lambda data: data.assign_coords(x=data.x.where(data.point >= 200)),
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("estimator", ["matheron", "genton"])
def test_points(many_tiles, rng, arrangement, estimator):
    data, edges = ARRANGEMENTS[arrangement](oracles.points(rng, 1500, gaps=0.1)), [0, 0.05, 0.1]
    edges = edges if estimator == "genton" else [0, 1, 5]
    lazy = data.chunk(point=200).vario.estimate(bins=edges, estimator=estimator)
    assert "point_rims" in steps(lazy)
    known = data.isel(point=data.x.notnull().values)
    expected = oracles.variogram(oracles.rows(known), known.v.values, edges, estimator)
    assert_variogram(lazy.compute(), expected)


def test_points_on_the_sphere(many_tiles, rng):
    data, edges = oracles.on_globe(rng, 1500), [0, 300, 900]
    lazy = data.chunk(point=200).vario.estimate(bins=edges)
    assert "point_rims" in steps(lazy)
    assert_variogram(
        lazy.compute(),
        oracles.variogram(oracles.rows(data), data.v.values, edges, distance=oracles.haversine),
    )


def test_observations_with_their_own_times(rng, monkeypatch):
    series = oracles.points(rng, 30, 60, gaps=0.1, extent=10)
    options = {"bins": [0, 2, 6], "time_lags": 2}
    expected = series.vario.estimate(**options)
    monkeypatch.setattr(tiling, "POINTS_PER_TILE", 100)
    lazy = series.stack(row=("point", "time")).chunk(row=300).vario.estimate(**options)
    assert "point_rims" in steps(lazy)
    for name in ("pairs", "semivariance"):
        np.testing.assert_allclose(lazy[name], expected[name], rtol=1e-9)


def test_the_shuffle_has_no_task_for_each_window_and_cell(many_tiles, rng):
    windows, cells = 256, 512
    data = oracles.points(rng, 200 * windows).chunk(point=200)
    assert len(steps(data.vario.estimate(max_lag=0.2))) < windows * cells / 4


def test_shuffled_points_wait_on_disk_and_leave_nothing(many_tiles, rng, tmp_path):
    lazy = oracles.points(rng, 1500).chunk(point=200).vario.estimate(max_lag=5)
    waiting = []

    def count(*_):
        waiting.append(len(list(tmp_path.iterdir())))

    with dask.config.set(temporary_directory=tmp_path), dask.callbacks.Callback(posttask=count):
        lazy.compute()
    assert max(waiting) >= 16
    assert not list(tmp_path.iterdir())
    with (
        dask.config.set(temporary_directory=tmp_path / "absent"),
        pytest.raises(OSError, match="temporary_directory"),
    ):
        lazy.compute()


def test_shuffled_points_move_between_workers(many_tiles, rng, on_cluster):
    data, edges = oracles.points(rng, 1500), [0, 1, 5]
    with on_cluster():
        found = data.chunk(point=200).vario.estimate(bins=edges, estimator="dowd").compute()
    assert_variogram(found, oracles.variogram(oracles.rows(data), data.v.values, edges, "dowd"))


@pytest.mark.parametrize("shape", [(400,), (45, 38), (14, 13, 15)])
@pytest.mark.parametrize("chunk", [1000, 13, 5])
def test_planar_grids(monkeypatch, rng, shape, chunk):
    monkeypatch.setattr(plan, "PADDED_CELLS_PER_TILE", 300 * len(shape))
    spacings = zip("xyz", shape, (1.0, -0.7, 2.0), strict=False)
    axes = {name: np.arange(size) * step for name, size, step in spacings}
    grid = xr.DataArray(rng.normal(size=shape), axes).where(rng.random(shape) > 0.3)
    flat, edges = grid.stack(point=list(axes)), [0, 1, 2.1]
    lazy = grid.chunk(chunk).vario.estimate(bins=edges)
    assert "grid_rims" in steps(lazy)
    assert_variogram(lazy.compute(), oracles.variogram(oracles.rows(flat), flat.values, edges))


LATITUDES = {
    "rising": np.linspace(-60, 60, 61),
    "falling and uneven": 70 - 120 * np.linspace(0.3, 1, 61) ** 2,
    "in two runs": np.r_[0:60:2, -60:1:2],
}


@pytest.mark.parametrize("latitudes", LATITUDES)
def test_spherical_grids(monkeypatch, rng, latitudes):
    monkeypatch.setattr(plan, "PADDED_CELLS_PER_TILE", 800)
    axes = {"lat": LATITUDES[latitudes], "lon": np.arange(12.0)}
    grid, edges = xr.DataArray(rng.normal(size=(61, 12)), axes), [0, 250, 450]
    flat, lazy = grid.stack(point=["lon", "lat"]), grid.chunk().vario.estimate(bins=edges)
    assert "grid_rims" in steps(lazy)
    assert_variogram(
        lazy.compute(),
        oracles.variogram(oracles.rows(flat), flat.values, edges, distance=oracles.haversine),
    )


def test_rims_of_a_cube_pair_across_time(monkeypatch, rng):
    axes = {"time": np.arange(5), "y": np.arange(30.0), "x": np.arange(28.0)}
    cube = xr.DataArray(rng.normal(size=(5, 30, 28)), axes)
    expected = cube.stack(point=["x", "y"]).vario.estimate(bins=[0, 1, 2], time_lags=2)
    monkeypatch.setattr(plan, "PADDED_CELLS_PER_TILE", 300)
    lazy = cube.chunk(time=2).vario.estimate(bins=[0, 1, 2], time_lags=2)
    assert "grid_rims" in steps(lazy)
    xr.testing.assert_allclose(lazy.compute(), expected, rtol=1e-9)


def test_bands_round_a_pole_whose_boxes_touch(monkeypatch, rng):
    monkeypatch.setattr(plan, "PADDED_CELLS_PER_TILE", 200)
    axes = {"lat": np.linspace(80, 90, 61), "lon": np.arange(0.0, 360, 30)}
    grid, edges = xr.DataArray(rng.normal(size=(61, 12)), axes), [0, 24, 44]
    flat = grid.stack(point=["lon", "lat"])
    assert_variogram(
        grid.vario.estimate(bins=edges),
        oracles.variogram(oracles.rows(flat), flat.values, edges, distance=oracles.haversine),
    )


@pytest.mark.parametrize("tile", [40, 1000])
def test_signed_increments_between_coinciding_places(monkeypatch, rng, tile):
    monkeypatch.setattr(tiling, "POINTS_PER_TILE", tile)
    data, edges = oracles.points(rng, 300), [0, 0.5, 1.2]
    data = data.assign_coords(x=data.x // 10, y=data.y // 10)
    expected = oracles.variogram(oracles.rows(data), data.v.values, edges, "genton")
    assert_variogram(data.chunk(point=70).vario.estimate(bins=edges, estimator="genton"), expected)


@pytest.mark.parametrize("direction", [None, 0])
def test_signed_increments_across_a_pole(monkeypatch, rng, direction):
    axes = {"lat": [88.0, 89, 90], "lon": np.arange(0.0, 360, 10)}
    grid = xr.DataArray(rng.normal(size=(3, 36)), axes)
    options = {"bins": [0, 1, 230, 450], "estimator": "genton", "direction": direction}
    expected = grid.vario.estimate(**options)
    monkeypatch.setattr(tiling, "POINTS_PER_TILE", 20)
    xr.testing.assert_allclose(grid.vario.estimate(**options), expected)


def test_signed_increments_run_forward_in_time_in_any_layout(rng):
    series = oracles.points(rng, 8, 12, extent=10)
    options = {"bins": [0, 6], "time_lags": [2], "estimator": "genton"}
    np.testing.assert_allclose(
        series.stack(row=("point", "time")).vario.estimate(**options).semivariance,
        series.vario.estimate(**options).semivariance,
    )
