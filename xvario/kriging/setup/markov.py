"""When global kriging of series goes by Kalman's smoother, and what memory that takes."""

from collections.abc import Sequence

import numpy as np

from xvario.kriging.setup.timeline import Timeline
from xvario.kriging.solvers.markov.filtering import filter_pays
from xvario.kriging.solvers.markov.leave_out import MarkovLeaveOutSolver
from xvario.kriging.solvers.markov.record import record_bytes
from xvario.kriging.solvers.markov.solver import MarkovSolver
from xvario.kriging.solvers.solver import Solver
from xvario.latent.variable import LatentVariable
from xvario.models.base import Model
from xvario.models.persistence import count_fields
from xvario.runtime.chunks import is_lazy
from xvario.runtime.memory import ensure_fits

_BYTES_PER_VALUE = 120  # with its place, time, error and drift, and the filter's rows


def markov_solver(
    variables: Sequence[LatentVariable],
    model: Model,
    timeline: Timeline | None,
    min_count: int,
    has_folds: bool,
) -> Solver | None:
    """Return the solver whose cost is linear in the steps, if it applies and is the cheaper."""
    terms = model._markov_terms()
    if timeline is None or terms is None or variables[0].support.footprints is not None:
        return None
    (variable,) = variables
    steps = len(timeline.clock.stamps)
    if timeline.series:
        stations = variable.sites
        values = stations * steps
    else:
        stations = _distinct_places(variable)
        values = variable.sites
    if not filter_pays(model, stations, values):
        return None
    size = record_bytes(steps, stations * max(count_fields(terms), 1)) + _BYTES_PER_VALUE * values
    what = f"Global kriging of {stations:,} places over {steps:,} steps"
    ensure_fits(size, what, "Use a neighbourhood, such as neighbors=32.", copies=2, in_task=True)
    return MarkovLeaveOutSolver() if has_folds else MarkovSolver(min_count=min_count)


def _distinct_places(variable: LatentVariable) -> int:
    """Count the stations of a long table. Lazy coordinates are not read, and count as distinct."""
    locations = variable.field.locations
    if is_lazy(*locations.coordinates):
        return variable.sites
    axes = [axis.set_dims(locations.sizes).values.ravel() for axis in locations.coordinates]
    return len(np.unique(np.column_stack(axes), axis=0))
