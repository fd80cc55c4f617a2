"""Models of one distance: a nugget, single structures, and their sums."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvario.drawing.curves import Curve
from xvario.drawing.ellipses import Ellipses
from xvario.geometry.separation import Lags, Pairs, Separation
from xvario.geometry.space import Plane, Space
from xvario.models.anisotropy import Anisotropy
from xvario.models.base import Model
from xvario.models.fields import is_field, values_at_points
from xvario.models.parameter import NUGGET, PSILL, Parameter, Quantity, Role, is_zero
from xvario.runtime.errors import whole_number
from xvario.runtime.types import Array, Attrs, Numeric

_SLOPE = replace(PSILL, name="slope", requirement="zero or positive")
_EXPONENT = Parameter(
    name="exponent", role=Role.EXPONENT, high=2, requirement="between 0 and 2", search=(0.05, 1.95)
)


class SpatialModel(Model):
    """A `nugget` and any number of `structures`. Models add with ``+``."""

    nugget: Quantity

    @property
    def structures(self) -> tuple["Structure", ...]:
        """The structures, each without a nugget."""
        raise NotImplementedError

    @property
    def sill(self) -> Quantity:
        return sum((structure.psill for structure in self.structures), start=self.nugget)

    def variogram(self, h: Numeric, *, azimuth: Numeric = None, dip: Numeric = 0.0) -> Numeric:
        """The semivariance at distance `h`: along the major axis, unless a direction is given.

        On the sphere `h` is the chord, which is within 0.1% of the arc up to 1000 km.
        """
        return self._curve("_semivariance", h, azimuth, dip)

    def covariance(self, h: Numeric, *, azimuth: Numeric = None, dip: Numeric = 0.0) -> Numeric:
        """The sill less the semivariance."""
        self._require_sill("A covariance")
        return self._curve("_covariance", h, azimuth, dip)

    def correlation(self, h: Numeric, *, azimuth: Numeric = None, dip: Numeric = 0.0) -> Numeric:
        """The covariance over the sill."""
        return self.covariance(h, azimuth=azimuth, dip=dip) / self.sill

    def spectral_density(self, k: ArrayLike, dim: int = 2) -> Numeric:
        """The density at angular wavenumber `k`, which integrates to the partial sill in `dim`-D.

        Anisotropy is left out: this is the spectrum in the coordinates that make it vanish.
        """
        self._require_sill("A spectral density")
        if self.sizes:
            raise ValueError("Select one step with sel or isel to get its spectral density.")
        space = Plane(("x",) * whole_number("dim", dim))
        k = np.abs(np.asarray(k, dtype=np.float64))
        return sum((each._density(k, space) for each in self.structures), start=0 * k)[()]

    @property
    def integral_scale(self) -> Quantity:
        """The integral of the correlation along the major axis, the nugget aside."""
        self._require_sill("An integral scale")
        total = sum(each.psill * each._integral() for each in self.structures)
        return total / (self.sill - self.nugget) if self.structures else 0.0

    def __add__(self, other: "SpatialModel") -> "SpatialModel":
        if not isinstance(other, SpatialModel):
            return NotImplemented
        ours, theirs = self.provenance, other.provenance
        if ours and theirs and ours.conflicts_with(theirs):
            raise ValueError(f"These models were fitted in different spaces: {ours} and {theirs}.")
        total = combine(self.structures + other.structures, self.nugget + other.nugget)
        return total._copy(provenance=ours or theirs)

    def __radd__(self, other: object) -> "SpatialModel":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def _reach(self) -> float:
        is_plain = not any(
            each.zonal or each.matrix or each.needs_height for each in self._anisotropies()
        )
        if not (self.is_bounded and self._is_stationary and is_plain and self.structures):
            return np.inf
        lags = np.linspace(
            0, 10 * max(getattr(each, "range", 0.0) for each in self.structures), 500
        )
        totals = np.cumsum(lags * np.abs(self._covariance(Lags(lags))))
        found = np.searchsorted(totals, 0.999 * totals[-1])
        return float(lags[found + 1]) if found < len(lags) / 2 else np.inf

    def _plotted_curves(self, function: Callable[..., Array], lags: Array) -> list[Curve]:
        """Evaluate along both axes of the first anisotropy, if it is given by angles."""
        anisotropies = self._anisotropies()
        if not anisotropies or anisotropies[0].matrix is not None:
            return super()._plotted_curves(function, lags)
        azimuth = anisotropies[0].azimuth
        return [
            Curve("major axis", function(lags, azimuth=azimuth, dip=anisotropies[0].dip)),
            Curve("minor axis", function(lags, azimuth=azimuth + 90)),
        ]

    def _range_ellipses(self) -> Ellipses | None:
        """Describe the range of the bounded structure that has the largest partial sill."""
        bounded = [structure for structure in self.structures if structure.is_bounded]
        if not bounded:
            return None
        largest = max(bounded, key=lambda structure: float(np.mean(structure.psill)))
        anisotropy = largest.anisotropy or Anisotropy()
        return Ellipses(
            sill=xr.DataArray(self.sill),
            major_range=xr.DataArray(getattr(largest, "range", np.inf)),
            ratio=xr.DataArray(anisotropy.ratio),
            azimuth=xr.DataArray(anisotropy.azimuth),
        )

    def _scaled(self, factor: Quantity) -> Self:
        return self._with({key: value * factor for key, value in self._variances().items()})

    @property
    def _declared(self) -> Sequence[Parameter]:
        return (NUGGET,)

    def _nugget_where(self, coincide: Numeric, separation: Separation) -> Numeric:
        if not is_field(self.nugget):
            return self.nugget * coincide
        assert isinstance(separation, Pairs)
        (nugget,) = values_at_points([self.nugget], separation.ruler, separation.first)
        return coincide * (nugget[separation.index[0]] if separation.index else nugget[:, None])

    def _plus_nugget(self, rising: Numeric, separation: Separation) -> Numeric:
        return (
            rising if is_zero(self.nugget) else rising + self.nugget * (separation.distance() > 0)
        )


def combine(structures: Sequence["Structure"], nugget: Quantity) -> SpatialModel:
    if len(structures) > 1:
        return Nested(structures, nugget)
    return structures[0]._copy(nugget=nugget, diagnostics=None) if structures else Nugget(nugget)


class Nugget(SpatialModel):
    """Variation without spatial correlation: γ(h) = nugget for h > 0, and γ(0) = 0.

    It is part of the field, so kriging returns a datum at its own location. To filter measurement
    error out instead, give `krige` an ``error_variance``.

    Parameters
    ----------
    nugget : float or xarray.DataArray
        A variance, in the data's units squared.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Nugget(0.3).variogram([0, 1e-6, 100])
    array([0. , 0.3, 0.3])
    """

    def __init__(self, nugget: Quantity = 1.0) -> None:
        self._set(nugget=NUGGET.checked(nugget))

    @property
    def structures(self) -> tuple["Structure", ...]:
        return ()

    @property
    def psill(self) -> float:
        return 0.0

    def _arguments(self) -> Attrs:
        return {"nugget": self.nugget}

    def _covariance(self, separation: Separation) -> Numeric:
        return self._nugget_where(separation.distance() == 0, separation)


class Structure(SpatialModel):
    """One function of the distance, perhaps anisotropic, plus a nugget."""

    anisotropy: Anisotropy | None
    psill: Quantity
    _numbers: ClassVar[tuple[Parameter, ...]]  # all parameters but the anisotropy's

    def _set_common(self, nugget: Quantity, anisotropy: Anisotropy | None) -> None:
        if not isinstance(anisotropy, Anisotropy | None):
            raise ValueError(
                f"anisotropy={anisotropy!r} must be like xv.Anisotropy(0.5, azimuth=30)."
            )
        self._set(nugget=NUGGET.checked(nugget), anisotropy=anisotropy)

    @property
    def structures(self) -> tuple["Structure", ...]:
        return (self._copy(nugget=0.0, provenance=None, diagnostics=None),)

    @property
    def sill(self) -> Quantity:
        return self.psill + self.nugget

    @property
    def _declared(self) -> Sequence[Parameter]:
        return (*self._numbers, *(self.anisotropy._declared if self.anisotropy else ()))

    def _arguments(self) -> Attrs:
        numbers = {each.name: getattr(self, each.name) for each in self._numbers}
        return numbers | ({"anisotropy": self.anisotropy} if self.anisotropy else {})

    def _own(self) -> dict[str, Quantity]:
        numbers = {each.name: getattr(self, each.name) for each in self._numbers}
        return numbers | (self.anisotropy.parameters if self.anisotropy else {})

    def _with_own(self, values: Mapping[str, Quantity]) -> Self:
        if self.anisotropy is None:
            return self._copy(**values)
        angles = {name: values[name] for name in self.anisotropy.parameters if name in values}
        rest = {name: value for name, value in values.items() if name not in angles}
        return self._copy(**rest, anisotropy=self.anisotropy._copy(**angles))

    def _anisotropies(self) -> list[Anisotropy]:
        return [self.anisotropy] if self.anisotropy else []

    def _rank(self, space: Space) -> int:
        return self.anisotropy.rank(space) if self.anisotropy else space.ndim

    def _check_space(self, space: Space) -> None:
        self._rank(space)
        if self.anisotropy and self.anisotropy.turns(space.radius > 0):
            self._check_local("Anisotropy on the sphere")

    def _gaussian_rates(self, uniform: Array) -> Array:
        """Draws of ξ such that ρ(u) is the mean of exp(-ξ u²), from two rows of uniform numbers.

        Exactly the correlations that are valid in every dimension are such mixtures.
        """
        raise NotImplementedError

    def _check_local(self, purpose: str) -> None:
        if type(self)._gaussian_rates is Structure._gaussian_rates:
            raise ValueError(
                f"{purpose} is positive definite only with an Exponential, Gaussian, Matern, "
                f"Stable or Rational model, and not with {type(self).__name__}."
            )

    def _density(self, k: Numeric, space: Space) -> Numeric:
        raise NotImplementedError

    def _integral(self) -> Quantity:
        raise NotImplementedError


class Power(Structure):
    """γ(h) = nugget + slope h^exponent. It has no sill, and is valid in any dimension.

    Use it where the variogram keeps rising over the whole region. It kriges with an unknown mean,
    but has no covariance, so it cannot simulate.

    Parameters
    ----------
    slope : float or xarray.DataArray
        The rise at a distance of 1, in the data's units squared.
    exponent : float or xarray.DataArray
        Between 0 and 2, both excluded. 1 gives a straight line.
    nugget, anisotropy
        As for `CovarianceModel`.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Power(slope=2, exponent=0.5).variogram([1, 4, 9])
    array([2., 4., 6.])
    """

    slope: Quantity
    exponent: Quantity
    psill = np.inf
    _numbers = (_SLOPE, _EXPONENT, NUGGET)

    def __init__(
        self,
        *,
        slope: Quantity = 1.0,
        exponent: Quantity = 1.0,
        nugget: Quantity = 0.0,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        self._set(exponent=_EXPONENT.checked(exponent), slope=_SLOPE.checked(slope))
        self._set_common(nugget, anisotropy)

    @property
    def is_bounded(self) -> bool:
        return False

    def _semivariance(self, separation: Separation) -> Numeric:
        rising = self.slope * separation.distance(self.anisotropy) ** self.exponent
        return self._plus_nugget(rising, separation)


class Nested(SpatialModel):
    """A sum of structures, as ``+`` builds it."""

    _structures: tuple[Structure, ...]

    def __init__(self, structures: Sequence[Structure], nugget: Quantity = 0.0) -> None:
        if not structures or not all(isinstance(each, Structure) for each in structures):
            raise ValueError("A nested model is a sum of structures such as xv.Spherical(range=1).")
        nugget = sum((each.nugget for each in structures), start=NUGGET.checked(nugget))
        self._set(_structures=tuple(each.structures[0] for each in structures), nugget=nugget)

    @property
    def structures(self) -> tuple[Structure, ...]:
        return self._structures

    @property
    def psill(self) -> Quantity:
        return sum(structure.psill for structure in self.structures)

    @property
    def range(self) -> Quantity:
        """The longest range of any structure."""
        ranges = [getattr(structure, "range", np.inf) for structure in self.structures]
        return functools.reduce(np.maximum, ranges)

    def _arguments(self) -> Attrs:
        return {"structures": self.structures, "nugget": self.nugget}

    def __repr__(self) -> str:
        terms = [repr(each).replace(", nugget=0", "") for each in self.structures]
        return " + ".join([repr(Nugget(self.nugget))] * (not is_zero(self.nugget)) + terms)

    def _parts(self) -> dict[str, Model]:
        return {str(index): structure for index, structure in enumerate(self.structures)}

    def _with_parts(self, parts: Mapping[str, Model]) -> Self:
        return self._copy(_structures=tuple(parts.values()))

    def _records(self) -> list[Parameter]:
        """The sum holds the one nugget."""
        return [each for each in super()._records() if not (each.path and each.role is Role.NUGGET)]

    def _semivariance(self, separation: Separation) -> Numeric:
        total = sum(structure._semivariance(separation) for structure in self.structures)
        return self._plus_nugget(total, separation)

    def _covariance(self, separation: Separation) -> Numeric:
        total = self.structures[0]._copy(nugget=self.nugget)._covariance(separation)
        return sum((each._covariance(separation) for each in self.structures[1:]), start=total)


class Monotone(Model):
    """A rising curve through an empirical variogram, as ``fit("monotone")`` returns it.

    It describes, but is not positive definite, so it cannot krige or simulate.

    Parameters
    ----------
    lags, values : sequence of float
        Distances, and the semivariances there. Neither may fall.

    References
    ----------
    Mälicke (2022), SciKit-GStat 1.0, Geosci. Model Dev. 15, 2505-2532.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Monotone([10, 20], [1, 3]).variogram([15, 50])
    array([2., 3.])
    """

    lags: tuple[float, ...]
    values: tuple[float, ...]

    def __init__(self, lags: Sequence[float], values: Sequence[float]) -> None:
        points = np.array([lags, values], dtype=np.float64)
        if not points.size or not np.isfinite(points).all() or (np.diff(points) < 0).any():
            raise ValueError("A monotone curve needs finite lags and values that never fall.")
        self._set(lags=tuple(points[0].tolist()), values=tuple(points[1].tolist()))

    def _arguments(self) -> Attrs:
        return {"lags": self.lags, "values": self.values}

    @property
    def sill(self) -> float:
        return self.values[-1]

    @property
    def range(self) -> float:
        """Where the curve first reaches 95% of its last value."""
        return self.lags[int(np.searchsorted(self.values, 0.95 * self.sill))]

    def variogram(self, h: Numeric) -> Numeric:
        """Linear between the points, and level beyond them."""
        return self._curve("_semivariance", h)

    def _semivariance(self, separation: Separation) -> Numeric:
        distance = separation.distance()
        return np.interp(distance, self.lags, self.values) * (distance > 0)

    def _check_space(self, space: Space) -> None:
        raise ValueError(
            "A monotone curve is not positive definite, so it cannot krige or simulate. "
            "Fit a model such as 'spherical' or 'matern'."
        )
