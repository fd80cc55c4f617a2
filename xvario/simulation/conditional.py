"""Conditional simulation: a random field, plus the kriged difference between the data and it.

    Z*(s) = Y(s) + Σᵢ λᵢ(s) (zᵢ - Y(sᵢ))

Y is a free field of the model, and λ are the kriging weights. Z* honours the data, its mean is the
kriged map, and it errs about that as the true field does (Chilès and Delfiner 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import xarray as xr
from numpy.typing import DTypeLike

from xvario.inputs.coordinates import Names
from xvario.inputs.drift import DriftLike
from xvario.inputs.field import Companion, Data
from xvario.inputs.precision import as_precision, in_precision
from xvario.inputs.target import TargetLike
from xvario.inputs.zones import ZonesLike
from xvario.kriging import results
from xvario.kriging.posterior import Draws, Posterior, condition
from xvario.kriging.setup.collocated import Collocated
from xvario.kriging.setup.destination import AtNodes, onto_target
from xvario.kriging.setup.matching import check_model, check_straight_distances
from xvario.kriging.setup.options import BlockLike, KrigingOptions, NeighborsLike
from xvario.kriging.setup.problem import pose
from xvario.kriging.summaries import Output, Summaries
from xvario.latent.options import PerVariable
from xvario.latent.refusals import Feature
from xvario.latent.terms import MeanTerm
from xvario.latent.trend import TrendLike
from xvario.models.base import Model
from xvario.runtime import hashing
from xvario.runtime.errors import whole_number
from xvario.simulation.generator import FieldGenerator
from xvario.simulation.graph import Ensemble
from xvario.simulation.members import FreeMembers
from xvario.simulation.unconditional import MODES
from xvario.transforms.apply import TransformLike
from xvario.transforms.predictive import Limits


def simulate(
    data: Data,
    var: str | Sequence[str] | None = None,
    *,
    model: Model | Sequence[Model],
    target: TargetLike,
    members: int = 1,
    seed: int | None = None,
    neighbors: NeighborsLike = None,
    mean: PerVariable[MeanTerm] = None,
    drift: DriftLike = None,
    trend: TrendLike = None,
    error_variance: PerVariable[Companion] = None,
    block: BlockLike = None,
    transform: PerVariable[TransformLike] = None,
    limits: Limits = None,
    moments: bool = False,
    exceedance: float | Sequence[float] | None = None,
    collocated: str | Collocated | None = None,
    support: str | None = None,
    step_variance: PerVariable[float] = None,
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
    summaries = Summaries.parse(None, exceedance, moments)
    members = whole_number("members", members)
    modes = whole_number("modes", modes)
    resolved_seed = hashing.resolve_seed(seed)
    precision = as_precision(dtype)

    def run(model: Model) -> xr.Dataset:
        check_straight_distances(check_model(model))
        problem, places = pose(data, var, model, target, options, [Feature.SIMULATION])
        posterior = condition(problem, onto_target(problem, places, block, members))
        return _report(posterior, ensemble_for(posterior, members, resolved_seed, modes), summaries)

    return in_precision(results.for_each_model(run, model), precision)


def ensemble_for(posterior: Posterior, members: int, seed: int, modes: int = MODES) -> Ensemble:
    """Set up the free fields of a posterior's model, one for each member and step."""
    problem = posterior.problem
    if "member" in (*problem.kept, *posterior.destination.places, *problem.field.values.dims):
        raise ValueError("The data or the target already has a dimension 'member'. Rename it.")
    space = problem.embedding.space
    return Ensemble(
        generator=FieldGenerator(model=problem.model, space=space, seed=seed, modes=modes),
        members=members,
        steps=problem.kept,
        parameters=problem.parameters,
        lazy=posterior.destination.lazy,
    )


def draw_members(posterior: Posterior, ensemble: Ensemble) -> list[Draws]:
    """Draw each variable that was asked for, in the data's units."""
    problem = posterior.problem
    asked = range(problem.predicted)
    nodes = AtNodes.where_needed(problem, posterior.destination, ensemble.member.size)
    if nodes is None:
        draws = posterior.draws(asked, FreeMembers(posterior, ensemble))
        return [
            Draws(variable.back_transform(members), status)
            for variable, (members, status) in zip(problem.variables, draws, strict=False)
        ]
    # A mean does not map through a transform, so the members are averaged after it is undone.
    at_nodes = draw_members(condition(problem, nodes.points), replace(ensemble, lazy=True))
    of_areas = posterior.marginals(asked, wanted=()).variables
    return [
        Draws(nodes.average(draws.members), kriged.status)
        for draws, kriged in zip(at_nodes, of_areas, strict=True)
    ]


def _report(posterior: Posterior, ensemble: Ensemble, summaries: Summaries) -> xr.Dataset:
    draws = draw_members(posterior, ensemble)
    outputs: results.Outputs = {}
    for variable, (members, status) in zip(posterior.problem.variables, draws, strict=False):
        name = variable.name
        attrs = results.value_attrs(variable)
        outputs[name] = Output(members, attrs)
        outputs[f"{name}_status"] = results.status_output(variable, status, [members])
        by_suffix = summaries.of(_MemberDistribution(members), name, attrs)
        outputs |= {f"{name}_{suffix}": output for suffix, output in by_suffix.items()}
    labels = {"member": ensemble.member, **summaries.labels}
    generator = ensemble.generator
    return results.report(posterior, outputs, labels, seed=generator.seed, modes=generator.modes)


@dataclass(frozen=True, eq=False)
class _MemberDistribution:
    """This is the distribution that gives each member of an ensemble the same probability."""

    members: xr.Variable

    def moments(self) -> tuple[xr.Variable, xr.Variable]:
        return self.members.mean("member", skipna=False), self.members.var("member", skipna=False)

    def quantiles(self, levels: xr.Variable) -> xr.Variable:
        return self.members.quantile(levels.values, "member")

    def exceedance(self, thresholds: xr.Variable) -> xr.Variable:
        exceeds = (thresholds < self.members).where(self.members.notnull())
        return exceeds.mean("member", skipna=False)
