"""Conditional simulation: a random field, plus the kriged difference between the data and it.

    Z*(s) = Y(s) + Σᵢ λᵢ(s) (zᵢ - Y(sᵢ))

Y is a free field of the model, and λ are the kriging weights. Z* honours the data, its mean is the
kriged map, and it errs about that as the true field does (Chilès and Delfiner 2012).
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion, Data, chunked, elementwise
from xvario.inputs.target import TargetLike
from xvario.inputs.zones import ZonesLike
from xvario.kriging import results
from xvario.kriging.prediction import predict
from xvario.kriging.setup.destination import Destination, onto_target
from xvario.kriging.setup.matching import check_model, check_straight_distances
from xvario.kriging.setup.options import (
    BlockLike,
    KrigingOptions,
    MeanTerm,
    Neighborhood,
    PerVariable,
)
from xvario.kriging.setup.problem import pose
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.runtime import hashing
from xvario.runtime.chunks import fit_chunks, is_lazy
from xvario.runtime.errors import whole_number
from xvario.runtime.types import Array
from xvario.simulation.generator import FieldGenerator
from xvario.simulation.graph import Ensemble
from xvario.simulation.unconditional import MODES
from xvario.transforms.apply import TransformLike
from xvario.transforms.normalizers import Indicator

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
    trend: DriftLike = None,
    error_variance: PerVariable[Companion] = None,
    block: BlockLike = None,
    transform: PerVariable[TransformLike] = None,
    modes: int = MODES,
    zones: ZonesLike = None,
    coords: Names = None,
) -> xr.Dataset:
    """Draw fields that honour the data, and have the true conditional covariance.

    A kriged map is smoother than the truth. Members are as rough as it, so use them for whatever
    is not linear in the field, such as the area above a threshold. Each is a free field Y plus the
    kriged difference z - Y, in the data's units.

    The kriging weights are found once for all members. With a spatial model the steps of other
    dimensions are independent. The result is lazy if the data or the target is chunked.

    Parameters
    ----------
    members
        The size of the dimension ``member``. Asking for more leaves the first ones as they were.
    seed
        Fixes the result. Without one, a fresh seed is drawn and recorded in the attributes.
    modes
        The number of waves for each structure.
    data, var, model, target, neighbors, zones, coords
        As for `krige`. The model needs a sill.
    mean, drift, trend, error_variance, block, transform
        The kriging variant, as for `krige`.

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
        neighbors=neighbors, mean=mean, drift=drift, trend=trend, error_variance=error_variance,
        block=block, transform=transform, zones=zones, coords=coords,
    )  # fmt: skip
    members, modes = whole_number("members", members), whole_number("modes", modes)
    resolved = hashing.resolve_seed(seed)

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
        return _simulate(destination, ensemble)

    return results.for_each_model(run, model)


def _simulate(destination: Destination, ensemble: Ensemble) -> xr.Dataset:
    problem, generator, variables = (
        destination.problem,
        ensemble.generator,
        destination.problem.variables,
    )
    if any(isinstance(each.transform, Indicator) for each in variables):
        raise ValueError(
            "Indicators cannot be simulated. Simulate the variable, and apply the threshold."
        )
    if "member" in (*problem.kept, *destination.places, *variables[0].field.values.dims):
        raise ValueError("The data or the target already has a dimension 'member'. Rename it.")
    differences = [
        each.field.values - _as_observed(destination, ensemble, index)
        for index, each in enumerate(variables)
    ]
    kriged = predict(destination, differences, [], [*zip(range(problem.predicted))])
    if destination.stencil is not None:
        ensemble = replace(
            ensemble, generator=replace(generator, model=problem.model._without_spatial_nugget())
        )
    outputs: results.Described = {}
    statuses = [found.status[{"member": 0}] for found in kriged]
    for variable, found, status in zip(variables, kriged, statuses, strict=False):
        field, transform = variable.field, variable.transform
        draw = functools.partial(
            ensemble.draw, time=destination.time, component=_component(problem.model, field.name),
            places=tuple(destination.places), chunks=destination.chunks,
        )  # fmt: skip
        members = variable.back_transform(destination.average(draw) + found.prediction)
        status = results.flag_overflow(status, variable.back_transform, [members])
        outputs[field.name] = members, results.value_attrs(field, transform)
        outputs[f"{field.name}_status"] = status, results.status_attrs(field.name)
    results.warn_if_regularized(statuses)
    labels = {"member": ensemble.member}
    return results.to_dataset(
        destination, outputs, labels, seed=generator.seed, modes=generator.modes
    )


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
    time, component = (
        problem.timeline.times if problem.timeline else None,
        _component(problem.model, field.name),
    )
    free = ensemble.draw(field.locations.coordinates, time, component, tuple(sizes), chunks)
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
