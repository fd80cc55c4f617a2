"""Steps with their own gaps, whose likelihoods come from one factor of all sites."""

import numpy as np
import pytest
import scipy

import xvario as xv
from tests import oracles


@pytest.mark.filterwarnings("ignore:The data show no spatial structure")
@pytest.mark.parametrize("gaps", [0.1, 0.5, 0.7])
@pytest.mark.parametrize("nugget", [0.2, 1e-8])
def test_a_pooled_likelihood_is_the_sum_of_the_densities_of_the_steps(rng, gaps, nugget):
    data = oracles.points(rng, 40, 25, gaps=gaps)
    model = xv.Exponential(scale=30, psill=2, nugget=nugget)
    fitted = data.vario.fit_likelihood(
        "v", model=model, pool="time", method="ml", fixed=["scale", "psill", "nugget"]
    )
    distances = scipy.spatial.distance_matrix(oracles.rows(data), oracles.rows(data))
    covariance = 2 * np.exp(-distances / 30) + nugget * np.eye(40)
    expected = 0.0
    for values in data.v.transpose("time", ...).values:
        is_present = ~np.isnan(values)
        matrix = covariance[np.ix_(is_present, is_present)]
        weights = np.linalg.solve(matrix, np.ones(len(matrix)))
        residuals = values[is_present] - weights @ values[is_present] / weights.sum()
        expected += scipy.stats.multivariate_normal(cov=matrix).logpdf(residuals)
    np.testing.assert_allclose(fitted.diagnostics.log_likelihood, expected, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")
def test_vecchia_with_all_predecessors_is_exact_for_polygons(rng):
    shapely = pytest.importorskip("shapely")
    geopandas = pytest.importorskip("geopandas")
    boxes = [shapely.box(x, y, x + 1, y + 1) for x in range(4) for y in range(3)]
    data = geopandas.GeoDataFrame({"v": rng.normal(size=12)}, geometry=boxes, crs=32632)
    options = {"model": xv.Exponential(scale=2), "fixed": ["scale", "psill"]}
    exact = xv.fit_likelihood(data, "v", neighbors=None, **options)
    vecchia = xv.fit_likelihood(data, "v", neighbors=11, **options)
    np.testing.assert_allclose(vecchia.diagnostics.log_likelihood, exact.diagnostics.log_likelihood)
