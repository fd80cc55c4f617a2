"""Scoring a candidate on observations that lie as far from the rest as the targets do.

Leaving out one observation says nothing about the middle of a cloud. So square blocks are left out,
one at a time, of the side that makes the distances from withheld to kept observations most like
those from the targets to the observations.

The score is the CRPS of the normal with the predictive mean m and deviation s, in the data's units:

    s (z (2 Φ(z) - 1) + 2 φ(z) - 1 / √π),   with z = (observed - m) / s.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy
import xarray as xr

from xvario.kriging.posterior import condition
from xvario.kriging.setup.destination import onto_observations
from xvario.kriging.setup.options import KrigingOptions
from xvario.kriging.setup.problem import pose
from xvario.models.base import Model
from xvario.runtime import hashing
from xvario.runtime.types import Array, Attrs
from xvario.selection.sample import SITE, STEP, WorkingSample

_MOST_SCORED = 5000
_TRIAL_SITES = 300


class Outcome(NamedTuple):
    """Of each scored observation. `zscores` are in the space of any transform."""

    crps: Array
    errors: Array
    spreads: Array
    zscores: Array

    @property
    def summary(self) -> dict[str, float]:
        covered = np.abs(self.errors) <= 1.96 * self.spreads
        return {
            "crps": float(self.crps.mean()),
            "rmse": float(np.sqrt(np.mean(self.errors**2))),
            "coverage": float(covered.mean()),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Holdout:
    """`folds` label the sites, and `scored` (step, site) says which values are predicted."""

    sample: WorkingSample
    side: float
    folds: Array
    scored: Array

    @classmethod
    def of(cls, sample: WorkingSample, covariates: Sequence[str], rng: np.random.Generator) -> Self:
        field = sample.field
        valid = functools.reduce(
            operator.and_,
            (field.dataset.variables[name].notnull() for name in covariates),
            field.values.notnull(),
        ).values
        side = _matching_side(sample.points[valid[valid.sum(axis=1).argmax()]], sample.gaps, rng)
        folds = _blocks(sample.points, side)
        if len(valid) == 1 and valid.sum() > _MOST_SCORED:
            scored = valid & (rng.random(valid.shape) < _MOST_SCORED / valid.sum())
        else:  # the same sites in all steps, so that these share their systems
            scored = valid & (rng.random(len(folds)) < 4 * _MOST_SCORED / max(valid.sum(), 1))
        return cls(sample=sample, side=side, folds=folds, scored=scored)

    def score(self, model: Model, options: Attrs) -> Outcome:
        field = self.sample.field
        problem, _ = pose(field.dataset, field.name, model, None, KrigingOptions(**options))
        problem = replace(problem, folds=[xr.Variable(SITE, self.folds)])
        variable = problem.variables[0]
        scored = xr.Variable((STEP, SITE), self.scored)
        destination = replace(onto_observations(problem, 0), mask=scored)
        (found,) = condition(problem, destination).marginals([0]).variables
        distribution = found.distribution(variable.back_transform)
        arrays = (
            *distribution.moments(),
            field.values,
            distribution.zscores(variable.field.values, variable.errors),
        )
        mean, variance, observed, zscores = (
            each.transpose(STEP, SITE).values[self.scored] for each in arrays
        )
        errors, spreads = observed - mean, np.sqrt(variance)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z = np.nan_to_num(errors / spreads)
            crps = errors * (2 * scipy.special.ndtr(z) - 1) + spreads * (
                np.sqrt(2) * np.exp(-z * z / 2) - 1
            ) / np.sqrt(np.pi)
        return Outcome(np.where(np.isfinite(crps), crps, np.inf), errors, spreads, zscores)

    def evidence(self, old: Outcome, new: Outcome) -> float:
        """The gain in CRPS over its standard error. Errors in one block, or at one site, go
        together.
        """
        if not np.isfinite(new.crps).all() or not np.isfinite(old.crps).all():
            return np.inf if np.isfinite(new.crps).all() else -np.inf
        gains, groups = (
            old.crps - new.crps,
            np.unique(
                np.broadcast_to(self.folds, self.scored.shape)[self.scored], return_inverse=True
            )[1],
        )
        spread = np.linalg.norm(np.bincount(groups, gains - gains.mean()))
        return float(gains.sum() / spread) if spread > 0 else 0.0


def _blocks(points: Array, side: float) -> Array:
    """Without a side, each distinct place is a block."""
    cells = np.floor((points - points.min(axis=0)) / side) if side else points + 0.0
    return np.unique(
        hashing.mix(*np.ascontiguousarray(cells.T).view(np.int64)), return_inverse=True
    )[1]


def _matching_side(points: Array, gaps: Array, rng: np.random.Generator) -> float:
    if len(points) < 40 or not gaps.any():
        return 0.0
    tree, trial = scipy.spatial.KDTree(points), rng.permutation(len(points))[:_TRIAL_SITES]
    levels, nearest = np.linspace(0.05, 0.95, 19), tree.query(points[trial], 2)[0][:, 1]
    wanted = np.quantile(gaps[gaps > 0], levels)
    best = np.abs(np.quantile(nearest, levels) - wanted).mean() * 0.8, 0.0
    for side in np.geomspace(
        max(np.median(nearest) * 1.5, wanted[0]), np.ptp(points, axis=0).max() / 5, 12
    ):
        folds = _blocks(points, side)
        depth = min(int(np.bincount(folds).max()) + 1, len(points))
        distances, found = tree.query(
            points[trial],
            np.unique(np.r_[1 : min(depth, 300) + 1, np.geomspace(1, depth, 300).astype(int)]),
        )
        apart = np.where(folds[found] != folds[trial, None], distances, distances[:, -1:]).min(
            axis=1
        )
        best = min(best, (np.abs(np.quantile(apart, levels) - wanted).mean(), float(side)))
        if np.median(apart) > 2 * wanted[9] and apart.max() > wanted[-1]:
            break
    return best[1]
