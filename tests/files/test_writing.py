from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xvario as xv

FIXTURES = Path(__file__).parents[1] / "fixtures"
ADDED_SINCE_THE_SAMPLES = {"crs", "value_units", "latitudes", "Conventions"}
pytestmark = pytest.mark.filterwarnings(
    "ignore::xvario.XvarioWarning", "ignore:Consolidated metadata"
)


def results():
    network = xv.datasets.sensor_network(20, 6)
    network = network.assign_coords(station=[f"s{number}" for number in range(20)]).chunk(time=4)
    model, target = (
        xv.Exponential(range=300, psill=30, nugget=2),
        xv.grid(network, shape=4, chunks=3),
    )
    return {
        "variogram": network.vario.bounds(
            direction=xv.Direction([0, 90], bandwidth=200), bins=3, pool="time"
        ),
        "space-time": network.vario.estimate(time_lags=2, bins=3),
        "cross": xv.datasets.soil_samples(30).vario.estimate(["zinc", "lead"], bins=3),
        "kriged": network.vario.krige(
            model=[model, model.replace(nugget=0)],
            target=target,
            neighbors=xv.Neighborhood(5, 400),
            quantiles=[0.1],
        ),
        "simulated": network.vario.simulate(
            model=model, target=target, members=2, seed=1, modes=16
        ),
        "validated": network.vario.cross_validate(model=model, folds=2),
    }


@pytest.mark.parametrize("name", list(results()))
def test_results_survive_storage_and_still_work(tmp_path, name):
    result = results()[name]
    result.to_zarr(tmp_path / "a.zarr"), result.to_netcdf(tmp_path / "a.nc")
    xv.write(result, tmp_path / "b.zarr"), xv.write(result, tmp_path / "b.nc")
    for path in (*sorted(tmp_path.iterdir()), FIXTURES / f"{name}-1.nc"):
        stored = xr.load_dataset(
            path, **({"consolidated": False} if path.suffix == ".zarr" else {})
        )
        later = ADDED_SINCE_THE_SAMPLES if path.parent == FIXTURES else set()
        expected = result.compute().drop_vars(later - set(stored.variables), errors="ignore")
        xr.testing.assert_allclose(stored, expected)
        assert stored.attrs.keys() == result.attrs.keys() - later
        if "lag" in stored.dims:
            shown = stored.isel(azimuth=0, missing_dims="ignore")
            xv.plot(shown, shown.vario.fit("metric" if name == "space-time" else "spherical"))
        else:
            xv.plot(stored.isel(time=0, model=0, missing_dims="ignore"))


def test_a_stored_zarr_result_opens():
    xr.testing.assert_allclose(
        xr.open_zarr(FIXTURES / "cross-1.zarr", consolidated=False).compute(), results()["cross"]
    )


def test_a_model_of_many_steps_fits_in_an_attribute(tmp_path):
    network = xv.datasets.sensor_network(4, 5000)
    model = xv.Exponential(range=100 + network.pm10.fillna(1).mean("station"))
    network.isel(time=[9]).vario.krige(model=model, target=xv.grid(network, shape=2)).to_netcdf(
        tmp_path / "a.nc"
    )
    assert xv.model_from_json(xr.load_dataset(tmp_path / "a.nc").attrs["model"]) == model


def failing_at(bad, computed):
    def block(block_id):
        if block_id[0] in bad:
            raise RuntimeError("interrupted")
        computed.append(block_id[0])
        return np.full(2, block_id[0], float)

    return xr.DataArray(
        da.map_blocks(block, chunks=((2,) * 8,), meta=np.empty(0)), dims="x", name="v"
    )


@pytest.mark.parametrize("name", ["out.zarr", "out.nc", "out.csv"])
def test_a_failed_write_loses_nothing_and_leaves_nothing_complete(tmp_path, name):
    xv.write(failing_at((), []), tmp_path / name)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        xv.write(failing_at((), []), tmp_path / name)
    with pytest.raises(RuntimeError):
        xv.write(failing_at({5}, []) + 1, tmp_path / name, overwrite=True)
    kept = pd.read_csv(tmp_path / name) if name == "out.csv" else xr.load_dataset(tmp_path / name)
    assert kept.v.values.tolist() == np.arange(8).repeat(2).tolist()
    assert {path.name for path in tmp_path.iterdir()} <= {name, "out.zarr.partial"}
    assert not (tmp_path / "out.zarr.partial" / "store" / "zarr.json").exists()


def test_resuming_skips_finished_blocks(tmp_path):
    first, second, path = [], [], tmp_path / "out.zarr"
    with dask.config.set(scheduler="synchronous"):
        with pytest.raises(RuntimeError):
            xv.write(failing_at({4}, first), path, fingerprint="job")
        with pytest.raises(FileExistsError, match="resume=True"):
            xv.write(failing_at((), []), path, fingerprint="job")
        with pytest.raises(ValueError, match="other inputs"):
            xv.write(failing_at((), []), path, fingerprint="another", resume=True)
        xv.write(failing_at((), second), path, fingerprint="job", resume=True)
    assert first and sorted(first + second) == list(range(8))
    assert (
        xr.open_zarr(path, consolidated=False).v.values.tolist() == np.arange(8).repeat(2).tolist()
    )


def test_a_folder_is_never_overwritten(tmp_path):
    (tmp_path / "notes.zarr").mkdir(), (tmp_path / "notes.zarr" / "thesis.txt").touch()
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        xv.write(failing_at((), []), tmp_path / "notes.zarr", overwrite=True)


def test_names_are_not_formulas_in_csv(tmp_path):
    xv.write(xr.Dataset({"=v": ("station", [-1.5])}, {"station": ["@SUM(A1)"]}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["station,'=v", "'@SUM(A1),-1.5"]
