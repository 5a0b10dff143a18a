"""HEAD wherever GET works, OPTIONS, and an `Allow` that lists every method of a path."""

from collections.abc import Sequence

from starlette.datastructures import MutableHeaders
from starlette.responses import Response
from starlette.routing import BaseRoute, Match, Mount
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_OF_ROUTES = ("GET", "POST", "PATCH", "DELETE")


def allowed_methods(routes: Sequence[BaseRoute], scope: Scope) -> list[str]:
    """Those of the scope's path; none if there is no such path."""

    def answers(route: BaseRoute, method: str) -> bool:
        only_files = isinstance(route, Mount) and method != "GET"
        return not only_files and route.matches({**scope, "method": method})[0] == Match.FULL

    found = [method for method in _OF_ROUTES if any(answers(each, method) for each in routes)]
    return [*found, *["HEAD"] * ("GET" in found), *["OPTIONS"] * bool(found)]


class Methods:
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
