"""Small versions of the scale benchmarks. Each job checks its own answer."""

import dask
import pytest
from dask.utils import key_split

scale = pytest.importorskip("benchmarks.scale")


@pytest.mark.parametrize(
    "job, size",
    [
        (scale.pooled, 0.001),
        (scale.space_time, 0.001),
        (scale.median, 0.005),
        (scale.large_raster, 0.012),
        (scale.unsorted_points, 0.042),  # just too many for their coordinates to be loaded
        (scale.kriged_cube, 0.001),
        (scale.kriged_map, 0.001),
        (scale.ensemble, 0.01),
        (scale.from_files_to_zarr, 0.01),
        (scale.many_points, 0.2),
        (scale.local_kriging, 0.1),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_no_worker_restarts(on_cluster, job, size):
    with on_cluster() as client:
        workers = set(client.nthreads())
        job(size)
        assert set(client.nthreads()) == workers


def test_blocks_do_not_pile_up_when_each_output_is_reduced(on_cluster):
    from distributed import SchedulerPlugin

    class MostHeld(SchedulerPlugin):
        name, held, most = "most-held", 0, 0

        def transition(self, key, start, finish, *args, **kwargs):
            if key_split(key) == "krige":
                self.held += (finish == "memory") - (start == "memory")
                self.most = max(self.most, self.held)

    target = scale.square(1200, chunks=50)
    kriged = scale.points(200).vario.krige(model=scale.MODEL, target=target, neighbors=4)
    with on_cluster() as client:
        client.register_plugin(MostHeld())
        dask.compute(*(kriged[name].data.mean() for name in kriged))
        most = client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.plugins["most-held"].most
        )
        client.unregister_scheduler_plugin("most-held")
    assert 0 < most < 20  # of 576


def test_a_terabyte_graph_holds_the_observations_once():
    plan = scale.plan_terabyte()
    assert plan.output > 1e12
    assert plan.graph < 1.5 * plan.observations
    assert not plan.warned
