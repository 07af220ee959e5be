"""The optimiser, run off the event loop."""

import threading
import time
from typing import Any

from slurryd.daemon.control.solver import Reply, SolveRequest, answer

_HUNG_AFTER_S = 10.0
_MOST_ABANDONED = 3


class _Worker:
    """Answers the newest request, and drops any that came while it was busy."""

    def __init__(self, client: str, budget_s: float) -> None:
        self.request: SolveRequest[Any] | None = None
        self.result: tuple[Reply[Any], float] | None = None
        self.busy_since: float | None = None
        self.retired = False
        self.signal = threading.Condition()
        self._budget_s = budget_s
        # A daemon thread, so that a hung search cannot keep the process from stopping.
        self.thread = threading.Thread(target=self._run, name=f"optimiser {client}", daemon=True)
        self.thread.start()

    def _run(self) -> None:
        while True:
            with self.signal:
                self.signal.wait_for(lambda: self.request or self.retired)
                request, self.request = self.request, None
            if self.retired or request is None:
                return
            began = self.busy_since = time.monotonic()
            reply = answer(request, self._expired)
            with self.signal:
                self.result, self.busy_since = (reply, time.monotonic() - began), None

    def _expired(self) -> bool:
        return self.retired or time.monotonic() - (self.busy_since or 0.0) > self._budget_s

    def retire(self) -> None:
        with self.signal:
            self.retired = True
            self.signal.notify()


class ThreadSolver:
    """One thread for each client. An answer reaches the cycle after the one that asked."""

    def __init__(self, budget_s: float) -> None:
        self._budget_s = budget_s
        self._workers: dict[str, _Worker] = {}
        self._abandoned: list[threading.Thread] = []
        self._solve_s: dict[str, float] = {}

    def exchange(self, client: str, request: SolveRequest[Any] | None) -> Reply[Any] | None:
        worker = self._worker(client)
        with worker.signal:
            worker.request = request or worker.request
            result, worker.result = worker.result, None
        if result is None:
            return None
        reply, self._solve_s[client] = result
        return reply

    def release(self) -> dict[str, float]:
        """Start on this cycle's requests, and return how long the answers that it took had taken.

        Called once the cycle has written: threads share one interpreter, so a search that began
        earlier would only delay the references.
        """
        for worker in self._workers.values():
            with worker.signal:
                worker.signal.notify()
        timings, self._solve_s = self._solve_s, {}
        return timings

    def _worker(self, client: str) -> _Worker:
        worker = self._workers.get(client)
        since = worker.busy_since if worker else None
        if worker and since and time.monotonic() - since > max(_HUNG_AFTER_S, 4 * self._budget_s):
            # A thread cannot be killed, only left behind, so only a few are.
            self._abandoned = [thread for thread in self._abandoned if thread.is_alive()]
            if len(self._abandoned) < _MOST_ABANDONED:
                worker.retire()
                self._abandoned.append(worker.thread)
                worker = None
        if worker is None:
            worker = self._workers[client] = _Worker(client, self._budget_s)
        return worker

    def close(self) -> None:
        for worker in self._workers.values():
            worker.retire()
