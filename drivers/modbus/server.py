"""A Modbus server over any `Store`. Unlike pymodbus's, it tells the store who is writing."""

import asyncio
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

import structlog
from pymodbus.constants import ExcCodes

from slurryd.drivers.link import describe
from slurryd.drivers.listener import Client, ClientLimits, listening
from slurryd.drivers.modbus.adapter import Frame, decode_request, reply_body
from slurryd.drivers.modbus.address import LAST_ADDRESS, Area
from slurryd.drivers.modbus.messages import EXCEPTION_FLAG, READS, Refusal
from slurryd.drivers.modbus.transport import Framing

_READ_AREAS = {function: area for area, function in READS.items()}
_WRITE_AREAS = {5: Area.COIL, 15: Area.COIL, 6: Area.HOLDING, 16: Area.HOLDING}
_CLIENTS = ClientLimits(connections=128, first_request_s=None)


class Store(Protocol):
    """Registers and bits. Raise `Refusal(code)` to answer with a Modbus exception."""

    def read(self, unit: int, area: Area, start: int, count: int) -> Sequence[int]: ...

    def write(self, unit: int, area: Area, start: int, words: list[int], client: str) -> None: ...


def respond(store: Store, frame: Frame, client: str) -> bytes:
    function = frame.pdu[0]
    try:
        return bytes([function]) + _carry_out(store, frame, client)
    except Refusal as refusal:
        code = refusal.code
    except Exception as error:
        structlog.get_logger().error("modbus_request_failed", cause=describe(error))
        code = ExcCodes.DEVICE_FAILURE
    return bytes([function | EXCEPTION_FLAG, code])


def _carry_out(store: Store, frame: Frame, client: str) -> bytes:
    function = frame.pdu[0]
    if function not in _READ_AREAS and function not in _WRITE_AREAS:
        raise Refusal(ExcCodes.ILLEGAL_FUNCTION)
    if not (request := decode_request(frame.pdu)):
        raise Refusal(ExcCodes.ILLEGAL_VALUE)
    if request.start + request.size > LAST_ADDRESS + 1:
        raise Refusal(ExcCodes.ILLEGAL_ADDRESS)
    if area := _READ_AREAS.get(function):
        words = store.read(frame.unit, area, request.start, request.size)
        return reply_body(words, bits=area.holds_bits)
    store.write(frame.unit, _WRITE_AREAS[function], request.start, request.values, client)
    return frame.pdu[1:5]


def listen(
    store: Store, host: str, port: int, *, rtu: bool = False
) -> AbstractAsyncContextManager[None]:
    """Serve on a TCP port. Raises SourceError if the port cannot be had."""

    async def serve_client(client: Client) -> None:
        framing = Framing(rtu=rtu, server=True)
        while data := await client.reader.read(512):
            for frame in framing.feed(data):
                reply = respond(store, frame, client.address)
                # On an RTU line there is no gateway to say that a unit is absent.
                if not (rtu and reply[0] & EXCEPTION_FLAG and reply[1] == 11):
                    client.writer.write(framing.encode(frame._replace(pdu=reply)))
                await client.writer.drain()
                client.served()
                # A client that sends without pause must not hold up the event loop.
                await asyncio.sleep(0)

    return listening("modbus", host, port, serve_client, _CLIENTS)
