"""How much memory a job may take, so that one that cannot fit is refused before it allocates."""

import contextlib
import sys
from pathlib import Path

import dask
from dask.utils import parse_bytes

from xvario.runtime.errors import TooLargeError
from xvario.runtime.types import Foreign

_BYTES_PER_VALUE = 80  # five variables, each held twice while its blocks are joined


def active_client() -> Foreign:
    """The `distributed` client that dask would use, if there is one."""
    if "distributed" not in sys.modules:
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def container_limits(root: Path = Path("/")) -> list[int]:
    """Those of this process's control group and of the groups above it, in either version."""
    groups, limits = {"/"}, []
    with contextlib.suppress(OSError):
        groups |= {
            line.split(":", 2)[2] for line in (root / "proc/self/cgroup").read_text().splitlines()
        }
    for group in {each for own in map(Path, groups) for each in (own, *own.parents)}:
        for file in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # no limit is spelt "max"
                limits.append(int(Path(f"{root}/sys/fs/cgroup/{file}").read_text()))
    return limits


def memory_limit(*, in_task: bool) -> int:
    """The bytes that one task, or else this process, may hold."""
    import psutil

    if configured := dask.config.get("xvario.memory-limit", None):
        return parse_bytes(configured)
    limits = [min([psutil.virtual_memory().total, *container_limits()])]
    if in_task and (client := active_client()):
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]] or limits
    return int(min(limits))


def is_too_large(values: int) -> bool:
    """Whether a result with so many values in each variable should be left lazy."""
    size = values * _BYTES_PER_VALUE
    return size > 1e6 and size > memory_limit(in_task=False)


def ensure_fits(size: float, what: str, remedy: str, *, copies: int, in_task: bool) -> None:
    """Refuse a job that needs `copies` of an array of `size` bytes, if they cannot be held."""
    if size * copies < 1e6:
        return
    limit = memory_limit(in_task=in_task)
    if size * copies > limit:
        raise TooLargeError(
            f"{what} takes {size / 1e9:.3g} GB, and {copies} times that while it is computed, "
            f"but there are {limit / 1e9:.3g} GB of memory. {remedy}"
        )
