"""Sharing the event loop with the cycle, without ever crowding it out."""

import asyncio
import heapq
import itertools
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from slurryd.daemon.runtime.loop import next_due
from slurryd.daemon.runtime.status import Published
from slurryd.drivers.listener import ClientLimits

IDLE_S = 120.0
CLIENTS = ClientLimits(connections=32, first_request_s=10.0, idle_s=IDLE_S)
SHARE = 0.2
_LONGEST_TURN_S = 0.5
"""Any longer, and the process was stopped, which is no client's doing."""
_LOOK_AGAIN_S = 0.01
_LONGEST_WAIT_S = 0.8


class CyclePriority:
    """Whether a cycle is under way. Its reads and writes take many rounds of the event loop,
    and a request served in each round would add up to a missed deadline."""

    def __init__(self, cycle_s: float) -> None:
        self._cycle_s, self._due_s = cycle_s, math.inf

    def note(self, published: Published) -> None:
        now, timings = time.monotonic(), published.timings
        self._due_s, _ = next_due(now - timings.total_s - timings.late_s, now, self._cycle_s)

    def claimed(self) -> bool:
        """A cycle that drags on or fails loses it: that is when the SCADA most needs an answer."""
        return 0 <= time.monotonic() - self._due_s < _LONGEST_WAIT_S * min(self._cycle_s, 1)


@dataclass
class Usage:
    used_s: float = 0.0


class TimeShare:
    """Holds a server to SHARE of the loop's time. Whoever has used the least goes first."""

    def __init__(self, cycle_under_way: Callable[[], bool]) -> None:
        self._cycle_under_way = cycle_under_way
        self._waiting: list[tuple[float, int, asyncio.Future[None]]] = []
        self._arrivals = itertools.count()
        self._level_s = 0.0
        self._busy = False
        self._holder: asyncio.Task[object] | None = None

    def _call_next(self) -> None:
        if self._waiting and self._cycle_under_way():
            asyncio.get_running_loop().call_later(_LOOK_AGAIN_S, self._call_next)
            return
        self._busy = False
        while self._waiting and not self._busy:
            self._level_s, _, ticket = heapq.heappop(self._waiting)
            if not ticket.cancelled():
                self._busy = True
                ticket.set_result(None)

    @asynccontextmanager
    async def take(self, usage: Usage) -> AsyncIterator[None]:
        if self._holder is asyncio.current_task():
            yield
            return
        loop = asyncio.get_running_loop()
        ticket: asyncio.Future[None] = loop.create_future()
        # Time left unused is not saved up.
        usage.used_s = max(usage.used_s, self._level_s)
        heapq.heappush(self._waiting, (usage.used_s, next(self._arrivals), ticket))
        if not self._busy:
            loop.call_soon(self._call_next)
            self._busy = True
        try:
            await ticket
        except asyncio.CancelledError:
            if not ticket.cancelled():
                self._call_next()
            raise
        # Elapsed time, not the processor's: on a busy machine that is what the cycle loses.
        self._holder, began = asyncio.current_task(), time.perf_counter()
        try:
            yield
        finally:
            self._holder, spent_s = None, min(time.perf_counter() - began, _LONGEST_TURN_S)
            usage.used_s += spent_s
            loop.call_later(spent_s * (1 / SHARE - 1), self._call_next)
