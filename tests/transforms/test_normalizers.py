import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xvario as xv
from tests import oracles
from xvario.transforms import apply


@pytest.mark.parametrize("kind", [xv.BoxCox, xv.YeoJohnson, xv.Modulus, xv.Manly])
@pytest.mark.parametrize("lmbda", [-0.7, 0, 1e-12, 0.5, 2])
def test_the_inverse_undoes_it(kind, lmbda):
    values = np.array([0.1, 1, 4, np.nan]) - (kind is not xv.BoxCox)
    np.testing.assert_allclose(kind(lmbda).inverse(kind(lmbda).forward(values)), values, atol=1e-12)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_maximum_likelihood_is_scipys(rng, unit):
    values = rng.gamma(2, size=300)
    assert xv.BoxCox().fit(values * unit).lmbda == pytest.approx(
        stats.boxcox_normmax(values, method="mle"), abs=1e-5
    )
    assert xv.Manly().fit(values * unit).lmbda * unit == pytest.approx(
        stats.boxcox_normmax(np.exp(values), method="mle"), abs=1e-5
    )
    assert xv.YeoJohnson().fit(values - 2).lmbda == pytest.approx(
        stats.yeojohnson_normmax(values - 2), abs=1e-5
    )


def test_ties_transform_alike_and_come_back():
    rain = xr.DataArray([0, 0, 0, 2, 20.0], {"x": np.arange(5)})
    np.testing.assert_allclose(
        xv.NormalScore().fit(rain).forward(rain.values), stats.norm.ppf([0.3, 0.3, 0.3, 0.7, 0.9])
    )
    back = rain.vario.krige(
        model=xv.Exponential(range=2), target=rain, transform="normal-score"
    ).value
    np.testing.assert_allclose(back, rain, atol=1e-12)


def test_a_sampled_fit_is_recorded_and_independent_of_chunks(monkeypatch, rng):
    monkeypatch.setattr(apply, "FIT_SAMPLE", 300)
    data = np.exp(oracles.points(rng, 100, 9))
    whole = data.vario.estimate(transform="box-cox")
    assert whole.attrs["transform_sample"] == 300
    xr.testing.assert_allclose(
        data.transpose().chunk(point=30, time=4).vario.estimate(transform="box-cox").compute(),
        whole,
    )


def test_indicator_variograms(rng):
    data = oracles.points(rng, 50, gaps=0.1)
    found = data.vario.estimate(transform=xv.Indicator([0, 1])).sel(threshold=1, drop=True)
    xr.testing.assert_allclose(found, (data <= 1).where(data.notnull()).vario.estimate())
