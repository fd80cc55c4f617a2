"""A quick likelihood fit: good enough to compare models by, and without standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from xvario.fitting.gaussian import Replicates
from xvario.fitting.likelihood_search import plan_likelihood_search, scales_of
from xvario.fitting.maximisation import maximise
from xvario.fitting.samples import EXACT_UP_TO, VECCHIA_NEIGHBORS, LoadedSteps, residual_variance
from xvario.fitting.search import Scales, Search
from xvario.fitting.templates import Template
from xvario.geometry.space import Space
from xvario.models.base import Model
from xvario.models.parameter import Role
from xvario.models.records import Diagnostics

# Steps repeat much of one pattern, so n of them count as n to the power 1 - this.
_REPETITION = 0.75

_TURNING = (Role.RATIO, Role.AZIMUTH)
_NEIGHBORS_OF_MANY = 20  # with thousands of sites, these determine a model as well as 30


@dataclass(frozen=True, eq=False)
class RoughFitter:
    """It fits models to one set of values, with all steps as replicates."""

    loaded: LoadedSteps

    @property
    def _space(self) -> Space:
        return self.loaded.ruler.space

    @cached_property
    def _scales(self) -> Scales:
        return scales_of(self.loaded.observed.points, self._space)

    @cached_property
    def _samples(self) -> Sequence[Replicates]:
        loaded = self.loaded
        if loaded.footprints:
            return loaded.replicates(loaded.automatic_neighbors)
        has_many = len(loaded.observed.points) > EXACT_UP_TO
        return loaded.replicates(_NEIGHBORS_OF_MANY if has_many else VECCHIA_NEIGHBORS)

    def search(self, start: Model, *, turns: bool = False) -> Search:
        """Free the sills and ranges, and if the model `turns`, its ratios and azimuths.

        A nugget that averages out of the data is held at 0.
        """
        held = {}
        for parameter in start._records():
            if parameter.role is Role.SHAPE or (parameter.role in _TURNING and not turns):
                held[parameter.key] = start._value(parameter)
            elif parameter.role is Role.NUGGET and not self.loaded.has_points:
                held[parameter.key] = 0.0
        template = Template(start, is_start=True)
        bounds = _keeping_order(start)
        return plan_likelihood_search(template, self._space, self._scales, False, held, bounds)

    def fit(self, start: Model, *, turns: bool = False) -> Model:
        if not self._samples:
            raise ValueError("There are too few distinct, varying values for a likelihood.")
        search = self.search(start, turns=turns)
        variance = residual_variance(self._samples)
        maximum = maximise(search, self._samples, True, variance, is_rough=True)
        model = search.build(maximum.values)
        return with_likelihood(model, search, maximum.log_likelihood, maximum.converged)


def _keeping_order(start: Model) -> dict[str, tuple[float, float]]:
    """Bound a smooth structure that has a longer one beside it, so that the two cannot swap.

    The other way round is a second maximum of the likelihood, and a poor one: a smooth long
    structure is a polynomial trend, which runs away at the edge of the region.
    """
    records = start._records()
    scales = [record for record in records if record.role is Role.SCALE]
    if len(scales) < 2 or not any(record.role is Role.SHAPE for record in records):
        return {}
    short, long = (float(start._value(scale)) for scale in scales)
    return {scales[0].key: (0.0, math.sqrt(short * long))}


def with_likelihood(
    model: Model, search: Search, log_likelihood: float, converged: bool = True
) -> Model:
    """Finish the model that a search has found, and record how well it fits."""
    azimuths = {
        free.name: model._value(free.parameter) % 180
        for free in search.free
        if free.role is Role.AZIMUTH
    }
    # All structures come to share one ratio and one azimuth, which count even while they are held.
    parameters = sum(free.role not in _TURNING for free in search.free)
    if any(anisotropy.ratio < 1 for anisotropy in model._anisotropies()):
        parameters += len(_TURNING)
    aic = 2 * (parameters - log_likelihood)
    diagnostics = Diagnostics("REML", converged, 0, log_likelihood=log_likelihood, aic=aic)
    return model._with(azimuths)._rebuilt()._copy(diagnostics=diagnostics)


def likelihood_gain(after: Model, before: Model, steps: int) -> float:
    """Give the gain in log-likelihood of one fit over another, allowing for repetition in steps.

    It is 0 if either was not fitted by likelihood.
    """
    if after.diagnostics is None or before.diagnostics is None:
        return 0.0
    heights = after.diagnostics.log_likelihood, before.diagnostics.log_likelihood
    if heights[0] is None or heights[1] is None:
        return 0.0
    return float((heights[0] - heights[1]) / steps**_REPETITION)
