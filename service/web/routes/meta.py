"""About the service itself: health, metrics, jobs, DAC presets, the client and the page."""

from dataclasses import asdict
from importlib import resources
from typing import Literal

from fastapi import Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel

from electrodes import DAC_PRESETS
from service.exports import formats_for
from service.schemas.document import JobStatus
from service.schemas.equipment import DacEntry, DacList
from service.version import VERSION
from service.web.context import context
from service.web.routes.common import files, new_router

router = new_router("", "service")

_PAGE_POLICY = (
    "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'; base-uri 'none'"
)


class Health(BaseModel):
    status: Literal["ok"]
    version: str


class JobList(BaseModel):
    items: list[JobStatus]


@router.get("/healthz")
async def health() -> Health:
    """Answers once a worker is ready."""
    return Health(status="ok", version=VERSION)


@router.get("/v1/dacs")
def list_dacs() -> DacList:
    """The presets, from the devices' drivers. None was tried on hardware."""
    entries = []
    for dac in DAC_PRESETS.values():
        low, high = dac.volts([dac.lowest_code, dac.highest_code])
        extra = {
            "min_v": low,
            "max_v": high,
            "formats": formats_for(dac.preset),
            "has_output_stage": bool(dac.board),
        }
        entries.append(DacEntry.model_validate(asdict(dac) | extra))
    return DacList(items=entries)


@router.get("/v1/jobs")
def list_jobs(request: Request) -> JobList:
    """The waveforms, protocols and calibrations that are queued or running."""
    return JobList(items=[job.status for job in context(request).queue.jobs()])


@router.get(
    "/metrics", response_class=Response, responses={200: files("For Prometheus.", "text/plain")}
)
def metrics(request: Request) -> Response:
    app = context(request)
    statuses = [job.status.status for job in app.queue.jobs()]
    for status in ("queued", "running"):
        app.metrics.unfinished.labels(status).set(statuses.count(status))
    return Response(generate_latest(app.metrics.registry), media_type=CONTENT_TYPE_LATEST)


@router.get(
    "/client.py", response_class=Response, responses={200: files("Python source.", "text/x-python")}
)
def client() -> Response:
    """A client in one file, which needs only the standard library."""
    return Response(
        (resources.files("service") / "client.py").read_bytes(), media_type="text/x-python"
    )


def page(request: Request) -> Response:
    html = (resources.files("service") / "page" / "index.html").read_bytes()
    return Response(html, 200, {"Content-Security-Policy": _PAGE_POLICY}, "text/html")


router.add_route("/", page, include_in_schema=False)  # a plain route: links may carry any query
