"""A collocated variable, as one more row of each target's system (Almeida and Journel 1994).

Each target has an observation of its own, w = r z + e, where z is the value there and e is
independent of the field, with the variance (1 - r²) c₀. Bordering the system with that row and
eliminating it last turns the prediction m and the variance v from all other rows into

    m + k (w - r m)   and   v (1 - k r),   with the gain k = r v / ((1 - r²) c₀ + r² v).

All other weights, and the Lagrange multipliers, shrink by 1 - k r.
"""

from collections.abc import Sequence

import numpy as np

from xvario.kriging.solvers.system import Estimates, StepModel, TargetPlaces


def eliminate(models: Sequence[StepModel], targets: TargetPlaces, out: Estimates) -> None:
    """Add each target's own observation to `out`, which holds the solution without it.

    `out` must have variances. A target whose w or r is missing stays as it is.
    """
    if targets.secondary is None or targets.correlation is None:
        return
    priors = np.zeros(out.prediction.shape)
    for model in models:
        priors[model.steps] = model.prior
    is_observed = np.isfinite(targets.secondary) & np.isfinite(targets.correlation)
    secondary = np.where(is_observed, targets.secondary, 0.0)
    correlation = np.where(is_observed, targets.correlation, 0.0)

    surprise_variance = (1 - correlation**2) * priors + correlation**2 * out.variance
    gain = correlation * out.variance / np.where(surprise_variance > 0, surprise_variance, np.inf)
    shrinkage = 1 - gain * correlation
    out.prediction[:] += gain * (secondary - correlation * out.prediction)
    out.variance[:] *= shrinkage
    if len(out.lagrange):
        out.lagrange[:] *= shrinkage
