"""The built-in correlation functions. Each is written for u = h / scale."""

from typing import ClassVar

import numpy as np
import scipy

from xvario.models.family import CovarianceModel, Shape
from xvario.models.value import Parameter
from xvario.runtime.types import Array, Numeric

Shapes = dict[str, Shape]


def _matern_density(k: Array, ndim: int, smoothness: float) -> Array:
    power = smoothness + ndim / 2
    return scipy.special.poch(smoothness, ndim / 2) / np.pi ** (ndim / 2) / (1 + k**2) ** power


def _matern_wavenumber(tail: Array, ndim: int, smoothness: float) -> Array:
    share = np.maximum(scipy.special.betaincinv(smoothness, ndim / 2, tail), 1e-16)
    return np.sqrt(1 / share - 1)


class Exponential(CovarianceModel):
    """exp(-u), in any dimension. The range is 3 scales."""

    _is_cheap = True
    _known_range_factor = 3.0

    @staticmethod
    def rho(u: Array) -> Array:
        return np.exp(-u)

    def _unit_density(self, k: Array, ndim: int) -> Array:
        return _matern_density(k, ndim, 0.5)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        return _matern_wavenumber(tail, ndim, 0.5)


class Gaussian(CovarianceModel):
    """exp(-u²), in any dimension. Without a nugget it makes kriging ill-conditioned."""

    _is_cheap = True
    _known_range_factor = 3**0.5

    @staticmethod
    def rho(u: Array) -> Array:
        return np.exp(-(u * u))

    def _unit_density(self, k: Array, ndim: int) -> Array:
        return np.exp(-(k**2) / 4) / (4 * np.pi) ** (ndim / 2)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        return 2 * np.sqrt(scipy.special.gammainccinv(ndim / 2, tail))


class Stable(CovarianceModel):
    """exp(-u^alpha), with 0 < alpha <= 2, in any dimension."""

    shapes: ClassVar[Shapes] = {"alpha": Shape(1.5, 0, 2, (0.2, 2.0))}

    @staticmethod
    def rho(u: Array, alpha: Numeric) -> Array:
        return np.exp(-(u**alpha))


class Matern(CovarianceModel):
    """2^(1-ν) / Γ(ν) u^ν K_ν(u), with ν the `smoothness`, in any dimension."""

    shapes: ClassVar[Shapes] = {"smoothness": Shape(1.5, 0, 50, (0.1, 30.0))}

    @staticmethod
    def rho(u: Array, smoothness: Numeric) -> Array:
        if np.ndim(smoothness) == 0 and smoothness in (0.5, 1.5, 2.5):
            return (1 + (smoothness > 1) * u + (smoothness > 2) * u * u / 3) * np.exp(-u)
        with np.errstate(all="ignore"):
            near = np.minimum(u, 1e4)
            logarithm = smoothness * np.log(near / 2) - near - scipy.special.gammaln(smoothness)
            value = 2 * np.exp(logarithm) * scipy.special.kve(smoothness, near)
        return np.where(
            (u < 1) & ~np.isfinite(value) & (smoothness > 0), 1.0, np.minimum(value, 1.0)
        )

    def _unit_density(self, k: Array, ndim: int) -> Array:
        return _matern_density(k, ndim, self.smoothness)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        return _matern_wavenumber(tail, ndim, self.smoothness)


class Rational(CovarianceModel):
    """(1 + u² / alpha)^-alpha, in any dimension."""

    shapes: ClassVar[Shapes] = {"alpha": Shape(1.0, 0.04, 1000, (0.25, 50.0))}

    @staticmethod
    def rho(u: Array, alpha: Numeric) -> Array:
        return np.exp(-alpha * np.log1p(u * u / alpha))

    @classmethod
    def _unit_integral(cls, **shape: float) -> float:
        alpha = shape["alpha"]
        return np.sqrt(alpha) * scipy.special.beta(0.5, alpha - 0.5) / 2 if alpha > 0.5 else np.inf


class _Polynomial(CovarianceModel):
    compact = True
    _is_cheap = True


class Linear(_Polynomial):
    """1 - u up to the range, in one dimension only. For an unbounded line use `Power`."""

    max_dimension = 1

    @staticmethod
    def rho(u: Array) -> Array:
        return 1 - u


class Circular(CovarianceModel):
    """(2 / π) (arccos u - u √(1 - u²)) up to the range, in up to two dimensions."""

    compact = True
    max_dimension = 2

    @staticmethod
    def rho(u: Array) -> Array:
        return (np.arccos(u) - u * np.sqrt(1 - u * u)) / (np.pi / 2)


class Spherical(_Polynomial):
    """1 - 1.5 u + 0.5 u³ up to the range, in up to three dimensions."""

    max_dimension = 3

    @staticmethod
    def rho(u: Array) -> Array:
        return 1 + u * (0.5 * u * u - 1.5)


class Cubic(_Polynomial):
    """1 - 7 u² + 8.75 u³ - 3.5 u⁵ + 0.75 u⁷ up to the range, in up to three dimensions."""

    max_dimension = 3

    @staticmethod
    def rho(u: Array) -> Array:
        square = u * u
        return 1 + square * (u * (8.75 + square * (0.75 * square - 3.5)) - 7)


class SuperSpherical(CovarianceModel):
    """The overlap of two balls in 2 nu + 1 dimensions, and valid up to that many."""

    compact = True
    shapes: ClassVar[Shapes] = {"nu": Shape(1.0, -1e-12, 50, (0.01, 20.0))}

    @staticmethod
    def rho(u: Array, nu: Numeric) -> Array:
        return 1 - scipy.special.betainc(0.5, nu + 1, u * u)

    @property
    def max_dimension(self) -> Parameter:
        return 2 * self.nu + 1

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        return {"nu": (ndim - 1) / 2}


class HyperSpherical(CovarianceModel):
    """The overlap of two balls in `dim` dimensions: linear, circular, spherical, and so on."""

    compact = True
    shapes: ClassVar[Shapes] = {"dim": Shape(3.0, 1 - 1e-12, 100)}

    @staticmethod
    def rho(u: Array, dim: Numeric) -> Array:
        return SuperSpherical.rho(u, (dim - 1) / 2)

    @property
    def max_dimension(self) -> Parameter:
        return self.dim

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        return {"dim": float(ndim)}


class JBessel(CovarianceModel):
    """Γ(nu + 1) (2 / u)^nu J_nu(u), a hole effect, in up to 2 nu + 2 dimensions."""

    shapes: ClassVar[Shapes] = {"nu": Shape(1.0, -0.5, 50, (0.01, 20.0))}

    @staticmethod
    def rho(u: Array, nu: Numeric) -> Array:
        return scipy.special.hyp0f1(nu + 1, -(u * u) / 4)

    @property
    def max_dimension(self) -> Parameter:
        return 2 * self.nu + 2

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        return {"nu": ndim / 2 - 1}

    def _unit_density(self, k: Array, ndim: int) -> Array:
        power = self.nu - ndim / 2
        height = (
            scipy.special.gamma(self.nu + 1) * scipy.special.rgamma(power + 1) / np.pi ** (ndim / 2)
        )
        return np.where(k < 1, height * np.where(k < 1, 1 - k**2, 1.0) ** power, 0.0)

    def _wavenumber(self, tail: Array, ndim: int) -> Array:
        width = max(self.nu - ndim / 2 + 1, 1e-9)
        return np.sqrt(1 - scipy.special.betaincinv(width, ndim / 2, tail))

    @classmethod
    def _unit_integral(cls, **shape: float) -> float:
        return np.sqrt(np.pi) * scipy.special.poch(shape["nu"] + 0.5, 0.5)


class TPLSimple(CovarianceModel):
    """(1 - u)^nu up to the range, in up to 2 nu - 1 dimensions."""

    compact = True
    shapes: ClassVar[Shapes] = {"nu": Shape(2.0, 1 - 1e-12, 50, (1.0, 20.0))}

    @staticmethod
    def rho(u: Array, nu: Numeric) -> Array:
        return (1 - u) ** nu

    @property
    def max_dimension(self) -> Parameter:
        return 2 * self.nu - 1

    @classmethod
    def _least_shape(cls, ndim: int) -> dict[str, float]:
        return {"nu": (ndim + 1) / 2}


def _mixed_scales(x: Array, excess: Numeric) -> Array:
    """excess E_(1 + excess)(x), by the recurrence p E_(p+1) = exp(-x) - x E_p from p in (0, 1]."""
    zero, x = x == 0, np.clip(x, 1e-300, 700.0)
    steps = np.ceil(np.asarray(excess) - 1e-8).clip(1)
    order = np.minimum(excess - steps + 1, 1.0)
    is_whole = order > 1 - 1e-8
    rest = np.where(is_whole, 0.5, 1 - order)
    fractional = x**-rest * scipy.special.gamma(rest) * scipy.special.gammaincc(rest, x)
    integral = np.where(is_whole, scipy.special.exp1(x), fractional)
    for step in range(int(np.nanmax(steps, initial=1))):
        integral = np.where(step < steps, (np.exp(-x) - x * integral) / (order + step), integral)
    return np.where(zero, 1.0, np.clip(excess * integral, 0.0, 1.0))


_CUTOFF = Shape(0.0, 0, 1 - 1e-6)


class TPLStable(CovarianceModel):
    """A truncated power law: stable models of all scales from `cutoff` times `scale` to `scale`.

    Without a cutoff it is (2H / alpha) E_(1 + 2H / alpha)(u^alpha), with H the `hurst` exponent.
    It is valid in any dimension.
    """

    shapes: ClassVar[Shapes] = {
        "hurst": Shape(0.5, 0, 1, (0.05, 1.0)),
        "alpha": Shape(1.5, 0.1, 2, (0.3, 2.0)),
        "cutoff": _CUTOFF,
    }

    @staticmethod
    def rho(u: Array, hurst: Numeric, alpha: Numeric, cutoff: Numeric) -> Array:
        whole = _mixed_scales(u**alpha, 2 * hurst / alpha)
        if not np.any(cutoff):
            return whole
        share = cutoff ** (2 * hurst)
        small = _mixed_scales((u / np.where(cutoff > 0, cutoff, 1.0)) ** alpha, 2 * hurst / alpha)
        return (whole - share * small) / (1 - share)


class TPLGaussian(CovarianceModel):
    """`TPLStable` with alpha = 2. With hurst = nu / 2 it is GSTools' ``Integral``."""

    shapes: ClassVar[Shapes] = {"hurst": Shape(0.5, 0, 10, (0.05, 1.0)), "cutoff": _CUTOFF}

    @staticmethod
    def rho(u: Array, hurst: Numeric, cutoff: Numeric) -> Array:
        return TPLStable.rho(u, hurst, 2.0, cutoff)


class TPLExponential(CovarianceModel):
    """`TPLStable` with alpha = 1."""

    shapes: ClassVar[Shapes] = {"hurst": Shape(0.25, 0, 1, (0.05, 1.0)), "cutoff": _CUTOFF}

    @staticmethod
    def rho(u: Array, hurst: Numeric, cutoff: Numeric) -> Array:
        return TPLStable.rho(u, hurst, 1.0, cutoff)
