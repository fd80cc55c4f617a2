"""Lazy results are plain dask arrays, and selecting a step computes few others."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xvario as xv

MODEL = xv.Exponential(range=300, psill=30, nugget=2)
NETWORK = xv.datasets.sensor_network(25, 24).chunk(time=12)
TARGET = xv.grid(NETWORK, shape=12, chunks=6)
CALLS = {
    "krige": lambda: NETWORK.vario.krige(model=MODEL, target=TARGET, neighbors=6, quantiles=0.9),
    "single": lambda: NETWORK.vario.krige(model=MODEL, target=TARGET, dtype="float32"),
    "simulate": lambda: NETWORK.vario.simulate(model=MODEL, target=TARGET, seed=1, modes=8),
    "interpolate": lambda: NETWORK.vario.interpolate(target=TARGET),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_selection_is_that_part_of_the_whole(name):
    lazy = CALLS[name]()
    assert {type(variable.data) for variable in lazy.data_vars.values()} == {da.Array}
    whole = pickle.loads(pickle.dumps(lazy)).compute()
    for index in ({"time": 5}, {"time": slice(10, 14)}, {"time": [20, 3]}, {"lat": 2, "lon": -1}):
        xr.testing.assert_allclose(lazy.isel(index).compute(), whole.isel(index), rtol=1e-9)


def time_chunk(verb=xv.krige, side=500, **options):
    year = xv.datasets.sensor_network(60, 365).chunk()
    result = verb(year, **{"model": MODEL, "target": xv.grid(year, shape=side), **options})
    return max(result.pm10.chunksizes["time"])


def test_a_large_map_has_short_chunks_along_time():
    assert 4 <= time_chunk(neighbors=32) <= 8
    assert time_chunk(neighbors=32) < time_chunk() <= 64
    assert time_chunk(xv.simulate, neighbors=32, members=10) <= 4
    scales = xr.DataArray(np.linspace(50, 150, 365), dims="time")
    assert time_chunk(model=MODEL.replace(scale=scales)) <= 4


def test_a_small_map_keeps_its_steps_together():
    assert time_chunk(side=20, neighbors=32) == 365


def test_the_length_can_be_set():
    with dask.config.set({"xvario.steps-per-block": 73}):
        assert time_chunk(neighbors=32) == 73
    with (
        dask.config.set({"xvario.steps-per-block": 0}),
        pytest.raises(ValueError, match="steps-per-block"),
    ):
        time_chunk()
