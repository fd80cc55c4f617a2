import numpy as np

import xvario as xv
from tests import oracles
from xvario.runtime import graph, rereading


def test_the_queue_mark_is_given_only_to_a_dask_that_has_it():
    assert graph._queue_mark(lambda key, _data_producer=False: None) == {"_data_producer": True}
    assert graph._queue_mark(lambda key, **arguments: None) == {}


def test_results_do_not_need_the_queue_mark(monkeypatch, rng, on_cluster):
    for module, name in [(graph, "QUEUED"), (graph, "_QUEUED_BLOCKS"), (rereading, "QUEUED")]:
        monkeypatch.setattr(module, name, {})
    data, target, edges = oracles.points(rng, 60), oracles.points(rng, 9), [0, 20, 50]
    places, lazy = oracles.rows(data), data.chunk(point=20)
    with on_cluster():
        kriged = lazy.vario.krige(model=xv.Exponential(scale=30), target=target).compute()
        empirical = lazy.vario.estimate(bins=edges, estimator="dowd").compute()
    gamma = oracles.exponential(30)
    oracles.assert_kriged(kriged, oracles.krige(places, data.v.values, oracles.rows(target), gamma))
    oracles.assert_variogram(
        empirical, oracles.variogram(places, data.v.values, np.array(edges), "dowd")
    )
