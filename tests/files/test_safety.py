"""Full disks, refusing servers, second writers, kills, and sources that change."""

import contextlib
import itertools
import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore, MemoryStore

import xvario as xv
from tests.files.test_stores import kills, load
from xvario.files.location import Location
from xvario.files.opening import open_data
from xvario.files.side_files import read_side_file
from xvario.files.stores import claims, folders, journal

pytestmark = pytest.mark.filterwarnings("ignore:Object at", "ignore:Consolidated metadata")

_UNDER_LIMITS = """
import pathlib, resource, signal, sys, numpy as np, xarray as xr, xvario as xv
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
def contents(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [file.read_bytes() for file in files if file.is_file()]
def values(path):
    if path.suffix == ".tif":
        import rasterio
        levels = [rasterio.open(path, overview_level=level).read() for level in (None, 0)]
        return np.concatenate(levels, axis=None)
    if path.suffix in (".nc", ".zarr"):
        return xr.load_dataset(path).v.values
    return xv.open_table(path).v.values
for suffix in (".tif", ".nc", ".zarr", ".gpkg", ".parquet", ".csv"):
    side = 300 if suffix == ".tif" else 30
    axes = {"lat": np.arange(side) / 10, "lon": np.arange(side) / 10}
    field = np.random.default_rng(0).integers(9, size=(side, side)) / 7
    new = xr.Dataset({"v": (tuple(axes), field)}, axes, {"title": "new"}).chunk(lat=100)
    path, whole = (pathlib.Path(sys.argv[1], name + suffix) for name in ("a", "whole"))
    xv.write(new, whole)
    size = 2_700_000 if suffix == ".tif" else max(map(len, contents(whole)))
    refusals = 0
    for share in (0.1, 0.5, 0.8, 0.9, 0.99, 3):
        xv.write(new + 1, path, overwrite=True)
        before = contents(path)
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * size), -1))
        try:
            xv.write(new, path, overwrite=True)
            is_refused = False
        except OSError:
            is_refused = True
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
        refusals += is_refused
        if is_refused:
            assert contents(path) == before, (suffix, share)
        else:
            assert np.array_equal(values(path), values(whole)), (suffix, share)
    assert 0 < refusals < 6, (suffix, refusals)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it limits the size of files")
def test_on_a_full_disk_every_format_keeps_the_old_file_and_says_so(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", _UNDER_LIMITS, tmp_path], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr[-2000:]


@contextlib.contextmanager
def serving(statuses):
    """Answer each path with its status, and any other with 404."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(statuses.get(self.path, 404))
            self.send_header("Content-Length", "0")
            self.end_headers()

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield Location.of(f"http://127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()


@pytest.mark.parametrize("status", [401, 403, 429, 500])
def test_a_failing_server_is_not_an_absent_file(status):
    with serving({"/a.nc": status, "/b.shp": 200, "/b.prj": status}) as folder:
        assert not (folder / "other.nc").exists()
        for look in (Location.exists, Location.is_file, Location.read, open_data):
            with pytest.raises(OSError, match=str(status)) as caught:
                look(folder / "a.nc")
            assert not isinstance(caught.value, FileNotFoundError)
        assert read_side_file(folder / "b.shp", ".cpg") is None
        with pytest.raises(OSError, match=r"b\.prj"):
            read_side_file(folder / "b.shp", ".prj")


def days(first, last, meanwhile=lambda: None):
    """Each value is its day, and computing one calls `meanwhile`."""

    def passed_on(block):
        meanwhile()
        return block

    values = da.arange(first, last, chunks=1, dtype=float).map_blocks(passed_on, meta=np.empty(0))
    return xr.Dataset({"v": ("day", values)}, {"day": np.arange(first, last)})


@pytest.mark.parametrize("name", ["a.csv", "a.zarr"])
def test_an_object_that_may_not_be_read_is_not_replaced(s3, name, monkeypatch):
    xv.write(days(0, 2), f"{s3.url}/{name}", s3.options)
    answer = s3.server._moto

    def write_only(request, respond):
        if request["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return answer(request, respond)
        respond("403 Forbidden", [("Content-Length", "0")])
        return []

    monkeypatch.setattr(s3.server, "_moto", write_only)
    s3.server.writes.clear()
    with pytest.raises(PermissionError, match="may exist"):
        xv.write(days(0, 3), f"{s3.url}/{name}", s3.options)
    with pytest.raises(PermissionError):
        xv.write(days(0, 3), f"{s3.url}/a.zarr", s3.options, append="day")
    assert not [path for path in s3.server.writes if "/a." in path and ".writer-" not in path]


@pytest.mark.parametrize("kind", ["folder", "store", "s3"])
@pytest.mark.parametrize("first", [{"append": "day"}, {"overwrite": True}])
def test_a_second_writer_is_refused(kind, first, tmp_path, request):
    where, options = {"folder": tmp_path / "a.zarr", "store": MemoryStore()}.get(kind), None
    if kind == "s3":
        s3 = request.getfixturevalue("s3")
        where, options = f"{s3.url}/a.zarr", s3.options
    xv.write(days(0, 2), where, options)
    tried = []

    def second_writers():
        for manner in ({"append": "day"}, {"overwrite": True}):
            if manner not in tried:
                tried.append(manner)
                with pytest.raises(BlockingIOError, match="another job"):
                    xv.write(days(7, 9), where, options, **manner)

    with dask.config.set(scheduler="sync"):
        xv.write(days(0, 4, second_writers), where, options, fingerprint="first", **first)
    assert len(tried) == 2
    assert load(where, options).v.to_series().to_dict() == {0: 0, 1: 1, 2: 2, 3: 3}


@pytest.mark.filterwarnings("ignore:The steps are added")
def test_writers_that_start_together_store_exactly_what_they_report(tmp_path):
    def append(day):
        with contextlib.suppress(BlockingIOError):
            xv.write(days(day, day + 1), tmp_path / "a.zarr", append="day")
            return day

    with ThreadPoolExecutor(4) as pool:
        accepted = [day for day in pool.map(append, range(8)) if day is not None]
    assert load(tmp_path / "a.zarr").v.to_series().to_dict() == {day: day for day in accepted}


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.csv"
    with pytest.raises(FileExistsError, match="another job"):
        xv.write(days(0, 1, lambda: path.write_text("theirs")), path)
    assert path.read_text() == "theirs"


def test_a_claim_ends_with_its_process_or_else_with_time(tmp_path):
    path = tmp_path / "a.zarr"
    xv.write(days(0, 1), path)

    def leave_claim(**changes):
        (path / ".writer-abc").write_text(json.dumps(claims._signature() | changes))

    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as writer:
        leave_claim(process=writer.pid)
        with pytest.raises(BlockingIOError, match=str(writer.pid)):
            xv.write(days(0, 2), path, append="day")
        writer.kill()
    xv.write(days(0, 2), path, append="day")
    leave_claim(host="elsewhere", process=writer.pid)
    with pytest.raises(BlockingIOError, match="elsewhere"):
        xv.write(days(0, 3), path, append="day")
    leave_claim(host="elsewhere", renewed=time.time() - 200)
    xv.write(days(0, 3), path, append="day")
    assert load(path).v.values.tolist() == [0, 1, 2] and not list(path.glob(".*"))


def test_a_claim_is_renewed_while_its_writer_works(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_RENEWAL_SECONDS", 0.01)
    renewals = set()

    def watch():
        (claim,) = (tmp_path / "a").glob(".writer-" + "?" * 32)
        deadline = time.monotonic() + 30
        while len(renewals) < 2 and time.monotonic() < deadline:
            renewals.add(json.loads(claim.read_text())["renewed"])

    xv.write(days(0, 1, watch), LocalStore(tmp_path / "a"), fingerprint="job")
    assert len(renewals) == 2


def test_a_writer_that_slept_through_its_claim_changes_nothing(tmp_path, monkeypatch):
    path = tmp_path / "a.zarr"
    xv.write(days(0, 2), path)
    monkeypatch.setattr(claims, "_EXPIRY_SECONDS", -1)
    sleeper = days(2, 3, lambda: xv.write(days(7, 8), path, append="day"))
    with dask.config.set(scheduler="sync"), pytest.raises(BlockingIOError, match="taken over"):
        xv.write(sleeper, path, append="day", fingerprint="job")
    assert load(path).v.to_series().to_dict() == {0: 0, 1: 1, 7: 7}


def test_a_killed_overwrite_always_leaves_one_whole_result():
    old = days(0, 3).assign(gone=("day", [1, 2, 3])).assign_coords(height=2.0)
    new = (days(5, 8) * np.nan).assign(w=days(5, 8).v).assign_coords(height=10.0)
    old, new = old.compute(), new.compute().chunk(day=2)
    for store in kills(lambda s: xv.write(old, s), lambda s: xv.write(new, s, overwrite=True)):
        survivor = load(store)
        assert survivor.equals(old) or survivor.equals(new)
        with contextlib.suppress(ValueError):  # it may fail, but must not see a mixture
            assert load(store, consolidated=False).equals(survivor)
        xv.write(survivor, store, append="day")
        assert load(store, consolidated=False).equals(survivor)


def test_overwrites_in_place_leave_no_old_chunks(tmp_path):
    store = LocalStore(tmp_path)
    days(0, 9).assign_coords(height=1.0).to_zarr(store, zarr_format=2)
    for count in (4, 3, 2):
        new = days(0, count).assign_coords(height=float(count))
        xv.write(new, store, overwrite=True)
        xr.testing.assert_identical(load(store), new.compute())
        files = [file for file in tmp_path.rglob("*") if file.is_file()]
        assert len(files) == 4 + 2 + count  # metadata, the labels' chunks, and those of v


@pytest.mark.parametrize("can_exchange", [True, False])
def test_an_overwrite_of_a_folder_that_is_cut_off_loses_nothing(
    tmp_path, monkeypatch, can_exchange
):
    if not can_exchange:
        monkeypatch.setattr(folders, "_exchange", lambda *_: False)
    rename = Path.replace
    for allowed in itertools.count():
        path = tmp_path / f"{allowed}.zarr"
        xv.write(days(0, 2), path)
        renames = itertools.count()

        def dying(source, target, renames=renames, allowed=allowed):
            if source.is_dir() and next(renames) >= allowed:
                raise KeyboardInterrupt
            return rename(source, target)

        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(Path, "replace", dying)
            xv.write(days(0, 3), path, overwrite=True)
            break
        assert path.exists() or not (can_exchange and sys.platform == "linux")
        xv.write(days(5, 6), path, append="day")
        assert load(path).v.values.tolist() in ([0, 1, 5], [0, 1, 2, 5])
    assert allowed > 0 and load(path).v.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("kind", ["zarr", "nc", "s3"])
@pytest.mark.parametrize("manner", [{"resume": True}, {"append": "day"}])
def test_a_job_goes_on_only_from_unchanged_sources(kind, manner, tmp_path, request, monkeypatch):
    source, options = tmp_path / f"in.{kind}", {}
    if kind == "s3":
        s3 = request.getfixturevalue("s3")
        source, options = f"{s3.url}/in.zarr", {"storage_options": s3.options}
    original = days(1, 7)
    if kind == "nc":
        original.compute().to_netcdf(source)
    else:
        original.to_zarr(source, **options)
    store_block, stored = journal._store, []

    def run(path, blocks=np.inf):
        def counted(array, *arguments):
            if array.basename == "v":
                if len(stored) >= blocks:
                    raise KeyboardInterrupt
                stored.append(arguments[0])
            return store_block(array, *arguments)

        stored.clear()
        engine = "netcdf4" if kind == "nc" else "zarr"
        data = xr.open_dataset(source, engine=engine, chunks={"day": 1}, **options)
        with data, dask.config.set(scheduler="sync"), monkeypatch.context() as patch:
            patch.setattr(journal, "_store", counted)
            xv.write(data * 2, path, fingerprint="job", **manner)

    for name in ("same.zarr", "changed.zarr"):
        if "append" in manner:
            xv.write(days(0, 1), tmp_path / name)
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / name, blocks=2)
    run(tmp_path / "same.zarr")
    assert len(stored) == 4
    if kind == "nc":
        (original + 100).compute().to_netcdf(source)
    else:
        (original + 100).drop_vars("day").to_zarr(source, region={"day": slice(6)}, **options)
    if "resume" in manner:
        with pytest.raises(ValueError, match="have changed"):
            run(tmp_path / "changed.zarr")
    else:
        run(tmp_path / "changed.zarr")
        assert load(tmp_path / "changed.zarr").v.values.tolist() == [0, *range(202, 214, 2)]
