"""Where each block lies in the Modbus map.

The settings pin every slot. So the map follows from the file alone, whatever its order, and no
address moves unless someone edits its number.
"""

import json
import re
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.scada import LAST_SLOT
from slurryd.daemon.settings.schema import Settings


class Block(NamedTuple):
    """The daemon (no names), a station, or a line."""

    station: str = ""
    line: str = ""

    def __str__(self) -> str:
        return ".".join(filter(None, self))

    def node(self, name: str = "") -> str:
        """The OPC UA identifier of the block, or of a point in it. It follows `/status`."""
        station, line = (n.replace("%", "%25").replace(".", "%2E") for n in self)
        steps = (station and f"stations.{station}", line and f"lines.{line}", name)
        return ".".join(filter(None, steps))


def pinned(settings: Settings) -> dict[Block, int]:
    """Names that the plant no longer has are among them, and keep their slots from reuse."""
    slots = {}
    for name, entry in settings.scada.modbus.slots.items() if settings.scada.modbus else ():
        slots[Block(name)] = entry.station
        slots |= {Block(name, line): slot for line, slot in entry.lines.items()}
    return slots


def proposed(settings: Settings) -> dict[Block, int]:
    """Slots for the blocks that have none: a station at a round number, and its lines after it."""
    taken, new = {Block(): 0} | pinned(settings), {}
    blocks = [
        Block(name, line)
        for name, station in settings.stations.items()
        for line in ("", *station.lines)
    ]
    for block in (block for block in blocks if block not in taken):
        if block.line:
            first = max(slot for b, slot in taken.items() if b.station == block.station) + 1
        else:
            first = max(taken.values()) // 10 * 10 + 10
        used = set(taken.values())
        free = (n for n in chain(range(first, LAST_SLOT + 1), range(1, LAST_SLOT)) if n not in used)
        if not (slot := next(free, 0)):
            raise InputError(f"the Modbus map holds {LAST_SLOT} stations and lines at most")
        taken[block] = new[block] = slot
    return new


def yaml_key(name: str) -> str:
    plain = re.fullmatch(r"[A-Za-z]\w*", name) and name.lower() not in ("true", "false", "null")
    return name if plain else json.dumps(name, ensure_ascii=False)


def as_yaml(slots: dict[Block, int], stations: Iterable[str]) -> str:
    """The entries of `slots:` for these stations, on one line."""
    entries = []
    for name in stations:
        own = {block.line: slot for block, slot in slots.items() if block.station == name}
        lines = ", ".join(f"{yaml_key(line)}: {slot}" for line, slot in own.items() if line)
        entries.append(f"{yaml_key(name)}: {{station: {own['']}, lines: {{{lines}}}}}")
    return ", ".join(entries)
