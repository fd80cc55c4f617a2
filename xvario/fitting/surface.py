"""A log-likelihood as a surface over the coordinates of a search: height, slope and curvature.

Vecchia's likelihood is a sum over values, each with a conditional mean μ and variance v. That
gives Fisher's information as well as the gradient (Guinness 2021):

    I = Σ ∂μ ∂μᵀ / v + ½ Σ ∂log v ∂log vᵀ.

Derivatives are differences, so any model has them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xvario.algebra.cholesky import Cholesky
from xvario.fitting.gaussian import Replicates, log_likelihoods
from xvario.fitting.search import Free, Search
from xvario.models.base import Model
from xvario.runtime.types import Array

# The coordinates of a search are of order one. These steps balance rounding against bias.
_GRADIENT_STEP = 1e-6
CURVATURE_STEP = 2e-3

_MODELS_AT_ONCE = 16  # each holds a whitened copy of the data


class Score(NamedTuple):
    height: float  # the negative log-likelihood
    gradient: Array  # of the log-likelihood
    information: Array


def gradient_steps(x: Array, high: Array) -> Array:
    """Choose each coordinate's step for a difference: backwards where it is at its upper bound."""
    return np.where(x + _GRADIENT_STEP > high, -_GRADIENT_STEP, _GRADIENT_STEP)


@dataclass(frozen=True, eq=False, kw_only=True)
class Surface:
    """Evaluates the likelihood of `samples` at points x, with a coordinate for each `free`."""

    search: Search
    free: list[Free]
    samples: Sequence[Replicates]
    restricted: bool
    variance: float  # the unit in which sills are searched

    @property
    def size(self) -> int:
        """Count the values of all samples."""
        return sum(sample.replicates * len(sample.data.points) for sample in self.samples)

    def values(self, x: Array) -> dict[str, float]:
        """Decode a point into the values of the free parameters."""
        return {
            free.name: float(free.decode(coordinate, self.variance))
            for free, coordinate in zip(self.free, x, strict=True)
        }

    def model(self, x: Array) -> Model:
        return self.search.build(self.values(x))

    def heights(self, points: Array) -> Array:
        """Return the negative log-likelihood at each of the `points` (point, coordinate)."""
        heights = np.zeros(len(points))
        for first in range(0, len(points), _MODELS_AT_ONCE):
            run = slice(first, first + _MODELS_AT_ONCE)
            models = [self.model(x) for x in points[run]]
            heights[run] = -log_likelihoods(self.samples, models, self.restricted)
        return heights

    def score(self, x: Array, high: Array) -> Score:
        """Return height, gradient and Fisher's information at x, without stepping above `high`."""
        steps = gradient_steps(x, high)
        models = [self.model(point) for point in np.vstack([x, x + np.diag(steps)])]

        def slopes(array: Array) -> Array:
            return ((array[1:] - array[0]).T / steps).T

        height = 0.0
        gradient = np.zeros(len(x))
        information = np.zeros((len(x), len(x)))
        for sample in self.samples:
            evaluation = sample.evaluate(models, self.restricted)
            if not np.isfinite(evaluation.log_likelihood).all():
                return Score(np.inf, gradient, information)
            height -= evaluation.log_likelihood[0]
            gradient += slopes(evaluation.log_likelihood)
            # A residual is r = (z - μ) / √v, so -∂μ / √v = ∂r + r ∂log v / 2.
            of_variances = slopes(evaluation.log_variances)
            from_scaling = evaluation.residuals[0] * of_variances[:, None] / 2
            of_means = (slopes(evaluation.residuals) + from_scaling).reshape(len(x), -1)
            information += of_means @ of_means.T
            information += sample.replicates / 2 * of_variances @ of_variances.T
        return Score(height, gradient, information)

    def standard_errors(self, x: Array, is_inside: Array) -> dict[str, float]:
        """Derive standard errors at the maximum x from the observed information.

        Only the coordinates that are inside their bounds count. A parameter that depends on none
        of them, or that is undetermined, gets NaN.
        """
        names = list(self._reported(x))
        steps = np.eye(len(x))[is_inside] * CURVATURE_STEP
        factor = Cholesky.attempt(self._curvature(x, steps)) if len(steps) else None
        if factor is None:
            return dict.fromkeys(names, np.nan)
        ahead = np.array([list(self._reported(point).values()) for point in x + steps])
        behind = np.array([list(self._reported(point).values()) for point in x - steps])
        errors = np.linalg.norm(factor.whiten((ahead - behind) / 2), axis=0)
        return {
            name: float(error) if error > 0 else np.nan
            for name, error in zip(names, errors, strict=True)
        }

    def _reported(self, x: Array) -> dict[str, float]:
        """Return the free parameters, and any that stand in for them, such as a range."""
        model = self.model(x)
        stand_ins = [free.parameter.stand_in for free in self.free if free.parameter.stand_in]
        return self.values(x) | {stand_in.key: model._value(stand_in) for stand_in in stand_ins}

    def _curvature(self, x: Array, steps: Array) -> Array:
        """Return the second differences of the height, for each two of the `steps`."""
        pairs = list(itertools.combinations_with_replacement(range(len(steps)), 2))
        moves = [np.zeros(len(x))]
        for i, j in pairs:
            move = steps[i] if i == j else steps[i] + steps[j]
            moves += [move, -move]
        heights = self.heights(x + np.array(moves))
        bends = np.zeros((len(steps), len(steps)))
        for (i, j), bend in zip(pairs, heights[1::2] + heights[2::2] - 2 * heights[0], strict=True):
            bends[i, j] = bends[j, i] = bend
        # The bend along two steps at once is that along each, plus twice their mixed difference.
        along_one = bends.diagonal()
        curvature = (bends - along_one - along_one[:, None]) / 2
        np.fill_diagonal(curvature, along_one)
        return curvature
