import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

import xvario as xv
from tests import oracles

pytest.importorskip("sklearn")
pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")


@pytest.mark.parametrize("estimator", ["cressie", "matheron"])
def test_dispersion_and_its_error_by_hand(rng, estimator):
    data = oracles.points(rng, 15, 20, gaps=0.05)
    found = (
        data.chunk(time=3)
        .vario.dispersion(window=6, stride=2, bins=[0, 200], error=0.02, estimator=estimator)
        .compute()
    )
    assert found.time.values.tolist() == list(range(0, 15, 2))
    sizes, formula = (
        pdist(np.nanmean(data.v.values[:, 4:10], axis=1)[:, None]),
        oracles.ESTIMATORS[estimator],
    )
    gradient = [
        (formula(sizes + step) - formula(sizes - step)) / 2e-8 for step in 1e-8 * np.eye(len(sizes))
    ]
    assert found.semivariance.sel(time=4).item() == pytest.approx(formula(sizes))
    assert found.uncertainty.sel(time=4).item() == pytest.approx(
        np.linalg.norm(gradient) * 2**0.5 * 0.02, rel=1e-5
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "kmeans", "clusters": 3},
        {"method": "kmeans", "clusters": 3, "model": "fitted"},
    ],
    ids=str,
)
def test_three_planted_regimes(rng, options):
    network, regime = oracles.points(rng, 100, 150), np.repeat([1, 0, 2], 50)
    models = [
        xv.Exponential(range=30, psill=0.5, nugget=0.1),
        xv.Exponential(range=40, psill=2, nugget=0.5),
        xv.Exponential(range=15, psill=4, nugget=1),
    ]
    patterns = np.array([xv.random_field(model, network, seed=1) for model in models])
    network["v"] = 0.2 * network.v + patterns[regime].T
    functions = network.vario.dispersion(window=2, stride=2)
    options = options | (
        {"model": functions.vario.fit("exponential")} if "model" in options else {}
    )
    found = functions.vario.cluster_variograms(**options)
    np.testing.assert_array_equal(found.membership, regime[::2])
    assert (found.monotone_centroid.diff("lag") >= 0).all()


def test_compression_by_hand():
    curves = np.array([[1, 0], [1.2, 0], [2.4, 0], [9, 8], [np.nan, 1]])
    data = xr.Dataset(
        {
            "semivariance": (("time", "lag"), curves),
            "uncertainty": (("time", "lag"), np.full((5, 2), 0.5**0.5)),
        }
    )
    found = data.vario.cluster_variograms("kmeans", clusters=2)
    assert found.attrs["resolution"] == pytest.approx(1)
    assert found.membership.values.tolist() == [0, 0, 0, 1, -1]
    np.testing.assert_allclose(found.monotone_centroid, [[4.6 / 6] * 2, [8.5] * 2])
    # In classes of 1 the distances are 0, 1, 1, 10, 11, 11; compressed, three are 0 and three 10.
    entropy = np.log2(6) / 3 + 2 * np.log2(3) / 3
    np.testing.assert_allclose(
        [found.entropy, found.compressed_entropy, found.information_loss], [entropy, 1, np.log2(3)]
    )
