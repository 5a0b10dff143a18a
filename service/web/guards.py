"""What every request passes first: its ID and log line, the key, its origin, and its size."""

import asyncio
import contextlib
import hmac
import ipaddress
import logging
import math
import re
import time
import uuid
from urllib.parse import quote

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from electrodes import MAX_UPLOAD_BYTES
from service.problems import Problem, ProblemError, problem, refuse
from service.settings import Settings
from service.web.context import Metrics

MAX_BODY_BYTES = 2 * 2**20

# For each route, or the end of its path: what to do with a body that is too large.
_UPLOADS = {
    "/v1/traps": "Export only a narrow box around the axis, or save it as a compressed .npz. Split "
    "a long trap into zones, and upload each under a name of its own.",
    "/v1/traps/picture": "Export only one chip's electrodes.",
    "/v1/step-responses": "Save fewer points, or split the record and send one edge.",
    "/v1/result-files": "Save fewer points, or split the record and send one edge.",
    "/v1/result-files/scan": "Save the scan without its images and other large datasets.",
}
_SPLITTING = {
    "/sweeps": "Split an axis, and send each part as a sweep of its own.",
    "/results": "Split the results, and send them in several requests.",
}
_OTHERWISE = (
    "Split off the bulky parts: upload a trap to /v1/traps and name it, and send an oscilloscope's "
    "trace to /v1/step-responses, which returns a short filter."
)
_DRAIN_S, _SILENCE_S = 600.0, 10.0  # for the rest of a refused body, and for each part of it

log = logging.getLogger("dxwave")

_READ_ONLY = ("GET", "HEAD", "OPTIONS")
_METHODS = (*_READ_ONLY, "POST", "PUT", "PATCH", "DELETE")
_REQUEST_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")


def problem_response(found: Problem, headers: dict[str, str] | None = None) -> Response:
    headers = {"Retry-After": "5", **(headers or {})} if found.status == 503 else headers
    return Response(found.model_dump_json(), found.status, headers, "application/problem+json")


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings, metrics: Metrics) -> None:
        self._app, self._settings, self._metrics = app, settings, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, headers, status = time.perf_counter(), Headers(scope=scope), 0
        given = headers.get("x-request-id", "")
        request_id = given if _REQUEST_ID.fullmatch(given) else uuid.uuid4().hex[:16]
        path, method = scope["path"].removeprefix(scope.get("root_path", "")), scope["method"]
        body = _Body(receive, headers)

        async def sending(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                own = [
                    (b"x-request-id", request_id.encode()),
                    (b"x-content-type-options", b"nosniff"),
                ]
                message["headers"] = [*message["headers"], *own]
            elif status >= 400 and body.is_pending and not message.get("more_body"):
                # Closing a socket with unread data resets it, and the client loses the answer.
                await send({**message, "more_body": True})
                await body.drain()
                message = {"type": "http.response.body"}
            await send(message)

        try:
            self._check_key(path, headers)
            if method not in _READ_ONLY:
                self._check_origin(headers)
                body.limit_for(path)
            await self._app(scope, body.receive, sending)
        except ProblemError as error:
            await problem_response(error.problem, error.headers)(scope, receive, sending)
        except Exception:
            log.exception("request %s failed", request_id)
            if not status:
                detail = f"The service failed. Its log has the details under {request_id}."
                await problem_response(problem(500, detail))(scope, receive, sending)
        seconds = time.perf_counter() - started
        route = getattr(scope.get("route"), "path", "other")
        self._metrics.requests.labels(
            method if method in _METHODS else "other", route, status
        ).observe(seconds)
        level = logging.DEBUG if path in ("/healthz", "/metrics") else logging.INFO
        log.log(
            level,
            "request %s: %s %s %d in %.1f ms",
            request_id,
            method,
            quote(path),
            status,
            1e3 * seconds,
        )

    def _check_key(self, path: str, headers: Headers) -> None:
        key = self._settings.api_key
        if key and path.startswith(("/v1", "/metrics")):
            scheme, _, given = headers.get("authorization", "").partition(" ")
            if (
                not hmac.compare_digest(given.strip().encode("latin-1"), key.encode())
                or scheme.lower() != "bearer"
            ):
                detail = "This service needs its key: send the header 'Authorization: Bearer KEY'."
                raise refuse(401, detail, {"WWW-Authenticate": "Bearer"})

    def _check_origin(self, headers: Headers) -> None:
        """Browsers name the page that sent a request; scripts send no origin."""
        origin, host = headers.get("origin"), headers.get("host", "")
        if origin is None and headers.get("sec-fetch-site") not in ("cross-site", "same-site"):
            return
        if (origin or "").lower().partition("://")[2] != host.lower() or not host:
            raise refuse(403, "A page from another origin may not change anything here.")
        # Any site can point its own name at this machine, and so pass for the same origin.
        name = re.sub(r":\d*$", "", host.lower()).strip("[]")
        if not (
            self._settings.api_key
            or is_address(name)
            or name in ("localhost", *self._settings.allowed_hosts)
        ):
            raise refuse(
                403,
                f"A page at {name[:64]!r} may not change anything here. If that is this service's "
                "name, pass it as --allowed-hosts.",
            )


def is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


class _Body:
    """A request's body as it arrives, whether its length is declared or it comes in chunks."""

    def __init__(self, receive: Receive, headers: Headers) -> None:
        declared = headers.get("content-length", "0")
        self._receive, self._declared = receive, int(declared) if declared.isdecimal() else 0
        self._room, self._refusal = math.inf, ""
        self.is_pending = self._declared > 0 or "transfer-encoding" in headers

    def limit_for(self, path: str) -> None:
        self._room = limit = MAX_UPLOAD_BYTES if path in _UPLOADS else MAX_BODY_BYTES
        remedies = (text for end, text in (_UPLOADS | _SPLITTING).items() if path.endswith(end))
        self._refusal = (
            f"The body is over the limit of {limit} bytes for this route. "
            f"{next(remedies, _OTHERWISE)}"
        )
        if self._declared > limit:
            raise refuse(413, self._refusal)

    async def receive(self) -> Message:
        message = await self._next()
        self._room -= len(message.get("body", b""))
        if self._room < 0:
            # The one error that FastAPI lets through a body's parser.
            raise HTTPException(413, self._refusal)
        return message

    async def drain(self) -> None:
        """Discard the rest, since many clients read no answer until they have sent it all."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_S):
                while self.is_pending:
                    async with asyncio.timeout(_SILENCE_S):
                        await self._next()

    async def _next(self) -> Message:
        message = await self._receive()
        self.is_pending = message.get("more_body", False)
        return message
