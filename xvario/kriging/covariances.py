"""A model as the covariances of a kriging system."""

from dataclasses import dataclass

import numpy as np

from xvario.geometry.separation import Pairs, Space
from xvario.kriging.solvers.system import Covariance, System
from xvario.models.base import Model
from xvario.models.coregionalization import Coregionalization
from xvario.models.spatial import SpatialModel
from xvario.runtime.types import Array, Numeric


@dataclass(frozen=True)
class _Bounded:
    model: Model

    def __call__(self, pairs: Pairs) -> Array:
        return self.model._covariance(pairs)


@dataclass(frozen=True)
class _Unbounded:
    """The nugget is added back, so that leaving it out changes only the value at distance 0."""

    model: Model

    def __call__(self, pairs: Pairs) -> Array:
        return sum(_spatial_nuggets(self.model).values()) - self.model._semivariance(pairs)


@dataclass(frozen=True, eq=False)
class _Coregional:
    """The last column of the points picks the row of each term's matrix."""

    terms: list[tuple[SpatialModel, Array]]

    def __call__(self, pairs: Pairs) -> Numeric:
        first, second = (kinds.astype(np.intp) for kinds in pairs.ends(-1))
        return sum(sills[first, second] * rho._covariance(pairs) for rho, sills in self.terms)


def _uncorrelated(pairs: Pairs) -> Array:
    return np.zeros(np.broadcast(*pairs.ends(0)).shape)


def _spatial_nuggets(model: Model) -> dict[str, float]:
    return {
        k: v for k, v in model.parameters.items() if k.endswith("nugget") and k != "time.nugget"
    }


def without_nugget(model: Model) -> Model:
    """What is left of a model in an average over space, however small the block."""
    if isinstance(model, Coregionalization):
        return model._copy(terms=tuple((without_nugget(rho), sills) for rho, sills in model.terms))
    return model._with(dict.fromkeys(_spatial_nuggets(model), 0.0))


def build_system(
    model: Model,
    space: Space,
    *,
    loadings: Array | None = None,
    block: bool = False,
    only_mean: bool = False,
) -> System:
    """In cokriging, each row of `loadings` is a combination of the model's variables."""

    def covariance(model: Model) -> Covariance:
        if isinstance(model, Coregionalization) and loadings is not None:
            return _Coregional([(rho, loadings @ sills @ loadings.T) for rho, sills in model.terms])
        return _Bounded(model) if model.is_bounded else _Unbounded(model)

    towards = _uncorrelated if only_mean else covariance(without_nugget(model) if block else model)
    return System(space, covariance(model), towards, not model.is_bounded)
