"""The real server, as OWSLib and plain HTTP see it."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import xarray as xr

import xvario as xv

requests, owslib = pytest.importorskip("requests"), pytest.importorskip("owslib.ogcapi.processes")
pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")

SOIL = {"data": "soil.csv", "variable": "zinc"}
SLOW = SOIL | {"shape": 1500, "members": 40, "neighbors": 40}


def post(url, process, inputs, status=200, **headers):
    response = requests.post(
        f"{url}/processes/{process}/execution", json={"inputs": inputs}, headers=headers
    )
    assert response.status_code == status and "Traceback" not in response.text, response.text
    return response.json()


def submit(url, process, inputs):
    return f"{url}/jobs/{post(url, process, inputs, 201, Prefer='respond-async')['jobID']}"


def until(job, condition):
    deadline = time.monotonic() + 120
    while not condition(status := requests.get(job).json()):
        assert time.monotonic() < deadline and status["status"] != "failed", status
        time.sleep(0.1)
    return status


def column(answer, name):
    return [each["properties"][name] for each in answer["features"]]


def test_owslib_lists_and_describes_the_processes_and_their_examples_run(service):
    client = owslib.Processes(service[0])
    names = [each["id"] for each in client.processes()]
    assert names == [
        "estimate",
        "fit",
        "krige",
        "interpolate",
        "simulate",
        "validate",
        "assess",
        "cluster",
        "graph",
        "job",
    ]
    for name in names:
        described = client.process(name)
        assert not {"output", "scheduler", "storage_options"} & set(described["inputs"])
        assert "record" in client.execute(name, described["example"]["inputs"])["result"]
    for page in ("", "openapi", "processes/krige", "jobs"):
        assert all(requests.get(f"{service[0]}/{page}?f={kind}").ok for kind in ("html", "json"))


def test_each_process_gives_the_numbers_of_the_python_call(service):
    url, folder = service
    soil, network = xv.open_table(folder / "soil.csv"), xr.load_dataset(folder / "network.nc")

    def run(name, **inputs):
        return owslib.Processes(url).execute(name, SOIL | inputs)["result"]

    def agree(found, expected):
        np.testing.assert_allclose(np.ravel(np.array(found, float)), np.ravel(expected), rtol=1e-9)

    empirical = soil.vario.estimate("zinc", bins=7, transform="log")
    model, target = empirical.vario.fit("spherical", fixed={"nugget": 0.1}), xv.grid(soil, shape=5)
    fitting = {"bins": 7, "transform": "log", "model": "spherical", "fixed": "nugget=0.1"}
    kriging = {"model": model, "transform": "log", "neighbors": 9}
    agree(run("estimate", bins=7, transform="log")["semivariance"], empirical.semivariance)
    stored = run("fit", **fitting)["model"]
    assert xv.model_from_json(json.dumps(stored)) == model
    kriged = run("krige", **fitting, shape=[5, 5], neighbors=9)
    agree(column(kriged, "zinc"), soil.vario.krige("zinc", target=target, **kriging).zinc)
    drawn = run("simulate", model=stored, transform="log", shape=5, neighbors=9, seed=3)
    agree(column(drawn, "zinc"), soil.vario.simulate("zinc", target=target, seed=3, **kriging).zinc)
    scores = soil.vario.cross_validate("zinc", **kriging).vario.summary()
    agree(run("validate", **fitting, neighbors=9)["scores"]["rmse"], scores.rmse)
    agree(
        column(run("interpolate", shape=5), "zinc"),
        soil.vario.interpolate("zinc", target=target).zinc,
    )
    agree(
        run("graph", max_lag=400)["layout_x"], soil.vario.pair_graph("zinc", max_lag=400).layout_x
    )
    found = run(
        "cluster", data="network.nc", variable="pm10", window=5, method="kmeans", clusters=2
    )
    clusters = network.vario.dispersion(window=5).vario.cluster_variograms("kmeans", clusters=2)
    agree(found["centroid"], clusters.centroid)
    text = 'format = 1\n[data]\npath = "soil.csv"\nvar = "zinc"\ntransform = "log"\n'
    text += "[estimate]\nbins = 7"
    agree(post(url, "job", {"job": text})["estimate"]["semivariance"], empirical.semivariance)


def test_inline_features_as_data_and_target(service):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    day = xv.datasets.sensor_network(30, 1).isel(time=0, drop=True).dropna("station")
    places = geopandas.points_from_xy(day.lon, day.lat)
    points = geopandas.GeoDataFrame({"pm10": day.pm10}, geometry=places, crs=4326)
    basin = geopandas.GeoDataFrame(geometry=[shapely.box(8, 50, 9, 51)], crs=4326)
    model = xv.Exponential(range=300, psill=30, nugget=2)
    inputs = {"data": points.to_json(), "target": basin.to_json(), "model": model.to_json()}
    answer = post(service[0], "krige", {name: json.loads(text) for name, text in inputs.items()})
    np.testing.assert_allclose(
        column(answer, "pm10"), xv.krige(points, model=model, target=basin).pm10
    )
    assert answer["features"][0]["geometry"]["type"] == "Polygon"


@pytest.mark.parametrize("more, name", [({}, "kriged.nc"), ({"format": "tif"}, "kriged.tif")])
def test_a_large_result_comes_as_a_link_with_its_record(service, tmp_path, more, name):
    answer = post(service[0], "krige", SOIL | {"shape": 120, "crs": "EPSG:32632"} | more)
    links = {each["title"]: each["href"] for each in answer["links"]}
    (tmp_path / name).write_bytes(requests.get(links[name]).content)
    stored = xr.load_dataset(tmp_path / name, engine="rasterio" if more else "netcdf4")
    assert "features" not in answer and stored.sizes["x"] == 120
    assert requests.get(links["record.json"]).json() == answer["record"]
    assert answer["record"]["job"]["data"]["path"] == "soil.csv"
    assert str(service[1].parent) not in json.dumps(answer)


def test_twenty_requests_at_once_each_get_their_own_answer(service):
    soil = xv.open_table(service[1] / "soil.csv")
    with ThreadPoolExecutor(20) as pool:
        found = pool.map(lambda n: post(service[0], "estimate", SOIL | {"bins": n}), range(2, 22))
    for bins, answer in enumerate(found, 2):
        expected = soil.vario.estimate("zinc", bins=bins).semivariance
        np.testing.assert_allclose(np.array(answer["semivariance"], float), expected)


def test_a_request_reads_nothing_outside_the_data_folder_and_chooses_no_output(service):
    url, folder = service
    outside = folder.parent / "outside.csv"
    (folder / "link.csv").symlink_to(outside)
    (folder / "store.zarr").mkdir(), (folder / "store.zarr" / "zarr.json").symlink_to(outside)
    names = ["../outside.csv", str(outside), "link.csv", "store.zarr", "../*.csv", "l*.csv", "a\0"]
    (folder / "grid.asc").touch()
    (folder / "grid.prj").symlink_to(outside)
    for name in [*names, "grid.asc"]:
        assert "data folder" in post(url, "estimate", SOIL | {"data": name}, 400)["description"]
    for inputs in ({"target": "link.csv"}, {"mean": "link.csv"}, {"drift": "../outside.csv"}):
        assert "data folder" in post(url, "krige", SOIL | inputs, 400)["description"]
    job = {"format": 1, "data": {"path": "soil.csv", "var": "zinc"}}
    for more, message in [
        ({"model": {"path": str(outside)}}, "data folder"),
        ({"krige": {"mean": {"path": "../outside.csv"}}}, "data folder"),
        ({"krige": {}, "target": {"mask": "../outside.csv"}}, "data folder"),
        ({"output": {"directory": "."}}, "stores the results"),
        ({"data": job["data"] | {"storage_options": {}}}, "storage_options"),
        ({"data": job["data"] | {"crs": "+init=grids:1"}}, "a code"),
    ]:
        assert message in post(url, "job", {"job": job | more}, 400)["description"]
    post(url, "estimate", SOIL | {"data": outside.as_uri()}, 403)
    post(url, "estimate", SOIL | {"data": f"{url}/processes"}, 403)
    post(url, "estimate", SOIL, 403, Origin="http://elsewhere.invalid")


@pytest.mark.parametrize(
    "inputs, message",
    [
        ({}, "needs the input 'data'"),
        (SOIL | {"variable": "gold"}, "'zinc'"),
        (SOIL | {"output": "a.nc"}, "no input 'output'"),
        (SOIL | {"neighbors": 0}, "at least 1"),
        (SOIL | {"model": "sphere"}, "Spherical"),
        ({"data": {"type": "Point"}}, "FeatureCollection"),
        ([1], "an object"),
    ],
    ids=range(7),
)
def test_a_bad_request_gets_its_cause(service, inputs, message):
    assert message.lower() in post(service[0], "krige", inputs, 400)["description"].lower()


def test_text_stays_text_in_pages(service):
    url, markup = service[0], "<b id=marked>"
    job = submit(url, "estimate", SOIL | {"variable": markup})
    until(job, lambda status: status["status"] == "failed")
    for page in (job, f"{url}/jobs"):
        text = requests.get(f"{page}?f=html").text
        assert markup not in text and "id=marked" in text
    assert requests.get(f"{job}/results?f=html").headers["Content-Type"] == "application/json"


def test_a_result_outlasts_a_restart_and_a_running_job_says_so(start):
    with start() as url:
        job = submit(url, "estimate", SOIL).removeprefix(url)
        until(url + job, lambda status: status["status"] == "successful")
        before = requests.get(f"{url}{job}/results").json()
        cut_off = submit(url, "simulate", SLOW).removeprefix(url)
    with start() as url:
        after = requests.get(f"{url}{job}/results").json()
        assert after["semivariance"] == before["semivariance"]
        assert requests.get(after["links"][0]["href"]).ok
        assert "again" in requests.get(url + cut_off).json()["message"]


def test_progress_dismissal_and_the_limits(start, tmp_path):
    limits = "--workers 1 --max-queued 1 --max-request-mb 0.1 --max-result-mb 900"
    with start(*limits.split()) as url:
        assert "0.1 MB" in post(url, "fit", SOIL | {"sheet": "x" * 200_000}, 413)["description"]
        for large in ({"shape": 100_000}, {"resolution": 0.01}):
            assert "900 MB" in post(url, "krige", SOIL | large, 413)["description"]
        running, waiting = submit(url, "simulate", SLOW), submit(url, "fit", SOIL)
        assert "1 queued" in post(url, "fit", SOIL, 429)["description"]
        until(running, lambda status: status["progress"] > 5)
        assert requests.get(f"{running}/results").status_code == 404
        assert requests.delete(running).json()["status"] == "dismissed"
        assert requests.get(running).status_code == 404
        assert not (tmp_path / "jobs" / running.rpartition("/")[2]).exists()
        until(waiting, lambda status: status["status"] == "successful")
    with start("--max-seconds", "0.5") as url:
        assert "0.5 s" in post(url, "simulate", SLOW, 408)["description"]


class Collection(BaseHTTPRequestHandler):
    """Two pages of features, and a redirect to itself under a name that is not listed."""

    def do_GET(self):
        self.server.asked.append(self.path)
        self.send_response(302 if self.path == "/moved" else 200)
        self.send_header("Location", f"http://localhost:{self.server.server_port}/unlisted")
        self.end_headers()
        features, first = self.server.features, self.path == "/items"
        page = {"type": "FeatureCollection", "features": features[:20] if first else features[20:]}
        self.wfile.write(
            json.dumps(page | {"links": [{"rel": "next", "href": "items?2"}] * first}).encode()
        )

    def log_message(self, *_):
        pass


def test_a_collection_from_a_listed_host_on_a_cluster(start, cluster_address):
    from distributed import Client, get_task_stream

    from xvario.service.catalogue import processes

    inputs = processes()["krige"].example
    with ThreadingHTTPServer(("127.0.0.1", 0), Collection) as source:
        source.asked, source.features = [], inputs["data"]["features"]
        threading.Thread(target=source.serve_forever, daemon=True).start()
        host = f"127.0.0.1:{source.server_port}"
        with start("--allow-host", host, "--scheduler", cluster_address) as url:
            with Client(cluster_address), get_task_stream() as stream:
                fetched = post(url, "krige", inputs | {"data": f"http://{host}/items"})
            assert fetched["features"] == post(url, "krige", inputs)["features"] and stream.data
            post(url, "krige", inputs | {"data": f"http://{host}/moved"}, 403)
        source.shutdown()
    assert source.asked == ["/items", "/items?2", "/moved"]


def test_the_processors_work_under_another_manager(service, tmp_path):
    from pygeoapi.process.manager.base import get_manager

    processor = {"name": "xvario.service.plugins.Processor", "process": "estimate"}
    processor |= {"data": str(service[1]), "jobs": str(tmp_path)}
    manager = get_manager({"resources": {"variogram": {"type": "process", "processor": processor}}})
    answer = manager.execute_process("variogram", SOIL)[2]
    assert answer["semivariance"] == post(service[0], "estimate", SOIL)["semivariance"]
