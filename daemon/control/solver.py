"""How a stage has slow work done without waiting for it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from slurryd.daemon.control.records import Condition, Conditions

A = TypeVar("A")
Expired = Callable[[], bool]
_LATE_CYCLES = 5


@dataclass(frozen=True)
class SolveRequest(Generic[A]):
    key: Hashable
    """What it is about. A reply to another key is of no use."""
    work: Callable[[Expired], A]
    """Touches nothing that the cycle changes, so it may run in another thread."""


@dataclass(frozen=True)
class Reply(Generic[A]):
    key: Hashable
    answer: A | None
    error: str = ""


def answer(request: SolveRequest[A], expired: Expired) -> Reply[A]:
    try:
        return Reply(request.key, request.work(expired))
    except Exception as error:  # whatever it is, the last plan stands and an alarm says why
        return Reply(request.key, None, f"{type(error).__name__}: {error}")


class Solver(Protocol):
    def exchange(self, client: str, request: SolveRequest[Any] | None) -> Reply[Any] | None:
        """Hand in any request, and take the newest reply if one has come since the last call."""


class InlineSolver:
    """Answers at once, for replay and for virtual clocks."""

    def exchange(self, client: str, request: SolveRequest[Any] | None) -> Reply[Any] | None:
        return answer(request, lambda: False) if request else None


class SolverClient(Generic[A]):
    """One stage's requests, with an alarm while the solver fails or is silent."""

    def __init__(self, name: str, solver: Solver) -> None:
        self._name, self._solver = name, solver
        self._awaited: Hashable = None
        self._cycles = 0
        self._error = ""

    @property
    def waiting(self) -> bool:
        return self._awaited is not None

    @property
    def conditions(self) -> Conditions:
        late = f"no answer for {_LATE_CYCLES} cycles or more" * (self._cycles >= _LATE_CYCLES)
        return (Condition("optimiser_failed", why),) if (why := late or self._error) else ()

    @property
    def failed(self) -> bool:
        return bool(self._error)

    def ask(self, request: SolveRequest[A]) -> A | None:
        """Call it in each cycle until `waiting` is false. The answer may be to an earlier call."""
        # A search that has hung is started again, in case its thread has been replaced.
        again = request.key != self._awaited or self._cycles >= _LATE_CYCLES
        reply = self._solver.exchange(self._name, request if again else None)
        self._cycles = 0 if reply else self._cycles + 1
        if reply is None or reply.key != request.key:
            self._awaited = request.key
            return None
        self._awaited, self._error = None, reply.error
        found: A | None = reply.answer
        return found
