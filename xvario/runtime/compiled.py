"""Numba compilation on first use, so that importing the package does not import numba.

Kernels are serial and release the GIL: dask supplies the threads. They cannot allocate, so
threads never wait on each other's reference counts; scratch space is passed in.
"""

import functools
import importlib
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_creation = threading.RLock()


class _Deferred:
    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = options
        self._dispatcher: Any = None

    @property
    def dispatcher(self) -> Any:
        with _creation:
            if self._dispatcher is None:
                self._dispatcher = self._create()
        return self._dispatcher

    def _create(self) -> Any:
        import numba

        importlib.import_module("xvario.runtime.lanes_lowering")
        options: Any = {**_OPTIONS, **self._options}
        if os.environ.get("XVARIO_CACHE") == "0":
            options["cache"] = False
        try:
            return numba.njit(**options)(self._function)
        except RuntimeError:  # no cache folder is writable
            return numba.njit(**options | {"cache": False})(self._function)

    @property
    def _numba_type_(self) -> Any:
        """Lets one compiled function call another."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self.dispatcher(*map(_canonical, arguments))


def _canonical(argument: Any) -> Any:
    """Give every kernel one signature: it compiles once, and processes agree on its cache file."""
    if isinstance(argument, np.ndarray) and not argument.flags.carray:
        return argument.copy()
    if isinstance(argument, tuple) and hasattr(argument, "_fields"):
        return type(argument)(*map(_canonical, argument))
    return argument


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Arrays that it writes to must be C-contiguous."""
    return cast(Function, _Deferred(function, cache=True))


def helper(function: Function) -> Function:
    """Compile a function into the kernels that call it.

    Keep it in their file: numba's cache does not see edits to other files.
    """
    return cast(Function, _Deferred(function, forceinline=True, no_cpython_wrapper=True))
