"""A small HTTP server on the service's event loop, held to a small share of its time."""

import asyncio
import contextlib
import json
import logging
import time
from collections.abc import Callable
from http import HTTPStatus
from importlib.resources import files
from typing import NamedTuple, Protocol
from urllib.parse import parse_qsl

import h11

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.records import SensorStatus, Trend
from lgcn_runtime.serve.web import metrics, views
from lgcn_runtime.serve.web.config import WebConfig

_log = logging.getLogger(__name__)

MAX_CONNECTIONS = 32
MAX_REQUEST_BYTES = 8192
REQUEST_SECONDS = 10.0  # from connecting to the last byte of the answer
_REST = 9  # after a piece of work the server rests this many times as long: a tenth of the time
_ASSETS = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
_HEADERS = (
    ("Connection", "close"),
    ("Cache-Control", "no-store"),
    ("Allow", "GET, HEAD"),
    ("X-Content-Type-Options", "nosniff"),
    ("Content-Security-Policy", "default-src 'self'; img-src data:; base-uri 'none'"),
)


class Watched(Protocol):
    """What the server asks of the device. None of it can change anything."""

    def statuses(self) -> dict[str, SensorStatus]: ...
    def problem(self) -> str: ...
    async def trend(self, sensor: str, seconds: float) -> Trend: ...


class _Answer(NamedTuple):
    body: bytes
    kind: str = "text/plain"
    status: HTTPStatus = HTTPStatus.OK


def _refusal(status: HTTPStatus, text: str = "") -> _Answer:
    return _Answer(f"{text or status.phrase}\n".encode(), status=status)


def _json(content: object) -> _Answer:
    return _Answer(json.dumps(content, separators=(",", ":")).encode(), "application/json")


class WebServer:
    def __init__(self, config: WebConfig, device: Watched) -> None:
        self._config, self._device = config, device
        folder = files(__package__) / "page"
        self._assets = {
            path: _Answer((folder / name).read_bytes(), kind)
            for path, (name, kind) in _ASSETS.items()
        }
        self._server: asyncio.Server | None = None
        self._clients: dict[asyncio.Task[None], asyncio.StreamWriter] = {}  # oldest first
        self._turn, self._trend_turn = asyncio.Lock(), asyncio.Lock()
        self._rested_at = 0.0

    async def start(self) -> None:
        host, port = self._config.host, self._config.port
        try:
            self._server = await asyncio.start_server(
                self._accept, host, port, limit=MAX_REQUEST_BYTES, backlog=MAX_CONNECTIONS
            )
        except OSError as error:
            raise OperationError(
                f"cannot serve the status page on {host}:{port} ({error.strerror}); "
                "choose another address in web.listen"
            ) from None

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        clients = list(self._clients)
        for task in clients:
            self._drop(task)
        await asyncio.gather(*clients, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= MAX_CONNECTIONS:
            # The oldest goes, not the newest, so that idle sockets cannot shut out a probe.
            self._drop(next(iter(self._clients)))
        self._clients[asyncio.create_task(self._serve(reader, writer))] = writer

    def _drop(self, task: asyncio.Task[None]) -> None:
        task.cancel()
        self._clients.pop(task).transport.abort()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with contextlib.suppress(OSError):  # the client left, or took too long
                async with asyncio.timeout(REQUEST_SECONDS):
                    await self._exchange(reader, writer)
                    writer.close()
                    await writer.wait_closed()
        finally:
            if (task := asyncio.current_task()) in self._clients:
                self._clients.pop(task).transport.abort()

    async def _exchange(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        http = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_REQUEST_BYTES - 1)
        head_only, left = False, MAX_REQUEST_BYTES
        try:
            while (request := http.next_event()) is h11.NEED_DATA:
                http.receive_data(data := await reader.read(left))
                left -= len(data)
        except h11.RemoteProtocolError as error:
            answer = _refusal(HTTPStatus(error.error_status_hint))
        else:
            if not isinstance(request, h11.Request):
                return
            head_only = request.method == b"HEAD"
            answer = await self._answer(request)
        headers = [
            ("Content-Type", f"{answer.kind}; charset=utf-8"),
            ("Content-Length", str(len(answer.body))),
            *_HEADERS,
        ]
        status = answer.status
        head = http.send(h11.Response(status_code=status, reason=status.phrase, headers=headers))
        writer.write(head if head_only else head + answer.body)

    async def _answer(self, request: h11.Request) -> _Answer:
        if request.method not in (b"GET", b"HEAD"):
            return _refusal(HTTPStatus.METHOD_NOT_ALLOWED, "this server is read-only")
        path, _, query = request.target.decode().partition("?")
        try:
            return await self._route(path, dict(parse_qsl(query)))
        except InputError as error:
            return _refusal(HTTPStatus.BAD_REQUEST, str(error))
        except OperationError as error:
            return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        except Exception:  # whatever goes wrong with a page, the sensor must go on
            _log.exception("the status page failed")
            return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR)

    async def _route(self, path: str, query: dict[str, str]) -> _Answer:
        device, sensor = self._device, query.get("sensor", "")
        if path == "/healthz":
            problem = device.problem()
            if problem:
                return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, problem)
            # Still 200: a probe would restart the service, and that mends none of these.
            return _Answer("\n".join(["ok", *views.needs_attention(self._now()), ""]).encode())
        if path == "/metrics":
            kind = "text/plain; version=0.0.4"
            return await self._paced(
                lambda: _Answer(metrics.render(self._now(), device.problem()), kind)
            )
        if path == "/status.json":
            return await self._paced(
                lambda: _json(views.overview(self._now(), sensor, device.problem()))
            )
        if path == "/trend.json":
            seconds = views.span_seconds(query.get("span", ""))
            async with self._trend_turn:  # the device's worker has lab results to learn from too
                trend = await device.trend(sensor, seconds)
                return await self._paced(lambda: _json(views.trend(trend)))
        return self._assets.get(path) or _refusal(HTTPStatus.NOT_FOUND)

    def _now(self) -> list[SensorStatus]:
        return [views.if_fresh(status, time.time()) for status in self._device.statuses().values()]

    async def _paced(self, work: Callable[[], _Answer]) -> _Answer:
        """However many ask, scans find the loop free nine tenths of the time."""
        async with self._turn:
            await asyncio.sleep(self._rested_at - time.monotonic())
            began = time.thread_time()
            answer = work()
            self._rested_at = time.monotonic() + _REST * (time.thread_time() - began)
            return answer
