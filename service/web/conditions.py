"""HTTP's rules for every route: HEAD, OPTIONS and Allow, and conditional requests.

Every answer to a GET has an ETag, and If-Match and If-None-Match are honoured. An action such as
POST .../cancel is conditional on the resource that it acts on.
"""

import asyncio
import hashlib
from collections.abc import Sequence
from weakref import WeakValueDictionary

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.routing import BaseRoute, Match, Mount
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.problems import ProblemError, refuse

_OF_ROUTES = ("GET", "POST", "PUT", "PATCH", "DELETE")
GZIPPED = "-gzip"  # ends the tag of a compressed body, which has the same content

_ABOUT_THE_BODY = (b"content-length", b"content-type", b"content-encoding")


def allowed_methods(routes: Sequence[BaseRoute], scope: Scope) -> list[str]:
    """The methods that the scope's path allows; none if there is no such path."""

    def answers(route: BaseRoute, method: str) -> bool:
        only_files = isinstance(route, Mount) and method != "GET"
        return not only_files and route.matches({**scope, "method": method})[0] == Match.FULL

    found = [method for method in _OF_ROUTES if any(answers(each, method) for each in routes)]
    return [*found, *["HEAD"] * ("GET" in found), *["OPTIONS"] * bool(found)]


class Methods:
    """Answers HEAD wherever GET works, answers OPTIONS, and lists every method in `Allow`."""

    def __init__(self, app: ASGIApp, routes: Sequence[BaseRoute]) -> None:
        self._app, self._routes = app, routes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        # The server must go on seeing HEAD, for it is the one that leaves out the body.
        inner = {**scope, "method": "GET" if scope["method"] == "HEAD" else scope["method"]}

        async def sending(message: Message) -> None:
            if message.get("status") == 405:
                MutableHeaders(scope=message)["Allow"] = self._allow(scope)
            await send(message)

        if scope["method"] == "OPTIONS" and (allow := self._allow(scope)):
            await Response(None, 204, {"Allow": allow})(scope, receive, send)
            return
        try:
            await self._app(inner, receive, sending)
        finally:
            scope["route"] = inner.get("route")

    def _allow(self, scope: Scope) -> str:
        return ", ".join(allowed_methods(self._routes, scope))


class Preconditions:
    def __init__(self, app: ASGIApp, routes: Sequence[BaseRoute]) -> None:
        self._app, self._routes = app, routes
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "").removeprefix(scope.get("root_path", ""))
        if scope["type"] != "http" or not path.startswith("/v1/"):
            await self._app(scope, receive, send)
            return
        asked = Headers(scope=scope)
        if scope["method"] == "GET":
            await self._get(scope, receive, send, asked)
        elif "if-match" in asked or scope["method"] == "PATCH":
            await self._change(scope, receive, send, asked)
        else:
            await self._app(scope, receive, send)

    async def _get(self, scope: Scope, receive: Receive, send: Send, asked: Headers) -> None:
        start, body = await self._answer(scope, receive)
        tag = Headers(scope=start).get("etag")
        _check(asked, start["status"], tag)
        held = [each.removeprefix("W/") for each in _listed(asked, "if-none-match")]
        if tag and (tag in held or "*" in held):
            kept = [pair for pair in start["headers"] if pair[0] not in _ABOUT_THE_BODY]
            start, body = {**start, "status": 304, "headers": kept}, b""
        await _send(send, start, body)

    async def _change(self, scope: Scope, receive: Receive, send: Send, asked: Headers) -> None:
        """Check the ETag and make the change under one lock, so that no other change intervenes."""
        fetching = {**scope, "method": "GET", "query_string": b"", "headers": []}
        allowed = allowed_methods(self._routes, scope)
        if "GET" not in allowed:
            fetching["path"] = scope["path"].rpartition("/")[0]
        async with self._locks.setdefault(fetching["path"], asyncio.Lock()):
            if "if-match" in asked and scope["method"] in allowed:
                current, _ = await self._answer(fetching, _nothing)
                _check(asked, current["status"], Headers(scope=current).get("etag"))
            await _send(send, *await self._answer(scope, receive))

    async def _answer(self, scope: Scope, receive: Receive) -> tuple[Message, bytes]:
        messages: list[Message] = []

        async def keep(message: Message) -> None:
            messages.append(message)

        await self._app(scope, receive, keep)
        start, body = messages[0], b"".join(each.get("body", b"") for each in messages[1:])
        headers = MutableHeaders(scope=start)
        if start["status"] == 200 and scope["method"] in ("GET", "PATCH") and "etag" not in headers:
            headers["ETag"] = f'"{hashlib.sha256(body).hexdigest()[:32]}"'
        return start, body


def _check(asked: Headers, status: int, tag: str | None) -> None:
    """Apply If-Match, unless the resource cannot be fetched: that error takes precedence."""
    wanted = [_plain(each) for each in _listed(asked, "if-match")]
    if wanted and status < 300 and "*" not in wanted and (not tag or _plain(tag) not in wanted):
        raise _changed(tag)


def _changed(tag: str | None) -> ProblemError:
    now = f"Its ETag is now {tag}" if tag else "It is unfinished, and has no ETag yet"
    return refuse(412, f"If-Match does not hold, so nothing was done. {now}. Fetch it again.")


def _listed(headers: Headers, name: str) -> list[str]:
    return [each.strip() for line in headers.getlist(name) for each in line.split(",")]


def _plain(tag: str) -> str:
    return tag.replace(f'{GZIPPED}"', '"')


async def _send(send: Send, start: Message, body: bytes) -> None:
    await send(start)
    await send({"type": "http.response.body", "body": body})


async def _nothing() -> Message:
    """Wait for ever, as `receive` does for a client that stays connected."""
    return await asyncio.Future()
