"""Bounds from replicates of the data. They are one more kept dimension, so pairs are found once.

Each replicate gives an estimate γ*, and q₋ and q₊ are the (1 ∓ level) / 2 quantiles over them:

    monte_carlo   the data plus noise          q₋(γ*) to q₊(γ*)
    simulation    fields drawn from a model    γ̂ / q₊(r) to γ̂ / q₋(r), where r = γ* / mean(γ*)
    bootstrap     blocks of steps, resampled   q₋(γ*) to q₊(γ*), at a level raised for few blocks
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy
import xarray as xr

from xvario.fitting.fit import fit
from xvario.geometry.space import Sphere
from xvario.inputs.field import Companion, Field, chunked, elementwise
from xvario.inputs.metadata import recorded_space
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.steps import StepParameters
from xvario.runtime import hashing
from xvario.runtime.chunks import fit_chunks, is_lazy
from xvario.runtime.errors import listing, warn, whole_number
from xvario.runtime.execution import compute
from xvario.runtime.types import Array
from xvario.simulation.generator import FieldGenerator
from xvario.simulation.graph import Ensemble
from xvario.simulation.unconditional import MODES
from xvario.variogram.estimators.means import MeanOfTerms
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.paired_data import PairedData

Interval = tuple[xr.DataArray, xr.DataArray]

_REPLICATE = "replicate"

# A block of replicates has at most so many values. The data are cut small enough for it to hold
# several replicates, which then share one search for pairs.
_VALUES_PER_BLOCK = 2_000_000
_LEAST_REPLICATES_PER_BLOCK = 8

# With fewer blocks than this, the resampled series hardly differ.
_FEWEST_BOOTSTRAP_BLOCKS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawSource:
    """What every method starts from: the pairs, and their `empirical` variogram by `statistic`.

    `count` is the number of replicates, and `level` the probability between the bounds.
    """

    paired: PairedData
    statistic: Statistic
    empirical: xr.Dataset
    level: float
    count: int
    seed: int

    @property
    def field(self) -> Field:
        return self.paired.fields[0]

    def chunks(self, values: xr.Variable) -> dict[Hashable, tuple[int, ...]]:
        """Choose chunks for the replicates of `values`, along ``replicate`` and their dimensions.

        Replicates are made block by block even of data in memory, since there are so many. They
        come in two chunks or more, so that threads can share the work.
        """
        longest_chunks = [
            max(values.chunksizes.get(dim, [size])) for dim, size in values.sizes.items()
        ]
        data_chunks = fit_chunks(
            values.shape, longest_chunks, _VALUES_PER_BLOCK / _LEAST_REPLICATES_PER_BLOCK
        )
        values_in_data_block = math.prod(max(chunks) for chunks in data_chunks)
        (replicate_chunks,) = fit_chunks(
            [self.count], [math.ceil(self.count / 2)], _VALUES_PER_BLOCK / values_in_data_block
        )
        return {_REPLICATE: replicate_chunks, **dict(zip(values.dims, data_chunks, strict=True))}

    @property
    def variable(self) -> LatentVariable:
        return self.paired.variables[0]

    def measure(self, replicates: LatentVariable) -> xr.DataArray:
        """Estimate the semivariance of each of the replicates, with the pairs of the data.

        The result is lazy only if the data are, and then has one chunk along ``replicate``.
        """
        estimates = self.paired.replicated(replicates).measure(self.statistic)["semivariance"]
        estimates = estimates.copy(data=estimates.variable.chunk({_REPLICATE: -1}).data)
        return estimates if self.field.is_lazy else compute("replicates", estimates)


def _quantiles(replicates: xr.DataArray, level: float) -> Interval:
    """Find the central interval that holds the share `level` of the replicates."""
    lower = replicates.quantile(0.5 - level / 2, _REPLICATE, skipna=False)
    upper = replicates.quantile(0.5 + level / 2, _REPLICATE, skipna=False)
    return lower.drop_vars("quantile"), upper.drop_vars("quantile")


def monte_carlo(
    draws: DrawSource, errors: Mapping[str, Companion | None], correct: bool
) -> Interval:
    """Find bounds by adding random observation errors to the data, again and again.

    `errors` holds the arguments of `bounds` that can describe them, of which one must be given.
    Noise lifts the semivariance; `correct` centres the replicates on the estimate again.
    """
    given = {name: value for name, value in errors.items() if value is not None}
    if len(given) != 1:
        raise ValueError(f"method='monte_carlo' needs exactly one of {listing(errors)}.")
    argument, value = given.popitem()
    field = draws.field
    error_size = _error_size(field, argument, value)

    # The noise is a hash of each value's position along every dimension, whatever the chunks.
    chunks = draws.chunks(field.values)
    sizes: dict[Hashable, int] = {_REPLICATE: draws.count}
    for dim in (*field.kept, *field.locations.dims):
        sizes[dim] = field.values.sizes[dim]
    positions = [chunked(xr.Variable(dim, np.arange(size)), chunks) for dim, size in sizes.items()]
    noise = elementwise(_noise, *positions, seed=draws.seed, is_uniform=argument == "error_bounds")

    estimates = draws.measure(draws.variable.with_observed(noise * error_size + field.values))
    if correct:
        departures = estimates - estimates.mean(_REPLICATE, skipna=False)
        estimates = departures + draws.empirical["semivariance"]
    return _quantiles(estimates, draws.level)


def _error_size(field: Field, argument: str, value: Companion) -> xr.Variable:
    """Read the size of each observation's error: its half-width, or its standard deviation.

    The standard error of the mean of n observations is 1 / √n of their standard deviation.
    """
    size = field.companion(argument, value)
    if not is_lazy(size):
        is_wrong = size < 0
        if not field.is_lazy:  # the gaps of lazy data are not known yet
            is_wrong = (is_wrong | size.isnull()) & field.values.notnull()
        if is_wrong.any():
            raise ValueError(f"{argument} must be zero or positive wherever there is a value.")
    if argument == "standard_error":
        return size * field.values.count(field.locations.dims) ** 0.5
    return size


def _noise(*positions: Array, seed: int, is_uniform: bool) -> Array:
    """Hash positions into noise that is uniform on (-1, 1), or else standard normal."""
    if is_uniform:
        return 2 * hashing.uniform(seed, *positions) - 1
    return hashing.normal(seed, *positions)


def _fit_for_simulation(empirical: xr.Dataset, family: str | None) -> Model:
    """Fit the model to draw from. On the sphere it is fitted to the mean of all directions."""
    if isinstance(recorded_space(empirical), Sphere) and "azimuth" in empirical.dims:
        empirical = empirical.mean("azimuth", keep_attrs=True)
    return fit(empirical, family)


def simulation(draws: DrawSource, model: Model | str | None) -> Interval:
    """Find bounds by a parametric bootstrap, from a model or from the name of one to fit.

    Fields are drawn at the data's locations, with the data's gaps. The ratio of the real estimate
    to the truth is taken to vary as that of the simulated estimates to their mean does.
    """
    paired = draws.paired
    field = paired.layout.field
    if paired.classes.metric:
        raise ValueError("method='simulation' needs the default metric.")
    if not isinstance(model, Model):
        model = _fit_for_simulation(draws.empirical, model)
    model._require_sill("method='simulation'")
    model._check_space(field.locations.space)
    if not isinstance(model, SpaceTimeModel) and _combines_time_steps(paired, field):
        warn(
            "method='simulation' draws time steps independently, so its bounds are too narrow if "
            "the series are autocorrelated. Use method='bootstrap', or a space-time model."
        )
    simulated = _simulated_values(draws, field, model).where(field.values.notnull())
    # The simulated values are in transformed units already, and have no known mean to take off.
    estimates = draws.measure(draws.variable.with_residuals(simulated))
    mean = estimates.mean(_REPLICATE, skipna=False)
    low_ratio, high_ratio = _quantiles(estimates / mean.where(mean > 0), draws.level)
    estimate = draws.empirical["semivariance"]
    return estimate / high_ratio, estimate / low_ratio


def _combines_time_steps(paired: PairedData, field: Field) -> bool:
    """Tell whether one variogram takes in several time steps, by pooling or by time lags."""
    if not field.time:
        return False
    dims = paired.layout.dims
    time_dims = field.dataset.variables[field.time].dims
    return any(dim in time_dims for dim in (*dims.pooled, *dims.steps))


def _simulated_values(draws: DrawSource, field: Field, model: Model) -> xr.Variable:
    """Draw lazy replicates of a Gaussian field at the places, and any times, of the observations.

    Along a dimension that the model does not span, every index gets an independent field.
    """
    space = field.locations.space
    time = None
    position_dims = field.locations.dims
    if isinstance(model, SpaceTimeModel):
        stamps = field.dataset.variables[field.time]
        time = model._clock(stamps).labelled(stamps)
        position_dims = tuple(dict.fromkeys((*stamps.dims, *position_dims)))
    steps = {dim: size for dim, size in field.values.sizes.items() if dim not in position_dims}
    ensemble = Ensemble(
        generator=FieldGenerator(model=model, space=space, seed=draws.seed, modes=MODES),
        members=None,
        steps={_REPLICATE: draws.count, **steps},
        parameters=StepParameters.of(model, field.dataset, space, position_dims),
        lazy=True,
    )
    only_component = xr.Variable((), 0)
    chunks = draws.chunks(field.values)
    return ensemble.draw(field.locations.coordinates, time, only_component, position_dims, chunks)


def bootstrap(draws: DrawSource, block_length: int | None) -> Interval:
    """Find bounds by a circular block bootstrap of the pooled steps.

    Time is resampled if it is pooled, and otherwise the first pooled dimension. Blocks of
    consecutive steps stay together, which keeps their autocorrelation.
    """
    paired = draws.paired
    field = draws.field
    pooled = paired.layout.dims.pooled
    if not pooled:
        raise ValueError("method='bootstrap' resamples series, so it needs pool=.")
    if paired.axes.time_lags:
        raise ValueError(
            "method='bootstrap' reorders the steps, so it needs pool=, and no time_lags."
        )
    time_dims = field.dataset.variables[field.time].dims if field.time else ()
    pooled_times = [dim for dim in pooled if dim in time_dims]
    dim = pooled_times[0] if pooled_times else pooled[0]
    steps = field.values.sizes[dim]
    if block_length is None:
        block_length = round(steps**0.5)
    block_length = whole_number("block_length", block_length)
    if steps < _FEWEST_BOOTSTRAP_BLOCKS * block_length:
        raise ValueError(
            f"{steps} steps make too few blocks of block_length={block_length}. Three are needed."
        )
    order = np.argsort(field.dataset[field.time].values) if pooled_times else np.arange(steps)
    picks = order[_circular_blocks(draws, steps, block_length)]
    if isinstance(draws.statistic, MeanOfTerms):
        estimates = _from_resampled_sums(paired, draws.statistic, dim, picks)
    else:
        estimates = _from_resampled_values(draws, dim, picks)
    return _quantiles(estimates, _widened_level(draws.level, blocks=steps / block_length))


def _widened_level(level: float, blocks: float) -> float:
    """Raise the level so that a bootstrap of few blocks gives an interval as wide as Student's.

    The quantiles of a bootstrap act like normal ones, with a variance that divides by the number
    of blocks. Student's interval has heavier tails, and divides by one less.
    """
    student_quantile = scipy.special.stdtrit(blocks - 1, 0.5 + level / 2)
    return 2 * scipy.special.ndtr(student_quantile * np.sqrt(blocks / (blocks - 1))) - 1


def _circular_blocks(draws: DrawSource, steps: int, length: int) -> Array:
    """Draw positions (replicate, step) in runs of `length` that start at random and wrap round."""
    replicates = np.arange(draws.count)[:, None]
    blocks = np.arange(math.ceil(steps / length))
    starts = (hashing.uniform(draws.seed, replicates, blocks) * steps).astype(int)
    runs = starts[..., None] + np.arange(length)
    return runs.reshape(draws.count, -1)[:, :steps] % steps


def _from_resampled_values(draws: DrawSource, dim: Hashable, picks: Array) -> xr.DataArray:
    """Estimate each replicate from a copy of the steps along `dim` that its row of `picks` names.

    The transform, the mean and the drift are applied once, before the steps are copied.
    """
    field = draws.field
    chunks = {**draws.chunks(field.values), dim: (field.values.sizes[dim],)}
    values = chunked(draws.paired.paired_values(draws.variable), chunks)
    copies = xr.Variable.concat([values[{dim: steps}] for steps in picks], _REPLICATE)
    without_drift = replace(draws.variable.with_residuals(copies), drift_columns=[])
    return draws.measure(without_drift)


def _from_resampled_sums(
    paired: PairedData, statistic: MeanOfTerms, dim: Hashable, picks: Array
) -> xr.DataArray:
    """Estimate each replicate from the sums of the steps along `dim` that its row of `picks` names.

    Sums over pairs add up, so each step is measured only once, and counts as often as it is picked.
    """
    dims = paired.layout.dims
    still_pooled = tuple(other for other in dims.pooled if other != dim)
    step_by_step = replace(dims, groups=(*dims.groups, dim), pooled=still_pooled)
    unpooled = replace(paired, layout=replace(paired.layout, dims=step_by_step))
    per_step = unpooled.measure(MeanOfTerms("term", _mean_term, term=statistic.term))
    sums_per_step = (per_step["semivariance"] * per_step["pairs"]).fillna(0.0)

    counts = [np.bincount(steps, minlength=len(steps)) for steps in picks]
    times_picked = xr.DataArray(counts, dims=(_REPLICATE, dim)).astype(float)
    pairs = xr.dot(times_picked, per_step["pairs"], dim=[dim])
    sums = xr.dot(times_picked, sums_per_step, dim=[dim])
    pairs = pairs.where(pairs > 0)
    return cast(xr.DataArray, statistic.formula(sums / pairs, pairs))


def _mean_term(mean: Array, count: Array) -> Array:
    """Serve as the formula of a statistic that reports the mean of its terms as it is."""
    return mean
