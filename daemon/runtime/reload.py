"""Which changes to the settings a running daemon can take."""

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.checks import inconsistencies
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.wiring import wiring

_FIXED_AT_START = ("name", "cycle_s", "http", "scada", "sources", "simulation")
_TUNABLE_IN_TAGS = {"valid", "max_rate_per_s", "stuck_after_s", "filter_s"}


def _layout(settings: Settings) -> dict[str, object]:
    """What the links, the servers and the loops are built around."""
    layout: dict[str, object] = {}
    for name, station in settings.stations.items():
        layout[f"stations.{name}"] = station.kind
        layout |= {f"stations.{name}.lines.{line}": True for line in station.lines}
        if station.kind != "booster":
            kind = (station.demand.kind, station.demand.schedule_h is None)
            layout[f"the kind of stations.{name}.demand"] = kind
            layout[f"stations.{name}.tank"] = station.tank and station.tank.side
        if station.kind == "parallel":
            layout[f"stations.{name}.header"] = bool(station.header)
        if station.kind == "series":
            layout[f"the order of stations.{name}.lines"] = list(station.lines)
    for signal, tag in wiring(settings).items():
        layout[f"the tag of {signal}"] = (tag.model_dump(exclude=_TUNABLE_IN_TAGS), tag.scale)
    return layout


def reconcile(running: Settings, new: Settings) -> tuple[Settings, list[str]]:
    """The settings to go on with, and the changes among `new` that wait for a restart."""
    waiting = [key for key in _FIXED_AT_START if getattr(running, key) != getattr(new, key)]
    merged = new.model_copy(update={key: getattr(running, key) for key in waiting})
    before, after = _layout(running), _layout(merged)
    if moved := [key for key in before | after if before.get(key) != after.get(key)]:
        more = f" and {len(moved) - 5} more" if len(moved) > 5 else ""
        raise InputError(
            f"nothing was applied, as a restart is needed for {', '.join(moved[:5])}{more}"
        )
    if waiting and inconsistencies(merged):
        raise InputError(
            f"nothing was applied, as it depends on a restart for {', '.join(waiting)}"
        )
    return merged, waiting
