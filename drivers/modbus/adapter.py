"""Every use of pymodbus beyond its documented client, server and constants.

pymodbus builds and frames our messages, but not through its stable interface, and even a patch
release has renamed these parts. So its version is pinned, and tests/drivers/test_adapters.py
tries each name.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message
from pymodbus.pdu.utils import unpack_bitstring
from pymodbus.transport.serialtransport import SerialTransport

from slurryd.drivers.link import mute

mute("pymodbus")

_READS: dict[int, Callable[..., ModbusPDU]] = {
    1: bit_message.ReadCoilsRequest,
    2: bit_message.ReadDiscreteInputsRequest,
    3: register_message.ReadHoldingRegistersRequest,
    4: register_message.ReadInputRegistersRequest,
}


class Frame(NamedTuple):
    unit: int
    transaction: int
    pdu: bytes


class Decoded(NamedTuple):
    """A request, as a server needs it."""

    start: int
    size: int
    values: list[int]


def _body(message: ModbusPDU) -> bytes:
    """The bytes of a message that follow its function code."""
    return DecodePDU(False).encode(message)


def read_pdu(function: int, start: int, count: int) -> bytes:
    return bytes([function]) + _body(_READS[function](address=start, count=count))


def write_pdu(function: int, start: int, words: list[int]) -> bytes:
    message: ModbusPDU
    if function == 5:
        message = bit_message.WriteSingleCoilRequest(address=start, bits=[bool(words[0])])
    elif function == 6:
        message = register_message.WriteSingleRegisterRequest(address=start, registers=words)
    else:
        message = register_message.WriteMultipleRegistersRequest(address=start, registers=words)
    return bytes([function]) + _body(message)


def reply_body(words: Sequence[int], *, bits: bool) -> bytes:
    if bits:
        return _body(bit_message.ReadCoilsResponse(bits=[bool(word) for word in words]))
    return _body(register_message.ReadHoldingRegistersResponse(registers=list(words)))


def unpack_bits(data: bytes) -> list[int]:
    return [int(bit) for bit in unpack_bitstring(data)]


def decode_request(pdu: bytes) -> Decoded | None:
    """Return None for a malformed one.

    pymodbus decodes counts that disagree with the data, and any coil value but 0 as on.
    """
    function, body = pdu[0], pdu[1:]
    try:
        request = DecodePDU(True).decode(pdu)
        if function == 15:
            sound = len(body) - 5 == body[4] == (request.count + 7) // 8
        elif function == 16:
            sound = len(body) - 5 == body[4] == 2 * request.count > 0
        else:
            sound = _body(request) == body
    except (ModbusException, ValueError):
        return None
    values = [int(value) for value in request.bits or request.registers]
    return Decoded(request.address, request.count, values) if sound else None


class Framer:
    def __init__(self, *, rtu: bool, server: bool) -> None:
        self._framer = (FramerRTU if rtu else FramerSocket)(DecodePDU(server))

    def encode(self, frame: Frame) -> bytes:
        return self._framer.encode(frame.pdu, frame.unit, frame.transaction)

    def decode(self, data: bytes) -> Frame:
        """The frame at the start of the data. Its PDU is empty unless it is whole and sound."""
        _, unit, transaction, pdu = self._framer.decode(data)
        return Frame(unit, transaction, pdu)


def serial_transport(
    protocol: asyncio.Protocol, device: str, baud: int, parity: str, stop_bits: int
) -> asyncio.Transport:
    """`parity` is E, O or N. The port is locked against other programs."""
    loop = asyncio.get_running_loop()
    transport = SerialTransport(loop, protocol, device, baud, 8, parity, stop_bits, 0)
    transport.setup()
    return transport
