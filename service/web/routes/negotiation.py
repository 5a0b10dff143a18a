"""Choosing a representation, and sending it no larger than needed."""

import asyncio
import gzip
from collections.abc import Callable

from fastapi import Request, Response

from service.exports import FORMATS, Format, find_format, offered
from service.problems import refuse
from service.web.conditions import GZIPPED

_SMALL = 2**16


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
        content = pack() if len(content) < _SMALL else await asyncio.to_thread(pack)
        headers["Content-Encoding"] = "gzip"
    return Response(content, status, headers, media_type)


def attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}
