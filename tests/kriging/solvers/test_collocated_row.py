import numpy as np
from scipy.spatial.distance import cdist

from tests import oracles
from xvario.kriging.solvers import collocated
from xvario.kriging.solvers.system import Estimates, StepModel, TargetPlaces


def test_eliminating_the_row_solves_the_bordered_system(rng):
    """The last of nine points is the target. A second target has no secondary value."""
    points = rng.random((9, 2))
    matrix = 2 * np.exp(-cdist(points, points))
    values = rng.normal(size=8)
    r, w, prior = 0.7, 1.3, 2.0

    def solved(among, towards, values, drift):
        prediction, variance, weights = oracles.solve(
            among, towards[:, None], prior, values, drift[:, None], np.ones((1, 1))
        )
        return prediction[0], variance[0], variance[0] - prior + towards @ weights[:, 0]

    plain = solved(matrix[:8, :8], matrix[:8, 8], values, np.ones(8))
    shares = np.r_[np.ones(8), r]
    bordered = matrix * np.outer(shares, shares)
    bordered[8, 8] += (1 - r**2) * prior
    expected = solved(bordered, matrix[8] * shares, np.r_[values, w], shares)

    out = Estimates.empty(1, 2, ("prediction", "variance", "lagrange", "status"))
    out.prediction[:], out.variance[:], out.lagrange[:] = plain
    targets = TargetPlaces(
        points=points[[8, 8]],
        support=None,
        prior=np.full(2, prior),
        drift=np.ones((1, 1, 2)),
        secondary=np.array([[w, np.nan]]),
        correlation=np.full((1, 2), r),
    )
    collocated.eliminate([StepModel(np.arange(1), None, targets.prior)], targets, out)
    results = np.vstack([out.prediction, out.variance, out.lagrange]).T
    np.testing.assert_allclose(results, [expected, plain])
