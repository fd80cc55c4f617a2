"""Conditional simulation: a random field, plus the kriged difference between the data and it.

    Z*(s) = Y(s) + Σᵢ λᵢ(s) (zᵢ - Y(sᵢ))

Y is a free field of the model, and λ are the kriging weights. Z* honours the data, its mean is the
kriged map, and it errs about that as the true field does (Chilès and Delfiner 2012).
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xvario.geometry.footprints import GridCells, Outlines
from xvario.geometry.support import Stencil
from xvario.inputs.coordinates import Locations, Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion, Data, chunked, elementwise
from xvario.inputs.precision import as_precision, in_precision
from xvario.inputs.target import TargetLike
from xvario.inputs.zones import ZonesLike
from xvario.kriging import censoring, results
from xvario.kriging.prediction import predict, predict_observed, step_factor
from xvario.kriging.setup.collocated import Collocated
from xvario.kriging.setup.destination import AtNodes, Destination, onto_target
from xvario.kriging.setup.matching import check_model, check_straight_distances
from xvario.kriging.setup.options import (
    BlockLike,
    KrigingOptions,
    MeanTerm,
    Neighborhood,
    PerVariable,
)
from xvario.kriging.setup.problem import pose
from xvario.kriging.setup.slopes import Slopes
from xvario.kriging.setup.supports import LabelledNodes, mean_over
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.runtime import hashing
from xvario.runtime.chunks import fit_chunks, is_lazy, regular_chunks
from xvario.runtime.errors import whole_number
from xvario.runtime.types import Array, ChunkSizes
from xvario.simulation.generator import FieldGenerator
from xvario.simulation.graph import Ensemble
from xvario.simulation.unconditional import MODES
from xvario.transforms.apply import TransformLike
from xvario.transforms.censored import Censored
from xvario.transforms.predictive import Limits

_SITES_PER_BLOCK = 250_000


def simulate(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    model: Model | Sequence[Model],
    target: TargetLike,
    members: int = 1,
    seed: int | None = None,
    neighbors: int | Neighborhood | None = None,
    mean: PerVariable[MeanTerm] = None,
    drift: DriftLike = None,
    trend: DriftLike | Slopes = None,
    error_variance: PerVariable[Companion] = None,
    block: BlockLike = None,
    transform: PerVariable[TransformLike] = None,
    limits: Limits = None,
    moments: bool = False,
    exceedance: float | Sequence[float] | None = None,
    collocated: str | Collocated | None = None,
    support: str | None = None,
    step_variance: float | None = None,
    modes: int = MODES,
    zones: ZonesLike = None,
    coords: Names = None,
    dtype: DTypeLike = "float64",
) -> xr.Dataset:
    """Draw fields that honour the data, and have the true conditional covariance.

    A kriged map is smoother than the truth. Members are as rough as it, so use them for whatever
    is not linear in the field, such as the area above a threshold. Each is a free field Y plus the
    kriged difference z - Y, in the data's units.

    The kriging weights are found once for all members. With a spatial model the steps of other
    dimensions are independent. The result is lazy where that of `krige` is.

    Parameters
    ----------
    members
        The size of the dimension ``member``. Asking for more leaves the first ones as they were.
    seed
        Fixes the result. Without one, a fresh seed is drawn and recorded in the attributes.
    modes
        The number of waves for each structure.
    data, var, model, target, neighbors, zones, coords, dtype
        As for `krige`. The model needs a sill.
    mean, drift, trend, error_variance, block, transform, limits, collocated, support, step_variance
        The kriging variant, as for `krige`. A mean over an area is that of each member's own
        values, after any transform is undone.
    moments, exceedance
        As for `krige`, but of the members.

    Returns
    -------
    xarray.Dataset
        ``{name}`` over ``member`` and the target, and ``{name}_status``.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 3.0], {"x": [0, 2]})
    >>> model = xv.Exponential(range=3)
    >>> ensemble = line.vario.simulate(model=model, target={"x": [0, 1]}, members=3, seed=1)
    >>> ensemble.value.sel(x=0).values.round(6)
    array([1., 1., 1.])
    """
    options = KrigingOptions(
        neighbors=neighbors,
        mean=mean,
        drift=drift,
        trend=trend,
        error_variance=error_variance,
        block=block,
        transform=transform,
        zones=zones,
        coords=coords,
        support=support,
        step_variance=step_variance,
        limits=limits,
        collocated=collocated,
    )
    summaries = results.Summaries.parse(None, exceedance, moments)
    members, modes = whole_number("members", members), whole_number("modes", modes)
    resolved, precision = hashing.resolve_seed(seed), as_precision(dtype)

    def run(model: Model) -> xr.Dataset:
        check_straight_distances(check_model(model))
        problem, places = pose(data, var, model, target, options)
        model._require_sill("Simulation")
        destination, space = onto_target(problem, places, block, members), problem.embedding.space
        ensemble = Ensemble(
            generator=FieldGenerator(model=model, space=space, seed=resolved, modes=modes),
            members=members, steps=problem.kept, parameters=problem.parameters,
            lazy=destination.lazy,
        )  # fmt: skip
        return _simulate(destination, ensemble, summaries)

    return in_precision(results.for_each_model(run, model), precision)


def _simulate(
    destination: Destination, ensemble: Ensemble, summaries: results.Summaries
) -> xr.Dataset:
    problem, variables = destination.problem, destination.problem.variables
    if any(each.back_transform.gives_probabilities for each in variables):
        raise ValueError(
            "Indicators and classes cannot be simulated. Simulate a variable, and apply thresholds."
        )
    if "member" in (*problem.kept, *destination.places, *variables[0].field.values.dims):
        raise ValueError("The data or the target already has a dimension 'member'. Rename it.")
    if destination.averages_transformed:
        nodes = AtNodes.of(destination, ensemble.member.size)
        found = [*map(nodes.average, _members(nodes, replace(ensemble, lazy=True))[0])]
        statuses = [
            each.status
            for each in predict_observed(destination, [], [*zip(range(problem.predicted))])
        ]
    else:
        found, statuses = _members(destination, ensemble)
    outputs: results.Described = {}
    for variable, members, status in zip(variables, found, statuses, strict=False):
        name, status = (
            variable.field.name,
            results.flag_overflow(status, variable.back_transform, [members]),
        )
        outputs[name] = members, results.value_attrs(variable.field, variable.transform)
        outputs[f"{name}_status"] = status, results.status_attrs(name)
        outputs |= {
            f"{name}_{suffix}": each
            for suffix, each in summaries.of(_Members(members), variable).items()
        }
    results.warn_if_regularized(statuses)
    generator, labels = ensemble.generator, {"member": ensemble.member, **summaries.labels}
    return results.to_dataset(
        destination, outputs, labels, seed=generator.seed, modes=generator.modes
    )


@dataclass(frozen=True, eq=False)
class _Members:
    """An ensemble, as a distribution."""

    values: xr.Variable

    def moments(self) -> tuple[xr.Variable, xr.Variable]:
        return self.values.mean("member", skipna=False), self.values.var("member", skipna=False)

    def quantiles(self, levels: xr.Variable) -> xr.Variable:
        return self.values.quantile(levels.values, "member")

    def exceedance(self, thresholds: xr.Variable) -> xr.Variable:
        return (thresholds < self.values).where(self.values.notnull()).mean("member", skipna=False)


def _members(
    destination: Destination, ensemble: Ensemble
) -> tuple[list[xr.Variable], list[xr.Variable]]:
    """The members of each predicted variable in the data's units, and their status."""
    problem, variables = destination.problem, destination.problem.variables
    observed = [each.field.values for each in variables]
    if isinstance(variables[0].transform, Censored):
        keys = ensemble.step * 2**24 + ensemble.member
        observed = [
            censoring.drawn_values(destination, variables[0], keys, ensemble.generator.seed)
        ]
    spread = step_factor(destination) ** 0.5 if problem.step_variance else 1.0
    differences = [
        each - _as_observed(destination, ensemble, index) * spread
        for index, each in enumerate(observed)
    ]
    secondary = destination.secondary(variables[0])
    kriged = predict(
        destination, differences, ["variance"] * bool(secondary), [*zip(range(problem.predicted))]
    )
    found = []
    for variable, each in zip(variables, kriged, strict=False):
        draw = functools.partial(
            _free_field, support=destination.support, locations=destination.locations,
            time=destination.time, name=variable.field.name, chunks=destination.chunks,
            places=tuple(destination.places),
        )  # fmt: skip
        members = draw(ensemble) * spread + each.prediction
        if secondary and each.variance is not None:
            other = replace(
                ensemble.generator,
                seed=int(hashing.mix(ensemble.generator.seed, 1) >> np.uint64(1)),
            )
            members = secondary.prediction(
                members,
                each.variance,
                draw(replace(ensemble, generator=other)) / secondary.sill**0.5,
            )
        found.append(variable.back_transform(members))
    return found, [each.status[{"member": 0}] for each in kriged]


def _free_field(
    ensemble: Ensemble, *, support: Stencil | GridCells | Outlines | None, locations: Locations,
    time: xr.Variable | None, name: str, places: tuple[Hashable, ...], chunks: ChunkSizes,
    keeps_nugget: bool = False,
) -> xr.Variable:  # fmt: skip
    """Its mean over the support about each location, from which the nugget has averaged out."""
    model = ensemble.generator.model

    def draw(own: Ensemble, nodes: Locations) -> xr.Variable:
        along, when = dict(chunks), time
        if nodes.sizes != locations.sizes:  # the nodes of shapes
            ((dim, count),), own = nodes.sizes.items(), replace(own, lazy=True)
            along[dim] = regular_chunks(count, max(*chunks[dim], 4096))
            if time is not None and dim in time.dims:
                assert isinstance(support, Outlines)
                when = time.isel(LabelledNodes.of(support, locations).owners)
        return own.draw(nodes.coordinates, when, _component(model, name), places, along)

    if support is None:
        return draw(ensemble, locations)
    smooth = ensemble if keeps_nugget else ensemble.without_nugget()
    found = mean_over(support, locations, functools.partial(draw, smooth))
    if isinstance(support, Outlines) and not support.spacings.all():
        found = found.where(
            LabelledNodes.of(support, locations).is_extended, draw(ensemble, locations)
        )
    return chunked(found, chunks) if ensemble.lazy else found.compute()


def _component(model: Model, name: str) -> xr.Variable:
    return xr.Variable((), model.index(name) if isinstance(model, Coregionalization) else 0)


def _as_observed(destination: Destination, ensemble: Ensemble, index: int) -> xr.Variable:
    """The free field at the observations, with measurement errors of its own."""
    problem = destination.problem
    field, errors = problem.variables[index].field, problem.variables[index].errors
    sizes = {**problem.series, **field.locations.sizes}
    own = [max(field.values.chunksizes.get(dim, [size])) for dim, size in sizes.items()]
    budget = min(_SITES_PER_BLOCK, 4e6 / max(destination.chunks["member"]))
    chunks = {
        **destination.chunks,
        **dict(zip(sizes, fit_chunks([*sizes.values()], own, budget), strict=True)),
    }
    # Point targets that tile a cell keep their nugget, so the cell's mean must hold it too.
    cells, lattices = problem.footprints, destination.target.locations.lattices()
    is_tiled = isinstance(cells, GridCells) and not destination.support and lattices is not None
    free = _free_field(
        ensemble,
        support=cells,
        locations=field.locations,
        name=field.name,
        places=tuple(sizes),
        time=problem.timeline.times if problem.timeline else None,
        chunks=chunks,
        keeps_nugget=is_tiled,
    )
    if not is_lazy(errors) and not errors.any():
        return free
    keys = [
        ensemble.member,
        ensemble.step,
        *(xr.Variable(d, np.arange(n)) for d, n in sizes.items()),
    ]
    keys = [chunked(key, chunks) if ensemble.lazy and key.ndim else key for key in keys]
    noise = elementwise(_measurement_noise, *keys, seed=ensemble.generator.seed, variable=index)
    return free + noise * errors.fillna(0.0) ** 0.5


def _measurement_noise(*keys: Array, seed: int, variable: int) -> Array:
    return hashing.normal(seed, 2**40 + variable, *keys)
