"""Predictions in the data's units: the marginals of a posterior, each with its way back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xvario.kriging.posterior import Posterior, condition
from xvario.kriging.setup.destination import AtNodes
from xvario.kriging.solvers.system import Status
from xvario.kriging.system import Kriged
from xvario.latent.variable import LatentVariable
from xvario.transforms.areal import ArealDistribution
from xvario.transforms.normalizers import Log
from xvario.transforms.predictive import Distribution


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """This is one variable at the targets. `kriged` is its normal, in the space of a transform."""

    variable: LatentVariable
    kriged: Kriged

    @property
    def distribution(self) -> Distribution:
        return self.kriged.distribution(self.variable.back_transform)

    @property
    def status(self) -> xr.Variable:
        return self.kriged.status

    @property
    def comment(self) -> str | None:
        """Say what `value` is, unless it is plainly the kriged value."""
        if self.variable.back_transform.bends:
            return "the back-transformed prediction, which estimates the median"
        return None

    def value(self) -> xr.Variable:
        return self.variable.back_transform(self.kriged.prediction)

    def lognormal_mean(self) -> xr.Variable | None:
        """Give the mean that `krige` adds under a log transform, and None under any other.

        It is exp(m + v / 2 - μ), whose Lagrange term μ makes it unbiased over all data sets where
        the mean is estimated (Chilès and Delfiner 2012). With limits it is the predictive mean.
        """
        back = self.variable.back_transform
        kriged = self.kriged
        if kriged.lagrange is None or not isinstance(back.transform, Log):
            return None
        if back.is_limited:
            return self.distribution.moments()[0]
        assert kriged.variance is not None
        return back(kriged.prediction + kriged.variance / 2 - kriged.lagrange)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArealPrediction(Prediction):
    """This is the mean over blocks or shapes of a variable that was kriged under a transform.

    It is the mean of the predictions `at_nodes`, since a mean does not map through a transform.
    """

    nodes: AtNodes
    at_nodes: Prediction

    @property
    def distribution(self) -> Distribution:
        back = self.variable.back_transform
        return ArealDistribution(
            points=self.at_nodes.kriged.distribution(back),
            variance=self.kriged.distribution(back).variance,
            average=self.nodes.average,
            repeat=self.nodes.repeat,
        )

    @property
    def status(self) -> xr.Variable:
        lacks_nodes = self.nodes.average(self.at_nodes.kriged.prediction).isnull()
        keeps_status = self.kriged.prediction.isnull() | ~lacks_nodes
        return self.kriged.status.where(keeps_status, np.uint8(Status.TOO_FEW_OBSERVATIONS))

    @property
    def comment(self) -> str:
        return "the expected mean over the area"

    def value(self) -> xr.Variable:
        unbiased = self.lognormal_mean()
        if unbiased is not None:
            return unbiased
        return self.nodes.average(self.at_nodes.distribution.moments()[0])

    def lognormal_mean(self) -> xr.Variable | None:
        at_nodes = self.at_nodes.lognormal_mean()
        return None if at_nodes is None else self.nodes.average(at_nodes)


def predict(
    posterior: Posterior, wanted: Sequence[str], pairs: Sequence[tuple[int, int]] = ()
) -> tuple[list[Prediction], dict[tuple[int, int], xr.Variable]]:
    """Predict each variable that was asked for, and the covariances of the errors of `pairs`."""
    problem = posterior.problem
    asked = range(problem.predicted)
    nodes = AtNodes.where_needed(problem, posterior.destination)
    if nodes is not None and "variance" not in wanted:
        wanted = [*wanted, "variance"]
    marginals = posterior.marginals(asked, wanted, pairs)
    predictions = [
        Prediction(variable=variable, kriged=kriged)
        for variable, kriged in zip(problem.variables, marginals.variables, strict=False)
    ]
    if nodes is None:
        return predictions, marginals.covariances
    at_nodes = condition(problem, nodes.points).marginals(asked, wanted).variables
    for index, prediction in enumerate(predictions):
        if prediction.variable.transform is not None:
            predictions[index] = ArealPrediction(
                variable=prediction.variable,
                kriged=prediction.kriged,
                nodes=nodes,
                at_nodes=replace(prediction, kriged=at_nodes[index]),
            )
    return predictions, marginals.covariances
