"""Fitting direct and cross-variograms together.

    minimise  Σᵢⱼ Σₕ wᵢⱼ(h) (γ̂ᵢⱼ(h) - Σₖ Bₖ[i, j] γₖ(h))²

over the ranges of the unit variograms γₖ and the matrices of sills Bₖ. Each Bₖ is searched as
L Lᵀ, so it is positive semi-definite at every step. The variables are scaled to sills near 1, so
that their units do not matter.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xvario.fitting import diagnosis, least_squares, solver
from xvario.fitting.search import Bounds, Fixed, Search, box, plan_search
from xvario.fitting.table import FlatVariogram, tabulate
from xvario.fitting.templates import ModelLike, templates
from xvario.fitting.weights import WeightsLike, bin_weights, weight_rule
from xvario.geometry.separation import Lags
from xvario.models.coregionalization import Coregionalization
from xvario.models.records import Diagnostics, FitStatus
from xvario.models.spatial import Nugget, SpatialModel
from xvario.runtime.types import Array

_COLLINEAR = 1e-6  # terms whose curves are more alike than this share their starting sills
_LEAST_EIGENVALUE = 1e-3  # of starting sills; at 0 the search could not move a factor


def fit_coregionalization(
    empirical: xr.Dataset, model: ModelLike, weights: WeightsLike, fixed: Fixed, bounds: Bounds
) -> Coregionalization:
    """Fit each candidate model to all pairs of variables at once, and return the best."""
    table = tabulate(empirical.transpose("variable", "other_variable", ...))
    if table.kept != ("variable", "other_variable") or table.classes != ("lag",):
        raise ValueError(
            "A coregionalization is fitted to cross-variograms over lag alone. "
            "Pool or select the other dimensions."
        )
    if not table.pairs.any(axis=1).all():
        raise ValueError(
            "Some variables were never observed at the same places, so their cross-variogram is "
            "empty. Build the xv.Coregionalization from what is known of their correlation."
        )
    names = [str(name) for name in empirical["variable"].values]
    fits = []
    for template in templates(model, table.space, None, has_time=False):
        search = plan_search(template, table.scales, fixed, bounds)
        fits.append(_JointProblem(search, table, names, weights).solve())
    _, best = min(fits, key=lambda cost_and_model: cost_and_model[0])
    return best


class _JointProblem:
    """The least-squares problem of one template. The table's rows are the pairs of variables.

    A point of the search holds the encoded ranges and shapes, then the lower triangle of each
    term's factor L. Methods take several points at once, as `x` over (point, unknown).
    """

    def __init__(
        self, search: Search, table: FlatVariogram, names: list[str], weights: WeightsLike
    ) -> None:
        if any(search.fixed.get(key) for key in search.model._variances()):
            raise ValueError(
                "A coregionalization's sills are matrices: only nugget=0 can be fixed."
            )
        self.search = search
        self.table = table
        self.names = names
        self.rule = weight_rule(weights, table)
        self.weights = bin_weights(weights, table)
        self.root_weights = np.sqrt(self.weights / self.weights.sum(axis=1, keepdims=True))
        self.searched = [free for free in search.free if not free.linear]
        self.lags = Lags(table.space.to_chord(table.lag))
        self.lower_triangle = np.tril_indices(len(names))
        self.direct_rows = np.arange(len(names)) * (len(names) + 1)

        deviations = np.sqrt(table.values[self.direct_rows].max(axis=1))
        if not deviations.all():
            constant = names[deviations.argmin()]
            raise ValueError(f"{constant!r} is constant, so it cannot be cokriged.")
        self.unit_of_pair = np.outer(deviations, deviations).reshape(-1, 1)
        self.scaled_values = table.values / self.unit_of_pair

    def solve(self) -> tuple[float, Coregionalization]:
        """Search from one start for each variable, and return the least cost and its model."""
        starts = self._starts()
        low = np.full(starts.shape[1], -np.inf)
        high = np.full(starts.shape[1], np.inf)
        low[: len(self.searched)], high[: len(self.searched)] = box(self.searched)
        rows = np.arange(len(starts))
        x, costs, converged = solver.minimise(self._residuals, starts, rows, low, high)
        best = costs.argmin()
        return float(costs[best]), self._model(x[[best]], bool(converged[best]))

    def _decoded(self, x: Array) -> dict[str, Array]:
        """Return the ranges and shapes by key, each over (point,)."""
        return {free.name: free.decode(x[:, i], 1.0) for i, free in enumerate(self.searched)}

    def _terms(self, values: Mapping[str, Array | float]) -> list[SpatialModel]:
        """Build the nugget and the structures with these ranges and shapes, each with sill 1."""
        model = self.search.build(values)
        assert isinstance(model, SpatialModel)
        model._require_sill("A coregionalization")
        terms: list[SpatialModel] = [structure._copy(psill=1.0) for structure in model.structures]
        if "nugget" not in self.search.fixed:
            terms.insert(0, Nugget(1.0))
        return terms

    def _unit_curves(self, x: Array) -> Array:
        """Evaluate each term's semivariance, over (point, term, pair of variables, lag)."""
        values = {key: value[:, None, None] for key, value in self._decoded(x).items()}
        shape = (len(x), *self.scaled_values.shape)
        curves = [term._semivariance(self.lags) for term in self._terms(values)]
        return np.stack([np.broadcast_to(curve, shape) for curve in curves], axis=1)

    def _sills(self, x: Array) -> Array:
        """Compute L Lᵀ, over (point, term, variable, other variable)."""
        triangle_size = len(self.lower_triangle[0])
        triangles = x[:, len(self.searched) :].reshape(len(x), -1, triangle_size)
        factors = np.zeros((*triangles.shape[:2], len(self.names), len(self.names)))
        factors[..., *self.lower_triangle] = triangles
        return factors @ factors.swapaxes(-1, -2)

    def _curves(self, x: Array) -> Array:
        """Evaluate the scaled semivariances, over (point, pair of variables, lag)."""
        unit_curves = self._unit_curves(x)
        sills = self._sills(x).reshape(unit_curves.shape[:3])
        return np.einsum("ntpk,ntp->npk", unit_curves, sills)

    def _residuals(self, x: Array, rows: Array) -> Array:
        """Compute the weighted errors. All points share the data, so `rows` is not needed."""
        return ((self._curves(x) - self.scaled_values) * self.root_weights).reshape(len(x), -1)

    def _starts(self) -> Array:
        """Make one start for each variable, from the ranges that fit its own variogram.

        The sills are those of unconstrained least squares at these ranges, made positive definite
        by raising their eigenvalues.
        """
        count = len(self.names)
        alone = least_squares.solve(self.search, self.table, self.weights, cressie=False, guess={})
        encoded = [free.encode(alone.values[free.name][self.direct_rows]) for free in self.searched]
        ranges = np.array(encoded).reshape(-1, count).T

        # The design is over (start, pair of variables, lag, term).
        design = (self._unit_curves(ranges) * self.root_weights).transpose(0, 2, 3, 1)
        target = (self.scaled_values * self.root_weights)[..., None]
        unconstrained = (np.linalg.pinv(design, rtol=_COLLINEAR) @ target)[..., 0]
        matrices = unconstrained.swapaxes(1, 2).reshape(count, -1, count, count)
        eigenvalues, vectors = np.linalg.eigh(matrices)
        raised = np.maximum(eigenvalues, _LEAST_EIGENVALUE)
        factors = np.linalg.cholesky((vectors * raised[..., None, :]) @ vectors.swapaxes(-1, -2))
        return np.hstack([ranges, factors[..., *self.lower_triangle].reshape(count, -1)])

    def _model(self, x: Array, converged: bool) -> Coregionalization:
        """Build the model of a single point, in the variables' own units, with diagnostics."""
        table = self.table
        values = self._decoded(x)
        terms = self._terms({key: value.item() for key, value in values.items()})
        sills = self._sills(x)[0] * self.unit_of_pair.reshape(len(self.names), -1)

        without_sills = replace(self.search, free=self.searched)
        findings = diagnosis.parameter_findings(without_sills, values, table.scales)
        message = "The search did not converge."
        findings.append((FitStatus.NOT_CONVERGED, np.array([not converged]), message))
        status, messages = diagnosis.conclude(findings, 1)
        measures = diagnosis.goodness(table, self._curves(x)[0] * self.unit_of_pair, self.weights)
        diagnostics = Diagnostics(
            f"least squares, {self.rule} weights",
            converged,
            status.item(),
            **{name: table.labelled(value) for name, value in measures.items()},
            warnings=messages,
        )
        model = Coregionalization(self.names, zip(terms, sills, strict=True))
        return model._copy(diagnostics=diagnostics, provenance=table.provenance)
