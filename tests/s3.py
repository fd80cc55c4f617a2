"""A real S3 server on loopback, whose requests can be counted and made to fail."""

import logging
import threading
import uuid
from dataclasses import dataclass

import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

KEY, SECRET = "test-access-key", "test-secret-key"


class Server:
    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.writes, self.refuses = [], None
        self._moto = DomainDispatcherApplication(create_backend_app)
        self._http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.url = f"http://127.0.0.1:{self._http.server_port}"

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._http.shutdown()

    def _answer(self, request, respond):
        path = request["PATH_INFO"]
        if request["REQUEST_METHOD"] not in ("GET", "HEAD"):
            if self.refuses and self.refuses(path):
                request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
                respond("403 Forbidden", [("Content-Type", "application/xml")])
                return [b"<Error><Code>AccessDenied</Code><Message>Refused</Message></Error>"]
            self.writes.append(path)
        return self._moto(request, respond)

    def bucket(self):
        self.refuses, name = None, uuid.uuid4().hex
        options = {"endpoint_url": self.url, "key": KEY, "secret": SECRET}
        files = s3fs.S3FileSystem(**options, use_listings_cache=False)
        files.mkdir(name)
        self.writes.clear()
        return Bucket(self, f"s3://{name}", options, files)


@dataclass
class Bucket:
    server: Server
    url: str
    options: dict
    files: s3fs.S3FileSystem

    def fail_after(self, count):
        """Every request that writes, once so many more have succeeded."""
        limit = len(self.server.writes) + count
        self.server.refuses = lambda path: len(self.server.writes) >= limit

    def mend(self):
        self.server.refuses = None
