"""What every task of a kriging graph knows, and the arrays that it is handed."""

from dataclasses import dataclass

from xvario.geometry.embedding import Embedding
from xvario.geometry.footprints import Footprints
from xvario.geometry.support import Stencil
from xvario.kriging.neighbors.time_window import TimeWindow
from xvario.kriging.solvers.solver import Solver
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.runtime.bundle import Bundle
from xvario.runtime.types import Numeric


@dataclass(frozen=True, kw_only=True)
class Combination:
    """Says what cokriging predicts: the model's `variable`, as `shares` of those observed."""

    variable: int
    shares: tuple[float, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Formulation:
    """Holds everything about a kriging system but the data and the targets.

    `model` holds NaN for any parameter that varies by step, and `wanted` names `Estimates`.
    """

    model: Model
    embedding: Embedding
    solver: Solver
    wanted: tuple[str, ...]
    has_intercept: bool
    only_mean: bool
    stencil: Stencil | None
    observed: Footprints | None  # what each observation stands for, if not a point
    targeted: Footprints | None  # and each target
    window: TimeWindow | None
    combination: Combination | None = None
    zone_count: int = 0  # if there are zones, the tasks are those of `by_zone`
    drift_is_optional: bool = False  # where the drift is undetermined, krige without it

    @property
    def is_zoned(self) -> bool:
        return self.zone_count > 0

    def covariance(self, model: Model) -> Covariance:
        """Build the covariances of this system under one step's model."""
        covariance = Covariance.of(
            model,
            self.embedding.ruler,
            filters_nugget=self.stencil is not None,
            observed=self.observed,
            wanted=self.targeted,
        )
        return covariance.towards_mean() if self.only_mean else covariance


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetColumns(Bundle):
    """Holds arrays that broadcast over (*steps, *places). `mask` is true where a value is wanted.

    `secondary` and `correlation` give each target an observation of its own, as w and r of
    `solvers.collocated`. It is in the units of the job's values, and may be NaN.
    """

    coordinates: list[Numeric]
    drift: list[Numeric]
    time: Numeric = None
    mask: Numeric = None
    folds: Numeric = None
    secondary: Numeric = None
    correlation: Numeric = None
    zones: Numeric = None  # the number of each target's zone; negative or NaN if it has none
