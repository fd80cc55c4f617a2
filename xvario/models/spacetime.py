"""Models of a distance h and a time lag t (Gräler, Pebesma and Heuvelink 2016).

All but Gneiting's are sums and products of spatial models, each of which sees one separation:
``space`` sees h, ``time`` sees t, and ``joint`` sees √(h² + (velocity t)²). Any of them
add up to a `SpaceTimeNested`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import ClassVar, Self, TypeAlias

import numpy as np
import xarray as xr

from xvario.drawing.curves import Curve
from xvario.geometry.separation import Lags, Separation, Stretch
from xvario.geometry.space import Plane, Space
from xvario.inputs import times
from xvario.models.base import Evaluable, Model
from xvario.models.families import Exponential
from xvario.models.parameter import NUGGET, PSILL, SCALE, Domain, Parameter, Quantity, Role, Unit
from xvario.models.persistence import MarkovTerm
from xvario.models.spatial import SpatialModel
from xvario.runtime.errors import listing
from xvario.runtime.types import Array, Attrs, Numeric

TimeLagLike: TypeAlias = Evaluable | timedelta | str

_PLOTTED_TIME_SHARES = (0.0, 0.1, 0.3, 1.0)  # of the time that is as far as the largest lag
_PLOTTED_TIME_WITHOUT_RANGE = 10.0  # time units, where a part is unbounded

_VELOCITY = Parameter(name="velocity", role=Role.VELOCITY, unit=Unit.SPEED)
_K = Parameter(
    name="k", role=Role.COUPLING, unit=Unit.PER_VARIANCE, also=(0,), requirement="zero or positive"
)
_ALPHA = Parameter(
    name="alpha",
    role=Role.EXPONENT,
    high=2,
    also=(2,),
    requirement="above 0 and at most 2",
    search=(0.05, 2.0),
)
_SILL = Parameter(name="sill", role=Role.PARTIAL_SILL, unit=Unit.VARIANCE)
_INTERACTION = Parameter(
    name="interaction", role=Role.INTERACTION, high=1, also=(0, 1), requirement="from 0 to 1"
)


@dataclass(frozen=True)
class _Joint:
    """Separations in which time counts as one more axis."""

    separation: Separation
    velocity: Quantity
    is_curved = False  # a joint part has no horizontal anisotropy on the sphere

    def distance(self, anisotropy: Stretch | None = None) -> Array:
        travelled = self.velocity * self.separation.duration()
        return np.sqrt(self.separation.distance(anisotropy) ** 2 + travelled**2)

    def duration(self) -> Array:
        return self.separation.duration()


class SpaceTimeModel(Model):
    """The base of the models of a distance and a time lag.

    Time lags are in `time_unit`, such as ``"D"``, ``"h"`` or ``"months"``. If that is None, they
    are plain numbers. A subclass names the parts and the further parameters that it has.
    """

    space: SpatialModel
    time: SpatialModel
    joint: SpatialModel
    velocity: Quantity
    time_unit: str | None

    _part_names: ClassVar[tuple[str, ...]] = ()
    _numbers: ClassVar[tuple[Parameter, ...]] = ()

    def __add__(self, other: "SpaceTimeModel | SpatialModel") -> "SpaceTimeModel":
        if not isinstance(other, SpaceTimeModel | SpatialModel):
            return NotImplemented
        return SpaceTimeNested([self, other])

    def __radd__(self, other: object) -> "SpaceTimeModel":
        """Accept a spatial model on the left, and the 0 with which ``sum()`` starts."""
        if isinstance(other, SpatialModel):
            return SpaceTimeNested([other, self])
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @property
    def _fades(self) -> bool:
        """Whether some part has a range in time, unlike a lasting field or a cycle."""
        return True

    @property
    def _measures_time(self) -> bool:
        """Whether the length of a time lag matters, and so its unit."""
        return True

    @property
    def _counting_unit(self) -> str | None:
        """The unit in which dates and durations are counted. Days do if it does not matter."""
        return self.time_unit if self._measures_time else self.time_unit or "D"

    def _clock(self, stamps: xr.Variable) -> times.Clock:
        """Make the clock that reads these stamps as this model's time lags."""
        return times.Clock.of(stamps).in_unit(self._counting_unit)

    def _in_unit(self, unit: str | None) -> Self:
        """Express the model in the time unit of a sum. Only a cycle may have had another."""
        return self

    def _build(self, time_unit: str | None, **arguments: Quantity) -> None:
        """Check and set the parts and the parameters, for the constructor of a subclass."""
        for name in self._part_names:
            if not isinstance(arguments[name], SpatialModel):
                raise ValueError(
                    f"{name}={arguments[name]!r} must be a model such as xv.Spherical."
                )
        self._set(time_unit=times.time_unit(time_unit), **arguments)
        self._set_checked(self._numbers, arguments)
        provenances = (part.provenance for name, part in self._parts().items() if name != "time")
        self._set(provenance=next(filter(None, provenances), None))
        fitted_unit = self._fitted_time_unit()
        if fitted_unit:
            if self.time_unit not in (None, fitted_unit):
                raise ValueError(
                    f"The time model was fitted in {fitted_unit!r}, but time_unit is "
                    f"{time_unit!r}. Pass time_unit={fitted_unit!r}."
                )
            self._set(time_unit=fitted_unit)

    def _fitted_time_unit(self) -> str | None:
        """Return the unit of the time part's lags, if it was fitted to a variogram in time."""
        provenance = self.time.provenance if "time" in self._part_names else None
        if provenance and provenance.geometry == "time":
            return provenance.distance_units
        return None

    def _parts(self) -> dict[str, Model]:
        return {name: getattr(self, name) for name in self._part_names}

    @property
    def _declared(self) -> Sequence[Parameter]:
        return self._numbers

    def _domain_of(self, part: str) -> Domain | None:
        return {"space": Domain.SPACE, "time": Domain.TIME, "joint": Domain.JOINT}[part]

    def _arguments(self) -> Attrs:
        return {**self._parts(), **self._declared_values(), "time_unit": self.time_unit}

    def _views(self, separation: Separation) -> list[tuple[Model, Separation]]:
        """Pair each part with the separation that it sees."""
        views: dict[str, Separation] = {"space": separation}
        if "time" in self._part_names:
            views["time"] = Lags(separation.duration())
        if "joint" in self._part_names:
            views["joint"] = _Joint(separation, self.velocity)
        return [(part, views[name]) for name, part in self._parts().items()]

    def _check_space(self, space: Space) -> None:
        for name, part in self._parts().items():
            part._check_space(Plane(("time",)) if name == "time" else space)
        if "joint" in self._part_names:
            self._check_joint(space)

    def _check_joint(self, space: Space) -> None:
        """Refuse a joint part that is not valid once time is added to the axes of space."""
        for structure in self.joint.structures:
            if structure.anisotropy and structure.anisotropy.turns(space.radius > 0):
                raise ValueError(
                    "On the sphere the joint part cannot have a horizontal anisotropy. Give one to "
                    "the spatial part of a separable or product-sum model."
                )
            axes = ("space",) * structure._rank(space)
            structure._copy(anisotropy=None)._check_space(Plane((*axes, "time")))

    def _equivalent_velocity(self) -> Quantity:
        """Return the distance that decorrelates as much as one unit of time.

        The search for neighbours uses it to weigh time against space.
        """
        if _VELOCITY in self._numbers:
            return self.velocity
        space_range = getattr(self.space, "range", np.inf)
        time_range = getattr(self.time, "range", np.inf)
        with np.errstate(invalid="ignore"):
            return np.divide(space_range, time_range)

    def _plotted_curves(self, function: Callable[..., Array], lags: Array) -> list[Curve]:
        """Evaluate over the distance, at a few time lags."""
        longest = lags[-1] / self._equivalent_velocity()
        if not 0 < longest < np.inf:
            longest = _PLOTTED_TIME_WITHOUT_RANGE
        time_lags = [share * longest for share in _PLOTTED_TIME_SHARES]
        return [
            Curve(f"time lag {time_lag:.3g} {self.time_unit or ''}", function(lags, time_lag))
            for time_lag in time_lags
        ]

    def _elapsed(self, t: Numeric) -> Evaluable:
        """Convert durations to numbers in `time_unit`. Plain numbers are in that unit already."""
        if getattr(t, "dtype", np.dtype(float)).kind == "m":
            seconds = t / np.timedelta64(1, "s")
        elif times.is_duration(t):
            seconds = times.Clock("s", np.empty(0)).duration(t)
        else:
            return t
        if self._counting_unit is None:
            raise ValueError("The model has no time_unit, so time lags must be plain numbers.")
        return seconds * times.unit_ratio("s", self._counting_unit)

    def variogram(
        self,
        h: Evaluable,
        t: TimeLagLike,
        *,
        azimuth: Evaluable | None = None,
        dip: Evaluable = 0.0,
    ) -> Numeric:
        """Evaluate the semivariance at distance `h` and time lag `t`.

        `t` is a duration, or a number in `time_unit`.
        """
        return self._curve("_semivariance", h, azimuth, dip, self._elapsed(t))

    def covariance(
        self,
        h: Evaluable,
        t: TimeLagLike,
        *,
        azimuth: Evaluable | None = None,
        dip: Evaluable = 0.0,
    ) -> Numeric:
        """Evaluate the covariance, which is the sill less the semivariance."""
        self._require_sill("A covariance")
        return self._curve("_covariance", h, azimuth, dip, self._elapsed(t))


class SpaceTimeNested(SpaceTimeModel):
    """A sum of independent space-time models, as ``+`` builds it.

    A spatial model among the `terms` is a field that is new in each step: C(h) at the time lag 0,
    and 0 at any other. Several of those are joined into one term.
    """

    terms: tuple[SpaceTimeModel | SpatialModel, ...]

    def __init__(self, terms: Sequence[SpaceTimeModel | SpatialModel]) -> None:
        flat = _flattened(terms)
        unit = _common_unit([term for term in flat if isinstance(term, SpaceTimeModel)])
        provenances = [term.provenance for term in terms if term.provenance]
        for provenance in provenances[1:]:
            if provenances[0].conflicts_with(provenance):
                raise ValueError(
                    f"These models were fitted in different spaces: {provenances[0]} and "
                    f"{provenance}."
                )
        in_unit = [
            term._in_unit(unit) if isinstance(term, SpaceTimeModel) else term for term in flat
        ]
        self._set(terms=tuple(in_unit), time_unit=unit, provenance=next(iter(provenances), None))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _arguments(self) -> Attrs:
        return {"terms": self.terms}

    def _parts(self) -> dict[str, Model]:
        return {str(index): term for index, term in enumerate(self.terms)}

    def _with_parts(self, parts: Mapping[str, Model]) -> Self:
        return self._copy(terms=tuple(parts.values()))

    def _domain_of(self, part: str) -> Domain | None:
        return None

    @property
    def _timed_terms(self) -> list[SpaceTimeModel]:
        return [term for term in self.terms if isinstance(term, SpaceTimeModel)]

    @property
    def _fades(self) -> bool:
        return any(term._fades for term in self._timed_terms)

    @property
    def _measures_time(self) -> bool:
        return any(term._measures_time for term in self._timed_terms)

    @property
    def sill(self) -> Quantity:
        return sum(term.sill for term in self.terms)

    def _covariance(self, separation: Separation) -> Array:
        covariances = []
        for term in self.terms:
            covariance = term._covariance(separation)
            if isinstance(term, SpatialModel):
                covariance = covariance * (separation.duration() == 0)
            covariances.append(covariance)
        return functools.reduce(np.add, covariances)

    def _semivariance(self, separation: Separation) -> Array:
        semivariances = []
        for term in self.terms:
            semivariance = term._semivariance(separation)
            if isinstance(term, SpatialModel):
                semivariance = np.where(separation.duration() == 0, semivariance, term.sill)
            semivariances.append(semivariance)
        return functools.reduce(np.add, semivariances)

    def _check_space(self, space: Space) -> None:
        for term in self.terms:
            term._check_space(space)

    def _equivalent_velocity(self) -> Quantity:
        """Return that of the first term that fades, or NaN if none does."""
        velocities = (term._equivalent_velocity() for term in self._timed_terms if term._fades)
        return next(velocities, np.nan)

    def _markov_terms(self) -> list[MarkovTerm[Model]] | None:
        markov_terms: list[MarkovTerm[Model]] = []
        for term in self.terms:
            if isinstance(term, SpatialModel):
                markov_terms.append(MarkovTerm(space=term, is_fresh=True))
                continue
            of_term = term._markov_terms()
            if of_term is None:
                return None
            markov_terms += of_term
        return markov_terms

    def _typical_ranges(self) -> list[float]:
        return [length for term in self.terms for length in term._typical_ranges()]


def _flattened(
    terms: Sequence[SpaceTimeModel | SpatialModel],
) -> list[SpaceTimeModel | SpatialModel]:
    """Open the sums among some terms. The spatial ones are joined, and come last."""
    timed: list[SpaceTimeModel | SpatialModel] = []
    spatial: list[SpatialModel] = []
    for given in terms:
        for term in given.terms if isinstance(given, SpaceTimeNested) else [given]:
            if isinstance(term, SpatialModel):
                term._require_sill("A field that is new in each step")
                spatial.append(term)
            elif isinstance(term, SpaceTimeModel):
                timed.append(term)
            else:
                raise ValueError(f"{term!r} is neither a spatial nor a space-time model.")
    if not timed:
        raise ValueError("A sum in space and time needs a space-time model among its terms.")
    return [*timed, sum(spatial[1:], start=spatial[0])] if spatial else timed


def _common_unit(terms: Sequence[SpaceTimeModel]) -> str | None:
    """Find the time unit of a sum: that of the terms that fade, or else that of the first cycle."""
    fading_units = {term.time_unit for term in terms if term._fades}
    if len(fading_units) > 1:
        raise ValueError(
            f"These models count time in {listing(sorted(map(str, fading_units)))}. Give them one "
            "time_unit."
        )
    if fading_units - {None}:
        return fading_units.pop()
    units = [term.time_unit for term in terms if term.time_unit]
    if units and any(term._measures_time and not term.time_unit for term in terms):
        raise ValueError(
            f"One of these models counts time in {units[0]!r}, but another has no unit. Give it a "
            "time_unit."
        )
    return units[0] if units else None


class _Additive(SpaceTimeModel):
    """A model that is the sum of its parts."""

    @property
    def sill(self) -> Quantity:
        return sum(part.sill for part in self._parts().values())

    def _semivariance(self, separation: Separation) -> Array:
        terms = (part._semivariance(view) for part, view in self._views(separation))
        return functools.reduce(np.add, terms)

    def _covariance(self, separation: Separation) -> Array:
        terms = (part._covariance(view) for part, view in self._views(separation))
        return functools.reduce(np.add, terms)


class SpaceTimeSum(_Additive):
    """γ(h, t) = γs(h) + γt(t): a fixed map, plus a series that is the same everywhere.

    It has no interaction, so on a full table of stations and times its kriging is singular.

    Parameters
    ----------
    space, time : Model
        Spatial models of the distance, and of the time lag.
    time_unit : str, optional
        The unit of time lags, such as ``"D"``, ``"h"`` or ``"months"``. None is for plain numbers.

    References
    ----------
    Mälicke (2022), SciKit-GStat 1.0, Geosci. Model Dev. 15, 2505-2532.

    Examples
    --------
    >>> import xvario as xv
    >>> space, time = xv.Spherical(range=50), xv.Spherical(range=3, psill=2)
    >>> model = xv.SpaceTimeSum(space, time, time_unit="D")
    >>> float(model.variogram(50, "3D"))
    3.0
    """

    _part_names = ("space", "time")

    def __init__(
        self, space: SpatialModel, time: SpatialModel, *, time_unit: str | None = None
    ) -> None:
        self._build(time_unit, space=space, time=time)


class Metric(_Additive):
    """γ(h, t) = γj(√(h² + (velocity t)²)): time is one more axis of space.

    Parameters
    ----------
    joint : Model
        A spatial model of that joint distance.
    velocity : float or xarray.DataArray
        The distance that decorrelates as much as one `time_unit`.
    time_unit : str, optional
        As for `SpaceTimeSum`.

    References
    ----------
    Gräler, Pebesma and Heuvelink (2016), The R Journal 8, 204-218.

    Examples
    --------
    >>> import xvario as xv
    >>> model = xv.Metric(xv.Spherical(range=100), velocity=25, time_unit="D")
    >>> float(model.variogram(50, 0)), float(model.variogram(0, "48h"))
    (0.6875, 0.6875)
    """

    _part_names = ("joint",)
    _numbers = (_VELOCITY,)

    def __init__(
        self, joint: SpatialModel, velocity: Quantity, *, time_unit: str | None = None
    ) -> None:
        self._build(time_unit, joint=joint, velocity=velocity)


class SumMetric(_Additive):
    """γ(h, t) = γs(h) + γt(t) + γj(√(h² + (velocity t)²)), the most flexible of the sums.

    Parameters
    ----------
    space, time, time_unit
        As for `SpaceTimeSum`.
    joint, velocity
        As for `Metric`.

    References
    ----------
    Gräler, Pebesma and Heuvelink (2016), The R Journal 8, 204-218.

    Examples
    --------
    >>> import xvario as xv
    >>> space, time = xv.Spherical(range=50), xv.Spherical(range=3)
    >>> model = xv.SumMetric(space, time, xv.Spherical(range=50), velocity=10, time_unit="D")
    >>> float(model.variogram(50, 0)), model.sill
    (2.0, 3.0)
    """

    _part_names = ("space", "time", "joint")
    _numbers = (_VELOCITY,)

    def __init__(
        self,
        space: SpatialModel,
        time: SpatialModel,
        joint: SpatialModel,
        velocity: Quantity,
        *,
        time_unit: str | None = None,
    ) -> None:
        self._build(time_unit, space=space, time=time, joint=joint, velocity=velocity)


class _Multiplicative(SpaceTimeModel):
    """A model that multiplies the covariances of its parts, which therefore need a sill."""

    _part_names = ("space", "time")

    def _build(self, time_unit: str | None, **arguments: Quantity) -> None:
        super()._build(time_unit, **arguments)
        self._require_sill(type(self).__name__)

    def _join(self, space: Quantity, time: Quantity) -> Quantity:
        """Combine a covariance in space and one in time into that of the whole model."""
        raise NotImplementedError

    @property
    def sill(self) -> Quantity:
        return self._join(self.space.sill, self.time.sill)

    def _covariance(self, separation: Separation) -> Array:
        return self._join(*(part._covariance(view) for part, view in self._views(separation)))


class Separable(_Multiplicative):
    """C(h, t) = Cs(h) Ct(t): the spatial pattern fades at the same rate at every scale.

    Parameters
    ----------
    space, time, time_unit
        As for `SpaceTimeSum`. Both models need a sill.
    sill : float or xarray.DataArray, optional
        In the data's units squared. The spatial part is scaled to make this the sill.

    References
    ----------
    Gräler, Pebesma and Heuvelink (2016), The R Journal 8, 204-218.

    Examples
    --------
    >>> import xvario as xv
    >>> model = xv.Separable(xv.Spherical(range=100), xv.Linear(range=4), sill=8, time_unit="D")
    >>> float(model.covariance(50, 2))
    1.25
    """

    def __init__(
        self,
        space: SpatialModel,
        time: SpatialModel,
        sill: Quantity = None,
        *,
        time_unit: str | None = None,
    ) -> None:
        self._build(time_unit, space=space, time=time)
        if sill is not None:
            self._set(space=space._scaled(_SILL.checked(sill) / self.sill))

    def _join(self, space: Quantity, time: Quantity) -> Quantity:
        return space * time

    def _markov_terms(self) -> list[MarkovTerm[Model]] | None:
        terms: list[MarkovTerm[Model]] = []
        for structure in self.time.structures:
            if type(structure) is not Exponential or structure.anisotropy:
                return None
            terms.append(
                MarkovTerm(space=self.space, weight=structure.psill, scale=structure.scale)
            )
        terms.append(MarkovTerm(space=self.space, weight=self.time.nugget, is_fresh=True))
        return None if self.time._spatial_dims or not self.time._is_stationary else terms


class ProductSum(_Multiplicative):
    """C(h, t) = Cs(h) + Ct(t) + k Cs(h) Ct(t): a fixed map, a common series, and their interplay.

    Parameters
    ----------
    space, time, time_unit
        As for `SpaceTimeSum`. Both models need a sill.
    k : float or xarray.DataArray
        The weight of the product, not negative, in one over the data's units squared.

    References
    ----------
    De Cesare, Myers and Posa (2002), Computers & Geosciences 28, 205-212.

    Examples
    --------
    >>> import xvario as xv
    >>> space, time = xv.Spherical(range=100, psill=2), xv.Spherical(range=4, psill=3)
    >>> xv.ProductSum(space, time, k=0.5, time_unit="D").sill
    8.0
    """

    k: Quantity
    _numbers = (_K,)

    def __init__(
        self, space: SpatialModel, time: SpatialModel, k: Quantity, *, time_unit: str | None = None
    ) -> None:
        self._build(time_unit, space=space, time=time, k=k)

    def _join(self, space: Quantity, time: Quantity) -> Quantity:
        return space + time + self.k * space * time


class Gneiting(SpaceTimeModel):
    """A model in which large patterns outlast small ones.

    C(h, t) = psill / ψ exp(-(h / (scale ψ^(interaction / 2)))^alpha), plus a nugget at the origin,
    where ψ = 1 + (t / time_scale)^time_alpha.

    Parameters
    ----------
    scale, time_scale : float or xarray.DataArray
        In the unit of distance, and in `time_unit`.
    psill, nugget : float or xarray.DataArray
        In the data's units squared.
    alpha, time_alpha : float or xarray.DataArray
        The smoothness in space and in time, above 0 and at most 2.
    interaction : float or xarray.DataArray
        From 0, where the model is separable, to 1; in d > 2 dimensions, the sphere's three among
        them, to 2 / d.
    time_unit : str, optional
        As for `SpaceTimeSum`.

    References
    ----------
    Gneiting (2002), Nonseparable, stationary covariance functions for space-time data, JASA 97.

    Examples
    --------
    >>> import xvario as xv
    >>> float(xv.Gneiting(scale=100, time_scale=2, time_unit="D").covariance(0, "6D"))
    0.25
    """

    scale: Quantity
    time_scale: Quantity
    psill: Quantity
    nugget: Quantity
    alpha: Quantity
    time_alpha: Quantity
    interaction: Quantity
    _numbers = (
        SCALE,
        replace(SCALE, name="time_scale", domain=Domain.TIME),
        PSILL,
        NUGGET,
        _ALPHA,
        replace(_ALPHA, name="time_alpha", domain=Domain.TIME),
        _INTERACTION,
    )

    def __init__(
        self,
        *,
        scale: Quantity,
        time_scale: Quantity,
        psill: Quantity = 1.0,
        nugget: Quantity = 0.0,
        alpha: Quantity = 1.0,
        time_alpha: Quantity = 1.0,
        interaction: Quantity = 0.5,
        time_unit: str | None = None,
    ) -> None:
        shape = {"alpha": alpha, "time_alpha": time_alpha, "interaction": interaction}
        self._build(
            time_unit, scale=scale, time_scale=time_scale, psill=psill, nugget=nugget, **shape
        )

    @property
    def sill(self) -> Quantity:
        return self.psill + self.nugget

    def _covariance(self, separation: Separation) -> Array:
        distance = separation.distance()
        elapsed = separation.duration()
        psi = 1 + (elapsed / self.time_scale) ** self.time_alpha
        decay = np.exp(-((distance / (self.scale * psi ** (self.interaction / 2))) ** self.alpha))
        is_origin = (distance == 0) & (elapsed == 0)
        return self.psill * (decay / psi) + self.nugget * is_origin

    def _check_space(self, space: Space) -> None:
        if space.needs_vertical_ratio:
            raise ValueError(
                "Gneiting has no vertical ratio. With a depth, use a sum or a product."
            )
        if np.any(self.interaction * space.ndim > 2 + 1e-9):
            raise ValueError(
                f"In {space.ndim} dimensions Gneiting is valid for interaction <= "
                f"{2 / space.ndim:.3g}, and the coordinates are {space.describe()}."
            )

    def _equivalent_velocity(self) -> Quantity:
        """Divide the distance by the time at which each marginal correlation falls to 1 / e."""
        decorrelation_time = self.time_scale * np.expm1(1) ** (1 / self.time_alpha)
        return self.scale / decorrelation_time
