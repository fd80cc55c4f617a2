"""The free parameters of a model, with bounds and starts in the data's own scale.

Each is searched in a coordinate of order one: lengths by their logarithm in units of the longest
lag, and variances in units of the sill. So a fit does not depend on the data's units.
"""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from xvario.fitting.templates import Template
from xvario.models.base import Model
from xvario.models.families import Cubic, Gaussian, Matern
from xvario.models.family import CovarianceModel
from xvario.models.parameter import Domain, Parameter, Role
from xvario.models.spacetime import ProductSum, Separable
from xvario.runtime.errors import as_list, is_number, listing
from xvario.runtime.types import Array, Numeric

Fixed: TypeAlias = Mapping[str, float] | Sequence[str] | str | None
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]] | None

# A range may exceed the longest lag this many times, which makes any model a straight line.
# Smooth models stop sooner, because such a range would make their kriging ill-conditioned.
_LONGEST_RANGE = 100.0
_LONGEST_SMOOTH_RANGE = 10.0

_LENGTHS, _ANGLES = (Role.SCALE, Role.RANGE), (Role.AZIMUTH, Role.TILT)
_DEGREES_PER_UNIT = 45.0


@dataclass(frozen=True)
class Scales:
    """The dimension of space, and the shortest and longest lag in space, time and height."""

    distance: tuple[float, float]
    ndim: int
    duration: tuple[float, float] = (1.0, 1.0)
    height: tuple[float, float] | None = None  # if it is measured apart from the horizontal


@dataclass(frozen=True, kw_only=True)
class Free:
    """A parameter to find. With `variance` 1 or -1, its values are in that power of the sill.

    `starts` is where a search begins. A `linear` parameter is solved for, not searched.
    """

    parameter: Parameter
    low: float
    high: float
    starts: tuple[float, float] = (0.0, 1.0)
    logarithmic: bool = True
    unit: float = 1.0
    variance: int = 0
    linear: bool = False
    given: tuple[float, float] = (-np.inf, np.inf)  # the user's bounds, in absolute terms

    @property
    def name(self) -> str:
        return self.parameter.key

    @property
    def role(self) -> Role:
        return self.parameter.role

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


def plan_search(
    template: Template, scales: Scales, fixed: Fixed, bounds: Bounds, held: Collection[Role] = ()
) -> Search:
    """`held` are the roles of further parameters, which the data cannot tell."""
    model = template.model
    if fixed is not None and not isinstance(fixed, Mapping):
        if not template.is_start:
            raise ValueError(
                "fixed needs values, as in {'nugget': 0}, or a model to take them from."
            )
        fixed = {
            p.key: model._value(p) for key in as_list(fixed) for p in _named(model, key, "fixed")
        }
    constants = {p.key: v for key, v in (fixed or {}).items() for p in _named(model, key, "fixed")}
    limits = {p.key: v for key, v in (bounds or {}).items() for p in _named(model, key, "bounds")}
    model._with(constants)._rebuilt()  # checks the values
    free = []
    for each in model._records():
        if each.stand_in and each.stand_in.key in (*constants, *limits):
            each = each.stand_in
        is_held = each.role in (*held, *template.held) and each.key not in limits
        found = (
            None
            if each.key in constants or is_held
            else _free(model._with(constants), each, scales)
        )
        if found:
            free.append(_bounded(found, limits[each.key]) if each.key in limits else found)
    if isinstance(model, Separable):  # only the product of the two sills can be known
        free = _without_time_sill(free)
    start = {each.name: model._value(each.parameter) for each in free} if template.is_start else {}
    return Search(model, constants, free, start)


def _without_time_sill(free: list[Free]) -> list[Free]:
    sills = [each for each in free if each.role is Role.PARTIAL_SILL]
    in_time = [each for each in sills if each.parameter.domain is Domain.TIME]
    can_absorb = any(each.linear for each in sills)
    return [each for each in free if not (in_time and can_absorb and each is in_time[0])]


def _named(model: Model, key: str, argument: str) -> list[Parameter]:
    """Those that a user means: a bare name stands for that parameter in every structure."""
    known = [*model._records(), *(each.stand_in for each in model._records() if each.stand_in)]
    found = [p for p in known if p.key == key] or [p for p in known if p.key.endswith(f".{key}")]
    if not found:
        hint = " The sill is psill + nugget: name those." if key == "sill" else ""
        raise ValueError(
            f"{argument} names {key!r}, but the model has {listing(p.key for p in known)}.{hint}"
        )
    return found


def _free(model: Model, parameter: Parameter, scales: Scales) -> Free | None:
    """Where to look for a parameter; None for a shape that is not searched."""
    part, role, in_time = (
        model._part(parameter.path),
        parameter.role,
        parameter.domain is Domain.TIME,
    )
    shortest, longest = scales.duration if in_time else scales.distance
    free = functools.partial(Free, parameter=parameter)
    match role:
        case Role.PARTIAL_SILL | Role.NUGGET if in_time and isinstance(
            model, Separable | ProductSum
        ):
            starts = (1e-3 if role is Role.NUGGET else 0.02, 1.0)
            return free(
                low=1e-9, high=1e3, starts=starts, variance=int(isinstance(model, ProductSum))
            )
        case Role.PARTIAL_SILL | Role.NUGGET:
            return free(low=0.0, high=np.inf, logarithmic=False, variance=1, linear=True)
        case Role.SCALE | Role.RANGE:
            unit = (
                1 / part._range_factor()
                if role is Role.SCALE and isinstance(part, CovarianceModel)
                else 1.0
            )
            room = 30.0 if getattr(part, "shapes", None) else 1.0  # the shape changes the range too
            most = (
                _LONGEST_SMOOTH_RANGE
                if isinstance(part, Gaussian | Matern | Cubic)
                else _LONGEST_RANGE
            )
            low, starts = shortest * unit / (4 * room), (shortest * unit, 3 * longest * unit)
            return free(low=low, high=most * longest * unit, starts=starts, unit=longest)
        case Role.VELOCITY:
            usual = longest / scales.duration[1]
            return free(
                low=usual / 1e4, high=usual * 1e4, starts=(usual / 10, usual * 10), unit=usual
            )
        case Role.COUPLING:
            return free(low=1e-9, high=1e9, starts=(1.0, 1e3), variance=-1)
        case Role.AZIMUTH | Role.TILT:
            return free(
                low=-np.inf,
                high=np.inf,
                starts=(0.0, 180.0),
                logarithmic=False,
                unit=_DEGREES_PER_UNIT,
            )
        case Role.VERTICAL_RATIO if scales.height:
            usual = scales.height[1] / longest
            return free(
                low=usual / 1e3, high=usual * 1e3, starts=(usual / 10, usual * 5), unit=usual
            )
        case Role.RATIO | Role.VERTICAL_RATIO:
            return free(low=1e-3, high=1.0 if role is Role.RATIO else 100.0, starts=(0.1, 0.9))
        case Role.INTERACTION:
            most = min(1.0, 2 / scales.ndim)
            return free(low=0.0, high=most, starts=(0.0, most), logarithmic=False)
    if parameter.search is None:
        return None
    low, high = parameter.search
    if not isinstance(part, CovarianceModel):
        return free(low=low, high=high, starts=(0.3, 1.9))
    ndim = 1 if in_time else scales.ndim + (parameter.domain is Domain.JOINT)
    low = max(low, part._least_shape(ndim).get(parameter.name, -np.inf))
    return free(low=low, high=high, starts=(low, high), logarithmic=low > 0)


def _bounded(parameter: Free, limits: tuple[float | None, float | None]) -> Free:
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
    if parameter.role not in (*_LENGTHS, Role.VELOCITY, *_ANGLES):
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
