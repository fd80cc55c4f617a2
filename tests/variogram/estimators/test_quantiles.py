"""The bracket finds what `numpy.quantile` does, however the increments are spread."""

import numpy as np
import pytest
import scipy
import xarray as xr

from xvario.variogram.estimators.quantiles import Quantile
from xvario.variogram.estimators.statistic import Increments
from xvario.variogram.estimators.terms import COUNT, KINDS_OF_SUM, TERM

SPREADS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "ties": lambda rng, n: rng.integers(-2, 3, n) * 1.0,
    "rounded": lambda rng, n: rng.integers(0, 30, n) * 0.1 - rng.integers(0, 30, n) * 0.1,
    "dry": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.4),
    "outlier": lambda rng, n: np.r_[1e90, rng.normal(size=n - 1)],
    "wide": lambda rng, n: 10 ** rng.uniform(-300, 100, n),
    "two values": lambda rng, n: np.arange(n) % 2 * 7.0,
    "last bits": lambda rng, n: 1 + rng.integers(0, 4, n) * 2.0**-52,
}


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("level", [0, 0.31, 0.5, 0.999, 1])
def test_quantiles_are_exact(spread, level, rng):
    classes = [SPREADS[spread](rng, size) for size in (1, 2, 77, 30_000)]
    statistic, sums = Quantile("percentile", level, bits=5, power=1), np.zeros((KINDS_OF_SUM, 1, 4))
    sums[COUNT], sums[TERM] = [*map(len, classes)], [each @ each for each in classes]
    halves = [
        [
            Increments(np.array([slot]), np.r_[np.nan, each[half::2]][None], np.empty(0))
            for slot, each in enumerate(classes)
        ]
        for half in (0, 1)
    ]
    state = statistic.start(sums)
    for _ in range(statistic.passes):
        gathered = statistic.merge([statistic.gather(state, each) for each in halves])
        state = statistic.advance(state, gathered)
    expected = [np.quantile(np.abs(each), level) for each in classes]
    assert statistic.is_settled(state)
    np.testing.assert_allclose(statistic.finish(sums, state)["estimate"], expected, rtol=1e-14)


@pytest.mark.parametrize("edges", [[0, 3, 5, 10, 13], [2, 5, 40]])
def test_a_median_of_many_points_takes_the_pairs_on_the_edges_of_its_bins(rng, edges):
    places = rng.integers(0, 30, (900, 2)).astype(float)  # so that many lags equal an edge
    values = np.where(rng.random(900) < 0.1, np.nan, rng.normal(size=900))
    data = xr.DataArray(values, {"x": ("site", places[:, 0]), "y": ("site", places[:, 1])}, "site")
    medians = data.vario.estimate(bins=edges, estimator="percentile")
    lags = scipy.spatial.distance.pdist(places)
    sizes = scipy.spatial.distance.pdist(values[:, None], "cityblock")
    bins = np.searchsorted(edges, lags)
    if edges[0] == 0:
        bins[lags == 0] = 1
    expected = [np.nanmedian(sizes[bins == number]) for number in range(1, len(edges))]
    np.testing.assert_allclose(medians.semivariance, expected, rtol=1e-12)
