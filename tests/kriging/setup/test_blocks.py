import numpy as np
import pytest

import xvario as xv
from tests import oracles


@pytest.mark.parametrize("neighbors", [None, 12])
@pytest.mark.parametrize(("side", "scale"), [(100, 3), (40, 10), (10, 200)])
def test_a_block_is_within_a_percent_of_the_integral(rng, side, scale, neighbors):
    data = oracles.points(rng, 30)
    places = oracles.rows(data)
    near = np.argsort(np.hypot(*(places - 50).T))[:neighbors]
    axis = (np.arange(400) + 0.5) / 400 * side
    inside = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2) + 50 - side / 2
    towards = np.exp(-oracles.cdist(places[near], inside) / scale).mean(axis=1, keepdims=True)
    shares = 2 * (1 - axis / side) / 400  # of the offsets along one side
    prior = shares @ np.exp(-np.hypot(axis[:, None], axis) / scale) @ shares
    among = np.exp(-oracles.cdist(places[near], places[near]) / scale)
    expected = oracles.solve(
        among, towards, prior, data.v.values[near] + 5, np.ones((len(near), 1)), np.ones((1, 1))
    )
    found = (data + 5).vario.krige(
        model=xv.Exponential(scale=scale),
        target={"x": [50], "y": [50]},
        block=side,
        neighbors=neighbors,
    )
    np.testing.assert_allclose(
        [found.v.item(), found.v_variance.item()], np.ravel(expected[:2]), rtol=0.01
    )
