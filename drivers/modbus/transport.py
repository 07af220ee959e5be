"""Bytes to frames, on a socket or a serial port."""

import asyncio
import errno
import termios

from slurryd.drivers.link import LinkError
from slurryd.drivers.modbus.adapter import Frame, Framer, serial_transport
from slurryd.drivers.modbus.messages import EXCEPTION_FLAG
from slurryd.drivers.spec import ModbusSource

_TCP_EXCEPTION = 9  # bytes
_MAX_FRAME = 260
_FUNCTIONS = frozenset((1, 2, 3, 4, 5, 6, 15, 16))


class Framing:
    """One direction of a byte stream. pymodbus's framers neither resynchronise nor give up."""

    def __init__(self, *, rtu: bool, server: bool) -> None:
        self._rtu, self._server = rtu, server
        self._framer = Framer(rtu=rtu, server=server)
        self.buffer = b""
        self.awaited = b"", 0
        """How the RTU reply that is due begins, and its length."""

    def encode(self, frame: Frame) -> bytes:
        return self._framer.encode(frame)

    def feed(self, data: bytes) -> list[Frame]:
        """Return the frames that are now whole. Raises LinkError if a TCP stream is garbled."""
        self.buffer += data
        frames = []
        while frame := self._next_rtu() if self._rtu else self._next_tcp():
            frames.append(frame)
        return frames

    def _next_tcp(self) -> Frame | None:
        data = self.buffer
        if len(data) < 6:
            return None
        size = 6 + int.from_bytes(data[4:6])
        if data[2:4] == b"\0\0" and not self._server:
            if len(data) < 8:
                return None
            if data[7] & EXCEPTION_FLAG:
                return self._next_tcp_exception(size)
        if data[2:4] != b"\0\0" or not 8 <= size <= _MAX_FRAME:
            raise LinkError("the data is not Modbus TCP: check port and framing")
        if len(data) < size:
            return None
        self.buffer = data[size:]
        return self._framer.decode(data[:size])

    def _next_tcp_exception(self, stated: int) -> Frame | None:
        """An exception has one length, though some devices state another, or pad it."""
        data = self.buffer
        if len(data) < _TCP_EXCEPTION:
            return None
        self.buffer = data[max(stated, _TCP_EXCEPTION) :]
        return Frame(data[6], int.from_bytes(data[:2]), data[7:_TCP_EXCEPTION])

    def _next_rtu(self) -> Frame | None:
        """Noise may come first, so take the first place where a frame's checksum holds."""
        head, size = self.awaited
        for start in range(len(self.buffer) - 3):
            if self.buffer[start + 1] & 0x7F not in _FUNCTIONS:
                continue
            rest = self.buffer[start : start + _MAX_FRAME]
            if len(rest) < size and rest.startswith(head):
                return None  # the data in a reply that is still arriving may pass for a frame
            if (frame := self._framer.decode(rest)).pdu:
                self.buffer = self.buffer[start + len(frame.pdu) + 3 :]
                return frame
        self.buffer = self.buffer[-_MAX_FRAME:]
        return None


def open_serial(source: ModbusSource, protocol: asyncio.Protocol) -> asyncio.Transport:
    """Open the source's port, locked against other programs. Raises OSError or LinkError."""
    try:
        parity = source.parity[0].upper()
        return serial_transport(protocol, str(source.device), source.baud, parity, source.stop_bits)
    except (termios.error, ValueError) as error:
        raise LinkError("the port does not take this baud, parity and stop_bits") from error
    except OSError as error:
        if error.errno == errno.EAGAIN:
            raise LinkError("another program has the port") from error
        raise
