"""The part of the data that a choice is made on: all of them, or a seeded sample of steps and
tiles.
"""

import functools
import itertools
import math
import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
import xarray as xr

from xvario.inputs.classes import is_categorical, with_class_codes
from xvario.inputs.coordinates import Locations
from xvario.inputs.field import Field, read_field, resolve
from xvario.inputs.geometries import anchored_name, shapes_at
from xvario.inputs.sampling import sample_at
from xvario.inputs.target import Target
from xvario.runtime.chunks import block_slices, fit_chunks
from xvario.runtime.errors import listing
from xvario.runtime.execution import compute
from xvario.runtime.types import Array, Attrs

STEP, SITE = "_step", "_site"

_MOST_SITES = 250_000
_MOST_VALUES = 300_000
_MOST_STEPS = 60
_TILES = 4
_FITTED_VALUES = 14_000
_FITTED_STEPS = 16
_FITTED_TILES = 24
_TARGETS = 2000
_MOST_MASKED = 1e8  # cells; a larger mask is not read
_MOST_SCANNED = 1e7  # lazy values that are read to find the least
_PROBES = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingSample:
    """`field` is in memory, over (step, site), with the covariates beside it.

    `gaps` are the distances from some targets to their nearest observations, and `probes` a few of
    those targets, from the nearest to the farthest. `notes` record what was left out.
    """

    field: Field
    sites: int  # of the whole data
    is_series: bool
    least: float  # of the whole data; at most 0 if they are too large to tell
    gaps: Array
    probes: xr.Dataset | None
    notes: Attrs

    @cached_property
    def points(self) -> Array:
        """Embedded, without a vertical axis that has a unit of its own."""
        return _horizontal_points(self.field.locations)

    def for_fitting(self, rng: np.random.Generator) -> xr.Dataset:
        """Tiles show the short lags, and scattered sites the long ones."""
        dataset, valid = self.field.dataset, self.field.values.notnull().values
        steps = np.sort(
            rng.permutation(len(valid))[
                : int(np.clip(_FITTED_VALUES // valid.sum(axis=1).max(), 1, _FITTED_STEPS))
            ]
        )
        sites = np.flatnonzero(valid[steps].any(axis=0))
        if len(sites) > _FITTED_VALUES:
            centres, size = (
                rng.choice(sites, _FITTED_TILES),
                2 * _FITTED_VALUES // (3 * _FITTED_TILES),
            )
            tiles = scipy.spatial.KDTree(self.points[sites]).query(self.points[centres], size)[1]
            sites = np.union1d(sites[tiles], rng.choice(sites, _FITTED_VALUES // 3, replace=False))
        return dataset.isel({STEP: steps, SITE: sites})


def _horizontal_points(locations: Locations) -> Array:
    points = locations.space.embed([axis.values for axis in locations.coordinates])
    return points[:, :-1] if locations.space.needs_vertical_ratio else points


def draw_sample(
    field: Field, target: Target | None, covariates: Sequence[str], rng: np.random.Generator
) -> WorkingSample:
    locations, names = field.locations, field.locations.space.names
    variables = {
        field.name: field.values,
        **{name: _covariate(name, field, target) for name in covariates},
    }
    variables |= dict(zip(names, locations.coordinates, strict=True))
    total = math.prod(field.values.sizes[dim] for dim in field.kept)
    wanted = int(np.clip(_MOST_VALUES // locations.count, 1, _MOST_STEPS))
    tried = np.sort(
        rng.permutation(total)[: min(4 * wanted, max(8 * _MOST_VALUES // locations.count, 1))]
    )
    positions = (
        np.unravel_index(tried, [field.values.sizes[dim] for dim in field.kept])
        if field.kept
        else ()
    )
    source = xr.Dataset({f"_{name}": each for name, each in variables.items()}).isel(
        {dim: xr.Variable(STEP, at) for dim, at in zip(field.kept, positions, strict=True)}
    )
    parts = compute("sampling", [source.isel(tile) for tile in _tiles(locations, rng)])
    flat = {
        name: xr.Variable.concat([_flat(part, name, locations.dims) for part in parts], SITE)
        for name in variables
    }
    for name, each in flat.items():
        each.attrs = dict(field.dataset.variables.get(name, variables[name]).attrs)
        if each.dtype.kind in "OU":
            flat[name] = each.copy(data=np.where(each.values == "", np.array(None), each.values))
    values = flat[field.name] = (
        flat[field.name]
        .set_dims({STEP: len(tried), SITE: flat[field.name].sizes[SITE]})
        .astype(np.float64)
    )
    dataset = xr.Dataset(flat).set_coords(names)
    if locations.mapping:
        dataset.coords[locations.mapping.name] = locations.mapping.variable()
    if shapes_at(field.dataset, names) is not None and len(parts) == 1:
        shapes = field.dataset.variables[anchored_name(field.dataset)]
        dataset.coords["_shapes"] = xr.Variable(SITE, shapes.values, shapes.attrs)
    counts = values.count(SITE).values
    if not counts.any():
        raise ValueError(f"{field.name!r} has no values to choose a model by.")
    varies = np.fmax.reduce(values.values, axis=1) > np.fmin.reduce(values.values, axis=1)
    usable = np.flatnonzero(varies & (counts >= min(counts.max() / 4, 10)))
    steps = np.sort(rng.permutation(usable)[:wanted]) if len(usable) else [counts.argmax()]
    placed = np.isfinite([flat[name].values for name in names]).all(axis=0)
    own = read_field(dataset.isel({STEP: steps, SITE: placed}), field.name, coords=names)
    notes = {
        "sampled_steps": len(steps) if len(steps) < total else None,
        "sampled_locations": own.locations.count if len(parts) > 1 else None,
    }
    is_tiled = len(parts) > 1
    places = _some_targets(_where_known(target, covariates), own.locations, rng) if target else None
    return WorkingSample(
        field=own,
        sites=locations.count,
        is_series=total > 1,
        least=_least(field, float(values.min())),
        gaps=_gaps(own, places, is_tiled, rng),
        probes=_probes(own, places) if places and not is_tiled else None,
        notes={k: v for k, v in notes.items() if v},
    )


def _least(field: Field, sampled: float) -> float:
    """A transform must take the values that were not sampled, too."""
    if sampled < 0 or (field.is_lazy and field.values.size > _MOST_SCANNED):
        return min(sampled, 0.0)
    least = field.values.fillna(np.inf).min() if field.is_lazy else field.values.min()
    return float(compute("sampling", xr.Dataset({"least": least}))["least"])


def _covariate(name: str, field: Field, target: Target | None) -> xr.Variable:
    if target is not None and name not in target.dataset.variables:
        raise ValueError(
            f"The covariate {name!r} is not in the target, which has "
            f"{listing(target.dataset.variables)}."
        )
    if field.has(name) or target is None:
        if name in field.dataset.variables and is_categorical(field.dataset.variables[name]):
            return field.dataset.variables[name].to_base_variable()
        return field.companion("covariates", name)
    gridded = target.dataset.variables[name].to_base_variable()
    if not is_categorical(gridded):
        gridded = resolve("covariates", name, target.dataset, "the target")
        return sample_at(field.locations, target, gridded, name)
    coded, _ = with_class_codes(xr.Dataset({name: gridded}), name)
    codes = sample_at(field.locations, target, coded.variables[name], name, nearest=True)
    labels = np.append(coded.indexes["class"].to_numpy(), np.nan)
    return xr.Variable(codes.dims, labels[codes.fillna(-1).values.astype(int)], gridded.attrs)


def _flat(part: xr.Dataset, name: str, dims: Sequence[Hashable]) -> xr.Variable:
    variable = part.variables[f"_{name}"].to_base_variable()
    sizes = {dim: part.sizes[dim] for dim in (STEP, *dims) if dim != STEP or STEP in variable.dims}
    return variable.set_dims(sizes).stack({SITE: tuple(dims)})


def _tiles(locations: Locations, rng: np.random.Generator) -> list[dict[Hashable, Array | slice]]:
    if locations.count <= _MOST_SITES:
        return [{}]
    size, sizes = _MOST_SITES // _TILES, locations.sizes
    if len(sizes) > 1:
        chunks = fit_chunks([*sizes.values()], [*sizes.values()], size)
        blocks = list(itertools.product(*block_slices(chunks)))
        return [
            dict(zip(sizes, blocks[each], strict=True))
            for each in np.sort(rng.permutation(len(blocks))[:_TILES])
        ]
    points, taken = (
        np.nan_to_num(_horizontal_points(locations), nan=np.inf),
        np.zeros(locations.count, bool),
    )
    found: list[dict[Hashable, Array | slice]] = []
    for centre in points[rng.choice(np.flatnonzero(np.isfinite(points[:, 0])), _TILES)]:
        rows = np.sort(
            np.argpartition(np.where(taken, np.inf, np.abs(points - centre).max(axis=1)), size)[
                :size
            ]
        )
        taken[rows] = True
        found.append({locations.dims[0]: rows})
    return found


def _where_known(target: Target, covariates: Sequence[str]) -> Target:
    """Only targets that have their covariates are predicted."""
    known = (target.dataset.variables[name].notnull() for name in covariates)
    mask = functools.reduce(
        operator.and_, known, xr.Variable((), True) if target.mask is None else target.mask
    )
    return replace(target, dataset=target.dataset.assign(mask=mask))


def _probes(field: Field, places: Locations) -> xr.Dataset | None:
    """Each borrows the covariates of its nearest observation."""
    if not places.count:
        return None
    sites = np.flatnonzero(field.values.notnull().any(STEP).values)
    tree = scipy.spatial.KDTree(_horizontal_points(field.locations)[sites])
    distances, nearest = tree.query(_horizontal_points(places))
    ranks = np.unique(np.linspace(0, places.count - 1, _PROBES).round().astype(int))
    taken = np.argsort(distances)[ranks]
    axes = {
        name: (SITE, axis.values[taken], field.dataset[name].attrs)
        for name, axis in zip(places.space.names, places.coordinates, strict=True)
    }
    borrowed = field.dataset.isel({SITE: sites[nearest[taken]]})
    return borrowed.drop_vars([field.name, "_shapes"], errors="ignore").assign_coords(axes)


def _gaps(
    field: Field, places: Locations | None, is_tiled: bool, rng: np.random.Generator
) -> Array:
    points, valid = _horizontal_points(field.locations), field.values.notnull().values
    wanted = None if places is None else _horizontal_points(places)
    found = []
    for own in valid[:8]:
        tree = scipy.spatial.KDTree(points[own])
        distances = tree.query(
            rng.permutation(points[~own])[:_TARGETS] if wanted is None else wanted
        )[0]
        if is_tiled and wanted is not None:  # the others lie beside observations that were left out
            distances = distances[
                distances <= 10 * np.median(tree.query(tree.data[:: tree.n // 500 + 1], 2)[0][:, 1])
            ]
        found.append(distances)
    return np.concatenate(found)


def _some_targets(target: Target, like: Locations, rng: np.random.Generator) -> Locations:
    sizes = target.locations.sizes
    index = {
        dim: xr.Variable(SITE, rng.integers(size, size=4 * _TARGETS)) for dim, size in sizes.items()
    }
    axes = [axis.isel(index, "ignore").values for axis in target.locations.coordinates]
    axes[:2] = target.reprojection(*axes[:2]) if target.reprojection else axes[:2]
    columns = np.array(np.broadcast_arrays(*map(np.atleast_1d, axes)), dtype=np.float64)
    is_wanted = np.isfinite(columns).all(axis=0)
    if target.mask is not None and target.mask.size < _MOST_MASKED:
        mask = target.mask.compute().isel(index, "ignore")
        is_wanted &= mask.any(set(mask.dims) - {SITE}).values
    wanted = columns[:, is_wanted][:, :_TARGETS]
    return replace(like, coordinates=tuple(xr.Variable(SITE, axis) for axis in wanted))
