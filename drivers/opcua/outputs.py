"""Whether and how a node can be written, as its attributes tell."""

from typing import NamedTuple

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from slurryd.drivers.opcua.values import attribute, content, number_of, variant
from slurryd.drivers.scaling import Number
from slurryd.drivers.spec import Tag

_WRITABLE = 2


class Answers(NamedTuple):
    value: ua.DataValue
    data_type: ua.DataValue
    access: ua.DataValue
    user_access: ua.DataValue


def _index_range(tag: Tag) -> ua.String | None:
    return None if tag.index is None else ua.String(str(tag.index))


def questions(node: ua.NodeId, tag: Tag) -> list[ua.ReadValueId]:
    """In the order of `Answers`."""
    value = attribute(node)
    value.IndexRange = _index_range(tag)
    others = (AttributeIds.DataType, AttributeIds.AccessLevel, AttributeIds.UserAccessLevel)
    return [value, *(attribute(node, which) for which in others)]


def number_for(tag: Tag, answers: Answers) -> Number:
    """The type that a write must have. Raises ValueError if the node cannot take one."""
    if (code := answers.data_type.StatusCode) is not None and code.is_bad():
        raise ValueError(code.name)
    if not (number := number_of(answers.data_type, answers.value)):
        raise ValueError("the node does not hold a number: a structure's member needs its own node")
    held = content(answers.value)
    if tag.index is None and isinstance(held, list):
        raise ValueError("the node holds an array: give index")
    # A server that ignores the index in a read would let a write replace the whole array.
    if tag.index is not None and not (isinstance(held, list) and len(held) == 1):
        raise ValueError(
            "the server does not serve that index alone: the output needs its own node"
        )
    return number


def encode(node: ua.NodeId, tag: Tag, number: Number, value: float) -> ua.WriteValue:
    held = tag.scale.exact(value, number)
    # The value alone: Siemens servers reject a write that has a status or a timestamp.
    data = ua.DataValue(variant(held if tag.index is None else [held], number), None)
    return ua.WriteValue(node, ua.UInt32(AttributeIds.Value), _index_range(tag), data)


def objection(tag: Tag, answers: Answers, span: tuple[float, float]) -> str:
    """Why writes of the values in the span would fail, with the cure; empty if they would not."""
    try:
        number = number_for(tag, answers)
    except ValueError as error:
        return f"cannot be written: {error}; check node"
    for level, cause in (
        (answers.access, "the node is read-only: make it writable in the PLC, or correct node"),
        (answers.user_access, "this user may not write the node: set a username that may"),
    ):
        if isinstance(bits := content(level), int) and not bits & _WRITABLE:
            return cause
    try:
        for value in span:
            tag.scale.exact(value, number)
    except ValueError as error:
        return (
            f"the node's type is {variant(0, number).VariantType.name}, and {error}: "
            "give it a wider type in the PLC, or correct node"
        )
    return ""
