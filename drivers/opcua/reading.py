"""What the specification asks of a server's reads, and asyncua leaves out (Part 4, Read)."""

import re
from datetime import UTC, datetime
from typing import cast

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from slurryd.drivers.opcua.values import content, status

_RANGE = re.compile(r"([0-9]{1,10})(?::([0-9]{1,10}))?")
_STAMPS = ua.TimestampsToReturn


def parse_range(text: str) -> list[slice] | None:
    """One slice for each dimension of a NumericRange, or None if it is malformed."""
    slices = []
    for part in text.split(",", 8):
        match = _RANGE.fullmatch(part)
        if not match or (match[2] and int(match[2]) <= int(match[1])):
            return None
        slices.append(slice(int(match[1]), int(match[2] or match[1]) + 1))
    return slices


def _part(data: ua.DataValue, index_range: str) -> ua.Variant | str:
    """That part of an array or a text, or the name of the status that says why there is none."""
    if not (slices := parse_range(index_range)):
        return "BadIndexRangeInvalid"
    whole = content(data)
    part = whole[slices[0]] if isinstance(whole, list | str | bytes) else None
    if part and len(slices) == 2 and isinstance(part[0], str | bytes) and isinstance(part, list):
        part, slices = [text[slices[1]] for text in part], slices[:1]
    if not part or len(slices) > 1 or data.Value is None:
        return "BadIndexRangeNoData"
    return ua.Variant(part, data.Value.VariantType)


def as_asked(
    data: ua.DataValue, item: ua.ReadValueId, stamps: ua.TimestampsToReturn
) -> ua.DataValue:
    """The server's timestamp says when the value was last known to hold, which is now."""
    value, code = data.Value, data.StatusCode
    if item.IndexRange and not (code and code.is_bad()):
        if isinstance(part := _part(data, item.IndexRange), str):
            return ua.DataValue(StatusCode=status(part))
        value = part
    sourced = item.AttributeId == AttributeIds.Value and stamps in (_STAMPS.Source, _STAMPS.Both)
    now = cast(ua.DateTime, datetime.now(UTC))
    return ua.DataValue(
        value,
        code,
        SourceTimestamp=(data.SourceTimestamp or now) if sourced else None,
        ServerTimestamp=now if stamps in (_STAMPS.Server, _STAMPS.Both) else None,
    )


def conform(asked: ua.ReadParameters, results: list[ua.DataValue]) -> list[ua.DataValue]:
    pairs = zip(results, asked.NodesToRead, strict=True)
    return [as_asked(data, item, asked.TimestampsToReturn) for data, item in pairs]
