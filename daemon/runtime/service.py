"""The daemon as a whole: what it starts, how it reloads, and how it stops."""

import asyncio
import gc
import secrets
import signal
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path

import structlog

from slurryd.daemon.control.cycle import Controller
from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.links import Links
from slurryd.daemon.runtime.loop import CycleLoop
from slurryd.daemon.runtime.notify import Notifier
from slurryd.daemon.runtime.reload import reconcile
from slurryd.daemon.runtime.solver import ThreadSolver
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.runtime.storage import remembering
from slurryd.daemon.serving.web.server import serve_http
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.virtual import simulator_for
from slurryd.drivers.simulator.driver import run_in_real_time

log = structlog.get_logger()
_OPTIMISER_SHARE = 0.5


def stop_on_signals(stop: asyncio.Event) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)


class Service:
    def __init__(
        self,
        load: Callable[[], Settings],
        state_dir: Path | None = None,
        record: Path | None = None,
    ) -> None:
        """`load` reads the settings, now and at each reload."""
        self._load, self._state_dir, self._record = load, state_dir, record
        self.board = DaemonStatus(load())
        self.stop = asyncio.Event()
        self._solver = ThreadSolver(_OPTIMISER_SHARE * self.board.settings.cycle_s)
        self.controller = Controller(self.board.settings, self._solver, secrets.randbits(32))
        self._notifier = Notifier()
        self._reload_asked = asyncio.Event()

    def handle_signals(self) -> None:
        stop_on_signals(self.stop)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._reload_asked.set)

    async def run(self, seconds: float | None = None) -> None:
        board, settings = self.board, self.board.settings
        async with AsyncExitStack() as stack:
            stack.callback(self._solver.close)
            if plc := simulator_for(settings):
                stack.callback(board.supervise("simulator", run_in_real_time(plc)).cancel)
            links = Links(settings, plc)
            await self._open_servers(stack)
            await stack.enter_async_context(links)
            stack.callback(board.supervise("reloading", self._keep_reloading()).cancel)
            if seconds is not None:
                stack.callback(asyncio.get_running_loop().call_later(seconds, self.stop.set).cancel)
            # What exists now lives for good, and scanning it would cost whole cycles.
            gc.collect()
            gc.freeze()
            stack.callback(gc.unfreeze)
            log.info("started", name=settings.name, mode=settings.mode, url=board.url)
            self._notifier.send("READY=1")
            await CycleLoop(board, self.controller, links, self._solver, self._notifier).run(
                self.stop
            )
            self._notifier.send("STOPPING=1")
        log.info("stopped")

    async def _open_servers(self, stack: AsyncExitStack) -> None:
        board = self.board
        await stack.enter_async_context(serve_http(board))
        await stack.enter_async_context(remembering(self._state_dir, self.controller, board))
        if board.settings.scada.model_fields_set:
            from slurryd.daemon.serving.scada.servers import (
                serve_scada,  # asyncua is slow to import
            )

            await stack.enter_async_context(serve_scada(board))
        if self._record:
            from slurryd.daemon.tools.replay.recorder import recording

            await stack.enter_async_context(recording(board, self._record))

    async def _keep_reloading(self) -> None:
        while await self._reload_asked.wait():
            self._reload_asked.clear()
            self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            await self.reload()
            self._notifier.send("READY=1")

    async def reload(self) -> None:
        board = self.board
        try:
            settings, waiting = await asyncio.to_thread(
                lambda: reconcile(board.settings, self._load())
            )
        except InputError as error:
            log.error("settings rejected", errors=str(error).splitlines())
            board.troubles["settings_rejected", ""] = str(error)
            return
        dropped = self.controller.retune(settings)
        board.settings = settings
        board.troubles.pop(("settings_rejected", ""), None)
        board.troubles.pop(("restart_needed", ""), None)
        if waiting:
            board.troubles["restart_needed", ""] = f"not yet in force: {', '.join(waiting)}"
        log.info("settings reloaded", needs_restart=waiting, estimates_dropped=dropped)
