"""Starting pygeoapi with our processes, behind waitress."""

import dataclasses
import ipaddress
import json
import os
import signal
import socket
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import click

from xvario.runtime.errors import require
from xvario.runtime.types import Attrs
from xvario.service.catalogue import processes
from xvario.service.queue import JobQueue
from xvario.service.settings import Settings

if TYPE_CHECKING:
    from flask import Flask

_PLUGINS = "xvario.service.plugins"

# Each synchronous job holds a thread and a connection. These are for all other requests.
_SPARE_THREADS = 8
_SPARE_CONNECTIONS = 100
# waitress cuts off a body above its limit without a reason, so ours must come well before it.
_LEAST_BODY_LIMIT = 100e6


def serve(settings: Settings, host: str, port: int, url: str | None) -> None:
    """Serve until the process is stopped. `url` is the address that clients see."""
    waitress = require("waitress", "service")
    require("pygeoapi", "service")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, port), family=family)
    bound_address, port = listener.getsockname()[:2]
    address = ipaddress.ip_address(bound_address)
    url = (url or _url(socket.gethostname() if address.is_unspecified else host, port)).rstrip("/")

    app, queue = _application(dataclasses.replace(settings, files_url=f"{url}/files"), url)
    if address.is_loopback:
        # Or any web page could reach it, under a name of its own that it points here.
        own_names = ["localhost", "127.0.0.1", "[::1]", host, urlsplit(url).hostname]
        app.config["TRUSTED_HOSTS"] = own_names
    else:
        click.echo("Warning: the service has no login. Put it behind a proxy.", err=True)
    click.echo(f"Serving {settings.data} at {url}\nJobs are kept in {settings.jobs}")

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    limits = settings.limits
    try:
        waitress.serve(
            app,
            sockets=[listener],
            ident="xvario",
            threads=limits.most_jobs + _SPARE_THREADS,
            connection_limit=4 * limits.most_jobs + _SPARE_CONNECTIONS,
            max_request_body_size=int(max(4 * limits.max_request_mb * 1e6, _LEAST_BODY_LIMIT)),
        )
    finally:
        queue.stop()


def _url(host: str, port: int) -> str:
    is_ipv6 = ":" in host
    return f"http://[{host}]:{port}" if is_ipv6 else f"http://{host}:{port}"


def _application(settings: Settings, url: str) -> tuple["Flask", JobQueue]:
    """Build pygeoapi's application, which reads its two files as it is imported, and extend it."""
    from pygeoapi.api import processes as pygeoapi_processes
    from pygeoapi.openapi import get_oas

    from xvario.service import routes

    # pygeoapi has no setting for these. It claims callbacks, and leaves out dismissal.
    pygeoapi_processes.CONFORMANCE_CLASSES = routes.CONFORMANCE_CLASSES
    configuration = _configuration(settings, url)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "config").write_text(json.dumps(configuration))
        Path(folder, "openapi").write_text(json.dumps(get_oas(configuration), default=str))
        os.environ["PYGEOAPI_CONFIG"] = f"{folder}/config"
        os.environ["PYGEOAPI_OPENAPI"] = f"{folder}/openapi"
        from pygeoapi.flask_app import APP, api_
    queue = api_.manager.queue
    routes.Routes(queue, url).add_to(APP)
    return APP, queue


def _configuration(settings: Settings, url: str) -> Attrs:
    """Write pygeoapi's configuration. The manager gets the settings as `Settings.of` reads them."""
    limits = dataclasses.asdict(settings.limits)
    manager = {
        "name": f"{_PLUGINS}.Manager",
        "data": str(settings.data),
        "jobs": str(settings.jobs),
        "hosts": list(settings.hosts),
        "scheduler": settings.scheduler,
        "files_url": settings.files_url,
        **limits,
    }
    stated_limits = ", ".join(f"{name} {value:g}" for name, value in limits.items())
    return {
        "server": {
            "url": url,
            "mimetype": "application/json; charset=UTF-8",
            "encoding": "utf-8",
            "languages": ["en-US"],
            "limits": {"default_items": 100, "max_items": 1000},
            "map": {"url": "", "attribution": ""},
            "manager": manager,
        },
        "logging": {"level": "CRITICAL"},
        "metadata": {
            "identification": {
                "title": "xvario",
                "description": f"Variograms, kriging and simulation. Limits: {stated_limits}.",
                "keywords": ["geostatistics"],
                "url": url,
                "terms_of_service": "",
            },
            "license": {"name": "", "url": url},
            "provider": {"name": "xvario", "url": url},
            "contact": {"name": ""},
        },
        "resources": {
            name: {
                "type": "process",
                "processor": {"name": f"{_PLUGINS}.Processor", "process": name},
            }
            for name in processes()
        },
    }
