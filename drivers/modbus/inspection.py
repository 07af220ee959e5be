"""For `check --connect`: whether a block gives each tag what a read of that tag alone does."""

import math

from slurryd.drivers.base import Finding
from slurryd.drivers.link import LinkError
from slurryd.drivers.modbus.codec import Block, Point
from slurryd.drivers.modbus.layout import Ask, same_value
from slurryd.drivers.modbus.messages import Refusal, read_request

# A live value may jump between two requests, but not at every try.
_TRIES = 4
_NO_SUCH_REGISTER = 2


async def compare_with_single_reads(block: Block, ask: Ask) -> list[Finding]:
    if not block.halves():
        return []
    findings = []
    for point in block.points:
        try:
            cause = await _difference(point, block, ask)
        except LinkError:
            continue  # the poll shows what is wrong with a block that fails
        if cause:
            findings.append(Finding(point.signal, f"{point.place} {cause}"))
    return findings


async def _read(point: Point, block: Block, ask: Ask) -> float:
    words = await ask(read_request(block.unit, block.area, block.start, block.count))
    return point.decode(block.words_of(point, words))


async def _difference(point: Point, block: Block, ask: Ask) -> str:
    seen = []
    for _ in range(_TRIES):
        together = await _read(point, block, ask)
        try:
            alone = await _read(point, Block([point]), ask)
        except Refusal as refusal:
            if refusal.code != _NO_SUCH_REGISTER:
                raise
            return f"is answered in a block, but alone it gives {refusal}: correct its register"
        if same_value(together, alone) or (math.isnan(together) and math.isnan(alone)):
            return ""
        seen.append((together, alone))
    in_block, singly = zip(*seen, strict=True)
    # Noise about zero or a fast count makes the two series overlap, which two registers do not.
    if min(in_block) <= max(singly) and min(singly) <= max(in_block):
        return ""
    cure = "max_gap: 0" if len(block.parts()) > 1 else f"max_block: {point.end - point.start}"
    return f"reads {together:g} in a block, but {alone:g} alone: set {cure} on the source"
