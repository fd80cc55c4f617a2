import numpy as np
import pytest

from xvario.runtime.triangular import multiply_lower


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (3, 70), (5, 0)])
@pytest.mark.parametrize("order", "CF")
def test_it_equals_the_full_product(rng, shape, order):
    lower = np.asarray(np.tril(rng.normal(size=(shape[0], shape[0]))), order=order)
    columns = rng.normal(size=shape)
    np.testing.assert_allclose(multiply_lower(lower, columns.copy(order)), lower @ columns)
    np.testing.assert_allclose(
        multiply_lower(lower, columns.copy(order), transpose=True), lower.T @ columns
    )


def test_shapes_are_checked_before_memory_is_touched():
    with pytest.raises(ValueError, match="cannot be multiplied"):
        multiply_lower(np.eye(3), np.ones((4, 2)))
