import contextlib
import os

import dask
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def nothing_computed():
    """Within this, any attempt to compute fails."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def cluster_address():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1GiB"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, **options
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def on_cluster(cluster_address):
    import distributed

    return contextlib.contextmanager(lambda: _connected(distributed, cluster_address))


def _connected(distributed, address):
    with distributed.Client(address) as client:
        yield client


@pytest.fixture(scope="session")
def s3_server():
    pytest.importorskip("s3fs"), pytest.importorskip("moto")
    from tests.s3 import Server

    with Server() as server:
        yield server


@pytest.fixture
def s3(s3_server):
    """A new bucket, on a server that fails no request."""
    return s3_server.bucket()


def needs(condition, reason):
    """Skip without something optional; in CI everything must be there."""
    if not condition:
        (pytest.fail if os.environ.get("XVARIO_TEST_EVERYTHING") else pytest.skip)(reason)
