"""Compiles with numba on first use, so that importing the package does not import numba.

Kernels are serial and release the GIL: dask supplies the threads. They cannot allocate, so
threads never wait on each other's reference counts; scratch space is passed in.
"""

import functools
import importlib
import os
import threading
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from xvario.runtime.types import Attrs, Foreign

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_creation = threading.RLock()


class _Deferred:
    """A function that is handed to numba when it is first called."""

    def __init__(self, function: Callable[..., object], **options: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = options
        self._dispatcher: Foreign = None

    @property
    def dispatcher(self) -> Foreign:
        with _creation:
            if self._dispatcher is None:
                self._dispatcher = self._create()
        return self._dispatcher

    def _create(self) -> Foreign:
        """Make numba's dispatcher, with a cache on disk if one is wanted and can be written."""
        import numba

        importlib.import_module("xvario.runtime.lanes_lowering")
        options: Attrs = {**_OPTIONS, **self._options}
        if os.environ.get("XVARIO_CACHE") == "0":
            options["cache"] = False
        try:
            dispatcher = numba.njit(**options)(self._function)
        except RuntimeError:  # no cache folder is writable
            options["cache"] = False
            return numba.njit(**options)(self._function)
        _drop_unreadable_cache(dispatcher)
        return dispatcher

    @property
    def _numba_type_(self) -> object:
        """Give numba the type of this function, so that other compiled ones can call it."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: object) -> object:
        return self.dispatcher(*map(_canonical, arguments))


class _Helper(_Deferred):
    """A function that is inlined into the kernels that call it."""

    def __call__(self, *arguments: object) -> object:
        """Run as plain Python, since only an interpreted kernel calls a helper from there."""
        return self._function(*arguments)


class _Interpreted(_Deferred):
    """A kernel that runs as plain Python until it has seen enough data to repay compiling."""

    def __init__(self, function: Callable[..., object], elements: int) -> None:
        super().__init__(function, cache=True)
        checks_bounds = os.environ.get("NUMBA_BOUNDSCHECK") == "1"
        self._left = 0 if checks_bounds else elements  # to be interpreted before it is compiled

    def __call__(self, *arguments: object) -> object:
        if self._left > 0:
            self._left -= _elements(arguments)
        if self._left <= 0:
            return super().__call__(*arguments)
        with np.errstate(all="ignore"):
            return self._function(*map(_canonical, arguments))


def _elements(argument: object) -> int:
    """Count the elements of an array, or of all arrays in nested tuples."""
    if isinstance(argument, tuple):
        return sum(map(_elements, argument))
    return argument.size if isinstance(argument, np.ndarray) else 0


def _drop_unreadable_cache(dispatcher: Foreign) -> None:
    """Empty a kernel's cache if its index cannot be read.

    After an upgrade the index may name types that are gone, and numba would fail on it.
    """
    cache: Foreign = getattr(dispatcher, "_cache", None)
    cache_file = getattr(cache, "_cache_file", None)
    if cache_file is None or not hasattr(cache_file, "_load_index"):
        return
    try:
        cache_file._load_index()
    except (AttributeError, ImportError):
        cache.flush()


def _canonical(argument: object) -> object:
    """Make arrays contiguous and writable, also inside named tuples.

    Every kernel then has one signature: it compiles once, and processes agree on its cache file.
    """
    if isinstance(argument, np.ndarray) and not argument.flags.carray:
        return argument.copy()
    if isinstance(argument, tuple) and hasattr(argument, "_fields"):
        return cast(Foreign, argument)._make(map(_canonical, argument))
    return argument


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Arrays that it writes to must be C-contiguous."""
    return cast(Function, _Deferred(function, cache=True))


def kernel_beyond(elements: int) -> Callable[[Function], Function]:
    """Declare a kernel that is interpreted until its arrays have held so many elements in all.

    A first small job then ends before the compiler would have.
    """

    def decorate(function: Function) -> Function:
        return cast(Function, _Interpreted(function, elements))

    return decorate


def helper(function: Function) -> Function:
    """Compile a function into the kernels that call it.

    Keep it in their file: numba's cache does not see edits to other files.
    """
    return cast(Function, _Helper(function, forceinline=True, no_cpython_wrapper=True))
