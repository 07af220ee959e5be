"""The points as OPC UA nodes. A value is made when it is read, or has changed for a subscriber."""

import asyncio
import itertools
from datetime import UTC, datetime
from functools import partial
from typing import Any, Self

from asyncua import ua
from asyncua.common.node import Node
from asyncua.ua.object_ids import ObjectIds

from slurryd.daemon.runtime.status import DaemonStatus
from slurryd.daemon.serving.scada.orders import OrderHandler
from slurryd.daemon.serving.scada.points import NAMESPACE, Point
from slurryd.daemon.serving.scada.time_share import TimeShare, Usage
from slurryd.daemon.serving.scada.view import Quality, Value, View
from slurryd.daemon.settings.slots import Block
from slurryd.drivers.opcua.adapter.server import RawServer
from slurryd.drivers.opcua.values import status

READ, READ_WRITE = 1, 3
_LOOK_EVERY_S = 0.1
_NOTICES_A_TURN = 200
_TYPES = {
    "float": (ua.VariantType.Double, float),
    "integer": (ua.VariantType.Int16, int),
    "flag": (ua.VariantType.Boolean, bool),
    "alarm": (ua.VariantType.Boolean, bool),
    "text": (ua.VariantType.String, str),
}
_STATUSES = {
    Quality.GOOD: "Good",
    Quality.UNCERTAIN: "UncertainSubstituteValue",
    Quality.FAILED: "BadSensorFailure",
    Quality.ABSENT: "BadNoData",
    Quality.STALE: "BadNoCommunication",
}
# The symbol, and the common code of UN/CEFACT Recommendation 20 where there is one.
_UNITS = {
    "%": ("%", "P1"),
    "degC": ("°C", "CEL"),
    "kg/m3": ("kg/m³", "KMQ"),
    "kPa": ("kPa", "KPA"),
    "kW": ("kW", "KWT"),
    "kWh": ("kW·h", "KWH"),
    "m": ("m", "MTR"),
    "m3/h": ("m³/h", "MQH"),
    "Pa": ("Pa", "PAL"),
    "Pa.s^n": ("Pa·sⁿ", ""),
    "rpm": ("r/min", "M46"),
    "t": ("t", "TNE"),
    "t/h": ("t/h", "E18"),
}


def standard(identifier: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(identifier))


def _unit(name: str) -> ua.EUInformation:
    symbol, code = _UNITS[name]
    return ua.EUInformation(
        NamespaceUri=ua.String("http://www.opcfoundation.org/UA/units/un/cefact"),
        UnitId=ua.Int32(int.from_bytes(code.encode()) if code else -1),
        DisplayName=ua.LocalizedText(symbol),
        Description=ua.LocalizedText(symbol),
    )


class _Frozen(ua.DataValue):
    """asyncua copies each value for each subscriber, which is most of what a change costs."""

    def __deepcopy__(self, _: object) -> Self:
        return self


class Nodes:
    def __init__(
        self, server: RawServer, daemon: DaemonStatus, view: View, handler: OrderHandler
    ) -> None:
        self._server, self._daemon, self._view, self._handler = server, daemon, view, handler
        self.points: dict[ua.NodeId, tuple[Block, Point]] = {}
        self._made: dict[tuple[Block, Point], tuple[Value, ua.DataValue]] = {}
        self._namespace = ua.Int16(0)

    def _id(self, text: str) -> ua.NodeId:
        return ua.NodeId(ua.String(text or "slurryd"), self._namespace)

    async def build(self) -> None:
        self._namespace = ua.Int16(await self._server.register_namespace(NAMESPACE))
        folders: dict[Block, Node] = {}
        for block, points in self._view.catalogue.items():
            holder = Block(block.station if block.line else "")
            parent = folders[holder] if block.station else self._server.nodes.objects
            name = ua.QualifiedName(block.line or block.station or "slurryd", self._namespace)
            folders[block] = await parent.add_folder(self._id(block.node()), name)
            for point in points:
                self._add_point(block, point)

    def _add_point(self, block: Block, point: Point) -> None:
        node, limits = self._id(block.node(point.name)), self._handler.limits.get(block.station)
        demand = point.name == "order_demand_m3h"
        span = limits.demand_m3h if limits and demand and not limits.demand_barred else None
        kind = ObjectIds.AnalogUnitType if point.unit else ObjectIds.BaseDataVariableType
        self._add_variable(
            node,
            self._id(block.node()),
            ua.QualifiedName(point.name, self._namespace),
            ObjectIds.AnalogUnitRangeType if span else kind,
            _TYPES[point.kind][0].value,
            Description=ua.LocalizedText(point.description),
            access=READ_WRITE if point.order and (span or not demand) else READ,
        )
        if point.unit:
            self._add_property(node, "EngineeringUnits", _unit(point.unit))
        if span:
            self._add_property(node, "EURange", ua.Range(*map(ua.Double, span)))
        self.points[node] = block, point
        self._server.make_on_read(node, partial(self._read, block, point))

    def _add_property(self, owner: ua.NodeId, name: str, content: Any) -> None:
        node, data_type = self._id(f"{owner.Identifier!s}.{name}"), type(content).__name__
        self._add_variable(
            node,
            owner,
            ua.QualifiedName(name),
            ObjectIds.PropertyType,
            getattr(ObjectIds, data_type),
            Value=ua.Variant(content),
        )

    def _add_variable(
        self,
        node: ua.NodeId,
        parent: ua.NodeId,
        name: ua.QualifiedName,
        kind: int,
        data_type: int,
        access: int = READ,
        **more: Any,
    ) -> None:
        link = ObjectIds.HasProperty if kind == ObjectIds.PropertyType else ObjectIds.HasComponent
        attributes = ua.VariableAttributes(
            DisplayName=ua.LocalizedText(name.Name),
            DataType=standard(data_type),
            ValueRank=ua.Int32(ua.ValueRank.Scalar),
            AccessLevel=ua.Byte(access),
            UserAccessLevel=ua.Byte(access),
            **more,
        )
        item = ua.AddNodesItem(
            ParentNodeId=parent,
            ReferenceTypeId=standard(link),
            RequestedNewNodeId=node,
            BrowseName=name,
            NodeClass=ua.NodeClass.Variable,
            NodeAttributes=attributes,
            TypeDefinition=standard(kind),
        )
        self._server.add_node(item)

    def _read(self, block: Block, point: Point) -> ua.DataValue:
        """A value that has not changed keeps its source timestamp."""
        value, made = self._view.values()[block][point.name], self._made.get((block, point))
        if made and made[0] == value:
            return made[1]
        variant_type, convert = _TYPES[point.kind]
        usable = value.quality in (Quality.GOOD, Quality.UNCERTAIN)
        now, latest = datetime.now(UTC), self._daemon.latest
        measured = latest and not self._daemon.stale and not point.order
        then = datetime.fromtimestamp(latest.time_unix_s, UTC) if latest and measured else now
        data = _Frozen(
            ua.Variant(convert(value.content), variant_type) if usable else ua.Variant(),
            status(_STATUSES[value.quality]),
            SourceTimestamp=then,  # type: ignore[arg-type]
        )
        self._made[block, point] = value, data
        return data

    async def keep_notifying(self, share: TimeShare) -> None:
        """On a clock of its own, so that subscribers also learn when the cycle has stopped."""
        usage = Usage()
        watched = [(key, self._server.subscribers(node)) for node, key in self.points.items()]
        told: dict[tuple[Block, Point], ua.DataValue] = {}
        seen = None
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            if (values := self._view.values()) is seen:
                continue
            seen, due = values, []
            for key, subscribers in watched:
                if subscribers and (data := self._read(*key)) is not told.get(key):
                    told[key] = data
                    due += [(key, subscribers, handle) for handle in subscribers]
            notices = iter(due)
            while batch := list(itertools.islice(notices, _NOTICES_A_TURN)):
                async with share.take(usage):
                    for key, subscribers, handle in batch:
                        if handle in subscribers:
                            await subscribers[handle](handle, self._read(*key))
