"""Zarr results in object stores and store objects, and appending to them."""

import itertools
import json
import os
import threading
import time
import traceback
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore, MemoryStore, WrapperStore

import xvario as xv

pytestmark = pytest.mark.filterwarnings("ignore:Object at", "ignore:Consolidated metadata")

MODEL = xv.Exponential(range=300, psill=30, nugget=2)
NETWORK = xv.datasets.sensor_network(20, 9)


def kriged(days=slice(None), model=MODEL, shape=6, data=NETWORK, **options):
    target = xv.grid(NETWORK, shape=shape, chunks=3)
    return data.isel(time=days).chunk(time=2).vario.krige(model=model, target=target, **options)


def load(where, options=None, **more):
    return xr.open_zarr(where, storage_options=options, **more).compute()


def assert_holds(stored, result):
    xr.testing.assert_allclose(stored, result.compute(), rtol=1e-12)
    assert stored.attrs == result.attrs


def counted(steps, computed):
    def block(block_id):
        computed.append(block_id[0])
        return np.full((1, 2), block_id[0], float)

    values = da.map_blocks(block, chunks=((1,) * steps, (2,)), meta=np.empty((0, 0)))
    return xr.Dataset(
        {"v": (("time", "x"), values)}, {"time": pd.date_range("2020", periods=steps)}
    )


class Dying(WrapperStore):
    """Takes so many changes, and none after them, as if the process had been killed."""

    left = np.inf

    def _spend(self):
        self.left -= 1
        if self.left < 0:
            raise OSError("killed")

    async def set(self, key, value):
        self._spend()
        await self._store.set(key, value)

    async def delete(self, key):
        self._spend()
        await self._store.delete(key)


def kills(prepare, write):
    """A store for each moment at which `write` can be killed."""
    first = {}
    prepare(MemoryStore(first))
    for count in itertools.count():
        store = Dying(plain := MemoryStore(dict(first)))
        store.left = count
        try:
            write(store)
        except OSError:
            yield plain
        else:
            assert count > 5
            return


def test_a_first_write_never_opens_before_it_is_whole():
    result = counted(3, [])
    for store in kills(lambda _: None, lambda store: xv.write(result, store, fingerprint="job")):
        try:
            stored = load(store)
        except FileNotFoundError:
            xv.write(result, store, resume=True, fingerprint="job")
            stored = load(store)
        assert_holds(stored, result)


def test_an_overwritten_result_is_the_old_or_the_new_one_and_never_a_mixture():
    old, new, seen = counted(4, []), counted(2, []) + 10, set()
    again = {"overwrite": True, "fingerprint": "job"}
    for store in kills(lambda s: xv.write(old, s), lambda s: xv.write(new, s, **again)):
        try:
            stored = load(store)
            seen.add(stored.sizes["time"])
            assert_holds(stored, old if stored.sizes["time"] == 4 else new)
        except FileNotFoundError:
            pass
        xv.write(new, store, resume=True, **again)
        assert_holds(load(store, consolidated=False), new)
        assert not any("unfinished" in key or "v/c/3" in key for key in store._store_dict)
    assert seen == {2, 4}


@pytest.mark.parametrize("chunk", [1, 2])
def test_a_killed_append_leaves_the_earlier_steps_and_a_second_run_completes_it(chunk):
    whole = counted(6, []).chunk(time=chunk)
    old = whole.isel(time=slice(3))
    for store in kills(lambda s: xv.write(old, s), lambda s: xv.write(whole, s, append="time")):
        stored = load(store)
        assert_holds(stored, old if stored.sizes["time"] == 3 else whole)
        xv.write(whole, store, append="time")
        for consolidated in (True, False):
            assert_holds(load(store, consolidated=consolidated), whole)


def test_appending_computes_only_the_new_steps(tmp_path):
    computed, path = [], tmp_path / "a.zarr"
    for steps in (2, 2, 5):
        xv.write(counted(steps, computed), path, append="time")
    assert sorted(computed) == [0, 1, 2, 3, 4]
    xv.write(counted(6, []) + 100, path, append="time")
    assert load(path).v.values[:, 0].tolist() == [0, 1, 2, 3, 4, 105]


def test_days_come_one_by_one_with_their_bounds(tmp_path):
    edges = NETWORK.time.values[:, None] + np.array([0, 24], "timedelta64[h]")
    data = NETWORK.assign(time_bnds=(("time", "nv"), edges))
    data.time.attrs["bounds"] = "time_bnds"
    for day in range(9):
        one = kriged([day], data=data)
        xv.write(one.isel(time=0) if day % 2 else one, tmp_path / "a.zarr", append="time")
    assert_holds(stored := load(tmp_path / "a.zarr"), kriged(data=data))
    assert (stored.time_bnds == edges).all() and stored.time.attrs["bounds"] == "time_bnds"


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_step_at_noon_follows_whole_days(tmp_path, calendar):
    stamps = xr.date_range("2020-02-27", periods=7, freq="12h", calendar=calendar)[[0, 2, 4, 5]]
    series = xr.Dataset(
        {"v": ("time", np.arange(4.0)), "note": ("time", [*"abcd"])}, {"time": stamps}
    )
    series["note"] = series.note.astype(object)
    xv.write(series.isel(time=slice(3)), tmp_path / "a.zarr")
    xv.write(series, tmp_path / "a.zarr", append="time")
    assert load(tmp_path / "a.zarr").to_dict() == series.to_dict()
    series.isel(time=slice(3)).to_zarr(tmp_path / "b.zarr")  # which counts days
    with pytest.raises(ValueError, match="fall between"):
        xv.write(series, tmp_path / "b.zarr", append="time")


def test_a_store_of_xarray_takes_steps_too(tmp_path):
    kriged(slice(3)).to_zarr(tmp_path / "a.zarr", consolidated=False)
    xv.write(kriged(), tmp_path / "a.zarr", append="time")
    assert_holds(load(tmp_path / "a.zarr"), kriged())


def test_each_step_may_bring_its_own_parameters(tmp_path):
    model = MODEL.replace(range=100 + NETWORK.pm10.mean("station"))
    for days in (slice(4), slice(4, None)):
        xv.write(kriged(days, model.isel(time=days)), tmp_path / "a.zarr", append="time")
    stored = load(tmp_path / "a.zarr")
    xr.testing.assert_allclose(stored, kriged(model=model).compute())
    assert xv.model_from_json(stored.attrs["model"]) == model


@pytest.mark.parametrize(
    "other, message",
    [
        (lambda: kriged(shape=7), "another grid"),
        (lambda: kriged().assign_coords(lon=kriged().lon + 1), "'lon' has other values"),
        (lambda: kriged(model=MODEL.replace(nugget=3)), "another model"),
        (lambda: kriged(data=NETWORK.assign(pm10=NETWORK.pm10.assign_attrs(units="ppm"))), "unit"),
        (lambda: kriged(neighbors=5), "neighbors"),
        (lambda: kriged(variance=False), "pm10_variance"),
        (lambda: kriged(dtype="float32"), "dtype"),
        (lambda: kriged().assign_coords(time=range(9)), "dates"),
        (lambda: kriged().isel(time=[5, 5]), "repeated"),
    ],
    ids=range(9),
)
def test_steps_that_do_not_continue_a_result_are_refused(other, message):
    xv.write(kriged(slice(3)), held := {})
    before = {key: value.to_bytes() for key, value in held.items()}
    with pytest.raises(ValueError, match=message):
        xv.write(other(), held, append="time")
    assert {key: value.to_bytes() for key, value in held.items()} == before


def test_doubtful_steps_draw_a_warning():
    xv.write(kriged(slice(3, 6)), store := MemoryStore())
    with pytest.warns(xv.XvarioWarning, match="sortby"):
        xv.write(kriged(), store, append="time")
    assert_holds(load(store).sortby("time"), kriged())
    options = {"model": MODEL, "target": xv.grid(NETWORK, shape=2), "seed": 1, "modes": 8}
    xv.write(NETWORK.isel(time=[0]).vario.simulate(**options), store := MemoryStore())
    with pytest.warns(xv.XvarioWarning, match="another seed"):
        xv.write(NETWORK.isel(time=[1]).vario.simulate(**options), store, append="time")
    with pytest.warns(xv.XvarioWarning, match="another seed"):
        xv.write(NETWORK.isel(time=[1, 2]).vario.simulate(**options), store, append="time")
    xv.write(NETWORK.isel(time=slice(4)).vario.simulate(**options), store, append="time")


def test_fractions_of_a_second_are_appended_once():
    stamps = np.datetime64("2020-01-01", "ns") + np.arange(5) * np.timedelta64(333333, "us")
    result, store = kriged(slice(5)).assign_coords(time=stamps), MemoryStore()
    for count in (1, 5, 5):
        xv.write(result.isel(time=slice(count)), store, append="time")
    assert load(store).sizes["time"] == 5


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_groups_below_a_result_stay_in_sight(tmp_path):
    notes = xr.Dataset({"count": ("kind", [1, 2])})
    xr.DataTree.from_dict({"/": kriged(slice(2)), "a/b": notes}).to_zarr(tmp_path / "a.zarr")
    xv.write(kriged(), tmp_path / "a.zarr", append="time")
    tree = xr.open_datatree(tmp_path / "a.zarr", engine="zarr")
    assert tree.sizes["time"] == kriged().sizes["time"] and tree["a/b/count"].sum() == 3


def test_other_peoples_keys_are_never_removed(s3):
    s3.files.pipe(f"{s3.url}/notes.zarr/thesis.txt", b"mine")
    s3.files.pipe(f"{s3.url}/a.zarr.old/thesis.txt", b"mine")
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        xv.write(counted(2, []), f"{s3.url}/notes.zarr", s3.options, overwrite=True)
    for _ in range(2):
        xv.write(counted(2, []), f"{s3.url}/a.zarr", s3.options, overwrite=True)
    assert [*s3.files.cat(s3.files.glob(f"{s3.url}/*/thesis.txt")).values()] == [b"mine"] * 2


def test_a_failing_request_on_a_cluster_is_resumed(s3, on_cluster, tmp_path):
    result, url = kriged(), f"{s3.url}/pm10.zarr"
    xv.write(result, tmp_path / "local.zarr")
    with on_cluster():
        s3.fail_after(60)
        with pytest.raises(OSError, match="Refused"):
            xv.write(result, url, s3.options)
        time.sleep(0.5)  # for the requests that are under way
        s3.mend()
        with pytest.raises(FileNotFoundError):
            load(url, s3.options)
        with pytest.raises(FileExistsError, match="resume=True"):
            xv.write(result, url, s3.options)
        done = len(s3.files.find(f"{url}/.unfinished/blocks/c"))
        s3.server.writes.clear()
        xv.write(kriged(), url, s3.options, resume=True)
    blocks = [path for path in s3.server.writes if "/pm10.zarr/pm10" in path and "/c/" in path]
    assert done > 10 and len(blocks) <= 60 - done
    xr.testing.assert_identical(load(url, s3.options), load(tmp_path / "local.zarr"))
    assert not any(b"secret" in content for content in s3.files.cat(s3.files.find(url)).values())


def test_a_worker_is_killed_while_steps_are_appended(s3, on_cluster):
    url, killed = f"{s3.url}/pm10.zarr", threading.Event()
    with on_cluster() as client:
        victim = next(iter(client.run(os.getpid).values()))
        xv.write(kriged(slice(3)), url, s3.options)
        start = len(s3.server.writes)

        def kill_midway(path):
            if len(s3.server.writes) > start + 30 and not killed.is_set():
                killed.set()
                os.kill(victim, 9)

        s3.server.refuses = kill_midway
        xv.write(kriged(), url, s3.options, append="time")
        client.wait_for_workers(2, timeout=300)
    assert killed.is_set()
    assert_holds(load(url, s3.options), kriged())


@pytest.mark.parametrize("kind", ["memory", "local", "fsspec", "mapper", "url"])
def test_store_objects_are_written_from_a_cluster(kind, on_cluster, s3, tmp_path):
    where = {
        "memory": MemoryStore,
        "local": lambda: LocalStore(tmp_path / "a"),
        "fsspec": lambda: zarr.storage.FsspecStore.from_url(f"{s3.url}/a", s3.options),
        "mapper": lambda: s3.files.get_mapper(f"{s3.url}/a"),
        "url": lambda: f"memory://{tmp_path.name}/a.zarr",
    }[kind]()
    with on_cluster():
        xv.write(kriged(slice(3), shape=3), where)
        xv.write(kriged(slice(5), shape=3), where, append="time")
    assert_holds(load(where), kriged(slice(5), shape=3))


def test_icechunk(on_cluster, tmp_path):
    icechunk = pytest.importorskip("icechunk")
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path)))

    def committed():
        return load(repository.readonly_session("main").store, consolidated=False)

    with on_cluster():
        for days, manner in [(4, {}), (9, {"append": "time"}), (2, {"overwrite": True})]:
            session = repository.writable_session("main")
            xv.write(kriged(slice(days)), session.store, **manner)
            session.commit(f"{days} days")
            assert_holds(committed(), kriged(slice(days)))
    session, broken = repository.writable_session("main"), kriged()
    broken["pm10"].data = broken.pm10.data.map_blocks(lambda _: 1 / 0, meta=broken.pm10.data._meta)
    with pytest.raises(ZeroDivisionError):
        xv.write(broken, session.store, append="time")
    session.commit("a failed day")
    assert_holds(committed(), kriged(slice(2)))


@pytest.mark.parametrize("name", ["a.nc", "a.csv", "a.tif", "a.gpkg", "a.parquet"])
def test_single_files_go_up_whole_or_not_at_all(name, s3, on_cluster, tmp_path):
    result, url = kriged(slice(2)), f"{s3.url}/{name}"
    with on_cluster():
        s3.fail_after(0)
        with pytest.raises(OSError):
            xv.write(result, url, s3.options)
        assert not s3.files.ls(s3.url)
        s3.mend()
        xv.write(result, url, s3.options)
    with pytest.raises(FileExistsError):
        xv.write(result, url, s3.options)
    from xvario.files.location import Location
    from xvario.files.opening import open_data

    stored = open_data(Location.of(url, s3.options)).pm10
    np.testing.assert_allclose(np.sort(stored, None), np.sort(result.pm10, None), rtol=1e-12)


@pytest.mark.parametrize("chunks", [None, 50])
@pytest.mark.parametrize("name", ["soil.csv", "soil.csv.gz", "soil.parquet"])
def test_tables_are_read_from_urls(name, chunks, s3, on_cluster, tmp_path):
    table, path = xv.datasets.soil_samples(120).to_dataframe(), tmp_path / name
    table.to_parquet(path) if "parquet" in name else table.to_csv(path, index=False)
    s3.files.put(str(path), f"{s3.url}/{name}")
    with on_cluster():
        remote = xv.open_table(f"{s3.url}/{name}", storage_options=s3.options, chunks=chunks)
        xr.testing.assert_identical(remote.compute(), xv.open_table(path))


def test_a_signed_link_is_read(s3, tmp_path):
    xv.write(xv.datasets.soil_samples(20), tmp_path / "soil.csv")
    s3.files.put(str(tmp_path / "soil.csv"), f"{s3.url}/soil.csv")
    found = xv.open_table(s3.files.url(f"{s3.url}/soil.csv"))
    xr.testing.assert_identical(found, xv.open_table(tmp_path / "soil.csv"))


def test_errors_hold_no_credentials(s3):
    host, hidden = s3.server.url.removeprefix("http://"), "hunter2"
    calls = [
        lambda: xv.open_table(f"http://me:{hidden}@{host}/none/a.csv?signature={hidden}"),
        lambda: xv.write(counted(1, []), f"http://me:{hidden}@{host}/a.zarr"),
        lambda: xv.write(counted(1, []), f"{s3.url}-none/a.zarr", s3.options | {"secret": hidden}),
        lambda: xv.open_table(f"{s3.url}/a.csv", storage_options=s3.options | {"sekret": hidden}),
    ]
    for call in calls:
        with pytest.raises((OSError, ValueError, TypeError)) as caught:
            call()
        assert hidden not in "".join(traceback.format_exception(caught.value))


def test_the_released_keyword_still_works(tmp_path):
    xv.write(result=counted(2, []), path=tmp_path / "a.zarr")
    assert json.loads(Path(tmp_path, "a.zarr/zarr.json").read_text())["node_type"] == "group"
    with pytest.raises(TypeError, match="not to int"):
        xv.write(counted(2, []), 3)
    with dask.config.set(scheduler="processes"):
        xv.write(kriged(slice(1), shape=3).compute().chunk(), store := MemoryStore())
    assert load(store).pm10.notnull().all()
