import numpy as np
import pytest
from scipy import linalg, optimize, stats

import xvario as xv
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")


def sample(rng, count, steps=None):
    data = oracles.points(rng, count)
    values = oracles.gaussian_field(
        rng, oracles.rows(data), lambda h: 2 * np.exp(-h / 10) + 0.4 * (h == 0), steps
    )
    return data.assign(v=(("point", "time")[: values.ndim], values + 50))


def log_likelihood(data, parameters, method):
    """By definition: REML is the likelihood of orthonormal contrasts."""
    places, values = oracles.rows(data), data.v.values
    covariance = sum(parameters[1:]) - oracles.exponential(*parameters)(
        oracles.cdist(places, places)
    )
    design = np.column_stack([np.ones(len(values)), places])
    if method == "reml":
        contrasts = linalg.null_space(design.T)
        return stats.multivariate_normal.logpdf(
            values @ contrasts, cov=contrasts.T @ covariance @ contrasts
        )
    weighted = np.linalg.solve(covariance, design)
    return stats.multivariate_normal.logpdf(
        values, design @ np.linalg.solve(design.T @ weighted, values @ weighted), covariance
    )


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("neighbors", [None, 119])
def test_the_maximum_is_that_of_the_definition(rng, method, neighbors):
    data = sample(rng, 120)
    found = data.vario.fit_likelihood(method=method, drift="linear", neighbors=neighbors)
    parameters = np.array([found.scale, found.psill, found.nugget])
    assert found.diagnostics.log_likelihood == pytest.approx(
        log_likelihood(data, parameters, method), rel=1e-9
    )
    best = optimize.minimize(
        lambda p: -log_likelihood(data, np.exp(p), method), np.log([10, 2, 0.4])
    )
    assert found.diagnostics.log_likelihood > -best.fun - 1e-4


@pytest.mark.parametrize(
    ("count", "steps", "method"), [(100, 40, "reml"), (100, 40, "ml"), (2000, None, "reml")]
)
def test_known_parameters_lie_within_three_standard_errors(rng, count, steps, method):
    found = sample(rng, count, steps).vario.fit_likelihood(
        method=method,
        pool="time" if steps else None,
        fixed={"scale": 10} if method == "ml" else None,
    )
    assert ("Vecchia" in found.diagnostics.method) == (count > 1500)
    for name, error in found.diagnostics.standard_errors.items():
        truth = {"scale": 10, "range": 30, "psill": 2, "nugget": 0.4}[name]
        assert abs(getattr(found, name) - truth) < 3 * error < truth


def test_the_standard_error_of_a_variance(rng):
    data = oracles.points(rng, 200)
    found = data.vario.fit_likelihood(model="nugget")
    assert found.nugget == pytest.approx(data.v.values.var(ddof=1), rel=1e-4)
    assert found.diagnostics.standard_errors["nugget"] == pytest.approx(
        found.nugget * np.sqrt(2 / 199), rel=1e-2
    )


def test_units_only_scale_the_answer(rng):
    data = sample(rng, 100)
    plain, scaled = (
        data.vario.fit_likelihood(),
        (data * 1e-6).assign_coords(x=data.x * 1e6, y=data.y * 1e6).vario.fit_likelihood(),
    )
    assert (scaled.range / 1e6, scaled.sill * 1e12) == pytest.approx(
        (plain.range, plain.sill), rel=1e-3
    )


def test_steps_anisotropy_and_choice(rng):
    data = sample(rng, 80, 30)
    data["v"][:, 1] = 3.0
    assert data.isel(time=[0, 1]).vario.fit_likelihood().diagnostics.status[1] == 2
    squeezed = data.assign_coords(y=data.y * 0.3).vario.fit_likelihood(
        model=["gaussian", "exponential"], pool="time", anisotropy=True
    )
    assert type(squeezed) is xv.Exponential
    assert (squeezed.anisotropy.ratio, squeezed.anisotropy.azimuth) == pytest.approx(
        (0.3, 90), rel=0.25
    )
