"""Scoring a candidate on observations that lie as far from the rest as the targets do.

Leaving out one observation says nothing about the middle of a cloud. So square blocks are left out,
one at a time, of the side that makes the distances from withheld to kept observations most like
those from the targets to the observations. The blocks are also dealt into a few groups, and the
covariates' effects that predict a block have been fitted without its group.

The score is the CRPS of the normal with the predictive mean m and deviation s, in the data's units:

    s (z (2 Φ(z) - 1) + 2 φ(z) - 1 / √π),   with z = (observed - m) / s.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy
import xarray as xr

from xvario.kriging.posterior import condition
from xvario.kriging.setup.destination import onto_observations
from xvario.kriging.setup.folds import block_numbers, deal
from xvario.kriging.setup.options import KrigingOptions
from xvario.kriging.setup.problem import pose
from xvario.models.base import Model
from xvario.runtime import hashing
from xvario.runtime.types import Array, Attrs
from xvario.selection.recipe import Contestant
from xvario.selection.sample import SITE, STEP, WorkingSample

NORMAL_95 = 1.96  # standard deviations to either side that hold 95% of a normal

_GROUPS = 5  # each costs a fit of the effects, and leaves four fifths of the sites for it

# So many values are scored, of one step or of several; those of one site cost little more than one.
_MOST_SCORED = 5000
_MOST_SCORED_IN_SERIES = 20_000

# Blocks are tried from this multiple of the spacing to this share of the region, on a few sites.
_FEWEST_FOR_BLOCKS = 40
_SMALLEST_BLOCK = 1.5
_LARGEST_BLOCK = 0.2
_SIDES_TRIED = 12
_TRIAL_SITES = 300
_RANKS_SEARCHED = 300
_LEVELS = np.linspace(0.05, 0.95, 19)  # the quantiles at which distances are compared
_BLOCKS_MUST_BEAT = 0.8  # of the mismatch of single sites, which waste the fewest observations


class Performance(NamedTuple):
    """Each array has an entry for each scored value. `zscores` are under any transform."""

    crps: Array
    errors: Array
    spreads: Array
    zscores: Array

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def summary(self) -> dict[str, float]:
        return {
            "crps": float(self.crps.mean()),
            "rmse": self.rmse,
            "coverage": float(np.mean(np.abs(self.errors) <= NORMAL_95 * self.spreads)),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Holdout:
    """`blocks` and `groups` label the sites. `scored` (step, site) marks the values to predict."""

    sample: WorkingSample
    side: float
    blocks: Array
    groups: Array
    scored: Array

    @classmethod
    def of(cls, sample: WorkingSample, distances: Array, is_usable: Array, seed: int) -> Self:
        """Plan for targets at these distances. Only values that `is_usable` marks are scored."""
        fullest_step = is_usable.sum(axis=1).argmax()
        side = _matching_side(sample.points[is_usable[fullest_step]], distances)
        if side:
            blocks = block_numbers(sample.points, side)
        else:
            blocks = np.unique(sample.points + 0.0, axis=0, return_inverse=True)[1].ravel()
        count = blocks.max() + 1
        groups = deal(blocks, min(_GROUPS, count), seed=0) if count > 1 else blocks
        budget = _MOST_SCORED if len(is_usable) == 1 else _MOST_SCORED_IN_SERIES
        # The same sites are scored in all steps, so that those share their systems.
        is_drawn = hashing.uniform(seed, np.arange(len(blocks))) * is_usable.sum() < budget
        return cls(
            sample=sample, side=side, blocks=blocks, groups=groups, scored=is_usable & is_drawn
        )

    def score(self, candidate: Contestant) -> Performance:
        """Predict each scored value without its block, and with effects that have not seen it."""
        if not candidate.withheld_effects:
            predicted = self._predict(candidate.model, candidate.options, self.scored)
        else:
            predicted = np.full((3, *self.scored.shape), np.nan)
            for group, effects in candidate.withheld_effects.items():
                is_withheld = self.groups == group
                if self.scored[:, is_withheld].any():
                    options = candidate.options | {"trend": effects}
                    of_group = self._predict(
                        candidate.model, options, self.scored & is_withheld, is_withheld
                    )
                    predicted[..., is_withheld] = of_group[..., is_withheld]
        mean, variance, zscores = predicted[:, self.scored]
        errors = self.sample.field.values.values[self.scored] - mean
        spreads = np.sqrt(variance)
        return Performance(_crps(errors, spreads), errors, spreads, zscores)

    def _predict(
        self, model: Model, options: Attrs, wanted: Array, is_withheld: Array | None = None
    ) -> Array:
        """Give the mean, the variance and the z-score of observed values, over (step, site)."""
        field = self.sample.field
        problem, _ = pose(field.dataset, field.name, model, None, KrigingOptions(**options))
        (variable,) = problem.variables
        if is_withheld is not None and options["trend"].inertia:
            variable = variable.with_trend_from(xr.Variable(SITE, ~is_withheld))
        problem = replace(problem, variables=[variable], folds=[xr.Variable(SITE, self.blocks)])
        destination = onto_observations(problem, 0)
        mask = xr.Variable((STEP, SITE), wanted) & variable.field.values.notnull()
        (kriged,) = condition(problem, replace(destination, mask=mask)).marginals([0]).variables
        distribution = kriged.distribution(variable.back_transform)
        mean, variance = distribution.moments()
        observations = variable.observations
        zscores = distribution.zscores(observations.values, observations.errors)
        outputs = {"mean": mean, "variance": variance + observations.errors, "zscore": zscores}
        return xr.Dataset(outputs).to_dataarray().transpose(..., STEP, SITE).values

    def evidence(self, old: Performance, new: Performance) -> float:
        """Give the gain in CRPS over its standard error. The errors in one block go together."""
        if not np.isfinite(new.crps).all():
            return -np.inf
        if not np.isfinite(old.crps).all():
            return np.inf
        gains = old.crps - new.crps
        blocks = np.broadcast_to(self.blocks, self.scored.shape)[self.scored]
        standard_error = np.linalg.norm(np.bincount(blocks, gains - gains.mean()))
        return float(gains.sum() / standard_error) if standard_error > 0 else 0.0


def _crps(errors: Array, spreads: Array) -> Array:
    """Score normal predictions. One that has failed gets an infinite score."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = np.nan_to_num(errors / spreads)
        by_spread = (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)
        crps = errors * (2 * scipy.special.ndtr(z) - 1) + spreads * by_spread
    return np.where(np.isfinite(crps), crps, np.inf)


def _matching_side(points: Array, distances: Array) -> float:
    """Find the side of the blocks whose sites lie about these distances from all other blocks.

    It is 0 if single sites do about as well.
    """
    if len(points) < _FEWEST_FOR_BLOCKS or not distances.any():
        return 0.0
    search = scipy.spatial.KDTree(points)
    trial = np.argsort(hashing.mix(np.arange(len(points))))[:_TRIAL_SITES]
    wanted = np.quantile(distances[distances > 0], _LEVELS)

    def mismatch(withheld: Array) -> float:
        return float(np.abs(np.quantile(withheld, _LEVELS) - wanted).mean())

    spacings = search.query(points[trial], 2)[0][:, 1]
    best_side = 0.0
    least_mismatch = _BLOCKS_MUST_BEAT * mismatch(spacings)
    smallest = max(_SMALLEST_BLOCK * np.median(spacings), wanted[0])
    largest = _LARGEST_BLOCK * np.ptp(points, axis=0).max()
    for side in np.geomspace(smallest, largest, _SIDES_TRIED):
        withheld = _distances_to_other_blocks(search, trial, block_numbers(points, side))
        if mismatch(withheld) < least_mismatch:
            best_side = float(side)
            least_mismatch = mismatch(withheld)
        if np.median(withheld) > 2 * np.median(wanted) and withheld.max() > wanted[-1]:
            break  # larger blocks are only further off
    return best_side


def _distances_to_other_blocks(
    search: "scipy.spatial.KDTree", sites: Array, blocks: Array
) -> Array:
    """Measure from some sites to the nearest in another block. Far ranks are only sampled."""
    depth = min(int(np.bincount(blocks).max()) + 1, search.n)
    near_ranks = np.arange(1, min(depth, _RANKS_SEARCHED) + 1)
    ranks = np.union1d(near_ranks, np.geomspace(1, depth, _RANKS_SEARCHED).astype(int))
    distances, neighbors = search.query(search.data[sites], ranks)
    is_outside = blocks[neighbors] != blocks[sites, None]
    return np.where(is_outside, distances, distances[:, -1:]).min(axis=1)
