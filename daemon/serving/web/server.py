"""The HTTP server: its routes, and its start and stop."""

import json
import logging
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from functools import partial

import structlog
from aiohttp import web

from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.web import connection
from slurryd.daemon.serving.web.allowance import REQUESTS_PER_S, Allowance
from slurryd.daemon.serving.web.cache import CachedBody
from slurryd.daemon.serving.web.health import Health
from slurryd.daemon.serving.web.history import History
from slurryd.daemon.serving.web.metrics import CONTENT_TYPE, Metrics
from slurryd.daemon.serving.web.page import document, view
from slurryd.drivers.listener import Listener

log = structlog.get_logger()
_JSON = "application/json; charset=utf-8"
_LINES = "application/x-ndjson"
_HTML = "text/html; charset=utf-8"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Content-Type": "text/plain; charset=utf-8",
    "Referrer-Policy": "no-referrer",
    "Server": "slurryd",
    "X-Content-Type-Options": "nosniff",
}


def _reply(status: int, body: str | bytes, headers: dict[str, str] | None = None) -> web.Response:
    content = f"{body}\n".encode() if isinstance(body, str) else body
    response = web.Response(status=status, body=content, headers=_HEADERS | (headers or {}))
    response.force_close()
    return response


class _Site:
    def __init__(self, board: DaemonStatus) -> None:
        self._board, self._allowance = board, Allowance()
        self._health = health = Health(board)
        self.metrics = Metrics(board, health)
        history = History()
        self.listeners = [health.record, self.metrics.record, history.record]
        self._page, policy = document()
        self._page_headers = {"Content-Type": _HTML, "Content-Security-Policy": policy}
        self._bodies = {
            "/metrics": (CachedBody(board, health, self.metrics.render), CONTENT_TYPE),
            "/status": (CachedBody(board, health, self._status), _JSON),
            "/view": (CachedBody(board, health, partial(view, board, health, history)), _LINES),
        }

    def _status(self) -> Iterator[bytes]:
        yield json.dumps(self._board.as_json()).encode()

    async def handle(self, request: web.BaseRequest) -> web.Response:
        # With the program's name, a scrape is told apart from a runaway script on the same host.
        client = hash((request.remote, request.headers.get("User-Agent"), request.path))
        if not self._allowance.take(client, time.monotonic()):
            self.metrics.refused.inc()
            return _reply(429, f"over {REQUESTS_PER_S} requests a second", {"Retry-After": "1"})
        if request.method not in ("GET", "HEAD"):
            return _reply(405, "slurryd's HTTP is read-only", {"Allow": "GET, HEAD"})
        if request.path == "/":
            return _reply(200, self._page, self._page_headers)
        if request.path == "/healthz":
            trouble = self._health.trouble()
            return _reply(503 if trouble else 200, trouble or "ok")
        if request.path in self._bodies:
            return await self._rendered(request.path)
        return _reply(404, "not found: try /, /status, /metrics or /healthz")

    async def _rendered(self, path: str) -> web.Response:
        (cached, content_type), troubles = self._bodies[path], self._board.troubles
        try:
            body = await cached.get()
        except Exception as error:
            if ("task_failed", path) not in troubles:
                log.exception("rendering failed", route=path)
            troubles["task_failed", path] = f"{path} failed: {error!r}"
            return _reply(500, "this could not be rendered: read slurryd's log")
        troubles.pop(("task_failed", path), None)
        return _reply(200, body, {"Content-Type": content_type})


@asynccontextmanager
async def serve_http(board: DaemonStatus) -> AsyncIterator[None]:
    """Listen at `http` of the settings, and set `board.url`."""
    site, http = _Site(board), board.settings.http
    server = web.Server(
        site.handle,
        access_log=None,
        # aiohttp logs a traceback for each malformed request, which would let clients fill the log.
        logger=logging.Logger(__name__, logging.CRITICAL),
        lingering_time=0,
        max_field_size=connection.MAX_HEADER_BYTES,
    )
    host = f"[{http.host}]" if ":" in http.host else http.host
    serve = partial(connection.serve_client, server, site.metrics.refused.inc)
    try:
        listener = Listener("http", http.host, http.port, serve, connection.LIMITS)
    except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded
        raise InputError(f"http: cannot listen on {host}:{http.port}: {error}") from None
    board.url = f"http://{host}:{listener.port}/"
    board.listeners.extend(site.listeners)
    try:
        yield
    finally:
        for record in site.listeners:
            board.listeners.remove(record)
        await listener.close()
        await server.shutdown(1)
