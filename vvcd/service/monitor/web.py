"""The read-only HTTP side. It has threads of its own, so no client can hold up control."""

import json
import socket
import socketserver
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

from vvcd.errors import InputError
from vvcd.escaping import to_json
from vvcd.service.host.logs import log
from vvcd.service.monitor.feeder_map import map_document, voltages_document
from vvcd.service.monitor.published import Published
from vvcd.site import Site

MAX_CLIENTS = 32  # one more ends the oldest, so idle clients cannot shut Prometheus out
CLIENT_S = 10  # for each read and write
STOP_POLL_S = 0.2  # how soon the server notices that it should stop

_TEXT = "text/plain; charset=utf-8"
_JSON = "application/json"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_FILES = {
    f"/{file.name}".removesuffix("page.html"): (file, f"{content_type}; charset=utf-8")
    for file in (files("vvcd.service.monitor") / "page").iterdir()
    if (content_type := _TYPES.get(file.name.rpartition(".")[2]))
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}


class WebServer(socketserver.ThreadingTCPServer):
    """Takes its port when it is made, and answers while `serving`."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 4 * MAX_CLIENTS
    published: Callable[[], Published]
    metrics: Callable[[], bytes]
    history: Callable[[], dict[str, Any]]

    def __init__(self, site: Site) -> None:
        host, port = site.http.address
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._clients: list[socket.socket] = []
        try:
            super().__init__((host, port), _Handler)
        except (OSError, TypeError, ValueError) as error:
            raise InputError(
                f"{site.path}: http: cannot listen on {site.http.listen}: "
                f"{getattr(error, 'strerror', error)}. Stop what uses that port, or choose another "
                'address as "listen" under [http].'
            ) from None

    @contextmanager
    def serving(
        self,
        published: Callable[[], Published],
        metrics: Callable[[], bytes],
        history: Callable[[], dict[str, Any]],
    ) -> Iterator[None]:
        self.published, self.metrics, self.history = published, metrics, history
        threading.Thread(target=self.serve_forever, args=(STOP_POLL_S,), daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()

    def process_request(self, request: Any, client_address: Any) -> None:
        self._clients = [client for client in self._clients if client.fileno() >= 0] + [request]
        if len(self._clients) > MAX_CLIENTS:
            with suppress(OSError):
                self._clients.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a client that hangs up is not news
            log.exception("An HTTP request failed.")

    def page(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        published = self.published()
        if path in _FILES:
            file, content_type = _FILES[path]
            return HTTPStatus.OK, content_type, file.read_bytes()
        if (document := self._document(path, published)) is not None:
            return HTTPStatus.OK, _JSON, document.encode()
        if path == "/metrics":
            return HTTPStatus.OK, "text/plain; version=0.0.4; charset=utf-8", self.metrics()
        if path == "/healthz" and published.stalled:
            return (
                HTTPStatus.SERVICE_UNAVAILABLE,
                _TEXT,
                f"{published.current().summary}\n".encode(),
            )
        if path == "/healthz":
            return HTTPStatus.OK, _TEXT, b"ok\n"
        return HTTPStatus.NOT_FOUND, _TEXT, b"Try /, /status.json, /metrics or /healthz.\n"

    def _document(self, path: str, published: Published) -> str | None:
        profile = published.current_profile()
        match path:
            case "/status" | "/status.json":
                return to_json(published.document())
            case "/profile.json":
                return to_json(
                    [(n.node, n.phase, round(n.distance_km, 3), round(n.pu, 5)) for n in profile]
                )
            case "/map.json":
                return _compact(map_document(profile))
            case "/voltages.json":
                return _compact(voltages_document(profile))
            case "/history.json":
                return to_json(self.history())
        return None


def _compact(plain: Any) -> str:
    """Quicker than `to_json`, for long lists that hold only JSON's own values."""
    return json.dumps(plain, separators=(",", ":"))


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = CLIENT_S

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        if self.command not in ("GET", "HEAD"):
            self._reply(HTTPStatus.METHOD_NOT_ALLOWED, _TEXT, b"HTTP is read-only here.\n")
            return False
        return True

    def do_GET(self) -> None:
        self._reply(*self.server.page(self.path.partition("?")[0]))

    do_HEAD = do_GET

    def _reply(self, status: HTTPStatus, content_type: str, body: bytes) -> None:
        self.send_response(status)
        headers = {"Content-Type": content_type, "Content-Length": str(len(body)), **_HEADERS}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "vvcd"

    def log_message(self, format: str, *args: Any) -> None:
        """A line for each scrape would bury the decisions."""
