"""Keeps BLAS on one thread while tasks run, so that its threads and dask's do not compete."""

import functools
import importlib
import threading
from contextlib import ContextDecorator
from typing import Any


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    importlib.import_module("scipy.linalg")  # brings a BLAS of its own
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _SerialBlas(ContextDecorator):
    """The limit is process-wide, so the first task sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _controller().limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()
