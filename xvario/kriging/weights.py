"""The weights that kriging gives to the observations."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xvario.geometry.duplicates import first_occurrences
from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike, at_observations
from xvario.inputs.field import Companion, Data, elementwise
from xvario.inputs.target import TargetLike
from xvario.inputs.zones import ZonesLike
from xvario.kriging import results
from xvario.kriging.graph.gathering import merging_weights
from xvario.kriging.prediction import predict
from xvario.kriging.setup.destination import onto_target
from xvario.kriging.setup.matching import check_model
from xvario.kriging.setup.options import BlockLike, KrigingOptions, MeanTerm, Neighborhood
from xvario.kriging.setup.problem import KrigingProblem, pose
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spacetime import SpaceTimeModel
from xvario.runtime.types import Array


def kriging_weights(
    data: Data,
    var: str | None = None,
    *,
    model: Model,
    target: TargetLike,
    neighbors: int | Neighborhood | None = None,
    mean: MeanTerm | None = None,
    drift: DriftLike = None,
    error_variance: Companion | None = None,
    block: BlockLike = None,
    only_mean: bool = False,
    zones: ZonesLike = None,
    support: str | None = None,
    coords: Names = None,
    metric: MetricLike = None,
) -> xr.Dataset:
    """Find which observations each target is kriged from, and how much each counts.

    The prediction of `krige` is Σ weight · value; with a known mean m it is m + Σ weight (value -
    m). Weights have no unit, and depend on the gaps but not on the values. Use them to see what a
    map rests on, or to apply one interpolation to other variables. They are lazy if `krige` would
    be.

    Parameters
    ----------
    data, var, model, target, neighbors, mean, drift, error_variance, block, only_mean
        As for `krige`, with one spatial model.
    zones, support, coords, metric
        As for `krige`.

    Returns
    -------
    xarray.Dataset
        ``weight`` and ``index`` over the kept dimensions, the target and ``neighbor``, and
        ``status``. ``index`` is the position among the flattened locations of the data, or -1 where
        the weight is 0 for want of a neighbour. With a neighbourhood, the nearest come first.

    References
    ----------
    Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, 2nd edition.

    Examples
    --------
    >>> import xarray as xr, xvario as xv
    >>> line = xr.DataArray([1.0, 3.0, 8.0], {"x": [0, 2, 9]})
    >>> found = line.vario.kriging_weights(model=xv.Power(), target={"x": [1.5]}, neighbors=2)
    >>> found.weight.values.round(9), found["index"].values
    (array([[0.75, 0.25]]), array([[1, 0]]))
    """
    if isinstance(check_model(model), SpaceTimeModel | Coregionalization):
        raise ValueError("kriging_weights is for one variable and a spatial model.")
    options = KrigingOptions(
        neighbors=neighbors, mean=mean, drift=drift, error_variance=error_variance, block=block,
        only_mean=only_mean, zones=zones, support=support, coords=coords, metric=metric,
    )  # fmt: skip
    problem, places = pose(data, var, model, target, options)
    (variable,) = problem.variables
    field = variable.field
    width = min(problem.neighborhood.count or field.locations.count, field.locations.count)
    if "neighbor" in field.dataset.dims:
        raise ValueError("The data already have a dimension 'neighbor'. Rename it.")
    known = (
        sum(at_observations(field, *each) for each in variable.mean.known.items())
        if isinstance(mean, str)
        else 0
    )
    ranks = xr.Variable("neighbor", np.arange(float(width))) + 0 * (field.values + known)
    unshifted = replace(variable, mean=replace(variable.mean, known={}))
    destination = onto_target(
        replace(problem, variables=[unshifted], only_weights=True), places, block, width
    )
    if destination.footprints and not problem.neighborhood.is_global:
        raise ValueError(
            "The neighbourhood of a polygon or a line grows with it, so its weights have no fixed "
            "number. Leave neighbors out."
        )
    destination = replace(destination, chunks={**destination.chunks, "neighbor": (width,)})
    (found,) = predict(destination, [ranks], ["neighbors"], [(0,)])
    assert found.neighbors is not None
    weight, index = _among_duplicates(problem, found.prediction, found.neighbors.astype(np.int64))
    outputs = {
        "weight": (weight, {"long_name": "kriging weight", "units": "1"}),
        "index": (index, {"long_name": "position among the flattened observations"}),
        "status": (found.status[{"neighbor": 0}], results.status_attrs(field.name)),
    }
    result = results.to_dataset(destination, outputs, {})
    stations = (
        np.arange(field.locations.count) if field.relocations is None else field.relocations.owners
    )
    index = result["index"].variable
    result["index"] = index.copy(
        data=elementwise(np.append(-1.0, stations).take, index).astype(np.int64).data
    )
    return result


def _among_duplicates(
    problem: KrigingProblem, weight: xr.Variable, number: xr.Variable
) -> tuple[xr.Variable, xr.Variable]:
    """A site's weight, shared among the observations at it. `number` counts positions from 1."""
    (variable,) = problem.variables
    locations, values = variable.field.locations, variable.field.values
    axes = [axis.set_dims(locations.sizes).values for axis in locations.coordinates]
    points = problem.embedding.rows(axes, axes[0].shape)
    sites, placed = np.arange(len(points)), np.flatnonzero(~np.isnan(points).any(axis=1))
    sites[placed] = placed[first_occurrences(points[placed], problem.embedding.ruler.tolerance)]
    rows = np.unique(sites, return_inverse=True)[1]
    extra = int(np.sort(np.bincount(rows) - 1)[-weight.sizes["neighbor"] :].sum())
    if not extra:
        return weight.transpose(..., "neighbor"), number.transpose(..., "neighbor")
    valid = sum(
        (0 * each for each in variable.mean.drift.columns(variable.field)), start=values
    ).notnull()
    flat = [
        each.set_dims(valid.sizes).stack(_site=locations.dims)
        for each in (valid, variable.errors.fillna(0.0))
    ]
    width = min(weight.sizes["neighbor"] + extra, len(points))
    return xr.apply_ufunc(
        _share_out, weight, number, *flat, kwargs={"rows": rows, "width": width},
        input_core_dims=[["neighbor"]] * 2 + [["_site"]] * 2, output_core_dims=[["neighbor"]] * 2,
        exclude_dims={"neighbor"}, dask="parallelized", output_dtypes=[np.float64, np.int64],
        dask_gufunc_kwargs={"output_sizes": {"neighbor": width}, "allow_rechunk": True},
    )  # fmt: skip


def _share_out(
    weight: Array, number: Array, valid: Array, errors: Array, rows: Array, width: int
) -> tuple[Array, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.nan_to_num(merging_weights(rows, valid, errors)[0])
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows)
    table = np.full((len(counts) + 1, counts.max()), -1)  # (site, observation); the last is none
    table[rows[order], np.arange(len(rows)) - (counts.cumsum() - counts)[rows[order]]] = order
    index = table[np.append(-1, rows)[number]].reshape(*number.shape[:-1], -1)
    shares = np.broadcast_to(shares, (*index.shape[:-1], len(rows)))
    share = np.take_along_axis(shares, index, axis=-1) * (index >= 0)
    first = np.argsort(share == 0, kind="stable")[..., :width]
    found = weight.repeat(counts.max(), axis=-1) * share, (index + 1) * (share > 0)
    return np.take_along_axis(found[0], first, -1), np.take_along_axis(found[1], first, -1)
