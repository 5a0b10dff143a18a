"""What every request passes first: its ID and log line, the key, its origin, and its size."""

import hmac
import ipaddress
import logging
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
from service.web.metrics import Metrics

MAX_BODY_BYTES = 2 * 2**20
_UPLOADS = ("/v1/traps", "/v1/traps/picture", "/v1/step-responses")

log = logging.getLogger("dxwave")

_READ_ONLY = ("GET", "HEAD", "OPTIONS")
_METHODS = (*_READ_ONLY, "POST", "PATCH", "DELETE")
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

        async def sending(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                own = [
                    (b"x-request-id", request_id.encode()),
                    (b"x-content-type-options", b"nosniff"),
                ]
                message["headers"] = [*message["headers"], *own]
            await send(message)

        try:
            self._check_key(path, headers)
            if method not in _READ_ONLY:
                self._check_origin(headers)
                receive = _limited(
                    receive, headers, MAX_UPLOAD_BYTES if path in _UPLOADS else MAX_BODY_BYTES
                )
            await self._app(scope, receive, sending)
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


def _limited(receive: Receive, headers: Headers, limit: int) -> Receive:
    detail = f"The body is over the limit of {limit} bytes for this route."
    declared = headers.get("content-length", "0")
    if declared.isdecimal() and int(declared) > limit:
        raise refuse(413, detail)
    seen = 0

    async def counting() -> Message:
        nonlocal seen
        message = await receive()
        seen += len(message.get("body", b""))
        if seen > limit:
            raise HTTPException(
                413, detail
            )  # the one error that FastAPI lets through a body's parser
        return message

    return counting
