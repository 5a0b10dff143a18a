"""The application factory."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from service.problems import ProblemError, problem, validation_problem
from service.schemas.common import field_paths
from service.settings import Settings
from service.version import VERSION
from service.web.conditions import Methods, Preconditions
from service.web.context import Context, ServiceContext
from service.web.guards import Guard, problem_response
from service.web.routes import calibrations, meta, sweeps, traps, waveforms
from service.web.routes.common import describe_problems

_DESCRIPTION = """DAC codes that cool a trapped ion by exchange with a cold one.

Every result is simulated; none was tried on ions. Errors are RFC 9457 problem documents."""


def create_app(settings: Settings | None = None) -> FastAPI:
    """The service as an ASGI application. It opens the store now, and starts its workers with its
    lifespan. Workers import the main module, so guard a script with `if __name__ == "__main__"`.
    """
    settings = settings or Settings()
    context = ServiceContext(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        try:
            await asyncio.to_thread(context.start)
            yield
        finally:
            await asyncio.to_thread(context.close)

    app = FastAPIOffline(
        title="dxwave",
        version=VERSION,
        description=_DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        separate_input_output_schemas=False,
    )
    add_routes(app, context)
    app.mount("/page", StaticFiles(directory=Path(__file__).parents[1] / "page"))
    app.add_middleware(Preconditions, routes=app.routes)
    app.add_middleware(Methods, routes=app.routes)
    app.add_middleware(Guard, settings=settings, metrics=context.metrics)
    describe_problems(app, secured=bool(settings.api_key))
    return app


def add_routes(app: FastAPI, context: Context) -> None:
    """Add the API itself, without the guards that only a network needs."""
    app.state.context = context
    routers = [module.router for module in (waveforms, meta, traps, sweeps, calibrations)]
    for router in (*routers, waveforms.protocols, traps.step_responses, calibrations.result_files):
        app.include_router(router)
    for kind in (ProblemError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _as_problem)


async def _as_problem(request: Request, error: Exception) -> Response:
    if isinstance(error, ProblemError):
        return problem_response(error.problem, error.headers)
    if isinstance(error, RequestValidationError):
        annotations = getattr(request.scope.get("endpoint"), "__annotations__", {})
        known = list(field_paths(annotations.get("body")))
        return problem_response(validation_problem(error.errors(), known))
    assert isinstance(error, HTTPException)
    detail = (
        "There is no such route; /docs lists them." if error.status_code == 404 else error.detail
    )
    return problem_response(problem(error.status_code, str(detail)), dict(error.headers or {}))
