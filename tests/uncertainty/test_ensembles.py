import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xvario as xv
from tests import oracles


@pytest.fixture(scope="module")
def soil():
    return np.log(xv.datasets.soil_samples(80)[["zinc"]])


@pytest.fixture(scope="module")
def band(soil):
    return soil.vario.bounds(method="simulation", bins=8)


def test_sampled_models_lie_within_the_bounds(band):
    models = band.vario.sample_models(18)
    curves = np.array([model.variogram(band.distance.values) for model in models])
    assert len(set(models)) == 18 and len({type(model) for model in models}) == 6
    assert ((band.lower.values <= curves) & (curves <= band.upper.values)).all()
    assert (np.ptp(curves, axis=0) > 0.25 * (band.upper - band.lower)).all()
    with pytest.warns(xv.XvarioWarning, match="leave the bounds"):
        band.assign(upper=band.lower * 1.0001).vario.sample_models(3)


def deviance(soil, model):
    """The normal density at the best mean and variance, as in Lark (2000)."""
    values, correlation = (
        soil.zinc.values,
        model.correlation(oracles.cdist(*[oracles.rows(soil)] * 2)),
    )
    weights = np.linalg.solve(correlation, np.ones(len(values)))
    centred = values - weights @ values / weights.sum()
    return -2 * stats.multivariate_normal.logpdf(
        centred, cov=correlation * (centred @ np.linalg.solve(correlation, centred)) / len(values)
    )


@pytest.mark.parametrize(
    ("form", "typical"), [("variance", None), ("mean", 500), ("median", 350), ("mode", 350)]
)
def test_scores_by_hand(soil, band, form, typical):
    models = [xv.Spherical(range=length, psill=1.5, nugget=0.1) for length in (300, 350, 850)]
    scores = soil.vario.score_models(
        models=[*models, xv.Exponential(range=500)],
        bounds=band,
        complexity=form,
        penalty=0.5,
        training_error="mae",
    ).isel(model=0)
    deviances = np.array([deviance(soil, model) for model in models])
    effective = (
        deviances.var(ddof=1) / 2
        if typical is None
        else deviances.mean() - deviance(soil, models[0].replace(range=typical))
    )
    curve = models[0].variogram(band.distance.values)
    outside = np.abs(curve - curve.clip(band.lower.values, band.upper.values))
    others = [
        oracles.krige(
            np.delete(oracles.rows(soil), i, 0),
            np.delete(soil.zinc.values, i),
            oracles.rows(soil)[[i]],
            models[0].variogram,
        )[0, 0]
        for i in range(80)
    ]
    expected = {
        "rmse": np.sqrt(np.mean(outside**2)),
        "mae": outside.mean(),
        "loo_rmse": np.sqrt(np.mean((others - soil.zinc.values) ** 2)),
        "deviance": deviances[0],
        "effective_parameters": effective,
        "dic": deviances.mean() + effective,
        "structural_risk": outside.mean() + effective / 2,
    }
    assert outside.any()
    assert {name: score.item() for name, score in scores.items()} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"best": 2}, [2, 4]),
        ({"per_family": 1}, [2, 4]),
        ({"per_family": 2}, [2, 4, 1, 5]),
        ({"tolerance": 0.25}, [2, 4, 1]),
        ({"by": ["loo_rmse", "dic"], "drop_worst": 0.2}, [4, 1, 5]),
    ],
)
def test_selection(options, expected):
    labels = {
        "family": ("model", list("aaabb")),
        "model_json": ("model", [xv.Nugget(n).to_json() for n in range(1, 6)]),
    }
    scores = xr.Dataset(
        {"loo_rmse": ("model", [1.2, 1.0, 3.0, 1.1, 2.0]), "dic": ("model", [1, 9, 2, 3, 4])},
        labels,
    )
    assert [model.nugget for model in scores.vario.select_models(**options)] == expected


@pytest.mark.parametrize("chunks", [None, {"model": 1, "x": 1}])
def test_the_summary_by_hand(chunks):
    values = xr.DataArray(
        [[0, 0, np.nan], [1.1, 0.1, 0], [2.1, 0.2, 0], [4, 3, 0]], dims=("model", "x")
    )
    kriged = xr.Dataset({"v": values, "v_variance": values * 2, "v_status": values * 0})
    found = (kriged.chunk(chunks) if chunks else kriged).vario.ensemble_summary()
    assert bool(found.entropy.chunks) == bool(chunks)
    np.testing.assert_allclose(
        [found.prediction_width, found.variance_width], [[4, 3, np.nan], [8, 6, np.nan]]
    )
    np.testing.assert_allclose(found.entropy, [1, stats.entropy([3, 1], base=4), np.nan])
    np.testing.assert_allclose(
        found.total_variance, 2 * values.values.mean(axis=0) + values.values.var(axis=0)
    )
    np.testing.assert_allclose(found.contribution, np.array([1.1 + 0.1, 0, 0, 1.9 + 2.8]) / 7)
    assert float(found.entropy_contribution[3]) == pytest.approx(
        (1 - np.log(3) / np.log(4) + stats.entropy([3, 1], base=4)) / 2
    )
