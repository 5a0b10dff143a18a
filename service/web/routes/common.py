"""What the routes share: strict parsing, the choice of a format, and the OpenAPI schema."""

import asyncio
import gzip
import hashlib
from collections.abc import Awaitable, Callable
from typing import Annotated, Any

from fastapi import APIRouter, FastAPI, Query, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel

from service import plots
from service.exports import FORMATS, Export, Format, find_format, offered
from service.problems import Problem, bad_field, refuse
from service.request.parsing import parse_json
from service.web.conditions import GZIPPED
from service.web.context import context

Wait = Annotated[
    float, Query(ge=0, le=600, description="Seconds to wait for the result before answering 202.")
]
Log2Width = Annotated[
    int, Query(ge=0, le=5, description="For `fastino`: the gateware's log2_width.")
]

FormatName = Annotated[
    str | None, Query(description=f"One of {', '.join(FORMATS)}. Overrides Accept.")
]
Comments = Annotated[bool, Query(description="For `csv`: the provenance, in lines with #.")]
EventSpreading = Annotated[bool | None, Query(description="For ARTIQ: in place of the request's.")]
DmaEventNs = Annotated[
    float | None, Query(ge=1, le=1e4, description="For ARTIQ: in place of the request's.")
]

# Anything larger is handed to a thread.
_QUICK_PARSE_BYTES = 2**14
_QUICK_GZIP_BYTES = 2**16


class _ParsedRequest(Request):
    parsed: Any

    async def body(self) -> bytes:
        return b"{}"  # tells FastAPI only that there is a body

    async def json(self) -> Any:
        return self.parsed


class StrictRoute(APIRoute):
    """Refuses unknown query parameters, and reads a body as JSON whatever its declared type.

    `curl -d` declares a form, and PowerShell may send UTF-16.
    """

    def get_route_handler(self) -> Callable[[Request], Awaitable[Response]]:  # type: ignore[override]
        handler = super().get_route_handler()
        known = [parameter.alias for parameter in self.dependant.query_params]
        takes_json = "body" in self.endpoint.__annotations__

        async def strict(request: Request) -> Response:
            for name in request.query_params:
                if name not in known:
                    message = (
                        "there is no such query parameter. This route has: "
                        f"{', '.join(known) or 'none'}."
                    )
                    raise bad_field(name[:64], message)
            if not takes_json:
                return await handler(request)
            others = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
            request.scope["headers"] = [*others, (b"content-type", b"application/json")]
            parsed = _ParsedRequest(request.scope, request.receive)
            body = await request.body()
            large = len(body) > _QUICK_PARSE_BYTES
            parsed.parsed = await asyncio.to_thread(parse_json, body) if large else parse_json(body)
            return await handler(parsed)

        return strict


def new_router(prefix: str, tag: str) -> APIRouter:
    return APIRouter(
        prefix=prefix, tags=[tag], route_class=StrictRoute, responses={"4XX": {"model": Problem}}
    )


def as_json(model: BaseModel, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(model.model_dump_json(), status, headers, "application/json")


async def image(request: Request, plot: Callable[..., bytes], *args: Any, format: str) -> Response:
    """The answer with the picture that `plot(*args, format, progress)` draws."""
    content = await context(request).compute(request, plot, *args, format)
    return Response(content, media_type=plots.MEDIA_TYPES[format])


def cached_or_pending(document: type[BaseModel], pending: type[BaseModel]) -> dict[int | str, Any]:
    """For the `responses` of a POST that answers 201 once it has computed the document."""
    return {200: {"model": document, "description": "Cached."}, 202: {"model": pending}}


def files(description: str, *media_types: str) -> dict[str, Any]:
    """For a route's `responses`: an answer that is not a JSON document."""
    return {"description": description, "content": {media_type: {} for media_type in media_types}}


IMAGE: dict[int | str, Any] = {200: files("A plot.", *plots.MEDIA_TYPES.values())}


def describe_problems(app: FastAPI, secured: bool) -> None:
    """Say in the schema that every error is a problem document, and whether a key is needed."""
    generate = app.openapi
    content = {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}}

    def openapi() -> dict[str, Any]:
        schema = generate()
        for path, operations in schema["paths"].items():
            for operation in operations.values() if path.startswith("/v1") else ():
                operation["responses"]["4XX"] = {
                    "description": "Refused; `detail` says why.",
                    "content": content,
                }
                operation["responses"]["5XX"] = {
                    "description": "A temporary failure.",
                    "content": content,
                }
                if secured:
                    operation["security"] = [{"key": []}]
        if secured:
            schema["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        return schema

    app.openapi = openapi  # type: ignore[method-assign]


def _weighted(header: str) -> dict[str, float]:
    """The items of an Accept or Accept-Encoding header, with their weights."""
    weights = {}
    for item in header.lower().split(","):
        name, *parameters = (part.strip() for part in item.split(";"))
        try:
            weights[name] = next((float(p[2:]) for p in parameters if p.startswith("q=")), 1.0)
        except ValueError:
            continue
    return weights


def choose_format(request: Request, name: str | None) -> Format:
    """`?format=` overrides the Accept header."""
    accept = request.headers.get("accept", "").strip()
    if name is not None or accept in ("", "*/*", "application/json"):
        return find_format("json" if name is None else name)
    weights = _weighted(accept)

    def preference(candidate: Format) -> tuple[float, int]:
        patterns = (candidate.media_type, candidate.media_type.split("/")[0] + "/*", "*/*")
        return next(((weights[p], -n) for n, p in enumerate(patterns) if p in weights), (0.0, 0))

    best = max(FORMATS.values(), key=preference)
    if not preference(best)[0] > 0:
        raise refuse(406, f"No format matches 'Accept: {accept[:100]}'. {offered()}")
    return best


async def cacheable(
    request: Request,
    content: bytes,
    media_type: str,
    tag: str,
    headers: dict[str, str],
    status: int = 200,
    gzipped: Callable[[], bytes] | None = None,
) -> Response:
    """Answer with a strong ETag, and with gzip if the client accepts it and it helps."""
    compress = "zip" not in media_type and "npz" not in media_type
    compress &= _weighted(request.headers.get("accept-encoding", "")).get("gzip", 0) > 0
    etag = f'"{tag}{GZIPPED}"' if compress else f'"{tag}"'
    headers = {
        "ETag": etag,
        "Vary": "Accept, Accept-Encoding",
        "Cache-Control": "no-cache",
        **headers,
    }
    if compress:
        pack = gzipped or (lambda: gzip.compress(content, 3, mtime=0))
        content = pack() if len(content) < _QUICK_GZIP_BYTES else await asyncio.to_thread(pack)
        headers["Content-Encoding"] = "gzip"
    return Response(content, status, headers, media_type)


async def exported(request: Request, made: Export, chosen: Format, id: str) -> Response:
    """An export as a file to save."""
    headers = {**made.headers, **attachment(f"dxwave_{id}{chosen.suffix}"), "X-Dxwave-Id": id}
    tag = hashlib.sha256(made.content).hexdigest()[:32]
    return await cacheable(request, made.content, chosen.media_type, tag, headers)


def attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}
