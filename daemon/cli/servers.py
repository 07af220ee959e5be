"""The service, with the servers that its settings ask for."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from slurryd.daemon.runtime.service import Server, Service
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.web.server import serve_http
from slurryd.daemon.settings.schema import Settings


@asynccontextmanager
async def _scada(status: DaemonStatus) -> AsyncIterator[None]:
    if not status.settings.scada.model_fields_set:
        yield
        return
    from slurryd.daemon.serving.scada.servers import serve_scada  # asyncua is slow to import

    async with serve_scada(status):
        yield


def service_for(
    load: Callable[[], Settings], state_dir: Path | None = None, record: Path | None = None
) -> Service:
    servers: list[Server] = [serve_http, _scada]
    if record:
        from slurryd.daemon.tools.replay.recorder import recording

        servers.append(partial(recording, path=record))
    return Service(load, state_dir, servers)
