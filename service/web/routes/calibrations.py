"""Calibrations: start one, answer its experiments, and read what it found."""

import asyncio
from datetime import timedelta, timezone
from typing import Annotated

from fastapi import File, Form, Query, Request, Response, UploadFile

from service import plots
from service.exports import FORMATS, Export, Format, export_document
from service.exports.common import ExportOptions
from service.problems import bad_field
from service.request.parsing import parse_json, validated
from service.schemas.calibration import (
    AnyExperiment,
    CalibrationDocument,
    CalibrationExport,
    CalibrationPage,
    CalibrationRequest,
    Measured,
    Replacement,
    ResultFile,
    Results,
    ScanDocument,
)
from service.schemas.document import ExperimentDocument
from service.sheets.writing import MEDIA_TYPES, SheetFormat, write_sheet
from service.web.context import context
from service.web.routes.common import (
    IMAGE,
    Comments,
    DmaEventNs,
    EventSpreading,
    FormatName,
    Log2Width,
    Wait,
    as_json,
    attachment,
    cached_or_pending,
    choose_format,
    exported,
    files,
    new_router,
)
from service.web.routes.uploads import only_fields, save_uploads
from service.work.experiments import Part, experiment_document
from service.work.rehearsal import rehearse
from service.work.result_files import read_results, read_scan_file

router = new_router("/v1/calibrations", "calibrations")
result_files = new_router("/v1/result-files", "calibrations")

_FRESH = {"Cache-Control": "no-store"}


@router.post(
    "",
    status_code=201,
    response_model=CalibrationDocument,
    responses=cached_or_pending(CalibrationDocument, CalibrationDocument),
)
async def start_calibration(
    request: Request, body: CalibrationRequest, wait: Wait = 30
) -> Response:
    """Its first experiments. A request that the described lab cannot meet ends as `failed`."""
    app = context(request)
    id, new = await app.write(app.store.begin_calibration, body)
    document = await _awaited(request, id, wait)
    status = 202 if document.status == "computing" else 201 if new else 200
    return as_json(document, status, {"Location": f"{request.url.path}/{id}", **_FRESH})


@router.get("")
def list_calibrations(
    request: Request,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    id: Annotated[str, Query(max_length=64, description="The beginning of one.")] = "",
) -> CalibrationPage:
    return context(request).calibrations.page(limit, offset, id)


@router.get("/{id}", response_model=CalibrationDocument)
async def get_calibration(request: Request, id: str, wait: Wait = 0) -> Response:
    """`wait` is for the end of `computing`."""
    return as_json(await _awaited(request, id, wait), 200, _FRESH)


@router.post("/{id}/results", response_model=CalibrationDocument)
async def add_results(request: Request, id: str, body: Results, wait: Wait = 30) -> Response:
    """Store all of these results or none. The last one of a round starts the next."""
    app = context(request)
    await app.write(app.calibrations.add_results, id, body.results)
    return as_json(await _awaited(request, id, wait), 200, _FRESH)


@router.put("/{id}/results/{experiment}", response_model=CalibrationDocument)
async def replace_result(
    request: Request, id: str, experiment: str, body: Replacement, wait: Wait = 30
) -> Response:
    """Replace a result of any round. The calibration is refitted, also after its end."""
    if body.experiment not in (None, experiment):
        message = (
            f"this result is for {body.experiment!r}, but the path names {experiment[:64]!r}. "
            "Send it for its own experiment."
        )
        raise bad_field("experiment", message)
    app, result = context(request), validated(Measured, dict(body) | {"experiment": experiment})
    await app.write(app.calibrations.replace_result, id, experiment, result)
    return as_json(await _awaited(request, id, wait), 200, _FRESH)


@router.delete("/{id}/results/{experiment}", response_model=CalibrationDocument)
async def withdraw_result(request: Request, id: str, experiment: str, wait: Wait = 30) -> Response:
    """Withdraw a result of any round. One of the open round is asked for again."""
    app = context(request)
    await app.write(app.calibrations.replace_result, id, experiment, None)
    return as_json(await _awaited(request, id, wait), 200, _FRESH)


@router.post("/{id}/rehearse", response_model=CalibrationDocument)
async def rehearse_calibration(request: Request, id: str, wait: Wait = 30) -> Response:
    """One round of a dry run: the simulated lab of a `simulated` calibration measures it."""
    app = context(request)
    document = await asyncio.to_thread(app.calibrations.document, id)
    trap = await asyncio.to_thread(app.store.traps.named_in_request, document.settings.request.trap)
    results = await app.compute(request, rehearse, document, trap)
    await app.write(app.calibrations.add_results, id, results, True)
    return as_json(await _awaited(request, id, wait), 200, _FRESH)


@router.get("/{id}/export", response_model=CalibrationExport)
def export_calibration(request: Request, id: str) -> Response:
    """The calibration with every experiment and its result."""
    app = context(request)
    whole = CalibrationExport(
        **dict(app.calibrations.document(id)), log=app.store.calibrations.log(id)
    )
    return as_json(whole, 200, attachment(f"dxwave_calibration_{whole.id}.json") | _FRESH)


@router.get(
    "/{id}/sheet",
    response_class=Response,
    responses={200: files("A spreadsheet.", *MEDIA_TYPES.values())},
)
def calibration_sheet(
    request: Request,
    id: str,
    format: SheetFormat = "xlsx",
    experiment: Annotated[
        str | None, Query(description="This one with its result, in place of the open ones.")
    ] = None,
) -> Response:
    """The open experiments, with a row for each reading to fill in."""
    app = context(request)
    document = app.calibrations.document(id)
    asked: list[tuple[AnyExperiment, Measured | None]] = [(e, None) for e in document.experiments]
    if experiment is not None:
        line = app.store.calibrations.line(id, experiment)
        asked = [(line.experiment, line.result)]
    headers = (
        attachment(f"dxwave_{document.id[:8]}_after_{document.measurements}.{format}") | _FRESH
    )
    return Response(write_sheet(asked, format), 200, headers, MEDIA_TYPES[format])


@router.get(
    "/{id}/experiments/{experiment}",
    response_model=ExperimentDocument,
    responses={200: files("Its export.", *(f.media_type for f in FORMATS.values() if f.write))},
)
async def export_experiment(
    request: Request,
    id: str,
    experiment: str,
    format: FormatName = None,
    part: Annotated[Part, Query(description="Of a static measurement.")] = "whole",
    log2_width: Log2Width = 0,
    comments: Comments = True,
    event_spreading: EventSpreading = None,
    dma_event_ns: DmaEventNs = None,
) -> Response:
    """An experiment of any round, in any of a waveform's formats."""
    app, chosen = context(request), choose_format(request, format)
    options = ExportOptions(log2_width, comments, event_spreading, dma_event_ns)

    def made() -> tuple[Export, Format, str]:
        calibration = app.calibrations.document(id)
        asked = app.store.calibrations.line(id, experiment).experiment
        trap = app.store.traps.named_in_request(calibration.settings.request.trap)
        document = experiment_document(calibration, asked, part, trap)
        return export_document(document, chosen, options), chosen, document.id

    return await exported(request, *await asyncio.to_thread(made))


@result_files.post("", response_model=ResultFile)
async def read_result_file(
    request: Request,
    file: Annotated[UploadFile, File(description="A spreadsheet, a JSON form or a probe's trace.")],
    column: Annotated[int | None, Form(description="Which of several traces, from 1.")] = None,
    utc_offset_minutes: Annotated[
        int | None, Form(ge=-1000, le=1000, description="That of times which name no zone.")
    ] = None,
    scans: Annotated[
        list[UploadFile] | None, File(description="Result files of ARTIQ that its cells name.")
    ] = None,
) -> Response:
    """The results in a file, ready to hand in. Nothing is stored."""
    await only_fields(request, "file", "column", "utc_offset_minutes", "scans")
    app, offset = context(request), utc_offset_minutes
    zone = None if offset is None else timezone(timedelta(minutes=offset))
    with app.store.traps.scratch() as scratch:
        own, *others = await asyncio.to_thread(save_uploads, [file, *(scans or ())], scratch)
        return as_json(await app.compute(request, read_results, *own, column, zone, dict(others)))


@result_files.post("/scan", response_model=ScanDocument)
async def read_scan(
    request: Request,
    file: Annotated[UploadFile, File(description="The HDF5 file of an ARTIQ or ndscan run.")],
    options: Annotated[str, Form(description="JSON: what the file does not say.")] = "{}",
) -> Response:
    """A mode with its error bar from a frequency scan, or counts from a time scan."""
    await only_fields(request, "file", "options")
    app, given = context(request), parse_json(options.encode(), "options")
    with app.store.traps.scratch() as scratch:
        ((_, path),) = await asyncio.to_thread(save_uploads, [file], scratch)
        return as_json(await app.compute(request, read_scan_file, path, given))


@router.get("/{id}/plot", response_class=Response, responses=IMAGE)
async def plot_calibration(
    request: Request, id: str, format: plots.ImageFormat = "png"
) -> Response:
    """Quanta against measurements, the residuals, and each line's gain and cutoff frequencies.

    With a laser, also the counts against the model.
    """
    app = context(request)
    document = await asyncio.to_thread(app.calibrations.document, id)
    image = await app.compute(request, plots.plot_calibration, document, format)
    return Response(image, 200, _FRESH, plots.MEDIA_TYPES[format])


@router.post("/{id}/cancel")
def cancel_calibration(request: Request, id: str) -> CalibrationDocument:
    """End it as `failed`. Its measurements and its best waveform stay."""
    context(request).calibrations.cancel(id)
    return context(request).calibrations.document(id)


@router.delete("/{id}", status_code=204)
def delete_calibration(request: Request, id: str) -> None:
    """Remove it with its measurements. Its waveforms stay."""
    context(request).calibrations.delete(id)


async def _awaited(request: Request, id: str, wait: float) -> CalibrationDocument:
    app = context(request)
    if job := await app.write(app.calibrations.job, id):
        await app.wait([job], wait)
    return await asyncio.to_thread(app.calibrations.document, id)
