"""The Modbus map, as rows."""

from typing import Any

from slurryd.daemon.serving.scada.points import NAMESPACE, Point
from slurryd.daemon.serving.scada.registers import registers
from slurryd.daemon.settings.order_limits import Limits, limits_of
from slurryd.daemon.settings.schema import Settings
from slurryd.drivers.modbus.address import Address, Area

_TYPES = {"float": "float32", "integer": "int16", "flag": "int16", "alarm": "bool"}


def scada_spelling(address: Address) -> str:
    """hr:0 is 40001, and hr:9999 is 410000."""
    return f"{1 if address.area is Area.DISCRETE else 4}{address.start + 1:04}"


def _access(point: Point, limits: Limits | None) -> str:
    barred = not limits or (point.name == "order_demand_m3h" and limits.demand_barred)
    return "write" if point.order and not barred else "read"


def register_rows(settings: Settings) -> list[dict[str, Any]]:
    modbus = settings.scada.modbus
    limits = limits_of(settings) if modbus and modbus.write_from else {}
    return [
        {
            "register": str(address),
            "scada_address": scada_spelling(address),
            "type": _TYPES[point.kind],
            "access": _access(point, limits.get(block.station)),
            "station": block.station,
            "line": block.line,
            "name": point.name,
            "unit": point.unit,
            "description": point.description,
            "node": f"nsu={NAMESPACE};s={block.node(point.name)}",
        }
        for address, block, point in registers(settings)
    ]
