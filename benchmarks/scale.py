"""Rows O1 to O7, on a cluster of one-thread workers with 1 GiB each.

`size` scales every workload, so that the tests can run small versions.
"""

import contextlib
import functools
import pickle
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef
from distributed import Client, LocalCluster

import xvario as xv
from benchmarks.timing import own_peak
from benchmarks.workloads import EDGES, MODEL, points, square


class Run(NamedTuple):
    seconds: float
    peak: float  # MiB, of the worker that held most
    restarts: int
    tasks: int
    transferred: float  # MiB between workers

    def __str__(self):
        return (
            f"{self.seconds:7.1f} s, peak {self.peak:4.0f} MiB, {self.restarts} restarts, "
            f"{self.tasks} tasks, {self.transferred:.0f} MiB moved"
        )


@contextlib.contextmanager
def cluster(workers=2):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": "1GiB",
        "silence_logs": 40,
    }
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        yield client


def _state(dask_worker):
    return (
        own_peak(),
        dask_worker.state.executed_count,
        dask_worker.transfer_outgoing_bytes_total / 2**20,
    )


@functools.cache  # O5 needs the runs of O1 to O4
def on_cluster(job, size):
    """Each job checks its own answer."""
    with cluster() as client, warnings.catch_warnings(action="ignore"):
        before, start = client.run(_state), time.perf_counter()
        job(size)
        seconds, after = time.perf_counter() - start, client.run(_state)
    growth = np.sum(list(after.values()), axis=0) - np.sum(list(before.values()), axis=0)
    return Run(
        seconds,
        max(each[0] for each in after.values()),
        len(set(before) - set(after)),
        int(growth[1]),
        growth[2],
    )


def noise(shape, chunks, dims):
    """White noise with semivariance 1, generated block by block."""
    values = (da.random.default_rng(0).random(shape, chunks=chunks) - 0.5) * 12**0.5
    return xr.DataArray(
        values, {dim: np.arange(float(n)) for dim, n in zip(dims, shape, strict=True)}, name="v"
    )


def _is_white(empirical):
    values = empirical.compute().semivariance
    np.testing.assert_allclose(values.values[values.notnull()], 1, atol=0.03)


def cube(size):
    return noise(
        (max(int(16_100 * size), 16), 500, 500), (8, 500, 500), ("time", "y", "x")
    )  # 30 GiB


def pooled(size):
    _is_white(cube(size).vario.estimate(pool="time", max_lag=50))


def space_time(size):
    _is_white(cube(size).vario.estimate(time_lags=3, max_lag=50))


def median(size):
    """Several passes, none of which may keep the data for the next."""
    series = noise((max(int(4_000_000 * size), 50_000), 100), (20_000, 100), ("time", "x"))  # 3 GiB
    estimate = series.vario.estimate(pool="time", bins=[0, 1], estimator="percentile").semivariance
    np.testing.assert_allclose(estimate, 12**0.5 * (1 - 0.5**0.5), rtol=0.01)


def large_raster(size):
    side = int(20_000 * size**0.5)
    _is_white(noise((side, side), 2000, ("y", "x")).vario.estimate(max_lag=200))


def unsorted_points(size):
    count, random = int(50e6 * size), da.random.default_rng(0)
    x, y, values = (("point", random.random(count, chunks=1_000_000)) for _ in range(3))
    data = xr.Dataset({"v": values}, {"x": x, "y": y})
    empirical = (data * 12**0.5).vario.estimate(max_lag=(300 / (np.pi * count)) ** 0.5).compute()
    _is_white(empirical)
    np.testing.assert_allclose(2 * empirical.pairs.sum() / count, 300, rtol=0.03)


def kriged_cube(size):
    """Prediction, variance and status take 30 GiB, and are reduced to their means."""
    stations = points(2000, max(int(1900 * size), 4)).chunk(time=64)
    target = square(1000, chunks=250)
    _check_means(stations.vario.krige(model=MODEL, target=target, neighbors=16))


def _check_means(kriged):
    means = dask.compute(*(kriged[name].data.mean() for name in kriged))
    assert abs(means[0]) < 0.1 and 0.1 < means[1] < 0.4 and means[2] == 0, means


def kriged_map(size):
    """Every block is ready from the start, and each output has a reduction of its own."""
    kriged = points(2000).vario.krige(
        model=MODEL, target=square(int(10_000 * size**0.5)), neighbors=16
    )
    _check_means(kriged)


def ensemble(size):
    target = square(int(2000 * size**0.5), chunks=200)
    members = (
        points(2000).vario.simulate(model=MODEL, target=target, members=100, seed=0, neighbors=16).v
    )
    assert 0.1 < members.var("member").mean().compute() < 0.4


def from_files_to_zarr(size):
    """Reads 3 GiB of Zarr and 3 GiB of netCDF files, and writes 3 GiB of Zarr."""
    with tempfile.TemporaryDirectory() as folder:
        data, folder = cube(size / 10).to_dataset(), Path(folder)
        xv.write(data, folder / "cube.zarr")
        for first in range(0, data.sizes["time"], 64):
            data.isel(time=slice(first, first + 64)).to_netcdf(folder / f"cube-{first:05}.nc")
        stored = xr.open_zarr(folder / "cube.zarr", consolidated=False)
        files = xr.open_mfdataset(sorted(folder.glob("*.nc")), chunks={"time": 8})
        variograms = [
            each.vario.estimate(pool="time", max_lag=50).compute() for each in (stored, files)
        ]
        xr.testing.assert_allclose(*variograms)
        gauges = stored.isel(x=slice(0, None, 50), y=slice(0, None, 50))
        xv.write(
            gauges.vario.krige(model=MODEL, target=xv.grid(stored, 1, chunks=250), variance=False),
            folder / "out.zarr",
        )
        kriged = xr.open_zarr(folder / "out.zarr", consolidated=False)
        np.testing.assert_allclose(kriged.v[-1, ::50, ::50], gauges.v[-1], atol=1e-9)


def many_points(size):
    _is_white(points(int(100_000 * size)).vario.estimate(bins=EDGES))


def local_kriging(size):
    kriged = points(int(100_000 * size)).vario.krige(
        model=MODEL, target=square(int(500 * size**0.5)), neighbors=32
    )
    assert not kriged.v_status.any()


def plain_arithmetic(size):
    """No xvario at all: what the machine's second core is worth."""
    dask.compute(*(dask.delayed(lambda: sum(range(int(2e7 * size))))() for _ in range(8)))


JOBS = {
    "O1": [pooled, space_time, median],
    "O2": [large_raster],
    "O3": [unsorted_points],
    "O4": [kriged_cube, kriged_map, ensemble],
    "files": [from_files_to_zarr],
}


def run_jobs(row, size=1.0):
    runs = {job.__name__: on_cluster(job, size) for job in JOBS[row]}
    for name, run in runs.items():
        print(f"{row:<12}{name:<20}{run}", flush=True)
    return not any(run.restarts for run in runs.values())


def memory_growth(size=1.0):
    for job in (job for row in ("O1", "O2", "O3", "O4") for job in JOBS[row]):
        first, second = (on_cluster(job, size * share).peak for share in (0.1, 1))
        verdict = "met" if second <= 1.3 * first else "MISSED"
        print(
            f"O5          {job.__name__:<20}{first:5.0f} to {second:4.0f} MiB "
            f"{second / first:5.2f}x  target 1.3x {verdict}",
            flush=True,
        )
    return True


def _seconds(client, job, size):
    with client.as_current(), dask.config.set(scheduler=client):
        start = time.perf_counter()
        job(size)
        return time.perf_counter() - start


def two_workers(size=1.0):
    """The two clusters take turns, so that a slow spell of the machine hits both."""
    for job, repeats in (plain_arithmetic, 9), (many_points, 9), (local_kriging, 9), (pooled, 1):
        warm_up = 1 if repeats > 1 else 0.01
        with cluster(1) as single, cluster(2) as double:
            turns = [
                [_seconds(client, job, share * size) for client in (single, double)]
                for share in [warm_up] + [1] * repeats
            ]
        one, two = np.median(turns[1:], axis=0)
        verdict = "met" if one / two >= 1.7 else "MISSED"
        print(
            f"O6          {job.__name__:<20}{one:6.2f} to {two:5.2f} s {one / two:5.2f}x  target "
            f"1.7x {verdict}",
            flush=True,
        )
    return True


def _nothing(*_):
    return None


def scheduling(chunks=62_500):
    """The real graph of 1 TB, a tenth of the estimate's, with tasks that do nothing."""
    data = noise((8 * chunks, 500, 500), (8, 500, 500), ("time", "y", "x"))
    for options in ({"pool": "time"}, {"time_lags": 3}):
        with cluster() as client, warnings.catch_warnings(action="ignore"):
            start = time.perf_counter()
            (result,) = dask.optimize(data.vario.estimate(max_lag=50, **options).semivariance.data)
            built = time.perf_counter()
            empty = {  # each still carries what it would have run
                key: Task(key, _nothing, Carried(node), *map(TaskRef, node.dependencies))
                for key, node in result.dask.items()
            }
            client.get(empty, result.__dask_keys__())
            print(
                f"scheduling        {options!s:<20}{len(empty):,} tasks for {chunks:,} chunks: "
                f"built in {built - start:.0f} s, run in {time.perf_counter() - built:.0f} s",
                flush=True,
            )
    return True


@dataclass
class Carried:
    node: object


class Plan(NamedTuple):
    seconds: float
    warned: bool
    observations: int  # bytes, like the next two
    graph: int
    output: int


def plan_terabyte():
    stations = points(2000, 365)
    with cluster(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        kriged = stations.vario.krige(model=MODEL, target=square(18_600), neighbors=32)
        seconds = time.perf_counter() - start
        graph = len(pickle.dumps(kriged.__dask_graph__()))
        kriged.v[0, :9, :9].compute()
    warned = any("large graph" in str(each.message) for each in caught)
    return Plan(seconds, warned, stations.nbytes, graph, kriged.v.nbytes)


def terabyte_graph():
    plan = plan_terabyte()
    print(
        f"O7          {plan.output / 1e12:.2f} TB planned in {plan.seconds:.2f} s; graph "
        f"{plan.graph / 1e6:.1f} MB for {plan.observations / 1e6:.1f} MB of observations; "
        f"{'a' if plan.warned else 'no'} large-graph warning"
    )
    return plan.seconds < 2 and not plan.warned and plan.graph < 1.5 * plan.observations
