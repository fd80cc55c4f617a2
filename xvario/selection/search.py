"""The search for the best candidate.

It starts from the simplest, and in each round takes the best of a few changes, but only if the gain
is clear: by validation alone, or by validation and likelihood together. Validation cannot see
beyond the observations, so a winner is also tried at some targets, and passed over if it runs wild.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy
import xarray as xr

from xvario.kriging.krige import krige
from xvario.runtime.types import Attrs
from xvario.selection.candidates import Fitter
from xvario.selection.demand import Demand
from xvario.selection.holdout import NORMAL_95, Holdout, Performance
from xvario.selection.recipe import EXPONENTIAL, SHAPE, Contestant, Recipe, with_variances_scaled
from xvario.selection.rough_fit import likelihood_gain
from xvario.selection.sample import SITE, STEP
from xvario.transforms.base import Transform

_CLEAR = 1.3  # standard errors of the gain in CRPS, which chance exceeds one time in ten
_LIKELY = 3.0  # a gain in log-likelihood that makes covariates twenty times as probable

# Thousands of values tell the shape of a covariance far better than a few dozen large blocks do. A
# gain in log-likelihood of this size therefore stands, unless validation is clearly against it.
_DECISIVE = 50.0

# Intervals that cover less than this share of enough values are widened until they cover that.
_TOO_NARROW = 0.93
_WIDENED_TO = 0.945
_FEWEST_TO_CALIBRATE = 20

# A prediction runs wild if it lies more than half the span of the data beyond them, or if its
# standard deviation is this many spans.
_WILD_SPREAD = 3

# Each change is tried from the number of values on that can determine its parameters.
_FOR_DRIFT = 30
_FOR_ANISOTROPY = 60
_FOR_SECOND_STRUCTURE = 150
_FOR_FINE_SHAPE = 1000
_SITES_FOR_FIELDS = 2000

_SMOOTHNESSES = (EXPONENTIAL, 1.5, 2.5)


@dataclass(frozen=True, eq=False, kw_only=True)
class CandidateSearch:
    """`performances` collects the scores of all that is tried, in the order of trial."""

    fitter: Fitter
    holdout: Holdout
    demand: Demand
    covariates: tuple[str, ...]
    transforms: Sequence[Transform]
    performances: dict[Recipe, Performance] = field(default_factory=dict)

    def run(self, simplest: Contestant) -> tuple[Contestant, Attrs]:
        """Return the winner with its variance calibrated, and notes on how it was validated."""
        best = simplest
        self.performances[best.recipe] = self.holdout.score(best)
        for changes in self._rounds():
            better = [*self._better_candidates(best, changes)]
            better.sort(key=functools.cmp_to_key(self._order))
            best = next((candidate for candidate in better if not self._runs_wild(candidate)), best)
        notes = {
            "withheld_block": self.holdout.side,
            "withheld_values": int(self.holdout.scored.sum()),
        }
        if self._shortfall(best) > 1:
            notes["variance_factor"] = self._shortfall(best)
        return self._calibrated(best), notes

    def _rounds(self) -> Iterator[list[Attrs]]:
        """Yield, round by round, the changes of which at most one is made."""
        fitter = self.fitter
        sample = fitter.sample
        has_steps = sample.field.values.sizes[STEP] > 1
        with_covariates: list[list[Attrs]] = []
        if self.covariates:
            with_covariates.append([{"covariates": self.covariates}])
        if len(self.covariates) > 1:
            with_covariates.append([{"covariates": self.covariates, "is_selective": True}])
        if self.covariates and has_steps:
            with_covariates.append([{"covariates": self.covariates, "slopes_vary": True}])

        if has_steps:
            yield [{"sill_varies": True}]
        yield from with_covariates
        if fitter.support.is_point:
            yield [{"transform": transform} for transform in self.transforms]
            yield from with_covariates  # they may show only in the transformed values
        yield [{"smoothness": _SMOOTHNESSES[1]}]
        if not fitter.support.is_point:
            return  # means over areas hide any finer shape, and are slow to fit

        axes = len(sample.field.locations.space.names)
        can_turn = fitter.count >= _FOR_ANISOTROPY and axes in (2, 3)
        if can_turn:
            yield [{"is_anisotropic": True}]
        if can_turn and fitter.count >= _FOR_FINE_SHAPE:
            yield [{"structures": 2}, {"structures": 2, "is_anisotropic": True}]
        elif fitter.count >= _FOR_SECOND_STRUCTURE:
            yield [{"structures": 2}]
        if fitter.count >= _FOR_FINE_SHAPE:
            yield [{"smoothness": smoothness} for smoothness in _SMOOTHNESSES]
        if fitter.count >= _FOR_DRIFT and fitter.options["neighbors"] is None:
            yield [{"drift": ("linear",)}]
        has_room_for_fields = sample.field.locations.count >= _SITES_FOR_FIELDS and axes == 2
        if has_room_for_fields and not sample.is_tiled and "zones" not in fitter.options:
            yield [{"has_fields": True}]

    def _better_candidates(self, best: Contestant, changes: list[Attrs]) -> Iterator[Contestant]:
        for recipe in dict.fromkeys(replace(best.recipe, **change) for change in changes):
            if recipe in self.performances or not recipe.is_sound:
                continue
            try:
                candidate = self.fitter.fitted(recipe, best)
                self.performances[candidate.recipe] = self.holdout.score(candidate)
            except ValueError:  # these data cannot take that change
                continue
            if self._is_better(candidate, best):
                yield candidate

    def _order(self, first: Contestant, second: Contestant) -> int:
        """Put the better score first. Of two transforms that tie, that with less skewed errors."""
        ours = self.performances[first.recipe]
        theirs = self.performances[second.recipe]
        evidence = self.holdout.evidence(ours, theirs)
        is_tie = abs(evidence) < _CLEAR / 2 and first.recipe.transform != second.recipe.transform
        if is_tie and not (first.recipe.is_censored or second.recipe.is_censored):
            evidence = _skewness(ours) - _skewness(theirs)
        return 1 if evidence > 0 else -1

    def _is_better(self, new: Contestant, old: Contestant) -> bool:
        """Decide by validation, and where that is in doubt, by what the change costs."""
        before = self.performances[old.recipe]
        after = self.performances[new.recipe]
        evidence = self.holdout.evidence(before, after)
        changes_shape = new.recipe.differs_only_in(old.recipe, *SHAPE)
        if changes_shape and evidence > -_CLEAR and self._likelihood_gain(new, old) > _DECISIVE:
            return True
        if after.rmse * after.crps.mean() > before.rmse * before.crps.mean() and evidence > 0:
            return False  # the map loses a greater share than the intervals gain
        if abs(evidence) > _CLEAR:
            return evidence > 0
        if new.recipe.covariates and not old.recipe.covariates:
            # Their prior has charged for them already, but one outlier can bear a whole gain.
            return new.covariate_gain > _LIKELY and not new.options["trend"].within
        if evidence <= 0:
            return False
        if new.recipe.differs_only_in(old.recipe, "is_selective"):
            return evidence > _CLEAR / 2 and new.covariate_gain > old.covariate_gain + _LIKELY
        if new.recipe.differs_only_in(old.recipe, "transform", "sill_varies"):
            return evidence > _CLEAR / 2  # a change of scale adds no parameter to tune
        return changes_shape and self._likelihood_gain(new, old) > self._price(new, old)

    def _likelihood_gain(self, new: Contestant, old: Contestant) -> float:
        return likelihood_gain(new.model, old.model, self.fitter.data.sizes[STEP])

    def _price(self, new: Contestant, old: Contestant) -> float:
        """Give the gain in log-likelihood that the Bayesian information criterion asks."""
        added = new.recipe.shape_parameters - old.recipe.shape_parameters
        # Choosing between two models of one size costs half a parameter.
        return max(added, 0.5) * math.log(self.fitter.count) / 2

    def _runs_wild(self, candidate: Contestant) -> bool:
        """Tell whether a drift, a transform or a smooth model leaves the data far behind."""
        recipe = candidate.recipe
        can_overshoot = recipe.drift or recipe.transform or recipe.smoothness > EXPONENTIAL
        if self.demand.probes is None or not can_overshoot or recipe.is_censored:
            return False
        observed = self.fitter.sample.field
        candidate = self._calibrated(candidate)
        kriged = krige(
            observed.dataset,
            observed.name,
            model=candidate.model,
            target=self._probes(candidate, self.demand.probes),
            moments=True,
            **candidate.options,
        )
        lowest = float(observed.values.min())
        highest = float(observed.values.max())
        span = highest - lowest
        is_beyond = abs(kriged[f"{observed.name}_mean"] - (lowest + highest) / 2) > span
        return bool((is_beyond | (kriged[f"{observed.name}_std"] > _WILD_SPREAD * span)).any())

    def _probes(self, candidate: Contestant, probes: xr.Dataset) -> xr.Dataset:
        """Add probes at each covariate's extremes, if a transform would magnify its slope."""
        effects = candidate.options.get("trend")
        if effects is None or candidate.recipe.transform is None:
            return probes
        # One that was raised to the same power grows no faster than the values would without it.
        names = [number.name for number in effects.numbers if number.power == 1]
        extremes = [(name, end) for name in names for end in self.demand.extremes.get(name, ())]
        first_added = probes.sizes[SITE]
        extended = probes.isel({SITE: [*range(first_added), *[0] * len(extremes)]}).copy(deep=True)
        for row, (name, end) in enumerate(extremes, first_added):
            extended[name] = extended[name].astype(np.float64)
            extended[name][{SITE: row}] = end
        return extended

    def _shortfall(self, candidate: Contestant) -> float:
        """Find the factor on the variance that makes clearly narrow intervals wide enough."""
        zscores = self.performances[candidate.recipe].zscores
        sizes = np.abs(zscores[np.isfinite(zscores)])
        if candidate.recipe.is_censored or len(sizes) < _FEWEST_TO_CALIBRATE:
            return 1.0
        if np.mean(sizes <= NORMAL_95) >= _TOO_NARROW:
            return 1.0
        return float((np.quantile(sizes, _WIDENED_TO) / NORMAL_95) ** 2)

    def _calibrated(self, candidate: Contestant) -> Contestant:
        factor = self._shortfall(candidate)
        if factor <= 1:
            return candidate
        widened = with_variances_scaled(candidate.model, factor)
        options = dict(candidate.options)
        if "trend" in options:
            options["trend"] = options["trend"].widened(factor)
        return replace(candidate, model=widened, options=options)


def _skewness(performance: Performance) -> float:
    return float(abs(scipy.stats.skew(performance.zscores, nan_policy="omit")))
