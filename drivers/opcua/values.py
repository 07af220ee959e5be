"""Between OPC UA's nodes and variants, and samples."""

import dataclasses
from datetime import UTC, datetime
from typing import Any, cast

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes

from slurryd.drivers.base import Quality, Sample
from slurryd.drivers.link import measured
from slurryd.drivers.opcua.address import NodeName
from slurryd.drivers.scaling import NUMBERS, Number
from slurryd.drivers.spec import Tag

VARIANTS = {
    "bool": ua.VariantType.Boolean,
    "int8": ua.VariantType.SByte,
    "uint8": ua.VariantType.Byte,
    "int16": ua.VariantType.Int16,
    "uint16": ua.VariantType.UInt16,
    "int32": ua.VariantType.Int32,
    "uint32": ua.VariantType.UInt32,
    "int64": ua.VariantType.Int64,
    "uint64": ua.VariantType.UInt64,
    "float32": ua.VariantType.Float,
    "float64": ua.VariantType.Double,
}
_NUMBER_OF = {variant.value: NUMBERS[name] for name, variant in VARIANTS.items()}
_CODE_BITS = 0xFFFF0000
# A timestamp that was never set reads as the year 1601.
_NO_TIME = datetime(1602, 1, 1, tzinfo=UTC)


def node_id(name: NodeName, namespaces: list[str]) -> ua.NodeId | None:
    """Return the node's id on a server with these namespaces, or None if it lacks the node's."""
    index = name.namespace
    if isinstance(index, str):
        if index not in namespaces:
            return None
        index = namespaces.index(index)
    return ua.NodeId(cast(Any, name.identifier), ua.Int16(index))


def attribute(node: ua.NodeId, which: AttributeIds = AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=which)


def content(result: ua.DataValue) -> Any:
    return result.Value.Value if result.Value else None


def status(name: str) -> ua.StatusCode:
    return ua.StatusCode(getattr(StatusCodes, name))


def variant(held: float | list[float], number: Number) -> ua.Variant:
    typed = bool if number.name == "bool" else int if number.whole else float
    value = [typed(one) for one in held] if isinstance(held, list) else typed(held)
    return ua.Variant(value, VARIANTS[number.name])


def number_of(data_type: ua.DataValue, value: ua.DataValue) -> Number | None:
    """Return a node's type. A vendor's subtype, such as WORD, shows only in the value it holds."""
    declared = content(data_type)
    standard = isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0
    if standard and declared.Identifier in _NUMBER_OF:
        return _NUMBER_OF[declared.Identifier]
    return _NUMBER_OF.get(value.Value.VariantType.value) if value.Value else None


def _number_in(held: Any, index: int | None, bit: int | None) -> float:
    """Raises ValueError, with the cure."""
    if index is not None:
        if not isinstance(held, list | bytes):
            raise ValueError("the node does not hold an array: remove index")
        if index >= len(held):
            raise ValueError(
                f"the array has only {len(held)} values, counted from 0: correct index"
            )
        held = held[index]
    elif isinstance(held, list):
        raise ValueError("the node holds an array: give index")
    if isinstance(held, ua.ExtensionObject) or dataclasses.is_dataclass(held):
        raise ValueError("the node holds a structure: a member needs its own node")
    if not isinstance(held, int | float):
        raise ValueError(f"the node holds a {type(held).__name__}, not a number")
    if bit is None:
        return held
    if isinstance(held, bool | float):
        raise ValueError("the node does not hold a word: remove bit")
    return held >> bit & 1


def _age_s(result: ua.DataValue, server_time: datetime | None) -> float:
    """Some servers refresh only one of the two timestamps, and some give none."""
    stamps = [s for s in (result.SourceTimestamp, result.ServerTimestamp) if s and s > _NO_TIME]
    return max((server_time - max(stamps)).total_seconds(), 0.0) if stamps and server_time else 0.0


def sample(
    result: ua.DataValue, tag: Tag, time_s: float, server_time: datetime | None = None
) -> Sample:
    code, held = result.StatusCode, content(result)
    if code is not None and code.is_bad():
        return Sample.bad(time_s, code.name)
    if held is None:
        return Sample.bad(time_s, "the node holds no value")
    try:
        reading = measured(tag.scale.engineering(_number_in(held, tag.index, tag.bit)), time_s)
    except ValueError as error:
        return Sample.bad(time_s, str(error))
    if code is not None and reading.quality is Quality.GOOD:
        # A forced value is not what the instrument measures.
        if code.value & _CODE_BITS == StatusCodes.GoodLocalOverride:
            return reading._replace(quality=Quality.UNCERTAIN, detail="GoodLocalOverride")
        if code.is_uncertain():
            return reading._replace(quality=Quality.UNCERTAIN, detail=code.name)
    return reading._replace(age_s=_age_s(result, server_time))
