"""Errors that show only when one part of the settings is held against another."""

from collections.abc import Iterator
from typing import Any

from slurryd.daemon.errors import InputError
from slurryd.daemon.settings.document import KeyPath, Problem
from slurryd.daemon.settings.explain import suggest
from slurryd.daemon.settings.pumps import CentrifugalSettings
from slurryd.daemon.settings.scada_checks import scada_problems
from slurryd.daemon.settings.schema import Settings
from slurryd.daemon.settings.slurry import Rheology
from slurryd.daemon.settings.wiring import by_source, wiring
from slurryd.drivers.base import Signal
from slurryd.drivers.signals import BOOSTER_SIGNALS, LINE_SIGNALS, SIGNALS, STATION_SIGNALS
from slurryd.drivers.spec import SimulatorSource, Tag, overlap, source_problems, tag_problems

_PUMP_KINDS = {"pump": "centrifugal", "displacement_pump": "displacement"}


def _sections(parent: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    found = parent.get(key)
    if not isinstance(found, dict):
        return {}
    return {name: item if isinstance(item, dict) else {} for name, item in found.items()}


def dangling_names(data: dict[str, Any]) -> list[Problem]:
    """Names that lead nowhere. Reads the raw file, so that these come with the schema's errors."""
    sources, pumps = _sections(data, "sources"), _sections(data, "pumps")

    def tags(owner: dict[str, Any], path: KeyPath, known: list[str]) -> Iterator[Problem]:
        for name, tag in _sections(owner, "tags").items():
            if name not in known:
                yield Problem((*path, "tags", name), f"unknown signal: {suggest(name, known)}")
            if isinstance(source := tag.get("source"), str) and source not in sources:
                message = f"there is no source {source}: {suggest(source, sources)}"
                yield Problem((*path, "tags", name, "source"), message)

    problems: list[Problem] = []
    for name, station in _sections(data, "stations").items():
        problems += tags(station, ("stations", name), [*STATION_SIGNALS])
        signals = [*LINE_SIGNALS, *(BOOSTER_SIGNALS if station.get("kind") == "booster" else ())]
        for line_name, line in _sections(station, "lines").items():
            path = ("stations", name, "lines", line_name)
            problems += tags(line, path, signals)
            for key, kind in _PUMP_KINDS.items():
                fit = [n for n, pump in pumps.items() if pump.get("kind", "centrifugal") == kind]
                if isinstance(pump := line.get(key), str) and pump not in fit:
                    message = f"there is no {kind} pump {pump}: {suggest(pump, fit)}"
                    problems.append(Problem((*path, key), message))
    return problems


def inconsistencies(settings: Settings) -> list[Problem]:
    tags = wiring(settings)
    return [
        *(
            Problem(("sources", name, key), why)
            for name, key, why in source_problems(settings.sources)
        ),
        *_tags(settings, tags),
        *(_needs_of_auto(settings, tags) if settings.mode == "auto" else ()),
        *_stations(settings, tags),
        *_slurries(settings),
        *_rheologies(settings),
        *_simulation(settings),
        *scada_problems(settings),
    ]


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


def _stations(settings: Settings, tags: dict[Signal, Tag]) -> Iterator[Problem]:
    for name, station in settings.stations.items():
        control, path = station.control, ("stations", name)
        if control.shed_after_s and control.shed_after_s < settings.cycle_s:
            yield Problem((*path, "control", "shed_after_s"), "must be at least cycle_s")
        for line_name, line in station.lines.items():
            for key, prefix in (("pump", ""), ("displacement_pump", "displacement_")):
                pump = settings.pumps.get(getattr(line, key, ""))
                signal = Signal(name, line_name, f"{prefix}speed_ref_rpm")
                if pump and signal in tags and (span := tags[signal].scaled):
                    low, high = sorted(span)
                    if pump.min_speed_rpm < low or pump.max_speed_rpm > high:
                        message = "does not cover the pump's min_speed_rpm to max_speed_rpm"
                        yield Problem((*_tag_path(signal), "scaled"), message)
        if station.kind == "parallel" and station.optimizer.reference == "inventory":
            for line_name, entry in station.lines.items():
                if entry.useful_volume_m3 is None:
                    where = (*path, "lines", line_name, "useful_volume_m3")
                    yield Problem(where, "is missing: reference: inventory needs it on every line")


def _slurries(settings: Settings) -> Iterator[Problem]:
    for name, station in settings.stations.items():
        for line_name, line in station.lines.items():
            path = ("stations", name, "lines", line_name, "slurry")
            slurry, pump = settings.slurry_of(name, line_name), settings.pumps.get(line.pump)
            missing = slurry.missing()
            cave = isinstance(pump, CentrifugalSettings) and pump.head_correction.model == "cave"
            if cave and slurry.d50_um is None:
                missing.append("d50_um")
            for key in missing:
                yield Problem((*path, key), "is missing: add it here, to the station or the plant")
            if (slurry.liquid_density_kg_m3 or 0) >= (slurry.solids_density_kg_m3 or 1e9):
                yield Problem((*path, "liquid_density_kg_m3"), "must be below the solids' density")


def _rheologies(settings: Settings) -> Iterator[Problem]:
    found: dict[KeyPath, Rheology | None] = {
        ("slurry",): settings.slurry.rheology,
        ("simulation",): settings.simulation.rheology,
    }
    for name, station in settings.stations.items():
        found["stations", name, "slurry"] = station.slurry.rheology
        for line_name, line in station.lines.items():
            found["stations", name, "lines", line_name, "slurry"] = line.slurry.rheology
    built = []
    for path, rheology in found.items():
        if rheology and rheology not in built:
            built.append(rheology)
            try:
                rheology.build()
            except (InputError, ValueError) as error:
                yield Problem((*path, "rheology", "table"), str(error))


def _simulation(settings: Settings) -> Iterator[Problem]:
    named: list[tuple[KeyPath, str | None, KeyPath, str | None]] = []
    for name, truth in settings.simulation.stations.items():
        path: KeyPath = ("simulation", "stations", name)
        named += [
            (path, name, (*path, "lines", line or ""), line) for line in truth.lines or [None]
        ]
    for i, event in enumerate(settings.simulation.events):
        path = ("simulation", "events", i)
        named.append(((*path, "station"), event.station, (*path, "line"), event.line))
    for station_path, station, line_path, line in named:
        lines = [n for s, e in settings.stations.items() if station in (None, s) for n in e.lines]
        if not lines:
            hint = suggest(station, settings.stations)
            yield Problem(station_path, f"there is no station {station}: {hint}")
        elif line and line not in lines:
            yield Problem(line_path, f"there is no line {line}: {suggest(line, lines)}")
