"""The live cycle: read, step, write and publish, on the monotonic clock."""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import replace

import structlog

from slurryd.daemon.control.alarms import AlarmBoard
from slurryd.daemon.control.cycle import Controller
from slurryd.daemon.control.snapshot import Snapshot
from slurryd.daemon.runtime.events import EventLog
from slurryd.daemon.runtime.links import Links
from slurryd.daemon.runtime.notify import Notifier
from slurryd.daemon.runtime.solver import ThreadSolver
from slurryd.daemon.runtime.status import DaemonStatus, Published, Timings
from slurryd.drivers.base import Signal

log = structlog.get_logger()

READ_SHARE = 0.6
_LEAST_WRITE_SHARE = 0.35
_LINK_DELAY_CYCLES = 3


def next_due(due_s: float, now_s: float, cycle_s: float) -> tuple[float, int]:
    """When the next cycle starts, on the same grid as all before it, and how many are skipped."""
    skipped = max(math.floor((now_s - due_s) / cycle_s), 0)
    return due_s + (skipped + 1) * cycle_s, skipped


class CycleLoop:
    def __init__(
        self,
        board: DaemonStatus,
        controller: Controller,
        links: Links,
        solver: ThreadSolver,
        notifier: Notifier,
    ) -> None:
        self._board, self._controller, self._links = board, controller, links
        self._solver, self._notifier = solver, notifier
        self._alarms, self._events = AlarmBoard(), EventLog()
        self._failures: dict[Signal, str] = {}
        self._down: dict[str, int] = {}
        self._last_s: float | None = None
        self._error = ""

    async def run(self, stop: asyncio.Event) -> None:
        """A cycle that has begun is finished, so a stop never leaves half of the writes made."""
        due, cycle_s = time.monotonic(), self._board.settings.cycle_s
        while not stop.is_set():
            try:
                self._publish(await self._cycle(due, cycle_s))
            except Exception as error:
                self._fail(error)
            due, skipped = next_due(due, time.monotonic(), cycle_s)
            self._board.overruns += skipped
            self._raise_alarms(skipped)
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), due - time.monotonic())
        self._shed("stopping")

    async def _cycle(self, due_s: float, cycle_s: float) -> Published:
        board, links, began = self._board, self._links, time.monotonic()
        samples = await links.read(READ_SHARE * cycle_s)
        now = time.monotonic()
        dt, self._last_s = cycle_s if self._last_s is None else now - self._last_s, now
        snapshot = Snapshot(now, samples, self._failures, dict(board.orders), time.time())
        outcome = self._controller.step(snapshot, dt)
        computed = time.monotonic()
        if computed - now > 2 * cycle_s:
            self._failures = dict.fromkeys(
                outcome.heartbeats, "the references were too old to send"
            )
        else:
            deadline_s = max(due_s + cycle_s - computed, _LEAST_WRITE_SHARE * cycle_s)
            self._failures = await links.write(outcome, deadline_s)
        timings = Timings(
            late_s=began - due_s,
            compute_s=computed - now,
            total_s=time.monotonic() - began,
            read_s=links.read_s,
            write_s=links.write_s,
            solve_s=self._solver.release(),
        )
        count = board.latest.cycle + 1 if board.latest else 1
        return Published(count, time.time(), snapshot, outcome, links.health, timings)

    def _publish(self, published: Published) -> None:
        board, self._error = self._board, ""
        board.latest = published
        states = (f"{name}: {s.state}" for name, s in published.outcome.stations.items())
        self._notifier.send("WATCHDOG=1", f"STATUS={', '.join(states)}")
        self._events.stations(published.outcome.stations)
        for listener in board.listeners:
            key = ("task_failed", getattr(listener, "__qualname__", "listener"))
            try:
                listener(published)
                board.troubles.pop(key, None)
            except Exception as error:  # a broken page or recorder must not stop the pumps
                if key not in board.troubles:
                    log.exception("publishing failed", task=key[1])
                board.troubles[key] = f"{key[1]} failed: {error!r}"

    def _fail(self, error: Exception) -> None:
        self._board.failed_cycles += 1
        if repr(error) != self._error:
            log.error("cycle failed", exc_info=error)
        self._error, self._failures = repr(error), {}
        self._alarms.flag("cycle_failed", self._error)
        self._shed("the cycle failed")

    def _shed(self, reason: str) -> None:
        """Also mend the last report, which is all that the servers have to show."""
        self._controller.shed(reason)
        if latest := self._board.latest:
            stations = {
                name: replace(report, state=handshake.state, reason=handshake.reason)
                for name, report in latest.outcome.stations.items()
                for handshake in [self._controller.stations[name].handshake]
            }
            self._board.latest = replace(latest, outcome=replace(latest.outcome, stations=stations))
            self._events.stations(stations)

    def _raise_alarms(self, skipped: int) -> None:
        board, alarms = self._board, self._alarms
        if skipped:
            alarms.flag("cycle_overrun", f"{skipped} skipped, and {board.overruns} since the start")
        for name, health in self._links.health.items():
            self._down[name] = 0 if health.connected else self._down.get(name, 0) + 1
            if self._down[name] >= _LINK_DELAY_CYCLES:
                alarms.flag(
                    "link_down", f"{name}: {health.detail or 'not connected'}", subject=name
                )
        for (name, subject), message in board.troubles.items():
            alarms.flag(name, message, subject=subject)
        board.alarms = alarms.settle(board.settings.cycle_s, board.settings.alarms.delay_s)
        self._events.alarms("", board.alarms)
