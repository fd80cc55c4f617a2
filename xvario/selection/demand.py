"""What a choice is asked to predict: how far the targets lie from the observations, and beyond."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.classes import is_categorical
from xvario.inputs.coordinates import Locations
from xvario.inputs.field import resolve
from xvario.inputs.target import Target
from xvario.runtime import hashing
from xvario.runtime.execution import compute
from xvario.runtime.types import Array
from xvario.selection.sample import SITE, STEP, StepIndex, WorkingSample, evenly, horizontal_points

# A few thousand targets and a few steps give the quantiles of the distances well enough.
_TARGETS = 8000
_STEPS = 8
_PROBES = 100
_MOST_READ = 2e7  # values of a mask or a covariate; a larger one is not looked at

# A target this many spacings from a sampled tile lies beside observations that were left out.
_BEYOND_TILE = 10
_SPACING_SITES = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class Demand:
    """`distances` run from some targets to their nearest observations.

    `probes` are a few of those targets, from the nearest to the farthest. `extremes` has the least
    and the greatest value of each covariate of numbers over the target, where that could be read.
    """

    distances: Array
    probes: xr.Dataset | None = None
    extremes: dict[str, tuple[float, float]]

    @classmethod
    def of(
        cls,
        sample: WorkingSample,
        target: Target | None,
        steps: StepIndex,
        covariates: Sequence[str],
    ) -> Self:
        """Without a target, the gaps of the data are to be filled."""
        if target is None:
            return cls(distances=_distances(sample, None), extremes={})
        read = _affordable(target, steps, covariates)
        places = _some_targets(target, list(read.values()), sample.field.locations)
        extremes = {
            name: (float(values.min()), float(values.max()))
            for name, values in read.items()
            if name in covariates and not is_categorical(target.dataset.variables[name])
        }
        probes = _probes(sample, places) if places.count and not sample.is_tiled else None
        distances = _distances(sample, horizontal_points(places))
        return cls(distances=distances, probes=probes, extremes=extremes)


def typical_spacing(points: Array) -> float:
    """Give the median distance from a point to its nearest other."""
    some = points[evenly(len(points), _SPACING_SITES)]
    return float(np.median(scipy.spatial.KDTree(points).query(some, 2)[0][:, 1]))


def _affordable(
    target: Target, steps: StepIndex, covariates: Sequence[str]
) -> dict[str, xr.Variable]:
    """Load the covariates and the mask at the sampled steps, each with NaN where it is not met."""
    variables = {}
    for name in covariates:
        given = target.dataset.variables[name].to_base_variable()
        is_class = is_categorical(given)
        variables[name] = given if is_class else resolve(name, name, target.dataset, "the target")
    if target.mask is not None:
        variables["_mask"] = xr.where(target.mask, 1.0, np.nan)
    at_steps = {name: whole.isel(steps, missing_dims="ignore") for name, whole in variables.items()}
    small = xr.Dataset({f"_{name}": at for name, at in at_steps.items() if at.size <= _MOST_READ})
    loaded = compute("sampling", small) if small.chunks else small
    return {str(name)[1:]: variable for name, variable in loaded.variables.items()}


def _some_targets(target: Target, needed: Sequence[xr.Variable], like: Locations) -> Locations:
    """Pick targets that have all `needed` variables in some step, in the data's coordinates."""
    locations = target.locations
    positions = np.arange(min(locations.count, _TARGETS))
    if locations.count > _TARGETS:
        positions = (hashing.uniform(positions) * locations.count).astype(np.int64)
    along = np.unravel_index(positions, [*locations.sizes.values()])
    index = {dim: xr.Variable(SITE, at) for dim, at in zip(locations.dims, along, strict=True)}
    axes = [axis.isel(index, missing_dims="ignore").values for axis in locations.coordinates]
    if target.reprojection:
        axes[:2] = target.reprojection(*axes[:2])
    columns = np.array(np.broadcast_arrays(positions, *axes)[1:], dtype=np.float64)
    is_wanted = np.isfinite(columns).all(axis=0)
    for variable in needed:
        is_known = variable.isel(index, missing_dims="ignore").notnull()
        is_met = is_wanted & is_known.any(set(is_known.dims) - {SITE}).values
        if is_met.any():  # a covariate that no target has will be done without
            is_wanted = is_met
    wanted = columns[:, is_wanted]
    wanted = wanted[:, np.lexsort(wanted)]
    return replace(like, coordinates=tuple(xr.Variable(SITE, axis) for axis in wanted))


def _probes(sample: WorkingSample, places: Locations) -> xr.Dataset:
    """Pick targets by their distance. Each borrows the covariates of its nearest observation."""
    field = sample.field
    sites = np.flatnonzero(field.values.notnull().any(STEP).values)
    distances, nearest = scipy.spatial.KDTree(sample.points[sites]).query(horizontal_points(places))
    ranks = np.unique(np.linspace(0, places.count - 1, _PROBES).round().astype(int))
    taken = np.argsort(distances, kind="stable")[ranks]
    axes = {
        name: (SITE, axis.values[taken], field.dataset[name].attrs)
        for name, axis in zip(places.space.names, places.coordinates, strict=True)
    }
    borrowed = field.dataset.isel({SITE: sites[nearest[taken]]})
    return borrowed.drop_vars([field.name, "_shapes"], errors="ignore").assign_coords(axes)


def _distances(sample: WorkingSample, targets: Array | None) -> Array:
    """Measure in a few steps how far these targets, or else the gaps, lie from an observation."""
    is_valid = sample.field.values.notnull().values
    by_step = [np.empty(0)]
    for has_value in is_valid[evenly(len(is_valid), _STEPS)]:
        if not has_value.any():
            continue
        observed = sample.points[has_value]
        gaps = sample.points[~has_value]
        if targets is None:
            wanted = gaps[np.argsort(hashing.mix(np.arange(len(gaps))))[:_TARGETS]]
        else:
            wanted = targets
        distances = scipy.spatial.KDTree(observed).query(wanted)[0]
        if sample.is_tiled and targets is not None:
            distances = distances[distances <= _BEYOND_TILE * typical_spacing(observed)]
        by_step.append(distances)
    return np.concatenate(by_step)
