"""Which steps of a series pair with which.

A link pairs steps that are one duration apart. A seam is all the links between two blocks of
steps; usually only the last few steps of one block reach the first few of the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

from xvario.runtime.types import Array


class Link(NamedTuple):
    """Steps of the tail tile, and the steps of the head tile that come `duration` later."""

    time_class: int
    duration: float
    tail: Array | slice
    head: Array | slice

    @property
    def is_simultaneous(self) -> bool:
        return self.duration == 0


SAME_STEP = Link(0, 0.0, slice(None), slice(None))


class Seam(NamedTuple):
    """Each block may be cut down to the steps that the links use."""

    links: Sequence[Link]
    tail: range | None = None
    head: range | None = None
