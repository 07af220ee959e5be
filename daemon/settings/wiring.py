"""Which tag carries each signal."""

from collections.abc import Iterator
from contextlib import suppress

from slurryd.daemon.settings.pumps import DriveSettings
from slurryd.daemon.settings.schema import Settings
from slurryd.drivers.base import Signal
from slurryd.drivers.signals import BOOSTER_SIGNALS
from slurryd.drivers.spec import SimulatorSource, Tag
from slurryd.models.units import Unit, find_unit

_LINE_INSTRUMENTS = (
    *("flow_m3h", "speed_rpm", "density_kg_m3", "temperature_c", "discharge_kpa", "suction_kpa"),
    *("power_kw", "running", "speed_ref_rpm"),
)


def written_tags(settings: Settings, station: str) -> dict[Signal, Tag]:
    """A station's tags as the file gives them."""
    section = settings.stations[station]
    tags = {Signal(station, "", name): tag for name, tag in section.tags.items()}
    for line, entry in section.lines.items():
        tags |= {Signal(station, line, name): tag for name, tag in entry.tags.items()}
    return tags


def instruments(settings: Settings, station: str) -> Iterator[Signal]:
    """The signals of a fully instrumented station."""
    section = settings.stations[station]
    names = ["permit", "plc_heartbeat", "heartbeat"]
    if section.kind == "parallel" and section.header:
        names.append("header_kpa")
    if section.kind == "series":
        names += ["flow_m3h", "density_kg_m3", "temperature_c"]
    if section.kind != "booster" and section.tank:
        names.append("level_m")
    events = [e for e in settings.simulation.events if e.station in (None, station)]
    set_by_events = ["demand_flow_m3h", "tariff_per_kwh"]
    if section.kind != "booster" and section.demand.kind == "solids_t_h":
        set_by_events.append("demand_solids_t_h")
    names += [n for n in set_by_events if any(getattr(event, n) is not None for event in events)]
    yield from (Signal(station, "", name) for name in names)
    extra = BOOSTER_SIGNALS if section.kind == "booster" else ("run_request",)
    own = [name for name in (*_LINE_INSTRUMENTS, *extra) if name not in names]
    for line in section.lines:
        yield from (Signal(station, line, name) for name in own)


def wiring(settings: Settings) -> dict[Signal, Tag]:
    """Every signal's tag.

    A simulator source serves every signal of a station that has no tags at all. It fills no
    gaps in other stations: a simulated permit must never release a real drive by default.
    """
    simulators = [n for n, s in settings.sources.items() if isinstance(s, SimulatorSource)]
    tags: dict[Signal, Tag] = {}
    for station in settings.stations:
        given = written_tags(settings, station)
        if simulators and not given:
            default = Tag.model_validate({"source": simulators[0]})
            tags |= dict.fromkeys(instruments(settings, station), default)
        tags |= given
    for signal, tag in tags.items():
        if isinstance(tag.unit, str):
            with suppress(ValueError):  # which the settings' checks report
                tags[signal] = tag.converted_by(unit_of(settings, signal, tag.unit))
    return tags


def pump_of(settings: Settings, signal: Signal) -> DriveSettings | None:
    """The pump that a line's signal is about."""
    line = settings.stations[signal.station].lines.get(signal.line)
    key = "displacement_pump" if signal.name.startswith("displacement_") else "pump"
    return settings.pumps.get(getattr(line, key, ""))


def unit_of(settings: Settings, signal: Signal, text: str) -> Unit:
    """Raises ValueError, which says why the signal cannot be in that unit."""
    if pump := pump_of(settings, signal):
        return find_unit(
            signal.name, text, rpm_per_hz=pump.rpm_per_hz, max_speed_rpm=pump.max_speed_rpm
        )
    return find_unit(signal.name, text)


def by_source(tags: dict[Signal, Tag]) -> dict[str, dict[Signal, Tag]]:
    groups: dict[str, dict[Signal, Tag]] = {}
    for signal, tag in tags.items():
        groups.setdefault(tag.source, {})[signal] = tag
    return groups


def simulated(settings: Settings) -> Settings:
    """The same plant with every source swapped for the simulator.

    A station with tags keeps just those signals, so that a rehearsal sees what the plant will.
    """
    simulator = SimulatorSource(driver="simulator")
    sources = dict.fromkeys(settings.sources or ["simulator"], simulator)
    return settings.model_copy(update={"sources": sources})
