"""Bodies that are rendered on request, in short slices, and shared between clients."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable

from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.web.health import Health

_SLICE_S = 0.002
_LONGEST_KEPT_S = 1.0
_REST = 10
"""A body is kept for at least this many times what it cost, however short the cycle."""


class CachedBody:
    def __init__(
        self, board: DaemonStatus, health: Health, render: Callable[[], Iterable[bytes]]
    ) -> None:
        self._board, self._health, self._render = board, health, render
        self._lock = asyncio.Lock()
        self._body, self._trouble, self._latest = b"", "", board.latest
        self._made_s, self._cost_s = -math.inf, 0.0

    def _outdated(self) -> bool:
        age_s = time.monotonic() - self._made_s
        if self._health.trouble() and not self._trouble:
            return True  # a body that says all is well is never served once it is not
        changed = self._board.latest is not self._latest or age_s > _LONGEST_KEPT_S
        return changed and age_s >= _REST * self._cost_s

    async def get(self) -> bytes:
        async with self._lock:
            if self._outdated():
                basis = self._health.trouble(), self._board.latest
                self._body, self._cost_s = await _in_slices(self._render)
                (self._trouble, self._latest), self._made_s = basis, time.monotonic()
            return self._body


async def _in_slices(render: Callable[[], Iterable[bytes]]) -> tuple[bytes, float]:
    """The body, and the processor time that it took."""
    pieces, cost_s, began = [], 0.0, time.thread_time()
    for piece in render():
        pieces.append(piece)
        if (spent_s := time.thread_time() - began) >= _SLICE_S:
            cost_s += spent_s
            # Not sleep(0): a cycle needs many turns of the loop, and each would wait for a slice.
            await asyncio.sleep(_SLICE_S / 2)
            began = time.thread_time()
    return b"".join(pieces), cost_s + time.thread_time() - began
