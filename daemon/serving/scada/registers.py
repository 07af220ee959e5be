"""The address of every point in the Modbus map."""

from collections.abc import Iterator
from typing import NamedTuple

from slurryd.daemon.serving.scada.points import Point, catalogue
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.slots import Block, pinned, proposed
from slurryd.drivers.modbus.address import Address, Area

BLOCK_SIZE = 100


class Register(NamedTuple):
    address: Address
    block: Block
    point: Point


def registers(settings: Settings) -> Iterator[Register]:
    """In order of slot. Only a file with no Modbus server yet has slots left to propose."""
    slots = {Block(): 0} | pinned(settings) | proposed(settings)
    for block, points in sorted(catalogue(settings).items(), key=lambda item: slots[item[0]]):
        for point in sorted(points, key=lambda point: (point.kind == "alarm", point.offset)):
            if point.kind != "text":
                area = Area.DISCRETE if point.kind == "alarm" else Area.HOLDING
                yield Register(
                    Address(area, BLOCK_SIZE * slots[block] + point.offset), block, point
                )
