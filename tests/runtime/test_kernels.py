"""Every kernel, on inputs small enough to run with bounds checking, and without compilation."""

import importlib
import os
import pkgutil

import numpy as np
import pytest
import scipy
import xarray as xr

import xvario as xv
from tests import oracles
from xvario.runtime import compiled
from xvario.variogram.graph import plan

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning",  # idle lanes hold NaN and 0
    "ignore:.*no spatial structure",
)

EDGES = np.array([0, 10.3, 25.1, 40.7])


def scattered_variograms(rng, monkeypatch):
    for steps, estimator in [(1, "matheron"), (17, "matheron"), (1, "dowd"), (1, "genton")]:
        data = oracles.points(rng, 21, steps, gaps=0.1)
        found = data.vario.estimate(bins=EDGES, pool="time", estimator=estimator)
        oracles.assert_variogram(
            found, oracles.variogram(oracles.rows(data), data.v.values, EDGES, estimator)
        )


def directions(rng, monkeypatch):
    data = oracles.points(rng, 21, gaps=0.1)
    found = data.vario.estimate(bins=EDGES, direction=xv.Direction(30, 90))
    oracles.assert_variogram(found, oracles.variogram(oracles.rows(data), data.v.values, EDGES))


def tree_variograms(rng, monkeypatch):
    monkeypatch.setattr(plan, "EXACT_DISTANCES", 0)
    plane, globe = oracles.points(rng, 131, gaps=0.1), oracles.on_globe(rng, 67)
    for data, edges, distance in [
        (plane, EDGES, oracles.cdist),
        (globe, EDGES * 200, oracles.haversine),
    ]:
        expected = oracles.variogram(oracles.rows(data), data.v.values, edges, distance=distance)
        oracles.assert_variogram(data.vario.estimate(bins=edges), expected, 1e-3)
        oracles.assert_variogram(data.vario.estimate(bins=edges, weights=2.0), expected, 1e-3)
        oracles.assert_variogram(
            data.vario.estimate(bins=edges, direction=xv.Direction(30, 90)), expected, 1e-3
        )


def grid_variograms(rng, monkeypatch):
    grid = xr.DataArray(rng.normal(size=(5, 7)), {"y": np.arange(5) * 9.0, "x": np.arange(7) * 7.0})
    flat = grid.stack(point=("y", "x"))
    oracles.assert_variogram(
        grid.vario.estimate(bins=EDGES), oracles.variogram(oracles.rows(flat), flat.values, EDGES)
    )


def kriging(rng, monkeypatch):
    data, target = oracles.points(rng, 43, 2, gaps=0.2), oracles.points(rng, 27, extent=20)
    places, targets = oracles.rows(data), oracles.rows(target)
    for count in (None, 9):
        model = xv.Exponential(scale=30, nugget=0.1)
        found = data.vario.krige(model=model, target=target, neighbors=count, drift="linear")
        for step in range(2):
            expected = oracles.krige(
                places, data.v.values[:, step], targets, oracles.exponential(30, nugget=0.1),
                count=count, drift=(places, targets), sill=1.1,
            )  # fmt: skip
            oracles.assert_kriged(found.isel(time=step), expected)


def anisotropy_on_the_sphere(rng, monkeypatch):
    data = oracles.on_globe(rng, 12)
    model = xv.Exponential(scale=5000, anisotropy=xv.Anisotropy(0.4, 30))
    matrix = oracles.paciorek(*oracles.ellipsoids(oracles.rows(data), True, 5000, 0.4, 30))
    for count in (None, 8):
        found = data.isel(point=slice(8)).vario.krige(
            model=model, target=data.isel(point=slice(8, None)), neighbors=count
        )
        oracles.assert_kriged(found, oracles.krige_matrix(matrix, data.v.values[:8]))


def censored_values(rng, monkeypatch):
    data = xr.DataArray([0, 0, 2.0, 7, 0], {"x": np.arange(5.0)}, name="v")
    members = data.vario.simulate(
        model=xv.Exponential(scale=2), target=data, transform="censored", members=2, seed=0, modes=8
    )
    np.testing.assert_allclose(members.v, [data] * 2, atol=1e-6)


def distances_between_areas(rng, monkeypatch):
    """The mean of exp(-h) within a unit interval is 2 / e."""
    from xvario.fitting.areal import DistanceTable
    from xvario.geometry.footprints import GridCells
    from xvario.geometry.separation import Ruler
    from xvario.geometry.space import Plane

    line = Plane(("x",))
    cells = GridCells(space=line, origin=(0.0,), sides=(1.0,), counts=(30,))
    table = DistanceTable.of(Ruler(space=line, origin=np.zeros(1)), np.zeros((1, 1)), cells)
    np.testing.assert_allclose(table.lower_triangle(xv.Exponential(scale=1)), 2 / np.e, rtol=1e-3)


def vecchia(rng, monkeypatch):
    """With all predecessors as neighbours it is exact."""
    data, model = oracles.points(rng, 11), xv.Exponential(scale=30, nugget=0.1)
    options = {"model": model, "fixed": [*model.parameters]}
    found = [
        data.vario.fit_likelihood(**options, neighbors=n).diagnostics.log_likelihood
        for n in (10, None)
    ]
    np.testing.assert_allclose(*found)


def sparse_factor(rng, monkeypatch):
    """With all predecessors as neighbours it is exact."""
    from xvario.kriging.setup import planning
    from xvario.kriging.solvers.sparse import factor, knots, solver

    monkeypatch.setattr(planning, "EXACT_UP_TO", 0)
    monkeypatch.setattr(solver, "DENSE_UP_TO", 0)
    monkeypatch.setattr(knots, "_CROWDED", 12)
    monkeypatch.setattr(factor, "EXACT_NODES", 5)
    monkeypatch.setattr(factor, "PREDECESSORS", {np.inf: 10})
    data, target = oracles.points(rng, 11), oracles.points(rng, 3)
    model = xv.Exponential(scale=30, nugget=0.1)
    result = data.vario.krige(model=model, target=target, neighbors="all", variance=False)
    gamma = oracles.exponential(30, nugget=0.1)
    expected = oracles.krige(oracles.rows(data), data.v.values, oracles.rows(target), gamma)
    np.testing.assert_allclose(result.v, expected[0], atol=1e-6)


def tabulated_correlation(rng, monkeypatch):
    u = np.r_[0, np.geomspace(1e-9, 1e5, 10_000)]
    expected = np.r_[
        1, 2**0.2 / scipy.special.gamma(0.8) * u[1:] ** 0.8 * scipy.special.kv(0.8, u[1:])
    ]
    np.testing.assert_allclose(
        xv.Matern(scale=1, smoothness=0.8).correlation(u), expected, atol=1e-12
    )


def waves(rng, monkeypatch):
    """A grid takes the matrix product, and its cells as points the plain sum."""
    model, axis = xv.Exponential(range=5), np.arange(9.0)
    grid = xv.random_field(model, {"y": axis, "x": axis}, seed=1, modes=13).stack(point=("y", "x"))
    np.testing.assert_allclose(xv.random_field(model, grid, seed=1, modes=13), grid, atol=1e-12)


CASES = [
    scattered_variograms,
    directions,
    tree_variograms,
    grid_variograms,
    kriging,
    anisotropy_on_the_sphere,
    censored_values,
    vecchia,
    sparse_factor,
    distances_between_areas,
    tabulated_correlation,
    waves,
]


def kernels():
    names = [each.name for each in pkgutil.walk_packages(xv.__path__, "xvario.")]
    sources = {name: importlib.util.find_spec(name).loader.get_source(name) for name in names}
    modules = [importlib.import_module(name) for name in names if "@kernel" in sources[name]]
    found = (each for module in modules for each in vars(module).values())
    return {
        each
        for each in found
        if isinstance(each, compiled._Deferred) and each._options.get("cache")
    }


def test_every_kernel_agrees_with_its_oracle_and_states_its_shapes(rng, monkeypatch):
    called, call = set(), compiled._Deferred.__call__
    monkeypatch.setattr(
        compiled._Deferred, "__call__", lambda self, *a: called.add(self) or call(self, *a)
    )
    monkeypatch.setattr(compiled._Interpreted, "__call__", compiled._Deferred.__call__)
    for case in CASES:
        with monkeypatch.context() as patch:
            case(rng, patch)
    assert [each.__name__ for each in kernels() - called] == []
    assert [each.__name__ for each in kernels() if "(" not in (each.__doc__ or "")] == []


@pytest.mark.parametrize("case", [scattered_variograms, kriging, vecchia])
def test_kernels_that_small_jobs_interpret_agree_too(case, rng, monkeypatch):
    for each in kernels():
        if isinstance(each, compiled._Interpreted):
            monkeypatch.setattr(each, "_left", np.inf)
    case(rng, monkeypatch)


@pytest.mark.skipif(os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="bounds are not checked")
def test_bounds_checking_sees_the_last_lane():
    from xvario.simulation.synthesis import _cosines

    waves = np.zeros(8)
    with pytest.raises(IndexError):
        _cosines(np.zeros((1, 1)), waves[None], waves, waves, np.empty(7), np.empty((1, 1)))
