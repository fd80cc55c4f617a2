"""The built-in correlation functions. Each is written for u = h / scale."""

from typing import ClassVar

import numpy as np
import scipy

from xvario.models.family import CovarianceModel, Shape
from xvario.models.parameter import Quantity
from xvario.runtime.types import Array

Shapes = dict[str, Shape]
ShapeValue = float | Array  # a fit passes an array of trial values, which broadcasts against u

# Draws for simulation are capped near these, so that the rarest wavenumber is still finite.
_LEAST_BETA_DRAW = 1e-16
_LEAST_GAMMA_DRAW = 1e-17
_LARGEST_STABLE_DRAW = 1e16

_MATERN_VANISHES = 1e4  # from this u on, the correlation is 0 for every valid smoothness
_EXP_VANISHES = 700.0  # exp(-x) is about to underflow
_WHOLE_NUMBER = 1e-8  # an order this close to a whole number is taken for it


def _half_integer_matern(u: Array, smoothness: ShapeValue) -> Array:
    """Evaluate the closed form of the Matérn correlation for a smoothness of 0.5, 1.5 or 2.5."""
    if smoothness == 0.5:
        return np.exp(-u)
    if smoothness == 1.5:
        return (1 + u) * np.exp(-u)
    return (1 + u + u * u / 3) * np.exp(-u)


def _matern_density(k: Array, ndim: int, smoothness: float) -> Array:
    """Evaluate the Matérn spectral density at scale 1. It falls as (1 + k²)^-(ν + d/2)."""
    power = smoothness + ndim / 2
    return scipy.special.poch(smoothness, ndim / 2) / np.pi ** (ndim / 2) / (1 + k**2) ** power


def _matern_wavenumber(tail: Array, ndim: int, smoothness: float) -> Array:
    """Invert the tail of the Matérn spectrum, in which 1 / (1 + k²) is Beta(ν, d/2)."""
    beta_draw = np.maximum(scipy.special.betaincinv(smoothness, ndim / 2, tail), _LEAST_BETA_DRAW)
    return np.sqrt(1 / beta_draw - 1)


def _matern_rates(uniform: Array, smoothness: float) -> Array:
    """Draw the rates of the Gaussians that mix to a Matérn model: 1 / (4 g), g being Gamma(ν)."""
    gamma_draw = np.maximum(scipy.special.gammaincinv(smoothness, uniform[0]), _LEAST_GAMMA_DRAW)
    return 0.25 / gamma_draw


def positive_stable(index: float, angle: Array, wait: Array) -> Array:
    """Draw numbers whose Laplace transform is exp(-s^index), by Kanter's formula.

    `angle` and `wait` are uniform on (0, 1). They give its angle and its exponential variate.
    """
    if index == 1:
        return np.ones_like(angle)
    exponential_draw = -np.log(wait)
    ratio = np.sin((1 - index) * np.pi * angle) / exponential_draw
    factor = np.sin(index * np.pi * angle) / np.sin(np.pi * angle) ** (1 / index)
    return np.minimum(factor * ratio ** (1 / index - 1), _LARGEST_STABLE_DRAW)


class Exponential(CovarianceModel):
    """ρ(u) = exp(-u), in any dimension. The range is 3 scales.

    It rises linearly from the origin, so its fields are continuous but rough. It is a robust
    first choice. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Exponential(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.223, 0.05 ])
    """

    _is_cheap = True
    _known_range_factor = 3.0

    @staticmethod
    def rho(u: Array) -> Array:
        return np.exp(-u)

    def _unit_density(self, k: Array, ndim: int) -> Array:
        return _matern_density(k, ndim, 0.5)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        return _matern_wavenumber(tail, ndim, 0.5)

    def _gaussian_rates(self, uniform: Array) -> Array:
        return _matern_rates(uniform, 0.5)


class Gaussian(CovarianceModel):
    """ρ(u) = exp(-u²), in any dimension. The range is √3 scales.

    Its fields are infinitely smooth. Without a nugget it makes kriging ill-conditioned; `Matern`
    is the safer smooth model. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Gaussian(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.472, 0.05 ])
    """

    _is_cheap = True
    _known_range_factor = 3**0.5

    @staticmethod
    def rho(u: Array) -> Array:
        return np.exp(-(u * u))

    def _unit_density(self, k: Array, ndim: int) -> Array:
        return np.exp(-(k**2) / 4) / (4 * np.pi) ** (ndim / 2)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        return 2 * np.sqrt(scipy.special.gammainccinv(ndim / 2, tail))

    def _gaussian_rates(self, uniform: Array) -> Array:
        return np.ones_like(uniform[0])


class Stable(CovarianceModel):
    """ρ(u) = exp(-u^alpha), in any dimension.

    It runs from very rough fields through the exponential model to the Gaussian. Here u = h /
    scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    alpha : float or xarray.DataArray
        Above 0 and at most 2.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Stable(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.346, 0.05 ])
    """

    shapes: ClassVar[Shapes] = {"alpha": Shape(1.5, 0, 2, (0.2, 2.0))}

    @staticmethod
    def rho(u: Array, alpha: ShapeValue) -> Array:
        return np.exp(-(u**alpha))

    def _gaussian_rates(self, uniform: Array) -> Array:
        return positive_stable(self.alpha / 2, uniform[0], uniform[1])


class Matern(CovarianceModel):
    """ρ(u) = 2^(1-ν) / Γ(ν) u^ν K_ν(u), in any dimension.

    Its fields have as many derivatives as there are whole numbers below ν. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    smoothness : float or xarray.DataArray
        ν, above 0 and at most 50. 0.5 gives the exponential model.

    References
    ----------
    Matérn (1960), Spatial Variation, Statens skogsforskningsinstitut, report 49:5.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Matern(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.314, 0.05 ])
    """

    shapes: ClassVar[Shapes] = {"smoothness": Shape(1.5, 0, 50, (0.1, 30.0))}

    @staticmethod
    def rho(u: Array, smoothness: ShapeValue) -> Array:
        if np.ndim(smoothness) == 0 and smoothness in (0.5, 1.5, 2.5):
            return _half_integer_matern(u, smoothness)
        with np.errstate(all="ignore"):
            capped = np.minimum(u, _MATERN_VANISHES)
            # kve is K times exp(u), and the other factors are taken as one logarithm.
            logarithm = smoothness * np.log(capped / 2) - capped - scipy.special.gammaln(smoothness)
            value = 2 * np.exp(logarithm) * scipy.special.kve(smoothness, capped)
        overflows_near_origin = (u < 1) & ~np.isfinite(value) & (smoothness > 0)
        return np.where(overflows_near_origin, 1.0, np.minimum(value, 1.0))

    def _unit_density(self, k: Array, ndim: int) -> Array:
        return _matern_density(k, ndim, self.smoothness)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        return _matern_wavenumber(tail, ndim, self.smoothness)

    def _gaussian_rates(self, uniform: Array) -> Array:
        return _matern_rates(uniform, self.smoothness)


class Rational(CovarianceModel):
    """ρ(u) = (1 + u² / alpha)^-alpha, in any dimension.

    It is a mixture of Gaussian models: smooth, with a long tail. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    alpha : float or xarray.DataArray
        Above 0.04 and at most 1000. The smaller, the longer the tail.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Rational(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.173, 0.05 ])
    """

    shapes: ClassVar[Shapes] = {"alpha": Shape(1.0, 0.04, 1000, (0.25, 50.0))}

    @staticmethod
    def rho(u: Array, alpha: ShapeValue) -> Array:
        return np.exp(-alpha * np.log1p(u * u / alpha))

    def _gaussian_rates(self, uniform: Array) -> Array:
        return scipy.special.gammainccinv(self.alpha, uniform[0]) / self.alpha

    @classmethod
    def _unit_integral(cls, **shape: float) -> float:
        alpha = shape["alpha"]
        if not alpha > 0.5:  # the tail falls as u^(-2 alpha), too slowly to integrate
            return np.inf
        return np.sqrt(alpha) * scipy.special.beta(0.5, alpha - 0.5) / 2


class _Polynomial(CovarianceModel):
    """A family whose ρ is a polynomial up to the range, and exactly 0 there."""

    compact = True
    _is_cheap = True


class Linear(_Polynomial):
    """ρ(u) = 1 - u up to the range, in one dimension only.

    It suits transects and time. For an unbounded line use `Power`. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Linear(range=100).correlation([0, 50, 100]).round(3)
    array([1. , 0.5, 0. ])
    """

    max_dimension = 1

    @staticmethod
    def rho(u: Array) -> Array:
        return 1 - u


class Circular(CovarianceModel):
    """ρ(u) = (2 / π) (arccos u - u √(1 - u²)) up to the range, in up to two dimensions.

    It is the overlap of two discs, and is not valid on the sphere. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Circular(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.391, 0.   ])
    """

    compact = True
    max_dimension = 2

    @staticmethod
    def rho(u: Array) -> Array:
        return (np.arccos(u) - u * np.sqrt(1 - u * u)) / (np.pi / 2)


class Spherical(_Polynomial):
    """ρ(u) = 1 - 1.5 u + 0.5 u³ up to the range, in up to three dimensions.

    It is the overlap of two balls: rough fields, with no correlation at all beyond the range.
    Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.

    References
    ----------
    Webster and Oliver (2007), Geostatistics for Environmental Scientists, 2nd edition.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Spherical(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.312, 0.   ])
    """

    max_dimension = 3

    @staticmethod
    def rho(u: Array) -> Array:
        return 1 + u * (0.5 * u * u - 1.5)


class Cubic(_Polynomial):
    """ρ(u) = 1 - 7 u² + 8.75 u³ - 3.5 u⁵ + 0.75 u⁷ up to the range, in up to three dimensions.

    Its fields are smooth, with no correlation beyond the range. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.Cubic(range=100).correlation([0, 50, 100]).round(3)
    array([1.  , 0.24, 0.  ])
    """

    max_dimension = 3

    @staticmethod
    def rho(u: Array) -> Array:
        square = u * u
        return 1 + square * (u * (8.75 + square * (0.75 * square - 3.5)) - 7)


class SuperSpherical(CovarianceModel):
    """ρ(u) = 1 - I(u²; 1/2, nu + 1) up to the range, with I the incomplete beta function.

    It is the overlap of two balls in 2 nu + 1 dimensions, and valid up to that many. Here u = h /
    scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    nu : float or xarray.DataArray
        From 0 to 50. 1 gives the spherical model.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.SuperSpherical(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.312, 0.   ])
    """

    compact = True
    shapes: ClassVar[Shapes] = {"nu": Shape(1.0, -1e-12, 50, (0.01, 20.0))}

    @staticmethod
    def rho(u: Array, nu: ShapeValue) -> Array:
        return 1 - scipy.special.betainc(0.5, nu + 1, u * u)

    @property
    def max_dimension(self) -> Quantity:
        return 2 * self.nu + 1

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        return {"nu": (ndim - 1) / 2}


class HyperSpherical(CovarianceModel):
    """The overlap of two balls in `dim` dimensions: linear, circular, spherical, and so on.

    It is `SuperSpherical` with nu = (dim - 1) / 2, for data with more than three coordinates.
    Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    dim : float or xarray.DataArray
        From 1 to 100. A fit takes that of the data.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.HyperSpherical(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.312, 0.   ])
    """

    compact = True
    shapes: ClassVar[Shapes] = {"dim": Shape(3.0, 1 - 1e-12, 100)}

    @staticmethod
    def rho(u: Array, dim: ShapeValue) -> Array:
        return SuperSpherical.rho(u, (dim - 1) / 2)

    @property
    def max_dimension(self) -> Quantity:
        return self.dim

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        return {"dim": float(ndim)}


class JBessel(CovarianceModel):
    """ρ(u) = Γ(nu + 1) (2 / u)^nu J_nu(u), in up to 2 nu + 2 dimensions.

    The correlation swings below 0, a hole effect, as for patterns that repeat. Here u = h /
    scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    nu : float or xarray.DataArray
        Above -0.5 and at most 50. The larger, the weaker the swings.

    References
    ----------
    Müller, Schüler, Zech and Heße (2022), GSTools v1.3, Geosci. Model Dev. 15.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.JBessel(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.644, 0.05 ])
    """

    shapes: ClassVar[Shapes] = {"nu": Shape(1.0, -0.5, 50, (0.01, 20.0))}

    @staticmethod
    def rho(u: Array, nu: ShapeValue) -> Array:
        return scipy.special.hyp0f1(nu + 1, -(u * u) / 4)

    @property
    def max_dimension(self) -> Quantity:
        return 2 * self.nu + 2

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        return {"nu": ndim / 2 - 1}

    def _unit_density(self, k: Array, ndim: int) -> Array:
        power = self.nu - ndim / 2
        height = (
            scipy.special.gamma(self.nu + 1) * scipy.special.rgamma(power + 1) / np.pi ** (ndim / 2)
        )
        in_band = k < 1  # the spectrum holds no shorter waves
        base = np.where(in_band, 1 - k**2, 1.0)
        return np.where(in_band, height * base**power, 0.0)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        """Invert the tail of the spectrum, in which 1 - k² has a beta distribution."""
        beta_shape = max(self.nu - ndim / 2 + 1, 1e-9)  # it is 0 in the highest valid dimension
        return np.sqrt(1 - scipy.special.betaincinv(beta_shape, ndim / 2, tail))

    @classmethod
    def _unit_integral(cls, **shape: float) -> float:
        return np.sqrt(np.pi) * scipy.special.poch(shape["nu"] + 0.5, 0.5)


class TPLSimple(CovarianceModel):
    """ρ(u) = (1 - u)^nu up to the range, in up to 2 nu - 1 dimensions.

    It is a truncated power function: rough, with no correlation beyond the range. Here u = h /
    scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    nu : float or xarray.DataArray
        From 1 to 50.

    References
    ----------
    Wendland (1995), Advances in Computational Mathematics 4, 389-396.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.TPLSimple(range=100).correlation([0, 50, 100]).round(3)
    array([1.  , 0.25, 0.  ])
    """

    compact = True
    shapes: ClassVar[Shapes] = {"nu": Shape(2.0, 1 - 1e-12, 50, (1.0, 20.0))}

    @staticmethod
    def rho(u: Array, nu: ShapeValue) -> Array:
        return (1 - u) ** nu

    @property
    def max_dimension(self) -> Quantity:
        return 2 * self.nu - 1

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        return {"nu": (ndim + 1) / 2}


def _mixed_scales(x: Array, excess: ShapeValue) -> Array:
    """Evaluate excess E_(1 + excess)(x), where E is the generalised exponential integral.

    SciPy has E only for whole orders. So this starts from an order p in (0, 1], where E is an
    incomplete gamma function, and climbs by the recurrence p E_(p+1) = exp(-x) - x E_p.
    """
    is_origin = x == 0
    x = np.clip(x, 1e-300, _EXP_VANISHES)
    steps = np.ceil(np.asarray(excess) - _WHOLE_NUMBER).clip(1)
    order = np.minimum(excess - steps + 1, 1.0)
    is_first_order = order > 1 - _WHOLE_NUMBER
    rest = np.where(is_first_order, 0.5, 1 - order)  # the 0.5 is unused, and only avoids a pole
    fractional = x**-rest * scipy.special.gamma(rest) * scipy.special.gammaincc(rest, x)
    integral = np.where(is_first_order, scipy.special.exp1(x), fractional)
    for step in range(int(np.nanmax(steps, initial=1))):
        next_order = (np.exp(-x) - x * integral) / (order + step)
        integral = np.where(step < steps, next_order, integral)
    return np.where(is_origin, 1.0, np.clip(excess * integral, 0.0, 1.0))


_CUTOFF = Shape(0.0, 0, 1 - 1e-6)


class TPLStable(CovarianceModel):
    """A truncated power law: stable models of all scales from `cutoff` times `scale` to `scale`.

    Without a cutoff, ρ(u) = (2H / alpha) E_(1 + 2H / alpha)(u^alpha), with E the exponential
    integral. It suits media that are heterogeneous at many scales, and is valid in any dimension.
    Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    hurst : float or xarray.DataArray
        H, above 0 and at most 1. The variance grows with the scale as its power 2H.
    alpha : float or xarray.DataArray
        The exponent of the stable models, above 0.1 and at most 2.
    cutoff : float or xarray.DataArray
        The smallest scale over the largest, from 0 to below 1.

    References
    ----------
    Di Federico and Neuman (1997), Water Resources Research 33, 1075-1085.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.TPLStable(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.234, 0.05 ])
    """

    shapes: ClassVar[Shapes] = {
        "hurst": Shape(0.5, 0, 1, (0.05, 1.0)),
        "alpha": Shape(1.5, 0.1, 2, (0.3, 2.0)),
        "cutoff": _CUTOFF,
    }

    @staticmethod
    def rho(u: Array, hurst: ShapeValue, alpha: ShapeValue, cutoff: ShapeValue) -> Array:
        excess = 2 * hurst / alpha
        of_all_scales = _mixed_scales(u**alpha, excess)
        if not np.any(cutoff):
            return of_all_scales
        share_cut_off = cutoff ** (2 * hurst)
        u_at_cutoff = u / np.where(cutoff > 0, cutoff, 1.0)
        of_scales_cut_off = _mixed_scales(u_at_cutoff**alpha, excess)
        return (of_all_scales - share_cut_off * of_scales_cut_off) / (1 - share_cut_off)


class TPLGaussian(CovarianceModel):
    """`TPLStable` with alpha = 2: Gaussian models of all scales up to `scale`.

    With hurst = nu / 2 it is GSTools' ``Integral``. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    hurst, cutoff : float or xarray.DataArray
        As for `TPLStable`, but `hurst` may reach 10.

    References
    ----------
    Di Federico and Neuman (1997), Water Resources Research 33, 1075-1085.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.TPLGaussian(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.284, 0.05 ])
    """

    shapes: ClassVar[Shapes] = {"hurst": Shape(0.5, 0, 10, (0.05, 1.0)), "cutoff": _CUTOFF}

    @staticmethod
    def rho(u: Array, hurst: ShapeValue, cutoff: ShapeValue) -> Array:
        return TPLStable.rho(u, hurst, 2.0, cutoff)


class TPLExponential(CovarianceModel):
    """`TPLStable` with alpha = 1: exponential models of all scales up to `scale`.

    Its fields are rougher than those of the exponential model. Here u = h / scale.

    Parameters
    ----------
    range, scale, psill, nugget, anisotropy
        As for `CovarianceModel`.
    hurst, cutoff : float or xarray.DataArray
        As for `TPLStable`.

    References
    ----------
    Di Federico and Neuman (1997), Water Resources Research 33, 1075-1085.

    Examples
    --------
    >>> import xvario as xv
    >>> xv.TPLExponential(range=100).correlation([0, 50, 100]).round(3)
    array([1.   , 0.147, 0.05 ])
    """

    shapes: ClassVar[Shapes] = {"hurst": Shape(0.25, 0, 1, (0.05, 1.0)), "cutoff": _CUTOFF}

    @staticmethod
    def rho(u: Array, hurst: ShapeValue, cutoff: ShapeValue) -> Array:
        return TPLStable.rho(u, hurst, 1.0, cutoff)
