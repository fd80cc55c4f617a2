"""Models of one distance: a nugget, single structures, and their sums."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from xvario.geometry.separation import Separation
from xvario.geometry.space import Frame
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.value import Parameter, checked, is_zero, non_negative
from xvario.runtime.errors import whole_number
from xvario.runtime.types import Numeric


class SpatialModel(Model):
    """A `nugget` and any number of `structures`. Models add with ``+``."""

    nugget: Parameter

    @property
    def structures(self) -> tuple["Structure", ...]:
        """The structures, each without a nugget."""
        raise NotImplementedError

    @property
    def sill(self) -> Parameter:
        return sum((structure.psill for structure in self.structures), start=self.nugget)

    def variogram(self, h: Any, *, azimuth: Any = None, dip: Any = 0.0) -> Numeric:
        """The semivariance at distance `h`: along the major axis, unless a direction is given.

        On the sphere `h` is the chord, which is within 0.1% of the arc up to 1000 km.
        """
        return self._curve("_semivariance", h, azimuth, dip)

    def covariance(self, h: Any, *, azimuth: Any = None, dip: Any = 0.0) -> Numeric:
        """The sill less the semivariance."""
        self._require_sill("A covariance")
        return self._curve("_covariance", h, azimuth, dip)

    def correlation(self, h: Any, *, azimuth: Any = None, dip: Any = 0.0) -> Numeric:
        """The covariance over the sill."""
        return self.covariance(h, azimuth=azimuth, dip=dip) / self.sill

    def spectral_density(self, k: Any, dim: int = 2) -> Numeric:
        """The density at angular wavenumber `k`, which integrates to the partial sill in `dim`-D.

        Anisotropy is left out: this is the spectrum in the coordinates that make it vanish.
        """
        self._require_sill("A spectral density")
        if self.sizes:
            raise ValueError("Select one step with sel or isel to get its spectral density.")
        frame = Frame(("x",) * whole_number("dim", dim))
        k = np.abs(np.asarray(k, dtype=np.float64))
        return sum((each._density(k, frame) for each in self.structures), start=0 * k)[()]

    @property
    def integral_scale(self) -> Parameter:
        """The integral of the correlation along the major axis, the nugget aside."""
        self._require_sill("An integral scale")
        total = sum(each.psill * each._integral() for each in self.structures)
        return total / (self.sill - self.nugget) if self.structures else 0.0

    def __add__(self, other: "SpatialModel") -> "SpatialModel":
        if not isinstance(other, SpatialModel):
            return NotImplemented
        ours, theirs = self.provenance, other.provenance
        if ours and theirs and ours != theirs:
            raise ValueError(f"These models were fitted in different spaces: {ours} and {theirs}.")
        total = combine(self.structures + other.structures, self.nugget + other.nugget)
        return total._copy(provenance=ours or theirs)

    def __radd__(self, other: object) -> "SpatialModel":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def _scaled(self, factor: Parameter) -> Self:
        variances = ("psill", "nugget", "slope")
        return self._with(
            {k: v * factor for k, v in self.parameters.items() if k.endswith(variances)}
        )

    def _nugget_covariance(self, separation: Separation) -> Numeric:
        return self.nugget * (separation.distance() == 0)


def combine(structures: Sequence["Structure"], nugget: Parameter) -> SpatialModel:
    if len(structures) > 1:
        return Nested(structures, nugget)
    return structures[0]._copy(nugget=nugget, diagnostics=None) if structures else Nugget(nugget)


class Nugget(SpatialModel):
    """Variation without spatial correlation. It is part of the field, so γ(0) is still 0."""

    def __init__(self, nugget: Parameter = 1.0) -> None:
        self._set(nugget=non_negative("nugget", nugget))

    @property
    def structures(self) -> tuple["Structure", ...]:
        return ()

    @property
    def psill(self) -> float:
        return 0.0

    def _arguments(self) -> dict[str, Any]:
        return {"nugget": self.nugget}

    _own = _arguments

    def _covariance(self, separation: Separation) -> Numeric:
        return self._nugget_covariance(separation)


class Structure(SpatialModel):
    """One function of the distance, perhaps anisotropic, plus a nugget."""

    anisotropy: Anisotropy | None
    psill: Parameter

    def _set_common(self, nugget: Parameter, anisotropy: Anisotropy | None) -> None:
        if not isinstance(anisotropy, Anisotropy | None):
            raise ValueError(
                f"anisotropy={anisotropy!r} must be like xv.Anisotropy(0.5, azimuth=30)."
            )
        self._set(nugget=non_negative("nugget", nugget), anisotropy=anisotropy)

    @property
    def structures(self) -> tuple["Structure", ...]:
        return (self._copy(nugget=0.0, provenance=None, diagnostics=None),)

    @property
    def sill(self) -> Parameter:
        return self.psill + self.nugget

    def _numbers(self) -> dict[str, Parameter]:
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        geometry = {"anisotropy": self.anisotropy} if self.anisotropy else {}
        return self._numbers() | geometry

    def _own(self) -> dict[str, Parameter]:
        return self._numbers() | (self.anisotropy.parameters if self.anisotropy else {})

    def _with_own(self, values: Mapping[str, Parameter]) -> Self:
        if self.anisotropy is None:
            return self._copy(**values)
        angles = {name: values[name] for name in self.anisotropy.parameters if name in values}
        rest = {name: value for name, value in values.items() if name not in angles}
        return self._copy(**rest, anisotropy=self.anisotropy._copy(**angles))

    def _anisotropies(self) -> list[Anisotropy]:
        return [self.anisotropy] if self.anisotropy else []

    def _rank(self, frame: Frame) -> int:
        return self.anisotropy.rank(frame) if self.anisotropy else frame.ndim

    def _check_frame(self, frame: Frame) -> None:
        self._rank(frame)

    def _density(self, k: Numeric, frame: Frame) -> Numeric:
        raise NotImplementedError

    def _integral(self) -> Parameter:
        raise NotImplementedError


class Power(Structure):
    """γ = nugget + slope h^exponent, with 0 < exponent < 2. Unbounded, in any dimension."""

    slope: Parameter
    exponent: Parameter
    psill = np.inf

    def __init__(
        self,
        *,
        slope: Parameter = 1.0,
        exponent: Parameter = 1.0,
        nugget: Parameter = 0.0,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        exponent = checked("exponent", exponent, lambda e: (e > 0) & (e < 2), "between 0 and 2")
        self._set(slope=non_negative("slope", slope), exponent=exponent)
        self._set_common(nugget, anisotropy)

    @property
    def is_bounded(self) -> bool:
        return False

    def _numbers(self) -> dict[str, Parameter]:
        return {"slope": self.slope, "exponent": self.exponent, "nugget": self.nugget}

    def _semivariance(self, separation: Separation) -> Numeric:
        rising = self.slope * separation.distance(self.anisotropy) ** self.exponent
        return (
            rising if is_zero(self.nugget) else rising + self.nugget * (separation.distance() > 0)
        )


class Nested(SpatialModel):
    """A sum of structures, as ``+`` builds it."""

    _structures: tuple[Structure, ...]

    def __init__(self, structures: Sequence[Structure], nugget: Parameter = 0.0) -> None:
        if not structures or not all(isinstance(each, Structure) for each in structures):
            raise ValueError("A nested model is a sum of structures such as xv.Spherical(range=1).")
        nugget = sum((each.nugget for each in structures), start=non_negative("nugget", nugget))
        self._set(_structures=tuple(each.structures[0] for each in structures), nugget=nugget)

    @property
    def structures(self) -> tuple[Structure, ...]:
        return self._structures

    @property
    def psill(self) -> Parameter:
        return sum(structure.psill for structure in self.structures)

    @property
    def range(self) -> Parameter:
        """The longest range of any structure."""
        ranges = [getattr(structure, "range", np.inf) for structure in self.structures]
        longest = ranges[0]
        for each in ranges[1:]:
            longest = np.maximum(longest, each)
        return longest

    def _arguments(self) -> dict[str, Any]:
        return {"structures": self.structures, "nugget": self.nugget}

    def __repr__(self) -> str:
        terms = [repr(each).replace(", nugget=0", "") for each in self.structures]
        return " + ".join([repr(Nugget(self.nugget))] * (not is_zero(self.nugget)) + terms)

    def _parts(self) -> dict[str, Model]:
        return {str(index): structure for index, structure in enumerate(self.structures)}

    def _with_parts(self, parts: Mapping[str, Model]) -> Self:
        return self._copy(_structures=tuple(parts.values()))

    def _own(self) -> dict[str, Parameter]:
        return {"nugget": self.nugget}

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {k: v for k, v in super().parameters.items() if not k.endswith(".nugget")}

    def _semivariance(self, separation: Separation) -> Numeric:
        total = sum(structure._semivariance(separation) for structure in self.structures)
        return total if is_zero(self.nugget) else total + self.nugget * (separation.distance() > 0)

    def _covariance(self, separation: Separation) -> Numeric:
        total = self.structures[0]._copy(nugget=self.nugget)._covariance(separation)
        return sum((each._covariance(separation) for each in self.structures[1:]), start=total)


class Monotone(Model):
    """A rising curve through an empirical variogram. It describes, but cannot krige or simulate."""

    lags: tuple[float, ...]
    values: tuple[float, ...]

    def __init__(self, lags: Sequence[float], values: Sequence[float]) -> None:
        points = np.array([lags, values], dtype=np.float64)
        if not points.size or not np.isfinite(points).all() or (np.diff(points) < 0).any():
            raise ValueError("A monotone curve needs finite lags and values that never fall.")
        self._set(lags=tuple(points[0].tolist()), values=tuple(points[1].tolist()))

    def _arguments(self) -> dict[str, Any]:
        return {"lags": self.lags, "values": self.values}

    @property
    def sill(self) -> float:
        return self.values[-1]

    @property
    def range(self) -> float:
        """Where the curve first reaches 95% of its last value."""
        return self.lags[int(np.searchsorted(self.values, 0.95 * self.sill))]

    def variogram(self, h: Any) -> Numeric:
        """Linear between the points, and level beyond them."""
        return self._curve("_semivariance", h)

    def _semivariance(self, separation: Separation) -> Numeric:
        distance = separation.distance()
        return np.interp(distance, self.lags, self.values) * (distance > 0)

    def _check_frame(self, frame: Frame) -> None:
        raise ValueError(
            "A monotone curve is not positive definite, so it cannot krige or simulate. "
            "Fit a model such as 'spherical' or 'matern'."
        )
