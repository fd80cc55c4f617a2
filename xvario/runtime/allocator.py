"""Lets a task on a dask worker reuse the memory of its small temporary arrays.

Workers start with MALLOC_TRIM_THRESHOLD_ set, whereupon glibc asks the kernel for each array over
128 KiB anew. The page faults double the time of kriging.
"""

import ctypes
import os
import platform
import sys

# The numbers of two options in malloc.h.
_TOP_PAD = -2  # the bytes that are kept when memory is freed
_MMAP_THRESHOLD = -3  # the bytes from which an array comes straight from the kernel

_DEFAULTS = {_TOP_PAD: 2**17, _MMAP_THRESHOLD: 2**17}
_REUSING = {_TOP_PAD: 2**25, _MMAP_THRESHOLD: 2**22}
_USERS_CHOICE = {"MALLOC_TOP_PAD_", "MALLOC_MMAP_THRESHOLD_", "GLIBC_TUNABLES"}


def has_dask_settings() -> bool:
    """Tell whether this is a worker whose allocator has dask's settings, and no others.

    glibc cannot be asked for its settings, so only then can they be put back.
    """
    if "distributed" not in sys.modules or "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        return False
    try:
        has_own_process = sys.modules["distributed"].get_worker().nanny is not None
    except ValueError:
        return False
    is_glibc = platform.libc_ver()[0] == "glibc"
    return has_own_process and is_glibc and _USERS_CHOICE.isdisjoint(os.environ)


def reuse_memory(enabled: bool) -> None:
    """Have glibc keep freed memory for the next arrays, or go back to its defaults."""
    for option, value in (_REUSING if enabled else _DEFAULTS).items():
        ctypes.CDLL(None).mallopt(option, value)
