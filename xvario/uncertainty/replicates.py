"""Bounds from replicates of the data. They are one more kept dimension, so pairs are found once.

Each replicate gives an estimate γ*, and q₋ and q₊ are the (1 ∓ level) / 2 quantiles over them:

    monte_carlo   the data plus noise          q₋(γ*) to q₊(γ*)
    simulation    fields drawn from a model    γ̂ / q₊(r) to γ̂ / q₋(r), where r = γ* / mean(γ*)
    bootstrap     blocks of steps, resampled   q₋(γ*) to q₊(γ*), at a level raised for few blocks
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy
import xarray as xr

from xvario.fitting.fit import fit
from xvario.geometry.space import Sphere
from xvario.inputs.field import Companion, Field, chunked, elementwise
from xvario.inputs.metadata import recorded_space
from xvario.inputs.times import Clock
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.spacetime import SpaceTimeModel
from xvario.models.steps import StepParameters
from xvario.runtime import hashing
from xvario.runtime.chunks import fit_chunks, is_lazy
from xvario.runtime.errors import listing, warn, whole_number
from xvario.runtime.execution import compute
from xvario.runtime.types import Array, Numeric
from xvario.simulation.generator import FieldGenerator
from xvario.simulation.graph import Ensemble
from xvario.simulation.unconditional import MODES
from xvario.variogram.estimators.means import MeanOfTerms
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.paired_data import PairedData

Interval = tuple[xr.DataArray, xr.DataArray]

_REPLICATE = "replicate"
_VALUES_PER_BLOCK = 2_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Draws:
    """What every method starts from: the pairs, their estimate and the replicates wanted."""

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
        """Replicates are made block by block even of data in memory, since there are so many."""
        wanted = [max(values.chunksizes.get(dim, [size])) for dim, size in values.sizes.items()]
        own = fit_chunks(values.shape, wanted, _VALUES_PER_BLOCK / 8)
        (along,) = fit_chunks(
            [self.count], [-(-self.count // 2)], _VALUES_PER_BLOCK / math.prod(map(max, own))
        )
        return {_REPLICATE: along, **dict(zip(values.dims, own, strict=True))}

    @property
    def variable(self) -> LatentVariable:
        return self.paired.variables[0]

    def measure(self, replicates: LatentVariable) -> xr.DataArray:
        found = self.paired.replicated(replicates).measure(self.statistic)["semivariance"]
        whole = found.copy(data=found.variable.chunk({_REPLICATE: -1}).data)
        return whole if self.field.is_lazy else compute("replicates", whole)


def _quantiles(replicates: xr.DataArray, level: float) -> Interval:
    lower, upper = (
        replicates.quantile(0.5 + side * level / 2, _REPLICATE, skipna=False).drop_vars("quantile")
        for side in (-1, 1)
    )
    return lower, upper


def monte_carlo(draws: Draws, errors: Mapping[str, Companion | None], correct: bool) -> Interval:
    given = [(name, value) for name, value in errors.items() if value is not None]
    if len(given) != 1:
        raise ValueError(f"method='monte_carlo' needs exactly one of {listing(errors)}.")
    (kind, value), field = given[0], draws.field
    size = field.companion(kind, value)
    if not is_lazy(size):
        wrong = size < 0 if field.is_lazy else ~(size >= 0) & field.values.notnull()
        if wrong.any():
            raise ValueError(f"{kind} must be zero or positive wherever there is a value.")
    if kind == "standard_error":
        size = size * field.values.count(field.locations.dims) ** 0.5
    chunks = draws.chunks(field.values)
    sizes = {
        _REPLICATE: draws.count,
        **{dim: field.values.sizes[dim] for dim in (*field.kept, *field.locations.dims)},
    }
    keys = [chunked(xr.Variable(dim, np.arange(n)), chunks) for dim, n in sizes.items()]
    noise = elementwise(_noise, *keys, seed=draws.seed, is_uniform=kind == "error_bounds")
    found = draws.measure(draws.variable.with_observed(noise * size + field.values))
    if correct:
        found = found - found.mean(_REPLICATE, skipna=False) + draws.empirical["semivariance"]
    return _quantiles(found, draws.level)


def _noise(*keys: Array, seed: int, is_uniform: bool) -> Array:
    return 2 * hashing.uniform(seed, *keys) - 1 if is_uniform else hashing.normal(seed, *keys)


def _fitted(empirical: xr.Dataset, family: str | None) -> Model:
    if isinstance(recorded_space(empirical), Sphere) and "azimuth" in empirical.dims:
        empirical = empirical.mean("azimuth", keep_attrs=True)
    return fit(empirical, family)


def simulation(draws: Draws, model: Model | str | None) -> Interval:
    """The ratio of the estimate to the truth is taken to vary as it does in simulations."""
    paired = draws.paired
    field = paired.layout.field
    if paired.classes.metric:
        raise ValueError("method='simulation' needs the default metric.")
    model = model if isinstance(model, Model) else _fitted(draws.empirical, model)
    model._require_sill("method='simulation'")
    model._check_space(field.locations.space)
    time, places, dims = None, field.locations.dims, paired.layout.dims
    if isinstance(model, SpaceTimeModel):
        stamps = field.dataset.variables[field.time]
        time = Clock.of(stamps).in_unit(model.time_unit).labelled(stamps)
        places = tuple(dict.fromkeys((*stamps.dims, *places)))
    elif field.time and {*field.dataset.variables[field.time].dims} & {*dims.pooled, *dims.steps}:
        warn(
            "method='simulation' draws time steps independently, so its bounds are too narrow if "
            "the series are autocorrelated. Use method='bootstrap', or a space-time model."
        )
    steps = {
        _REPLICATE: draws.count,
        **{dim: n for dim, n in field.values.sizes.items() if dim not in places},
    }
    generator = FieldGenerator(
        model=model, space=field.locations.space, seed=draws.seed, modes=MODES
    )
    parameters = StepParameters.of(model, field.dataset, field.locations.space, places)
    ensemble = Ensemble(
        generator=generator, members=None, steps=steps, parameters=parameters, lazy=True
    )
    values = ensemble.draw(
        field.locations.coordinates, time, xr.Variable((), 0), places, draws.chunks(field.values)
    )
    found = draws.measure(draws.variable.with_residuals(values.where(field.values.notnull())))
    mean = found.mean(_REPLICATE, skipna=False)
    low, high = _quantiles(found / mean.where(mean > 0), draws.level)
    return draws.empirical["semivariance"] / high, draws.empirical["semivariance"] / low


def bootstrap(draws: Draws, block_length: int | None) -> Interval:
    """A circular block bootstrap, widened by Student's t for the small number of blocks."""
    paired, field, dims = draws.paired, draws.field, draws.paired.layout.dims
    if not dims.pooled or paired.axes.time_lags:
        raise ValueError("method='bootstrap' resamples series: it needs pool=, and no time_lags.")
    time = field.dataset.variables[field.time].dims if field.time else ()
    dim = next((each for each in dims.pooled if each in time), dims.pooled[0])
    steps = field.values.sizes[dim]
    block_length = round(steps**0.5) if block_length is None else block_length
    length = whole_number("block_length", block_length)
    if steps < 3 * length:
        raise ValueError(
            f"{steps} steps make too few blocks of block_length={length}. Three are needed."
        )
    order = np.argsort(field.dataset[field.time].values) if dim in time else np.arange(steps)
    picks, blocks = order[_circular_blocks(draws, steps, length)], steps / length
    student = scipy.special.stdtrit(blocks - 1, 0.5 + draws.level / 2)
    level = 2 * scipy.special.ndtr(student * np.sqrt(blocks / (blocks - 1))) - 1
    if isinstance(draws.statistic, MeanOfTerms):
        return _quantiles(_resampled_sums(paired, draws.statistic, dim, picks), level)
    values = chunked(
        paired.paired_values(draws.variable), {**draws.chunks(field.values), dim: (steps,)}
    )
    copies = xr.Variable.concat([values[{dim: each}] for each in picks], _REPLICATE)
    without_drift = replace(draws.variable.with_residuals(copies), drift_columns=[])
    return _quantiles(draws.measure(without_drift), level)


def _circular_blocks(draws: Draws, steps: int, length: int) -> Array:
    """Positions over (replicate, step), in runs that start at random and wrap around the end."""
    shares = hashing.uniform(
        draws.seed, np.arange(draws.count)[:, None], np.arange(-(-steps // length))
    )
    runs = (shares * steps).astype(int)[..., None] + np.arange(length)
    return runs.reshape(draws.count, -1)[:, :steps] % steps


def _resampled_sums(
    paired: PairedData, statistic: MeanOfTerms, dim: Hashable, picks: Array
) -> Numeric:
    """Sums over pairs add up, so each step is measured once and only the sums are resampled."""
    dims = paired.layout.dims
    pooled = tuple(each for each in dims.pooled if each != dim)
    layout = replace(paired.layout, dims=replace(dims, groups=(*dims.groups, dim), pooled=pooled))
    mean_term = MeanOfTerms("term", _mean_term, term=statistic.term)
    each_step = replace(paired, layout=layout).measure(mean_term)
    counts = [np.bincount(each, minlength=len(each)) for each in picks]
    uses = xr.DataArray(counts, dims=(_REPLICATE, dim)).astype(float)
    pairs = xr.dot(uses, each_step["pairs"], dim=[dim])
    totals = xr.dot(uses, (each_step["semivariance"] * each_step["pairs"]).fillna(0.0), dim=[dim])
    pairs = pairs.where(pairs > 0)
    return statistic.formula(totals / pairs, pairs)


def _mean_term(mean: Array, count: Array) -> Array:
    return mean
