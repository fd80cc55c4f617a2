"""Where a job's tasks run, and which of its errors are the user's to mend."""

import contextlib

import dask

from xvario.runtime.errors import require

# These are reported as one message. Any other error is a fault of xvario's.
MISTAKES = (ValueError, TypeError, LookupError, OSError, MemoryError, ImportError)


def on_scheduler(scheduler: str | None) -> contextlib.AbstractContextManager:
    """Use one of dask's own schedulers by its name, or a running cluster by its address."""
    if scheduler in ("threads", "processes", "synchronous"):
        return dask.config.set(scheduler=scheduler)
    if scheduler:
        return require("distributed", "distributed").Client(scheduler, timeout="10s")
    return contextlib.nullcontext()
