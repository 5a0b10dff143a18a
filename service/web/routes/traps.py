"""Uploads: traps with their basis matrices, and oscilloscopes' traces of step responses."""

import asyncio
from typing import Annotated

import numpy as np
from fastapi import File, Form, Query, Request, Response, UploadFile

from electrodes import check_trace
from service import plots
from service.jobs.dispatcher import WORKER_LOST
from service.problems import ProblemError, bad_field
from service.request.canonical import ID_LENGTH
from service.request.translation import refusals
from service.schemas.equipment import BasisDocument, StepResponseDocument, TrapDocument, TrapList
from service.store.results import unknown
from service.web.context import context
from service.web.routes.common import IMAGE, as_json, image, new_router
from service.web.routes.uploads import only_fields, save_uploads
from service.work import tasks, traps
from service.work.traps import Trap

router = new_router("/v1/traps", "traps")

_DERIVATIVES = ("x", "xx", "xxx", "xxxx", "y", "z", "xy", "xz", "yy", "yz", "zz")
step_responses = new_router("/v1/step-responses", "hardware")


@router.post("", status_code=201, response_model=TrapDocument)
async def upload_trap(
    request: Request,
    name: Annotated[str, Form(description="Letters, digits, spaces and . _ + -")],
    files: Annotated[list[UploadFile], File(description="The basis files, or a zip of them.")],
    options: Annotated[str, Form(description="JSON: what the files cannot say.")] = "{}",
) -> Response:
    """Import an electrode basis. A name that exists then means this upload; no waveform changes."""
    await only_fields(request, "name", "files", "options")
    app, settled = context(request), traps.checked_options(name, options.encode())
    with app.store.traps.scratch() as scratch:
        uploads = await asyncio.to_thread(save_uploads, files, scratch)
        sha256 = await asyncio.to_thread(traps.content_hash, uploads, settled)
        trap = await asyncio.to_thread(app.store.traps.find, sha256[:ID_LENGTH])
        try:
            trap = trap or await app.compute(
                request, tasks.import_trap, name, sha256, uploads, settled, scratch
            )
        except ProblemError as error:
            if error.problem is not WORKER_LOST:
                raise
            raise bad_field(
                "files", "reading them crashed the worker: one is corrupt or too large."
            ) from None
        document = await app.write(app.store.traps.add, name, trap, uploads)
    return as_json(document, 201, {"Location": f"{request.url.path}/{document.id}"})


@router.post("/picture", response_class=Response, responses=IMAGE)
async def picture_files(
    request: Request,
    files: Annotated[list[UploadFile], File(description="A GDSII file or a JSON layout.")],
    options: Annotated[str, Form(description="JSON, as for an import.")] = "{}",
    format: plots.ImageFormat = "png",
) -> Response:
    """Draw a chip with its electrodes' names, to pick its rf from. Nothing is stored."""
    await only_fields(request, "files", "options")
    app, settled = context(request), traps.parsed_options(options.encode())
    with app.store.traps.scratch() as scratch:
        uploads = await asyncio.to_thread(save_uploads, files, scratch)
        return await image(request, plots.plot_files, uploads, settled, scratch, format=format)


@router.get("")
def list_traps(request: Request) -> TrapList:
    return TrapList(items=context(request).store.traps.documents())


@router.get("/{id}")
async def get_trap(
    request: Request,
    id: str,
    limit_v: Annotated[float | None, Query(ge=0.1, le=200, description="Default: 10.")] = None,
) -> TrapDocument:
    """What a trap, by ID or name, can do within a voltage limit."""
    trap = await asyncio.to_thread(_find, request, id)
    if limit_v is None:
        return trap.document
    capability = await context(request).compute(request, tasks.trap_capability, trap, limit_v)
    return trap.document.model_copy(update={"capability": capability})


@router.get("/{id}/basis", response_model=BasisDocument)
def get_basis(
    request: Request,
    id: str,
    points: Annotated[int, Query(ge=2, le=401, description="Evenly over the usable range.")] = 101,
    x_um: Annotated[
        list[float], Query(max_length=401, description="Positions, in place of `points`.")
    ] = [],  # noqa: B006
) -> Response:
    """The basis matrices on the trap's axis."""
    trap = _find(request, id)
    basis = trap.basis
    x = np.array(x_um) if x_um else np.linspace(basis.x_um[0], basis.x_um[-1], points)
    if not np.all((basis.x_um[0] <= x) & (x <= basis.x_um[-1])):
        raise bad_field(
            "x_um", f"use positions from {basis.x_um[0]:.6g} to {basis.x_um[-1]:.6g} um."
        )
    names = ["", *(name for name in _DERIVATIVES if not basis.axial_only or set(name) == {"x"})]
    values = basis.matrices(x, tuple((n.count("x"), n.count("y"), n.count("z")) for n in names))
    matrices = {name or "phi": values[:, row].tolist() for row, name in enumerate(names)}
    return as_json(
        BasisDocument(
            id=trap.document.id,
            electrodes=list(basis.electrodes),
            x_um=x.tolist(),
            matrices=matrices,
        )
    )


@router.get("/{id}/picture", response_class=Response, responses=IMAGE)
async def picture_trap(request: Request, id: str, format: plots.ImageFormat = "png") -> Response:
    """The layout if the trap has one, else its electrodes' potentials on the axis."""
    trap = await asyncio.to_thread(_find, request, id)
    return await image(request, plots.plot_trap, trap, format=format)


@router.delete("/{id}", status_code=204)
def delete_trap(request: Request, id: str) -> None:
    """Remove a trap that no waveform uses."""
    context(request).store.traps.delete(_find(request, id).document.id)


def _find(request: Request, id: str) -> Trap:
    if trap := context(request).store.traps.find(id):
        return trap
    raise unknown("trap", id)


@step_responses.post("", response_model=StepResponseDocument)
async def read_step_response(
    request: Request,
    file: Annotated[UploadFile, File(description="Text, as the oscilloscope saved it.")],
    column: Annotated[int | None, Form(description="Which of several traces, from 1.")] = None,
) -> Response:
    """The `filter` to put in a request, and what is fitted to it. Nothing is stored."""
    await only_fields(request, "file", "column")
    with refusals():  # before the file is copied and waits for a worker
        await asyncio.to_thread(check_trace, file.file)
    app = context(request)
    with app.store.traps.scratch() as scratch:
        ((_, path),) = await asyncio.to_thread(save_uploads, [file], scratch)
        return as_json(await app.compute(request, tasks.read_step_response, path, column))
