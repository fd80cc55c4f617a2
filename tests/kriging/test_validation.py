import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

MODEL = xv.Exponential(scale=25, nugget=0.1)


@pytest.mark.parametrize("neighbors", [None, 9])
@pytest.mark.parametrize(
    "scheme",
    [{}, {"folds": 4}, {"block_size": 40}, {"block_size": 20, "folds": 3}, {"folds": "region"}],
    ids=str,
)
@pytest.mark.parametrize(
    "options",
    [{}, {"mean": 0.3}, {"drift": "linear", "error_variance": 0.2}, {"model": xv.Power()}],
    ids=str,
)
def test_equals_kriging_without_the_fold(rng, neighbors, scheme, options):
    data = oracles.points(rng, 24, 2, gaps=0.15).assign_coords(region=("point", list("abc") * 8))
    options = {"model": MODEL, "neighbors": neighbors, **options}
    found = data.chunk(time=1).vario.cross_validate(**scheme, **options).compute()
    assert found.prediction.dims == data.v.dims
    folds = found.fold.values if scheme else np.arange(24)
    assert len(set(folds)) == {"region": 3}.get(
        scheme.get("folds"), scheme.get("folds") or len(set(folds))
    )
    for fold in np.unique(folds)[:4]:
        held = data.isel(point=folds == fold)
        expected = (
            data.isel(point=folds != fold)
            .vario.krige(target=held, **options)
            .transpose("point", ...)
            .where(held.v.notnull())
        )
        part = found.isel(point=folds == fold)
        np.testing.assert_allclose(
            [part.prediction, part.variance], [expected.v, expected.v_variance], rtol=1e-8
        )
        np.testing.assert_allclose(
            part.zscore,
            (held.v - expected.v) / np.sqrt(expected.v_variance + options.get("error_variance", 0)),
            rtol=1e-7,
        )


@pytest.mark.parametrize("neighbors", [None, 2])
def test_a_location_is_left_out_whole(neighbors):
    data = xr.DataArray([1.0, 4, 6, 3], {"x": ("p", [0, 1, 1, 2])}, "p")
    np.testing.assert_allclose(
        data.vario.cross_validate(model=xv.Power(), neighbors=neighbors).prediction, [5, 2, 2, 5]
    )


@pytest.mark.parametrize("neighbors", [None, 6])
def test_cokriging_keeps_the_other_variable(neighbors):
    soil = np.log(xv.datasets.soil_samples(25))
    model = xv.Coregionalization(
        ["zinc", "lead"], {xv.Spherical(range=600): [[0.5, 0.4], [0.4, 0.5]]}
    )
    found = soil.vario.cross_validate(["lead", "zinc"], model=model, neighbors=neighbors).isel(
        sample=3
    )
    for name in ("zinc", "lead"):
        without = soil.assign({name: soil[name].where(np.arange(25) != 3)})
        expected = without.vario.krige(
            name, model=model, target=soil.isel(sample=[3]), neighbors=neighbors
        )
        assert found.prediction.sel(variable=name) == pytest.approx(expected[name].item())
        assert found.variance.sel(variable=name) == pytest.approx(
            expected[f"{name}_variance"].item()
        )


def test_summary_by_hand():
    result = xr.Dataset({"residual": ("p", [1, -3, np.nan]), "zscore": ("p", [0.5, -2.5, np.nan])})
    expected = {
        "count": 2,
        "rmse": 5**0.5,
        "mae": 2,
        "bias": -1,
        "mean_squared_zscore": 3.25,
        "coverage": 0.5,
    }
    assert {name: score.item() for name, score in result.vario.summary().items()} == pytest.approx(
        expected
    )


def test_the_true_model_is_calibrated(rng):
    data = oracles.points(rng, 150)
    data["v"] = (
        ("point", "time"),
        np.exp(oracles.gaussian_field(rng, oracles.rows(data), MODEL.covariance, 60)),
    )
    scores = data.vario.cross_validate(
        model=[MODEL, MODEL.replace(psill=4)], transform="log"
    ).vario.summary()
    assert scores.mean_squared_zscore[0] == pytest.approx(1, abs=0.06)
    assert scores.coverage[0] == pytest.approx(0.95, abs=0.01)
    assert scores.mean_squared_zscore[1] < 0.5
