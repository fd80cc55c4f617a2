import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles

MODEL = xv.Exponential(scale=20, nugget=0.1)


def rain(rng, dry):
    data = oracles.points(rng, 150)
    latent = oracles.gaussian_field(rng, oracles.rows(data), lambda h: np.exp(-h / 15))
    return data.assign(v=("point", (latent - np.quantile(latent, dry)).clip(0) ** 2 * 20))


@pytest.mark.parametrize("chunks", [None, 5])
def test_simple_kriging_without_neighbours_gives_the_mean_and_the_sill(rng, chunks):
    data = oracles.points(rng, 20, 2)
    data.v[:, 1] = np.nan
    found = (data.chunk(point=chunks) if chunks else data).vario.krige(
        model=MODEL, target=xv.grid([(500, 600)] * 2, 50, chunks=chunks), mean=3.0,
        neighbors=xv.Neighborhood(8, radius=10, min_count=0),
    )  # fmt: skip
    assert (found.v == 3).all() and (found.v_variance == 1.1).all() and not found.v_status.any()


@pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")
@pytest.mark.parametrize("transform", [xv.YeoJohnson(-1.5), xv.Manly(-0.3), xv.BoxCox(-1, shift=1)])
def test_an_overflow_is_capped_and_flagged(rng, transform):
    data = rain(rng, 0.6)
    options = {
        "model": xv.Exponential(scale=20, psill=4),
        "target": xv.grid(data, 10),
        "transform": transform,
    }
    kriged = data.chunk(50).vario.krige(quantiles=[0.5, 0.99], **options).compute()
    members = data.vario.simulate(members=9, seed=1, **options)
    for values, status in ((kriged.v_quantile, kriged.v_status), (members.v, members.v_status)):
        assert values.max() == pytest.approx(31 * float(data.v.max()))
        np.testing.assert_array_equal(status == 9, (values == values.max()).any(values.dims[0]))


@pytest.mark.filterwarnings("ignore:The bins")
def test_manly_survives_any_offset_or_says_so(rng):
    data = np.sqrt(rain(rng, 0.0))
    found = []
    for offset in (0, 1013, -1e5):
        model = (data + offset).vario.estimate(transform="manly").vario.fit("exponential")
        found.append(
            (data + offset).vario.krige(model=model, target=xv.grid(data, 40), transform="manly").v
            - offset
        )
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-4)
    with pytest.raises(ValueError, match="centre"):
        (data + 1013).vario.estimate(transform=xv.Manly(-0.5))


@pytest.mark.parametrize("dry", [0.3, 0.8])
def test_normal_scores_give_a_common_value_its_share(rng, dry):
    scores = xv.NormalScore().fit(rain(rng, dry).v)
    assert (scores.inverse(rng.normal(size=20_000)) == 0).mean() == pytest.approx(dry, abs=0.015)


def test_the_lognormal_mean_needs_no_variance_in_the_result(rng):
    options = {"model": MODEL, "target": {"x": [50], "y": [50]}, "transform": "log"}
    data = np.exp(oracles.points(rng, 20))
    found = data.vario.krige(variance=False, **options)
    assert "v_variance" not in found and found.v_mean == data.vario.krige(**options).v_mean


@pytest.mark.parametrize("labels", [[7, 30, 12], ["upper", "lower", "middle"], [0.5, -1, 2]])
def test_folds_keep_their_labels(rng, labels):
    data = oracles.points(rng, 30).assign_coords(basin=("point", labels * 10))
    assert (
        data.vario.cross_validate("v", model=MODEL, folds="basin").fold.values.tolist()
        == labels * 10
    )
    with pytest.raises(ValueError, match="block_size"):
        data.vario.cross_validate("v", model=MODEL, folds=data.basin, block_size=30)


@pytest.mark.parametrize("is_grid", [False, True])
def test_cross_covariances_are_direct_sums_of_ordered_products(rng, is_grid):
    a, b = np.where(rng.random((2, 20, 12)) < 0.4, np.nan, rng.normal(size=(2, 20, 12)))
    x, y = np.mgrid[:4.0, :3.0].reshape(2, -1)
    data = xr.Dataset(
        {"a": (("time", "point"), a), "b": (("time", "point"), b)},
        {"x": ("point", x), "y": ("point", y), "time": np.arange(20)},
    )
    data = data.set_index(point=["x", "y"]).unstack() if is_grid else data
    found = data.chunk(time=7).vario.estimate(
        ["a", "b"], bins=[0, 1.5], time_lags=1, estimator="covariance"
    )
    found = found.compute().isel(lag=1)
    a, b, lags = a - np.nanmean(a), b - np.nanmean(b), np.hypot(x - x[:, None], y - y[:, None])
    near = (lags > 0) & (lags <= 1.5)
    for index, (early, late) in {
        (0, 1, 0): (a, b),
        (0, 1, 1): (a[:-1], b[1:]),
        (1, 0, 1): (b[:-1], a[1:]),
    }.items():
        products = early[:, :, None] * late[:, None, :]
        assert found.covariance[index] == pytest.approx(np.nanmean(products[:, near]))
        known = ~np.isnan(products)
        pairs = (
            known[:, near].sum() if index[2] else (known | known.swapaxes(1, 2))[:, near].sum() / 2
        )
        assert found.pairs[index] == pairs
