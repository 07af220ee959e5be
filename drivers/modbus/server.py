"""A Modbus server over any `Store`. Unlike pymodbus's, it tells the store who is writing."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Protocol

import structlog
from pymodbus.constants import ExcCodes

from slurryd.drivers.link import LinkError, describe
from slurryd.drivers.listening import cannot_listen
from slurryd.drivers.modbus.adapter import Frame, decode_request, reply_body
from slurryd.drivers.modbus.address import LAST_ADDRESS, Area
from slurryd.drivers.modbus.messages import EXCEPTION_FLAG, READS, Refusal
from slurryd.drivers.modbus.transport import Framing

_READ_AREAS = {function: area for area, function in READS.items()}
_WRITE_AREAS = {5: Area.COIL, 15: Area.COIL, 6: Area.HOLDING, 16: Area.HOLDING}
_MAX_CLIENTS = 128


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


async def _converse(
    store: Store, rtu: bool, reader: asyncio.StreamReader, line: asyncio.StreamWriter, client: str
) -> None:
    framing = Framing(rtu=rtu, server=True)
    with suppress(OSError, LinkError):
        while data := await reader.read(512):
            for frame in framing.feed(data):
                reply = respond(store, frame, client)
                # On an RTU line there is no gateway to say that a unit is absent.
                if not (rtu and reply[0] & EXCEPTION_FLAG and reply[1] == 11):
                    line.write(framing.encode(frame._replace(pdu=reply)))
                await line.drain()
                # A client that sends without pause must not hold up the event loop.
                await asyncio.sleep(0)


@asynccontextmanager
async def listen(store: Store, host: str, port: int, *, rtu: bool = False) -> AsyncIterator[None]:
    """Serve on a TCP port. Raises SourceError if the port cannot be had."""
    clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}

    async def attend(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            peer = writer.get_extra_info("peername") or ("",)
            await _converse(store, rtu, reader, writer, peer[0])
        finally:
            del clients[writer]
            writer.transport.abort()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) < _MAX_CLIENTS and server.is_serving():
            clients[writer] = asyncio.create_task(attend(reader, writer))
        else:
            writer.transport.abort()

    try:
        server = await asyncio.start_server(accept, host, port, start_serving=False)
        await server.start_serving()
    except OSError as error:
        raise cannot_listen(f"{host}:{port}", error) from None
    try:
        yield
    finally:
        server.close()
        for writer in clients:
            writer.transport.abort()
        await asyncio.gather(*clients.values())
