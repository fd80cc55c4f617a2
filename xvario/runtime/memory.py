"""Finds how much memory a job may take, to refuse one that cannot fit before it allocates."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import dask
from dask.utils import parse_bytes

from xvario.runtime.errors import TooLargeError

if TYPE_CHECKING:
    from distributed import Client

_BYTES_PER_VALUE = 80  # five variables, each held twice while its blocks are joined
_NEGLIGIBLE_BYTES = 1e6  # not worth looking the limit up for
_ALL_WORKERS = -1  # some versions of distributed list only five unless they are told


def active_client() -> "Client | None":
    """Return the `distributed` client that dask would use, if there is one."""
    if "distributed" not in sys.modules:
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def container_limits(root: Path = Path("/")) -> list[int]:
    """Read the memory limits of this process's control groups and their parents, in bytes."""
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            groups.update([group, *group.parents])
    limits = []
    for group in groups:
        version_2_file = f"{group}/memory.max"
        version_1_file = f"memory/{group}/memory.limit_in_bytes"
        for file in (version_2_file, version_1_file):
            with contextlib.suppress(OSError, ValueError):  # no limit is spelt "max"
                limits.append(int(Path(f"{root}/sys/fs/cgroup/{file}").read_text()))
    return limits


def memory_limit(*, in_task: bool) -> int:
    """Return the bytes that one task, or else this process, may hold.

    A task on a cluster may land on any worker, so the smallest of them counts.
    """
    import psutil

    configured = dask.config.get("xvario.memory-limit", None)
    if configured:
        return parse_bytes(configured)
    client = active_client() if in_task else None
    if client:
        workers = client.scheduler_info(n_workers=_ALL_WORKERS)["workers"].values()
        worker_limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        if worker_limits:
            return int(min(worker_limits))
    return int(min([psutil.virtual_memory().total, *container_limits()]))


def is_too_large(values: int) -> bool:
    """Tell whether a result with so many values in each variable should be left lazy."""
    size = values * _BYTES_PER_VALUE
    return size > _NEGLIGIBLE_BYTES and size > memory_limit(in_task=False)


def ensure_fits(size: float, what: str, remedy: str, *, copies: int, in_task: bool) -> None:
    """Refuse a job that needs `copies` of an array of `size` bytes, if they cannot be held."""
    if size * copies < _NEGLIGIBLE_BYTES:
        return
    limit = memory_limit(in_task=in_task)
    if size * copies > limit:
        raise TooLargeError(
            f"{what} takes {size / 1e9:.3g} GB, and {copies} times that while it is computed, "
            f"but there are {limit / 1e9:.3g} GB of memory. {remedy}"
        )
