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
from xvario.models.value import is_built_in
from xvario.runtime.errors import listing
from xvario.runtime.signatures import hide_annotations
from xvario.runtime.types import Array, Attrs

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

_CORRELATION_AT_RANGE = np.exp(-3)
_ROUNDING = 1e-9
_NEGLIGIBLE_CORRELATION = 1e-15

# The range is sought among the logarithms of u from -40 to 40: in one fine scan, so as not to miss
# the first fall of a hole effect, and then in scans that narrow that step to rounding error.
_LARGEST_LOG_RANGE = 40.0
_FIRST_SCAN_STEPS = 400
_NARROWING_STEPS = 8
_NARROWINGS = 16


@dataclass(frozen=True)
class Shape:
    """Declare a dimensionless parameter of a family of your own, in its ``shapes``.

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
        """Make the record of this shape, under the name that its family gives it."""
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
    _is_cheap: ClassVar[bool] = False  # if so, calling rho is faster than a table
    _known_range_factor: ClassVar[float | None] = None  # the range over the scale

    if TYPE_CHECKING:

        def __getattr__(self, shape: str) -> Quantity: ...

    def __init_subclass__(cls) -> None:
        """Derive a new family's parameters and its signature from its `shapes`."""
        super().__init_subclass__()
        taken = set(cls.shapes) & {*_COMMON, "sill", "var", "type"}
        if taken:
            raise TypeError(f"A shape cannot be called {listing(taken)}: every model has that.")
        if "rho" in vars(cls) and not is_built_in(cls):
            cls._drop_inherited_closed_forms()
        cls._shape_parameters = tuple(shape._named(name) for name, shape in cls.shapes.items())
        cls._numbers = (replace(SCALE, stand_in=RANGE), PSILL, NUGGET, *cls._shape_parameters)
        cls.__signature__ = cls._signature_with_shapes()  # type: ignore[attr-defined]

    @classmethod
    def _drop_inherited_closed_forms(cls) -> None:
        """Go back to the general methods, since those of a parent hold only for its own ρ."""
        for name in _CLOSED_FORMS:
            if name not in vars(cls):
                setattr(cls, name, inspect.getattr_static(CovarianceModel, name))

    @classmethod
    def _signature_with_shapes(cls) -> inspect.Signature:
        """Build the signature that ``help`` shows, with each shape in place of ``**shape``."""
        hide_annotations(CovarianceModel.__init__)
        _self, *common, _shape = inspect.signature(CovarianceModel.__init__).parameters.values()
        shapes = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=shape.default)
            for name, shape in cls.shapes.items()
        ]
        return inspect.Signature([*common, *shapes])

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
        defaults = {name: declared.default for name, declared in self.shapes.items()}
        self._set_checked([*self._shape_parameters, PSILL], {**defaults, **shape, "psill": psill})
        self._set_common(nugget, anisotropy)
        self._check_shape_names()
        if not is_built_in(type(self)) and not self._shape_is_labelled:
            self._check_rho()
        if scale is None:
            self._set(_range=RANGE.checked(range))
            self._set(scale=self._range / self._range_factor())
        else:
            self._set(scale=SCALE.checked(scale))

    def _check_arguments(self, range: Quantity, scale: Quantity, shape: Attrs) -> None:
        """Refuse a call with the wrong arguments, whatever their values."""
        name = type(self).__name__
        if not hasattr(self, "rho"):
            raise TypeError(f"{name} defines no correlation function rho.")
        if "sill" in shape or "var" in shape:
            raise ValueError(
                f"{name} takes psill, the partial sill, and nugget. The sill is their sum, and is "
                "read-only: for a total sill s, pass psill=s - nugget."
            )
        unknown = set(shape) - set(self.shapes)
        if unknown:
            accepted = [*_COMMON, *self.shapes]
            raise TypeError(f"{name} has no parameter {listing(unknown)}, but {listing(accepted)}.")
        if (range is None) == (scale is None):
            raise ValueError(
                f"Give {name} exactly one of range and scale. scale is the length in the formula, "
                "as in exp(-h/scale); range is where the correlation reaches 0, or else falls to "
                "exp(-3)."
            )

    def _check_shape_names(self) -> None:
        """Refuse a shape that shares its name, and so its key, with a part of the anisotropy."""
        if self.anisotropy is None:
            return
        shared = set(self.shapes) & set(self.anisotropy.parameters)
        if shared:
            raise ValueError(
                f"The shape {listing(shared)} is a parameter of the anisotropy too. Rename it."
            )

    def _check_rho(self) -> None:
        """Try a user's ρ at a few lags, and refuse it if it cannot be a correlation."""
        lags = np.array([0.0, 0.1, 0.5, 2.0])
        values = np.asarray(self._rho(lags))

        def refusal(requirement: str) -> ValueError:
            return ValueError(
                f"{type(self).__name__}.rho must {requirement}. At 0, 0.1, 0.5 and 2 it gave "
                f"{values}."
            )

        if values.shape != lags.shape:
            raise refusal("take an array, and give one value for each lag")
        if abs(values[0] - 1) > _ROUNDING:
            raise refusal("be 1 at 0")
        if not (np.abs(values) <= 1 + _ROUNDING).all():
            raise refusal("stay between -1 and 1")

    @property
    def _shape(self) -> dict[str, Quantity]:
        """Give the value of each of `shapes`, by name."""
        return {name: getattr(self, name) for name in self.shapes}

    @property
    def _shape_is_labelled(self) -> bool:
        return any(isinstance(value, xr.DataArray) for value in self._shape.values())

    def _shown(self) -> Attrs:
        """Show the range first, and the scale only where it differs from the range."""
        arguments = self._arguments()
        if self.compact:
            del arguments["scale"]
        return {"range": self.range, **arguments}

    def _with_declared(self, values: Mapping[str, Quantity]) -> Self:
        """Copy the model with other values, keeping its range and its scale consistent."""
        without_range = {name: value for name, value in values.items() if name != "range"}
        changed = super()._with_declared(without_range)
        if "range" in values:
            changed._set(scale=values["range"] / changed._range_factor(), _range=values["range"])
        elif {"scale", *self.shapes}.intersection(values):
            changed._set(_range=None)
        return changed

    @property
    def range(self) -> Quantity:
        """Give the distance at which the correlation reaches 0, or else first falls to exp(-3)."""
        return self.scale * self._range_factor() if self._range is None else self._range

    def _range_factor(self) -> Quantity:
        """Return the range over the scale, searching for it where there is no closed form."""
        if self.compact:
            return 1.0
        if self._known_range_factor:
            return self._known_range_factor
        return self._for_each_shape(functools.partial(_first_fall, type(self).rho))

    def _for_each_shape(self, function: Callable[..., Array]) -> Quantity:
        """Call ``function(**shape)`` on bare arrays, and give the result the shapes' labels."""

        def apply(*values: Array) -> Array | float:
            result = function(**dict(zip(self.shapes, values, strict=True)))
            return result if np.ndim(result) else float(result)

        return xr.apply_ufunc(apply, *self._shape.values()) if self.shapes else apply()

    def _rho(self, u: Array) -> Array:
        """Evaluate ρ with this model's shape at any u, through a table where that is faster."""
        rho = _rho_for_all_lags(type(self))
        shape = self._shape
        if self._is_cheap or np.size(u) < _TABLE_ABOVE or any(map(np.ndim, shape.values())):
            return rho(u, **shape)
        hashable_shape = tuple((name, float(value)) for name, value in shape.items())
        return tabulated(rho, hashable_shape, u)

    def _structured(self, separation: Separation) -> tuple[Array, Array]:
        """Return the covariance without the nugget, and the scaled distance u that it is of."""
        if nonstationary.is_local(self, separation.is_curved):
            u, factor = nonstationary.separate(self, separation)
            return factor * self._rho(u), u
        u = separation.distance(self.anisotropy) * (1 / self.scale)
        return self.psill * self._rho(u), u

    def _covariance(self, separation: Separation) -> Array:
        covariance, u = self._structured(separation)
        if is_zero(self.nugget):
            return covariance
        # If the anisotropy ignores a direction, u is 0 between distinct places too.
        may_ignore_direction = self.anisotropy and (self.anisotropy.zonal or self.anisotropy.matrix)
        distance = separation.distance() if may_ignore_direction else u
        coincide = distance == 0
        if np.ndim(self.nugget) == 0 and not np.any(coincide):
            return covariance
        return covariance + self._nugget_where(coincide, separation)

    def _semivariance(self, separation: Separation) -> Array:
        covariance, _ = self._structured(separation)
        return self._plus_nugget(self.psill - covariance, separation)

    def _check_space(self, space: Space) -> None:
        super()._check_space(space)
        highest = np.nanmin(np.append(self.max_dimension, np.inf))
        if self._rank(space) > highest + _ROUNDING:
            raise ValueError(
                f"{self!r} is valid in at most {int(highest)} dimension(s), but coordinates that "
                f"are {space.describe()} need {self._rank(space)}; the sphere lies in three, and "
                "with a depth in four. Use a model such as Exponential or Matern, which is valid "
                "in all."
            )

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        """Return the lowest value of each shape that is valid in this many dimensions."""
        return {}

    def _unit_density(self, k: Array, ndim: int) -> Array:
        """Evaluate the spectral density for a scale and a partial sill of 1."""
        if self.compact:
            support = 1.0
        else:
            lags = np.geomspace(1, 1e8, 400)
            support = lags[np.abs(self._rho(lags)) > _NEGLIGIBLE_CORRELATION].max(initial=1.0)
        return spectrum.density(self._rho, support, k, ndim)

    def _density(self, k: Array, space: Space) -> Array:
        self._copy(anisotropy=None)._check_space(space)
        return self.psill * self.scale**space.ndim * self._unit_density(k * self.scale, space.ndim)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        """Find the wavenumber above which lies the share `tail` of the variance, at scale 1."""
        return spectrum.wavenumber(self._rho, tail, ndim)

    @classmethod
    def _unit_integral(cls, **shape: float) -> float:
        """Integrate ρ over all u ≥ 0."""
        rho = _rho_for_all_lags(cls)

        def integrand(u: float) -> float:
            return float(rho(np.array([u]), **shape)[0])

        pieces = [(0, 1)] if cls.compact else [(0, 1), (1, np.inf)]
        return sum(scipy.integrate.quad(integrand, *piece, limit=200)[0] for piece in pieces)

    def _integral(self) -> Quantity:
        if not self.shapes:
            return self.scale * float(self._unit_integral())
        unit_integrals = np.vectorize(self._unit_integral, otypes=[float])
        return self.scale * self._for_each_shape(unit_integrals)


def _extend_rho(family: type[CovarianceModel]) -> Callable[..., Array]:
    """Extend a family's ρ to all u. That of a compact family is defined only up to 1."""
    if not family.compact:
        return family.rho
    if family._is_cheap:  # xvario's polynomials are exactly 0 at 1
        return lambda u, **shape: family.rho(np.minimum(u, 1.0), **shape)
    return lambda u, **shape: np.where(u >= 1, 0.0, family.rho(np.minimum(u, 1.0), **shape))


# Tables are cached by function, so each family must keep the same one.
_rho_for_all_lags: Callable[..., Callable[..., Array]] = functools.cache(_extend_rho)


def _first_fall(rho: Callable[..., Array], /, **shape: Array) -> Array:
    """Find the u at which ρ first falls to exp(-3), for each shape; NaN if it never does."""
    columns = {name: np.asarray(value, float)[..., None] for name, value in shape.items()}

    def scan(log_start: Array, width: float, steps: int) -> tuple[Array, Array]:
        """Return where the first step with a fall starts, and whether any step has one."""
        with np.errstate(all="ignore"):
            lags = np.exp(log_start + width * np.arange(1, steps + 1))
            has_fallen = rho(lags, **columns) <= _CORRELATION_AT_RANGE
        ever_falls = has_fallen.any(axis=-1)
        has_fallen[..., -1] = True
        return log_start + width * has_fallen.argmax(axis=-1, keepdims=True), ever_falls

    size = np.broadcast_shapes((1,), *(column.shape for column in columns.values()))
    width = 2 * _LARGEST_LOG_RANGE / _FIRST_SCAN_STEPS
    log_start, ever_falls = scan(np.full(size, -_LARGEST_LOG_RANGE), width, _FIRST_SCAN_STEPS)
    for _ in range(_NARROWINGS):
        width /= _NARROWING_STEPS
        log_start = scan(log_start, width, _NARROWING_STEPS)[0]
    return np.where(ever_falls, np.exp(log_start[..., 0] + width / 2), np.nan)
