"""Makes settings that hold only while tasks run: BLAS has one thread, and memory is reused.

BLAS's threads would otherwise compete with dask's.
"""

import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from xvario.runtime import allocator
from xvario.runtime.types import Foreign


@functools.cache
def _controller() -> Foreign:
    """Return threadpoolctl's handle on the BLAS libraries of NumPy and SciPy."""
    import threadpoolctl

    importlib.import_module("scipy.linalg")  # brings a BLAS of its own
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _in_passing_thread(action: Callable[[], object]) -> object:
    """Run an action in a thread that ends at once.

    threadpoolctl lets nobody lift a limit while the thread that set it is alive.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result()


class _ProcessSettings:
    """The settings of the whole process. The first task makes them, and the last undoes them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Foreign = None
        self._reuses_memory = False

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _in_passing_thread(functools.partial(_controller().limit, limits=1))
                self._reuses_memory = allocator.has_dask_settings()
                if self._reuses_memory:
                    allocator.reuse_memory(True)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                _in_passing_thread(self._limit.restore_original_limits)
                if self._reuses_memory:
                    allocator.reuse_memory(False)


_process_settings = _ProcessSettings()


@contextmanager
def task_settings() -> Iterator[None]:
    """Limit BLAS to one thread, and let freed memory be reused, while a task runs."""
    # Some builds of BLAS have one limit for the process, and others one for each thread.
    with _process_settings, _controller().limit(limits=1):
        yield
