"""An oscilloscope's trace, turned into a request's filter."""

import asyncio
from typing import Annotated

from fastapi import File, Form, Request, Response, UploadFile

from electrodes import check_trace
from service.request.translation import refusals
from service.schemas.equipment import StepResponseDocument
from service.web.context import context
from service.web.routes.common import as_json, new_router, only_fields, save_uploads
from service.work import tasks

router = new_router("/v1/step-responses", "hardware")


@router.post("", response_model=StepResponseDocument)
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
        return as_json(await app.errand(request, tasks.read_step_response, path, column))
