"""The weights that kriging gives to the observations."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xvario.geometry.metric import MetricLike
from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion, Data, elementwise
from xvario.inputs.target import TargetLike
from xvario.inputs.zones import ZonesLike
from xvario.kriging import results
from xvario.kriging.graph.gathering import merging_weights
from xvario.kriging.posterior import condition
from xvario.kriging.setup.destination import onto_target
from xvario.kriging.setup.options import BlockLike, KrigingOptions, NeighborsLike
from xvario.kriging.setup.problem import KrigingProblem, pose
from xvario.kriging.setup.sites import Sites
from xvario.kriging.solvers.weights import WeightSolver
from xvario.kriging.summaries import Output
from xvario.kriging.system import Measured, solve
from xvario.latent.refusals import Feature
from xvario.latent.terms import MeanTerm
from xvario.models.base import Model
from xvario.runtime.types import Array

_ROW = "_row"


def kriging_weights(
    data: Data,
    var: str | None = None,
    *,
    model: Model,
    target: TargetLike,
    neighbors: NeighborsLike = None,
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
    options = KrigingOptions(
        neighbors=neighbors,
        mean=mean,
        drift=drift,
        error_variance=error_variance,
        block=block,
        only_mean=only_mean,
        zones=zones,
        support=support,
        coords=coords,
        metric=metric,
    )
    problem, places = pose(data, var, model, target, options, [Feature.WEIGHTS])
    (variable,) = problem.variables
    field = variable.field
    if "neighbor" in field.dataset.dims:
        raise ValueError("The data already have a dimension 'neighbor'. Rename it.")
    if problem.plan.is_approximate:
        raise ValueError(
            "With this many observations, neighbors='all' never forms the weights. Leave neighbors "
            "out for those of exact global kriging, or give a count."
        )
    width = min(problem.neighborhood.count or field.locations.count, field.locations.count)
    destination = onto_target(problem, places, block, width)
    if destination.support.footprints and not problem.neighborhood.is_global:
        raise ValueError(
            "The neighbourhood of a polygon or a line grows with it, so its weights have no fixed "
            "number. Leave neighbors out."
        )
    destination = replace(destination, chunks={**destination.chunks, "neighbor": (width,)})

    # `WeightSolver` is given each neighbour's rank as a step, with the gaps of the data.
    ranks = xr.Variable("neighbor", np.arange(float(width))) + 0 * variable.residuals
    errors = problem.standardisations[0].standardise_errors(variable.errors)
    solver = WeightSolver(solver=problem.plan.solver)
    (kriged,) = solve(
        problem, destination, [Measured(ranks, errors)], ["neighbors"], [(0,)], solver=solver
    )
    assert kriged.neighbors is not None
    weight, number = _among_duplicates(
        problem, kriged.prediction, kriged.neighbors.astype(np.int64)
    )
    stations = np.arange(field.locations.count)
    if field.relocations is not None:
        stations = field.relocations.owners
    index = elementwise(np.append(-1.0, stations).take, destination.in_own_zone(number))
    status = destination.status_in_own_zone(kriged.status[{"neighbor": 0}])
    weight_attrs = {"long_name": "kriging weight", "units": "1"}
    index_attrs = {"long_name": "position among the flattened observations"}
    outputs = {
        "weight": Output(destination.in_own_zone(weight), weight_attrs),
        "index": Output(index.astype(np.int64), index_attrs),
        "status": results.status_output(variable, status),
    }
    return results.report(condition(problem, destination), outputs, {})


def _among_duplicates(
    problem: KrigingProblem, weight: xr.Variable, number: xr.Variable
) -> tuple[xr.Variable, xr.Variable]:
    """Share the weight of each site among the observations at it.

    A neighbour's `number` is its position among the observations plus 1, or 0 if there is none.
    """
    (variable,) = problem.variables
    sites = np.unique(
        Sites.of(variable.field.locations, problem.embedding).leaders, return_inverse=True
    )[1]
    twins = np.sort(np.bincount(sites) - 1)
    most_added = int(twins[-weight.sizes["neighbor"] :].sum())
    if not most_added:
        return weight.transpose(..., "neighbor"), number.transpose(..., "neighbor")
    is_valid = sum(variable.drift_columns, start=variable.residuals).notnull()
    by_row = [
        column.set_dims(is_valid.sizes).stack({_ROW: variable.field.locations.dims})
        for column in (is_valid, variable.errors.fillna(0.0))
    ]
    width = min(weight.sizes["neighbor"] + most_added, len(sites))
    return xr.apply_ufunc(
        _share_out,
        weight,
        number,
        *by_row,
        kwargs={"sites": sites, "width": width},
        input_core_dims=[["neighbor"], ["neighbor"], [_ROW], [_ROW]],
        output_core_dims=[["neighbor"], ["neighbor"]],
        exclude_dims={"neighbor"},
        dask="parallelized",
        output_dtypes=[np.float64, np.int64],
        dask_gufunc_kwargs={"output_sizes": {"neighbor": width}, "allow_rechunk": True},
    )


def _share_out(
    weight: Array, number: Array, is_valid: Array, errors: Array, sites: Array, width: int
) -> tuple[Array, Array]:
    """Replace each neighbour by the rows at its site, each with its share of the weight.

    `sites` numbers the site of each row. Rows without a share go last, and beyond `width` are cut.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.nan_to_num(merging_weights(sites, is_valid, errors)[0])
    rows_at = _rows_by_site(sites)
    site_of_neighbor = np.append(-1, sites)[number]
    rows = rows_at[site_of_neighbor].reshape(*number.shape[:-1], -1)
    shares = np.broadcast_to(shares, (*rows.shape[:-1], len(sites)))
    share = np.where(rows >= 0, np.take_along_axis(shares, rows, axis=-1), 0.0)
    shared_weight = weight.repeat(rows_at.shape[1], axis=-1) * share
    shared_number = np.where(share > 0, rows + 1, 0)
    kept = np.argsort(share == 0, kind="stable")[..., :width]
    return np.take_along_axis(shared_weight, kept, -1), np.take_along_axis(shared_number, kept, -1)


def _rows_by_site(sites: Array) -> Array:
    """List the rows at each site over (site, twin), padded with -1. A last site has none."""
    order = np.argsort(sites, kind="stable")
    counts = np.bincount(sites)
    ranks = np.arange(len(sites)) - (counts.cumsum() - counts)[sites[order]]
    table = np.full((len(counts) + 1, counts.max()), -1)
    table[sites[order], ranks] = order
    return table
