"""The `scada` section, held against the stations."""

from collections.abc import Iterator

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.document import KeyPath, Problem
from slurryd.daemon.settings.explain import suggest
from slurryd.daemon.settings.order_limits import limits_of
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.slots import Block, as_yaml, pinned, proposed, yaml_key

_SLOTS = ("scada", "modbus", "slots")


def scada_problems(settings: Settings) -> list[Problem]:
    return [
        *(_orders(settings) if settings.scada.orders else ()),
        *((*_shared_slots(settings), *_missing_slots(settings)) if settings.scada.modbus else ()),
    ]


def _orders(settings: Settings) -> Iterator[Problem]:
    stations = limits_of(settings)
    for name in settings.scada.orders:
        path = ("scada", "orders", name)
        if not (limits := stations.get(name)):
            yield Problem(path, f"there is no station {name}: {suggest(name, stations)}")
            continue
        if limits.demand_m3h and limits.demand_barred:
            yield Problem(
                (*path, "demand_flow_m3h"), f"{limits.demand_barred}: remove these limits"
            )
        if not set(limits.objectives) <= set(limits.suitable):
            message = (
                f"this station takes only {' and '.join(limits.suitable) or 'its own settings'}"
            )
            yield Problem((*path, "objectives"), message)


def _path(block: Block) -> KeyPath:
    return (*_SLOTS, block.station, *(("lines", block.line) if block.line else ("station",)))


def _shared_slots(settings: Settings) -> Iterator[Problem]:
    owners: dict[int, Block] = {}
    for block, slot in pinned(settings).items():
        if (owner := owners.setdefault(slot, block)) != block:
            yield Problem(_path(block), f"{owner} has slot {slot} too: give the newer one another")


def _missing_slots(settings: Settings) -> Iterator[Problem]:
    try:
        new = proposed(settings)
    except InputError as error:
        yield Problem(_SLOTS, str(error))
        return
    why = "is missing, and keeps the addresses from moving"
    if not pinned(settings):
        yield Problem(_SLOTS, f"{why}: add `slots: {{{as_yaml(new, settings.stations)}}}`")
        return
    for block, slot in new.items():
        if not block.line:
            yield Problem((*_SLOTS, block.station), f"{why}: add `{as_yaml(new, [block.station])}`")
        elif Block(block.station) not in new:
            yield Problem(_path(block), f"{why}: add `{yaml_key(block.line)}: {slot}`")
