"""Fitting direct and cross-variograms together.

Each matrix of sills is searched as L Lᵀ, so it is positive semi-definite at every step.
"""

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


def fit_coregionalization(
    empirical: xr.Dataset, model: ModelLike, weights: WeightsLike, fixed: Fixed, bounds: Bounds
) -> Coregionalization:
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
    fits = [
        _fit(plan_search(template, table.scales, fixed, bounds), table, names, weights)
        for template in templates(model, table.space, None, has_time=False)
    ]
    return min(fits, key=lambda each: each[0])[1]


def _terms(model: SpatialModel, with_nugget: bool) -> list[SpatialModel]:
    model._require_sill("A coregionalization")
    return [Nugget(1.0)] * with_nugget + [each._copy(psill=1.0) for each in model.structures]


def _fit(
    search: Search, table: FlatVariogram, names: list[str], weights: WeightsLike
) -> tuple[float, Coregionalization]:
    if any(search.fixed.get(name) for name in search.model._variances()):
        raise ValueError("A coregionalization's sills are matrices: only nugget=0 can be fixed.")
    size, given = len(names), bin_weights(weights, table)
    direct = np.arange(size) * (size + 1)
    spread = np.sqrt(table.values[direct].max(axis=1))
    if not spread.all():
        raise ValueError(f"{names[spread.argmin()]!r} is constant, so it cannot be cokriged.")
    units = np.outer(spread, spread).reshape(-1, 1)
    values, root = table.values / units, np.sqrt(given / given.sum(axis=1, keepdims=True))
    searched = [each for each in search.free if not each.linear]
    with_nugget, lower = "nugget" not in search.fixed, np.tril_indices(size)
    lags = Lags(table.space.to_chord(table.lag))

    def unpack(x: Array) -> tuple[list[SpatialModel], Array, Array]:
        """The correlations, their curves over (point, term, pair, lag), and the sills."""
        trial = {
            each.name: each.decode(x[:, i], 1.0)[:, None, None] for i, each in enumerate(searched)
        }
        terms = _terms(search.build(trial), with_nugget)  # type: ignore[arg-type]

        curves = np.stack(
            [np.broadcast_to(t._semivariance(lags), (len(x), *values.shape)) for t in terms], 1
        )
        factors = np.zeros((len(x), len(terms), size, size))
        if x.shape[1] > len(searched):
            factors[..., *lower] = x[:, len(searched) :].reshape(len(x), len(terms), -1)
        return terms, curves, factors @ factors.swapaxes(-1, -2)

    def curve(x: Array) -> Array:
        _, curves, sills = unpack(x)
        return np.einsum("ntpk,ntp->npk", curves, sills.reshape(*curves.shape[:3]))

    def residuals(x: Array, _: Array) -> Array:
        return ((curve(x) - values) * root).reshape(len(x), -1)

    # Start from the ranges of each direct variogram, with free sills made positive definite.
    alone = least_squares.solve(search, table, given, cressie=False, guess={}).values
    ranges = (
        np.array([each.encode(alone[each.name][direct]) for each in searched]).reshape(-1, size).T
    )
    design = (unpack(ranges)[1] * root).transpose(0, 2, 3, 1)
    free = (np.linalg.pinv(design, rtol=1e-6) @ (values * root)[..., None])[..., 0]
    levels, axes = np.linalg.eigh(free.swapaxes(1, 2).reshape(size, -1, size, size))
    factors = np.linalg.cholesky(
        (axes * np.maximum(levels, 1e-3)[..., None, :]) @ axes.swapaxes(-1, -2)
    )
    starts = np.hstack([ranges, factors[..., *lower].reshape(size, -1)])
    low, high = (
        np.pad(edge, (0, starts.shape[1] - len(edge)), constant_values=far)
        for edge, far in zip(box(searched), (-np.inf, np.inf), strict=True)
    )
    x, costs, converged = solver.minimise(residuals, starts, np.arange(size), low, high)
    best = x[[costs.argmin()]]

    found = {each.name: each.decode(best[:, i], 1.0) for i, each in enumerate(searched)}
    terms = _terms(search.build({k: v.item() for k, v in found.items()}), with_nugget)  # type: ignore[arg-type]
    sills = unpack(best)[2][0] * units.reshape(size, size)
    findings = diagnosis.parameter_findings(replace(search, free=searched), found, table.scales)
    findings.append(
        (FitStatus.NOT_CONVERGED, ~converged[[costs.argmin()]], "The search did not converge.")
    )
    status, messages = diagnosis.conclude(findings, 1)
    measures = diagnosis.goodness(table, curve(best)[0] * units, given)
    diagnostics = Diagnostics(
        f"least squares, {weight_rule(weights, table)} weights",
        bool(converged[costs.argmin()]),
        status.item(),
        **{name: table.labelled(value) for name, value in measures.items()},
        warnings=messages,
    )
    model = Coregionalization(names, zip(terms, sills, strict=True))
    return float(costs.min()), model._copy(diagnostics=diagnostics, provenance=table.provenance)
