import datetime
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import xvario as xv
from tests import series

SPACE = xv.Exponential(scale=10, nugget=0.5)
DAILY = xv.Separable(SPACE, xv.Exponential(scale=2), time_unit="D")


def test_a_sum_has_the_covariances_of_its_terms():
    h, t = np.meshgrid([0.0, 3, 50], [0.0, 0.5, 7, 20])
    rows = np.column_stack([h.ravel(), 0 * h.ravel(), t.ravel()])
    expected = series.covariance(np.zeros((1, 3)), rows).reshape(h.shape)
    model = series.model()
    np.testing.assert_allclose(model.covariance(h, t), expected)
    np.testing.assert_allclose(model.variogram(h, t), model.sill - expected, atol=1e-12)


def test_spatial_terms_are_joined_wherever_they_stand():
    lasting = xv.Lasting(SPACE)
    assert SPACE + lasting + xv.Nugget(1) == lasting + (SPACE + xv.Nugget(1))
    assert sum([lasting, DAILY, SPACE]) == lasting + (DAILY + SPACE)
    assert (lasting + SPACE).covariance(0, "3D") == 1.5
    assert (lasting + SPACE).replace(**{"0.space.nugget": 2}).sill == 4.5


@pytest.mark.parametrize(
    "period", [2, "48h", "2 days", "1 days 24:00:00", np.timedelta64(2, "D"), datetime.timedelta(2)]
)
def test_a_period_takes_the_unit_of_the_sum(period):
    assert xv.Lasting(SPACE, period) + DAILY == xv.Lasting(SPACE, 2, time_unit="D") + DAILY


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: xv.Lasting(DAILY), "spatial model"),
        (lambda: xv.Lasting(SPACE, 0), "period"),
        (lambda: xv.Lasting(SPACE, "12"), "no unit"),
        (lambda: xv.Lasting(SPACE, "often"), "not a duration"),
        (lambda: xv.Lasting(xv.Power(), 7), "with a sill"),
        (lambda: DAILY + xv.Power(), "with a sill"),
        (lambda: xv.Lasting(SPACE, "1 year") + DAILY, "365.25D"),
        (lambda: xv.Lasting(SPACE, 7) + xv.Lasting(SPACE, "24h"), "no unit"),
        (lambda: xv.Separable(SPACE, SPACE) + xv.Lasting(SPACE, "24h"), "no unit"),
        (lambda: xv.Separable(SPACE, SPACE, time_unit="h") + DAILY, "one time_unit"),
    ],
)
def test_what_has_no_one_meaning_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_models_of_format_3_open_whole():
    stored = json.loads((Path(__file__).parents[1] / "fixtures" / "models-3.json").read_text())
    for name, model in {"cycle": xv.Lasting(SPACE, "1 year"), "sum": series.model()}.items():
        assert xv.model_from_json(json.dumps(stored[name])) == model
        assert json.loads(model.to_json()) == stored[name]
        assert stored[name]["format"] == 3
        assert hash(pickle.loads(pickle.dumps(model))) == hash(model)
    assert json.loads(DAILY.to_json())["format"] == 1
