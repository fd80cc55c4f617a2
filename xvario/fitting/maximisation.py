"""Maximising a likelihood: where to start, and how to climb.

The exact likelihood of a small sample is searched by L-BFGS. Vecchia's comes with Fisher's
information (see `surface`), and scoring with that converges in about ten steps (Guinness 2021).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from xvario.fitting import solver
from xvario.fitting.gaussian import Replicates
from xvario.fitting.search import Free, Search, box
from xvario.fitting.surface import CURVATURE_STEP, Surface, gradient_steps
from xvario.models.parameter import Role
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

# Sills, in units of the data's variance: their bounds, and between which values searches start.
_LEAST_SILL = 1e-6
_GREATEST_SILL = 1e5
_SILL_STARTS = (0.4, 1.5)
_NUGGET_STARTS = (0.02, 0.6)
_NUGGET_UNIT = 0.1

_STARTS = 12  # and as many again for every four free parameters
_FEW_STARTS = 8  # one register of models
_LARGE_SAMPLE = 5000  # values; its surface is smooth, so that few starts do
_SMALL_SAMPLE = 600  # values; its surface may have several maxima
_CLIMBS_IF_SMALL = 3

_LBFGS_OPTIONS = {"ftol": 1e-9, "gtol": 1e-4, "maxiter": 200}
_HIGHEST_PER_VALUE = 10  # above the best start; L-BFGS needs a finite height at singular models
_LEVEL_SLOPE = 1e-2  # a search that stops on less than this has converged all the same

# Scoring ends when a step promises less log-likelihood than this: for each value, and in all.
_FINE_GAIN_PER_VALUE = 1e-7
_MOST_FINE_GAIN = 1e-3
_ROUGH_GAIN_PER_VALUE = 1e-4
_LEAST_ROUGH_GAIN = 0.02

_SCORING_ROUNDS = 100
_LONGEST_MOVE = 2.0
_FIRST_DAMPING = 1e-4
_DAMPING_AFTER_LOSS = 1e-3  # at least
_MOST_DAMPING = 1e6  # beyond it, steps are too short to matter

_ROUND = -1e-3  # a logarithm of a ratio above this is that of a circle


class Maximum(NamedTuple):
    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    converged: bool


class _Summit(NamedTuple):
    """Says where one climb ended. Heights compare only among climbs of the same kind."""

    x: Array
    height: float
    succeeded: bool
    slope: Array  # over the root of the number of values


@task_settings()  # once, or each evaluation would make them anew
def maximise(
    search: Search,
    samples: Sequence[Replicates],
    restricted: bool,
    variance: float,
    is_rough: bool = False,
) -> Maximum:
    """Find the free parameters with the greatest likelihood, for data of about this `variance`.

    If `is_rough`, the result is only good enough to compare models by, and has no standard errors.
    """
    free = [searched(parameter, variance) for parameter in search.free]
    surface = Surface(
        search=search, free=free, samples=samples, restricted=restricted, variance=variance
    )
    if not free:
        return Maximum({}, {}, -surface.heights(np.empty((1, 0))).item(), True)
    low, high = box(free)
    has_information = samples[0].has_information
    starts = _starts(surface).clip(low, high)
    if is_rough or (has_information and surface.size > _LARGE_SAMPLE):
        starts = starts[:_FEW_STARTS]
    heights = surface.heights(starts)
    if not np.isfinite(heights).any():
        raise ValueError(
            "The likelihood cannot be evaluated: the model is singular here. Allow a nugget."
        )

    def climb(x: Array) -> _Summit:
        if has_information:
            return _fisher_scoring(surface, x, low, high, _least_gain(surface.size, is_rough))
        return _quasi_newton(surface, x, low, high, heights.min())

    climbs = _CLIMBS_IF_SMALL if surface.size <= _SMALL_SAMPLE and not is_rough else 1
    summits = [climb(start) for start in starts[heights.argsort()[:climbs]]]
    best = min(summits, key=lambda summit: summit.height)
    turned = _turned_circles(free, best.x)
    if turned is not None:
        best = min(best, climb(turned), key=lambda summit: summit.height)

    is_inside = (best.x - low > CURVATURE_STEP) & (high - best.x > CURVATURE_STEP)
    is_level = np.abs(best.slope[is_inside]).max(initial=0) < _LEVEL_SLOPE
    return Maximum(
        values=surface.values(best.x),
        errors={} if is_rough else surface.standard_errors(best.x, is_inside),
        log_likelihood=-surface.heights(best.x[None]).item(),
        converged=bool(best.succeeded or is_level),
    )


def searched(free: Free, variance: float) -> Free:
    """Give a sill, which least squares would solve for, bounds and starts for a search.

    It is searched by its logarithm, except a nugget, which may be 0.
    """
    if not free.linear:
        return free
    low = free.given[0] / variance
    free = replace(free, high=min(free.given[1] / variance, _GREATEST_SILL))
    if free.role is Role.NUGGET:
        return replace(
            free, low=max(low, 0.0), starts=_NUGGET_STARTS, logarithmic=False, unit=_NUGGET_UNIT
        )
    return replace(free, low=max(low, _LEAST_SILL), starts=_SILL_STARTS, logarithmic=True, unit=1.0)


def _starts(surface: Surface) -> Array:
    """Spread points evenly over each parameter's starts. The first has the user's own values."""
    dimensions = len(surface.free)
    first, last = np.array([free.encode(np.array(free.starts)) for free in surface.free]).T
    shares = solver.spread_evenly(_STARTS * (1 + dimensions // 4), dimensions)
    starts = first + shares * (last - first)
    given = surface.search.start
    for index, free in enumerate(surface.free):
        if free.name in given:
            starts[0, index] = free.encode(given[free.name] / surface.variance**free.variance)
    return starts


def _least_gain(size: int, is_rough: bool) -> float:
    """Return the least log-likelihood that is worth another step, for so many values."""
    if is_rough:
        return max(_LEAST_ROUGH_GAIN, size * _ROUGH_GAIN_PER_VALUE)
    return min(size * _FINE_GAIN_PER_VALUE, _MOST_FINE_GAIN)


def _quasi_newton(surface: Surface, x: Array, low: Array, high: Array, lowest: float) -> _Summit:
    """Climb by L-BFGS. Heights count from `lowest`, in a unit that suits its tolerances."""

    def height_and_slope(x: Array) -> tuple[float, Array]:
        steps = gradient_steps(x, high)
        heights = surface.heights(np.vstack([x, x + np.diag(steps)]))
        heights = np.minimum(heights, lowest + _HIGHEST_PER_VALUE * surface.size)
        heights = (heights - lowest) / np.sqrt(surface.size)
        return heights[0], (heights[1:] - heights[0]) / steps

    bounds = list(zip(low, high, strict=True))
    result = scipy.optimize.minimize(
        height_and_slope, x, jac=True, method="L-BFGS-B", bounds=bounds, options=_LBFGS_OPTIONS
    )
    # If the bounds fix every coordinate, SciPy returns at once and without a slope.
    return _Summit(result.x, result.fun, result.success, result.get("jac", np.zeros(len(x))))


def _fisher_scoring(
    surface: Surface, x: Array, low: Array, high: Array, least_gain: float
) -> _Summit:
    """Climb by damped Newton steps on Fisher's information, until one promises too little."""
    score = surface.score(x, high)
    damping = _FIRST_DAMPING
    succeeded = False
    for _ in range(_SCORING_ROUNDS):
        gradient = score.gradient
        information = score.information
        is_pinned = ((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0))
        damped = information + np.diag(damping * (information.diagonal() + 1))
        least = np.maximum(low - x, -_LONGEST_MOVE)
        most = np.minimum(high - x, _LONGEST_MOVE)
        move = _bounded_move(damped, gradient, ~is_pinned, least, most)
        promised = gradient @ move - move @ information @ move / 2
        if 0 <= promised < least_gain or damping > _MOST_DAMPING:
            succeeded = True
            break
        moved = np.clip(x + move, low, high)
        trial = surface.score(moved, high)
        gain = score.height - trial.height
        damping = _next_damping(damping, gain, abs(promised))
        if gain > 0:
            x = moved
            score = trial
    return _Summit(x, score.height, succeeded, score.gradient / np.sqrt(surface.size))


def _next_damping(damping: float, gain: float, promised: float) -> float:
    """Damp less after a step that kept half its promise, and more if it kept under an eighth."""
    if gain > promised / 2:
        return damping / 10
    if gain > promised / 8:
        return damping
    return max(damping * 10, _DAMPING_AFTER_LOSS)


def _bounded_move(
    information: Array, gradient: Array, is_free: Array, least: Array, most: Array
) -> Array:
    """Take Newton's step. A parameter that would pass its bound stops there, and others adapt."""
    move = np.zeros(len(gradient))
    for _ in range(len(gradient)):
        remaining = gradient - information[:, ~is_free] @ move[~is_free]
        move[is_free] = np.linalg.solve(information[np.ix_(is_free, is_free)], remaining[is_free])
        is_beyond = is_free & ((move < least) | (move > most))
        move = move.clip(least, most)
        if not is_beyond.any():
            break
        is_free = is_free & ~is_beyond
    return move


def _turned_circles(free: list[Free], x: Array) -> Array | None:
    """Turn by 90° each anisotropy whose ratio is 1, or return None if there is none.

    A search stalls at that ratio if its azimuth is across the true one.
    """
    circles = {
        parameter.parameter.path
        for parameter, coordinate in zip(free, x, strict=True)
        if parameter.role is Role.RATIO and coordinate > _ROUND
    }
    turns = np.zeros(len(x))
    for index, parameter in enumerate(free):
        if parameter.role is Role.AZIMUTH and parameter.parameter.path in circles:
            turns[index] = parameter.encode(90.0)
    return x + turns if turns.any() else None
