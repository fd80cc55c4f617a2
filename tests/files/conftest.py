"""Ways to hand a file to its reader: as content, or from a web server on loopback."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import xvario as xv


@pytest.fixture
def serve():
    """Start a server whose `answer(request)` gives status, body and headers. Return its URL."""
    pytest.importorskip("aiohttp")
    servers = []

    def start(answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                status, body, headers = answer(self)
                self.send_response(status)
                for name, value in {"Content-Length": len(body), **headers}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                if self.command == "GET":
                    self.wfile.write(body)

            do_HEAD = do_GET

            def log_message(self, *_):
                pass

        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        servers.append(server)
        return f"http://127.0.0.1:{server.server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def serve_folder(serve, tmp_path):
    """Serve `tmp_path` without ranges. `failures` maps the ending of a name to its status."""

    def start(failures=None, absent=404):
        def answer(request):
            path = tmp_path / request.path.partition("?")[0].lstrip("/")
            for ending, status in (failures or {}).items():
                if path.name.endswith(ending):
                    return status, b"", {}
            return (200, path.read_bytes(), {}) if path.is_file() else (absent, b"", {})

        return serve(answer)

    return start


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a table."""

    def read(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return xv.open_table(path, **options)

    return read
