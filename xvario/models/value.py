"""Frozen values whose parameters are numbers or labelled arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import FrozenInstanceError
from typing import ClassVar, Self

import numpy as np
import xarray as xr

from xvario.models.parameter import Parameter, Quantity
from xvario.runtime.types import Attrs


class Value:
    """A frozen object that is compared, hashed, shown and stored by its constructor's arguments."""

    registry: ClassVar[dict[str, type["Value"]]] = {}  # by class name, for reading JSON

    def __init_subclass__(cls) -> None:
        """Register the class. A user's class may replace another, but not one of xvario's."""
        registered = Value.registry.get(cls.__name__)
        if registered is None or not is_built_in(registered):
            Value.registry[cls.__name__] = cls

    def _set(self, **attributes: object) -> None:
        """Set attributes despite the freeze, while the value is being built."""
        self.__dict__.update(attributes)

    def _set_checked(self, parameters: Iterable[Parameter], values: Mapping[str, Quantity]) -> None:
        """Check the value of each parameter, and set it as an attribute."""
        for parameter in parameters:
            self.__dict__[parameter.name] = parameter.checked(values[parameter.name])

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"{type(self).__name__} is frozen. Use replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"{type(self).__name__} is frozen.")

    def _arguments(self) -> Attrs:
        """Return the keyword arguments with which the constructor would build an equal value."""
        raise NotImplementedError

    def _copy(self, **attributes: object) -> Self:
        """Copy the value with other attributes, skipping all checks."""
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
        """Return the arguments that the repr shows."""
        return self._arguments()


def is_built_in(cls: type) -> bool:
    """Tell whether a class is xvario's own, and not a user's."""
    return cls.__module__.startswith("xvario.")


def show(value: object) -> str:
    """Format a value briefly: floats to six digits, and labelled arrays by their sizes."""
    if isinstance(value, xr.DataArray | xr.Dataset):
        sizes = ", ".join(f"{dim}: {size}" for dim, size in value.sizes.items())
        return f"<{sizes}>"
    if isinstance(value, tuple):
        return f"[{', '.join(map(show, value))}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return repr(value)


def _key(value: object) -> Hashable:
    """Reduce a value to nested tuples, by which it is compared and hashed."""
    if isinstance(value, Value):
        return type(value).__name__, _key(value._arguments())
    if isinstance(value, Mapping):
        return tuple((name, _key(entry)) for name, entry in value.items())
    if isinstance(value, tuple):
        return tuple(map(_key, value))
    if isinstance(value, xr.DataArray):
        labels = tuple(
            tuple(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims
        )
        # Equal numbers need equal bytes: all NaNs become one NaN, and adding 0 turns -0 into 0.
        numbers = np.where(np.isnan(value.values), np.nan, value.values + 0.0)
        return value.dims, value.shape, labels, numbers.tobytes()
    return value
