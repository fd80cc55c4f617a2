"""Conditional simulation: a random field, plus the kriged difference between the data and it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Data, chunked, elementwise
from xvario.kriging import outputs
from xvario.kriging.covariances import without_nugget
from xvario.kriging.krige import predicted
from xvario.kriging.prediction import predict
from xvario.kriging.setup.options import Block, Neighborhood
from xvario.kriging.setup.problem import Options, Problem
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.runtime import hashing
from xvario.runtime.chunks import fit_chunks
from xvario.runtime.errors import whole_number
from xvario.simulation.generator import Generator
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
    target: Any,
    members: int = 1,
    seed: int | None = None,
    neighbors: int | Neighborhood | None = None,
    mean: Any = None,
    drift: DriftLike = None,
    trend: DriftLike = None,
    error_variance: Any = None,
    block: float | Sequence[float] | str | Block | None = None,
    transform: TransformLike = None,
    modes: int = MODES,
    coords: Names = None,
) -> xr.Dataset:
    """Draw fields that honour the data, and have the true conditional covariance.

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
    data, var, model, target, neighbors, coords
        As for `krige`. The model needs a sill.
    mean, drift, trend, error_variance, block, transform
        The kriging variant, as for `krige`.

    Returns
    -------
    xarray.Dataset
        ``{name}`` over ``member`` and the target, and ``{name}_status``.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 3.0], {"x": [0, 2]})
    >>> model = xv.Exponential(range=3)
    >>> ensemble = line.vario.simulate(model=model, target={"x": [0, 1]}, members=3, seed=1)
    >>> ensemble.value.sel(x=0).values.round(6)
    array([1., 1., 1.])
    """
    if target is None:
        raise TypeError(
            "target is None. Build one with xv.grid, or pass the data to fill their gaps."
        )
    options = Options(neighbors, mean, drift, trend, error_variance, block, transform, coords)
    members, modes, seed = (
        whole_number("members", members),
        whole_number("modes", modes),
        hashing.resolve_seed(seed),
    )

    def condition(model: Model) -> xr.Dataset:
        problem = replace(Problem.read(data, var, model, target, options), members=members)
        return _simulate(problem, var, seed, modes)

    if isinstance(model, Sequence) and not isinstance(model, str):
        return outputs.along_models([condition(each) for each in model])
    return condition(model)


def _simulate(problem: Problem, var: Any, seed: int, modes: int) -> xr.Dataset:
    model, fields = problem.model, problem.fields
    model._require_sill("Simulation")
    if any(isinstance(each, Indicator) for each in problem.transforms):
        raise ValueError(
            "Indicators cannot be simulated. Simulate the variable, and apply the threshold."
        )
    if "member" in (*problem.kept, *problem.places, *fields[0].values.dims):
        raise ValueError("The data or the target already has a dimension 'member'. Rename it.")
    generator = Generator(model, fields[0].locations.frame, seed, modes)
    ensemble = Ensemble(generator, problem.members, problem.kept, problem.parameters, problem.lazy)
    differences = [
        field.values - _as_observed(problem, ensemble, index) for index, field in enumerate(fields)
    ]
    wanted = predicted(problem, var)
    kriged = predict(problem, differences, ("prediction", "status"), [*zip(wanted)])
    if problem.offsets is not None:
        ensemble = replace(ensemble, generator=replace(generator, model=without_nugget(model)))
    described = {}
    for index, found in zip(wanted, kriged, strict=True):
        field, transform = fields[index], problem.transforms[index]
        free = problem.over_blocks(
            lambda axes, index=index: ensemble.draw(
                axes,
                problem.target_time,
                _component(problem, index),
                tuple(problem.places),
                problem.chunks,
            )  # type: ignore[misc]
        )
        described[field.name] = (
            outputs.in_data_units(free + found["prediction"], transform),
            outputs.value_attrs(field, transform),
        )
        described[f"{field.name}_status"] = (
            found["status"][{"member": 0}],
            outputs.status_attrs(field.name),
        )
    outputs.warn_if_regularized([found["status"][{"member": 0}] for found in kriged])
    return outputs.to_dataset(
        problem, described, {"member": ensemble.member}, seed=seed, modes=modes
    )


def _component(problem: Problem, index: int) -> xr.Variable:
    model = problem.model
    return xr.Variable(
        (), model.index(problem.fields[index].name) if isinstance(model, Coregionalization) else 0
    )


def _as_observed(problem: Problem, ensemble: Ensemble, index: int) -> xr.Variable:
    """The free field at the observations, with measurement errors of its own."""
    field = problem.fields[index]
    sizes: dict[Hashable, int] = {
        dim: field.values.sizes[dim] for dim in (*problem.series_dims, *field.locations.dims)
    }
    own = [max(field.values.chunksizes.get(dim, [size])) for dim, size in sizes.items()]
    chunks = problem.chunks | dict(
        zip(
            sizes,
            fit_chunks(
                list(sizes.values()),
                own,
                min(_SITES_PER_BLOCK, 4e6 / max(problem.chunks["member"])),
            ),
            strict=True,
        )
    )
    free = ensemble.draw(
        field.locations.coordinates,
        problem.data_time,
        _component(problem, index),
        tuple(sizes),
        chunks,
    )
    if problem.options.error_variance is None:
        return free
    keys = [
        ensemble.member,
        ensemble.step,
        *(xr.Variable(dim, np.arange(size)) for dim, size in sizes.items()),
    ]
    keys = [chunked(key, chunks) if problem.lazy and key.ndim else key for key in keys]
    noise = elementwise(_measurement_noise, *keys, seed=ensemble.generator.seed, variable=index)
    return free + noise * problem.errors(index).fillna(0.0) ** 0.5


def _measurement_noise(*keys: Any, seed: int, variable: int) -> Any:
    return hashing.normal(seed, 2**40 + variable, *keys)
