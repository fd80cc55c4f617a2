"""Long series are read and summed in runs of blocks."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from xvario.variogram.graph import plan


@pytest.fixture
def cube(rng, monkeypatch):
    monkeypatch.setattr(plan, "PADDED_CELLS_PER_TILE", 800)
    values = np.where(rng.random((160, 10, 10)) < 0.1, np.nan, rng.normal(size=(160, 10, 10)))
    return xr.DataArray(
        values, {d: np.arange(n) for d, n in zip(("time", "y", "x"), values.shape, strict=True)}
    )


def read_in_blocks(cube, reads):
    def read(block_id):
        reads.append(block_id[0])
        return cube.values[4 * block_id[0] : 4 * block_id[0] + 4]

    return cube.copy(data=da.map_blocks(read, chunks=((4,) * 40, 10, 10), meta=cube.values[:0]))


@pytest.mark.parametrize("options, again", [({"pool": "time"}, 0), ({"time_lags": 3}, 9)])
def test_there_are_fewer_tasks_than_blocks_and_only_seams_are_read_twice(cube, options, again):
    lazy = read_in_blocks(cube, reads := []).vario.estimate(max_lag=3, **options)
    assert len(dask.optimize(lazy.semivariance.data)[0].dask) < 40 and not reads
    xr.testing.assert_allclose(lazy.compute(), cube.vario.estimate(max_lag=3, **options))
    assert len(reads) == 40 + again


def test_what_all_blocks_share_is_not_computed_for_each_run(cube):
    data = read_in_blocks(cube, reads := [])
    found = (data - data.mean("time")).vario.estimate(max_lag=3, time_lags=1).compute()
    expected = (cube - cube.mean("time")).vario.estimate(max_lag=3, time_lags=1)
    xr.testing.assert_allclose(found, expected)
    assert len(reads) == 40


def test_stored_and_persisted_data_on_a_cluster(cube, on_cluster, tmp_path):
    expected = cube.vario.estimate(max_lag=3, time_lags=2).semivariance
    cube.chunk(time=4).rename("v").to_zarr(tmp_path / "a.zarr", consolidated=False)
    with on_cluster():
        stored = xr.open_zarr(tmp_path / "a.zarr", consolidated=False).v
        for data in (stored, stored.persist() + 1):
            found = data.vario.estimate(max_lag=3, time_lags=2).semivariance
            np.testing.assert_allclose(found, expected)
