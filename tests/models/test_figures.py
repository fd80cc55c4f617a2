"""What a model draws on its own, against its formula."""

import numpy as np
import pytest
import xarray as xr

import xvario as xv


def curves(ax):
    return {line.get_label().strip(): line.get_xydata().T for line in ax.lines}


def test_an_anisotropic_model_draws_both_axes_to_beyond_its_range():
    model = xv.Exponential(scale=10, psill=2, anisotropy=xv.Anisotropy(0.25, azimuth=70))
    drawn = curves(model.plot(kind="covariance"))
    lags, major = drawn["major axis"]
    np.testing.assert_allclose(major, 2 * np.exp(-lags / 10))
    np.testing.assert_allclose(drawn["minor axis"][1], 2 * np.exp(-lags / 2.5))
    assert 30 < lags[-1] < 60


def test_one_model_may_serve_as_both_space_and_time():
    part = xv.Exponential(scale=10)
    drawn = curves(xv.Separable(part, part).plot(kind="covariance"))
    lags, values = drawn["time lag 39"]
    np.testing.assert_allclose(values, np.exp(-lags / 10) * np.exp(-3.9))


def test_a_coregionalization_draws_each_pair_once():
    model = xv.Coregionalization(["a", "b"], {xv.Exponential(scale=5): [[1, -0.5], [-0.5, 4]]})
    drawn = curves(model.plot())
    assert list(drawn) == ["a × a", "a × b", "b × b"]
    lags, cross = drawn["a × b"]
    np.testing.assert_allclose(cross, -0.5 * (1 - np.exp(-lags / 5)))


def test_ellipses_have_the_local_range_direction_and_sill():
    ranges = xr.DataArray([[10.0, 20.0], [30.0, 40.0]], {"y": [0, 500], "x": [0, 100]})
    model = xv.Exponential(range=ranges, psill=ranges / 10, anisotropy=xv.Anisotropy(0.5, 90))
    (ellipses,) = model.plot().collections
    for path, sill in zip(ellipses.get_paths(), ellipses.get_array(), strict=True):
        box = path.get_extents()
        x, y = box.get_points().mean(axis=0)
        expected = float(ranges.sel(x=x, y=y, method="nearest"))
        np.testing.assert_allclose(box.size, [2 * expected, expected], rtol=0.01)
        assert sill == expected / 10
    assert len(ellipses.get_paths()) == 4


def test_ellipses_are_drawn_where_only_a_lesser_structure_varies():
    ranges = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": [0.0, 500], "x": [0.0, 100]})
    model = xv.Exponential(range=ranges) + xv.Exponential(range=30, psill=5)
    (ellipses,) = model.plot().collections
    assert ellipses.get_array().tolist() == [6, 6, 6, 6]


@pytest.mark.parametrize(
    ("model", "message"), [(xv.Power(), "with a range"), (xv.Spherical(range=1), "two coordinates")]
)
def test_ellipses_are_refused_with_the_cause(model, message):
    with pytest.raises(ValueError, match=message):
        model.plot(kind="ellipses")
