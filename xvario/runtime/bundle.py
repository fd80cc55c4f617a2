"""Keeps the names of arrays on their way from labels, through a graph, into a task."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

from xvario.runtime.types import Numeric


@dataclass(frozen=True, eq=False, kw_only=True)
class Bundle:
    """Each field is an array, a list of arrays, or None.

    dask passes a task its blocks by position. `arrays` takes a bundle apart for that, and
    `filled` puts the blocks back under their names.
    """

    def arrays(self) -> list[Numeric]:
        """List all arrays, in the order of the fields."""
        arrays = []
        for value in vars(self).values():
            if isinstance(value, list):
                arrays.extend(value)
            elif value is not None:
                arrays.append(value)
        return arrays

    def filled(self, arrays: Iterable[Numeric]) -> Self:
        """Return a bundle of the same form that holds these arrays. Any further ones are left."""
        remaining = iter(arrays)
        replacements = {}
        for name, value in vars(self).items():
            if isinstance(value, list):
                replacements[name] = [next(remaining) for _ in value]
            elif value is not None:
                replacements[name] = next(remaining)
        return replace(self, **replacements)

    def map(self, function: Callable[[Numeric], Numeric]) -> Self:
        """Apply a function to each array."""
        return self.filled(map(function, self.arrays()))

    def outline(self) -> Self:
        """Keep only the form of the bundle, which is cheap to put in a graph."""
        return self.map(lambda _: ())
