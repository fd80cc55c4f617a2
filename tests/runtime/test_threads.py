from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from xvario.runtime.threads import serial_blas


def blas_threads():
    libraries = threadpoolctl.threadpool_info()
    return {each["num_threads"] for each in libraries if each["user_api"] == "blas"}


def test_blas_is_serial_until_the_last_of_overlapping_tasks_ends():
    pytest.importorskip("scipy.linalg")
    before = blas_threads()
    if before <= {1}:
        pytest.skip("BLAS has one thread already")
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        early, late = serial_blas(), serial_blas()
        first.submit(early.__enter__).result()
        second.submit(late.__enter__).result()
        first.submit(early.__exit__, None, None, None).result()
        assert second.submit(blas_threads).result() == {1}
        second.submit(late.__exit__, None, None, None).result()
        assert blas_threads() == before
        with serial_blas():
            assert blas_threads() == {1}
