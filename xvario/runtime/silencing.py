"""Silences and diverts warnings for one call, without touching those of other threads.

`warnings.catch_warnings` swaps the filters of the whole process. When two threads overlap in it,
the last to leave puts back the other's filters, for good. Here the state is in context variables,
which belong to one thread or coroutine.
"""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import cast

from xvario.runtime.errors import XvarioWarning, show_warning, warning_receiver

_active_patterns: ContextVar[tuple["_ScopedPattern", ...]] = ContextVar("patterns", default=())


@contextlib.contextmanager
def warnings_sent_to(function: Callable[[str], object]) -> Iterator[None]:
    """Pass the message of each of xvario's warnings to `function`, instead of showing it."""
    token = warning_receiver.set(function)
    try:
        yield
    finally:
        warning_receiver.reset(token)


def without_own_warnings(pattern: str = "") -> contextlib.AbstractContextManager[None]:
    """Drop those of xvario's warnings that start with this regular expression; by default all."""
    outer_receiver = warning_receiver.get() or show_warning

    def pass_on_others(message: str) -> None:
        if not re.match(pattern, message):
            outer_receiver(message)

    return warnings_sent_to(pass_on_others)


def warnings_as_errors() -> contextlib.AbstractContextManager[None]:
    """Raise the first of xvario's warnings as an `XvarioWarning`."""

    def raise_warning(message: str) -> None:
        raise XvarioWarning(message)

    return warnings_sent_to(raise_warning)


@dataclass(frozen=True, eq=False)
class _ScopedPattern:
    """The message pattern of a warning filter, which matches only inside its `with` block."""

    pattern: str

    def match(self, message: str) -> bool:
        return self in _active_patterns.get() and re.match(self.pattern, message) is not None


@contextlib.contextmanager
def without_library_warning(pattern: str) -> Iterator[None]:
    """Drop the warnings of other libraries whose messages start with this regular expression.

    One filter is added, and only that one is taken away again. It has no effect on other threads,
    nor in any copy of the filters that outlives the block.
    """
    scoped = _ScopedPattern(pattern)
    entry = ("ignore", scoped, Warning, None, 0)
    filters = cast(list[object], warnings.filters)
    token = _active_patterns.set((*_active_patterns.get(), scoped))
    filters.insert(0, entry)
    try:
        yield
    finally:
        _active_patterns.reset(token)
        with contextlib.suppress(ValueError):  # the filters may have been reset meanwhile
            filters.remove(entry)
