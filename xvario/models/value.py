"""Frozen values whose parameters are numbers or labelled arrays."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import FrozenInstanceError
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import xarray as xr

from xvario.runtime.errors import is_number

Parameter: TypeAlias = Any  # a float or a DataArray; inside the package also a bare array


class Value:
    """Compared, hashed, shown and stored by the arguments that would build it again."""

    registry: ClassVar[dict[str, type["Value"]]] = {}

    def __init_subclass__(cls) -> None:
        known = Value.registry.get(cls.__name__)
        if known is None or not known.__module__.startswith("xvario."):
            Value.registry[cls.__name__] = cls

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"{type(self).__name__} is frozen. Use replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"{type(self).__name__} is frozen.")

    def _arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def _copy(self, **attributes: Any) -> Self:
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

    def _shown(self) -> dict[str, Any]:
        return self._arguments()


def show(value: Any) -> str:
    if isinstance(value, xr.DataArray):
        return f"<{', '.join(f'{dim}: {size}' for dim, size in value.sizes.items())}>"
    if isinstance(value, tuple):
        return f"[{', '.join(map(show, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def _key(value: Any) -> Hashable:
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


def checked(name: str, value: Any, valid: Callable[[Any], Any], requirement: str) -> Parameter:
    """A float, or a read-only DataArray in which NaN marks a step that has no model."""
    if isinstance(value, xr.DataArray | np.ndarray) and value.ndim == 0:
        value = value.item() if not hasattr(value, "values") else value.values.item()
    if isinstance(value, xr.DataArray):
        numbers = np.array(value.values, dtype=np.float64)
        numbers.flags.writeable = False
        wrong = numbers[~np.isnan(numbers) & ~(np.isfinite(numbers) & valid(numbers))]
        if not wrong.size:
            return xr.DataArray(numbers, dict(value.indexes), value.dims)
        value = wrong[0].item()
    elif is_number(value) and np.isfinite(float(value)) and valid(value):
        return float(value)
    raise ValueError(f"{name}={value!r} must be {requirement} (a number, or a DataArray of them).")


def positive(name: str, value: Any) -> Parameter:
    return checked(name, value, lambda number: number > 0, "positive")


def non_negative(name: str, value: Any) -> Parameter:
    requirement = "zero or positive"
    if name in ("psill", "nugget"):
        requirement += ": it is a variance, and the sill is psill + nugget"
    return checked(name, value, lambda number: number >= 0, requirement)


def finite(name: str, value: Any) -> Parameter:
    return checked(name, value, np.isfinite, "finite")


def is_zero(value: Parameter) -> bool:
    return isinstance(value, float) and value == 0
