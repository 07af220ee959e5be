"""The daemon as a whole: what it starts, how it reloads, and how it stops."""

import asyncio
import gc
import secrets
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from pathlib import Path

import structlog

from slurryd.daemon.control.controller import Controller
from slurryd.daemon.errors import InputError
from slurryd.daemon.runtime.links import Links
from slurryd.daemon.runtime.loop import CycleLoop
from slurryd.daemon.runtime.notify import Notifier
from slurryd.daemon.runtime.reload import reconcile
from slurryd.daemon.runtime.solver import ThreadSolver
from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.runtime.storage import DAMAGED, remembering
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.virtual import simulator_for
from slurryd.drivers.simulator.driver import run_in_real_time

log = structlog.get_logger()
_OPTIMISER_SHARE = 0.5
Server = Callable[[DaemonStatus], AbstractAsyncContextManager[None]]
"""Anything that shows or records what the cycle publishes, for as long as it is open."""


def stop_on_signals(stop: asyncio.Event) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)


class Service:
    def __init__(
        self,
        load: Callable[[], Settings],
        state_dir: Path | None = None,
        servers: Sequence[Server] = (),
    ) -> None:
        """`load` reads the settings, now and at each reload."""
        self._load, self._state_dir, self._servers = load, state_dir, servers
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
            await stack.enter_async_context(remembering(self._state_dir, self.controller, board))
            for server in self._servers:
                await stack.enter_async_context(server(board))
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
            dropped = self.controller.retune(settings)
        except InputError as error:
            log.error("settings rejected", errors=str(error).splitlines())
            board.troubles["settings_rejected", ""] = str(error)
            return
        except Exception as error:  # our own fault, which must not end reloading for good
            log.exception("reload failed")
            board.troubles["settings_rejected", ""] = f"the reload failed: {error!r}"
            return
        board.troubles.pop(DAMAGED, None)
        board.settings = settings
        board.troubles.pop(("settings_rejected", ""), None)
        board.troubles.pop(("restart_needed", ""), None)
        if waiting:
            board.troubles["restart_needed", ""] = f"not yet in force: {', '.join(waiting)}"
        log.info("settings reloaded", needs_restart=waiting, estimates_dropped=dropped)
