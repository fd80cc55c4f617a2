"""Clusters, threads, cold caches and read-only installs."""

import inspect
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
import threadpoolctl
import xarray as xr

import xvario as xv
from tests import oracles
from tests.models.test_models import Wendland
from xvario.variogram.graph import tiling

MODEL = xv.Exponential(range=300, psill=30, nugget=2)
SMALL_JOB = """
import xarray as xr, xvario as xv
line = xr.DataArray([1.0, 3.0], {"x": [0, 2]})
assert abs(line.vario.krige(model=xv.Power(), target={"x": [1]}).value.item() - 2) < 1e-12
print(xv.__file__)
"""


def jobs(network):
    target = xv.grid(network, shape=12, chunks=7)
    return [
        network.vario.estimate(pool="time"),
        network.vario.estimate(time_lags=3, estimator="dowd", drift="linear"),
        network.vario.krige(model=MODEL, target=target),
        network.vario.krige(
            model=Wendland(range=500), target=target, neighbors=8, drift=lambda lon, lat: lat
        ),
        network.vario.simulate(model=MODEL, target=target, members=2, seed=1, modes=16),
        network.vario.cross_validate(model=MODEL),
    ]


@pytest.fixture(scope="module")
def network():
    return xv.datasets.sensor_network(40, 20)


def test_a_cluster_of_processes_gives_the_same(network, on_cluster):
    expected = dask.compute(*jobs(network))
    with on_cluster() as client:
        for data in (
            network,
            network.chunk(time=7, station=25),
            client.persist(network.chunk(time=7)),
        ):
            for found, wanted in zip(jobs(data), expected, strict=True):
                xr.testing.assert_allclose(found.compute(), wanted)
        with pytest.raises(MemoryError, match=r"there are 1\.07 GB"):
            xv.datasets.soil_samples(10_000).vario.krige(
                "zinc", model=MODEL, target={"x": [0], "y": [0]}
            )


def test_a_killed_worker_changes_nothing(network, on_cluster):
    from distributed import as_completed, futures_of

    lazy = network.chunk(time=2).vario.krige(
        model=MODEL, target=xv.grid(network, shape=150, chunks=50), neighbors=8
    )
    expected = lazy.compute()
    with on_cluster() as client:
        before = client.run(os.getpid)
        running = client.persist(lazy)
        next(as_completed(futures_of(running)))
        os.kill(next(iter(before.values())), signal.SIGKILL)
        xr.testing.assert_identical(running.compute(), expected)
        client.wait_for_workers(2, timeout=300)
        assert client.run(os.getpid) != before


def test_a_worker_killed_in_a_later_pass_over_points_on_disk(on_cluster, monkeypatch, rng):
    from distributed import futures_of

    def is_in_later_pass(dask_scheduler):
        held = (key for key, task in dask_scheduler.tasks.items() if task.state == "memory")
        return any("gather-pass" in str(key) for key in held)

    data, edges = oracles.points(rng, 1500), [0, 1, 5]
    monkeypatch.setattr(tiling, "POINTS_PER_TILE", 100)
    lazy = data.chunk(point=200).vario.estimate(bins=edges, estimator="dowd")
    with on_cluster() as client:
        before, running = client.run(os.getpid), client.persist(lazy)
        while not client.run_on_scheduler(is_in_later_pass):
            assert not all(future.done() for future in futures_of(running))
        os.kill(next(iter(before.values())), signal.SIGKILL)
        found = running.compute()
        client.wait_for_workers(2, timeout=300)
        assert client.run(os.getpid) != before
    expected = oracles.variogram(oracles.rows(data), data.v.values, edges, "dowd")
    oracles.assert_variogram(found, expected)


def test_calls_from_several_threads(network):
    expected = dask.compute(*jobs(network))
    limits = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: dask.compute(*jobs(network)), range(4)):
            for each, wanted in zip(found, expected, strict=True):
                xr.testing.assert_allclose(each, wanted)
    assert threadpoolctl.threadpool_info() == limits


def python(code, folder, **environment):
    environment = {**os.environ, "NUMBA_THREADING_LAYER": "workqueue", **environment}
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    )


def test_processes_share_a_cold_cache(tmp_path):
    for count in (3, 1):  # then once more, from what they left
        processes = [
            python(SMALL_JOB, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
            for _ in range(count)
        ]
        assert [(process.communicate(), process.returncode)[1] for process in processes] == [
            0
        ] * count
    assert list((tmp_path / "cache").rglob("*.nbc"))


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    package = shutil.copytree(
        Path(xv.__file__).parent, tmp_path / "xvario", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    process = python(SMALL_JOB, tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR="")
    assert process.communicate()[0].startswith(str(package))
    assert not list(tmp_path.rglob("*.nbi"))


def test_importing_loads_nothing_heavy(tmp_path):
    loaded = python("import sys, xvario; print(*sys.modules)", tmp_path).communicate()[0].split()
    assert "xvario" in loaded
    assert not {
        "numba",
        "matplotlib",
        "sklearn",
        "panel",
        "pyproj",
        "scipy.optimize",
        "scipy.stats",
    } & set(loaded)


def test_the_accessor_has_real_signatures():
    for name, method in inspect.getmembers(xr.DataArray(np.zeros(2)).vario, inspect.ismethod):
        if not name.startswith("_"):
            assert (
                list(inspect.signature(method).parameters)
                == list(inspect.signature(getattr(xv, name)).parameters)[1:]
            )
            assert method.__doc__.splitlines()[0] == getattr(xv, name).__doc__.splitlines()[0]
