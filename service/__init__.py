"""The dxwave service: routes, jobs, store, exports, command line, client and page.

The public interface is the HTTP API, the command line, `service.client`, and what this module
exports. The rest is private.
"""

from typing import TYPE_CHECKING, Any

from service.client import Client, DxwaveError
from service.settings import Settings

if TYPE_CHECKING:
    from service.web.app import create_app

__all__ = ["Client", "DxwaveError", "Settings", "create_app"]


def __getattr__(name: str) -> Any:
    # The application takes a second to import, which the client and the workers need not pay.
    if name == "create_app":
        from service.web.app import create_app

        return create_app
    raise AttributeError(f"module 'service' has no attribute {name!r}")
