"""Models of a distance and a time lag."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xvario.geometry.separation import Lags, Separation, Stretch
from xvario.geometry.space import Frame
from xvario.inputs import times
from xvario.models.base import Model
from xvario.models.spatial import SpatialModel
from xvario.models.value import Parameter, checked, non_negative, positive
from xvario.runtime.types import Numeric


@dataclass(frozen=True)
class _Joint:
    """Separations in which time counts as one more axis."""

    separation: Separation
    velocity: Parameter

    def distance(self, anisotropy: Stretch | None = None) -> Numeric:
        travelled = self.velocity * self.separation.duration()
        return np.sqrt(self.separation.distance(anisotropy) ** 2 + travelled**2)

    def duration(self) -> Numeric:
        return self.separation.duration()


class SpaceTimeModel(Model):
    """Time lags are in `time_unit`, such as ``"D"``, ``"h"`` or ``"months"``, or None."""

    space: SpatialModel
    time: SpatialModel
    joint: SpatialModel
    velocity: Parameter
    time_unit: str | None

    _part_names: ClassVar[tuple[str, ...]] = ()
    _number_names: ClassVar[tuple[str, ...]] = ()

    def _build(self, time_unit: str | None, **arguments: Any) -> None:
        for name in self._part_names:
            if not isinstance(arguments[name], SpatialModel):
                raise ValueError(
                    f"{name}={arguments[name]!r} must be a model such as xv.Spherical."
                )
        self._set(time_unit=times.time_unit(time_unit), **arguments)
        fitted = (part.provenance for name, part in self._parts().items() if name != "time")
        self._set(provenance=next(filter(None, fitted), None))
        own_unit = self.time.provenance if "time" in self._part_names else None
        if own_unit and own_unit.geometry == "time" and own_unit.distance_units:
            if self.time_unit not in (None, own_unit.distance_units):
                raise ValueError(
                    f"The time model was fitted in {own_unit.distance_units!r}, but time_unit is "
                    f"{time_unit!r}. Pass time_unit={own_unit.distance_units!r}."
                )
            self._set(time_unit=own_unit.distance_units)

    def _parts(self) -> dict[str, Model]:
        return {name: getattr(self, name) for name in self._part_names}

    def _own(self) -> dict[str, Parameter]:
        return {name: getattr(self, name) for name in self._number_names}

    def _arguments(self) -> dict[str, Any]:
        return {**self._parts(), **self._own(), "time_unit": self.time_unit}

    def _views(self, separation: Separation) -> list[tuple[Model, Separation]]:
        """Each part, with the separation that it sees."""
        views: dict[str, Separation] = {"space": separation}
        if "time" in self._part_names:
            views["time"] = Lags(separation.duration())
        if "joint" in self._part_names:
            views["joint"] = _Joint(separation, self.velocity)
        return [(part, views[name]) for name, part in self._parts().items()]

    def _check_frame(self, frame: Frame) -> None:
        for name, part in self._parts().items():
            part._check_frame(Frame(("time",)) if name == "time" else frame)
        for structure in self.joint.structures if "joint" in self._part_names else ():
            axes = ("space",) * structure._rank(frame)
            structure._copy(anisotropy=None)._check_frame(Frame((*axes, "time")))

    def _equivalent_velocity(self) -> Parameter:
        """The distance that decorrelates as much as one unit of time, to rank neighbours by."""
        if "velocity" in self._number_names:
            return self.velocity
        ranges = [getattr(part, "range", np.inf) for part in (self.space, self.time)]
        with np.errstate(invalid="ignore"):
            return np.divide(ranges[0], ranges[1])

    def _elapsed(self, t: Any) -> Any:
        if getattr(t, "dtype", np.dtype(float)).kind == "m":
            seconds = t / np.timedelta64(1, "s")
        elif times.is_duration(t):
            seconds = times.Clock("s", np.empty(0)).duration(t)
        else:
            return t
        if self.time_unit is None:
            raise ValueError("The model has no time_unit, so time lags must be plain numbers.")
        return seconds * times.unit_ratio("s", self.time_unit)

    def variogram(self, h: Any, t: Any, *, azimuth: Any = None, dip: Any = 0.0) -> Numeric:
        """The semivariance at distance `h` and time lag `t`, a duration or in `time_unit`."""
        return self._curve("_semivariance", h, azimuth, dip, self._elapsed(t))

    def covariance(self, h: Any, t: Any, *, azimuth: Any = None, dip: Any = 0.0) -> Numeric:
        """The sill less the semivariance."""
        self._require_sill("A covariance")
        return self._curve("_covariance", h, azimuth, dip, self._elapsed(t))


class _Additive(SpaceTimeModel):
    @property
    def sill(self) -> Parameter:
        return sum(part.sill for part in self._parts().values())

    def _semivariance(self, separation: Separation) -> Numeric:
        return sum(part._semivariance(view) for part, view in self._views(separation))

    def _covariance(self, separation: Separation) -> Numeric:
        return sum(part._covariance(view) for part, view in self._views(separation))


class SpaceTimeSum(_Additive):
    """γ = γs(h) + γt(t). It has no interaction, so on a full table its kriging is singular."""

    _part_names = ("space", "time")

    def __init__(
        self, space: SpatialModel, time: SpatialModel, *, time_unit: str | None = None
    ) -> None:
        self._build(time_unit, space=space, time=time)


class Metric(_Additive):
    """γ = γj(√(h² + (velocity t)²)), with `velocity` in distance per `time_unit`."""

    _part_names = ("joint",)
    _number_names = ("velocity",)

    def __init__(
        self, joint: SpatialModel, velocity: Parameter, *, time_unit: str | None = None
    ) -> None:
        self._build(time_unit, joint=joint, velocity=positive("velocity", velocity))


class SumMetric(_Additive):
    """γ = γs(h) + γt(t) + γj(√(h² + (velocity t)²))."""

    _part_names = ("space", "time", "joint")
    _number_names = ("velocity",)

    def __init__(
        self,
        space: SpatialModel,
        time: SpatialModel,
        joint: SpatialModel,
        velocity: Parameter,
        *,
        time_unit: str | None = None,
    ) -> None:
        self._build(
            time_unit, space=space, time=time, joint=joint, velocity=positive("velocity", velocity)
        )


class _Multiplicative(SpaceTimeModel):
    _part_names = ("space", "time")

    def _build(self, time_unit: str | None, **arguments: Any) -> None:
        super()._build(time_unit, **arguments)
        self._require_sill(type(self).__name__)

    def _join(self, space: Numeric, time: Numeric) -> Numeric:
        raise NotImplementedError

    @property
    def sill(self) -> Parameter:
        return self._join(self.space.sill, self.time.sill)

    def _covariance(self, separation: Separation) -> Numeric:
        return self._join(*(part._covariance(view) for part, view in self._views(separation)))


class Separable(_Multiplicative):
    """C = Cs(h) Ct(t). If `sill` is given, the spatial part is scaled to make that the sill."""

    def __init__(
        self,
        space: SpatialModel,
        time: SpatialModel,
        sill: Parameter = None,
        *,
        time_unit: str | None = None,
    ) -> None:
        self._build(time_unit, space=space, time=time)
        if sill is not None:
            self._set(space=space._scaled(positive("sill", sill) / self.sill))

    def _join(self, space: Numeric, time: Numeric) -> Numeric:
        return space * time


class ProductSum(_Multiplicative):
    """C = Cs(h) + Ct(t) + k Cs(h) Ct(t), with k >= 0."""

    k: Parameter
    _number_names = ("k",)

    def __init__(
        self, space: SpatialModel, time: SpatialModel, k: Parameter, *, time_unit: str | None = None
    ) -> None:
        self._build(time_unit, space=space, time=time, k=non_negative("k", k))

    def _join(self, space: Numeric, time: Numeric) -> Numeric:
        return space + time + self.k * space * time


def _is_exponent(value: Numeric) -> Numeric:
    return (value > 0) & (value <= 2)


class Gneiting(SpaceTimeModel):
    """C = psill / ψ exp(-(h / (scale ψ^(interaction / 2)))^alpha), plus a nugget at the origin.

    Here ψ = 1 + (t / time_scale)^time_alpha, and both exponents lie in (0, 2] (Gneiting 2002).
    `interaction` runs from 0, where the model is separable, to 1; in d > 2 dimensions, the sphere's
    three among them, to 2 / d.
    """

    scale: Parameter
    time_scale: Parameter
    psill: Parameter
    nugget: Parameter
    alpha: Parameter
    time_alpha: Parameter
    interaction: Parameter
    _number_names = ("scale", "time_scale", "psill", "nugget", "alpha", "time_alpha", "interaction")

    def __init__(
        self,
        *,
        scale: Parameter,
        time_scale: Parameter,
        psill: Parameter = 1.0,
        nugget: Parameter = 0.0,
        alpha: Parameter = 1.0,
        time_alpha: Parameter = 1.0,
        interaction: Parameter = 0.5,
        time_unit: str | None = None,
    ) -> None:
        exponents = {
            name: checked(name, value, _is_exponent, "above 0 and at most 2")
            for name, value in (("alpha", alpha), ("time_alpha", time_alpha))
        }
        self._build(
            time_unit,
            scale=positive("scale", scale),
            time_scale=positive("time_scale", time_scale),
            psill=non_negative("psill", psill),
            nugget=non_negative("nugget", nugget),
            interaction=checked(
                "interaction", interaction, lambda b: (b >= 0) & (b <= 1), "from 0 to 1"
            ),
            **exponents,
        )

    @property
    def sill(self) -> Parameter:
        return self.psill + self.nugget

    def _covariance(self, separation: Separation) -> Numeric:
        distance, elapsed = separation.distance(), separation.duration()
        psi = 1 + (elapsed / self.time_scale) ** self.time_alpha
        decay = np.exp(-((distance / (self.scale * psi ** (self.interaction / 2))) ** self.alpha))
        return self.psill * (decay / psi) + self.nugget * ((distance == 0) & (elapsed == 0))

    def _check_frame(self, frame: Frame) -> None:
        if np.any(self.interaction * frame.ndim > 2 + 1e-9):
            raise ValueError(
                f"In {frame.ndim} dimensions Gneiting is valid for interaction <= "
                f"{2 / frame.ndim:.3g}, and the coordinates are {frame.describe()}."
            )

    def _equivalent_velocity(self) -> Parameter:
        return self.scale / (self.time_scale * np.expm1(1) ** (1 / self.time_alpha))
