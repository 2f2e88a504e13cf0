"""GET /live, /ready and /metrics."""

import contextlib
import importlib.util
import logging
import os
import re
import socket
import socketserver
import threading
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, Protocol

from pyxams.errors import UsageError
from pyxams.manager.monitoring.report import Report

logger = logging.getLogger("pyxams.metrics")

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+)):([0-9]{1,5})")
_TEXT = "text/plain; charset=utf-8"
_PROMETHEUS = "text/plain; version=0.0.4; charset=utf-8"
_NO_LIBRARY = "/metrics needs prometheus-client; install pyxams with the extra [prometheus]"


class Reporter(Protocol):
    def report(self, *, doubts: bool = False) -> Report: ...


def parse_address(text: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(text) if isinstance(text, str) else None
    if match is None or int(match[3]) > 65535:
        raise UsageError(f"expected HOST:PORT, as in 127.0.0.1:8080, or 0.0.0.0:8080 for every interface, not {text!r}")
    return match[1] or match[2], int(match[3])


@contextlib.contextmanager
def serving(address: str, reporter: Reporter) -> Iterator[int]:
    """Gives the port."""
    try:
        server = _Server(parse_address(address), reporter)
    except OSError as error:
        raise UsageError(f"cannot listen on {address}: {error.strerror or error}") from None
    if not server.has_metrics:
        logger.warning("%s", _NO_LIBRARY)
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], name="pyxams http", daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False
    # On Windows it would share a port that is in use.
    allow_reuse_address = os.name == "posix"
    request_queue_size = 64

    def __init__(self, address: tuple[str, int], reporter: Reporter) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.reporter = reporter
        self.has_metrics = importlib.util.find_spec("prometheus_client") is not None
        super().__init__(address, _Request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        logger.debug("a request from %s failed", client_address, exc_info=True)


class _Request(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10
    server_version, sys_version = "pyxams", ""
    error_content_type, error_message_format = _TEXT, "%(code)d\n"

    def do_GET(self) -> None:
        status, kind, body = self._answer(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Probes come every few seconds."""

    def _answer(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        reporter = self.server.reporter
        if path in ("/live", "/ready"):
            reasons = reporter.report().stuck if path == "/live" else reporter.report().unready
            body = "".join(f"{line}\n" for line in dict.fromkeys(reasons or ["ok"])).encode()
            return HTTPStatus.SERVICE_UNAVAILABLE if reasons else HTTPStatus.OK, _TEXT, body
        if path != "/metrics":
            return HTTPStatus.NOT_FOUND, _TEXT, b"there are /live, /ready and /metrics\n"
        if not self.server.has_metrics:
            return HTTPStatus.NOT_IMPLEMENTED, _TEXT, f"{_NO_LIBRARY}\n".encode()
        from pyxams.manager.monitoring.prometheus import as_text

        return HTTPStatus.OK, _PROMETHEUS, as_text(reporter.report(doubts=True))
