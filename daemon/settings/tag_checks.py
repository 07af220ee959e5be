"""The tags, held against their sources, their stations and each other."""

from collections.abc import Iterator
from itertools import combinations

from slurryd.daemon.settings.document import KeyPath, Problem
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.stations import Station
from slurryd.daemon.settings.wiring import by_source, pump_of, unit_of, wiring
from slurryd.drivers.base import Signal
from slurryd.drivers.signals import SIGNALS
from slurryd.drivers.spec import SimulatorSource, Tag, overlap, tag_problems

# A conversion of units must not put the end of a range just short of the pump's limit.
_ROUNDING_RPM = 1e-9


def wiring_problems(settings: Settings) -> Iterator[Problem]:
    tags = wiring(settings)
    yield from _tags(settings, tags)
    yield from _units_and_spans(settings, tags)
    yield from _shared_meters(settings, tags)
    for name, station in settings.stations.items():
        for signal in station.tags:
            if why := _out_of_place(station, signal):
                yield Problem(_tag_path(Signal(name, "", signal)), why)
    if settings.mode == "auto":
        yield from _needs_of_auto(settings, tags)


def _tag_path(signal: Signal) -> KeyPath:
    line = ("lines", signal.line) if signal.line else ()
    return ("stations", signal.station, *line, "tags", signal.name)


def _tags(settings: Settings, tags: dict[Signal, Tag]) -> Iterator[Problem]:
    for name, group in by_source(tags).items():
        source = settings.sources.get(name)
        if source is None or isinstance(source, SimulatorSource):
            continue
        sound = {}
        for signal, tag in group.items():
            if signal.name not in SIGNALS:
                continue
            found = tag_problems(signal.name, tag, source)
            yield from (Problem((*_tag_path(signal), key), message) for key, message in found)
            if not found:
                sound[signal] = tag
        for output in (signal for signal in sound if SIGNALS[signal.name].output):
            for other, tag in sound.items():
                if other != output and overlap(sound[output], tag, source):
                    message = f"would write over {other}: give it an address of its own"
                    yield Problem(_tag_path(output), message)
                    break


def _needs_of_auto(settings: Settings, tags: dict[Signal, Tag]) -> Iterator[Problem]:
    for name, station in settings.stations.items():
        needed = [Signal(name, "", "permit"), Signal(name, "", "heartbeat")]
        kind = "flow_m3h" if station.kind == "booster" else station.demand.kind
        if kind in ("level_m", "header_kpa"):
            needed.append(Signal(name, "", kind))
        # One meter can serve every pump, and a level or a pressure needs none.
        metered = kind in ("flow_m3h", "solids_t_h") and Signal(name, "", "flow_m3h") not in tags
        if metered and station.kind == "series":
            metered = False
            if not any(Signal(name, line, "flow_m3h") in tags for line in station.lines):
                needed.append(Signal(name, "", "flow_m3h"))
        for line_name, line in station.lines.items():
            names = ["flow_m3h", "speed_rpm"] if metered else ["speed_rpm"]
            if not line.manual:
                names.append("speed_ref_rpm")
                if station.kind == "booster":
                    names += ["displacement_speed_rpm", "displacement_speed_ref_rpm"]
                elif station.demand.discharge_kpa:
                    names.append("discharge_kpa")
                if station.control.start_stop == "auto":
                    names.append("run_request")
            needed += [Signal(name, line_name, signal) for signal in names]
        for signal in needed:
            if signal not in tags:
                message = "mode: auto needs this tag: add it, or use mode: advisory"
                yield Problem(_tag_path(signal), message)


def _units_and_spans(settings: Settings, tags: dict[Signal, Tag]) -> Iterator[Problem]:
    for signal, tag in tags.items():
        if isinstance(tag.unit, str) and signal.name in SIGNALS:
            try:
                unit_of(settings, signal, tag.unit)
            except ValueError as error:
                yield Problem((*_tag_path(signal), "unit"), str(error))
                continue
        pump = pump_of(settings, signal) if signal.name.endswith("speed_ref_rpm") else None
        if pump and (span := tag.span):
            short_rpm = max(span[0] - pump.min_speed_rpm, pump.max_speed_rpm - span[1])
            if short_rpm > _ROUNDING_RPM:
                message = "does not cover the pump's min_speed_rpm to max_speed_rpm"
                yield Problem((*_tag_path(signal), "scaled"), message)


def _shared_meters(settings: Settings, tags: dict[Signal, Tag]) -> Iterator[Problem]:
    """Pumps in series do carry the same flow, and so does a station's only line."""
    for name, station in settings.stations.items():
        if station.kind == "series" or len(station.lines) == 1:
            continue
        meters = [
            s for line in ("", *station.lines) if (s := Signal(name, line, "flow_m3h")) in tags
        ]
        for first, second in combinations(meters, 2):
            a, b = tags[first], tags[second]
            source = settings.sources.get(a.source)
            if source and a.source == b.source and overlap(a, b, source):
                yield Problem(
                    _tag_path(second),
                    f"has the same address as {first}, so the flow would count twice: correct it, "
                    "or give a meter that the lines share once, as the station's flow_m3h",
                )


def _out_of_place(station: Station, signal: str) -> str:
    """Why a station cannot use one of its own tags; empty if it can."""
    if station.kind == "booster":
        if signal in ("flow_m3h", "density_kg_m3", "solids_pct", "temperature_c"):
            return "each train of a booster station has its own instruments: move it to its line"
        unused = signal in ("level_m", "demand_solids_t_h")
        return "a booster station has no use for this tag: remove it" if unused else ""
    if signal == "level_m" and station.tank is None:
        return "the station has no tank: add tank, or remove this tag"
    if signal == "header_kpa" and station.kind == "series":
        return "pumps in series have no header: use a line's discharge_kpa"
    if signal == "demand_solids_t_h" and station.demand.kind != "solids_t_h":
        return (
            f"the station's demand is {station.demand.kind}: make it solids_t_h, or remove this tag"
        )
    return ""
