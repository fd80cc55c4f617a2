"""Maximising a likelihood, and the standard errors from its curvature.

The exact likelihood of a small sample is searched by L-BFGS. Vecchia's is a sum over values, each
with a conditional mean μ and variance v, which gives Fisher's information as well as the gradient
(Guinness 2021). Scoring with

    I = Σ ∂μ ∂μᵀ / v + ½ Σ ∂log v ∂log vᵀ

then converges in about ten steps. Derivatives are differences, so any model has them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from xvario.fitting import solver
from xvario.fitting.gaussian import Replicates
from xvario.fitting.search import Free, Search, box
from xvario.models.base import Model
from xvario.models.parameter import Role
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

_GRADIENT_STEP = 1e-6
_CURVATURE_STEP = 2e-3
_STARTS = 12
_SCORING_ROUNDS = 100
_LONGEST_MOVE = 2.0


class Maximum(NamedTuple):
    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    converged: bool


@dataclass(frozen=True, eq=False)
class _Surface:
    search: Search
    free: list[Free]
    samples: Sequence[Replicates]
    restricted: bool
    variance: float

    @property
    def size(self) -> int:
        return sum(sample.replicates * len(sample.data.points) for sample in self.samples)

    def values(self, x: Array) -> dict[str, float]:
        return {
            each.name: float(each.decode(at, self.variance))
            for each, at in zip(self.free, x, strict=True)
        }

    def model(self, x: Array) -> Model:
        return self.search.build(self.values(x))

    def __call__(self, points: Array) -> Array:
        """The negative log-likelihood at each point."""
        runs = (
            [*map(self.model, points[first : first + 16])] for first in range(0, len(points), 16)
        )
        return -np.concatenate(
            [
                sum(
                    (each.evaluate(run, self.restricted).log_likelihood for each in self.samples),
                    start=np.zeros(len(run)),
                )
                for run in runs
            ]
        )

    def score(self, x: Array, high: Array) -> tuple[float, Array, Array]:
        """The negative log-likelihood, the gradient of the log-likelihood, and the information."""
        steps, height = np.where(x + _GRADIENT_STEP > high, -_GRADIENT_STEP, _GRADIENT_STEP), 0.0
        models = [self.model(at) for at in np.vstack([x, x + np.diag(steps)])]
        gradient, information = np.zeros(len(x)), np.zeros((len(x), len(x)))
        for sample in self.samples:
            found = sample.evaluate(models, self.restricted)
            if not np.isfinite(found.log_likelihood).all():
                return np.inf, gradient, information
            height -= found.log_likelihood[0]
            heights, residuals, variances = (((each[1:] - each[0]).T / steps).T for each in found)
            means = (residuals + found.residuals[0] * variances[:, None] / 2).reshape(len(x), -1)
            gradient += heights
            information += means @ means.T + sample.replicates / 2 * variances @ variances.T
        return height, gradient, information


def _fisher_scoring(
    surface: _Surface, x: Array, low: Array, high: Array, tolerance: float
) -> "scipy.optimize.OptimizeResult":
    """It ends when a step promises to gain less than `tolerance`. One that loses is damped."""
    (height, gradient, information), damping = surface.score(x, high), 1e-4
    for _ in range(_SCORING_ROUNDS):
        free = ~(((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0)))
        damped = information + np.diag(damping * (information.diagonal() + 1))
        move = _bounded_move(
            damped,
            gradient,
            free,
            np.maximum(low - x, -_LONGEST_MOVE),
            np.minimum(high - x, _LONGEST_MOVE),
        )
        promised = gradient @ move - move @ information @ move / 2
        if 0 <= promised < tolerance or damping > 1e6:
            return scipy.optimize.OptimizeResult(x=x, fun=height, success=True)
        trial = surface.score(moved := np.clip(x + move, low, high), high)
        gain = height - trial[0]
        damping = (
            damping / 10
            if gain > abs(promised) / 2
            else damping
            if gain > abs(promised) / 8
            else max(damping * 10, 1e-3)
        )
        if gain > 0:
            x, (height, gradient, information) = moved, trial
    return scipy.optimize.OptimizeResult(
        x=x, fun=height, success=False, jac=gradient / np.sqrt(surface.size)
    )


def _bounded_move(
    information: Array, gradient: Array, free: Array, least: Array, most: Array
) -> Array:
    """Newton's step. A parameter that would pass its bound stops there, and the others adapt."""
    move, free = np.zeros(len(gradient)), free.copy()
    for _ in gradient:
        rest = gradient - information[:, ~free] @ move[~free]
        move[free] = np.linalg.solve(information[np.ix_(free, free)], rest[free])
        beyond = free & ((move < least) | (move > most))
        move, free = move.clip(least, most), free & ~beyond
        if not beyond.any():
            break
    return move


def _searched(each: Free, variance: float) -> Free:
    """Sills are searched too: by their logarithm, except a nugget, which may be 0."""
    if not each.linear:
        return each
    is_nugget = each.role is Role.NUGGET
    low, high = (
        max(each.given[0] / variance, 0.0 if is_nugget else 1e-6),
        min(each.given[1] / variance, 1e5),
    )
    starts = (0.02, 0.6) if is_nugget else (0.4, 1.5)
    return replace(
        each,
        low=low,
        high=high,
        starts=starts,
        logarithmic=not is_nugget,
        unit=0.1 if is_nugget else 1.0,
    )


@task_settings()  # once, or each evaluation would make them anew
def maximise(
    search: Search,
    samples: Sequence[Replicates],
    restricted: bool,
    variance: float,
    is_rough: bool = False,
) -> Maximum:
    """If `is_rough`, it is only good enough to compare models by, and has no standard errors."""
    free = [_searched(each, variance) for each in search.free]
    surface, size = _Surface(search, free, samples, restricted, variance), len(free)
    if not free:
        return Maximum({}, {}, -surface(np.empty((1, 0))).item(), True)
    low, high = box(free)
    corners = np.array([each.encode(np.array(each.starts)) for each in free])
    starts = (
        corners[:, 0]
        + solver.spread_evenly(_STARTS * (1 + size // 4), size) * np.diff(corners)[:, 0]
    )
    for index, each in enumerate(free):
        if each.name in search.start:
            starts[0, index] = each.encode(search.start[each.name] / variance**each.variance)
    is_large = samples[0].predecessors is not None and surface.size > 5000
    starts = starts[: 8 if is_large or is_rough else None].clip(low, high)
    heights = surface(starts)
    if not np.isfinite(heights).any():
        raise ValueError(
            "The likelihood cannot be evaluated: the model is singular here. Allow a nugget."
        )

    def with_gradient(x: Array) -> tuple[float, Array]:
        steps = np.where(x + _GRADIENT_STEP > high, -_GRADIENT_STEP, _GRADIENT_STEP)
        found = np.minimum(
            surface(np.vstack([x, x + np.diag(steps)])), heights.min() + 10 * surface.size
        )
        found = (found - heights.min()) / np.sqrt(surface.size)
        return found[0], (found[1:] - found[0]) / steps

    options = {"ftol": 1e-9, "gtol": 1e-4, "maxiter": 200}

    def descend(x: Array) -> "scipy.optimize.OptimizeResult":
        if samples[0].predecessors:
            return _fisher_scoring(
                surface,
                x,
                low,
                high,
                max(0.02, surface.size * 1e-4) if is_rough else min(1e-7 * surface.size, 1e-3),
            )
        limits = [*zip(low, high, strict=True)]
        return scipy.optimize.minimize(
            with_gradient, x, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )

    tried = starts[heights.argsort()[: 3 if surface.size <= 600 and not is_rough else 1]]
    best = min(map(descend, tried), key=lambda run: run.fun)
    if (turned := _turned_circles(free, best.x)) is not None:
        best = min(best, descend(turned), key=lambda run: run.fun)
    inside = (best.x - low > _CURVATURE_STEP) & (high - best.x > _CURVATURE_STEP)
    converged = best.success or np.abs(best.jac[inside]).max(initial=0) < 1e-2
    return Maximum(
        surface.values(best.x),
        {} if is_rough else _standard_errors(surface, best.x, inside),
        -surface(best.x[None]).item(),
        bool(converged),
    )


def _turned_circles(free: list[Free], x: Array) -> Array | None:
    """A search stalls at a ratio of 1 if its azimuth is across the true one, so turn it."""
    circles = {
        each.parameter.path
        for each, at in zip(free, x, strict=True)
        if each.role is Role.RATIO and at > -1e-3
    }
    turns = [
        each.encode(90.0) if each.role is Role.AZIMUTH and each.parameter.path in circles else 0.0
        for each in free
    ]
    return x + turns if any(turns) else None


def _standard_errors(surface: _Surface, x: Array, inside: Array) -> dict[str, float]:
    """From the observed information. A parameter on its bound, or undetermined, gets NaN."""
    steps = np.eye(len(x))[inside] * _CURVATURE_STEP
    pairs = list(itertools.combinations_with_replacement(range(len(steps)), 2))
    moves = [
        np.zeros(len(x)),
        *(s * (steps[i] + steps[j] * (i != j)) for i, j in pairs for s in (1, -1)),
    ]
    heights = surface(x + np.array(moves))
    information = np.zeros((len(steps), len(steps)))
    for (i, j), bend in zip(pairs, heights[1::2] + heights[2::2] - 2 * heights[0], strict=True):
        information[i, j] = information[j, i] = bend
    own = information.diagonal().copy()
    information = (information - own - own[:, None]) / 2
    np.fill_diagonal(information, own)

    def reported(x: Array) -> dict[str, float]:
        model, values = surface.model(x), surface.values(x)
        ranges = filter(None, (each.parameter.stand_in for each in surface.free))
        return values | {each.key: model._value(each) for each in ranges}

    names = list(reported(x))
    if (
        not len(steps)
        or not np.isfinite(information).all()
        or np.linalg.eigvalsh(information)[0] <= 0
    ):
        return dict.fromkeys(names, np.nan)
    ahead, behind = (np.array([[*reported(at).values()] for at in x + s * steps]) for s in (1, -1))
    slopes = (ahead - behind) / 2
    errors = np.sqrt((slopes * np.linalg.solve(information, slopes)).sum(axis=0))
    return {
        name: float(error) if error > 0 else np.nan
        for name, error in zip(names, errors, strict=True)
    }
