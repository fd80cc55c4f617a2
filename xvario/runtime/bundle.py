"""Named arrays that keep their names on the way from labels, through a graph, into a task."""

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
        given = (each for each in vars(self).values() if each is not None)
        return [array for each in given for array in (each if isinstance(each, list) else [each])]

    def filled(self, arrays: Iterable[Numeric]) -> Self:
        rest = iter(arrays)
        given = {name: each for name, each in vars(self).items() if each is not None}
        return replace(self, **{
            name: [next(rest) for _ in each] if isinstance(each, list) else next(rest)
            for name, each in given.items()
        })  # fmt: skip

    def map(self, function: Callable[[Numeric], Numeric]) -> Self:
        return self.filled(map(function, self.arrays()))

    def outline(self) -> Self:
        """The names alone, which are cheap to put in a graph."""
        return self.map(lambda _: ())
