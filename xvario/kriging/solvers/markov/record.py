"""A whole record, reduced to what any stretch of it needs to know about the rest.

One pass forward and one back leave a `Past` and a `Hindsight` at the ends of each stretch. From
those two, a block of targets filters only its own stretches again, and still uses all steps.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xvario.algebra.cholesky import NotPositiveDefiniteError
from xvario.algebra.least_squares import Information
from xvario.kriging.solvers.basis import orthonormal_drift
from xvario.kriging.solvers.markov.filtering import (
    Hindsight,
    Past,
    StateSpace,
    Timetable,
    Update,
)
from xvario.kriging.solvers.system import ILL_CONDITIONED, JITTER, Observations, Status
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

# Stretches are this short, unless their ends would then take more than so many bytes.
_SHORTEST_STRETCH = 16
_BYTES_AT_ENDS = 2**27


def stretch_length(steps: int, states: int) -> int:
    """Choose the steps in a stretch. Beyond the root of all steps, longer ones save no memory."""
    affordable = math.ceil(2 * 8 * states**2 * steps / _BYTES_AT_ENDS)
    return max(_SHORTEST_STRETCH, min(affordable, math.isqrt(steps)))


def record_bytes(steps: int, states: int) -> float:
    """Count the bytes of the ends of all stretches, and of one stretch while it is filtered."""
    length = stretch_length(steps, states)
    return 2 * 8.0 * states**2 * (steps / length + min(length, steps))


class SmoothedStep(NamedTuple):
    """Holds one step between all before it and all after it."""

    step: int
    before: Past  # at the time of the step before
    update: Update
    after: Hindsight  # at this step's time
    onward: Hindsight  # the same, with this step


@dataclass(frozen=True, eq=False, kw_only=True)
class FilteredRecord:
    """Holds series without gaps that share their drift, after the pass forward.

    `rows` are the residuals z - Fβ of each series, and then the orthonormal drift F.
    """

    state_space: StateSpace
    rows: Array  # (row, site)
    coefficients: Array  # (series, term): β
    information: Information  # FᵀC⁻¹F
    stretches: list[range]
    pasts: list[Past]  # before each stretch, and after the last
    status: Status

    @classmethod
    def of(cls, covariance: Covariance, data: Observations) -> Self | None:
        """Filter the observations. If that is ill-conditioned, try once more with jitter.

        Return None if the covariance is not positive definite even so.
        """
        timetable = Timetable.of(data.points, covariance.ruler.time_tolerance)
        state_space = StateSpace.of(covariance, timetable, data.errors[0])
        jittered = replace(state_space, errors=data.errors[0] + JITTER * state_space.scale)
        for attempt, status in ((state_space, Status.SUCCESS), (jittered, Status.REGULARIZED)):
            try:
                return cls._filtered(attempt, data, status)
            except NotPositiveDefiniteError:
                continue
        return None

    @classmethod
    def _filtered(cls, state_space: StateSpace, data: Observations, status: Status) -> Self:
        drift = orthonormal_drift(data.drift)[0]
        # The ordinary fit is taken off first, so that a large mean costs no digits.
        ordinary = data.values @ drift.T / len(data.points)
        rows = np.vstack([data.values - ordinary @ drift, drift])
        steps = range(len(state_space.timetable.times))
        length = stretch_length(len(steps), state_space.loadings.shape[1])
        stretches = [steps[first : first + length] for first in steps[::length]]

        pasts = [state_space.no_past(len(rows))]
        whitened = np.empty(rows.shape)
        precision = 0.0
        for stretch in stretches:
            updates = list(state_space.filtered(rows, stretch, pasts[-1]))
            for update, _ in updates:
                whitened[:, update.sites] = update.innovations.T
                precision += float(np.vdot(update.root, update.root))
            pasts.append(updates[-1][1])
        conditioning = precision * state_space.scale / len(data.points)
        if status == Status.SUCCESS and conditioning > ILL_CONDITIONED:
            raise NotPositiveDefiniteError("The covariance is too near to singular.")

        series = len(data.values)
        white_values, white_drift = np.split(whitened, [series])
        information = Information.of(white_drift @ white_drift.T, state_space.scale)
        corrections = information.coefficients(white_drift @ white_values.T)  # (term, series)
        rows[:series] -= corrections.T @ drift
        for past in pasts:  # the filter is linear in its rows
            past.means[:, :series] -= past.means[:, series:] @ corrections
        return cls(
            state_space=state_space,
            rows=rows,
            coefficients=ordinary + corrections.T,
            information=information,
            stretches=stretches,
            pasts=pasts,
            status=status,
        )

    @property
    def nbytes(self) -> int:
        """Count the memory of the rows, and of both ends of each stretch."""
        ends = sum(past.means.nbytes + past.explained.nbytes for past in self.pasts)
        return self.rows.nbytes + 2 * ends

    def smoothed(self, stretch: int, after: Hindsight) -> Iterator[SmoothedStep]:
        """Yield the steps of a stretch from last to first, given the hindsight `after` it."""
        state_space = self.state_space
        steps = self.stretches[stretch]
        filtered = list(state_space.filtered(self.rows, steps, self.pasts[stretch]))
        for step in reversed(steps):
            update, _ = filtered.pop()
            before = filtered[-1][1] if filtered else self.pasts[stretch]
            after = state_space.back_to(state_space.timetable.times[step], after)
            onward = state_space.including(update, after)
            yield SmoothedStep(step, before, update, after, onward)
            after = onward

    def all_smoothed(self) -> Iterator[SmoothedStep]:
        """Yield every step, from last to first."""
        after = self.state_space.no_hindsight(len(self.rows))
        for stretch in reversed(range(len(self.stretches))):
            for smoothed in self.smoothed(stretch, after):
                yield smoothed
            after = smoothed.onward

    def hindsights(self) -> list[Hindsight]:
        """Make the pass back, and return the hindsight after each stretch."""
        length = len(self.stretches[0])
        at_starts = [step.onward for step in self.all_smoothed() if step.step % length == 0]
        return [*at_starts[::-1][1:], self.state_space.no_hindsight(len(self.rows))]
