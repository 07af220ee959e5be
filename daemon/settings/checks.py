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
from slurryd.daemon.settings.tag_checks import wiring_problems
from slurryd.drivers.signals import BOOSTER_SIGNALS, LINE_SIGNALS, STATION_SIGNALS
from slurryd.drivers.spec import source_problems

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
    return [
        *(
            Problem(("sources", name, key), why)
            for name, key, why in source_problems(settings.sources)
        ),
        *wiring_problems(settings),
        *_stations(settings),
        *_slurries(settings),
        *_rheologies(settings),
        *_simulation(settings),
        *scada_problems(settings),
    ]


def _stations(settings: Settings) -> Iterator[Problem]:
    for name, station in settings.stations.items():
        control, path = station.control, ("stations", name)
        if control.shed_after_s and control.shed_after_s < settings.cycle_s:
            yield Problem((*path, "control", "shed_after_s"), "must be at least cycle_s")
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
