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


def variants():
    west = {
        name: each.assign_coords(zone=each.lon < 10)
        for name, each in {"d": NETWORK, "t": TARGET}.items()
    }
    radar = TARGET.assign(radar=NETWORK.pm10.mean("station") * np.sin(TARGET.lon) + TARGET.lat)
    yield "blocks", NETWORK, {"block": 0.4, "transform": "log"}
    yield "censored", (NETWORK - 30).clip(min=0), {"transform": "censored"}
    yield "zones", west["d"], {"target": west["t"], "zones": "zone"}
    yield "collocated", NETWORK, {"target": radar, "collocated": "radar"}
    yield "drift", NETWORK, {"target": radar, "drift": "radar", "neighbors": 8, "limits": (0, None)}
    yield "time", NETWORK, {
        "model": xv.Separable(MODEL, xv.Exponential(range=6), time_unit="D"),
        "target": TARGET.assign_coords(time=NETWORK.time),
        "neighbors": 8,
    }  # fmt: skip


@pytest.mark.parametrize("name", [name for name, *_ in variants()])
@pytest.mark.parametrize("more", [{}, {"seed": 1, "modes": 8}], ids=["krige", "simulate"])
@pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")
def test_the_variants_give_the_same_in_narrower_blocks(name, more, solved):
    data, options = next(rest for own, *rest in variants() if own == name)
    verb = xv.simulate if more else xv.krige
    lazy, index = (
        verb(data, **{"model": MODEL, "target": TARGET} | options | more),
        {"time": 5, "lat": [1, 2]},
    )
    narrow = lazy.isel(index).compute()
    plain = lazy.map(lambda each: each * 1, keep_attrs=True).isel(index).compute()
    xr.testing.assert_allclose(narrow, plain, rtol=1e-8)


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
