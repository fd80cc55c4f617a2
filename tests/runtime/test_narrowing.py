"""A selection from a lazy result computes that selection alone, and gives the same."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xvario as xv
from xvario.kriging.graph import tasks
from xvario.runtime import narrowing

MODEL = xv.Exponential(range=300, psill=30, nugget=2)
NETWORK = xv.datasets.sensor_network(25, 24).chunk(time=12)
TARGET = xv.grid(NETWORK, shape=12, chunks=6)
CALLS = {
    "krige": lambda: NETWORK.vario.krige(model=MODEL, target=TARGET, neighbors=6, quantiles=0.9),
    "single": lambda: NETWORK.vario.krige(model=MODEL, target=TARGET, dtype="float32"),
    "simulate": lambda: NETWORK.vario.simulate(model=MODEL, target=TARGET, seed=1, modes=8),
    "interpolate": lambda: NETWORK.vario.interpolate(target=TARGET),
}


@pytest.fixture
def solved(monkeypatch):
    counts, solve = [], tasks._solve_places

    def counting(formulation, gathered, columns, steps, places):
        counts.append(np.prod([*steps, *places]))
        return solve(formulation, gathered, columns, steps, places)

    monkeypatch.setattr(tasks, "_solve_places", counting)
    monkeypatch.setattr(narrowing, "_LEAST_SPARED", 0)
    return counts


@pytest.mark.parametrize("name", CALLS)
def test_only_the_selection_is_solved(name, solved):
    lazy = CALLS[name]()
    whole = lazy.compute()
    for index in ({"time": 5}, {"time": slice(10, 14)}, {"time": [20, 3]}, {"lat": 2, "lon": -1}):
        solved.clear()
        found = lazy.isel(index).compute()
        xr.testing.assert_allclose(
            found, whole.isel(index), rtol=1e-6 if name == "single" else 1e-9
        )
        assert sum(solved) == found.pm10.size


def test_it_is_a_dask_array_like_any_other(solved):
    lazy = CALLS["krige"]()
    whole = lazy.compute()
    mixed = lazy.assign(other=lazy.pm10.copy(data=da.ones_like(lazy.pm10.data))).compute()
    xr.testing.assert_identical(mixed.pm10, whole.pm10)
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)).isel(time=1), whole.isel(time=1))
    with pytest.raises(IndexError):
        lazy.isel(time=24)
    lazy.pm10.data[3] = -1.0
    assert (lazy.pm10.isel(time=3) == -1).all()
