"""How often clients may write, and the log of what they try."""

import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import structlog

log = structlog.get_logger()
WRITES_PER_S = 5.0
BURST = 20


class Origin(NamedTuple):
    protocol: str
    client: str
    user: str = ""
    may_write: bool = False

    @property
    def fields(self) -> dict[str, str]:
        return {"protocol": self.protocol, "client": self.client, "user": self.user}


_READ_ONLY_CLIENTS = Origin("any", "those that may not write")


class Audit:
    """A token bucket for each writer. All others share one, so they cannot use up a writer's."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._full_at_s: dict[Origin, float] = {}
        self._unlogged: Counter[Origin] = Counter()

    def admits(self, origin: Origin) -> bool:
        """An attempt that is not admitted is counted for `summarise`, so it needs no log line."""
        key, now = origin if origin.may_write else _READ_ONLY_CLIENTS, self._clock()
        full_at_s = max(self._full_at_s.get(key, now), now)
        if (full_at_s - now) * WRITES_PER_S > BURST - 1 + 1e-6:
            self._unlogged[origin] += 1
            return False
        self._full_at_s[key] = full_at_s + 1 / WRITES_PER_S
        return True

    def summarise(self) -> None:
        for origin, count in self._unlogged.items():
            log.warning("too many attempts refused", **origin.fields, count=count)
        self._unlogged.clear()
        self._full_at_s = {k: at for k, at in self._full_at_s.items() if at > self._clock()}
