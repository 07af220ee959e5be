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

from pymodbus.pdu import ModbusPDU

from slurryd.drivers.link import LinkError, describe
from slurryd.drivers.modbus.messages import NoAnswer, Refusal, answer, body_of
from slurryd.drivers.modbus.transport import Frame, Framing, open_serial
from slurryd.drivers.spec import ModbusSource

_CONNECT_S = 2.0


def pause_for(source: ModbusSource) -> float:
    if source.pause_s is not None:
        return source.pause_s
    if source.device:
        return max(0.005, 3.5 * 11 / source.baud)
    return 0.005 if source.rtu else 0.0


@dataclass
class _Request:
    pdu: ModbusPDU
    sent_s: float
    outcome: asyncio.Future[list[int] | LinkError]
    timer: asyncio.TimerHandle


class Wire(asyncio.Protocol):
    """Reports how each request ended to `on_outcome(unit, error)`, and its end to `on_lost`."""

    def __init__(
        self,
        source: ModbusSource,
        on_outcome: Callable[[int, LinkError | None], None],
        on_lost: Callable[[str], None],
    ) -> None:
        self._source = source
        self._on_outcome = on_outcome
        self._on_lost = on_lost
        self._framing = Framing(rtu=source.rtu, server=False)
        self._transport: asyncio.Transport | None = None
        self._turn = asyncio.Lock()
        self._changed = asyncio.Event()
        self._pending: dict[int, _Request] = {}
        self._drained_s: dict[int, float] = {}
        self._round_trips_s: deque[float] = deque(maxlen=64)
        self._transaction = 0
        self._active_s = -math.inf
        self.lost = ""

    async def open(self) -> None:
        if self._source.device:
            self._transport = open_serial(self._source, self)
            return
        async with asyncio.timeout(max(_CONNECT_S, self._source.timeout_s)):
            self._transport, _ = await asyncio.get_running_loop().create_connection(
                lambda: self, self._source.host, self._source.port
            )

    def close(self, cause: str) -> None:
        """Drop the connection, and with it whatever has not yet left this machine."""
        if self.lost:
            return
        self.lost = cause
        if self._transport:
            self._transport.abort()
        for unit in list(self._pending):
            self._release(unit, LinkError(cause))

    @property
    def patience_s(self) -> float:
        """How long a request that nobody waits for keeps the other units off the line."""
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

    async def ask(self, pdu: ModbusPDU) -> list[int]:
        """Send a request once, and return its answer. Raises LinkError."""
        async with self._turn:
            await self._wait_for_line(pdu.dev_id)
            outcome = await self._send(pdu)
        if isinstance(outcome, LinkError):
            raise outcome
        return outcome

    async def probe(self, pdu: ModbusPDU) -> None:
        """Send a request and leave: only `on_outcome` learns how it ends."""
        async with self._turn:
            await self._wait_for_line(pdu.dev_id)
            self._send(pdu)

    async def _wait_for_line(self, unit: int) -> None:
        while not self.lost:
            now = time.monotonic()
            if now < self._drained_s.get(unit, 0):
                raise NoAnswer("waiting for a late reply to pass")
            free_s = self._active_s + pause_for(self._source)
            for other, request in self._pending.items():
                hold_s = 2 * self._source.timeout_s if other == unit else self.patience_s
                free_s = max(free_s, request.sent_s + hold_s)
            if now >= free_s and unit not in self._pending:
                return
            self._changed.clear()
            timer = asyncio.get_running_loop().call_later(free_s - now, self._changed.set)
            try:
                await self._changed.wait()
            finally:
                timer.cancel()
        raise LinkError(self.lost)

    def _send(self, pdu: ModbusPDU) -> asyncio.Future[list[int] | LinkError]:
        assert self._transport
        if self._source.rtu:
            self._framing.buffer = b""
        else:
            self._transaction = pdu.transaction_id = self._transaction % 65_535 + 1
        body = bytes([pdu.function_code]) + body_of(pdu)
        self._transport.write(self._framing.encode(Frame(pdu.dev_id, pdu.transaction_id, body)))
        loop = asyncio.get_running_loop()
        self._active_s = time.monotonic()
        timer = loop.call_later(self._source.timeout_s, self._expire, pdu.dev_id)
        request = _Request(pdu, self._active_s, loop.create_future(), timer)
        self._pending[pdu.dev_id] = request
        return request.outcome

    def _expire(self, unit: int) -> None:
        cut_short = bool(self._framing.buffer)
        what = "only a short or garbled reply" if cut_short else "no reply"
        self._settle(unit, NoAnswer(f"{what} in {self._source.timeout_s:g} s"))
        if cut_short and not self._source.rtu:
            self._lose("a reply was cut short")

    def _settle(self, unit: int, outcome: list[int] | LinkError) -> None:
        if isinstance(outcome, NoAnswer):
            self.drain(unit, self._source.timeout_s)
        self._release(unit, outcome)
        self._on_outcome(unit, outcome if isinstance(outcome, LinkError) else None)

    def _release(self, unit: int, outcome: list[int] | LinkError) -> None:
        request = self._pending.pop(unit)
        request.timer.cancel()
        if not request.outcome.done():
            request.outcome.set_result(outcome)
        self._changed.set()

    def _lose(self, cause: str) -> None:
        if not self.lost:
            self.close(cause)
            self._on_lost(cause)

    def connection_lost(self, exc: Exception | None) -> None:
        self._lose(describe(exc) if exc else "the device closed the connection")

    def data_received(self, data: bytes) -> None:
        self._active_s = time.monotonic()
        try:
            frames = self._framing.feed(data)
        except LinkError as error:
            self._lose(str(error))
            return
        for frame in frames:
            request = self._pending.get(frame.unit)
            if request and request.pdu.transaction_id == frame.transaction:
                self._receive(request, frame)
            else:
                self.drain(frame.unit, self.patience_s)

    def _receive(self, request: _Request, frame: Frame) -> None:
        round_trip_s = self._active_s - request.sent_s
        outcome: list[int] | LinkError
        try:
            # After this process was stopped, an old reply is read before its timer runs.
            if round_trip_s > self._source.timeout_s:
                raise NoAnswer(f"no reply in {self._source.timeout_s:g} s")
            outcome = answer(request.pdu, frame.pdu)
            self._round_trips_s.append(round_trip_s)
        except (NoAnswer, Refusal) as error:
            outcome = error
        self._settle(frame.unit, outcome)
