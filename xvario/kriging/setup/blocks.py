"""How many points stand for a block.

The error of a block's integrals falls at least as the square of the points along a side. So a few
targets are kriged with n and with 2n, and 4/3 of the change in their variance bounds the error
of n. The customary 4 points stay if they are good enough for the mean variance of the targets.
Otherwise n doubles until it is good enough for each, even the one nearest to an observation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from xvario.geometry.embedding import Embedding
from xvario.geometry.support import Stencil
from xvario.inputs.coordinates import Locations
from xvario.inputs.extent import sample_coordinates
from xvario.inputs.target import Target
from xvario.kriging.setup.options import Block
from xvario.kriging.setup.problem import CUSTOMARY_BLOCK_POINTS, KrigingProblem
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.system import Estimates, Observations, TargetPlaces
from xvario.latent.supports import Blocks
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.covariance import Covariance
from xvario.models.parameter import Role
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import as_list, warn
from xvario.runtime.types import Array

TOLERANCE = 0.01

_POINTS_ON_LINE = 64  # a mean converges more slowly in one dimension, and points cost little there
_MOST_POINTS = 4096

# The trial kriges a few targets, picked from a sample, each from its nearest sampled sites.
_TRIAL_TARGETS = 12
_TRIAL_SITES = 150
_SAMPLED_TARGETS = 2000
_SAMPLED_SITES = 200_000


def block_support(block: Block, target: Target, problem: KrigingProblem) -> Blocks:
    """Cut a block into the points that it names, or else into as many as accuracy needs."""
    sides = _sides(block, target)
    points = block.points or (_POINTS_ON_LINE if len(sides) == 1 else CUSTOMARY_BLOCK_POINTS)
    tiles_observed_cells = problem.support.keeps_totals and block.is_cell
    is_settled = block.points or problem.only_mean or tiles_observed_cells
    if not is_settled and _can_double(points, sides):
        points = _enough_points(points, sides, _Trial.of(problem, target))
    return Blocks(Stencil.regular(problem.embedding.space, sides, points))


def _can_double(points: int, sides: list[float]) -> bool:
    return (2 * points) ** len(sides) <= _MOST_POINTS


def _enough_points(customary: int, sides: list[float], trial: "_Trial") -> int:
    """Double the points along each side until the variances of the trial have settled."""
    points = customary
    coarse = trial.variances(sides, points)
    while _can_double(points, sides):
        fine = trial.variances(sides, 2 * points)
        errors = np.nan_to_num(np.abs(coarse - fine)) * 4 / 3
        sizes = np.where(fine > 0, fine, 1.0)
        error = errors.sum() / sizes.sum() if points == customary else (errors / sizes).max()
        if error <= TOLERANCE:
            return points
        coarse = fine
        points *= 2
    error_left = error / 4  # after the last doubling
    if error_left > TOLERANCE:
        warn(
            f"With {points} points along each side of a block, its variance may be off by "
            f"{error_left:.0%}. Give xv.Block more points, or average smaller blocks."
        )
    return points


def _sides(block: Block, target: Target) -> list[float]:
    """Give the side of a block along each coordinate."""
    names = target.locations.space.names
    if block.is_cell:
        lattices = target.locations.lattices()
        if lattices is None or target.reprojection:
            raise ValueError(
                "block='cell' needs an evenly spaced grid in the data's system. Give a size."
            )
        return [abs(lattice.step) for lattice in lattices]
    sides = as_list(block.size) if np.ndim(block.size) else as_list(block.size) * len(names)
    if len(sides) != len(names):
        raise ValueError(f"block={block.size} needs one side for each of {names}.")
    return sides


@dataclass(frozen=True, eq=False, kw_only=True)
class _Trial:
    """It kriges a few targets, from the nearest to an observation to the farthest."""

    embedding: Embedding
    covariance: Covariance
    centres: list[Array]  # the coordinates of the targets
    points: Array  # (target, column)
    neighbors: Array  # (target, neighbour, column)
    error_variance: float
    has_intercept: bool

    @classmethod
    def of(cls, problem: KrigingProblem, target: Target) -> Self:
        embedding = problem.embedding
        variable = problem.variables[0]

        def sample(locations: Locations, count: int) -> list[Array]:
            axes = list(sample_coordinates(locations, count)[1])
            return [*axes, np.zeros_like(axes[0])] if problem.timeline else axes  # at one time

        observed = sample(variable.field.locations, _SAMPLED_SITES)
        sites = np.unique(embedding.rows(observed, observed[0].shape), axis=0)
        centres = sample(target.locations, _SAMPLED_TARGETS)
        if target.reprojection:
            centres[:2] = target.reprojection(*centres[:2])
        points = np.nan_to_num(embedding.rows(centres, centres[0].shape))

        search = scipy.spatial.KDTree(sites)
        by_distance = np.argsort(search.query(points)[0], kind="stable")
        chosen = np.sort(by_distance[:: len(points) // _TRIAL_TARGETS + 1])
        count = min(problem.neighborhood.count or _TRIAL_SITES, _TRIAL_SITES, len(sites))
        nearest = search.query(points[chosen], np.arange(1, count + 1))[1]
        has_one_error = not variable.errors.ndim and not is_lazy(variable.errors)
        return cls(
            embedding=embedding,
            covariance=Covariance.of(typical_model(problem), embedding.ruler, filters_nugget=True),
            centres=[axis[chosen] for axis in centres],
            points=points[chosen],
            neighbors=sites[nearest],
            error_variance=float(variable.errors) if has_one_error else 0.0,
            has_intercept=variable.mean.has_intercept,
        )

    def variances(self, sides: list[float], points: int) -> Array:
        """Give each target's kriging variance, for blocks of so many points along each side."""
        stencil = Stencil.regular(self.embedding.space, sides, points)
        support = self.embedding.support(self.centres, stencil)
        terms = int(self.has_intercept)
        targets = TargetPlaces(
            points=self.points,
            support=support,
            prior=self.covariance.variances(support),
            drift=np.ones((1, terms, len(self.points))),
        )
        variances = np.empty(len(self.points))
        for row, sites in enumerate(self.neighbors):
            data = Observations(
                points=sites,
                values=np.zeros((1, len(sites))),
                drift=np.ones((1, terms, len(sites))),
                errors=np.full((1, len(sites)), self.error_variance),
            )
            out = Estimates.empty(1, 1, ("prediction", "variance", "status"))
            one_target = targets.take(slice(row, row + 1))
            GlobalSolver(min_count=1).solve(self.covariance, data, one_target, out)
            variances[row] = out.variance.item()
        return variances


def typical_model(problem: KrigingProblem) -> Model:
    """Make one model of the first variable: the shortest ranges of any step, and other medians."""
    model = problem.model
    if isinstance(model, Coregionalization):
        return model.direct(problem.field.name)
    typical = {}
    for parameter in model._records():
        values = np.ravel(model._value(parameter))
        values = values[~np.isnan(values)]
        if len(values):
            is_range = parameter.role is Role.SCALE
            typical[parameter.key] = float(values.min() if is_range else np.median(values))
    return model._with(typical)
