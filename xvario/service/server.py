"""pygeoapi with our processes, behind waitress, and the few routes and checks that it lacks."""

import dataclasses
import ipaddress
import json
import os
import signal
import socket
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

import click

from xvario.runtime.errors import require
from xvario.runtime.types import Attrs, Foreign
from xvario.service.answers import media_type
from xvario.service.catalogue import processes
from xvario.service.queue import UNFINISHED, JobQueue
from xvario.service.settings import RefusalError, Settings

_PLUGINS = "xvario.service.plugins"


def serve(settings: Settings, host: str, port: int, url: str | None) -> None:
    waitress, _ = require("waitress", "service"), require("pygeoapi", "service")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener, limits = socket.create_server((host, port), family=family), settings.limits
    address, port = listener.getsockname()[:2]
    is_local = ipaddress.ip_address(address).is_loopback
    name = socket.gethostname() if ipaddress.ip_address(address).is_unspecified else host
    url = (url or f"http://{f'[{name}]' if ':' in name else name}:{port}").rstrip("/")
    app, queue = _application(dataclasses.replace(settings, files_url=f"{url}/files"), url)
    if is_local:  # or any web page could reach it, under a name of its own that it points here
        app.config["TRUSTED_HOSTS"] = [
            "localhost",
            "127.0.0.1",
            "[::1]",
            host,
            urlsplit(url).hostname,
        ]
    else:
        click.echo("Warning: the service has no login. Put it behind a proxy.", err=True)
    click.echo(f"Serving {settings.data} at {url}\nJobs are kept in {settings.jobs}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        waitress.serve(
            app, sockets=[listener], threads=limits.workers + limits.max_queued + 8, ident="xvario",
            max_request_body_size=int(max(4e6 * limits.max_request_mb, 1e8)),
            connection_limit=4 * (limits.workers + limits.max_queued) + 100,
        )  # fmt: skip
    finally:
        queue.stop()


def _configuration(settings: Settings, url: str) -> Attrs:
    limits, processor = dataclasses.asdict(settings.limits), f"{_PLUGINS}.Processor"
    own: Attrs = {
        "data": str(settings.data),
        "jobs": str(settings.jobs),
        "hosts": list(settings.hosts),
    }
    own |= {"scheduler": settings.scheduler, "files_url": settings.files_url, **limits}
    stated = ", ".join(f"{name} {value:g}" for name, value in limits.items())
    return {
        "server": {
            "url": url, "mimetype": "application/json; charset=UTF-8", "encoding": "utf-8",
            "languages": ["en-US"], "limits": {"default_items": 100, "max_items": 1000},
            "map": {"url": "", "attribution": ""},
            "manager": {"name": f"{_PLUGINS}.Manager", **own},
        },
        "logging": {"level": "CRITICAL"},
        "metadata": {
            "identification": {
                "title": "xvario", "keywords": ["geostatistics"], "url": url,
                "terms_of_service": "",
                "description": f"Variograms, kriging and simulation. Limits: {stated}.",
            },
            "license": {"name": "", "url": url},
            "provider": {"name": "xvario", "url": url},
            "contact": {"name": ""},
        },
        "resources": {
            name: {"type": "process", "processor": {"name": processor, "process": name}}
            for name in processes()
        },
    }  # fmt: skip


def _application(settings: Settings, url: str) -> tuple[Foreign, JobQueue]:
    """pygeoapi reads its two files as it is imported."""
    from pygeoapi.openapi import get_oas

    configuration = _configuration(settings, url)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config").write_text(json.dumps(configuration))
        Path(folder, "openapi").write_text(json.dumps(get_oas(configuration), default=str))
        os.environ |= {
            "PYGEOAPI_CONFIG": f"{folder}/config",
            "PYGEOAPI_OPENAPI": f"{folder}/openapi",
        }
        from pygeoapi.flask_app import APP, api_
    _extend(APP, api_.manager.queue, url)
    return APP, api_.manager.queue


def _extend(app: Foreign, queue: JobQueue, url: str) -> None:
    import flask

    limit = queue.settings.limits.max_request_mb

    def check_request() -> None:
        request = flask.request
        if (request.content_length or 0) > limit * 1e6:
            raise RefusalError(f"The request is over the request size limit, {limit:g} MB.", 413)
        if request.method != "POST":
            return
        if (origin := request.origin) and urlsplit(origin).netloc not in (
            request.host,
            urlsplit(url).netloc,
        ):
            raise RefusalError("Pages of other sites cannot start jobs.", 403)
        try:
            body = json.loads(request.get_data())
        except (ValueError, RecursionError) as error:
            raise RefusalError(f"The request is not JSON: {error}") from None
        if not isinstance(body, dict) or "subscriber" in body:
            raise RefusalError("The request must be an object with inputs, and no subscriber.")
        if body.get("response", "raw") not in ("raw", "document"):
            raise RefusalError("response must be raw or document.")

    def results(job_id: str) -> Foreign:
        """Always JSON. pygeoapi's page would take a result's text for HTML."""
        status = queue.status(job_id)
        if status is None or status["status"] in UNFINISHED:
            raise RefusalError("The job has not ended." if status else "There is no such job.", 404)
        return flask.jsonify(queue.wait(job_id))

    def file(job_id: str, name: str) -> Foreign:
        status, folder = queue.status(job_id), queue.folder(job_id)
        if not (folder and status and status["status"] == "successful"):
            raise RefusalError("There is no such result.", 404)
        kind = media_type(name)
        return flask.send_from_directory(
            folder / "results", name, mimetype=kind, as_attachment=True
        )

    def refuse(error: RefusalError) -> Foreign:
        code = "NotFound" if error.status == 404 else "InvalidParameterValue"
        return flask.jsonify(code=code, type=code, description=str(error)), error.status

    def finish(response: Foreign) -> Foreign:
        response.headers["X-Content-Type-Options"] = "nosniff"
        if response.status_code == 201:  # pygeoapi sends an empty document
            name = response.headers["Location"].rpartition("/")[2]
            response.data = json.dumps({"type": "process", "jobID": name, "status": "accepted"})
        return response

    app.before_request(check_request)
    app.after_request(finish)
    app.register_error_handler(RefusalError, refuse)
    app.view_functions["pygeoapi.get_job_result"] = results
    app.add_url_rule("/files/<job_id>/results/<name>", view_func=file)
