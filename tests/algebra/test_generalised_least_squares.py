import numpy as np

from xvario.algebra.least_squares import Information, LeastSquares


def test_the_units_of_the_columns_do_not_decide_the_rank(rng):
    design = rng.normal(size=(30, 3))
    values = rng.normal(size=(30, 2))
    units = np.array([1e-9, 1.0, 1e9])
    fit = LeastSquares.of(design * units)
    expected = np.linalg.lstsq(design, values)[0]
    gram = design.T @ design
    assert fit.rank == 3
    np.testing.assert_allclose(fit.coefficients(values) * units[:, None], expected)
    np.testing.assert_allclose(fit.residuals(values), values - design @ expected)
    np.testing.assert_allclose(fit.covariance() * np.outer(units, units), np.linalg.inv(gram))
    np.testing.assert_allclose(fit.log_determinant, np.linalg.slogdet(gram)[1])


def test_of_two_equal_columns_only_the_sum_is_estimable(rng):
    design = rng.normal(size=(30, 2))[:, [0, 1, 1]]
    first_second_and_sum = np.array([[1.0, 0, 0], [0, 1, 0], [0, 1, 1]]).T
    for fit in (LeastSquares.of(design), Information.of(design.T @ design, 1.0)):
        assert fit.leaves_open(first_second_and_sum).tolist() == [False, True, False]
        np.testing.assert_allclose(fit.covariance(), np.linalg.pinv(design.T @ design), atol=1e-12)


def test_fewer_sites_than_terms_leave_the_others_open():
    fit = LeastSquares.of(np.array([[1.0, 0.0, 0.0]]))
    assert fit.leaves_open(np.eye(3)).tolist() == [False, True, True]
