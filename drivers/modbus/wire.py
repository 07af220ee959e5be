"""One connection, and whose turn it is on it.

pymodbus's client is not used here: a request that is cancelled there leaves its reply to answer
the next one. Here a request stays on the books until it is answered or its deadline passes,
whether or not anyone still waits for it.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from slurryd.drivers.link import LinkError, describe, is_link_fault
from slurryd.drivers.modbus.adapter import Frame
from slurryd.drivers.modbus.connection import Connection
from slurryd.drivers.modbus.messages import NoAnswer, Refusal, Request, answer
from slurryd.drivers.modbus.transport import Framing
from slurryd.drivers.spec import ModbusSource

_BUSY = 6
# A busy device has not carried the request out, so even a write is sent again, after these pauses.
_BUSY_PAUSES_S = (0.01, 0.03, 0.06, 0.1)


class _Closed(LinkError):
    """The device closed the connection, with a request unanswered."""


def pause_for(source: ModbusSource) -> float:
    if source.pause_s is not None:
        return source.pause_s
    if source.device:
        return max(0.005, 3.5 * 11 / source.baud)
    return 0.005 if source.rtu else 0.0


@dataclass
class _Sent:
    request: Request
    transaction: int
    sent_s: float
    outcome: asyncio.Future[list[int] | LinkError]
    timer: asyncio.TimerHandle
    trial: bool


class Wire:
    """Reports how each request ended to `on_outcome(unit, error)`, and its end to `on_lost`."""

    def __init__(
        self,
        source: ModbusSource,
        on_outcome: Callable[[int, LinkError | None], None],
        on_lost: Callable[[Exception], None],
    ) -> None:
        self._source = source
        self._on_outcome = on_outcome
        self._on_lost = on_lost
        self._framing = Framing(rtu=source.rtu, server=False)
        self.connection = Connection(source, self._on_data, self._on_change, self._lose)
        self._turn = asyncio.Lock()
        self._changed = asyncio.Event()
        self._pending: dict[int, _Sent] = {}
        self._expired: deque[_Sent] = deque(maxlen=8)
        self._strays: dict[int, str] = {}
        """By unit: what came back in place of a reply, since the last sound one."""
        self._drained_s: dict[int, float] = {}
        self._round_trips_s: deque[float] = deque(maxlen=64)
        self._transaction = 0
        self._active_s = -math.inf
        self._quiet_until_s = -math.inf
        self.lost: Exception | None = None

    def close(self, cause: Exception) -> None:
        if self.lost:
            return
        self.lost = cause
        self.connection.close()
        for unit in list(self._pending):
            self._release(unit, LinkError(describe(cause)))
        self._changed.set()

    @property
    def patience_s(self) -> float:
        """A reply that has not come in this time is much later than is usual."""
        usual_s = max(self._round_trips_s, default=math.inf)
        return min(0.02 + 2 * usual_s, self._source.timeout_s)

    @property
    def idle_s(self) -> float:
        return 0.0 if self._turn.locked() else time.monotonic() - self._active_s

    def owes_reply(self, unit: int) -> bool:
        """Whether the unit may still answer an earlier request."""
        return unit in self._pending or time.monotonic() < self._drained_s.get(unit, 0)

    def overdue(self, unit: int) -> bool:
        """Whether the unit has left a request unanswered for much longer than is usual."""
        request = self._pending.get(unit)
        return request is not None and time.monotonic() - request.sent_s > self.patience_s

    def drain(self, unit: int, seconds: float) -> None:
        """An RTU reply does not say which request it answers, so let the late ones go by."""
        if self._source.rtu:
            self._drained_s[unit] = max(self._drained_s.get(unit, 0), time.monotonic() + seconds)

    async def ask(self, request: Request, *, trial: bool = False) -> list[int]:
        """Return the answer, or raise LinkError. A write that may have been made is not repeated.

        A `trial` waits for late replies to pass, and its outcome is not reported.
        """
        busy_pauses_s, may_repeat = list(_BUSY_PAUSES_S), bool(request.reads)
        while True:
            async with self._turn:
                await self._wait_for_line(request.unit, trial)
                outcome = await self._send(request, trial)
            if isinstance(outcome, Refusal) and outcome.code == _BUSY and busy_pauses_s:
                await asyncio.sleep(busy_pauses_s.pop(0))
            elif isinstance(outcome, _Closed) and may_repeat:
                may_repeat = False
            elif isinstance(outcome, LinkError):
                raise outcome
            else:
                return outcome

    async def probe(self, request: Request) -> None:
        """Send a request and leave: only `on_outcome` learns how it ends."""
        async with self._turn:
            await self._wait_for_line(request.unit, patient=True)
            self._send(request, trial=False)

    async def _wait_for_line(self, unit: int, patient: bool) -> None:
        while not self.lost:
            now, drained_s = time.monotonic(), self._drained_s.get(unit, 0)
            if now < drained_s and not patient:
                raise NoAnswer("waiting for a late reply to pass")
            free_s = max(self._active_s + pause_for(self._source), drained_s, self._quiet_until_s)
            for other, sent in self._pending.items():
                # On an RTU line, a request would collide with a slow unit's reply.
                whole_wait = other == unit or self._source.rtu
                hold_s = 2 * self._source.timeout_s if whole_wait else self.patience_s
                free_s = max(free_s, sent.sent_s + hold_s)
            if not self.connection.is_open:
                self.connection.reopen()
                free_s = now + self._source.timeout_s
            if now >= free_s and unit not in self._pending:
                return
            self._changed.clear()
            timer = asyncio.get_running_loop().call_later(free_s - now, self._changed.set)
            try:
                await self._changed.wait()
            finally:
                timer.cancel()
        raise LinkError(describe(self.lost)) if is_link_fault(self.lost) else self.lost

    def _send(self, request: Request, trial: bool) -> asyncio.Future[list[int] | LinkError]:
        if self._source.rtu:
            self._framing.buffer, self._framing.awaited = b"", request.reply_shape
        else:
            self._transaction = self._transaction % 65_535 + 1
        frame = Frame(request.unit, self._transaction, request.pdu)
        self.connection.send(self._framing.encode(frame))
        loop = asyncio.get_running_loop()
        self._active_s = time.monotonic()
        timer = loop.call_later(self._source.timeout_s, self._expire, request.unit)
        sent = _Sent(request, self._transaction, self._active_s, loop.create_future(), timer, trial)
        self._pending[request.unit] = sent
        return sent.outcome

    def _expire(self, unit: int) -> None:
        sent, cut_short = self._pending[unit], bool(self._framing.buffer)
        what = "only a short or garbled reply" if cut_short else "no reply"
        stray = f"; {self._strays[unit]}" if unit in self._strays else ""
        self._expired.append(sent)
        self._settle(unit, NoAnswer(f"{what} in {self._source.timeout_s:g} s{stray}"))
        if cut_short and not self._source.rtu:
            self._lose(LinkError("a reply was cut short"))

    def _settle(self, unit: int, outcome: list[int] | LinkError) -> None:
        if isinstance(outcome, NoAnswer):
            self.drain(unit, self._source.timeout_s)
        if not self._release(unit, outcome).trial:
            self._on_outcome(unit, outcome if isinstance(outcome, LinkError) else None)

    def _release(self, unit: int, outcome: list[int] | LinkError) -> _Sent:
        sent = self._pending.pop(unit)
        sent.timer.cancel()
        if not sent.outcome.done():
            sent.outcome.set_result(outcome)
        self._changed.set()
        return sent

    def _lose(self, cause: Exception) -> None:
        if not self.lost:
            self.close(cause)
            self._on_lost(cause)

    def _on_change(self) -> None:
        if not self.connection.is_open:
            self._framing.buffer = b""
            if self._pending and self._source.rtu:
                # A serial server may hand the missing reply to the next connection.
                self._quiet_until_s = time.monotonic() + self.patience_s
            for unit in list(self._pending):
                self._release(unit, _Closed("the device closed the connection"))
        self._changed.set()

    def _on_data(self, data: bytes) -> None:
        self._active_s = time.monotonic()
        try:
            frames = self._framing.feed(data)
        except LinkError as error:
            self._lose(error)
            return
        for frame in frames:
            sent = self._pending.get(frame.unit)
            if sent and sent.transaction == frame.transaction:
                self._receive(sent, frame)
                self.connection.note_reply()
                continue
            self.drain(frame.unit, self.patience_s)
            self._note_stray(frame)

    def _note_stray(self, frame: Frame) -> None:
        """Keep what a frame that answers no request says about the cause of the next silence."""
        for old in reversed(self._expired):
            if (old.request.unit, old.transaction) == (frame.unit, frame.transaction):
                took_s = self._active_s - old.sent_s
                self._strays[frame.unit] = f"one came after {took_s:.1f} s: raise timeout_s"
                return
        for unit in self._pending:
            self._strays[unit] = (
                "one came with the wrong transaction number, so it cannot be trusted"
                if frame.unit == unit
                else f"one came with the wrong unit number, {frame.unit} and not {unit}: check unit"
            )

    def _receive(self, sent: _Sent, frame: Frame) -> None:
        round_trip_s = self._active_s - sent.sent_s
        outcome: list[int] | LinkError
        try:
            # After this process was stopped, an old reply is read before its timer runs.
            if round_trip_s > self._source.timeout_s:
                raise NoAnswer(f"no reply in {self._source.timeout_s:g} s")
            outcome = answer(sent.request, frame.pdu)
            self._round_trips_s.append(round_trip_s)
            self._strays.pop(frame.unit, None)
        except (NoAnswer, Refusal) as error:
            outcome = error
        self._settle(frame.unit, outcome)
