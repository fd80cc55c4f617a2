"""Calls that overlap in threads leave warnings, progress and other settings as they were."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest

from xvario.files import geotiff
from xvario.runtime import silencing
from xvario.runtime.errors import XvarioWarning, warn
from xvario.runtime.execution import progress, progress_bar

SILENCERS = {
    "own": silencing.without_own_warnings,
    "library": lambda: silencing.without_library_warning("noise"),
}


def overlap(enter, inside):
    """Two threads enter, and the first to enter is the first to leave."""
    first_entered, both_entered, first_left = (threading.Event() for _ in range(3))

    def first():
        with enter():
            first_entered.set()
            assert both_entered.wait(30)
        first_left.set()

    def second():
        assert first_entered.wait(30)
        with enter():
            both_entered.set()
            assert first_left.wait(30)
            inside()

    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()


@pytest.mark.parametrize("kind", SILENCERS)
def test_overlapping_threads_leave_the_filters_alone(kind):
    with warnings.catch_warnings(record=True, action="always") as caught:
        before = list(warnings.filters)
        overlap(SILENCERS[kind], lambda: warn("noise"))
        assert not caught
        assert warnings.filters == before


@pytest.mark.parametrize("kind", SILENCERS)
def test_another_thread_is_still_heard(kind):
    with (
        pytest.warns(XvarioWarning, match="noise"),
        SILENCERS[kind](),
        ThreadPoolExecutor() as pool,
    ):
        pool.submit(warn, "noise").result()


def test_other_messages_reach_the_outer_receiver():
    messages = []
    with silencing.warnings_sent_to(messages.append), silencing.without_own_warnings("noise"):
        warn("noise")
        warn("signal")
    assert messages == ["signal"]


def test_warnings_as_errors():
    with pytest.raises(XvarioWarning, match="doubt"), silencing.warnings_as_errors():
        warn("doubt")


def test_overlapping_threads_leave_progress_alone():
    reports = []
    overlap(
        lambda: progress(lambda *report: reports.append(report)),
        lambda: progress_bar("inside").draw(0.5),
    )
    progress_bar("outside").draw(0.5)
    assert reports == [("inside", 0.5)]
    assert dask.config.get("xvario.progress", None) is None


def test_overlapping_writers_leave_the_cache_of_gdal_alone():
    environment = pytest.importorskip("rasterio.env")
    sizes = [environment.get_gdal_config("GDAL_CACHEMAX")]
    overlap(
        lambda: geotiff._small_cache,
        lambda: sizes.append(environment.get_gdal_config("GDAL_CACHEMAX")),
    )
    assert sizes[1] == geotiff._CACHE_BYTES
    assert environment.get_gdal_config("GDAL_CACHEMAX") == sizes[0]
