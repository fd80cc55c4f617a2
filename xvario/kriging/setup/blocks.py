"""How many points stand for a block.

The error of a block's integrals falls at least as the square of the points along a side. So a few
targets are kriged with n and with 2n, and 4/3 of the change in their variance bounds the error
of n. The customary 4 points stay if they are good enough for the mean variance of the targets.
Otherwise n doubles until it is good enough for each, even the one nearest to an observation.
"""

from collections.abc import Callable

import numpy as np
import scipy

from xvario.geometry.footprints import GridCells
from xvario.geometry.support import Stencil
from xvario.inputs.extent import sample_coordinates
from xvario.inputs.target import Target
from xvario.kriging.setup.options import Block
from xvario.kriging.setup.problem import KrigingProblem
from xvario.kriging.solvers.dense import GlobalSolver
from xvario.kriging.solvers.system import Estimates, Observations, TargetPlaces
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.covariance import Covariance
from xvario.models.parameter import Role
from xvario.runtime.chunks import is_lazy
from xvario.runtime.errors import as_list, warn
from xvario.runtime.types import Array

TOLERANCE = 0.01

_MOST_POINTS = 4096
_TRIAL_TARGETS = 12
_TRIAL_SITES = 150


def stencil_of(block: Block | None, target: Target, problem: KrigingProblem) -> Stencil | None:
    if block is None:
        return None
    sides, space = _sides(block, target), problem.embedding.space
    points = block.points or (64 if len(sides) == 1 else 4)
    stencil = Stencil.regular(space, sides, points)
    tiles_cells = isinstance(problem.footprints, GridCells) and block.size == "cell"
    if (
        block.points
        or problem.only_mean
        or tiles_cells
        or (2 * points) ** len(sides) > _MOST_POINTS
    ):
        return stencil
    variances = _trial(problem, target)
    coarse, customary = variances(stencil), stencil
    while (2 * points) ** len(sides) <= _MOST_POINTS:
        finer = Stencil.regular(space, sides, 2 * points)
        fine = variances(finer)
        change, size = np.nan_to_num(np.abs(coarse - fine)) * 4 / 3, np.where(fine > 0, fine, 1.0)
        error = change.sum() / size.sum() if stencil is customary else (change / size).max()
        if error <= TOLERANCE:
            return stencil
        stencil, coarse, points = finer, fine, 2 * points
    if error / 4 > TOLERANCE:
        warn(
            f"With {points} points along each side of a block, its variance may be off by "
            f"{error / 4:.0%}. Give xv.Block more points, or average smaller blocks."
        )
    return stencil


def _sides(block: Block, target: Target) -> list[float]:
    names = target.locations.space.names
    if isinstance(block.size, str):
        lattices = target.locations.lattices()
        if lattices is None or target.reprojection:
            raise ValueError(
                "block='cell' needs an evenly spaced grid in the data's system. Give a size."
            )
        return [abs(lattice.step) for lattice in lattices]
    sides = as_list(block.size) * (1 if np.ndim(block.size) else len(names))
    if len(sides) != len(names):
        raise ValueError(f"block={block.size} needs one side for each of {names}.")
    return sides


def _trial(problem: KrigingProblem, target: Target) -> Callable[[Stencil], Array]:
    """The kriging variances of a few targets, as a function of their stencil."""
    embedding, variable = problem.embedding, problem.variables[0]
    covariance = Covariance.of(typical_model(problem), embedding.ruler, filters_nugget=True)

    def at_one_time(axes: list[Array]) -> list[Array]:
        return [*axes, *[np.zeros_like(axes[0])] * (problem.timeline is not None)]

    observed = at_one_time(sample_coordinates(variable.field.locations, 200_000)[1])
    sites = np.unique(embedding.rows(observed, observed[0].shape), axis=0)
    centres = at_one_time(sample_coordinates(target.locations, 2000)[1])
    if target.reprojection:
        centres[:2] = target.reprojection(*centres[:2])
    points = np.nan_to_num(embedding.rows(centres, centres[0].shape))
    tree, count = (
        scipy.spatial.KDTree(sites),
        min(problem.neighborhood.count or _TRIAL_SITES, _TRIAL_SITES, len(sites)),
    )
    order = np.argsort(tree.query(points)[0], kind="stable")
    chosen = np.union1d(order[:1], order[:: len(order) // _TRIAL_TARGETS + 1])
    error = (
        float(variable.errors) if not variable.errors.ndim and not is_lazy(variable.errors) else 0.0
    )
    drift = np.ones((1, int(variable.mean.has_intercept), count))

    def variances(stencil: Stencil) -> Array:
        support = embedding.support([axis[chosen] for axis in centres], stencil)
        targets = TargetPlaces(
            points=points[chosen], support=support, prior=covariance.variances(support),
            drift=drift[..., [0] * len(chosen)],
        )  # fmt: skip
        found = np.empty(len(chosen))
        for row, point in enumerate(targets.points):
            near = sites[np.atleast_1d(tree.query(point, count)[1])]
            data = Observations(
                points=near,
                values=np.zeros((1, count)),
                drift=drift,
                errors=np.full((1, count), error),
            )
            out = Estimates.empty(1, 1, ("prediction", "variance", "status"))
            GlobalSolver(min_count=1).solve(
                covariance, data, targets.take(slice(row, row + 1)), out
            )
            found[row] = out.variance.item()
        return found

    return variances


def typical_model(problem: KrigingProblem) -> Model:
    """One model of the first variable, with the shortest ranges of any step."""
    model = problem.model
    if isinstance(model, Coregionalization):
        return model.direct(problem.variables[0].field.name)
    values = {each.key: (each, np.ravel(model._value(each))) for each in model._records()}
    return model._with({
        key: float((np.min if each.role is Role.SCALE else np.median)(known))
        for key, (each, given) in values.items()
        if len(known := given[~np.isnan(given)])
    })  # fmt: skip
