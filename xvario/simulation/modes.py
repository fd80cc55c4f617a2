"""A model as a sum of random waves (the randomization method), and of white noise.

    Z(s) = Σₖ √(2 vₖ) cos(2π (fₖ · s + φₖ))

has the model's covariance if the frequencies f are drawn from its spectrum and the phases φ are
uniform (Müller et al. 2022). The spectrum is cut into strata, with one wave in each, and vₖ is the
variance of stratum k.

Waves run over the columns (*space, time, scrambled place, scrambled time). A scrambled column is
a hash, so waves along it are uncorrelated from place to place: that is how a nugget enters a
product.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from xvario.geometry.space import Space
from xvario.models import spacetime, spectrum
from xvario.models.base import Model
from xvario.models.families import positive_stable
from xvario.models.family import CovarianceModel
from xvario.models.lasting import Lasting
from xvario.models.nonstationary import is_local
from xvario.models.parameter import Quantity
from xvario.models.spatial import Nugget, SpatialModel
from xvario.runtime.types import Array
from xvario.simulation.frequencies import (
    LOGITS,
    Dice,
    draw_frequencies,
    draw_shuffled_tails,
    draw_stratified_tails,
)
from xvario.simulation.local import Modulation, draw_modulation

# The columns that follow those of space.
TIME, SCRAMBLED_PLACE, SCRAMBLED_TIME = -3, -2, -1
_EXTRA_COLUMNS = 3

# Hashes lie in (0, 1). With up to this many cycles over that interval, two hashes are almost
# never within one wavelength of each other.
_SCRAMBLED_CYCLES = 2.0**22

# An axis of anisotropy that is shorter than this share of the longest is a zonal one.
_ZONAL_LENGTH = 1e-12

# The values of |n|² / 2, for a standard normal vector n, at which Gneiting's model is tabulated.
_GNEITING_RATES = np.geomspace(1e-3, 30, 28)


class Carrier(NamedTuple):
    """The factor cos 2π(time / period + phase), which turns a spatial term into a cycle."""

    period: float
    phase: float  # in cycles

    def at(self, time: Array) -> Array:
        return np.cos(2 * np.pi * (time / self.period + self.phase))


class Waves(NamedTuple):
    """The sum over waves of amplitude · cos 2π(frequency · position + phase)."""

    frequency: Array  # (column, wave), in cycles
    phase: Array  # (wave,), in cycles
    amplitude: Array  # (wave,)
    modulation: Modulation | None = None  # if given, it also sets the frequency in space
    carrier: Carrier | None = None


class Noise(NamedTuple):
    """White noise, drawn anew for each place if `in_space`, and for each time if `in_time`."""

    variance: Quantity
    in_space: bool
    in_time: bool
    key: Array
    carrier: Carrier | None = None


def terms(model: Model, space: Space, dice: Dice) -> Iterator[Waves | Noise]:
    """Draw independent terms whose covariances add up to the model's."""
    if isinstance(model, SpatialModel):
        yield from _nested_terms(model, "space", space, dice)
    elif isinstance(model, spacetime.SpaceTimeNested):
        for term in model.terms:
            if isinstance(term, SpatialModel):  # it is new in each step, as a nugget in time is
                term = spacetime.Separable(term, Nugget(1.0))
            yield from terms(term, space, dice)
    elif isinstance(model, Lasting) and model.period is not None:
        yield from _cycle_terms(model.space, model.period, space, dice)
    elif isinstance(model, spacetime.Gneiting):
        yield from _gneiting_terms(model, space.ndim, dice)
    elif isinstance(model, spacetime.Separable):
        yield from _product_terms(model, 1.0, space, dice)
    else:
        velocity = getattr(model, "velocity", 0.0)
        for role, part in model._parts().items():
            assert isinstance(part, SpatialModel)
            yield from _nested_terms(part, role, space, dice, velocity)
        if isinstance(model, spacetime.ProductSum):
            yield from _product_terms(model, model.k, space, dice)


def _cycle_terms(
    model: SpatialModel, period: float, space: Space, dice: Dice
) -> Iterator[Waves | Noise]:
    """Draw two independent fields, of which one is carried by a cosine and one by a sine."""
    for phase in (0.0, 0.25):
        for term in _nested_terms(model, "space", space, dice):
            yield term._replace(carrier=Carrier(period, phase))


def _nested_terms(
    model: SpatialModel, role: str, space: Space, dice: Dice, velocity: float = 0.0
) -> Iterator[Waves | Noise]:
    """Draw waves for each structure of a model, and noise for its nugget.

    `role` says what the model's lag is measured in: "space", "time", or "joint" for both, with
    time turned into distance by `velocity`.
    """
    for structure in model.structures:
        assert isinstance(structure, CovarianceModel)
        tails, shares = draw_stratified_tails(dice)
        if role == "space" and is_local(structure, space.radius > 0):
            # The modulation supplies both the frequencies and the partial sill.
            modulation = _draw_modulation(structure, space.ndim, tails, dice)
            no_frequency = np.zeros((space.ndim + _EXTRA_COLUMNS, dice.count))
            yield _with_random_phases(no_frequency, shares, dice, modulation)
        else:
            axes = _isotropic_axes(structure, role, space.ndim, velocity)
            frequency = draw_frequencies(structure, axes, tails, dice)
            yield _with_random_phases(frequency, structure.psill * shares, dice)
    yield Noise(model.nugget, in_space=role != "time", in_time=role != "space", key=dice.next_key())


def _with_random_phases(
    frequency: Array, variances: Array, dice: Dice, modulation: Modulation | None = None
) -> Waves:
    """Make waves that have these frequencies and variances, and uniform phases.

    The amplitudes are fixed, because random ones would add noise to each field's variogram.
    """
    phase = dice.uniform(1)[0]
    return Waves(frequency, phase, np.sqrt(2 * variances), modulation)


def _draw_modulation(structure: CovarianceModel, ndim: int, tails: Array, dice: Dice) -> Modulation:
    """Draw the waves of a structure whose parameters change from place to place."""
    waits, picks = dice.uniform(2)
    normals = dice.normal(ndim)
    rates = structure._gaussian_rates(np.array([tails, waits]))
    return draw_modulation(structure, rates, normals, picks)


def _isotropic_axes(structure: CovarianceModel, role: str, ndim: int, velocity: float) -> Array:
    """Build the matrix (axis, column) that maps a position to where the structure is isotropic.

    A zonal axis is left out, since the field is constant along it.
    """
    columns = np.eye(ndim + _EXTRA_COLUMNS)
    if role == "time":
        return columns[[TIME]]
    spatial_axes = columns[:ndim]
    if structure.anisotropy:
        stretch = structure.anisotropy.as_matrix(ndim)
        _, lengths, directions = np.linalg.svd(stretch, full_matrices=False)
        varies = lengths > _ZONAL_LENGTH * lengths[0]
        spatial_axes = (lengths[:, None] * directions)[varies] @ spatial_axes
    if role == "joint":
        return np.vstack([spatial_axes, velocity * columns[TIME]])
    return spatial_axes


class _Multiplicand(NamedTuple):
    """A structure of the spatial or temporal model in a product. None stands for the nugget."""

    structure: CovarianceModel | None
    sill: Quantity


def _factors(model: SpatialModel) -> Iterator[_Multiplicand]:
    """Yield each structure of a model with its partial sill, and last the nugget."""
    for structure in model.structures:
        assert isinstance(structure, CovarianceModel)
        yield _Multiplicand(structure, structure.psill)
    yield _Multiplicand(None, model.nugget)


def _product_terms(
    model: spacetime.SpaceTimeModel, weight: float, space: Space, dice: Dice
) -> Iterator[Waves | Noise]:
    """Draw terms for the covariance weight · Cs · Ct, multiplied out structure by structure."""
    for spatial in _factors(model.space):
        for temporal in _factors(model.time):
            if spatial.structure is None and temporal.structure is None:
                variance = weight * spatial.sill * temporal.sill
                yield Noise(variance, in_space=True, in_time=True, key=dice.next_key())
            else:
                yield _product_waves(spatial, temporal, weight, space, dice)


def _product_waves(
    spatial: _Multiplicand, temporal: _Multiplicand, weight: float, space: Space, dice: Dice
) -> Waves:
    """Draw waves whose covariance is `weight` times the product of two factors' covariances.

    The spectrum of a product is that of independent frequencies in space and in time. So only one
    factor is stratified, and the other's tail probabilities are shuffled against it.
    """
    stratified, shares = draw_stratified_tails(dice)
    shuffled = draw_shuffled_tails(dice)
    if spatial.structure is None:
        space_tails, time_tails = shuffled, stratified
    else:
        space_tails, time_tails = stratified, shuffled

    if spatial.structure is not None and is_local(spatial.structure, space.radius > 0):
        # The modulation supplies both the spatial frequencies and the spatial partial sill.
        modulation = _draw_modulation(spatial.structure, space.ndim, space_tails, dice)
        in_time = _factor_frequencies(temporal, "time", space.ndim, time_tails, dice)
        return _with_random_phases(in_time, weight * temporal.sill * shares, dice, modulation)

    in_space = _factor_frequencies(spatial, "space", space.ndim, space_tails, dice)
    in_time = _factor_frequencies(temporal, "time", space.ndim, time_tails, dice)
    variances = weight * spatial.sill * temporal.sill * shares
    return _with_random_phases(in_space + in_time, variances, dice)


def _factor_frequencies(
    factor: _Multiplicand, role: str, ndim: int, tails: Array, dice: Dice
) -> Array:
    """Draw frequencies (column, wave) for a factor. A nugget's run along a scrambled column."""
    if factor.structure is not None:
        axes = _isotropic_axes(factor.structure, role, ndim, velocity=0.0)
        return draw_frequencies(factor.structure, axes, tails, dice)
    column = SCRAMBLED_PLACE if role == "space" else SCRAMBLED_TIME
    frequency = np.zeros((ndim + _EXTRA_COLUMNS, dice.count))
    frequency[column] = _SCRAMBLED_CYCLES * dice.uniform(1)[0]
    return frequency


def _gneiting_terms(model: spacetime.Gneiting, ndim: int, dice: Dice) -> Iterator[Waves | Noise]:
    """Draw waves and noise for Gneiting's model, which is a mixture of Gaussian models in space.

    Each wave draws one of those models, and a normal vector n that gives its frequency in space.
    Its frequency in time then depends on the rate |n|² / 2 alone, and is read from a table.
    """
    angles, waits, tails = dice.uniform(3)
    mixing = positive_stable(model.alpha / 2, angles, waits)
    normals = dice.normal(ndim)

    log_rates = np.log((normals**2).sum(axis=0) / 2)
    rows = np.interp(log_rates, np.log(_GNEITING_RATES), np.arange(len(_GNEITING_RATES)))
    columns = np.interp(scipy.special.logit(tails), LOGITS, np.arange(len(LOGITS)))
    table = _gneiting_log_wavenumbers(model.time_alpha, model.interaction, ndim)
    log_wavenumbers = scipy.ndimage.map_coordinates(table, [rows, columns], order=1)

    radians = np.zeros((ndim + _EXTRA_COLUMNS, dice.count))
    radians[:ndim] = normals * np.sqrt(2 * mixing) / model.scale
    radians[TIME] = np.exp(log_wavenumbers) / model.time_scale
    variances = np.full(dice.count, model.psill / dice.count)
    yield _with_random_phases(radians / (2 * np.pi), variances, dice)
    yield Noise(model.nugget, in_space=True, in_time=True, key=dice.next_key())


@functools.lru_cache(maxsize=16)
def _gneiting_log_wavenumbers(time_alpha: float, interaction: float, ndim: int) -> Array:
    """Tabulate the log wavenumber in time of Gneiting's model, over (rate, logit of the tail)."""

    def correlation_in_time(rate: float, lag: Array) -> Array:
        psi = 1 + lag**time_alpha
        return psi ** (interaction * ndim / 2 - 1) * np.exp(-rate * (psi**interaction - 1))

    tails = scipy.special.expit(LOGITS)
    wavenumbers = [
        spectrum.wavenumber(functools.partial(correlation_in_time, rate), tails, 1)
        for rate in _GNEITING_RATES
    ]
    return np.log(wavenumbers)
