"""The Modbus TCP server."""

import ipaddress
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import structlog
from pymodbus.constants import ExcCodes

from slurryd.daemon.serving.scada.audit import Origin
from slurryd.daemon.serving.scada.codes import UNKNOWN
from slurryd.daemon.serving.scada.orders import OrderHandler, Verdict
from slurryd.daemon.serving.scada.points import Point
from slurryd.daemon.serving.scada.registers import Register, registers
from slurryd.daemon.serving.scada.time_share import CLIENTS, CyclePriority, TimeShare, Usage
from slurryd.daemon.serving.scada.view import Quality, Value, View
from slurryd.daemon.settings.scada import ModbusServer
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.slots import Block
from slurryd.drivers.listener import Client, listening
from slurryd.drivers.modbus.address import Address, Area
from slurryd.drivers.modbus.codec import Encoding
from slurryd.drivers.modbus.messages import Refusal
from slurryd.drivers.modbus.server import respond
from slurryd.drivers.modbus.transport import Framing
from slurryd.drivers.scaling import NUMBERS

log = structlog.get_logger()
_LARGEST_FLOAT = 3.4e38
# A driver may probe any area to see that the device is there.
_SHOWN_FOR = {Area.INPUT: Area.HOLDING, Area.COIL: Area.DISCRETE}
_EXCEPTIONS = {
    Verdict.DENIED: ExcCodes.ILLEGAL_FUNCTION,
    Verdict.NOT_WRITABLE: ExcCodes.ILLEGAL_ADDRESS,
    Verdict.WRONG_TYPE: ExcCodes.ILLEGAL_VALUE,
    Verdict.OUT_OF_RANGE: ExcCodes.ILLEGAL_VALUE,
    Verdict.TOO_FAST: ExcCodes.DEVICE_BUSY,
}


def _held(point: Point, value: Value) -> float:
    """Modbus carries no quality, so a value that is not good is not shown as a number."""
    # Alarm bits cannot say that they are unknown. They hold, beside the one for stale.
    shown = value.quality is Quality.GOOD or point.name.startswith("alarm")
    if not shown or not isinstance(value.content, int | float):
        return math.nan if point.kind == "float" else UNKNOWN
    return value.content if abs(value.content) <= _LARGEST_FLOAT else math.nan


class RegisterStore:
    """Answers for any unit. An address that holds nothing reads as zero."""

    def __init__(
        self, settings: Settings, spec: ModbusServer, view: View, handler: OrderHandler
    ) -> None:
        self._view, self._handler = view, handler
        self._writers = [ipaddress.ip_network(network) for network in spec.write_from]
        self._float = Encoding(NUMBERS["float32"], spec.word_order)
        self._integer = Encoding(NUMBERS["int16"])
        self._cells: dict[Area, dict[int, Register]] = {Area.HOLDING: {}, Area.DISCRETE: {}}
        for register in registers(settings):
            for at in range(register.point.width):
                self._cells[register.address.area][register.address.start + at] = register

    def _encoding(self, point: Point) -> Encoding:
        return self._float if point.kind == "float" else self._integer

    def read(self, unit: int, area: Area, start: int, count: int) -> list[int]:
        cells, values = self._cells[_SHOWN_FOR.get(area, area)], self._view.values()
        words = [0] * count
        for at in cells.keys() & range(start, start + count):
            address, block, point = cells[at]
            packed = self._encoding(point).pack(_held(point, values[block][point.name]))
            words[at - start] = packed[at - address.start]
        return words

    def write(self, unit: int, area: Area, start: int, words: list[int], client: str) -> None:
        peer = ipaddress.ip_address(client)
        origin = Origin("modbus", client, may_write=any(peer in net for net in self._writers))
        address = Address(area, start)
        found = self._cells[Area.HOLDING].get(start)
        if found and found.address == address and found.point.width == len(words):
            value = self._encoding(found.point).unpack(words)
            verdict = self._handler.write(origin, found.block, found.point, value, str(address))
        else:
            verdict = self._handler.write(origin, Block(), None, words, str(address))
        if verdict is not Verdict.ACCEPTED:
            raise Refusal(_EXCEPTIONS[verdict])


@asynccontextmanager
async def serve_modbus(
    settings: Settings,
    spec: ModbusServer,
    view: View,
    handler: OrderHandler,
    priority: CyclePriority,
) -> AsyncIterator[None]:
    store = RegisterStore(settings, spec, view, handler)
    share = TimeShare(priority.claimed)

    async def serve_client(client: Client) -> None:
        framing, usage = Framing(rtu=False, server=True), Usage()
        while data := await client.reader.read(260):
            for frame in framing.feed(data):
                async with share.take(usage):
                    reply = frame._replace(pdu=respond(store, frame, client.address))
                    client.writer.write(framing.encode(reply))
                await client.writer.drain()
                client.served()

    async with listening("modbus", spec.host, spec.port, serve_client, CLIENTS):
        log.info(
            "serving the SCADA",
            protocol="modbus",
            host=spec.host,
            port=spec.port,
            writers=spec.write_from,
        )
        yield
