import numpy as np
import pytest
import xarray as xr

import xvario as xv
from tests import oracles, series

pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")


def log_likelihood(among, values, restricted):
    """With an unknown constant mean."""
    ones = np.ones(len(values))
    of_ones, of_values = np.linalg.solve(among, np.column_stack([ones, values])).T
    squares = values @ of_values - (ones @ of_values) ** 2 / (ones @ of_ones)
    deviance = len(values) * np.log(2 * np.pi) + np.linalg.slogdet(among)[1] + squares
    if restricted:
        deviance += np.log(of_ones.mean()) - np.log(2 * np.pi)
    return -deviance / 2


@pytest.mark.parametrize(
    ("steps", "on_sphere", "method"), [(12, False, "ml"), (110, False, "reml"), (110, True, "ml")]
)
def test_the_likelihood_is_the_dense_one(rng, steps, on_sphere, method):
    data = series.network(rng, 6, steps, on_sphere)
    places, values = series.long_form(data)
    among = series.covariance(places, places, on_sphere) + 0.1 * np.eye(len(values))
    model = series.model(100 if on_sphere else 1)
    table = data.stack(row=("point", "time")).dropna("row").reset_index("row").drop_vars("point")
    for layout in (data.isel(time=rng.permutation(steps)).chunk(time=7), table):
        fitted = xv.fit_likelihood(
            layout, model=model, fixed=model.parameters, method=method, error_variance=0.1
        )
        assert fitted == model
        expected = log_likelihood(among, values, method == "reml")
        assert fitted.diagnostics.log_likelihood == pytest.approx(expected, abs=1e-8)
    weights = np.linalg.solve(among, np.ones(len(values)))
    mean = fitted.diagnostics.coefficients.estimate.item()
    assert mean == pytest.approx(weights @ values / weights.sum())


def test_a_fit_from_a_poor_start_ends_at_a_maximum_of_the_dense_likelihood(rng):
    data = series.network(rng, 12, 55)
    places, values = series.long_form(data)
    h = oracles.cdist(places[:, :2], places[:, :2])
    t = oracles.cdist(places[:, 2:], places[:, 2:])
    rough = xv.Exponential(scale=5)
    start = xv.Lasting(xv.Nugget()) + xv.Separable(rough, rough, time_unit="D") + xv.Nugget()
    fitted = xv.fit_likelihood(data, model=start, fixed={"1.space.nugget": 0, "1.time.nugget": 0})

    def height(offsets, psill, scale, time_scale, noise):
        weather = psill * np.exp(-h / scale - t / time_scale)
        return log_likelihood(offsets * (h == 0) + weather + noise * np.eye(len(h)), values, True)

    names = ["0.space.nugget", "1.space.psill", "1.space.scale", "1.time.scale", "2.nugget"]
    best = np.array([fitted.parameters[name] for name in names])
    assert fitted.diagnostics.converged and fitted.parameters["1.time.psill"] == 1
    assert fitted.diagnostics.log_likelihood == pytest.approx(height(*best), abs=1e-7)
    for change in np.vstack([np.eye(5), -np.eye(5)]):
        assert height(*best * (1 + 0.1 * change)) < height(*best)
    assert xv.model_from_json(fitted.to_json()) == fitted


def test_other_dimensions_are_fitted_one_by_one_or_pooled(rng):
    data = series.network(rng, 5, 8)
    runs = xr.concat([data, 3 * data], "run")
    start = xv.Lasting(xv.Nugget()) + xv.Nugget()
    each = xv.fit_likelihood(runs, model=start).parameters["1.nugget"].values
    assert each[1] == pytest.approx(9 * each[0], rel=1e-2)
    pooled = xv.fit_likelihood(runs, model=start, pool="run").parameters["1.nugget"]
    assert pooled == pytest.approx(5 * each[0], rel=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool": "time"}, "all times together"),
        ({"neighbors": 30}, "is exact"),
        ({"model": [series.model(), "exponential"]}, "one kind at a time"),
        ({"model": xv.Metric(xv.Exponential(scale=1), 1, time_unit="D")}, "dense matrix"),
    ],
)
def test_what_cannot_be_fitted_is_refused(rng, options, message):
    data = oracles.points(rng, 6, 1000)
    with pytest.raises(ValueError, match=message):
        xv.fit_likelihood(data, **{"model": series.model(), **options})
