"""What we add to pygeoapi's application: checks of each request, links to files, and the parts of
OGC API - Processes - Part 1: Core (OGC 18-062r2) in which its answers differ from the standard.
"""

import json
from dataclasses import dataclass
from http import HTTPStatus
from urllib.parse import urlsplit

import flask
from werkzeug.datastructures import Headers
from werkzeug.exceptions import HTTPException

from xvario.runtime.errors import listing
from xvario.runtime.types import Attrs
from xvario.service.answers import JSON, as_response, media_type
from xvario.service.catalogue import processes
from xvario.service.ledger import UNFINISHED
from xvario.service.plugins import JOB_CONTROL
from xvario.service.queue import JobQueue
from xvario.service.refusals import RefusalError, check_nesting, no_such_job, too_large

CONFORMANCE_CLASSES = [
    f"http://www.opengis.net/spec/ogcapi-processes-1/1.0/conf/{name}"
    for name in ("core", "ogc-process-description", "json", "oas30", "job-list", "dismiss")
]


@dataclass(frozen=True)
class Routes:
    """The additions for a service that has this queue, and that clients see at `url`."""

    queue: JobQueue
    url: str

    def add_to(self, app: flask.Flask) -> None:
        app.before_request(self._before_request)
        app.after_request(self._after_request)
        app.register_error_handler(RefusalError, _refuse)
        app.register_error_handler(HTTPException, _refuse_as_flask_would)
        app.view_functions["pygeoapi.get_job_result"] = self._results
        app.add_url_rule("/files/<job_id>/results/<name>", "file", self._file)

    def _before_request(self) -> flask.Response | None:
        """Refuse a request that cannot succeed, and answer a dismissal."""
        request = flask.request
        limit = self.queue.settings.limits.max_request_mb
        if (request.content_length or 0) > limit * 1e6:
            raise too_large(f"The request is over the request size limit, {limit:g} MB.")
        named = request.view_args or {}
        if "process_id" in named and named["process_id"] not in processes():
            raise RefusalError(
                f"There is no such process. Choose from {listing(processes())}.",
                HTTPStatus.NOT_FOUND,
                "no-such-process",
            )
        if "job_id" in named:
            status = self._status(named["job_id"])
            if request.method == "DELETE":
                return self._dismiss(status)
        if request.method == "POST" and "process_id" in named:
            self._check_origin()
            _check_execution(request.get_data())
            if _prefers_async(request.headers.get("Prefer", "")):
                request.environ["HTTP_PREFER"] = "respond-async"  # all that pygeoapi understands
        return None

    def _check_origin(self) -> None:
        origin = flask.request.origin
        if origin and urlsplit(origin).netloc not in (
            flask.request.host,
            urlsplit(self.url).netloc,
        ):
            raise RefusalError("Pages of other sites cannot start jobs.", HTTPStatus.FORBIDDEN)

    def _status(self, job_id: str) -> Attrs:
        status = self.queue.ledger.status(job_id)
        if status is None:
            raise no_such_job()
        return status

    def _results(self, job_id: str) -> flask.Response:
        """Answer in JSON always, because pygeoapi's page would take a result's text for HTML."""
        status = self._status(job_id)
        if status["status"] in UNFINISHED:
            raise RefusalError("The job has not ended.", HTTPStatus.NOT_FOUND, "result-not-ready")
        return flask.jsonify(as_response(self.queue.wait(job_id), status.get("response", "raw")))

    def _dismiss(self, status: Attrs) -> flask.Response:
        if not self.queue.dismiss(status["identifier"]):
            raise no_such_job()
        return flask.jsonify(
            type="process",
            processID=status["process_id"],
            jobID=status["identifier"],
            status="dismissed",
            message="Job dismissed",
            links=[{"href": f"{self.url}/jobs", "rel": "up", "type": JSON}],
        )

    def _file(self, job_id: str, name: str) -> flask.Response:
        if self._status(job_id)["status"] != "successful":
            raise RefusalError("There is no such result.", HTTPStatus.NOT_FOUND)
        folder = self.queue.settings.jobs / job_id / "results"
        return flask.send_from_directory(
            folder, name, mimetype=media_type(name), as_attachment=True
        )

    def _after_request(self, response: flask.Response) -> flask.Response:
        """Complete pygeoapi's answers to what the standard asks for."""
        request = flask.request
        response.headers = Headers(response.headers)  # pygeoapi leaves a plain dictionary there
        response.headers["X-Content-Type-Options"] = "nosniff"
        if response.status_code >= HTTPStatus.MULTIPLE_CHOICES:
            return response
        if request.method == "POST" and response.location:
            self._complete_execution(response)
        elif request.method == "GET" and response.is_json:
            if request.endpoint == "pygeoapi.get_jobs":
                response.data = json.dumps(_completed_jobs(response.get_json()))
            elif request.endpoint == "pygeoapi.get_processes":
                response.data = json.dumps(_completed_processes(response.get_json()))
        return response

    def _complete_execution(self, response: flask.Response) -> None:
        """Link an execution to its job, and give an accepted one its status document."""
        job_url = str(response.location)
        response.headers["Link"] = f'<{job_url}>; rel="monitor"; type="{JSON}"'
        if response.status_code == HTTPStatus.CREATED:
            status = {
                "type": "process",
                "processID": (flask.request.view_args or {})["process_id"],
                "jobID": job_url.rpartition("/")[2],
                "status": "accepted",
                "links": [{"href": job_url, "rel": "monitor", "type": JSON}],
            }
            response.data = json.dumps(status)
            response.content_type = JSON


def _check_execution(body: bytes) -> None:
    """Refuse an execution request whose members, other than its inputs, cannot be honoured."""
    try:
        request = json.loads(body)
    except RecursionError:
        raise RefusalError("The request is nested too deeply.") from None
    except ValueError as error:
        raise RefusalError(f"The request is not JSON: {error}") from None
    check_nesting(request)
    if not isinstance(request, dict):
        raise RefusalError("The request must be an object with inputs.")
    if "subscriber" in request:
        raise RefusalError("This service calls no subscriber back. Ask for the job's status.")
    if request.get("response", "raw") not in ("raw", "document"):
        raise RefusalError("response must be raw or document.")
    _check_outputs(request.get("outputs") or {})


def _check_outputs(outputs: object) -> None:
    if not isinstance(outputs, dict) or set(outputs) - {"result"}:
        raise RefusalError("outputs must be an object, and the only output is 'result'.")
    wishes = outputs.get("result") or {}
    if not isinstance(wishes, dict):
        raise RefusalError("The output 'result' must be described by an object.")
    if wishes.get("transmissionMode", "value") != "value":
        raise RefusalError("The result is transmitted by value. It holds links to its files.")
    wanted_format = wishes.get("format") or {}
    if not isinstance(wanted_format, dict) or "json" not in str(
        wanted_format.get("mediaType", JSON)
    ):
        raise RefusalError("The result is JSON. For a map in another format, use the input format.")


def _prefers_async(header: str) -> bool:
    """Look for respond-async among the preferences of a Prefer header (RFC 7240)."""
    preferences = [text.partition(";")[0].strip().lower() for text in header.split(",")]
    return "respond-async" in preferences


def _completed_jobs(document: Attrs) -> Attrs:
    """Leave out of each status what is not known yet, since the standard allows no nulls there."""
    for status in document.get("jobs", [document]):
        for key in [key for key, value in status.items() if value is None]:
            del status[key]
        if status["status"] == "accepted":
            del status["started"]
    return document


def _completed_processes(document: Attrs) -> Attrs:
    """Restore the option to dismiss, which pygeoapi takes out of each description."""
    for process in document.get("processes", [document]):
        process["jobControlOptions"] = JOB_CONTROL
    return document


def _refuse(refusal: RefusalError) -> tuple[flask.Response, int]:
    return flask.jsonify(refusal.document()), refusal.status


def _refuse_as_flask_would(error: HTTPException) -> tuple[flask.Response, int]:
    """Answer an unknown address or method with the standard's exception, and not with a page."""
    response, status = _refuse(RefusalError(str(error.description), error.code or 500))
    allowed = dict(error.get_headers()).get("Allow")
    if allowed:
        response.headers["Allow"] = allowed
    return response, status
