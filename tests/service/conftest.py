import contextlib
import re
import subprocess
import sys

import pytest

import xvario as xv


@contextlib.contextmanager
def serving(folder, *options):
    """The real command, on a free port of loopback."""
    command = [
        "serve",
        "--data",
        folder / "data",
        "--jobs",
        folder / "jobs",
        "--port",
        "0",
        *options,
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "xvario", *map(str, command)], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            yield re.search(r"http://\S+", server.stdout.readline())[0]
        finally:
            server.terminate()


def prepare(folder):
    (folder / "data").mkdir()
    xv.write(xv.datasets.soil_samples(80), folder / "data" / "soil.csv")
    xv.write(xv.datasets.sensor_network(25, 20), folder / "data" / "network.nc")
    xv.write(xv.datasets.soil_samples(80), folder / "outside.csv")
    return folder


@pytest.fixture
def start(tmp_path):
    pytest.importorskip("pygeoapi"), pytest.importorskip("waitress")
    prepare(tmp_path)
    return lambda *options: serving(tmp_path, *options)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    pytest.importorskip("pygeoapi"), pytest.importorskip("waitress")
    folder = prepare(tmp_path_factory.mktemp("service"))
    with serving(folder) as url:
        yield url, folder / "data"
