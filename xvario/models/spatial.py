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
from xvario.models.base import Evaluable, Model
from xvario.models.fields import is_field, values_at_points
from xvario.models.parameter import NUGGET, PSILL, Parameter, Quantity, Role, is_zero
from xvario.runtime.errors import whole_number
from xvario.runtime.types import Array, Attrs, Numeric

_SLOPE = replace(PSILL, name="slope", requirement="zero or positive")
_EXPONENT = Parameter(
    name="exponent", role=Role.EXPONENT, high=2, requirement="between 0 and 2", search=(0.05, 1.95)
)

# The reach of a model is sought at this many lags, up to this many of its longest range.
_LAGS_IN_REACH_INTEGRAL = 500
_RANGES_IN_REACH_INTEGRAL = 10
_REACH_SHARE = 0.999  # of the covariance's integral over a plane

_MONOTONE_RANGE_SHARE = 0.95  # of the sill: about 1 - exp(-3), as for the other models


class SpatialModel(Model):
    """A `nugget` and any number of `structures`. Models add with ``+``."""

    nugget: Quantity

    @property
    def structures(self) -> tuple["Structure", ...]:
        """Give the structures, each without a nugget."""
        raise NotImplementedError

    @property
    def sill(self) -> Quantity:
        return sum((structure.psill for structure in self.structures), start=self.nugget)

    def variogram(
        self, h: Evaluable, *, azimuth: Evaluable | None = None, dip: Evaluable = 0.0
    ) -> Numeric:
        """Evaluate the semivariance at distance `h`, by default along the major axis.

        On the sphere `h` is the chord, which is within 0.1% of the arc up to 1000 km.
        """
        return self._curve("_semivariance", h, azimuth, dip)

    def covariance(
        self, h: Evaluable, *, azimuth: Evaluable | None = None, dip: Evaluable = 0.0
    ) -> Numeric:
        """Evaluate the covariance, which is the sill less the semivariance."""
        self._require_sill("A covariance")
        return self._curve("_covariance", h, azimuth, dip)

    def correlation(
        self, h: Evaluable, *, azimuth: Evaluable | None = None, dip: Evaluable = 0.0
    ) -> Numeric:
        """Evaluate the correlation, which is the covariance over the sill."""
        return self.covariance(h, azimuth=azimuth, dip=dip) / self.sill

    def spectral_density(self, k: ArrayLike, dim: int = 2) -> Array:
        """Evaluate the spectral density in `dim` dimensions, at the angular wavenumber `k`.

        It integrates to the partial sill. Anisotropy is left out: this is the spectrum in the
        coordinates that make it vanish.
        """
        self._require_sill("A spectral density")
        if self.sizes:
            raise ValueError("Select one step with sel or isel to get its spectral density.")
        space = Plane(("x",) * whole_number("dim", dim))
        wavenumbers = np.abs(np.asarray(k, dtype=np.float64))
        densities = (structure._density(wavenumbers, space) for structure in self.structures)
        return sum(densities, start=0 * wavenumbers)[()]

    @property
    def integral_scale(self) -> Quantity:
        """Give the integral of the correlation along the major axis, the nugget aside."""
        self._require_sill("An integral scale")
        if not self.structures:
            return 0.0
        total = sum(structure.psill * structure._integral() for structure in self.structures)
        return total / (self.sill - self.nugget)

    def __add__(self, other: "SpatialModel") -> "SpatialModel":
        if not isinstance(other, SpatialModel):
            return NotImplemented
        ours = self.provenance
        theirs = other.provenance
        if ours and theirs and ours.conflicts_with(theirs):
            raise ValueError(f"These models were fitted in different spaces: {ours} and {theirs}.")
        total = combine(self.structures + other.structures, self.nugget + other.nugget)
        return total._copy(provenance=ours or theirs)

    def __radd__(self, other: object) -> "SpatialModel":
        """Accept the 0 with which ``sum()`` starts."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _reach(self) -> float:
        """Find the distance beyond which a mean over an area may ignore the covariance.

        Within it lies 99.9% of the integral of |C| over a plane. On the sphere it is a chord.
        It is infinite where the major range does not bound the model, or where the tail is long.
        """
        if not self.structures or not self.is_bounded or not self._is_stationary:
            return np.inf
        for anisotropy in self._anisotropies():
            if anisotropy.zonal or anisotropy.matrix or anisotropy.needs_height:
                return np.inf
        longest_range = max(getattr(structure, "range", 0.0) for structure in self.structures)
        lags = np.linspace(0, _RANGES_IN_REACH_INTEGRAL * longest_range, _LAGS_IN_REACH_INTEGRAL)
        integrals = np.cumsum(lags * np.abs(self._covariance(Lags(lags))))
        last_needed = np.searchsorted(integrals, _REACH_SHARE * integrals[-1])
        # If it takes over half the lags to get there, much may lie beyond the last of them too.
        has_long_tail = last_needed >= len(lags) / 2
        return np.inf if has_long_tail else float(lags[last_needed + 1])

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
        """Multiply the nugget and every partial sill by a factor."""
        return self._with({key: value * factor for key, value in self._variances().items()})

    @property
    def _declared(self) -> Sequence[Parameter]:
        return (NUGGET,)

    def _nugget_where(self, coincide: Array, separation: Separation) -> Array:
        """Return the nugget's covariance: the nugget where the two ends coincide, and else 0."""
        if not is_field(self.nugget):
            return self.nugget * coincide
        assert isinstance(separation, Pairs)
        (at_first,) = values_at_points([self.nugget], separation.ruler, separation.first)
        by_pair = at_first[separation.index[0]] if separation.index else at_first[:, None]
        return coincide * by_pair

    def _plus_nugget(self, semivariance: Array, separation: Separation) -> Array:
        """Add the nugget to the semivariance of the structures, except at distance 0."""
        if is_zero(self.nugget):
            return semivariance
        return semivariance + self.nugget * (separation.distance() > 0)


def combine(structures: Sequence["Structure"], nugget: Quantity) -> SpatialModel:
    """Build the simplest kind of model that holds these structures and this nugget."""
    if not structures:
        return Nugget(nugget)
    if len(structures) == 1:
        return structures[0]._copy(nugget=nugget, diagnostics=None)
    return Nested(structures, nugget)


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

    def _covariance(self, separation: Separation) -> Array:
        return self._nugget_where(separation.distance() == 0, separation)


class Structure(SpatialModel):
    """One function of the distance, perhaps anisotropic, plus a nugget."""

    anisotropy: Anisotropy | None
    psill: Quantity
    _numbers: ClassVar[tuple[Parameter, ...]]  # all parameters but the anisotropy's

    def _set_common(self, nugget: Quantity, anisotropy: Anisotropy | None) -> None:
        """Check and set the two arguments that every structure takes."""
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
        if self.anisotropy is None:
            return self._numbers
        return (*self._numbers, *self.anisotropy._declared)

    def _number_values(self) -> dict[str, Quantity]:
        return {parameter.name: getattr(self, parameter.name) for parameter in self._numbers}

    def _arguments(self) -> Attrs:
        arguments = self._number_values()
        if self.anisotropy:
            arguments["anisotropy"] = self.anisotropy
        return arguments

    def _declared_values(self) -> dict[str, Quantity]:
        values = self._number_values()
        if self.anisotropy:
            values.update(self.anisotropy.parameters)
        return values

    def _with_declared(self, values: Mapping[str, Quantity]) -> Self:
        """Copy the structure with other values, passing on those that belong to the anisotropy."""
        if self.anisotropy is None:
            return self._copy(**values)
        angles = {name: values[name] for name in self.anisotropy.parameters if name in values}
        numbers = {name: value for name, value in values.items() if name not in angles}
        return self._copy(**numbers, anisotropy=self.anisotropy._copy(**angles))

    def _anisotropies(self) -> list[Anisotropy]:
        return [self.anisotropy] if self.anisotropy else []

    def _rank(self, space: Space) -> int:
        """Count the dimensions in which the structure varies. A zonal one varies in one."""
        return self.anisotropy.rank(space) if self.anisotropy else space.ndim

    def _check_space(self, space: Space) -> None:
        if self.anisotropy is None:
            return
        self.anisotropy.check_space(space)
        if self.anisotropy.turns(is_curved=space.radius > 0):
            self._check_local("Anisotropy on the sphere")

    def _gaussian_rates(self, uniform: Array) -> Array:
        """Draw rates ξ such that ρ(u) is the mean of exp(-ξ u²), from two rows of uniform numbers.

        Exactly the correlations that are valid in every dimension are such mixtures.
        """
        raise NotImplementedError

    def _check_local(self, purpose: str) -> None:
        """Refuse a family whose ellipse cannot change from place to place.

        Only mixtures of Gaussian models allow that. `purpose` is the subject of the error.
        """
        is_gaussian_mixture = type(self)._gaussian_rates is not Structure._gaussian_rates
        if not is_gaussian_mixture:
            raise ValueError(
                f"{purpose} is positive definite only with an Exponential, Gaussian, Matern, "
                f"Stable or Rational model, and not with {type(self).__name__}."
            )

    def _density(self, k: Array, space: Space) -> Array:
        """Evaluate the spectral density in this space at the angular wavenumbers `k`."""
        raise NotImplementedError

    def _integral(self) -> Quantity:
        """Integrate the correlation over all distances along the major axis."""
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

    def _semivariance(self, separation: Separation) -> Array:
        rising = self.slope * separation.distance(self.anisotropy) ** self.exponent
        return self._plus_nugget(rising, separation)


class Nested(SpatialModel):
    """A sum of structures, as ``+`` builds it."""

    _structures: tuple[Structure, ...]

    def __init__(self, structures: Sequence[Structure], nugget: Quantity = 0.0) -> None:
        if not structures or not all(isinstance(term, Structure) for term in structures):
            raise ValueError("A nested model is a sum of structures such as xv.Spherical(range=1).")
        total_nugget = sum((term.nugget for term in structures), start=NUGGET.checked(nugget))
        without_nuggets = tuple(term.structures[0] for term in structures)
        self._set(_structures=without_nuggets, nugget=total_nugget)

    @property
    def structures(self) -> tuple[Structure, ...]:
        return self._structures

    @property
    def psill(self) -> Quantity:
        return sum(structure.psill for structure in self.structures)

    @property
    def range(self) -> Quantity:
        """Give the longest range of any structure."""
        ranges = [getattr(structure, "range", np.inf) for structure in self.structures]
        return functools.reduce(np.maximum, ranges)

    def _arguments(self) -> Attrs:
        return {"structures": self.structures, "nugget": self.nugget}

    def __repr__(self) -> str:
        terms = [repr(structure).replace(", nugget=0", "") for structure in self.structures]
        if not is_zero(self.nugget):
            terms.insert(0, repr(Nugget(self.nugget)))
        return " + ".join(terms)

    def _parts(self) -> dict[str, Model]:
        return {str(index): structure for index, structure in enumerate(self.structures)}

    def _with_parts(self, parts: Mapping[str, Model]) -> Self:
        return self._copy(_structures=tuple(parts.values()))

    def _records(self) -> list[Parameter]:
        """List the parameters without the structures' nuggets: the sum holds the only one."""
        return [
            parameter
            for parameter in super()._records()
            if parameter.role is not Role.NUGGET or not parameter.path
        ]

    def _semivariance(self, separation: Separation) -> Array:
        first, *others = (structure._semivariance(separation) for structure in self.structures)
        return self._plus_nugget(sum(others, start=first), separation)

    def _covariance(self, separation: Separation) -> Array:
        """Sum the structures. The first takes the nugget, and can reuse its distances for it."""
        total = self.structures[0]._copy(nugget=self.nugget)._covariance(separation)
        for structure in self.structures[1:]:
            total = total + structure._covariance(separation)
        return total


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
        if not points.size:
            raise ValueError("A monotone curve needs at least one point.")
        if not np.isfinite(points).all():
            raise ValueError("A monotone curve needs finite lags and values.")
        if (np.diff(points) < 0).any():
            raise ValueError("A monotone curve needs lags and values that never fall.")
        self._set(lags=tuple(points[0].tolist()), values=tuple(points[1].tolist()))

    def _arguments(self) -> Attrs:
        return {"lags": self.lags, "values": self.values}

    @property
    def sill(self) -> float:
        return self.values[-1]

    @property
    def range(self) -> float:
        """Give the lag at which the curve first reaches 95% of its last value."""
        return self.lags[int(np.searchsorted(self.values, _MONOTONE_RANGE_SHARE * self.sill))]

    def variogram(self, h: Evaluable) -> Numeric:
        """Interpolate the semivariance linearly between the points. It is level beyond them."""
        return self._curve("_semivariance", h)

    def _semivariance(self, separation: Separation) -> Array:
        distance = separation.distance()
        return np.interp(distance, self.lags, self.values) * (distance > 0)

    def _check_space(self, space: Space) -> None:
        raise ValueError(
            "A monotone curve is not positive definite, so it cannot krige or simulate. "
            "Fit a model such as 'spherical' or 'matern'."
        )
