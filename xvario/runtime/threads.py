"""Keeps BLAS on one thread while tasks run, so that its threads and dask's do not compete."""

import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    importlib.import_module("scipy.linalg")  # brings a BLAS of its own
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _in_passing_thread(action: Callable[[], Any]) -> Any:
    """threadpoolctl lets nobody lift a limit while the thread that set it is alive."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result()


class _ProcessLimit:
    """The first task sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _in_passing_thread(functools.partial(_controller().limit, limits=1))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                _in_passing_thread(self._limit.restore_original_limits)


_process_limit = _ProcessLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Some builds of BLAS have one limit for the process, and others one for each thread."""
    with _process_limit, _controller().limit(limits=1):
        yield
