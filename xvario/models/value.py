"""Frozen values whose parameters are numbers or labelled arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import FrozenInstanceError
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from xvario.models.parameter import Parameter, Quantity
from xvario.runtime.types import Attrs


class Value:
    """Compared, hashed, shown and stored by the arguments that would build it again."""

    registry: ClassVar[dict[str, type["Value"]]] = {}

    def __init_subclass__(cls) -> None:
        known = Value.registry.get(cls.__name__)
        if known is None or not known.__module__.startswith("xvario."):
            Value.registry[cls.__name__] = cls

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    def _set_checked(self, parameters: Iterable[Parameter], values: Mapping[str, Quantity]) -> None:
        self._set(**{each.name: each.checked(values[each.name]) for each in parameters})

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"{type(self).__name__} is frozen. Use replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"{type(self).__name__} is frozen.")

    def _arguments(self) -> Attrs:
        raise NotImplementedError

    def _copy(self, **attributes: object) -> Self:
        """A copy that skips all checks."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, **attributes)
        return twin

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _key(self) == _key(other)

    def __hash__(self) -> int:
        return hash(_key(self))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={show(value)}" for name, value in self._shown().items())
        return f"{type(self).__name__}({arguments})"

    def _shown(self) -> Attrs:
        return self._arguments()


def show(value: object) -> str:
    if isinstance(value, xr.DataArray | xr.Dataset):
        return f"<{', '.join(f'{dim}: {size}' for dim, size in value.sizes.items())}>"
    if isinstance(value, tuple):
        return f"[{', '.join(map(show, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def _key(value: object) -> Hashable:
    if isinstance(value, Value):
        return type(value).__name__, _key(value._arguments())
    if isinstance(value, Mapping):
        return tuple((name, _key(each)) for name, each in value.items())
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    if isinstance(value, xr.DataArray):
        labels = tuple(
            tuple(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims
        )
        numbers = np.where(np.isnan(value.values), np.nan, value.values + 0.0)
        return value.dims, value.shape, labels, numbers.tobytes()
    return value
