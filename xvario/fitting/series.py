"""The likelihood of series under a space-time model, which is always exact.

Kalman's filter whitens the values one step after another, at a cost that is linear in the steps.
A model that it cannot hold gets a dense factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xvario.algebra.cholesky import NotPositiveDefiniteError
from xvario.fitting.gaussian import Replicates
from xvario.fitting.likelihood_search import scales_of
from xvario.fitting.samples import LoadedSteps
from xvario.fitting.search import Scales
from xvario.fitting.templates import ModelLike
from xvario.kriging.solvers.markov.filtering import StateSpace, Timetable, filter_pays
from xvario.models.base import Model
from xvario.models.covariance import Covariance
from xvario.models.persistence import count_fields
from xvario.models.spacetime import Separable, SpaceTimeModel
from xvario.models.spatial import Nugget
from xvario.runtime.errors import as_list
from xvario.runtime.memory import ensure_fits
from xvario.runtime.types import Array

# A search evaluates some hundreds of dense factors, which beyond this size takes over ten minutes.
_DENSE_UP_TO = 5000


def space_time_models(model: ModelLike) -> list[SpaceTimeModel]:
    """List the candidates of a fit if they are space-time models, and else none."""
    candidates = as_list(model)
    timed = [candidate for candidate in candidates if isinstance(candidate, SpaceTimeModel)]
    if timed and len(timed) < len(candidates):
        raise ValueError(
            "The likelihoods of spatial and of space-time models cannot be compared. Fit them one "
            "kind at a time."
        )
    if len({candidate.time_unit for candidate in timed if candidate._measures_time}) > 1:
        raise ValueError("The models count time in different units. Give them one time_unit.")
    return sorted(timed, key=lambda candidate: not candidate._measures_time)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesReplicates(Replicates):
    """Holds replicates whose sites are each a place and a time."""

    @property
    def has_information(self) -> bool:
        return True

    @cached_property
    def _timetable(self) -> Timetable:
        return Timetable.of(self.data.points, self.ruler.time_tolerance)

    def _whitened_exactly(self, model: Model) -> tuple[Array, Array]:
        timetable = self._timetable
        rows = self.data.values
        if not filter_pays(model, len(timetable.stations), rows.shape[1]):
            return super()._whitened_exactly(model)
        covariance = Covariance.of(model, self.ruler)
        state_space = StateSpace.of(covariance, timetable, self.data.errors[0])
        whitened = np.empty(rows.shape)
        variances = np.empty(rows.shape[1])
        steps = range(len(timetable.times))
        try:
            for update, _ in state_space.filtered(rows, steps, state_space.no_past(len(rows))):
                whitened[:, update.sites] = update.innovations.T
                variances[update.sites] = update.root.diagonal() ** -2
        except NotPositiveDefiniteError:
            return np.full(rows.shape, np.nan), np.full(rows.shape[1], np.nan)
        return whitened, variances


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadedSeries(LoadedSteps):
    """These are residuals whose points end in a time. Each step is a whole series."""

    def replicates(self, neighbors: int | None) -> list[Replicates]:
        return [SeriesReplicates.of(self.ruler, present, None) for _, present in self.alike_steps()]

    def noise(self, variance: float) -> Model:
        return Separable(Nugget(variance), Nugget(1.0))

    def scales(self) -> Scales:
        """Measure the shortest and the longest lag in space, and in time."""
        points = self.observed.points
        times = np.unique(points[:, -1])
        if len(times) < 2:
            raise ValueError("A space-time model needs values at several times. Fit a spatial one.")
        spacing = float(np.median(np.diff(times)))
        duration = (spacing, max(spacing, float(np.ptp(times)) / 2))
        return replace(scales_of(points[:, :-1], self.ruler.space), duration=duration)

    def check_affordable(self, models: Sequence[Model], neighbors: int | str | None) -> None:
        """Refuse what the exact likelihood of these models cannot do, or not in memory."""
        if neighbors not in ("auto", None):
            raise ValueError(
                "The likelihood of a space-time model is exact, because near values do not screen "
                "a lasting field. Leave neighbors out."
            )
        if self.footprints is not None:
            raise ValueError(
                "The likelihood of a space-time model needs observations at points, and not means "
                "over cells, polygons or lines."
            )
        is_observed = ~np.isnan(self.observed.values).all(axis=0)
        values = int(is_observed.sum())
        stations = len(np.unique(self.observed.points[is_observed, :-1], axis=0))
        what = f"The likelihood of {values:,} values at {stations:,} places"
        remedy = "Fit a part of the data."
        for model in models:
            terms = model._markov_terms()
            if terms is not None and filter_pays(model, stations, values):
                states = stations * max(count_fields(terms), 1)
                ensure_fits(8.0 * states**2, what, remedy, copies=12, in_task=False)
                continue
            if neighbors == "auto" and values > _DENSE_UP_TO:
                raise ValueError(
                    f"{what} needs a dense matrix, which is slow. The cost is linear in the steps "
                    "only for many steps at the same places, and for sums of Lasting, spatial "
                    "models, and Separable with an Exponential in time. Use such a model, fit a "
                    "part of the data, or pass neighbors=None to go on."
                )
            ensure_fits(8.0 * values**2, what, remedy, copies=8, in_task=False)
