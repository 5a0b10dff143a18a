"""`dxwave serve`."""

import argparse
import ipaddress
import logging
import os
import socket

from service.problems import refuse
from service.settings import Settings, default_data_dir

log = logging.getLogger("dxwave")


def serve(options: argparse.Namespace) -> None:
    import uvicorn  # the other commands start faster without these

    from service.web.app import create_app

    logging.basicConfig(level="WARNING", format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(options.log_level)
    settings = Settings(
        data_dir=options.data_dir or default_data_dir(),
        workers=options.workers,
        max_queue=options.max_queue,
        job_timeout_s=options.job_timeout,
        api_key=os.environ.get("DXWAVE_API_KEY", "").strip() or None,
        allowed_hosts=tuple(options.allowed_hosts.lower().replace(",", " ").split()),
        scheduler=options.scheduler or None,
        keep_warm_s=options.keep_warm,
    )
    listener = _bind(options.host, options.port)  # fail now, not after the warm-up
    address, port = listener.getsockname()[:2]
    if warning := exposure_warning(address, settings.api_key):
        log.warning(warning)
    app = create_app(settings)

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            if self.started:
                log.info(
                    "serving on http://%s:%d", f"[{address}]" if ":" in address else address, port
                )

        async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
            app.state.context.release_waiters()
            await super().shutdown(sockets)

    log.info(
        "the store is in %s; warming up, which takes a minute the first time", settings.data_dir
    )
    server = Server(
        uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=5)
    )
    server.run([listener])
    if not server.started:
        raise refuse(500, "The service did not start; the log above says why.")


def exposure_warning(address: str, api_key: str | None) -> str | None:
    if api_key or ipaddress.ip_address(address).is_loopback:
        return None
    return (
        f"listening on {address} with no key: whoever can reach this port can add and delete "
        "waveforms. Set DXWAVE_API_KEY."
    )


def _bind(host: str, port: int) -> socket.socket:
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(
            host, port, type=socket.SOCK_STREAM
        )[0]
        listener = socket.socket(family, kind, protocol)
        if os.name == "posix":  # on Windows this would let two services share a port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        raise refuse(
            500, f"Cannot listen on {host}:{port} ({error}). Use another --host or --port."
        ) from None
    return listener
