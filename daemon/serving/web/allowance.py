"""A token bucket for each client."""

from collections.abc import Hashable

REQUESTS_PER_S = 20
BURST = 100
MAX_CLIENTS = 1024


class Allowance:
    def __init__(self) -> None:
        self._buckets: dict[Hashable, tuple[float, float]] = {}
        """Tokens, and when they were counted. The client that was seen longest ago is first."""

    def take(self, client: Hashable, now_s: float) -> bool:
        tokens, then_s = self._buckets.pop(client, (BURST, now_s))
        tokens = min(tokens + (now_s - then_s) * REQUESTS_PER_S, BURST)
        allowed = tokens >= 1
        self._buckets[client] = (tokens - allowed, now_s)
        if len(self._buckets) > MAX_CLIENTS:
            del self._buckets[next(iter(self._buckets))]
        return allowed
