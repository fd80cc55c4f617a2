"""What every way of solving the system of `system` offers. Callers never ask which one they hold.

    dense         all sites, from one dense factor
    leave_out     all sites of other folds, from the same factor
    local         a neighbourhood for each target
    wide_shapes   several neighbourhoods for a polygon or line that one does not cover
    sparse        all sites, approximately, from a sparse factor
    markov        all sites of long series, exactly, by Kalman's smoother
    weights       the weights of another solver, in place of its predictions

A new case implements `solve`. The other methods are chances to share work, in the order in which
a graph offers them: once for a job, once for a block of steps, then for each block of targets.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xvario.geometry.footprints import Footprints
from xvario.kriging.solvers.factor import Factor
from xvario.kriging.solvers.system import Estimates, Observations, StepModel, TargetPlaces
from xvario.models.covariance import Covariance
from xvario.runtime.types import Array

_Prepared = TypeVar("_Prepared")


class Solver(ABC):
    """Solves kriging systems. It is immutable: methods that prepare it return a new one."""

    @property
    def shares_factor(self) -> bool:
        """Tell whether it can use one dense factor of all sites, made once for the whole job."""
        return False

    @property
    def allows_centring(self) -> bool:
        """Tell whether a constant may be taken off the values and added to the predictions."""
        return True

    @property
    def uses_distant_sites(self) -> bool:
        """Tell whether the sites beyond a job's crop radius should be thinned, and not dropped."""
        return False

    @property
    def nbytes(self) -> int:
        """Count the memory that `prepared` has taken, beyond a search index."""
        return 0

    def onto(self, footprints: Footprints) -> "Solver":
        """Adapt to targets that stand for these footprints."""
        return self

    def useful_sites(self, data: Observations, is_zoned: bool) -> Observations:
        """Drop the sites that are of no use to a block of steps.

        With zones, each block has values at few of the sites.
        """
        return data

    def prepared(self, data: Observations, models: Iterable[tuple[Array, Covariance]]) -> "Solver":
        """Do the work that all targets of a block of steps share.

        `models` yields the steps that have one model and one row of errors, with their covariance.
        """
        return self

    def with_factor(self, factor: Factor) -> "Solver":
        """Take the factor that `shares_factor` asked for."""
        return self

    def at_steps(self, steps: Array) -> "Solver":
        """Keep what was prepared for these steps, which are then counted from 0."""
        return self

    def solve_models(
        self, models: Sequence[StepModel], data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        """Solve the steps of each model, and leave the other steps of `out` alone."""
        for steps, covariance, prior in models:
            model_targets = replace(targets.at_steps(steps), prior=prior)
            if len(steps) == len(data.values):
                self.solve(covariance, replace(data, errors=data.errors[:1]), model_targets, out)
                continue
            model_data = data.at_steps(steps)
            model_data = replace(model_data, errors=model_data.errors[:1])
            estimates = out.like(len(steps), len(prior))
            self.at_steps(steps).solve(covariance, model_data, model_targets, estimates)
            out.put(steps, slice(None), estimates)

    @abstractmethod
    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        """Write into `out` the estimates of steps that share their covariance and their errors.

        A target that is left alone keeps the status of too few observations.
        """

    def sites_used(
        self, data: Observations, targets: TargetPlaces
    ) -> Iterator[tuple[Array, Array]]:
        """Yield runs of targets with the sites that they are kriged from, if there are no gaps.

        The sites run over (target, rank), and are padded with -1.
        """
        shape = (len(targets.points), len(data.points))
        yield np.arange(shape[0]), np.broadcast_to(np.arange(shape[1]), shape)


class SearchingSolver(Solver):
    """Searches for neighbours once for all models, so it implements `solve_models` instead."""

    @abstractmethod
    def solve_models(
        self, models: Sequence[StepModel], data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None: ...

    def solve(
        self, covariance: Covariance, data: Observations, targets: TargetPlaces, out: Estimates
    ) -> None:
        model = StepModel(np.arange(len(data.values)), covariance, targets.prior)
        self.solve_models([model], data, targets, out)


def renumbered(by_step: Mapping[int, _Prepared], steps: Array) -> dict[int, _Prepared]:
    """Keep the entries of these steps, each under its position among them."""
    return {
        position: by_step[step] for position, step in enumerate(steps.tolist()) if step in by_step
    }
