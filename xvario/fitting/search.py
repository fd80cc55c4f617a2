"""The free parameters of a model, with bounds and starts in the data's own scale.

Each is searched in a coordinate of order one: lengths by their logarithm in units of the longest
lag, and variances in units of the sill. So a fit does not depend on the data's units.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np

from xvario.fitting.templates import Template
from xvario.models.base import Model
from xvario.models.families import Cubic, Gaussian, Matern
from xvario.models.family import CovarianceModel
from xvario.models.parameter import Domain, Parameter, Quantity, Role
from xvario.models.spacetime import ProductSum, Separable, SpaceTimeNested
from xvario.runtime.errors import as_list, is_number, listing
from xvario.runtime.types import Array

Fixed: TypeAlias = Mapping[str, float] | Sequence[str] | str | None
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]] | None
Entry = TypeVar("Entry")

# A range may exceed the longest lag this many times, which makes any model a straight line.
# Smooth models stop sooner, because such a range would make their kriging ill-conditioned.
_LONGEST_RANGE = 100.0
_LONGEST_SMOOTH_RANGE = 10.0

# The range may fall this many times below the shortest lag, where any model is a pure nugget.
_SHORTEST_RANGE_DIVISOR = 4
_ROOM_FOR_SHAPES = 30.0  # a further factor, because a shape changes the range at a given scale

_DEGREES_PER_UNIT = 45.0

# These stay valid outside their default limits, so a user's bounds may go beyond those.
_VALID_BEYOND_LIMITS = (Role.SCALE, Role.RANGE, Role.VELOCITY, Role.AZIMUTH, Role.TILT)


@dataclass(frozen=True)
class Scales:
    """The dimension of space, and the shortest and longest lag in space, time and height."""

    distance: tuple[float, float]
    ndim: int
    duration: tuple[float, float] = (1.0, 1.0)
    height: tuple[float, float] | None = None  # if it is measured apart from the horizontal


@dataclass(frozen=True, kw_only=True)
class Free:
    """A parameter to find, and the coordinate in which it is searched.

    It is searched from `low` to `high`, beginning within `starts`. With `variance` 1 or -1, these
    three are in units of the data's sill to that power. The coordinate is the value over `unit`,
    or the logarithm of that. A `linear` parameter is solved for, not searched.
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

    def encode(self, value: Array | float) -> Array:
        """Convert a value, in the units of `low` and `high`, to the search's coordinate."""
        if not self.logarithmic:
            return np.divide(value, self.unit)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(value / self.unit, 0))

    def decode(self, x: Array | float, sill: Array | float) -> Array:
        """Convert the search's coordinate to a value in the data's units, within its bounds."""
        in_units = np.exp(x) if self.logarithmic else x
        return np.clip(in_units * self.unit * sill**self.variance, *self.given)


@dataclass(frozen=True)
class Search:
    """A model, the values that are `fixed`, those to find, and any that the user starts from."""

    model: Model
    fixed: dict[str, float]
    free: list[Free]
    start: dict[str, float]

    def build(self, values: Mapping[str, Quantity]) -> Model:
        """Put the fixed and these trial values into the model, without checks."""
        return self.model._with({**self.fixed, **values})


def plan_search(
    template: Template, scales: Scales, fixed: Fixed, bounds: Bounds, held: Collection[Role] = ()
) -> Search:
    """Decide which parameters of a template are searched, and where.

    Those of the `held` roles keep the template's values, unless the user gives them bounds.
    """
    model = template.model
    constants = _fixed_values(template, fixed)
    limits = _by_key(model, bounds or {}, "bounds")
    with_constants = model._with(constants)
    with_constants._rebuilt()  # raises if a fixed value is not valid

    free_parameters = []
    for parameter in model._records():
        stand_in = parameter.stand_in
        if stand_in and (stand_in.key in constants or stand_in.key in limits):
            parameter = stand_in
        is_held = parameter.role in (*held, *template.held) and parameter.key not in limits
        if parameter.key in constants or is_held:
            continue
        free = _default_search(with_constants, parameter, scales)
        if free is None:
            continue
        if parameter.key in limits:
            free = _bounded(free, limits[parameter.key])
        free_parameters.append(free)
    for path in {_term_path(model, free.parameter) for free in free_parameters}:
        if isinstance(model._part(path), Separable):
            free_parameters = _without_time_sill(free_parameters, path)

    start = {}
    if template.is_start:
        start = {free.name: model._value(free.parameter) for free in free_parameters}
    return Search(model, constants, free_parameters, start)


def _fixed_values(template: Template, fixed: Fixed) -> dict[str, float]:
    """Read the argument `fixed` as values by key. Bare names take the template's values."""
    model = template.model
    if fixed is None:
        return {}
    if isinstance(fixed, Mapping):
        return _by_key(model, fixed, "fixed")
    if not template.is_start:
        raise ValueError("fixed needs values, as in {'nugget': 0}, or a model to take them from.")
    return {
        parameter.key: model._value(parameter)
        for name in as_list(fixed)
        for parameter in _named(model, name, "fixed")
    }


def _by_key(model: Model, by_name: Mapping[str, Entry], argument: str) -> dict[str, Entry]:
    """Repeat each entry of a user's argument under the key of every parameter that it names."""
    return {
        parameter.key: entry
        for name, entry in by_name.items()
        for parameter in _named(model, name, argument)
    }


def _named(model: Model, name: str, argument: str) -> list[Parameter]:
    """Find the parameters that a user means. A bare name stands for that of every structure."""
    records = model._records()
    parameters = [*records, *(record.stand_in for record in records if record.stand_in)]
    exact = [parameter for parameter in parameters if parameter.key == name]
    in_parts = [parameter for parameter in parameters if parameter.key.endswith(f".{name}")]
    if not exact and not in_parts:
        keys = listing(parameter.key for parameter in parameters)
        hint = " The sill is psill + nugget: name those." if name == "sill" else ""
        raise ValueError(f"{argument} names {name!r}, but the model has {keys}.{hint}")
    return exact or in_parts


def _term_path(model: Model, parameter: Parameter) -> tuple[str, ...]:
    """Give the path to the term of a space-time sum that has a parameter; else the empty path."""
    return parameter.path[:1] if isinstance(model, SpaceTimeNested) else ()


def _without_time_sill(free_parameters: list[Free], path: tuple[str, ...]) -> list[Free]:
    """Hold one partial sill in time, because a separable model has only the product of two sills.

    It stays free if no partial sill in space is, since nothing else could set the product. `path`
    leads to the separable model.
    """
    of_term = [free for free in free_parameters if free.parameter.path[: len(path)] == path]
    sills = [free for free in of_term if free.role is Role.PARTIAL_SILL]
    in_time = [free for free in sills if free.parameter.domain is Domain.TIME]
    if not in_time or not any(free.linear for free in sills):
        return free_parameters
    return [free for free in free_parameters if free is not in_time[0]]


def _default_search(model: Model, parameter: Parameter, scales: Scales) -> Free | None:
    """Decide where to look for a parameter, by its role. A shape that is not fitted gives None."""
    owner = model._part(parameter.path)
    _, longest = _lag_span(parameter, scales)
    match parameter.role:
        case Role.PARTIAL_SILL | Role.NUGGET:
            return _sill_search(model._part(_term_path(model, parameter)), parameter)
        case Role.SCALE | Role.RANGE:
            return _length_search(owner, parameter, scales)
        case Role.VELOCITY:
            usual = longest / scales.duration[1]
            return _search_around(parameter, usual, factor=1e4, starts=(usual / 10, usual * 10))
        case Role.VERTICAL_RATIO if scales.height:  # the height has its own unit
            usual = scales.height[1] / longest
            return _search_around(parameter, usual, factor=1e3, starts=(usual / 10, usual * 5))
        case Role.VERTICAL_RATIO:
            return Free(parameter=parameter, low=1e-3, high=100.0, starts=(0.1, 0.9))
        case Role.RATIO:
            return Free(parameter=parameter, low=1e-3, high=1.0, starts=(0.1, 0.9))
        case Role.COUPLING:
            return Free(parameter=parameter, low=1e-9, high=1e9, starts=(1.0, 1e3), variance=-1)
        case Role.AZIMUTH | Role.TILT:
            return Free(
                parameter=parameter,
                low=-np.inf,
                high=np.inf,
                starts=(0.0, 180.0),
                logarithmic=False,
                unit=_DEGREES_PER_UNIT,
            )
        case Role.INTERACTION:
            most = min(1.0, 2 / scales.ndim)  # for which Gneiting's model is valid
            return Free(
                parameter=parameter, low=0.0, high=most, starts=(0.0, most), logarithmic=False
            )
    return _shape_search(owner, parameter, scales)


def _lag_span(parameter: Parameter, scales: Scales) -> tuple[float, float]:
    """Return the shortest and longest lag of the kind that a parameter's model sees."""
    return scales.duration if parameter.domain is Domain.TIME else scales.distance


def _search_around(
    parameter: Parameter, usual: float, factor: float, starts: tuple[float, float]
) -> Free:
    """Search from `factor` times below a usual value to as many times above it."""
    return Free(
        parameter=parameter, low=usual / factor, high=usual * factor, starts=starts, unit=usual
    )


def _sill_search(model: Model, parameter: Parameter) -> Free:
    """Solve for a sill or nugget, unless it multiplies another sill and so has to be searched.

    That is so for the time part of a product. In a separable model it is a pure number.
    """
    is_factor = parameter.domain is Domain.TIME and isinstance(model, Separable | ProductSum)
    if not is_factor:
        return Free(
            parameter=parameter, low=0.0, high=np.inf, logarithmic=False, variance=1, linear=True
        )
    lowest_start = 1e-3 if parameter.role is Role.NUGGET else 0.02
    return Free(
        parameter=parameter,
        low=1e-9,
        high=1e3,
        starts=(lowest_start, 1.0),
        variance=1 if isinstance(model, ProductSum) else 0,
    )


def _length_search(owner: Model, parameter: Parameter, scales: Scales) -> Free:
    """Search a scale or range, for ranges from below the shortest lag to far beyond the longest."""
    shortest, longest = _lag_span(parameter, scales)
    per_range = 1.0  # the parameter's value at a range of 1
    if parameter.role is Role.SCALE and isinstance(owner, CovarianceModel):
        per_range = 1 / owner._range_factor()
    room = _ROOM_FOR_SHAPES if getattr(owner, "shapes", None) else 1.0
    is_smooth = isinstance(owner, Gaussian | Matern | Cubic)
    longest_range = (_LONGEST_SMOOTH_RANGE if is_smooth else _LONGEST_RANGE) * longest
    return Free(
        parameter=parameter,
        low=shortest * per_range / (_SHORTEST_RANGE_DIVISOR * room),
        high=longest_range * per_range,
        starts=(shortest * per_range, 3 * longest * per_range),
        unit=longest,
    )


def _shape_search(owner: Model, parameter: Parameter, scales: Scales) -> Free | None:
    """Search a shape or exponent in its declared interval, as far as it is valid in this space."""
    if parameter.search is None:
        return None
    low, high = parameter.search
    if not isinstance(owner, CovarianceModel):  # an exponent between 0 and 2
        return Free(parameter=parameter, low=low, high=high, starts=(0.3, 1.9))
    ndim_by_domain = {Domain.SPACE: scales.ndim, Domain.TIME: 1, Domain.JOINT: scales.ndim + 1}
    least_valid = owner._least_shape(ndim_by_domain[parameter.domain])
    low = max(low, least_valid.get(parameter.name, -np.inf))
    return Free(parameter=parameter, low=low, high=high, starts=(low, high), logarithmic=low > 0)


def _read_limits(free: Free, limits: tuple[float | None, float | None]) -> tuple[float, float]:
    """Check a user's bounds, and replace None by infinity."""
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(f"The bounds of {free.name!r} must be (lower, upper), not {limits!r}.")
    if not all(limit is None or is_number(limit) for limit in limits):
        raise ValueError(
            f"The bounds of {free.name!r} must be (lower, upper), each a number or None, not "
            f"{limits!r}."
        )
    low = -np.inf if limits[0] is None else float(limits[0])
    high = np.inf if limits[1] is None else float(limits[1])
    no_value = f"The bounds {limits!r} of {free.name!r} leave it no valid value"
    if not low < high:
        raise ValueError(f"{no_value}: the lower must be below the upper.")
    if high <= 0 and free.low >= 0:
        raise ValueError(f"{no_value}: the upper must be positive.")
    return low, high


def _bounded(free: Free, limits: tuple[float | None, float | None]) -> Free:
    """Apply a user's bounds to the search of a parameter."""
    low, high = _read_limits(free, limits)
    if free.variance:  # it is searched relative to the sill, so the bounds apply when it is decoded
        return replace(free, given=(low, high))
    if free.role not in _VALID_BEYOND_LIMITS:
        low = max(low, free.low)
        high = min(high, free.high)
        if low > high:
            raise ValueError(
                f"{free.name!r} is searched from {free.low:g} to {free.high:g}; fix it instead."
            )
    # An open end keeps the default limit, but leaves at least a factor of ten to search in.
    if high == np.inf:
        high = max(free.high, 10 * low)
    is_open_below = low <= 0 if free.logarithmic else low == -np.inf
    if is_open_below:
        low = min(free.low, high / 10)
    starts = np.clip(free.starts, low, high)
    return replace(free, low=low, high=high, starts=tuple(starts), given=(low, high))


def box(free: Sequence[Free]) -> tuple[Array, Array]:
    """Return the lower and the upper limits of these parameters, in the search's coordinates."""
    encoded = [parameter.encode(np.array([parameter.low, parameter.high])) for parameter in free]
    low, high = np.array(encoded).reshape(-1, 2).T
    return low, high
