import numpy as np
import pytest

from xvario.algebra.cholesky import Cholesky, NotPositiveDefiniteError


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_factor_from_the_lower_triangle_solves_whitens_and_inverts(rng, overwrite):
    matrix = np.cov(rng.normal(size=(6, 20)))
    columns = rng.normal(size=(6, 2))
    factor = Cholesky.of(np.tril(matrix), overwrite=overwrite)
    solved = np.linalg.solve(matrix, columns)
    whitened = factor.whiten(columns)
    np.testing.assert_allclose(factor.solve(columns), solved)
    np.testing.assert_allclose(whitened.T @ whitened, columns.T @ solved)
    np.testing.assert_allclose(factor.inverse(), np.linalg.inv(matrix))
    np.testing.assert_allclose(factor.log_variances.sum(), np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("covariance", [2.0, np.nan])
def test_a_matrix_that_is_no_covariance_has_no_factor(overwrite, covariance):
    matrix = np.array([[1.0, covariance], [covariance, 1.0]])
    assert Cholesky.attempt(matrix.copy(), overwrite=overwrite) is None
    with pytest.raises(NotPositiveDefiniteError):
        Cholesky.of(matrix, overwrite=overwrite)
