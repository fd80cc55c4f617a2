"""Small versions of the scale benchmarks. Each job checks its own answer."""

import pytest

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


def test_a_terabyte_graph_holds_the_observations_once():
    plan = scale.plan_terabyte()
    assert plan.output > 1e12
    assert plan.graph < 1.5 * plan.observations
    assert not plan.warned
