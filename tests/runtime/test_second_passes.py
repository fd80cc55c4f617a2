"""Work that needs a summary of lazy data before the data itself must not hold all of it."""

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.sizeof import sizeof
from dask.task_spec import DataNode

import xvario as xv
from tests import oracles
from xvario.inputs import summaries
from xvario.transforms import fields
from xvario.variogram.graph import plan

STEPS, STATIONS = 500, 20
BLOCK_BYTES = STEPS * STATIONS * 8
MODEL = xv.Exponential(scale=30, psill=1)


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    monkeypatch.setattr(summaries, "HELD_BYTES", BLOCK_BYTES)
    monkeypatch.setattr(plan, "VALUES_PER_TILE", STEPS * STATIONS)
    monkeypatch.setattr(plan, "PADDED_CELLS_PER_TILE", 3 * STEPS * STATIONS)


def series(blocks):
    places = oracles.points(np.random.default_rng(0), STATIONS).coords
    values = da.random.default_rng(1).normal(size=(blocks * STEPS, STATIONS), chunks=(STEPS, -1))
    data = xr.DataArray(values, places, ("time", "point"), name="v")
    return data.where(data < 1.5) + data.x / 50


def raster(blocks):
    values = da.random.default_rng(1).normal(size=(blocks * 100, 100), chunks=100)
    return xr.DataArray(values, {"y": np.arange(blocks * 100.0), "x": np.arange(100.0)}, name="v")


def ensemble(blocks):
    maps = xr.concat([raster(blocks) * factor for factor in (1, 1.2, 0.7)], "model")
    return xr.Dataset({"v": maps, "v_variance": maps**2, "v_status": (maps > 9).astype("i1")})


def pooled(**options):
    return lambda data: data.vario.estimate(pool="time", bins=[0, 20], **options)


CALLS = {
    "median": (series, pooled(estimator="dowd")),
    "covariance": (series, pooled(estimator="covariance")),
    "drift of series": (series, pooled(drift="linear")),
    "drift of a raster": (raster, lambda data: data.vario.estimate(max_lag=3, drift="linear")),
    "forced moments": (raster, lambda data: fields.force_moments(data, 2, 3).var()),
    "uniform": (raster, lambda data: fields.uniform(data).var()),
    "binary": (raster, lambda data: fields.binary(data).mean()),
    "ensemble": (ensemble, lambda data: data.vario.ensemble_summary("v").mean()),
}
HISTORIES = {
    "as stored": lambda data, dim: data,
    "sliced": lambda data, dim: data.isel({dim: slice(37, -11)}),
    "rechunked": lambda data, dim: data.chunk({dim: data.chunksizes[dim][0] * 3 // 4}),
}


def prepared(make, history, blocks):
    return HISTORIES[history](make(blocks), "time" if make is series else "y")


def most_held(result):
    """The most bytes that wait between tasks, without the constants of the graph."""
    most = 0

    def measure(key, value, graph, state, worker):
        nonlocal most
        made = (each for key, each in state["cache"].items() if type(graph[key]) is not DataNode)
        most = max(most, sum(map(sizeof, made)))

    arrays = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    with Callback(posttask=measure):
        dask.compute(*(each.data for each in arrays), scheduler="sync")
    return most


@pytest.mark.parametrize("history", HISTORIES)
@pytest.mark.parametrize("call", CALLS)
def test_answers_are_those_in_memory(call, history):
    make, analyse = CALLS[call]
    data = prepared(make, history, 5)
    xr.testing.assert_allclose(analyse(data).compute(), analyse(data.compute()), rtol=1e-9)


@pytest.mark.parametrize("history", HISTORIES)
@pytest.mark.parametrize("call", CALLS)
def test_few_blocks_are_held(call, history):
    make, analyse = CALLS[call]
    held = most_held(analyse(prepared(make, history, 100))) / BLOCK_BYTES
    assert held < (60 if call == "median" else 30)  # a median's histograms are as large as blocks


def test_kriging_with_a_trend():
    data, target = raster(4) + raster(4).y / 100, xr.Dataset(coords={"x": [3.5], "y": [7.5, 299.5]})
    options = {"model": MODEL, "target": target, "neighbors": 6, "trend": "linear"}
    expected = data.compute().vario.krige(**options)
    xr.testing.assert_allclose(data.vario.krige(**options).compute(), expected, rtol=1e-9)


def test_a_median_without_fusing():
    data, analyse = prepared(series, "sliced", 4), pooled(estimator="dowd")
    with dask.config.set({"optimization.fuse.active": False}):
        found = analyse(data).compute()
    xr.testing.assert_allclose(found, analyse(data.compute()))


@pytest.mark.parametrize("history", ["persisted", "rechunked between peers"])
@pytest.mark.parametrize("call", ["median", "drift of series"])
def test_data_that_cannot_be_read_again(on_cluster, call, history):
    data, analyse = series(4), CALLS[call][1]
    expected = analyse(data.compute())
    with on_cluster():
        values = data.data.rechunk((300, -1), method="p2p")
        values = data.data.persist() if history == "persisted" else values
        found = analyse(data.copy(data=values)).compute()
    xr.testing.assert_allclose(found, expected, rtol=1e-9)


def test_the_graph_of_a_long_series_does_not_grow_with_its_steps(monkeypatch):
    monkeypatch.undo()
    values = da.zeros((2_000_000, STATIONS), chunks=(200_000, -1))
    data = xr.DataArray(values, series(1).coords, ("time", "point"), name="v")
    assert len(cloudpickle.dumps(pooled(estimator="dowd")(data).__dask_graph__())) < 1e6
