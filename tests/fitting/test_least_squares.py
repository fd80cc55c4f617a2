import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import least_squares

import xvario as xv
from tests import oracles
from tests.models.test_models import FAMILIES

pytestmark = pytest.mark.filterwarnings("error::xvario.XvarioWarning")
LAGS = np.linspace(4, 100, 25)


def curve(model, lags=LAGS, noise=0.0):
    values = model.variogram(lags) * (1 + noise * np.cos(2.4 * np.arange(len(lags))))
    return xr.Dataset(
        {"semivariance": ("lag", values), "pairs": ("lag", 500 + 90 * np.arange(len(lags)))},
        {"lag": lags},
    )


@pytest.mark.parametrize(
    ("family", "shape"), [each[:2] for each in FAMILIES if each[0] is not xv.HyperSpherical]
)
def test_an_exact_curve_is_recovered(family, shape):
    truth = family(range=50, psill=2, nugget=0.3, **shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = curve(truth).vario.fit(
            family.__name__, fixed={"cutoff": shape["cutoff"]} if "cutoff" in shape else None
        )
    np.testing.assert_allclose(found.variogram(LAGS), truth.variogram(LAGS), rtol=1e-4)


def test_nested_models_and_the_choice_among_families():
    truth = xv.Nugget(0.1) + xv.Spherical(range=20, psill=0.4) + xv.Gaussian(range=80, psill=0.5)
    found = curve(truth).vario.fit(["exponential", "spherical+gaussian", "power"])
    assert found.parameters == pytest.approx(truth.parameters, rel=1e-5)
    assert curve(xv.Power(slope=2, exponent=1.4)).vario.fit(
        ["spherical", "power"]
    ).exponent == pytest.approx(1.4)


SHARE = LAGS / LAGS[-1]
PAIRS = 500 + 90 * np.arange(25)


@pytest.mark.parametrize(
    ("rule", "weights"),
    [
        (None, 1),
        ("pairs", PAIRS),
        ("gstat", PAIRS / LAGS**2),
        ("linear", SHARE**-2),
        ("sqrt", 1 / SHARE),
        ("square", SHARE**-4),
        ("exp", np.exp(SHARE**2) ** -2),
        (LAGS, LAGS),
        ("entropy", SHARE**-2 / 25),
        ("cressie", None),
    ],
    ids=range(10),
)
def test_weights_give_scipys_minimum(rule, weights):
    empirical = curve(xv.Exponential(range=60, nugget=0.2), noise=0.05).assign(
        entropy=("lag", 5 * SHARE)
    )
    found = empirical.vario.fit("exponential", weights=rule)
    weights = PAIRS / found.variogram(LAGS) ** 2 if weights is None else weights

    def residuals(p):
        return np.sqrt(weights) * (oracles.exponential(*p)(LAGS) - empirical.semivariance.values)

    best = least_squares(
        residuals, [20, 1, 0.2], bounds=(0, np.inf), xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    np.testing.assert_allclose([found.scale, found.psill, found.nugget], best.x, rtol=1e-4)
    errors = found.variogram(LAGS) - empirical.semivariance.values
    expected = [
        np.sqrt(np.mean(errors**2)),
        np.abs(errors).mean(),
        1 - np.mean(errors**2) / empirical.semivariance.values.var(),
        2 * best.cost,
    ]
    np.testing.assert_allclose(
        [getattr(found.diagnostics, name) for name in ("rmse", "mae", "r2", "weighted_error")],
        expected,
        rtol=1e-4,
    )


@pytest.fixture(scope="module")
def replicates():
    rng = np.random.default_rng(3)
    data = oracles.points(rng, 300)
    return data.assign(
        v=(
            ("point", "time"),
            oracles.gaussian_field(
                rng, oracles.rows(data), lambda h: 2 * np.exp(-h / 8) + 0.5 * (h == 0), 300
            ),
        )
    )


@pytest.mark.parametrize(
    "weights", ["gstat", "pairs", "cressie", "equal", "linear", "sqrt", "square", "exp", "entropy"]
)
def test_simulated_parameters_are_recovered(replicates, weights):
    found = replicates.vario.estimate(pool="time").vario.fit("exponential", weights=weights)
    np.testing.assert_allclose([found.scale, found.psill, found.nugget], [8, 2, 0.5], rtol=0.12)


@pytest.mark.parametrize("model", [None, "matern", "power", "spherical+gaussian"])
def test_units_only_scale_the_answer(replicates, model):
    scaled = (replicates * 1e-6).assign_coords(x=replicates.x * 1e6, y=replicates.y * 1e6)
    plain, other = (
        each.vario.estimate(pool="time").vario.fit(model) for each in (replicates, scaled)
    )
    np.testing.assert_allclose(other.variogram(LAGS * 1e6) * 1e12, plain.variogram(LAGS), rtol=1e-5)


def test_fixed_and_bounded_parameters():
    empirical = curve(xv.Matern(range=50, nugget=0.3, smoothness=1.2))
    found = empirical.vario.fit("matern", fixed={"range": 50})
    assert (found.range, found.smoothness) == pytest.approx((50, 1.2), rel=1e-5)
    assert empirical.vario.fit(xv.Spherical(range=9, nugget=0.25), fixed=["nugget"]).nugget == 0.25
    with pytest.warns(xv.XvarioWarning, match="range ended on its bound"):
        assert empirical.vario.fit(
            "spherical", bounds={"range": (None, 30)}
        ).range == pytest.approx(30)
    with pytest.raises(ValueError, match="psill \\+ nugget"):
        empirical.vario.fit(fixed={"sill": 1})


def test_a_fit_on_the_sphere_is_at_the_chord(rng):
    empirical, truth = (
        oracles.on_globe(rng, 200).vario.estimate(max_lag=19_000),
        xv.Exponential(range=15_000),
    )
    empirical["semivariance"] = truth.variogram(2 * 6371 * np.sin(empirical.distance / (2 * 6371)))
    assert empirical.vario.fit("exponential").range == pytest.approx(15_000)
    with pytest.raises(ValueError, match="the sphere"):
        empirical.vario.fit("circular")


@pytest.mark.parametrize("azimuth", [30, 115, 172])
def test_the_angle_of_anisotropy_is_found(rng, azimuth):
    data, turn = oracles.points(rng, 500), np.radians(azimuth)
    stretched = oracles.rows(data) @ np.array(
        [[np.sin(turn), np.cos(turn) / 0.35], [np.cos(turn), -np.sin(turn) / 0.35]]
    )
    data["v"] = (
        ("point", "time"),
        oracles.gaussian_field(rng, stretched, lambda h: np.exp(-h / 12), 200),
    )
    for empirical in (
        data.vario.estimate(pool="time", direction=[0, 45, 90, 135]),
        data.vario.variogram_map(pool="time", max_lag=30),
    ):
        found = empirical.vario.fit("exponential")
        assert found.anisotropy.azimuth == pytest.approx(azimuth, abs=3)
        assert (found.anisotropy.ratio, found.scale) == pytest.approx((0.35, 12), rel=0.12)


def test_short_lags_of_a_grid_count_with_their_own_directions():
    truth = xv.Exponential(range=30, anisotropy=xv.Anisotropy(0.4, 60))
    field = xv.random_field(truth, xv.grid([(0, 99)] * 2, 1), members=40, seed=1)
    found = field.vario.estimate(
        pool="member", direction=[15, 60, 105, 150], max_lag=30
    ).vario.fit()
    assert type(found) is xv.Exponential
    assert (found.range, found.anisotropy.ratio, found.anisotropy.azimuth) == pytest.approx(
        (30, 0.4, 60), rel=0.06
    )


def test_anisotropy_in_three_dimensions(rng):
    truth, data = (
        xv.Exponential(range=60, anisotropy=xv.Anisotropy((0.6, 0.25), 50, 20, 10)),
        oracles.points(rng, 900, ndim=3),
    )
    data["v"] = (
        ("point", "time"),
        oracles.gaussian_field(
            rng,
            oracles.rows(data) @ truth.anisotropy.as_matrix(3).T,
            lambda h: np.exp(-h / 20),
            150,
        ),
    )
    directions = [xv.Direction([0, 60, 120], dip=dip) for dip in (-45, 0, 45)] + [
        xv.Direction(0, dip=90)
    ]
    found = data.vario.estimate(pool="time", direction=directions).vario.fit("exponential")
    ways = {"azimuth": rng.uniform(0, 360, 50), "dip": rng.uniform(-90, 90, 50)}
    np.testing.assert_allclose(found.variogram(10, **ways), truth.variogram(10, **ways), rtol=0.06)


@pytest.mark.parametrize("neighbors", [None, 10])
def test_each_step_gets_its_own_parameters(replicates, rng, neighbors):
    data = (
        replicates.isel(time=slice(5))
        .copy(deep=True)
        .assign_coords(time=np.datetime64("2020-01-01") + np.arange(5))
    )
    data["v"][:, 1], data["v"][:, 3] = 4.2, np.nan
    with pytest.warns(xv.XvarioWarning, match="In 1 of 5 steps: The values are constant"):
        model = data.vario.estimate().vario.fit("exponential")
    assert model.diagnostics.status.values.tolist() == [0, 2, 0, 1, 0]
    alone, target = (
        data.isel(time=2).vario.estimate().vario.fit("exponential"),
        oracles.points(rng, 6),
    )
    assert model.isel(time=2).parameters == pytest.approx(alone.parameters, rel=1e-5)
    found = (
        data.isel(time=[4, 3, 2, 1])
        .chunk(time=3)
        .vario.krige(model=xv.model_from_json(model.to_json()), target=target, neighbors=neighbors)
        .compute()
    )
    xr.testing.assert_allclose(
        found.isel(time=2),
        data.isel(time=2).vario.krige(model=alone, target=target, neighbors=neighbors),
        atol=1e-6,
    )
    assert (found.v[3] == 4.2).all()
    assert found.v_status[:, 0].values.tolist() == [0, 2, 0, 0]


def test_noise_is_reported_as_no_structure(rng):
    with pytest.warns(xv.XvarioWarning, match="no spatial structure"):
        model = oracles.points(rng, 100, 300).vario.estimate().vario.fit()
    assert (model.diagnostics.status == 3).mean() > 0.97


def test_an_unresolved_range_is_reported():
    with pytest.warns(xv.XvarioWarning, match="do not resolve|on its bound"):
        curve(xv.Spherical(range=500, nugget=0.1), np.arange(20.0, 900, 40)).vario.fit(
            "spherical+spherical"
        )
    with pytest.warns(xv.XvarioWarning, match="does not level off"):
        line = curve(xv.Power()).vario.fit()
    np.testing.assert_allclose(line.variogram(LAGS), LAGS, rtol=1e-3)


def test_empty_bins_are_skipped():
    empirical = xr.DataArray([0, 1, 3.0], {"x": [0, 1, 10]}).vario.estimate(bins=[0, 2, 5, 11])
    with pytest.warns(xv.XvarioWarning, match="fewer bins"):
        np.testing.assert_allclose(
            empirical.vario.fit("exponential").variogram([1, 9.5]), [0.5, 3.25], rtol=1e-5
        )


def test_a_monotone_curve_describes_but_does_not_krige(rng):
    empirical = xr.Dataset(
        {"semivariance": ("lag", [1, 3, 2, 4.0]), "pairs": ("lag", [1, 3, 1, 1])},
        {"lag": [1, 2, 3, 4]},
    )
    model = empirical.vario.fit("harmonize")
    assert model.values == (1, 2.75, 2.75, 4)
    with pytest.raises(ValueError, match="not positive definite"):
        oracles.points(rng, 5).vario.krige(model=model, target=oracles.points(rng, 5))


SPACE, TIME = (
    xv.Exponential(range=60, psill=2, nugget=0.3),
    xv.Spherical(range=5, psill=1.5, nugget=0.2),
)
SPACE_TIME = {
    "sum": xv.SpaceTimeSum(SPACE, TIME),
    "separable": xv.Separable(SPACE, TIME),
    "product-sum": xv.ProductSum(SPACE, TIME, 0.7),
    "metric": xv.Metric(SPACE, 11),
    "sum-metric": xv.SumMetric(SPACE.replace(range=20), TIME, xv.Spherical(range=70), 9),
    "gneiting": xv.Gneiting(
        scale=25, time_scale=2, psill=2, nugget=0.2, alpha=1.3, time_alpha=1.4, interaction=0.6
    ),
}


@pytest.mark.parametrize("name", SPACE_TIME)
def test_space_time_surfaces_are_recovered(rng, name):
    empirical = oracles.points(rng, 60, 12).vario.estimate(time_lags=8, max_lag=90)
    empirical["semivariance"] = SPACE_TIME[name].variogram(empirical.distance, empirical.duration)
    assert empirical.vario.fit(name).diagnostics.rmse < 1e-5


def test_coregionalization(rng):
    data, mixing = oracles.points(rng, 250), np.array([[1e3, 0, 0], [-0.8, 0.6, 0], [0.5, 0.5, 0]])
    fields = (
        oracles.gaussian_field(rng, oracles.rows(data), lambda h: np.exp(-h / 8), 600).reshape(
            250, 200, 3
        )
        @ mixing.T
    )
    data = data.assign({name: (("point", "time"), fields[..., i]) for i, name in enumerate("abc")})
    model = data.vario.estimate(["a", "b", "c"], pool="time").vario.fit("exponential")
    spread = np.linalg.norm(mixing, axis=1)
    np.testing.assert_allclose(
        model.terms[1][1] / np.outer(spread, spread),
        mixing @ mixing.T / np.outer(spread, spread),
        atol=0.06,
    )
    assert model.terms[1][0].scale == pytest.approx(8, rel=0.1)
    assert all(
        np.linalg.eigvalsh(sills / np.outer(spread, spread))[0] > -1e-12 for _, sills in model.terms
    )


@pytest.mark.parametrize(
    ("fixed", "is_level"), [({"nugget": 0, "range": 40}, False), ({"psill": 0.01}, True)]
)
def test_a_warning_of_no_structure_is_true_of_the_model(rng, fixed, is_level):
    with pytest.warns(xv.XvarioWarning, match="no spatial structure") as seen:
        oracles.points(rng, 100).vario.estimate().vario.fit("exponential", fixed=fixed)
    assert ("little better than the mean" in str(seen[0].message)) == is_level
