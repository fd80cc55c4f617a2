"""`neighbors="all"` against a dense solve, in units of the kriging deviation."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xvario as xv
from tests import oracles
from xvario.kriging.setup import planning
from xvario.kriging.solvers.sparse import factor, solver

MODEL = xv.Exponential(scale=30, nugget=0.1)
GRID = {"y": np.linspace(0, 100, 12), "x": np.linspace(0, 130, 14)}


@pytest.fixture
def small(monkeypatch):
    """Make several hundred sites take every path that many thousands would."""
    monkeypatch.setattr(planning, "EXACT_UP_TO", 100)
    monkeypatch.setattr(solver, "DENSE_UP_TO", 100)
    monkeypatch.setattr(factor, "EXACT_NODES", 300)
    monkeypatch.setattr(factor, "PREDECESSORS", {600: 60, np.inf: 36})


def with_hole(rng, count, steps=None, gaps=0.0):
    """Scatter a field with the covariance of MODEL about a large hole at the eastern edge."""
    data = oracles.points(rng, 2 * count, steps, gaps)
    data = data.isel(point=np.flatnonzero(np.hypot(data.x - 95, data.y - 50) > 35)[:count])
    places = oracles.rows(data)
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 30) + 0.1 * np.eye(count))
    return data.assign(v=0 * data.v + 280 + root @ rng.normal(size=data.v.shape))


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def assert_close(approximate, exact, name="v", within=0.03):
    assert "approximation" in approximate.attrs
    np.testing.assert_array_equal(approximate.v_status, exact.v_status)
    variance = exact.v_variance.where(exact.v_variance > 0)
    assert rms((approximate[name] - exact[name]) / variance**0.5) < within
    assert rms(approximate.v_variance / variance - 1) < 0.1


def both(data, **options):
    options = {"model": MODEL, "target": GRID, **options}
    return [data.vario.krige("v", **options, neighbors=neighbors) for neighbors in ("all", None)]


def test_5000_points_with_a_hole_at_the_edge_agree_with_the_textbook_system(rng):
    data = with_hole(rng, 5000)
    target = oracles.points(rng, 400)
    places, targets = oracles.rows(data), oracles.rows(target)
    prediction, variance, _ = oracles.solve(
        np.exp(-cdist(places, places) / 30) + 0.1 * np.eye(5000),
        np.exp(-cdist(places, targets) / 30),
        1.1,
        data.v.values,
        np.ones((5000, 1)),
        np.ones((400, 1)),
    )
    result = data.vario.krige(model=MODEL, target=target, neighbors="all")
    assert result.attrs["neighbors"] == "all"
    assert "Sparse factor" in result.attrs["approximation"]
    assert rms((result.v - prediction) / variance**0.5) < 0.01
    assert rms(result.v_variance / variance - 1) < 0.03


def test_few_observations_are_solved_exactly(rng):
    from_all, exact = both(with_hole(rng, 50))
    xr.testing.assert_equal(from_all, exact)
    assert "approximation" not in from_all.attrs


STRETCH = xv.Anisotropy(0.3, azimuth=40)
VARIANTS = {
    "known mean": {"mean": 280.0},
    "drift": {"drift": "quadratic"},
    "errors": {"error_variance": 0.3},
    "no nugget": {"model": xv.Exponential(scale=30)},
    "only a nugget": {"model": xv.Nugget(1.0)},
    "smooth": {"model": xv.Matern(scale=10, smoothness=1.5, nugget=0.1)},
    "nested": {"model": xv.Exponential(scale=4, psill=0.2, anisotropy=STRETCH) + MODEL},
    "unbounded": {"model": xv.Power(exponent=1.0, nugget=3.0)},
    "changing": {"model": MODEL.replace(scale=xr.DataArray([15, 45], {"x": [0, 100]}))},
    "block": {"block": xv.Block(6, points=3)},
    "only the mean": {"only_mean": True},
}


@pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
def test_variants(rng, small, options):
    assert_close(*both(with_hole(rng, 700), **options))


def test_the_mean_of_a_lognormal_needs_the_lagrange_term(rng, small):
    from_all, exact = both(np.exp(with_hole(rng, 700) - 280), transform="log")
    np.testing.assert_allclose(from_all.v_mean, exact.v_mean, rtol=0.03)


@pytest.mark.parametrize("degrees", [0.1, 1.7])
def test_on_the_sphere_across_the_date_line(rng, small, degrees):
    data = with_hole(rng, 700)
    data = data.assign_coords(lon=(data.x - 50) * 2 * degrees + 180, lat=(data.y - 50) * degrees)
    target = {"lat": (GRID["y"] - 50) * degrees, "lon": (GRID["x"] - 50) * 2 * degrees + 180}
    model = MODEL.replace(scale=30 * 111 * degrees)
    assert_close(*both(data.drop_vars(["x", "y"]), model=model, target=target))


@pytest.mark.parametrize("ndim", [1, 3])
def test_lines_and_volumes(rng, small, ndim):
    data = oracles.points(rng, 700, ndim=ndim)
    data["v"] = np.sin(data.x / 9) + 0.3 * data.v
    assert_close(*both(data, target=oracles.points(rng, 60, ndim=ndim, extent=130)))


def test_depth_on_the_sphere(rng, small):
    data, target = (
        points.assign_coords(lon=points.x / 10, lat=points.y / 10, depth=points.z).drop_vars(
            ["x", "y", "z"]
        )
        for points in (oracles.points(rng, 700, ndim=3), oracles.points(rng, 60, ndim=3))
    )
    data["v"] = np.sin(data.lon) + 0.3 * data.v
    model = xv.Exponential(scale=300, nugget=0.1, anisotropy=xv.Anisotropy(vertical_ratio=0.1))
    assert_close(*both(data, model=model, target=target, coords=("lon", "lat", "depth")))


def test_polygons(rng, small):
    shapely = pytest.importorskip("shapely")
    shapes = [shapely.box(10, 10, 25, 30), shapely.box(50, 30, 100, 70)]
    target = xr.Dataset(coords={"geometry": ("basin", np.array(shapes))})
    assert_close(*both(with_hole(rng, 700), target=target))


def test_observations_are_honoured(rng, small):
    data = with_hole(rng, 700)
    result = data.vario.krige(model=MODEL, target=data, neighbors="all", drift="linear")
    np.testing.assert_allclose(result.v, data.v, rtol=1e-13)
    assert not result.v_variance.any()
    assert_close(*both(data, target=data, error_variance=0.3))


def test_each_step_has_its_own_gaps_drift_and_model_whatever_the_chunks(rng, small):
    data = with_hole(rng, 700, steps=5)
    data.v[:300, 1] = data.v[data.y.values > 60, 2] = data.v[:, 3] = np.nan
    data["lead"] = np.sin(data.x / 9 + data.time) * (data.time != 4)
    target = xr.Dataset(coords={**GRID, "time": data.time.values})
    target["lead"] = np.sin(target.x / 9 + target.time) + 0 * target.y
    model = MODEL.replace(scale=xr.DataArray([30, 20, 30, 30, 30], {"time": data.time.values}))
    from_all, exact = both(data, model=model, target=target, drift="lead")
    assert_close(from_all, exact)
    assert from_all.v.sel(time=[3, 4]).isnull().all()
    lazy = data.chunk(time=2, point=300).vario.krige(
        "v", model=model, target=target.chunk(x=5), drift="lead", neighbors="all"
    )
    xr.testing.assert_allclose(lazy.compute(), from_all, rtol=1e-9)


def test_an_undetermined_drift_is_left_out_of_a_bounded_variable(rng, small):
    data = with_hole(rng, 700)
    data["lead"] = 0 * data.x
    target = xr.Dataset({"lead": ("x", GRID["x"] // 60)}, GRID)
    from_all, exact = both(data, target=target, drift="lead", limits=(0, None))
    assert_close(from_all, exact)
    assert from_all.v.notnull().all()


@pytest.mark.parametrize("where", ["in the task", "in the graph"])
def test_tiles_leave_no_seam(monkeypatch, small, where):
    axes = {"y": np.arange(24.0), "x": np.arange(260.0)}
    model = xv.Exponential(scale=15, nugget=0.05)
    data = xv.random_field(model, axes, seed=1).rename("v")
    data = data.where((data.x % 40 > 8) | (data.y < 9))
    whole = data.vario.krige(model=model, target=data, neighbors="all")

    solved = []
    condition = solver.SparseSolver.condition

    def counting(self, covariance, sites):
        solved.append(len(sites.points))
        return condition(self, covariance, sites)

    monkeypatch.setattr(solver.SparseSolver, "condition", counting)
    monkeypatch.setattr(planning, "_MARGIN_SHARE", 0.15)
    if where == "in the graph":
        monkeypatch.setattr(planning, "MOST_SITES", 3500)
        data = data.chunk(x=52)
    else:
        monkeypatch.setattr(planning, "_FEWEST_TILE_SITES", 3500)
        monkeypatch.setattr(planning, "_BYTES_PER_SPARSE_SITE", 2**60)
    tiled = data.vario.krige(model=model, target=data, neighbors="all").compute()
    assert len(solved) > 1
    assert max(solved) <= 3500
    assert tiled.attrs["tile_radius"] > 0
    differences = abs(tiled.v - whole.v) / whole.v_variance.where(whole.v_variance > 0) ** 0.5
    assert rms(differences) < 0.03
    assert differences.max() < 0.1


@pytest.mark.parametrize("folds", [{}, {"folds": 3}, {"block_size": 40}])
def test_cross_validation(rng, small, folds):
    data = with_hole(rng, 600, steps=2, gaps=0.1)
    data["lead"] = (data.point == 7).astype(float)  # only that site tells its coefficient
    from_all, exact = (
        data.vario.cross_validate(
            "v", model=MODEL, drift="lead", error_variance=0.05, neighbors=neighbors, **folds
        )
        for neighbors in ("all", None)
    )
    np.testing.assert_array_equal(from_all.status, exact.status)
    assert rms((from_all.prediction - exact.prediction) / exact.variance**0.5) < 0.03
    assert rms(from_all.variance / exact.variance - 1) < 0.1


def test_members_are_those_of_the_dense_solver_and_share_one_factor(rng, small, monkeypatch):
    data = with_hole(rng, 700)
    options = {"model": MODEL, "target": GRID, "members": 10, "seed": 1, "modes": 50}
    exact = data.vario.simulate(**options)
    factors = []
    build = factor.SparseFactor.of
    monkeypatch.setattr(factor.SparseFactor, "of", lambda *a: factors.append(1) or build(*a))
    from_all = data.vario.simulate(**options, neighbors="all")
    assert len(factors) == 1
    assert rms((from_all.v - exact.v) / exact.v.std("member")) < 0.03


def test_refusals_say_what_to_do(rng):
    data = oracles.points(rng, 200_000)
    with pytest.raises(MemoryError, match="neighbors='all' for a sparse factor"):
        data.vario.krige(model=MODEL, target=GRID)
    with pytest.raises(MemoryError, match="the default metric"):
        data.vario.krige(model=MODEL, target=GRID, neighbors="all", metric="cityblock")
    with pytest.raises(ValueError, match="never forms the weights"):
        data.vario.kriging_weights(model=MODEL, target=GRID, neighbors="all")
    with pytest.raises(ValueError, match="'all' or an xv"):
        data.vario.krige(model=MODEL, target=GRID, neighbors="every")
    with pytest.raises(ValueError, match="takes no radius"):
        xv.Neighborhood("all", radius=3)
