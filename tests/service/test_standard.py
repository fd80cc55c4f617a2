"""The documents, errors and inputs of OGC API - Processes, and the limits on memory."""

import base64
import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.service.conftest import prepare, serving
from tests.service.test_server import SLOW, SOIL, post, requests, submit, until
from xvario.service.catalogue import processes
from xvario.service.ledger import Ledger

ERRORS = "http://www.opengis.net/def/exceptions/ogcapi-processes-1/1.0"
RAIN = processes()["estimate"].example
FEATURES = RAIN["data"]["features"]
TABLE = "lon,lat,rain\n" + "".join(
    "{},{},{rain}\n".format(*feature["geometry"]["coordinates"], **feature["properties"])
    for feature in FEATURES
)


class Source(BaseHTTPRequestHandler):
    """Serves a table without a suffix, a word, and pages of two features with latitude first."""

    def do_GET(self):
        address = urlsplit(self.path)
        headers = {}
        if address.path == "/table":
            headers["Content-Type"] = "text/csv; charset=utf-8"
            body = TABLE
        elif address.path == "/word":
            body = "rain\n"
        else:
            start = int(parse_qs(address.query).get("offset", ["0"])[0])
            page = json.loads(json.dumps(FEATURES[start : start + 2]))
            for feature in page:
                feature["geometry"]["coordinates"].reverse()
            headers["Content-Crs"] = "<http://www.opengis.net/def/crs/EPSG/0/4326>"
            headers["Link"] = f'<items?offset={start + 2}>; rel="next"'
            body = json.dumps({"type": "FeatureCollection", "features": page})
        self.send_response(200)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def source():
    with ThreadingHTTPServer(("127.0.0.1", 0), Source) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    pytest.importorskip("pygeoapi")
    pytest.importorskip("waitress")
    return prepare(tmp_path_factory.mktemp("standard"))


@pytest.fixture(scope="module")
def url(folder, source):
    with serving(folder, "--allow-host", source) as url:
        yield url


def execute(url, headers=None, **members):
    body = {"inputs": SOIL, **members}
    return requests.post(f"{url}/processes/estimate/execution", json=body, headers=headers)


def test_only_what_is_served_is_claimed(url):
    classes = requests.get(f"{url}/conformance").json()["conformsTo"]
    claimed = {uri.rpartition("/")[2] for uri in classes if "ogcapi-processes" in uri}
    assert {"core", "dismiss", "job-list"} <= claimed and "callback" not in claimed
    assert "dismiss" in requests.get(f"{url}/processes/fit").json()["jobControlOptions"]


def test_errors_have_the_standards_types(url):
    absent = f"{url}/jobs/{'0' * 36}"
    for response, kind in [
        (requests.get(absent), "no-such-job"),
        (requests.get(f"{absent}/results"), "no-such-job"),
        (requests.delete(absent), "no-such-job"),
        (requests.get(f"{url}/processes/guess"), "no-such-process"),
        (requests.post(f"{url}/processes/guess/execution", json={}), "no-such-process"),
    ]:
        assert (response.status_code, response.json()["type"]) == (404, f"{ERRORS}/{kind}")
    assert requests.get(f"{url}/nowhere").json()["status"] == 404


def test_the_life_of_an_asynchronous_job(url):
    accepted = execute(url, {"Prefer": "handling=strict, Respond-Async"}, response="document")
    job = accepted.headers["Location"]
    assert (accepted.status_code, accepted.json()["processID"]) == (201, "estimate")
    assert None not in requests.get(job).json().values()
    until(job, lambda status: status["status"] == "successful")
    (result,) = requests.get(f"{job}/results").json().values()
    raw = execute(url)
    assert result["value"]["semivariance"] == raw.json()["semivariance"]
    assert requests.get(raw.links["monitor"]["url"]).json()["status"] == "successful"

    def is_listed(query):
        listed = requests.get(f"{url}/jobs?{query}").json()["jobs"]
        return any(job.endswith(status["jobID"]) for status in listed)

    assert is_listed("processID=fit,estimate&status=successful&datetime=2020-01-01T00:00:00Z/..")
    others = ["processID=fit", "status=failed", "minDuration=900", "datetime=../2020-01-01"]
    assert not any(map(is_listed, others))
    assert requests.get(f"{url}/jobs?status=asleep").status_code == 400
    dismissed = requests.delete(job)
    assert dismissed.headers["Content-Type"] == "application/json"
    assert {"type": "process", "status": "dismissed"}.items() <= dismissed.json().items()


@pytest.mark.parametrize(
    "outputs",
    [
        {"map": {}},
        {"result": {"transmissionMode": "reference"}},
        {"result": {"format": {"mediaType": "image/png"}}},
    ],
)
def test_an_output_that_is_not_offered_is_refused(url, outputs):
    assert execute(url, outputs=outputs).status_code == 400


def test_every_form_of_an_input_gives_the_same_variogram(url, source):
    encoded = base64.b64encode(TABLE.encode()).decode()
    expected = post(url, "estimate", RAIN)["semivariance"]
    for inputs in [
        {"data": {"value": RAIN["data"], "mediaType": "application/geo+json"}},
        {"data": {"href": f"http://{source}/items", "type": "application/geo+json"}},
        {"data": f"http://{source}/table", "variable": {"href": f"http://{source}/word"}},
        {"data": {"value": encoded, "mediaType": "text/csv", "encoding": "base64"}},
    ]:
        assert post(url, "estimate", RAIN | inputs)["semivariance"] == pytest.approx(expected)


def test_a_link_or_a_table_leads_nowhere_else(url, folder):
    outside = {"path": str(folder / "outside.csv")}
    post(url, "estimate", SOIL | {"variable": {"href": f"{url}/processes"}}, 403)
    post(url, "estimate", SOIL | {"data": {"href": f"{url}/processes", "type": "text/csv"}}, 403)
    for inputs in [
        {"mean": outside},
        {"drift": ["linear", outside]},
        {"window": {"radius": 900, "centers": outside}},
        {"bins": json.dumps(outside)},
    ]:
        assert "data folder" in post(url, "estimate", SOIL | inputs, 400)["description"]


@pytest.mark.parametrize("media_type", ["application/x-netcdf", "text/csv"])
def test_an_inline_file_is_never_binary(url, folder, media_type):
    encoded = base64.b64encode((folder / "data" / "network.nc").read_bytes()).decode()
    data = {"value": encoded, "mediaType": media_type, "encoding": "base64"}
    assert "inline file" in post(url, "estimate", {"data": data}, 400)["description"]


@pytest.mark.parametrize("depth", [100, 600, 5000])
def test_deep_nesting_is_a_bad_request(url, depth):
    nested = "[" * depth + "]" * depth
    job = json.dumps(f'{{"format": 1, "data": {{"path": {{"features": {nested}}}}}}}')
    for process, body in [
        ("estimate", f'{{"inputs": {{"data": {{"features": {nested}}}}}}}'),
        ("estimate", f'{{"inputs": {json.dumps(SOIL)}, "outputs": {nested}}}'),
        ("job", f'{{"inputs": {{"job": {job}}}}}'),
    ]:
        assert requests.post(f"{url}/processes/{process}/execution", body).status_code == 400


def test_small_requests_for_much_memory_are_refused_by_estimate(url, folder):
    rows = (f"{n % 150},{n // 150},{n % 7}\n" for n in range(20_000))
    (folder / "data" / "many.csv").write_text("x,y,zinc\n" + "".join(rows))
    for process, inputs, remedy in [
        ("simulate", {"modes": 2e9, "shape": 3}, "fewer modes"),
        ("estimate", {"bins": 100_000, "direction": list(range(180))}, "fewer bins"),
        ("graph", {"data": "many.csv", "sample": 20_000}, "smaller sample"),
    ]:
        refusal = post(url, process, SOIL | inputs, 413)["description"]
        assert "2500 MB" in refusal and remedy in refusal


def test_an_unlimited_value_in_a_job_is_recorded_as_json(url):
    job = 'format = 1\n[data]\npath = "soil.csv"\nvar = "zinc"\n[validate]\nlimits = [0, inf]'
    assert post(url, "job", {"job": job})["record"]["job"]["validate"]["limits"] == [0, None]


def test_a_second_service_has_its_own_memory_limit_and_leaves_other_jobs_alone(url, folder):
    with serving(folder, "--max-memory-mb", "20") as second:
        stopped = post(second, "estimate", SOIL, 413)["description"]
        assert "stopped at the memory limit, 20 MB" in stopped
        job = submit(url, "simulate", SLOW)
        assert requests.get(f"{job}/results").json()["type"] == f"{ERRORS}/result-not-ready"
        assert requests.get(job.replace(url, second)).json()["status"] in ("accepted", "running")
        assert requests.delete(job.replace(url, second)).status_code == 409
        assert requests.delete(job).ok


def test_a_status_is_stored_although_another_process_has_it_open(tmp_path, monkeypatch):
    """Windows refuses to replace a file that is open."""
    pytest.importorskip("filelock")
    name = "0" * 36
    ledger = Ledger(tmp_path)
    ledger.open(name, "fit", "raw")
    refusals = [PermissionError(), PermissionError()]
    replace = os.replace

    def refusing(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", refusing)
    ledger.close(name, 200, "Done")
    assert not refusals and ledger.status(name)["status"] == "successful"
