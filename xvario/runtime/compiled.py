"""Numba compilation on first use, so that importing the package does not import numba.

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

from xvario.runtime.types import Foreign

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_creation = threading.RLock()


class _Deferred:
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
        import numba

        importlib.import_module("xvario.runtime.lanes_lowering")
        options: Foreign = {**_OPTIONS, **self._options}
        if os.environ.get("XVARIO_CACHE") == "0":
            options["cache"] = False
        try:
            dispatcher = numba.njit(**options)(self._function)
        except RuntimeError:  # no cache folder is writable
            return numba.njit(**options | {"cache": False})(self._function)
        _drop_unreadable_cache(dispatcher)
        return dispatcher

    @property
    def _numba_type_(self) -> object:
        """Lets one compiled function call another."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: object) -> object:
        return self.dispatcher(*map(_canonical, arguments))


class _Helper(_Deferred):
    def __call__(self, *arguments: object) -> object:
        """Only an interpreted kernel calls it from Python."""
        return self._function(*arguments)


class _Interpreted(_Deferred):
    def __init__(self, function: Callable[..., object], elements: int) -> None:
        super().__init__(function, cache=True)
        self._left = 0 if os.environ.get("NUMBA_BOUNDSCHECK") == "1" else elements

    def __call__(self, *arguments: object) -> object:
        if self._left > 0:
            self._left -= _elements(arguments)
        if self._left <= 0:
            return super().__call__(*arguments)
        with np.errstate(all="ignore"):
            return self._function(*map(_canonical, arguments))


def _elements(argument: object) -> int:
    if isinstance(argument, tuple):
        return sum(map(_elements, argument))
    return argument.size if isinstance(argument, np.ndarray) else 0


def _drop_unreadable_cache(dispatcher: Foreign) -> None:
    """After an upgrade the index may name types that are gone, and numba would fail on it."""
    cache: Foreign = getattr(dispatcher, "_cache", None)
    load = getattr(getattr(cache, "_cache_file", None), "_load_index", dict)
    try:
        load()
    except (AttributeError, ImportError):
        cache.flush()


def _canonical(argument: object) -> object:
    """Give every kernel one signature: it compiles once, and processes agree on its cache file."""
    if isinstance(argument, np.ndarray) and not argument.flags.carray:
        return argument.copy()
    if isinstance(argument, tuple) and hasattr(argument, "_fields"):
        return cast(Foreign, argument)._make(map(_canonical, argument))
    return argument


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Arrays that it writes to must be C-contiguous."""
    return cast(Function, _Deferred(function, cache=True))


def kernel_beyond(elements: int) -> Callable[[Function], Function]:
    """A kernel that is interpreted until its arrays have held so many elements in all.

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
