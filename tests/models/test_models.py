import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from scipy.spatial.distance import cdist

import xvario as xv
from tests import oracles

# Each family, with shapes, and the highest dimension (of up to five) that it claims.
FAMILIES = [
    (xv.Gaussian, {}, 5),
    (xv.Exponential, {}, 5),
    (xv.Stable, {"alpha": 0.7}, 5),
    (xv.Matern, {"smoothness": 0.8}, 5),
    (xv.Matern, {"smoothness": 2.5}, 5),
    (xv.Rational, {"alpha": 3}, 5),
    (xv.Cubic, {}, 3),
    (xv.Linear, {}, 1),
    (xv.Circular, {}, 2),
    (xv.Spherical, {}, 3),
    (xv.HyperSpherical, {"dim": 4}, 4),
    (xv.SuperSpherical, {"nu": 0.5}, 2),
    (xv.JBessel, {"nu": 0.5}, 3),
    (xv.TPLSimple, {"nu": 1.5}, 2),
    (xv.TPLGaussian, {"hurst": 0.7}, 5),
    (xv.TPLExponential, {"hurst": 0.5, "cutoff": 0.1}, 5),
    (xv.TPLStable, {"hurst": 0.9, "alpha": 0.7}, 5),
]
every_family = pytest.mark.parametrize(
    ("family", "shape", "highest"), FAMILIES, ids=[each[0].__name__ for each in FAMILIES]
)


class Wendland(xv.CovarianceModel):
    compact = True
    max_dimension = 3

    @staticmethod
    def rho(u):
        return (1 - u) ** 4 * (1 + 4 * u)


def test_conventions():
    model = xv.Exponential(scale=10, psill=2, nugget=1)
    assert (model.range, model.sill, model.variogram(0), model.covariance(0)) == (30, 3, 0, 3)
    np.testing.assert_allclose(
        xv.Exponential(scale=10).variogram([10, 30]), [0.632, 0.950], atol=5e-4
    )
    assert repr(model) == "Exponential(range=30, scale=10, psill=2, nugget=1)"
    assert model == xv.Nugget(1) + xv.Exponential(range=30, psill=2)
    assert len({model, model.replace(range=30), model.replace(nugget=0)}) == 2
    with pytest.raises(AttributeError, match="frozen"):
        model.sill = 4


@every_family
def test_range_is_where_the_correlation_ends_or_falls(family, shape, highest):
    model = family(range=7, **shape)
    assert model.correlation(7) == pytest.approx(0 if family.compact else np.exp(-3), abs=1e-10)
    assert (model.correlation(np.linspace(0, 6.99, 50)) > model.correlation(7)).all()


@every_family
@given(seed=st.integers(0, 1000), scale=st.floats(0.3, 5), on_lattice=st.booleans())
def test_positive_definite_in_the_stated_dimensions(
    family, shape, highest, seed, scale, on_lattice
):
    rng = np.random.default_rng(seed)
    ndim = int(rng.integers(max(highest - 1, 1), highest + 1))
    places = rng.random((120, ndim)) * 4
    places = np.unique(np.round(places * 2) / 2, axis=0) if on_lattice else places
    assert (
        np.linalg.eigvalsh(family(scale=scale, **shape).covariance(cdist(places, places)))[0]
        > -1e-10
    )


@every_family
def test_other_dimensions_are_refused(family, shape, highest):
    def draw(ndim):
        names = list("abcdef"[:ndim])
        return xv.random_field(
            family(scale=1, **shape), {name: [0.0] for name in names}, coords=names, modes=8
        )

    assert np.isfinite(draw(highest)).all()
    if highest < 5:
        with pytest.raises(ValueError, match=f"at most {highest} dimension"):
            draw(highest + 1)


@every_family
def test_the_table_for_many_values_is_exact(family, shape, highest, rng):
    model, lags = family(scale=1, **shape), np.append(10 ** rng.uniform(-9, 4, 20_000), [0, 1])
    one_by_one = np.concatenate([model.correlation(part) for part in np.array_split(lags, 10)])
    np.testing.assert_allclose(model.correlation(lags), one_by_one, atol=1e-13, rtol=0)


@every_family
def test_spectrum_and_integral_scale_are_transforms_of_the_correlation(family, shape, highest):
    model = family(scale=2, psill=3, **shape)
    if family is xv.JBessel:  # sin(u) / u, whose spectrum on the line is level up to 1 / scale
        assert model.integral_scale == pytest.approx(np.pi)
        np.testing.assert_allclose(model.spectral_density([0.2, 0.6], dim=1), [3, 0])
        return
    end = 2 if family.compact else 400
    assert model.integral_scale == pytest.approx(
        integrate.quad(model.correlation, 0, end, limit=300)[0], rel=1e-6
    )
    wave = integrate.quad(model.covariance, 0, end, weight="cos", wvar=1.3, limit=300)[0]
    assert model.spectral_density(1.3, dim=1) == pytest.approx(wave / np.pi, rel=1e-5)
    if highest > 1:
        ring = integrate.quad(
            lambda r: model.covariance(r) * special.j0(0.4 * r) * r, 0, end, limit=600
        )[0]
        assert model.spectral_density(0.4) == pytest.approx(ring / (2 * np.pi), rel=1e-5)


@pytest.mark.parametrize("hurst", [0.2, 0.5, 0.75, 1.0])
def test_truncated_power_law_is_a_mixture_of_scales(hurst):
    mixture = integrate.quad(
        lambda s: 2 * hurst * s ** (2 * hurst - 1) * np.exp(-((0.6 / s) ** 0.5)), 0, 1
    )[0]
    assert xv.TPLStable(scale=1, hurst=hurst, alpha=0.5).correlation(0.6) == pytest.approx(
        mixture, rel=1e-8
    )


def test_anisotropy():
    model = xv.Spherical(range=10, anisotropy=xv.Anisotropy(0.2, azimuth=30))
    assert (
        model.variogram(5, azimuth=30)
        == pytest.approx(model.variogram(1, azimuth=120))
        == pytest.approx(0.6875)
    )
    tilted = xv.Spherical(range=10, anisotropy=xv.Anisotropy((0.5, 0.1), azimuth=90, dip=30))
    np.testing.assert_allclose(
        tilted.variogram(
            np.array([5, 2.5, 0.5]), azimuth=np.array([90, 0, 270]), dip=np.array([30, 0, 60])
        ),
        0.6875,
    )
    zonal = xv.Exponential(scale=1, anisotropy=xv.Anisotropy(azimuth=90, zonal=True))
    np.testing.assert_allclose(
        zonal.variogram(1, azimuth=np.array([0, 90])), [0, 1 - np.exp(-1)], atol=1e-15
    )


@pytest.mark.parametrize("neighbors", [None, 12])
def test_a_users_model_fits_kriges_and_simulates(rng, neighbors):
    truth, data = Wendland(range=40, nugget=0.1), oracles.points(rng, 150)
    data["v"] = xv.random_field(truth, data, members=100, seed=1)
    assert data.vario.estimate(pool="member").vario.fit("wendland").range == pytest.approx(
        40, rel=0.1
    )
    one, target = data.isel(member=0), oracles.points(rng, 9)

    def gamma(h):
        return 1.1 * (h > 0) - np.where(h > 0, Wendland.rho(np.minimum(h / 40, 1)), 0)

    expected = oracles.krige(
        oracles.rows(one), one.v.values, oracles.rows(target), gamma, count=neighbors
    )
    oracles.assert_kriged(
        one.vario.krige(model=truth, target=target, neighbors=neighbors), expected
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: xv.Exponential(range=1, psill=-1), "psill \\+ nugget"),
        (lambda: xv.Exponential(range=1, scale=1), "exactly one of range and scale"),
        (lambda: xv.Exponential(), "exactly one"),
        (lambda: xv.Spherical(range=1, sill=2), "partial sill"),
        (lambda: xv.Gaussian(range=np.nan), "positive"),
        (lambda: xv.Stable(range=1, alpha=2.5), "at most 2"),
        (lambda: xv.Power(exponent=2), "between 0 and 2"),
        (lambda: xv.Anisotropy(2), "minor range over the major"),
        (lambda: xv.Power().covariance(1), "unbounded"),
        (lambda: xv.ProductSum(xv.Nugget(), xv.Nugget(), k=-1), "zero or positive"),
        (lambda: xv.Metric(xv.Nugget(), 1, time_unit="fortnight"), "time_unit"),
        (
            lambda: xv.Coregionalization("ab", {xv.Nugget(): [[1, 2], [2, 1]]}),
            "positive semi-definite",
        ),
    ],
)
def test_invalid_parameters_explain_the_convention(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def over(labels):
    return xv.Matern(
        range=xr.DataArray([1.0, np.nan, 3.0], {"time": labels}), psill=2, smoothness=0.7
    )


SAMPLES = {
    "nested": xv.Nugget(0.1)
    + xv.Spherical(range=30, psill=0.4, anisotropy=xv.Anisotropy((0.5, 0.2), 30, 10, 5))
    + xv.Power(slope=0.1),
    "matrix": xv.Gaussian(scale=2, anisotropy=xv.Anisotropy(matrix=[[1, 0], [1, 2]])),
    "dates": over(pd.date_range("2020", periods=3).as_unit("ns")),
    "calendar": over(xr.date_range("2020-02-29", periods=3, calendar="360_day", use_cftime=True)),
    "names": over(["a", "b", "c"]),
    "sum-metric": xv.SumMetric(
        xv.Nugget(1), xv.Cubic(range=2), xv.Exponential(scale=3), velocity=350, time_unit="D"
    ),
    "separable": xv.Separable(xv.Exponential(scale=3), xv.Cubic(range=2), sill=5),
    "gneiting": xv.Gneiting(scale=1, time_scale=2, time_unit="months"),
    "coregionalization": xv.Coregionalization(
        ["a", "b"], {xv.Spherical(range=3): [[2, 1], [1, 3]]}
    ),
    "monotone": xv.Monotone([1, 2], [0.5, 0.7]),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_round_trips(name):
    model = SAMPLES[name]
    stored = json.loads((Path(__file__).parents[1] / "fixtures" / "models-1.json").read_text())[
        name
    ]
    for twin in (
        xv.model_from_json(model.to_json()),
        pickle.loads(pickle.dumps(model)),
        xv.model_from_json(json.dumps(stored)),
    ):
        assert twin == model
        assert hash(twin) == hash(model)
    assert type(model).__name__ in model._repr_html_() or name == "nested"


def test_models_of_format_2_open_whole():
    stored = json.loads((Path(__file__).parents[1] / "fixtures" / "models-2.json").read_text())
    models = {name: xv.model_from_json(json.dumps(each)) for name, each in stored.items()}
    assert models["field"] == xv.Exponential(scale=xr.DataArray([1.0, 3.0], {"lat": [0, 60]}))
    assert models["depth"].provenance.vertical_units == "dbar"
    assert models["depth"].provenance.value_units == "K"
    assert models["depth"].diagnostics.coefficients.term.values.tolist() == ["intercept", "depth"]
    for name, model in models.items():
        assert stored[name]["format"] == 2
        assert xv.model_from_json(model.to_json()) == model


def test_names_stay_text_in_html():
    assert "<script>" not in xv.Coregionalization(["<script>"], {xv.Nugget(): [[1]]})._repr_html_()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 99, "model": {}}', "Upgrade"),
        ('{"format": 1, "model": {"type": "os.system"}}', "unknown"),
        ('{"format": 1, "model": ' + "[" * 50 + "]" * 50 + "}", "too deeply"),
        ("[" * 100_000, "too deeply"),
        (
            '{"format": 1, "model": {"type": "array", "values": [1], '
            '"shape": [1000000000000], "dims": ["t"], "labels": {}}}',
            "reshape",
        ),
        ("[]", "not an xvario model"),
    ],
    ids=range(6),
)
def test_bad_json(text, message):
    with pytest.raises(ValueError, match=message):
        xv.model_from_json(text)


junk = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2)
    ),
    max_leaves=4,
)


@pytest.mark.parametrize("name", SAMPLES)
@given(st.data())
def test_damaged_json_gives_a_valid_model_or_a_clear_error(name, data):
    node = document = json.loads(SAMPLES[name].to_json())
    key = "model"
    while isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 9)):
        node = node[key]
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
    node[key] = data.draw(junk)
    try:
        model = xv.model_from_json(json.dumps(document))
    except ValueError:
        return
    assert xv.model_from_json(model.to_json()) == model


def test_time_units():
    days, hours = (
        xv.SpaceTimeSum(xv.Nugget(), xv.Spherical(range=length), time_unit=unit)
        for length, unit in ((2, "D"), (48, "h"))
    )
    assert (
        days.variogram(0, "24h")
        == hours.variogram(0, np.timedelta64(1, "D"))
        == days.variogram(0, 1)
        == 0.6875
    )


@pytest.mark.parametrize(("ndim", "interaction"), [(2, 1.0), (3, 2 / 3)])
def test_gneiting_is_positive_definite(rng, ndim, interaction):
    places, times = rng.random((200, ndim)), rng.random((200, 1))
    model = xv.Gneiting(scale=0.3, time_scale=0.1, alpha=2, time_alpha=2, interaction=interaction)
    assert (
        np.linalg.eigvalsh(model.covariance(cdist(places, places), cdist(times, times)))[0] > -1e-10
    )


@pytest.mark.parametrize("parent", [xv.Exponential, xv.Gaussian])
def test_a_subclass_with_its_own_correlation_inherits_no_closed_form(parent):
    class Steeper(parent):
        @staticmethod
        def rho(u):
            return np.exp(-2 * u)

    assert Steeper(range=30).correlation(30) == pytest.approx(np.exp(-3))
    assert Steeper(scale=2).spectral_density(0.7) == pytest.approx(
        xv.Exponential(scale=1).spectral_density(0.7), rel=1e-4
    )


def test_a_users_class_is_not_stored_under_a_name_of_the_package():
    with pytest.raises(ValueError, match="Rename"):
        type("Gaussian", (xv.Exponential,), {"__module__": "mine"})(range=3).to_json()


def test_a_model_selects_like_xarray():
    model = xv.Exponential(range=xr.DataArray([30.0, 90.0], {"level": [850, 500]}))
    assert (
        model.sel(level=520, method="nearest")
        == model.isel({"level": 1})
        == xv.Exponential(range=90)
    )
