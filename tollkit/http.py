"""What both HTTP APIs share: limits on requests, JSON in and out, and errors as JSON."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import parse_qsl

from klein import Klein
from pydantic import BaseModel, ValidationError
from twisted.internet.defer import CancelledError, Deferred
from twisted.python.failure import Failure
from twisted.web import server
from werkzeug.exceptions import HTTPException

from tollkit.daemon import report
from tollkit.endpoints import Endpoint
from tollkit.problems import Problem
from tollkit.reactor import deferred, new_reactor, serving
from tollkit.validation import first_error

MAX_BODY_BYTES = 64 * 1024
IDLE_SECONDS = 60

ModelT = TypeVar("ModelT", bound=BaseModel)


class HttpError(Exception):
    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or {}


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)


def json_response(value: object, status: int = 200, **headers: str) -> Response:
    return Response(json.dumps(value).encode() + b"\n", "application/json", status, headers)


def html_response(html: str, status: int = 200, **headers: str) -> Response:
    return Response(html.encode(), "text/html; charset=utf-8", status, headers)


def redirect(location: str, **headers: str) -> Response:
    return Response(b"", "text/plain", 303, {"Location": location} | headers)


class Request(server.Request):
    """Refuses a large body as it arrives: Twisted would spool any amount to disk first."""

    channel: Any
    max_body_bytes = MAX_BODY_BYTES
    _received = 0
    _refused = False

    def gotLength(self, length: int | None) -> None:
        super().gotLength(0)  # type: ignore[no-untyped-call]
        if length is not None and length > self.max_body_bytes:
            self._refuse()

    def handleContentChunk(self, data: bytes) -> None:
        self._received += len(data)
        if self._received > self.max_body_bytes:
            self._refuse()
        if not self._refused:
            super().handleContentChunk(data)  # type: ignore[no-untyped-call]

    def requestReceived(self, command: bytes, path: bytes, version: bytes) -> None:
        if not self._refused:
            super().requestReceived(command, path, version)  # type: ignore[no-untyped-call]

    def _refuse(self) -> None:
        if self._refused:
            return
        self._refused = True
        reason = f"the body may have at most {self.max_body_bytes} bytes"
        body = json_response({"error": reason}).body
        transport = self.channel.transport
        transport.write(
            b"HTTP/1.1 413 Content Too Large\r\nConnection: close\r\n"
            b"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
        )
        # Closing while the client still sends would reset the connection and lose the answer.
        self.channel.dataReceived = lambda _: None
        self.channel.callLater(2, transport.abortConnection)

    @property
    def peer(self) -> str:
        return str(self.getClientAddress().host)  # type: ignore[no-untyped-call]

    @property
    def has_body(self) -> bool:
        return self._received > 0

    def header(self, name: str) -> str:
        return ", ".join(
            value.decode("latin-1")
            for value in self.requestHeaders.getRawHeaders(name.encode(), [])
        )

    @property
    def body(self) -> bytes:
        if self.content is None:
            return b""
        self.content.seek(0)
        return bytes(self.content.read())

    def json(self, model: type[ModelT]) -> ModelT:
        return _validated(lambda: model.model_validate_json(self.body))

    def form(self) -> dict[str, str]:
        return dict(parse_qsl(self.body.decode(errors="replace"), keep_blank_values=True))

    def parameter(self, name: str) -> str:
        values = (self.args or {}).get(name.encode(), [b""])
        return str(values[-1].decode(errors="replace"))

    def query(self, model: type[ModelT]) -> ModelT:
        given = {
            name.decode(errors="replace"): values[-1].decode(errors="replace")
            for name, values in (self.args or {}).items()
            if values[-1]
        }
        return _validated(lambda: model.model_validate(given))


def _validated(read: Callable[[], ModelT]) -> ModelT:
    try:
        return read()
    except ValidationError as error:
        raise HttpError(400, first_error(error)) from None


Handler = Callable[..., Awaitable[Response]]


class Api:
    """A Klein application whose handlers are coroutines that return a Response."""

    def __init__(
        self, headers: dict[str, str], guard: Callable[[Request], None] = lambda _: None
    ) -> None:
        self._headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"} | headers
        self._guard = guard
        self.routes: list[tuple[str, str]] = []
        self._app = Klein()
        self._app.handle_errors(self._unrouted)

    def add(self, method: str, path: str, handler: Handler) -> None:
        def route(request: Any, /, **arguments: str) -> Deferred[bytes]:
            responding = deferred(self._respond(handler, request, arguments))
            return responding.addCallback(self._send, request).addErrback(_abandoned)

        self.routes.append((method, path))
        self._app.route(path, methods=[method], endpoint=f"{method} {path}")(route)

    @contextmanager
    def serving(
        self, endpoint: Endpoint, requests: type[Request] = Request
    ) -> Iterator[Callable[["Api"], None]]:
        """Yields a function that puts another application in its place, on the same connections."""
        reactor = new_reactor()
        site = _Site(  # type: ignore[no-untyped-call]
            self._app.resource(),
            requests,
            timeout=IDLE_SECONDS,
            reactor=reactor,
            parsePOSTFormSubmission=False,
        )
        with serving(reactor, endpoint, site):
            yield lambda other: setattr(site, "resource", other._app.resource())

    async def _respond(
        self, handler: Handler, request: Request, arguments: dict[str, str]
    ) -> Response:
        try:
            self._guard(request)
            return await handler(request, **arguments)
        except HttpError as error:
            return json_response({"error": str(error)}, error.status, **error.headers)
        except Exception as error:
            report("answering an HTTP request", error)
            status = 503 if isinstance(error, Problem | OSError) else 500
            return json_response({"error": "a fault on our side; try again later"}, status)

    def _unrouted(self, request: Any, failure: Failure) -> bytes | None:
        error = failure.value
        if isinstance(error, CancelledError):
            return None  # the client has gone
        if isinstance(error, HTTPException) and error.code:
            return self._send(json_response({"error": error.name.lower()}, error.code), request)
        return self._send(json_response({"error": "the request is malformed"}, 400), request)

    def _send(self, response: Response, request: Any) -> bytes:
        request.setResponseCode(response.status)
        request.responseHeaders.removeHeader("Server")
        own = {"Content-Type": response.content_type, "Content-Length": str(len(response.body))}
        for name, value in (self._headers | own | response.headers).items():
            request.setHeader(name, value)
        return response.body


def _abandoned(failure: Failure) -> bytes:
    """Klein takes only Twisted's kind of cancellation for a client that has gone."""
    if isinstance(failure.value, asyncio.CancelledError):
        raise CancelledError
    failure.raiseException()


class _Site(server.Site):
    def log(self, request: object) -> None:
        """Keep no access log: the paths hold tokens."""
