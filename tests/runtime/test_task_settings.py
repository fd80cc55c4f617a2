import platform
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

from xvario.runtime import allocator
from xvario.runtime.task_settings import task_settings


def blas_threads():
    libraries = threadpoolctl.threadpool_info()
    return {each["num_threads"] for each in libraries if each["user_api"] == "blas"}


def test_blas_is_serial_until_the_last_of_overlapping_tasks_ends():
    pytest.importorskip("scipy.linalg")
    before = blas_threads()
    if before <= {1}:
        pytest.skip("BLAS has one thread already")
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        early, late = task_settings(), task_settings()
        first.submit(early.__enter__).result()
        second.submit(late.__enter__).result()
        first.submit(early.__exit__, None, None, None).result()
        assert second.submit(blas_threads).result() == {1}
        second.submit(late.__exit__, None, None, None).result()
        assert blas_threads() == before
        with task_settings():
            assert blas_threads() == {1}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_a_worker_reuses_memory_within_a_task(on_cluster):
    def page_faults():
        import resource

        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(100):
            [np.ones(100_000) for _ in range(3)]
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    def within():
        with task_settings():
            return page_faults()

    with on_cluster() as client:
        assert client.submit(within).result() < 3000  # 60,000 pages are written
        assert client.submit(allocator.has_dask_settings).result()
        assert not allocator.has_dask_settings()
