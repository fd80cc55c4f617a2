"""The mean of a member over a block or a cell does not depend on how its nodes are drawn."""

import numpy as np
import pytest
import xarray as xr

import xvario as xv
from xvario.simulation import members


@pytest.mark.parametrize("options", [{"support": "cell"}, {"block": xv.Block(0.5, points=3)}])
def test_nodes_drawn_together_give_the_members_of_nodes_drawn_singly(options, rng, monkeypatch):
    axes = {"time": [0, 1], "lat": [60.0, 61, 62], "lon": [0.0, 1, 2, 3]}
    data = xr.DataArray(rng.normal(size=(2, 3, 4)), axes, name="v")
    target = xr.Dataset(coords={"lon": ("p", [0.3, 1.2]), "lat": ("p", [60.1, 61.7])})
    model = xv.Exponential(scale=300, psill=0.3, nugget=0.05)

    def simulated(points_per_draw):
        monkeypatch.setattr(members, "_POINTS_PER_DRAW", points_per_draw)
        return xv.simulate(data, model=model, target=target, members=2, seed=1, **options).v

    singly = simulated(1)
    assert np.isfinite(singly).all()
    for points_per_draw in (8, 60, 1024):  # the first two leave a short last batch
        xr.testing.assert_allclose(simulated(points_per_draw), singly, rtol=0, atol=1e-10)
