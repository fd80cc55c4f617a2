"""What all observations say about the smooth field at every node, whatever the targets are.

The values and the drift's columns are kriged onto the nodes together, by simple kriging. Their
duals give the generalised least-squares β, as in `dense`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xvario.algebra.least_squares import Information
from xvario.geometry.separation import Pairs
from xvario.kriging.neighbors.ordering import maximin_order
from xvario.kriging.neighbors.search import SearchRule
from xvario.kriging.solvers.basis import orthonormal_drift
from xvario.kriging.solvers.sparse.factor import SparseFactor
from xvario.kriging.solvers.sparse.knots import knots_about
from xvario.kriging.solvers.system import JITTER, Observations, Status
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

# The smooth field keeps this share of the least noise. Without any, the regressions of a very
# smooth model would be nearly singular.
_KEPT_NOISE = 0.01

# It keeps at least so much of its own variance. If the solve fails it is tried with the second.
_ROUGHNESS = ((JITTER, Status.SUCCESS), (1e-6, Status.REGULARIZED))

# An unbounded model has no covariance, but on a bounded domain a constant minus γ is one, and an
# intercept makes the constant irrelevant. This many times the greatest γ does for powers to 1.99.
_INTRINSIC_SILL = 100.0


@dataclass(frozen=True, eq=False, kw_only=True)
class SparsePosterior:
    """Holds the solution for steps with the same sites and model.

    The drift is in the basis of `orthonormal_drift`, with one row for all steps or one for each.
    """

    nodes: Array  # (node, axis)
    site_of_node: Array  # -1 for a knot
    roughness: float  # the variance of the white noise that is part of the smooth field
    scale: float  # the variance that tolerances refer to
    status: Status
    residuals: Array  # (step, node): the kriged z - Fβ
    drift: Array  # (step or 1, term, node): the kriged F
    residual_duals: Array  # (step, site): C⁻¹(z - Fβ)
    drift_duals: Array  # (step or 1, term, site): C⁻¹F
    information: Information  # over (step or 1)
    corrections: Array  # (step, term): β, less the `ordinary_coefficients`

    @classmethod
    def of(cls, rule: SearchRule, covariance: Covariance, data: Observations) -> Self | None:
        """Condition on observations without gaps. Return None if their covariance is singular."""
        sites = len(data.points)
        nodes = np.vstack([data.points, knots_about(rule, data.points)])
        order = maximin_order(rule.coordinates(nodes))
        nodes = nodes[order]
        site_of_node = np.where(order < sites, order, -1)
        node_of_site = np.argsort(order)[:sites]
        smooth, scale = _smooth_covariance(covariance, nodes)
        smooth_variances = point_variances(covariance.without_nugget(), data.points)
        nuggets = point_variances(covariance, data.points) - smooth_variances
        site_noise = nuggets + data.errors[0]

        drift = orthonormal_drift(data.drift)
        ordinary = ordinary_coefficients(drift, data.values)
        values = data.values - (ordinary[:, None] @ drift)[:, 0]  # a large mean would cost digits
        rows = np.vstack([values, *drift])
        for least_roughness, status in _ROUGHNESS:  # noqa: B007
            roughness = max(_KEPT_NOISE * site_noise.min(), least_roughness * scale)
            noise = np.full(len(nodes), np.inf)
            noise[node_of_site] = np.maximum(site_noise - roughness, 0.0)
            factor = SparseFactor.of(rule, nodes, smooth, roughness, noise)
            solution = None if factor is None else factor.solve(rows, node_of_site)
            if solution is not None:
                break
        else:
            return None

        value_duals, drift_duals = np.split(solution[0], [len(values)])
        value_fields, drift_fields = np.split(solution[1], [len(values)])
        drift_duals = drift_duals.reshape(drift.shape)
        drift_fields = drift_fields.reshape(*drift.shape[:2], len(nodes))
        information = Information.of(drift_duals @ drift.swapaxes(1, 2), scale)
        corrections = information.coefficients(drift @ value_duals[..., None])[..., 0]
        return cls(
            nodes=nodes,
            site_of_node=site_of_node,
            roughness=roughness,
            scale=scale,
            status=status,
            residuals=value_fields - (corrections[:, None] @ drift_fields)[:, 0],
            drift=drift_fields,
            residual_duals=value_duals - (corrections[:, None] @ drift_duals)[:, 0],
            drift_duals=drift_duals,
            information=information,
            corrections=corrections,
        )

    def at_steps(self, steps: Array) -> Self:
        if np.array_equal(steps, np.arange(len(self.residuals))):
            return self
        drift_rows = steps if len(self.drift) > 1 else np.zeros(1, int)
        return replace(
            self,
            residuals=self.residuals[steps],
            drift=self.drift[drift_rows],
            residual_duals=self.residual_duals[steps],
            drift_duals=self.drift_duals[drift_rows],
            information=self.information.take(drift_rows),
            corrections=self.corrections[steps],
        )

    @property
    def nbytes(self) -> int:
        arrays = (self.nodes, self.residuals, self.drift, self.residual_duals, self.drift_duals)
        return sum(array.nbytes for array in arrays)


def ordinary_coefficients(drift: Array, values: Array) -> Array:
    """Fit `values` (step, site) with a drift that is orthonormal in the mean; over (step, term)."""
    return (drift @ values[..., None])[..., 0] / values.shape[1]


def point_variances(covariance: Covariance, points: Array) -> Array:
    """Return the variance of the field at each point."""
    rows = np.arange(len(points), dtype=np.int32)
    return covariance.among(Pairs(covariance.ruler, points, points, (rows, rows)))


def _smooth_covariance(covariance: Covariance, nodes: Array) -> tuple[Covariance, float]:
    """Return a covariance of the field without its nugget, and the size of its variance."""
    smooth = covariance.without_nugget()
    if not covariance.is_intrinsic:
        return smooth, float(point_variances(covariance, nodes).max())
    from_first = covariance.among(Pairs(covariance.ruler, nodes[:1], nodes))
    greatest = float(np.ptp(from_first))

    def bounded(pairs: Pairs) -> Array:
        return smooth.among(pairs) + _INTRINSIC_SILL * greatest

    return replace(smooth, among=bounded), greatest
