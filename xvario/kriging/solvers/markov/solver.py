"""Global kriging of series: the equations of `dense`, with C⁻¹ applied by the smoother."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from xvario.kriging.solvers.basis import conditioned_drift
from xvario.kriging.solvers.factor import squared_norms
from xvario.kriging.solvers.markov.filtering import Hindsight, Past, Update, kriged_rows
from xvario.kriging.solvers.markov.record import FilteredRecord
from xvario.kriging.solvers.solver import Solver, renumbered
from xvario.kriging.solvers.system import (
    NEGATIVE,
    NEGLIGIBLE,
    Estimates,
    Observations,
    Status,
    TargetPlaces,
    group_rows,
)
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

_VALUES_AT_ONCE = 500_000  # covariances from the states to a run of targets


class SmoothedRecord(NamedTuple):
    """Holds a record after both passes."""

    record: FilteredRecord
    hindsights: list[Hindsight]  # after each stretch

    @classmethod
    def of(cls, covariance: Covariance, data: Observations) -> "SmoothedRecord | None":
        record = FilteredRecord.of(covariance, data)
        return None if record is None else cls(record, record.hindsights())


class _PreparedSeries(NamedTuple):
    smoothed: SmoothedRecord
    row: int  # among the series of its record


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkovSolver(Solver):
    """Kriges from all sites, under a model that has `MarkovTerm`s.

    What other solvers call a step is a whole series here, such as one member of an ensemble.
    """

    min_count: int
    prepared_series: Mapping[int, _PreparedSeries] = field(default_factory=dict)

    @property
    def allows_centring(self) -> bool:
        return False  # the values were filtered before, about their own mean

    @property
    def nbytes(self) -> int:
        records = {series.smoothed.record for series in self.prepared_series.values()}
        return sum(record.nbytes for record in records)

    def prepared(self, data: Observations, models: Iterable[tuple[Array, Covariance]]) -> Self:
        prepared_series = {}
        for model_steps, covariance in models:
            for steps, present in self._alike(data.at_steps(model_steps)):
                smoothed = SmoothedRecord.of(covariance, present)
                if smoothed is not None:
                    for row, step in enumerate(model_steps[steps].tolist()):
                        prepared_series[step] = _PreparedSeries(smoothed, row)
        return replace(self, prepared_series=prepared_series)

    def at_steps(self, steps: Array) -> Self:
        return replace(self, prepared_series=renumbered(self.prepared_series, steps))

    def _alike(self, data: Observations) -> Iterator[tuple[Array, Observations]]:
        """Yield the series that share their gaps and drift, with the sites that they have."""
        is_gap = np.isnan(data.values)
        each_alone = list(np.arange(len(is_gap))[:, None])
        for steps in group_rows(is_gap) if len(data.drift) == 1 else each_alone:
            present = data.at_steps(steps).ever_observed()
            if len(present.points) >= max(self.min_count, 1):
                yield steps, present

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        for steps, present in self._alike(data):
            prepared = self.prepared_series.get(steps[0])
            terms = present.drift.shape[1]
            if prepared and prepared.smoothed.record.coefficients.shape[1] == terms:
                smoothed: SmoothedRecord | None = prepared.smoothed
                series = np.array([self.prepared_series[step].row for step in steps])
            else:  # it was not prepared, or the drift has been left out since
                smoothed = SmoothedRecord.of(covariance, present)
                series = np.arange(len(steps))
            if smoothed is None:
                out.status[steps] = Status.NOT_POSITIVE_DEFINITE
                continue
            _, drift = conditioned_drift(present.drift, targets.at_steps(steps).drift)
            estimates = out.like(len(steps), len(targets.points))
            _write_estimates(covariance, smoothed, series, replace(targets, drift=drift), estimates)
            out.put(steps, slice(None), estimates)


def _write_estimates(
    covariance: Covariance,
    smoothed: SmoothedRecord,
    series: Array,
    targets: TargetPlaces,
    out: Estimates,
) -> None:
    """Krige some `series` of a record. The targets' drift is in the basis of the record's."""
    record = smoothed.record
    state_space = record.state_space
    kriged = np.empty((len(record.rows), len(targets.points)))
    explained = np.empty(len(targets.points))
    stride = _VALUES_AT_ONCE // max(state_space.loadings.shape) + 1
    for moment in _moments(smoothed, targets.points[:, -1], covariance.ruler.time_tolerance):
        for first in range(0, len(moment.targets), stride):
            run = moment.targets[first : first + stride]
            reading = state_space.reading(covariance, targets.support.take(run))
            kriged[:, run], explained[run] = kriged_rows(
                reading, moment.past, moment.update, moment.after
            )

    residuals, kriged_drift = np.split(kriged, [len(record.coefficients)])
    means = (record.coefficients[series, None] @ targets.drift)[:, 0]
    out.status[:] = record.status
    out.prediction[:] = residuals[series] + means
    if len(out.variance):
        root = record.information.root
        mismatch = root @ (targets.drift - kriged_drift)
        variance = targets.prior - explained + squared_norms(mismatch)
        out.variance[:] = np.where(variance > NEGLIGIBLE * state_space.scale, variance, 0.0)
        if len(out.lagrange):
            out.lagrange[:] = (mismatch * (root @ targets.drift)).sum(axis=1)
        out.fail(variance < NEGATIVE * state_space.scale, Status.NEGATIVE_VARIANCE)
    out.fail(record.information.leaves_open(targets.drift), Status.DRIFT_UNDETERMINED)


class _TargetTime(NamedTuple):
    """Holds the targets at one time, with the arguments of `kriged_rows` for it."""

    targets: Array
    past: Past
    update: Update | None
    after: Hindsight


def _moments(smoothed: SmoothedRecord, times: Array, tolerance: float) -> Iterator[_TargetTime]:
    """Go through the distinct `times` of targets, and filter only the stretches that hold one."""
    record = smoothed.record
    state_space = record.state_space
    observed = state_space.timetable.times
    order = np.argsort(times, kind="stable")
    by_next_step: dict[int, list[Array]] = {}
    for targets in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
        next_step = int(observed.searchsorted(times[targets[0]] - tolerance))
        by_next_step.setdefault(next_step, []).append(targets)

    for targets in by_next_step.pop(len(observed), []):  # they are after the last step
        past = state_space.forward_to(times[targets[0]], record.pasts[-1])
        yield _TargetTime(targets, past, None, smoothed.hindsights[-1])

    for stretch in {step // len(record.stretches[0]) for step in by_next_step}:
        for step in record.smoothed(stretch, smoothed.hindsights[stretch]):
            step_time = observed[step.step]
            for targets in by_next_step.get(step.step, []):
                time = times[targets[0]]
                if time >= step_time - tolerance:
                    past = state_space.forward_to(step_time, step.before)
                    yield _TargetTime(targets, past, step.update, step.after)
                else:
                    past = state_space.forward_to(time, step.before)
                    yield _TargetTime(targets, past, None, state_space.back_to(time, step.onward))
