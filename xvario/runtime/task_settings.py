"""Makes settings that hold only while tasks run: BLAS has one thread, and memory is reused.

BLAS's threads would otherwise compete with dask's.
"""

import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING

from xvario.runtime import allocator
from xvario.runtime.shared_setting import SharedSetting
from xvario.runtime.types import Foreign

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> "ThreadpoolController":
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


@contextmanager
def _changed_for_the_process() -> Iterator[None]:
    """Limit BLAS, and have the allocator of a dask worker reuse memory."""
    limit: Foreign = _in_passing_thread(functools.partial(_controller().limit, limits=1))
    reuses_memory = allocator.has_dask_settings()
    if reuses_memory:
        allocator.reuse_memory(True)
    try:
        yield
    finally:
        _in_passing_thread(limit.restore_original_limits)
        if reuses_memory:
            allocator.reuse_memory(False)


_process_settings = SharedSetting(_changed_for_the_process)
_this_thread = threading.local()


@contextmanager
def task_settings() -> Iterator[None]:
    """Limit BLAS to one thread, and let freed memory be reused, while a task runs."""
    if getattr(_this_thread, "has_settings", False):
        yield
        return
    # Some builds of BLAS have one limit for the process, and others one for each thread.
    with _process_settings, _controller().limit(limits=1):
        _this_thread.has_settings = True
        try:
            yield
        finally:
            _this_thread.has_settings = False
