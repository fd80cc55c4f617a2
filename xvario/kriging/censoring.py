"""What censored observations say about the latent field, given all others in their step.

Given the exact values, those at the censored sites are normal, and truncated at their thresholds.

For kriging, expectation propagation (Rasmussen and Williams 2006, section 3.6) replaces each
truncation by an observation with an error variance. Kriging those gives the same as kriging the
conditional expectations, and a variance that allows for their uncertainty.

For simulation, each member draws the censored values by Gibbs sampling, from that approximation on.

Steps with many sites are worked tile by tile, each with the sites around it.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xvario.geometry.embedding import Embedding
from xvario.geometry.footprints import Footprints
from xvario.geometry.separation import Ruler
from xvario.geometry.tree import build_tree
from xvario.inputs.field import Field, elementwise
from xvario.kriging.setup.destination import Destination
from xvario.kriging.setup.observed import ObservedVariable
from xvario.kriging.solvers.factor import squared_norms
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime import hashing
from xvario.runtime.chunks import is_lazy
from xvario.runtime.compiled import helper, kernel
from xvario.runtime.execution import compute
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array
from xvario.transforms.censored import thresholds

_TILE = 400
_HALO = 300
_ROUNDS = 25
_SWEEPS = 30
_VAGUE = 100.0  # in sills: the variance of an unknown coefficient, and the most of an error


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sites:
    """What all steps share. `names` are the parameters that change from step to step."""

    model: Model
    names: tuple[str, ...]
    ruler: Ruler
    points: Array
    footprints: Footprints | None
    has_intercept: bool
    seed: int


def as_observations(destination: Destination, variable: ObservedVariable) -> ObservedVariable:
    """The variable, with a value and an error variance in place of each censored one."""
    values, errors = _each_step(destination, variable, None)
    return replace(variable, field=variable.field.with_values(values), errors=errors)


def drawn_values(
    destination: Destination, variable: ObservedVariable, ensemble_keys: xr.Variable, seed: int
) -> xr.Variable:
    """Its values for each member. `ensemble_keys` number the members and steps."""
    return _each_step(destination, variable, ensemble_keys, seed)[0]


def is_censored(field: Field) -> xr.Variable:
    limits = thresholds(field)
    return (field.values < limits) & (limits < np.inf)


def _each_step(
    destination: Destination, variable: ObservedVariable, keys: xr.Variable | None, seed: int = 0
) -> tuple[xr.Variable, xr.Variable]:
    problem, field = destination.problem, variable.field
    at_data, dims = functools.partial(destination.at_data, field), field.locations.dims
    known = sum(itertools.starmap(at_data, variable.mean.known.items()))
    censored, parameters = is_censored(field), problem.parameters
    bounds = field.values.where(~censored, thresholds(field)) - known
    drift = [at_data("drift", term) for term in variable.mean.drift.terms]
    columns = [
        each.set_dims({**each.sizes, **field.locations.sizes})
        for each in (bounds, censored, variable.errors, *drift)
    ]
    axes = [axis.set_dims(field.locations.sizes).values for axis in field.locations.coordinates]
    sites = _Sites(
        model=parameters.blank(problem.model), names=tuple(parameters.values),
        ruler=problem.embedding.ruler, points=problem.embedding.rows(axes, axes[0].shape),
        footprints=problem.footprints, has_intercept=variable.mean.has_intercept, seed=seed,
    )  # fmt: skip
    is_eager = not is_lazy(*columns, keys)
    if is_eager and (steps := [dim for dim in bounds.dims if dim not in dims]):  # to use all cores
        columns[0] = columns[0].chunk({steps[0]: -(-bounds.sizes[steps[0]] // 16)})
    members = () if keys is None else ("member",)
    found = xr.apply_ufunc(
        functools.partial(_steps, sites, len(dims)),
        xr.Variable((), -1) if keys is None else keys, *parameters.values.values(), *columns,
        input_core_dims=[members] + [()] * len(sites.names) + [dims] * len(columns),
        output_core_dims=[(*members, *dims), dims], dask="parallelized", keep_attrs=False,
        output_dtypes=[np.float64] * 2, dask_gufunc_kwargs={"allow_rechunk": True},
    )  # fmt: skip
    if is_eager:
        found = compute(
            "censored values", xr.Dataset(dict(zip("ab", found, strict=True)))
        ).variables.values()
    values, errors = found
    return (values + known).transpose(*members, ...), errors


def _steps(sites: _Sites, ndim: int, keys: Array, *blocks: Array) -> tuple[Array, Array]:
    """`blocks` are the parameters (*steps,), then values, which are censored, errors and drift
    (*steps, *space).
    """
    draws, count = bool(np.all(keys >= 0)), len(sites.names)
    space, keys = blocks[count].shape[-ndim:], keys if draws else np.zeros(1)
    columns = [each.reshape(*each.shape[:-ndim], -1) for each in blocks[count:]]
    arrays = [keys, *(np.asarray(each)[..., None] for each in blocks[:count]), *columns]
    steps = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
    arrays = [np.broadcast_to(each, (*steps, each.shape[-1])) for each in arrays]
    values, errors = (
        np.empty((*steps, keys.shape[-1], len(sites.points))),
        np.empty((*steps, len(sites.points))),
    )
    with task_settings():
        for step in np.ndindex(steps):
            members, *rest = (each[step] for each in arrays)
            given, (own, censored, own_errors, *drift) = np.ravel(rest[:count]), rest[count:]
            values[step], errors[step] = own, own_errors
            if censored.any() and not np.isnan(given).any():
                model = sites.model._at_step(dict(zip(sites.names, given.tolist(), strict=True)))
                _fill_step(
                    sites,
                    model,
                    censored,
                    drift,
                    members if draws else None,
                    values[step],
                    errors[step],
                )
    return values.reshape(*steps, *keys.shape[-1:] * draws, *space), errors.reshape(*steps, *space)


def _fill_step(
    sites: _Sites,
    model: Model,
    censored: Array,
    drift: list[Array],
    members: Array | None,
    values: Array,
    errors: Array,
) -> None:
    """Overwrites the censored entries of `values` (member, site) and `errors` (site,)."""
    covariance = Covariance.of(model, sites.ruler, observed=sites.footprints)
    used = np.flatnonzero(~np.isnan(sum(drift, start=values[0] + sites.points.sum(axis=1))))
    given, given_errors, censored = values[0].copy(), errors.copy(), censored.copy()
    for own, near in _tiles(sites.points, used):
        if not censored[own].any():
            continue
        matrix = covariance.lower_triangle(sites.points[near])
        matrix, sill = np.tril(matrix) + np.tril(matrix, -1).T, matrix.diagonal().mean() or 1.0
        terms = [
            (each[near] - each[near].mean() * sites.has_intercept) / (each[near].std() or 1.0)
            for each in drift
        ]
        for term in [*terms, *[np.ones(len(near))] * sites.has_intercept]:
            matrix += _VAGUE * sill * np.outer(term, term)
        matrix[np.diag_indices(len(near))] += given_errors[near] + 1e-8 * sill
        hidden, exact = censored[near], ~censored[near]
        gain = np.linalg.solve(matrix[np.ix_(exact, exact)], matrix[np.ix_(exact, hidden)])
        prior = matrix[np.ix_(hidden, hidden)] - matrix[np.ix_(hidden, exact)] @ gain
        means = (given[None] if members is None else values)[:, near[exact]] @ gain
        room, is_own = given[near[hidden]] - means, np.isin(near[hidden], own)
        precisions, shifts, posterior = _propagate(prior, room[0], 1 / (_VAGUE * sill))
        rows = near[hidden][is_own]
        if members is None:
            values[0, rows] = (means[0] + shifts / precisions)[is_own]
            errors[rows] += 1 / precisions[is_own]
        else:
            keys = hashing.mix(sites.seed, 2**41, members[:, None], near[hidden])
            drawn = posterior @ shifts + hashing.normal(keys) @ np.linalg.cholesky(posterior).T
            drawn = np.minimum(drawn, room)
            _gibbs(np.linalg.inv(prior), room, hashing.mix(keys[:, 0], own[0]), drawn)
            values[:, rows], censored[rows] = (means + drawn)[:, is_own], False


def _tiles(points: Array, used: Array) -> Iterator[tuple[Array, Array]]:
    """The sites of each tile, and those together with the nearest others."""
    if len(used) <= _TILE + _HALO:
        yield used, used
        return
    tree, search = build_tree(points[used]), scipy.spatial.KDTree(points[used])
    for node in tree.level(_TILE):
        own = tree.order[tree.start[node] : tree.stop[node]]
        ranked = pd.unique(search.query(points[used[own]], 32)[1].T.ravel())
        yield used[own], used[np.union1d(own, ranked[: len(own) + _HALO])]


def _propagate(prior: Array, room: Array, least: float) -> tuple[Array, Array, Array]:
    """For x ~ N(0, prior) below `room`: each site's precision, that times its value, and Cov(x)."""
    inverse, diagonal = np.linalg.inv(prior), np.diag_indices(len(room))
    precisions, shifts = np.full(len(room), least), np.zeros(len(room))
    for _ in range(_ROUNDS):
        system = inverse.copy()
        system[diagonal] += precisions
        root = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(system), lower=True)[0]
        variance, mean = squared_norms(root), root.T @ (root @ shifts)
        others = 1 / np.maximum(
            1 / variance - precisions, 1e-3 * least
        )  # without the site's own term
        centre = others * (mean / variance - shifts)
        score = (room - centre) / np.sqrt(others)
        hazard = np.sqrt(2 / np.pi) / scipy.special.erfcx(-score.clip(max=25) / np.sqrt(2))
        wanted_mean, shrink = (
            centre - np.sqrt(others) * hazard,
            np.maximum(1 - hazard * (hazard + score), 1e-6),
        )
        wanted = np.maximum((1 / shrink - 1) / others, least)
        precisions += 0.6 * (wanted - precisions)
        shifts += 0.6 * (wanted_mean * (1 / others + wanted) - centre / others - shifts)
        if (np.abs(wanted_mean - mean) < 0.01 * np.sqrt(variance)).all():
            break
    return precisions, shifts, root.T @ root


@kernel
def _gibbs(precision: Array, room: Array, states: Array, values: Array) -> None:
    """Moves `values` (member, site) below `room` (member, site), from random `states` (member,)."""
    for member in range(len(values)):
        own = values[member]
        for _ in range(_SWEEPS):
            for site in range(len(own)):
                pull = 0.0
                for other in range(len(own)):
                    pull += precision[site, other] * own[other]
                spread = 1 / np.sqrt(precision[site, site])
                centre = own[site] - pull * spread * spread
                own[site] = centre - spread * _normal_above(
                    (centre - room[member, site]) / spread, states, member
                )


@helper
def _uniform(states: Array, member: int) -> float:
    states[member] = states[member] * np.uint64(6364136223846793005) + np.uint64(
        1442695040888963407
    )
    return ((states[member] >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def _normal_above(bound: float, states: Array, member: int) -> float:
    """By rejection: from the normal itself, or in a tail from an exponential (Robert 1995)."""
    rate = (bound + np.sqrt(bound * bound + 4)) / 2
    for _ in range(1000):
        first, second = _uniform(states, member), _uniform(states, member)
        if bound < 0.3:
            value = np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second)
            if value > bound:
                return value
        else:
            value = bound - np.log(first) / rate
            if second < np.exp(-((value - rate) ** 2) / 2):
                return value
    return bound


def at_censored_sites(destination: Destination, field: Field) -> xr.Variable:
    """Whether each target lies on a censored observation, whose value is then known after all."""
    embedding, sizes = destination.problem.embedding, field.locations.sizes
    axes = [axis.set_dims(sizes).values for axis in field.locations.coordinates]
    sites = np.nan_to_num(embedding.rows(axes, axes[0].shape), nan=1e150)
    numbers = elementwise(_site_numbers, *destination.coordinates, embedding=embedding, sites=sites)
    flags = is_censored(field).stack(_site=field.locations.dims)
    return xr.apply_ufunc(
        _flag_at, flags, numbers, input_core_dims=[["_site"], []], dask="parallelized",
        output_dtypes=[bool], dask_gufunc_kwargs={"allow_rechunk": True},
    )  # fmt: skip


def _site_numbers(*coordinates: Array, embedding: Embedding, sites: Array) -> Array:
    shape = np.broadcast(*coordinates).shape
    rows = np.nan_to_num(embedding.rows(coordinates, shape), nan=-1e150)
    found = scipy.spatial.KDTree(sites).query(rows, distance_upper_bound=embedding.ruler.tolerance)[
        1
    ]
    return np.reshape(found, shape).astype(np.float64)


def _flag_at(flags: Array, numbers: Array) -> Array:
    ndim = max(flags.ndim - 1, numbers.ndim)
    flags = np.concatenate([flags, np.zeros_like(flags[..., :1])], axis=-1)[
        (None,) * (ndim + 1 - flags.ndim)
    ]
    return np.take_along_axis(
        flags, numbers.astype(int)[(None,) * (ndim - numbers.ndim)][..., None], -1
    )[..., 0]
