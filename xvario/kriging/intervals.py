"""Conditioning on observations that are intervals, step by step.

For marginals, each interval becomes a value with an error. For draws, each member gets a value
within it. Either is then kriged as any observation is. `solvers.censored_step` does the arithmetic.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr

from xvario.geometry.embedding import Embedding
from xvario.geometry.footprints import Footprints
from xvario.inputs.field import elementwise
from xvario.kriging.setup.problem import KrigingProblem
from xvario.kriging.setup.sites import Sites
from xvario.kriging.solvers.censored_step import CensoredStep
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime.chunks import is_lazy
from xvario.runtime.execution import compute
from xvario.runtime.task_settings import task_settings
from xvario.runtime.types import Array

_BLOCKS_OF_STEPS = 16  # data in memory are cut into these, to keep all cores busy
_NOWHERE = 1e150  # a coordinate for a place that has none, far from any other
_ROW = "_row"


@dataclass(frozen=True, eq=False, kw_only=True)
class _Network:
    """This is what all steps share. `varying` names the parameters that change between them."""

    model: Model
    varying: tuple[str, ...]
    embedding: Embedding
    shape: tuple[int, ...]  # of the data's dimensions of space
    points: Array
    sites: Array  # for each row, the first one at its place
    footprints: Footprints | None
    has_intercept: bool

    @classmethod
    def of(cls, problem: KrigingProblem, variable: LatentVariable) -> "_Network":
        locations = variable.field.locations
        points, leaders = Sites.of(locations, problem.embedding)
        return cls(
            model=problem.parameters.blank(problem.model),
            varying=tuple(problem.parameters.values),
            embedding=problem.embedding,
            shape=tuple(locations.sizes.values()),
            points=points,
            sites=leaders,
            footprints=variable.support.footprints,
            has_intercept=variable.mean.has_intercept,
        )

    def by_row(self, block: Array, steps: tuple[int, ...]) -> Array:
        """Spread a block over (*steps, row)."""
        return np.broadcast_to(block, (*steps, *self.shape)).reshape(*steps, -1)

    def censored_steps(
        self, steps: tuple[int, ...], parameters: Sequence[Array], columns: Sequence[Array]
    ) -> Iterator[tuple[tuple[int, ...], CensoredStep]]:
        """Yield the steps that have a model and an interval, each with its index.

        The `columns` are the values, their bounds, their errors and the terms of the drift.
        """
        parameters = [np.broadcast_to(parameter, steps) for parameter in parameters]
        values, bounds, errors, *drift = (self.by_row(column, steps) for column in columns)
        for step in np.ndindex(steps):
            numbers = [float(parameter[step]) for parameter in parameters]
            if np.isnan(bounds[step]).all() or np.isnan(numbers).any():
                continue
            model = self.model._at_step(dict(zip(self.varying, numbers, strict=True)))
            censored = CensoredStep(
                covariance=Covariance.of(model, self.embedding.ruler, observed=self.footprints),
                points=self.points,
                sites=self.sites,
                values=values[step],
                bounds=bounds[step],
                errors=errors[step],
                drift=[term[step] for term in drift],
                has_intercept=self.has_intercept,
            )
            yield step, censored

    def split(
        self, blocks: Sequence[Array], *more_steps: tuple[int, ...]
    ) -> tuple[tuple[int, ...], Sequence[Array], Sequence[Array]]:
        """Part a task's blocks into parameters and columns, and find the shape of their steps."""
        parameters = blocks[: len(self.varying)]
        columns = blocks[len(self.varying) :]
        steps = np.broadcast_shapes(
            *map(np.shape, parameters),
            *(column.shape[: -len(self.shape)] for column in columns),
            *more_steps,
        )
        return steps, parameters, columns


def as_measurements(
    problem: KrigingProblem, variable: LatentVariable
) -> tuple[xr.Variable, xr.Variable]:
    """Give the residuals and their error variances, with a normal factor for each interval."""
    dims = variable.field.locations.dims
    task = functools.partial(_measurements_in_block, _Network.of(problem, variable))
    residuals, errors = _for_each_step(task, problem, variable, [], [dims, dims])
    return residuals, errors


def drawn_residuals(
    problem: KrigingProblem, variable: LatentVariable, keys: xr.Variable, seed: int
) -> xr.Variable:
    """Give the residuals of each member. The `keys` number the members and the steps."""
    dims = variable.field.locations.dims
    task = functools.partial(_draws_in_block, _Network.of(problem, variable), seed)
    (residuals,) = _for_each_step(task, problem, variable, [keys], [("member", *dims)])
    return residuals.transpose("member", ...)


def _for_each_step(
    task: Callable[..., Array | tuple[Array, ...]],
    problem: KrigingProblem,
    variable: LatentVariable,
    by_member: Sequence[xr.Variable],
    output_dims: Sequence[Sequence[Hashable]],
) -> list[xr.Variable]:
    """Run a task on blocks of whole steps: of `by_member`, the parameters, and the columns."""
    locations = variable.field.locations
    taken_off = variable.field.values - variable.residuals
    bounds = variable.observations.upper_bounds - taken_off
    columns = [
        column.set_dims({**column.sizes, **locations.sizes})
        for column in (variable.residuals, bounds, variable.errors, *variable.drift_columns)
    ]
    is_eager = not is_lazy(*columns, *by_member)
    steps = [dim for dim in columns[0].dims if dim not in locations.dims]
    if is_eager and steps:
        columns[0] = columns[0].chunk(
            {steps[0]: -(-columns[0].sizes[steps[0]] // _BLOCKS_OF_STEPS)}
        )
    parameters = list(problem.parameters.values.values())
    core_dims: list[Sequence[Hashable]] = [("member",)] * len(by_member)
    core_dims += [()] * len(parameters) + [locations.dims] * len(columns)
    returned = xr.apply_ufunc(
        task,
        *by_member,
        *parameters,
        *columns,
        input_core_dims=core_dims,
        output_core_dims=output_dims,
        dask="parallelized",
        keep_attrs=False,
        output_dtypes=[np.float64] * len(output_dims),
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    outputs = list(returned) if len(output_dims) > 1 else [returned]
    if not is_eager:
        return outputs
    together = xr.Dataset({f"output{number}": output for number, output in enumerate(outputs)})
    return list(compute("censored values", together).variables.values())


def _measurements_in_block(network: _Network, *blocks: Array) -> tuple[Array, Array]:
    steps, parameters, columns = network.split(blocks)
    values = network.by_row(columns[0], steps).astype(np.float64)
    errors = network.by_row(columns[2], steps).astype(np.float64)
    with task_settings():
        for step, censored in network.censored_steps(steps, parameters, columns):
            values[step], errors[step] = censored.as_measurements()
    return values.reshape(*steps, *network.shape), errors.reshape(*steps, *network.shape)


def _draws_in_block(network: _Network, seed: int, keys: Array, *blocks: Array) -> Array:
    steps, parameters, columns = network.split(blocks, keys.shape[:-1])
    members = keys.shape[-1]
    keys = np.broadcast_to(keys, (*steps, members))
    values = network.by_row(columns[0], steps)[..., None, :].repeat(members, axis=-2)
    with task_settings():
        for step, censored in network.censored_steps(steps, parameters, columns):
            values[step] = censored.drawn(seed, keys[step])
    return values.reshape(*steps, members, *network.shape)


def bounds_at_targets(
    problem: KrigingProblem, variable: LatentVariable, coordinates: Sequence[xr.Variable]
) -> xr.Variable:
    """Give the bound of the interval that each target lies on, and NaN where it lies on none.

    Only an interval without a measurement error bounds the field itself.
    """
    network = _Network.of(problem, variable)
    locations = variable.field.locations
    is_exact = variable.field.values.notnull() & (variable.errors == 0)
    # An exact value has no bound, which as an infinite one overrules that of a censored twin.
    bounds = variable.observations.upper_bounds.fillna(np.inf)
    bounds = xr.where(is_exact, bounds, np.nan).stack({_ROW: locations.dims})
    return xr.apply_ufunc(
        _bound_of_site,
        bounds,
        elementwise(_site_under, *coordinates, network=network),
        kwargs={"sites": network.sites},
        input_core_dims=[[_ROW], []],
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def _site_under(*coordinates: Array, network: _Network) -> Array:
    """Number the site that each target lies on. One past the last row stands for none."""
    shape = np.broadcast(*coordinates).shape
    targets = np.nan_to_num(network.embedding.rows(coordinates, shape), nan=-_NOWHERE)
    search = scipy.spatial.KDTree(np.nan_to_num(network.points, nan=_NOWHERE))
    rows = search.query(targets, distance_upper_bound=network.embedding.ruler.tolerance)[1]
    return np.append(network.sites, len(network.sites))[rows].reshape(shape).astype(np.float64)


def _bound_of_site(bounds: Array, site_numbers: Array, sites: Array) -> Array:
    """Pick for each target the greatest of the `bounds` (..., row) at its site, if it is finite."""
    by_site = np.full((len(sites) + 1, *bounds.shape[:-1]), np.nan)
    np.fmax.at(by_site, sites, np.moveaxis(bounds, -1, 0))
    by_site = np.moveaxis(np.where(np.isinf(by_site), np.nan, by_site), 0, -1)
    ndim = max(bounds.ndim - 1, site_numbers.ndim)
    by_site = by_site[(None,) * (ndim + 1 - by_site.ndim)]
    index = site_numbers.astype(int)[(None,) * (ndim - site_numbers.ndim)]
    return np.take_along_axis(by_site, index[..., None], -1)[..., 0]
