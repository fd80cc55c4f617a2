"""A family of models, from one correlation function ρ of u = h / scale.

    C(h) = psill ρ(h / scale) + nugget [h = 0]

Everything else derives from ρ: the range by a search, a table for fast kriging (`table`), and the
spectrum for simulation (`spectrum`). A family overrides these only where it has a closed form.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import scipy
import xarray as xr

from xvario.geometry.separation import Separation
from xvario.geometry.space import Space
from xvario.models import nonstationary, spectrum
from xvario.models.anisotropy import Anisotropy
from xvario.models.parameter import NUGGET, PSILL, RANGE, SCALE, Parameter, Quantity, Role, is_zero
from xvario.models.spatial import Structure
from xvario.models.table import tabulated
from xvario.runtime.errors import listing
from xvario.runtime.signatures import hide_annotations
from xvario.runtime.types import Array, Attrs, Numeric

_COMMON = ("range", "scale", "psill", "nugget", "anisotropy")

# What a family knows of its own ρ, and a subclass with another one must not inherit.
_CLOSED_FORMS = (
    "_is_cheap",
    "_known_range_factor",
    "_unit_density",
    "_wavenumber",
    "_unit_integral",
    "_gaussian_rates",
)

_TABLE_ABOVE = 10_000  # values; for fewer, building a table does not pay


@dataclass(frozen=True)
class Shape:
    """Declares a dimensionless parameter of a family of your own, in its ``shapes``.

    Parameters
    ----------
    default : float
        The value if none is given.
    low, high : float
        Valid values are above `low` and at most `high`.
    search : tuple of float, optional
        The interval in which a fit looks for it. Without one, fits leave it as it is.

    Examples
    --------
    >>> import xvario as xv
    >>> class Cauchy(xv.CovarianceModel):
    ...     shapes = {"beta": xv.Shape(1.0, 0, 20, search=(0.1, 10))}
    ...
    ...     @staticmethod
    ...     def rho(u, beta):
    ...         return (1 + u**2) ** -beta
    >>> float(Cauchy(scale=10, beta=2).correlation(10))
    0.25
    """

    default: float
    low: float
    high: float
    search: tuple[float, float] | None = None

    def _named(self, name: str) -> Parameter:
        return Parameter(
            name=name,
            role=Role.SHAPE,
            low=self.low,
            high=self.high,
            also=(self.high, self.default),
            requirement=f"above {self.low:g} and at most {self.high:g}",
            search=self.search,
        )


class CovarianceModel(Structure):
    """γ(h) = nugget + psill (1 - rho(h / scale)). Subclass it to define a family of your own.

    Parameters
    ----------
    range, scale
        Exactly one, in the unit of distance (km on the sphere). `scale` is the length in the
        formula; `range` is where the correlation reaches 0, or else first falls to exp(-3).
    psill, nugget
        The partial sill and the nugget, in the data's units squared. Their sum is `sill`.
    anisotropy
        An `Anisotropy`; the range is then that along its major axis.
        `range`, `scale`, `psill`, `nugget` and its ratio and azimuth may be fields: DataArrays over
        the spatial coordinates, which are interpolated linearly and constant beyond their edge.
    **shape
        The family's own parameters, as `shapes` declares them.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import numpy as np, xvario as xv
    >>> class Wendland(xv.CovarianceModel):
    ...     compact = True
    ...     max_dimension = 3
    ...
    ...     @staticmethod
    ...     def rho(u):
    ...         return (1 - u) ** 4 * (1 + 4 * u)
    >>> float(Wendland(range=10).correlation(5))
    0.1875
    """

    rho: ClassVar[Callable[..., Array]]
    """The correlation at ``u = h / scale``, for arrays. It must be 1 at 0."""
    shapes: ClassVar[Mapping[str, Shape]] = {}
    compact: ClassVar[bool] = False
    """If true, the correlation is 0 from u = 1 on, and `rho` is only called up to there."""
    max_dimension: Quantity = np.inf
    """The highest dimension in which the model is positive definite. The sphere needs 3."""

    scale: Quantity
    _range: Quantity = None  # as given, so that it reads back exactly
    _shape_parameters: ClassVar[tuple[Parameter, ...]] = ()
    _is_cheap: ClassVar[bool] = False
    _known_range_factor: ClassVar[float | None] = None

    if TYPE_CHECKING:

        def __getattr__(self, shape: str) -> Quantity: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if taken := set(cls.shapes) & {*_COMMON, "sill", "var", "type"}:
            raise TypeError(f"A shape cannot be called {listing(taken)}: every model has that.")
        for name in _CLOSED_FORMS if "rho" in vars(cls) else ():
            if name not in vars(cls) and not cls.__module__.startswith("xvario."):
                setattr(cls, name, inspect.getattr_static(CovarianceModel, name))
        cls._shape_parameters = tuple(shape._named(name) for name, shape in cls.shapes.items())
        cls._numbers = (replace(SCALE, stand_in=RANGE), PSILL, NUGGET, *cls._shape_parameters)
        hide_annotations(CovarianceModel.__init__)
        common = list(inspect.signature(CovarianceModel.__init__).parameters.values())[1:-1]
        own = [common[0].replace(name=name, default=s.default) for name, s in cls.shapes.items()]
        cls.__signature__ = inspect.Signature([*common, *own])  # type: ignore[attr-defined]

    def __init__(
        self,
        *,
        range: Quantity = None,
        scale: Quantity = None,
        psill: Quantity = 1.0,
        nugget: Quantity = 0.0,
        anisotropy: Anisotropy | None = None,
        **shape: Quantity,
    ) -> None:
        self._check_arguments(range, scale, shape)
        defaults = {name: each.default for name, each in self.shapes.items()}
        self._set_checked([*self._shape_parameters, PSILL], {**defaults, **shape, "psill": psill})
        self._set_common(nugget, anisotropy)
        if anisotropy and (shared := set(self.shapes) & set(anisotropy.parameters)):
            raise ValueError(
                f"The shape {listing(shared)} is a parameter of the anisotropy too. Rename it."
            )
        if not type(self).__module__.startswith("xvario.") and not self._shape_is_labelled:
            self._check_rho()
        if scale is None:
            self._set(_range=RANGE.checked(range))
        self._set(
            scale=self._range / self._range_factor() if scale is None else SCALE.checked(scale)
        )

    def _check_arguments(self, range: Quantity, scale: Quantity, shape: Attrs) -> None:
        name = type(self).__name__
        if not hasattr(self, "rho"):
            raise TypeError(f"{name} defines no correlation function rho.")
        if "sill" in shape or "var" in shape:
            raise ValueError(
                f"{name} takes psill, the partial sill, and nugget. The sill is their sum, and is "
                "read-only: for a total sill s, pass psill=s - nugget."
            )
        if unknown := set(shape) - set(self.shapes):
            known = [*_COMMON, *self.shapes]
            raise TypeError(f"{name} has no parameter {listing(unknown)}, but {listing(known)}.")
        if (range is None) == (scale is None):
            raise ValueError(
                f"Give {name} exactly one of range and scale. scale is the length in the formula, "
                "as in exp(-h/scale); range is where the correlation reaches 0, or else falls to "
                "exp(-3)."
            )

    def _check_rho(self) -> None:
        values = np.asarray(self._rho(np.array([0.0, 0.1, 0.5, 2.0])))
        if (
            values.shape != (4,)
            or abs(values[0] - 1) > 1e-9
            or not (np.abs(values) <= 1 + 1e-9).all()
        ):
            raise ValueError(
                f"{type(self).__name__}.rho must take an array, be 1 at 0 and stay between -1 and "
                f"1. At 0, 0.1, 0.5 and 2 it gave {values}."
            )

    @property
    def _shape(self) -> dict[str, Quantity]:
        return {name: getattr(self, name) for name in self.shapes}

    @property
    def _shape_is_labelled(self) -> bool:
        return any(isinstance(value, xr.DataArray) for value in self._shape.values())

    def _shown(self) -> Attrs:
        arguments = self._arguments()
        if self.compact:
            del arguments["scale"]
        return {"range": self.range, **arguments}

    def _with_own(self, values: Mapping[str, Quantity]) -> Self:
        changed = super()._with_own({name: v for name, v in values.items() if name != "range"})
        if "range" in values:
            changed._set(scale=values["range"] / changed._range_factor(), _range=values["range"])
        elif {"scale", *self.shapes}.intersection(values):
            changed._set(_range=None)
        return changed

    @property
    def range(self) -> Quantity:
        """Where the correlation reaches 0, or else first falls to exp(-3)."""
        return self.scale * self._range_factor() if self._range is None else self._range

    def _range_factor(self) -> Quantity:
        known = 1.0 if self.compact else self._known_range_factor
        return known or self._for_each_shape(_first_fall)

    def _for_each_shape(self, function: Callable[..., Array]) -> Quantity:
        def apply(*values: Array) -> Quantity:
            result = function(type(self), **dict(zip(self.shapes, values, strict=True)))
            return result if np.ndim(result) else float(result)

        return xr.apply_ufunc(apply, *self._shape.values()) if self.shapes else apply()

    def _rho(self, u: Numeric) -> Numeric:
        shape = self._shape
        if self._is_cheap or np.size(u) < _TABLE_ABOVE or any(map(np.ndim, shape.values())):
            return _whole(type(self))(u, **shape)
        return tabulated(_whole(type(self)), tuple((k, float(v)) for k, v in shape.items()), u)

    def _structured(self, separation: Separation) -> tuple[Numeric, Numeric]:
        """The covariance but for the nugget, and the scaled distance that it was found at."""
        if nonstationary.is_local(self, separation.is_curved):
            u, factor = nonstationary.separate(self, separation)
            return factor * self._rho(u), u
        u = separation.distance(self.anisotropy) * (1 / self.scale)
        return self.psill * self._rho(u), u

    def _covariance(self, separation: Separation) -> Numeric:
        covariance, u = self._structured(separation)
        if is_zero(self.nugget):
            return covariance
        may_vanish = self.anisotropy and (self.anisotropy.zonal or self.anisotropy.matrix)
        coincide = (separation.distance() if may_vanish else u) == 0
        if np.ndim(self.nugget) == 0 and not np.any(coincide):
            return covariance
        return covariance + self._nugget_where(coincide, separation)

    def _semivariance(self, separation: Separation) -> Numeric:
        return self._plus_nugget(self.psill - self._structured(separation)[0], separation)

    def _check_space(self, space: Space) -> None:
        super()._check_space(space)
        highest = np.nanmin(np.append(self.max_dimension, np.inf))
        if self._rank(space) > highest + 1e-9:
            raise ValueError(
                f"{self!r} is valid in at most {int(highest)} dimension(s), but coordinates that "
                f"are {space.describe()} need {self._rank(space)}; the sphere lies in three, and "
                "with a depth in four. Use a model such as Exponential or Matern, which is valid "
                "in all."
            )

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        """The lowest shape parameters that are valid in this dimension."""
        return {}

    def _unit_density(self, k: Array, ndim: int) -> Array:
        lags = np.geomspace(1, 1e8, 400)
        support = 1.0 if self.compact else lags[np.abs(self._rho(lags)) > 1e-15].max(initial=1.0)
        return spectrum.density(self._rho, support, k, ndim)

    def _density(self, k: Numeric, space: Space) -> Numeric:
        self._copy(anisotropy=None)._check_space(space)
        return self.psill * self.scale**space.ndim * self._unit_density(k * self.scale, space.ndim)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        """For unit scale: the wavenumber beyond which lies the share `tail` of the variance."""
        return spectrum.wavenumber(self._rho, tail, ndim)

    @classmethod
    def _unit_integral(cls, **shape: float) -> float:
        def integrand(u: float) -> float:
            return float(_whole(cls)(np.array([u]), **shape)[0])

        pieces = [(0, 1)] if cls.compact else [(0, 1), (1, np.inf)]
        return sum(scipy.integrate.quad(integrand, *piece, limit=200)[0] for piece in pieces)

    def _integral(self) -> Quantity:
        each = np.vectorize(type(self)._unit_integral, otypes=[float])
        unit = self._for_each_shape(
            lambda cls, **shape: each(**shape) if shape else cls._unit_integral()
        )
        return self.scale * unit


def _extended(family: type[CovarianceModel]) -> Callable[..., Array]:
    """The family's correlation function for all u."""
    if not family.compact:
        return family.rho
    if family._is_cheap:  # those of the package are exactly 0 at 1
        return lambda u, **shape: family.rho(np.minimum(u, 1.0), **shape)
    return lambda u, **shape: np.where(u >= 1, 0.0, family.rho(np.minimum(u, 1.0), **shape))


# Tables are cached by function, so each family must keep the same one.
_whole: Callable[..., Callable[..., Array]] = functools.cache(_extended)


def _first_fall(family: type[CovarianceModel], **shape: Array) -> Array:
    """Where the correlation first falls to exp(-3): a scan, then ever finer ones."""
    columns = {name: np.asarray(value, float)[..., None] for name, value in shape.items()}
    size = np.broadcast_shapes((1,), *(column.shape for column in columns.values()))
    low, width = np.full(size, -40.0), 80.0
    for steps in (400, *[8] * 16):
        width /= steps
        with np.errstate(all="ignore"):
            lags = np.exp(low + width * np.arange(1, steps + 1))
            fallen = family.rho(lags, **columns) <= np.exp(-3)
        if steps > 8:
            never = ~fallen.any(axis=-1)
        fallen[..., -1] = True
        low = low + width * fallen.argmax(axis=-1, keepdims=True)
    return np.where(never, np.nan, np.exp(low[..., 0] + width / 2))
