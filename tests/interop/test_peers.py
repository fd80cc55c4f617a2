"""Equal curves and equal predictions in the real packages."""

import shutil
import subprocess

import numpy as np
import pytest

import xvario as xv
from tests import oracles
from tests.conftest import needs
from tests.models.test_models import FAMILIES, Wendland

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*:UserWarning:gstools", "ignore::DeprecationWarning"
)
LAGS = np.array([0.5, 3, 10, 25, 70])
FLAT, TILTED = xv.Anisotropy(0.4, 30), xv.Anisotropy((0.5, 0.2), 70, 25, 15)
SILLS = {"range": 40, "psill": 2, "nugget": 0.3}
TURNED = [
    (xv.Exponential(**SILLS, anisotropy=FLAT), 2),
    (xv.Gaussian(**SILLS, anisotropy=FLAT), 3),
    (xv.Spherical(**SILLS, anisotropy=TILTED), 3),
    (xv.Matern(**SILLS, anisotropy=xv.Anisotropy(matrix=[[1, 2], [0.3, -1]])), 2),
    (xv.Spherical(range=15, anisotropy=FLAT) + xv.Exponential(**SILLS, anisotropy=FLAT), 2),
]
PLAIN = [(family(**SILLS, **shape), min(highest, 2)) for family, shape, highest in FAMILIES]


def each_of(models):
    return pytest.mark.parametrize(
        ("model", "ndim"), models, ids=[f"{type(model).__name__}{ndim}" for model, ndim in models]
    )


def problem(rng, model, ndim):
    data, target = (oracles.points(rng, count, ndim=ndim) for count in (30, 6))
    return (
        oracles.rows(data),
        data.v.values,
        oracles.rows(target),
        data.vario.krige(model=model, target=target),
    )


@each_of([*PLAIN, *TURNED, (Wendland(**SILLS), 2)])
def test_gstools(rng, model, ndim):
    gstools, peer = pytest.importorskip("gstools"), xv.to_gstools(model, ndim)
    places, values, targets, ours = problem(rng, model, ndim)
    oracles.assert_kriged(
        ours, gstools.krige.Ordinary(peer, places.T, values, exact=True)(targets.T), atol=1e-7
    )
    if not model._anisotropies():
        np.testing.assert_allclose(peer.variogram(LAGS), model.variogram(LAGS))
    if not isinstance(model, Wendland):
        ways = {"azimuth": LAGS * 5, "dip": LAGS * (ndim == 3)} if model._anisotropies() else {}
        np.testing.assert_allclose(
            xv.from_gstools(peer).variogram(LAGS, **ways), model.variogram(LAGS, **ways)
        )


def test_the_sphere(rng):
    gstools, pykrige = pytest.importorskip("gstools"), pytest.importorskip("pykrige")
    data, target = oracles.on_globe(rng, 30), oracles.on_globe(rng, 6)
    peer = gstools.Matern(latlon=True, len_scale=40, geo_scale=gstools.DEGREE_SCALE, nugget=0.1)
    model = xv.from_gstools(peer)
    ours = data.vario.krige(model=model, target=target)
    for each in (peer, xv.to_gstools(model)):
        oracles.assert_kriged(
            ours,
            gstools.krige.Ordinary(each, oracles.rows(data).T[::-1], data.v.values, exact=True)(
                oracles.rows(target).T[::-1]
            ),
        )
    kriging = pykrige.OrdinaryKriging(*oracles.rows(data).T, data.v.values, **xv.to_pykrige(model))
    oracles.assert_kriged(ours, kriging.execute("points", *oracles.rows(target).T))


@each_of(
    [*(each for each in PLAIN[:6] + PLAIN[9:10]), *TURNED, (xv.Power(exponent=1.3, nugget=1), 2)]
)
def test_pykrige(rng, model, ndim):
    pykrige = pytest.importorskip("pykrige")
    places, values, targets, ours = problem(rng, model, ndim)
    peer = (pykrige.OrdinaryKriging if ndim == 2 else pykrige.OrdinaryKriging3D)(
        *places.T, values, **xv.to_pykrige(model, ndim)
    )
    oracles.assert_kriged(ours, peer.execute("points", *targets.T))
    if not model._anisotropies():
        np.testing.assert_allclose(
            peer.variogram_function(peer.variogram_model_parameters, LAGS), model.variogram(LAGS)
        )


@each_of(
    [
        each
        for each in PLAIN
        if type(each[0]).__name__
        in ("Spherical", "Exponential", "Gaussian", "Cubic", "Stable", "Matern")
    ]
)
def test_skgstat(rng, model, ndim):
    skgstat = pytest.importorskip("skgstat")
    places, values, targets, ours = problem(
        rng, model.replace(range=400), ndim
    )  # it searches within the range
    peer = skgstat.Variogram(places, values, **xv.to_skgstat(model.replace(range=400)))
    np.testing.assert_allclose(peer.fitted_model(LAGS), model.replace(range=400).variogram(LAGS))
    np.testing.assert_allclose(
        skgstat.OrdinaryKriging(peer, min_points=1, max_points=30).transform(*targets.T),
        ours.v,
        atol=1e-8,
    )
    assert xv.from_skgstat(peer).parameters == pytest.approx(model.replace(range=400).parameters)


@pytest.mark.parametrize("name", ["matern", "stable", "spherical+gaussian"])
@pytest.mark.parametrize("nugget", [False, True])
def test_what_skgstat_fits(name, nugget):
    soil = xv.datasets.soil_samples()
    peer = pytest.importorskip("skgstat").Variogram(
        oracles.rows(soil), np.log(soil.zinc.values), model=name, use_nugget=nugget, maxlag=900
    )
    np.testing.assert_allclose(
        xv.from_skgstat(peer).variogram(LAGS * 9), peer.fitted_model(LAGS * 9)
    )


def test_what_a_peer_cannot_express_is_refused():
    with pytest.raises(ValueError, match="isotropic"):
        xv.to_skgstat(TURNED[0][0])
    with pytest.raises(ValueError, match="no Cubic"):
        xv.to_gstat(xv.Cubic(range=1))


ZONAL = xv.Exponential(**SILLS) + xv.Spherical(
    range=30, anisotropy=xv.Anisotropy(azimuth=30, zonal=True)
)


@each_of(
    [
        *TURNED,
        (xv.Stable(**SILLS) + xv.Circular(range=9) + xv.Power(slope=0.01, anisotropy=FLAT), 2),
        (ZONAL, 2),
    ]
)
def test_gstat(rng, model, ndim):
    needs(shutil.which("Rscript"), "R is not installed")
    places, values, targets, ours = problem(rng, model, ndim)

    def frame(*columns):
        named = zip([*names, "v"], columns, strict=False)
        return f"data.frame({', '.join(f'{name}=c{tuple(each.tolist())}' for name, each in named)})"

    names = "xyz"[:ndim]
    script = f"""library(gstat)
        data <- {frame(*places.T, values)}
        target <- {frame(*targets.T)}
        k <- krige(v~1, ~{"+".join(names)}, data, target, {xv.to_gstat(model)}, debug.level=0)
        cat(sprintf("%.15g", c(k$var1.pred, k$var1.var)))"""
    done = subprocess.run(["Rscript", "-"], input=script + "\n", capture_output=True, text=True)
    needs("no package called" not in done.stderr, "gstat is not installed")
    assert done.returncode == 0, done.stderr
    oracles.assert_kriged(
        ours, np.array(done.stdout.split(), float).reshape(2, -1), atol=1e-5
    )  # its angles are single precision


@pytest.mark.filterwarnings("ignore")
def test_the_regressor():
    checks, selection = (
        pytest.importorskip("sklearn.utils.estimator_checks"),
        pytest.importorskip("sklearn.model_selection"),
    )
    checks.check_estimator(xv.KrigingRegressor())
    soil = xv.datasets.soil_samples()
    search = selection.GridSearchCV(
        xv.KrigingRegressor(), {"model": ["nugget", "spherical"], "neighbors": [1, 20]}, cv=3
    )
    search.fit(oracles.rows(soil), np.log(soil.zinc.values))
    assert search.best_params_ == {"model": "spherical", "neighbors": 20}
    np.testing.assert_allclose(
        search.best_estimator_.predict(oracles.rows(soil), return_std=True),
        [np.log(soil.zinc), 0 * soil.zinc],
        atol=1e-9,
    )
