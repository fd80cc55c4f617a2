"""A normal vector x ~ N(0, prior) that is known only to lie below some bounds.

Expectation propagation (Rasmussen and Williams 2006, section 3.6) replaces each bound by a normal
factor: an observation of that entry with an error. Each factor is tuned so that its entry gets the
mean and variance that the true bound would give it, beside all other factors.

Gibbs sampling draws from the truncated normal itself, and starts from that approximation.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xvario.algebra.cholesky import Cholesky
from xvario.runtime import hashing
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.types import Array

_MOST_ROUNDS = 25
_DAMPING = 0.6  # all factors move at once, and would overshoot together
_SETTLED = 0.01  # standard deviations, by which a mean may still move
_FARTHEST_BOUND = 25.0  # standard deviations above the mean; the hazard underflows beyond
_LEAST_SHRINKING = 1e-6  # of a variance by its truncation, which keeps a precision finite
_SWEEPS = 30

# Above this bound, an exponential proposal is accepted more often than the normal itself.
_TAIL_STARTS = 0.3
_MOST_PROPOSALS = 1000


class NormalFactors(NamedTuple):
    """These stand in for the bounds. Factor i observes xᵢ as its shift over its precision."""

    precisions: Array  # (entry,)
    shifts: Array  # (entry,)
    root: Array  # (entry, entry): given all factors, x has the covariance rootᵀ root


def propagate(prior_precision: Array, bounds: Array, least_precision: float) -> NormalFactors:
    """Find the normal factors that stand in for x < `bounds`, by expectation propagation."""
    precisions = np.full(len(bounds), least_precision)
    shifts = np.zeros(len(bounds))
    precision = prior_precision.copy()
    for _ in range(_MOST_ROUNDS):
        np.fill_diagonal(precision, prior_precision.diagonal() + precisions)
        root = Cholesky.of(precision).inverse_root(overwrite=True)
        variance = np.einsum("ij,ij->j", root, root)
        mean = root.T @ (root @ shifts)

        # The cavity is what is known of an entry without its own factor.
        cavity_variance = 1 / np.maximum(1 / variance - precisions, 1e-3 * least_precision)
        cavity_mean = cavity_variance * (mean / variance - shifts)
        wanted_mean, shrinking = _truncated(cavity_mean, cavity_variance, bounds)

        wanted_precisions = np.maximum((1 / shrinking - 1) / cavity_variance, least_precision)
        total_precision = 1 / cavity_variance + wanted_precisions
        wanted_shifts = wanted_mean * total_precision - cavity_mean / cavity_variance
        precisions += _DAMPING * (wanted_precisions - precisions)
        shifts += _DAMPING * (wanted_shifts - shifts)
        if (np.abs(wanted_mean - mean) < _SETTLED * np.sqrt(variance)).all():
            break
    return NormalFactors(precisions, shifts, root)


def _truncated(mean: Array, variance: Array, bound: Array) -> tuple[Array, Array]:
    """Give the mean of a normal below a bound, and the share of its variance that remains."""
    spread = np.sqrt(variance)
    score = (bound - mean) / spread
    # The hazard is φ(score) / Φ(score), in a form that holds far into the lower tail.
    hazard = np.sqrt(2 / np.pi) / scipy.special.erfcx(-score.clip(max=_FARTHEST_BOUND) / np.sqrt(2))
    return mean - spread * hazard, np.maximum(1 - hazard * (hazard + score), _LEAST_SHRINKING)


def draw_below(
    prior_precision: Array, bounds: Array, factors: NormalFactors, keys: Array, states: Array
) -> Array:
    """Draw x below `bounds` (member, entry), from random `keys` alike and `states` (member,)."""
    covariance = factors.root.T @ factors.root
    approximate = covariance @ factors.shifts
    approximate = approximate + hashing.normal(keys) @ Cholesky.of(covariance).lower.T
    drawn = np.minimum(approximate, bounds)
    _gibbs(prior_precision, bounds, states, drawn)
    return drawn


@kernel
def _gibbs(precision: Array, bounds: Array, states: Array, values: Array) -> None:
    """Redraw each of `values` (member, entry) in turn, given the others and below its bound.

    `precision` is (entry, entry), and `states` (member,) are those of the random generators.
    """
    for member in range(len(values)):
        vector = values[member]
        for _ in range(_SWEEPS):
            for entry in range(len(vector)):
                pull = 0.0
                for other in range(len(vector)):
                    pull += precision[entry, other] * vector[other]
                spread = 1 / np.sqrt(precision[entry, entry])
                centre = vector[entry] - pull * spread * spread
                least_drop = (centre - bounds[member, entry]) / spread
                vector[entry] = centre - spread * _normal_above(least_drop, states, member)


@helper
def _uniform(states: Array, member: int) -> float:
    """Advance a member's linear congruential generator, with Knuth's constants."""
    multiplier = np.uint64(6364136223846793005)
    increment = np.uint64(1442695040888963407)
    states[member] = states[member] * multiplier + increment
    return ((states[member] >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def _normal_above(bound: float, states: Array, member: int) -> float:
    """Draw a standard normal value above a bound, by rejection (Robert 1995)."""
    rate = (bound + np.sqrt(bound * bound + 4)) / 2
    for _ in range(_MOST_PROPOSALS):
        first = _uniform(states, member)
        second = _uniform(states, member)
        if bound < _TAIL_STARTS:
            value = np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)
            if value > bound:
                return value
        else:
            value = bound - np.log(first) / rate
            if second < np.exp(-((value - rate) ** 2) / 2):
                return value
    return bound
