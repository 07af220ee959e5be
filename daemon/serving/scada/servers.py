"""The SCADA link as a whole."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

import structlog

from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.status import DaemonStatus, Published
from slurryd.daemon.serving.scada.audit import Audit
from slurryd.daemon.serving.scada.desk import Desk
from slurryd.daemon.serving.scada.order_file import OrderFile
from slurryd.daemon.serving.scada.turns import RightOfWay
from slurryd.daemon.serving.scada.view import View
from slurryd.drivers.spec import SourceError

log = structlog.get_logger()
_SUMMARY_EVERY_S = 5.0


async def _keep_summarising(audit: Audit) -> None:
    while True:
        await asyncio.sleep(_SUMMARY_EVERY_S)
        audit.summarise()


@asynccontextmanager
async def taking_orders(board: DaemonStatus) -> AsyncIterator[Desk]:
    """Restore the stored orders, and store each change."""
    desk, file = Desk(board, Audit()), OrderFile(board)

    def follow_reload(_: Published) -> None:
        desk.follow_reload()

    if board.settings.scada.writable and board.state_dir is None:
        log.warning("the operator's orders will not outlive this run: there is no state directory")
    desk.watchers.append(file.changed.set)
    desk.restore(file.load())
    board.listeners.append(follow_reload)
    tasks = [
        board.supervise("storing orders", file.keep_saving()),
        board.supervise("logging refusals", _keep_summarising(desk.audit)),
    ]
    try:
        yield desk
    finally:
        board.listeners.remove(follow_reload)
        for task in tasks:
            task.cancel()
        desk.audit.summarise()
        if not await file.save():
            log.warning("the last orders could not be stored, and are lost")


def _servers(
    board: DaemonStatus, desk: Desk, way: RightOfWay
) -> dict[str, AbstractAsyncContextManager[None]]:
    """Each library is imported only if its server is wanted: asyncua is slow and large."""
    scada, view = board.settings.scada, View(board, desk)
    servers: dict[str, AbstractAsyncContextManager[None]] = {}
    if scada.modbus:
        from slurryd.daemon.serving.scada.modbus import serve_modbus

        servers["modbus"] = serve_modbus(board.settings, scada.modbus, view, desk, way)
    if scada.opcua:
        from slurryd.daemon.serving.scada.opcua import serve_opcua

        servers["opcua"] = serve_opcua(board, scada.opcua, view, desk, way)
    return servers


@asynccontextmanager
async def serve_scada(board: DaemonStatus) -> AsyncIterator[None]:
    """Restore the operator's orders, and run the servers of the settings. Raises InputError."""
    async with taking_orders(board) as desk, AsyncExitStack() as stack:
        way = RightOfWay(board.settings.cycle_s)
        board.listeners.append(way.note)
        stack.callback(board.listeners.remove, way.note)
        for name, server in _servers(board, desk, way).items():
            try:
                await stack.enter_async_context(server)
            except SourceError as error:
                raise InputError(f"scada.{name}: {error}") from None
        yield
