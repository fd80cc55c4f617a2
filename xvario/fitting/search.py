"""The free parameters of a model, with bounds and starts in the data's own scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from xvario.fitting.templates import Template
from xvario.models.base import Model
from xvario.models.families import Cubic, Gaussian, Matern
from xvario.models.family import CovarianceModel
from xvario.models.spacetime import ProductSum, Separable
from xvario.models.spatial import Power
from xvario.runtime.errors import is_number, listing
from xvario.runtime.types import Array, Numeric

Fixed: TypeAlias = Mapping[str, float] | Sequence[str] | str | None
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]] | None

# A range may exceed the longest lag this many times, which makes any model a straight line.
# Smooth models stop sooner, because such a range would make their kriging ill-conditioned.
_LONGEST_RANGE = 100.0
_LONGEST_SMOOTH_RANGE = 10.0

_ANGLES = ("azimuth", "dip", "roll")
_DEGREES_PER_UNIT = 45.0


@dataclass(frozen=True)
class Scales:
    """The shortest and longest lag in space and in time, and the dimension of space."""

    distance: tuple[float, float]
    ndim: int
    duration: tuple[float, float] = (1.0, 1.0)


@dataclass(frozen=True)
class Free:
    """A parameter to find. With `variance` 1 or -1, its values are in that power of the sill.

    `starts` is where a search begins. A `linear` parameter is solved for, not searched.
    """

    name: str
    low: float
    high: float
    starts: tuple[float, float] = (0.0, 1.0)
    logarithmic: bool = True
    unit: float = 1.0
    variance: int = 0
    linear: bool = False
    given: tuple[float, float] = (-np.inf, np.inf)  # the user's bounds, in absolute terms

    @property
    def leaf(self) -> str:
        return self.name.rpartition(".")[2]

    def encode(self, value: Numeric) -> Numeric:
        with np.errstate(divide="ignore"):
            return (
                np.log(np.maximum(value / self.unit, 0)) if self.logarithmic else value / self.unit
            )

    def decode(self, x: Numeric, sill: Numeric) -> Numeric:
        value = (np.exp(x) if self.logarithmic else x) * self.unit * sill**self.variance
        return np.clip(value, *self.given)


@dataclass(frozen=True)
class Search:
    model: Model
    fixed: dict[str, float]
    free: list[Free]
    start: dict[str, float]

    def build(self, values: Mapping[str, Numeric]) -> Model:
        return self.model._with({**self.fixed, **values})


def owner(model: Model, name: str) -> Model:
    for step in name.split(".")[:-1]:
        model = model._parts()[step]
    return model


def plan_search(
    template: Template, scales: Scales, fixed: Fixed, bounds: Bounds, held: Sequence[str] = ()
) -> Search:
    """`held` names further parameters, by their last part, that the data cannot tell."""
    model = template.model
    if isinstance(fixed, str):
        fixed = [fixed]
    if fixed is not None and not isinstance(fixed, Mapping):
        if not template.is_start:
            raise ValueError(
                "fixed needs values, as in {'nugget': 0}, or a model to take them from."
            )
        names = _expand(model, dict.fromkeys(fixed), "fixed")
        fixed = {name: _value_of(model, name) for name in names}
    constants, limits = _expand(model, fixed or {}, "fixed"), _expand(model, bounds or {}, "bounds")
    model._with(constants)._rebuilt()  # checks the values
    free = []
    for name in model.parameters:
        by_range = name.removesuffix("scale") + "range"
        name = by_range if by_range in constants or by_range in limits else name
        is_held = name.rpartition(".")[2] in (*held, *template.held) and name not in limits
        if (
            name in constants
            or is_held
            or not (parameter := _describe(model._with(constants), name, scales))
        ):
            continue
        free.append(_bounded(parameter, limits[name]) if name in limits else parameter)
    if isinstance(model, Separable):  # only the product of the two sills can be known
        free = _without_time_sill(free)
    start = {each.name: _value_of(model, each.name) for each in free} if template.is_start else {}
    return Search(model, constants, free, start)


def _without_time_sill(free: list[Free]) -> list[Free]:
    sills = [each for each in free if each.name.startswith("time.") and each.leaf == "psill"]
    can_absorb = any(each.linear and each.leaf == "psill" for each in free)
    return [each for each in free if not (sills and can_absorb and each is sills[0])]


def _value_of(model: Model, name: str) -> float:
    return owner(model, name).range if name.endswith("range") else model.parameters[name]  # type: ignore[attr-defined]


def _expand(model: Model, entries: Mapping[str, Any], argument: str) -> dict[str, Any]:
    """A bare name stands for that parameter in every structure."""
    names = list(model.parameters)
    names += [
        name.removesuffix("scale") + "range"
        for name in names
        if name.endswith("scale") and isinstance(owner(model, name), CovarianceModel)
    ]
    expanded: dict[str, Any] = {}
    for key, value in entries.items():
        matches = [name for name in names if name == key or name.endswith(f".{key}")]
        if not matches:
            hint = " The sill is psill + nugget: name those." if key == "sill" else ""
            raise ValueError(f"{argument} names {key!r}, but the model has {listing(names)}.{hint}")
        expanded |= dict.fromkeys([key] if key in matches else matches, value)
    return expanded


def _describe(model: Model, name: str, scales: Scales) -> Free | None:
    part, leaf = owner(model, name), name.rpartition(".")[2]
    in_time = name.startswith(("time.", "time_"))
    shortest, longest = scales.duration if in_time else scales.distance
    if leaf in ("psill", "nugget", "slope"):
        if in_time and isinstance(model, Separable | ProductSum):
            power = int(isinstance(model, ProductSum))
            return Free(name, 1e-9, 1e3, (1e-3 if leaf == "nugget" else 0.02, 1.0), variance=power)
        return Free(name, 0.0, np.inf, logarithmic=False, variance=1, linear=True)
    if leaf in ("scale", "range", "time_scale"):
        unit = (
            1 / part._range_factor()
            if leaf == "scale" and isinstance(part, CovarianceModel)
            else 1.0
        )
        room = 30.0 if getattr(part, "shapes", None) else 1.0  # the shape changes the range too
        starts = (shortest * unit, 3 * longest * unit)
        factor = (
            _LONGEST_SMOOTH_RANGE if isinstance(part, Gaussian | Matern | Cubic) else _LONGEST_RANGE
        )
        return Free(
            name, shortest * unit / (4 * room), factor * longest * unit, starts, unit=longest
        )
    if leaf == "velocity":
        typical = longest / scales.duration[1]
        return Free(name, typical / 1e4, typical * 1e4, (typical / 10, typical * 10), unit=typical)
    if leaf == "k":
        return Free(name, 1e-9, 1e9, (1.0, 1e3), variance=-1)
    if leaf in _ANGLES:
        return Free(name, -np.inf, np.inf, (0.0, 180.0), logarithmic=False, unit=_DEGREES_PER_UNIT)
    if leaf in ("ratio", "vertical_ratio"):
        return Free(name, 1e-3, 1.0 if leaf == "ratio" else 100.0, (0.1, 0.9))
    if leaf == "interaction":
        return Free(name, 0.0, min(1.0, 2 / scales.ndim), (0.0, min(1.0, 2 / scales.ndim)), False)
    if isinstance(part, CovarianceModel):
        if (search := part.shapes[leaf].search) is None:
            return None
        ndim = 1 if in_time else scales.ndim + name.startswith("joint.")
        low = max(search[0], part._least_shape(ndim).get(leaf, -np.inf))
        return Free(name, low, search[1], (low, search[1]), logarithmic=low > 0)
    return Free(name, 0.05, 1.95 if isinstance(part, Power) else 2.0, (0.3, 1.9))


def _bounded(parameter: Free, limits: Any) -> Free:
    valid = isinstance(limits, tuple | list) and len(limits) == 2
    if not valid or not all(each is None or is_number(each) for each in limits):
        raise ValueError(
            f"The bounds of {parameter.name!r} must be (lower, upper), not {limits!r}."
        )
    low, high = (
        default if each is None else float(each)
        for each, default in zip(limits, (-np.inf, np.inf), strict=True)
    )
    if not low < high or (high <= 0 and parameter.low >= 0):
        raise ValueError(f"The bounds {limits!r} of {parameter.name!r} leave it no valid value.")
    if parameter.variance:
        return replace(parameter, given=(low, high))
    if parameter.leaf not in ("scale", "range", "time_scale", "velocity", *_ANGLES):
        low, high = max(low, parameter.low), min(high, parameter.high)  # beyond, it is not valid
        if low > high:
            raise ValueError(
                f"{parameter.name!r} is searched from {parameter.low:g} to {parameter.high:g}; fix "
                "it instead."
            )
    high = high if high < np.inf else max(parameter.high, 10 * low)
    low = low if low > (0 if parameter.logarithmic else -np.inf) else min(parameter.low, high / 10)
    starts = np.clip(parameter.starts, low, high)
    return replace(parameter, low=low, high=high, starts=tuple(starts), given=(low, high))


def box(free: Sequence[Free]) -> tuple[Array, Array]:
    low, high = (
        np.array([each.encode(np.array([each.low, each.high])) for each in free]).reshape(-1, 2).T
    )
    return low, high
