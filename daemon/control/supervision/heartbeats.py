"""The two heartbeats: ours, which another daemon may write too, and the PLC's."""

import random
from collections import deque

from slurryd.daemon.control.smoothing import Timer
from slurryd.drivers.signals import HEARTBEAT_MAX

_RIVAL_QUIET_S = 5.0
"""After seeing another daemon's heartbeat, wait for once to twice this without one."""
_BEATS_REMEMBERED = 32
"""A write may be applied late, and must not then pass for another daemon's."""


class OwnHeartbeat:
    def __init__(self, chance: random.Random) -> None:
        self._chance = chance
        # Two daemons that start together must not count in step, or neither would notice.
        self._beat = chance.randrange(HEARTBEAT_MAX)
        self._sent: deque[float] = deque(maxlen=_BEATS_REMEMBERED)
        self._read_back: float | None = None
        self._rival_s = 0.0

    def next(self) -> float:
        self._beat = self._beat % HEARTBEAT_MAX + 1
        self._sent.append(self._beat)
        return float(self._beat)

    def has_rival(self, read_back: float | None, dt: float, shed_after_s: float) -> bool:
        self._rival_s = max(self._rival_s - dt, 0.0)
        # No daemon writes zero: that is a PLC that has restarted, or that clears the tag.
        changed = read_back and self._read_back not in (None, read_back)
        if changed and round(read_back or 0) not in self._sent:
            # If two collide, unequal waits let one of them win.
            self._rival_s = max(_RIVAL_QUIET_S, 2 * shed_after_s) * (1 + self._chance.random())
            self._sent.clear()
        if read_back is not None:
            self._read_back = read_back
        return self._rival_s > 0


class PlcHeartbeat:
    def __init__(self) -> None:
        self._last: float | None = None
        self._still = Timer()

    def has_stopped(self, beat: float | None, dt: float, shed_after_s: float) -> bool:
        if beat is None:
            return False
        before, self._last = self._last, beat
        # The first sample counts as a still one, so a dead PLC is found before the first write.
        return self._still.held(before in (None, beat), dt, shed_after_s)
