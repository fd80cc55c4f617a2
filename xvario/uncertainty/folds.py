"""Bounds from leaving out folds of each bin's pairs.

The pairs are dealt into k folds at random, round after round, and the bin is estimated without
each fold in turn. The bounds are the (1 ± level) / 2 quantiles of those estimates. They show how
much the estimate depends on particular pairs, and are narrower than a confidence interval.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xvario.runtime.types import Array
from xvario.uncertainty.replicates import DrawSource, Interval
from xvario.variogram.estimators.catalogue import Estimator
from xvario.variogram.estimators.distributions import Collected, OfAbsolute, genton
from xvario.variogram.estimators.means import MeanOfTerms
from xvario.variogram.estimators.quantiles import Quantile
from xvario.variogram.estimators.statistic import Statistic
from xvario.variogram.estimators.terms import Term

# A larger bin is represented by a sample, whose spread is scaled down to the bin's size.
_MOST_PAIRS = 10_000

# The power of an absolute increment that each kind of term is.
_POWERS = {Term.SQUARE: 2.0, Term.ROOT: 0.5, Term.ABSOLUTE: 1.0}


@dataclass(frozen=True, eq=False)
class _Spread(Collected):
    """The statistic that runs a `_Folding` on each bin, with a name for each of its results."""

    outputs: ClassVar[tuple[str, ...]] = ("estimate", "below", "above", "sampled_pairs")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Folding:
    """The k-fold procedure for one bin.

    `statistic` is the estimator. If it is neither a mean of terms nor a quantile, `function`
    computes it from the increments.
    """

    statistic: Statistic
    function: Callable[[Array], float] | None
    folds: int
    rounds: int
    level: float
    seed: int

    def __call__(self, increments: Array) -> tuple[float, float, float]:
        """Return the bin's estimate, and the signed offsets of the two bounds from it."""
        if len(increments) < self.folds:
            return np.nan, np.nan, np.nan
        random = np.random.default_rng(self.seed)
        even_folds = np.arange(len(increments)) % self.folds
        estimates = []
        for _ in range(self.rounds):
            fold_of_pair = random.permutation(even_folds)
            for fold in range(self.folds):
                estimates.append(self._estimate(increments[fold_of_pair != fold]))
        lower, upper = np.quantile(estimates, [0.5 - self.level / 2, 0.5 + self.level / 2])
        estimate = self._estimate(increments)
        return estimate, lower - estimate, upper - estimate

    def _estimate(self, increments: Array) -> float:
        """Compute the semivariance of these signed increments."""
        statistic = self.statistic
        if isinstance(statistic, MeanOfTerms):
            mean = np.mean(np.abs(increments) ** _POWERS[statistic.term])
            return float(statistic.formula(np.array(mean), np.array(len(increments))))
        if isinstance(statistic, Quantile):
            quantile = np.quantile(np.abs(increments), statistic.level)
            return float(statistic.factor * quantile**statistic.power)
        assert self.function is not None
        return self.function(increments)


def kfold(draws: DrawSource, estimator: Estimator, folds: int) -> Interval:
    """Find bounds from `draws.count` rounds of leaving out each of `folds` folds of the pairs."""
    # These two depend on all pairs together: on the bins of a histogram, and on the extremes.
    if estimator.method in ("entropy", "minmax"):
        raise ValueError(f"method='kfold' does not take the {estimator.method} estimator.")
    function: Callable[[Array], float] | None = None  # a mean or a quantile needs none
    if callable(estimator.method):
        function = OfAbsolute(estimator.method)
    elif not isinstance(draws.statistic, MeanOfTerms | Quantile):
        function = genton
    folding = _Folding(
        statistic=draws.statistic,
        function=function,
        folds=folds,
        rounds=draws.count,
        level=draws.level,
        seed=draws.seed,
    )
    spread = draws.paired.measure(_Spread("folds", folding, _MOST_PAIRS))
    # A large bin was sampled. Spread falls as 1 / √pairs, so the whole bin has less of it.
    sampled_share = spread["sampled_pairs"] / spread["pairs"].where(spread["pairs"] > 0)
    shrinkage = sampled_share**0.5
    estimate = draws.empirical["semivariance"]
    return estimate + spread["below"] * shrinkage, estimate + spread["above"] * shrinkage
