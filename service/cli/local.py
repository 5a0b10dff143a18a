"""The client without a service: its requests reach the service's routes in this process."""

import asyncio
from collections.abc import Iterator
from email.message import Message as Headers
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from fastapi import FastAPI
from starlette.types import Message
from threadpoolctl import threadpool_limits

from dxcore import Progress
from service.client import Client
from service.jobs.in_turn import InTurn, silent
from service.store.store import Store
from service.web.app import add_routes
from service.web.context import Context


class LocalClient(Client):
    """Works on the store in `data_dir`, and is safe beside a service that runs on the same one."""

    def __init__(self, data_dir: Path) -> None:
        super().__init__("local", retry_s=0)
        store = Store(data_dir)
        self._queue, self._app = InTurn(store), FastAPI(openapi_url=None)
        add_routes(self._app, Context(store, self._queue))
        threadpool_limits(1)  # as in a worker, so that both give the same codes

    def _finish(self, route: str, body: Any, progress: Progress | None) -> dict[str, Any]:
        # The first answer is the final one, so polling would never report any progress.
        self._queue.progress = progress or silent
        try:
            return super()._finish(route, body, progress)
        finally:
            self._queue.progress = silent

    def _exchange(
        self, method: str, target: str, headers: dict[str, str], body: Iterator[bytes]
    ) -> tuple[int, Headers, bytes]:
        path, _, query = target.partition("?")
        scope = {
            "type": "http",
            "method": method,
            "path": unquote(path),
            "query_string": query.encode(),
            "headers": [(b"content-type", headers["Content-Type"].encode())],
        }
        answer: list[Message] = []

        async def receive() -> Message:
            chunk = next(body, None)
            return {"type": "http.request", "body": chunk or b"", "more_body": chunk is not None}

        async def send(message: Message) -> None:
            answer.append(message)

        # `Runner.run` would put off Ctrl-C until the next `await`, which is after the whole job.
        with asyncio.Runner() as runner:
            runner.get_loop().run_until_complete(self._app(scope, receive, send))
        return answer[0]["status"], Headers(), b"".join(each["body"] for each in answer[1:])
